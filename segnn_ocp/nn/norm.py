"""Steerable normalisation: centre the scalars, and scale every channel to unit mean square."""

import torch
from e3nn.o3 import Irreps
from torch import Tensor, nn

from .features import SCALAR, Features, from_flat, merged, sum_rows, to_flat


class SteerableNorm(nn.Module):
    def __init__(self, irreps: Irreps | str, eps: float = 1e-5) -> None:
        super().__init__()
        self.irreps_in = self.irreps_out = Irreps(irreps)
        self.eps = eps
        self._channels = {ir: mul for mul, ir in merged(irreps)}
        self.weight = nn.Parameter(torch.ones(self.irreps_in.num_irreps))
        scalars = self._channels.get(SCALAR)
        self.bias = nn.Parameter(torch.zeros(scalars)) if scalars else None

    def forward(self, x: Tensor, batch: Tensor | None = None) -> Tensor:
        """Normalise `[nodes, irreps.dim]`; `batch` gives each node's graph."""
        if batch is None:
            batch = x.new_zeros(len(x), dtype=torch.long)
        sizes = torch.bincount(batch).to(x.dtype)
        return to_flat(self.normalise(from_flat(x, self.irreps_in), batch, sizes), self.irreps_out)

    def normalise(self, x: Features, batch: Tensor, graph_sizes: Tensor) -> Features:
        x = dict(x)
        if SCALAR in x:
            x[SCALAR] = x[SCALAR] - self._mean(x[SCALAR], batch, graph_sizes)
        squares = torch.cat([(x[ir] * x[ir]).mean(0, keepdim=True) for ir in self._channels], dim=2)
        factors = self._factors(squares, batch, graph_sizes).split(list(self._channels.values()), 2)
        out = {ir: x[ir] * factor for ir, factor in zip(self._channels, factors, strict=True)}
        if self.bias is not None:
            out[SCALAR] = out[SCALAR] + self.bias
        return out

    def _mean(self, scalars: Tensor, batch: Tensor, graph_sizes: Tensor) -> Tensor:
        raise NotImplementedError

    def _factors(self, squares: Tensor, batch: Tensor, graph_sizes: Tensor) -> Tensor:
        raise NotImplementedError


class SteerableInstanceNorm(SteerableNorm):
    """Takes its statistics over the nodes of each graph."""

    def _mean(self, scalars: Tensor, batch: Tensor, graph_sizes: Tensor) -> Tensor:
        return _graph_mean(scalars, batch, graph_sizes).index_select(1, batch)

    def _factors(self, squares: Tensor, batch: Tensor, graph_sizes: Tensor) -> Tensor:
        variance = _graph_mean(squares, batch, graph_sizes)
        return (self.weight * (variance + self.eps).rsqrt()).index_select(1, batch)


def _graph_mean(block: Tensor, batch: Tensor, graph_sizes: Tensor) -> Tensor:
    return sum_rows(block, batch, len(graph_sizes)) / graph_sizes.clamp(min=1)[:, None]


class SteerableBatchNorm(SteerableNorm):
    """Takes its statistics over all nodes in training, and their running averages in evaluation."""

    running_mean: Tensor
    running_var: Tensor

    def __init__(self, irreps: Irreps | str, eps: float = 1e-5, momentum: float = 0.1) -> None:
        super().__init__(irreps, eps)
        self.momentum = momentum
        self.register_buffer("running_mean", torch.zeros(self.irreps_in.count(SCALAR)))
        self.register_buffer("running_var", torch.ones(self.irreps_in.num_irreps))

    def _mean(self, scalars: Tensor, batch: Tensor, graph_sizes: Tensor) -> Tensor:
        return self._statistic(scalars, self.running_mean)

    def _factors(self, squares: Tensor, batch: Tensor, graph_sizes: Tensor) -> Tensor:
        return self.weight * (self._statistic(squares, self.running_var) + self.eps).rsqrt()

    def _statistic(self, values: Tensor, running: Tensor) -> Tensor:
        if not self.training:
            return running.view(1, 1, -1)
        mean = values.mean(1, keepdim=True)
        running.lerp_(mean.detach().flatten(), self.momentum)
        return mean

"""Steerable normalisation: centre the scalars, and scale every channel to unit mean square."""

import torch
from e3nn.o3 import Irreps
from torch import Tensor, nn

from .features import (
    SCALAR,
    Either,
    Features,
    from_flat,
    merged,
    runs_of,
    select_rows,
    sum_rows,
    to_flat,
)


class SteerableNorm(nn.Module):
    """`weight` has a factor for each channel, and `bias` a shift for each scalar."""

    def __init__(self, irreps: Irreps | str, eps: float = 1e-5) -> None:
        super().__init__()
        self.irreps_in = self.irreps_out = Irreps(irreps)
        self.eps = eps
        self._runs = runs_of(irreps)
        self._channels = {name: count for name, count, _ in runs_of(merged(irreps))}
        self.weight = nn.Parameter(torch.ones(self.irreps_in.num_irreps))
        scalars = self._channels.get(SCALAR)
        self.bias = nn.Parameter(torch.zeros(scalars)) if scalars else None

    def forward(
        self, x: Either, batch: Tensor | None = None, graph_sizes: Tensor | None = None
    ) -> Either:
        """Normalise `[nodes, irreps.dim]`, or `Features`. `batch` gives each node's graph."""
        f = from_flat(x, self._runs) if isinstance(x, Tensor) else x
        if batch is None:
            batch = self.weight.new_zeros(next(iter(f.values())).shape[1], dtype=torch.long)
        f = self.normalise(
            f, batch, torch.bincount(batch).to(self.weight) if graph_sizes is None else graph_sizes
        )
        return to_flat(f, self._runs) if isinstance(x, Tensor) else f

    def normalise(self, x: Features, batch: Tensor, graph_sizes: Tensor) -> Features:
        x = dict(x)
        if SCALAR in x:
            x[SCALAR] = x[SCALAR] - self._mean(x[SCALAR], batch, graph_sizes)
        squares = [x[name].square() for name in self._channels]
        means = torch.cat(
            [block if block.shape[0] == 1 else block.mean(0, keepdim=True) for block in squares],
            dim=2,
        )
        factors = self._factors(means, batch, graph_sizes).split(list(self._channels.values()), 2)
        out = {name: x[name] * factors[n] for n, name in enumerate(self._channels.keys())}
        if self.bias is not None:
            out[SCALAR] = out[SCALAR] + self.bias
        return out

    def _mean(self, scalars: Tensor, batch: Tensor, graph_sizes: Tensor) -> Tensor:
        raise NotImplementedError

    def _factors(self, squares: Tensor, batch: Tensor, graph_sizes: Tensor) -> Tensor:
        raise NotImplementedError


class SteerableInstanceNorm(SteerableNorm):
    """Takes its statistics over the nodes of each graph.

    >>> SteerableInstanceNorm("2x0e+1o")(torch.randn(4, 5), torch.tensor([0, 0, 1, 1])).shape
    torch.Size([4, 5])
    """

    def _mean(self, scalars: Tensor, batch: Tensor, graph_sizes: Tensor) -> Tensor:
        return select_rows(_graph_mean(scalars, batch, graph_sizes), batch)

    def _factors(self, squares: Tensor, batch: Tensor, graph_sizes: Tensor) -> Tensor:
        variance = _graph_mean(squares, batch, graph_sizes)
        return select_rows(self.weight * (variance + self.eps).rsqrt(), batch)


def _graph_mean(block: Tensor, batch: Tensor, graph_sizes: Tensor) -> Tensor:
    return sum_rows(block, batch, graph_sizes.shape[0]) / graph_sizes.clamp(min=1)[:, None]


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

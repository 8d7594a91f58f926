"""SOAP (Vyas et al. 2024): Adam in the eigenbasis of each weight matrix's gradient covariances."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, distributed, nn

from ..nn import SteerableLinear
from .collective import world_size

Shapes = Mapping[Tensor, list[tuple[int, int]]]


def matrix_shapes(model: nn.Module) -> Shapes:
    """The matrices that lie end to end in each steerable layer's flat weight: one for each output
    irrep.
    """
    shapes: dict[Tensor, list[tuple[int, int]]] = {}
    for layer in model.modules():
        if isinstance(layer, SteerableLinear):
            rows: dict[tuple, int] = defaultdict(int)
            for block in layer.blocks:
                rows[block.ir_out, block.channels_out] += block.paths * block.channels_in
            shapes[layer.weight] = [(count, columns) for (_, columns), count in rows.items()]
    return shapes


class SOAP(torch.optim.Optimizer):
    """Matrices of one shape are updated together. All other weights get AdamW's update.

    Args:
        refresh_every: steps between updates of the eigenbases.
        shapes: from `matrix_shapes`; other two-dimensional weights are taken as they are.
    """

    def __init__(
        self,
        params: Iterable[Tensor],
        lr: float = 3e-3,
        betas: tuple[float, float] = (0.95, 0.95),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        refresh_every: int = 20,
        shapes: Shapes | None = None,
    ) -> None:
        if (
            len(betas) != 2
            or not all(0 <= b < 1 for b in betas)
            or eps <= 0
            or weight_decay < 0
            or refresh_every < 1
        ):
            raise ValueError(
                "betas must lie in [0, 1), eps and refresh_every be positive, weight_decay not "
                "negative"
            )
        self._weights = [p for p in params if p.requires_grad]
        settings = {
            "lr": lr,
            "betas": betas,
            "eps": eps,
            "weight_decay": weight_decay,
            "refresh_every": refresh_every,
        }
        super().__init__(self._weights, settings)
        spans = defaultdict(list)
        start = 0
        for weight in self._weights:
            plain_shape = [tuple(weight.shape) if weight.ndim == 2 else (weight.numel(), 1)]
            for rows, columns in (shapes or {}).get(weight, plain_shape):
                shape = (rows, columns) if min(rows, columns) > 1 else (1, 1)
                spans[shape].append(torch.arange(start, start + rows * columns))
                start += rows * columns
        self._shapes = list(spans)
        self._sizes = [sum(map(len, parts)) for parts in spans.values()]
        self._order = torch.cat([part for parts in spans.values() for part in parts]).to(
            self._weights[0].device
        )
        self._back = self._order.argsort()

    def _matrices(self, flat: Tensor) -> list[Tensor]:
        """Views, `[count, rows, columns]` for each shape."""
        pairs = zip(flat.split(self._sizes), self._shapes, strict=True)
        return [part.view(-1, *shape) for part, shape in pairs if shape != (1, 1)]

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        settings = self.param_groups[0]
        state = self.state[self._weights[0]]
        first, second = settings["betas"]
        gradients = [torch.zeros_like(p) if p.grad is None else p.grad for p in self._weights]
        gradient = torch.cat([g.flatten() for g in gradients]).index_select(0, self._order)
        if not state:  # the first gradient only sets the bases
            state.update(
                count=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient)
            )
            state["covariances"] = [[g @ g.mT, g.mT @ g] for g in self._matrices(gradient)]
            state["bases"] = [list(map(_eigenvectors, pair)) for pair in state["covariances"]]
            return loss
        count = state["count"] = state["count"] + 1
        for g, (rows, columns) in zip(self._matrices(gradient), state["covariances"], strict=True):
            rows.baddbmm_(g, g.mT, beta=second, alpha=1 - second)
            columns.baddbmm_(g.mT, g, beta=second, alpha=1 - second)
        self._rotate(gradient, state["bases"])
        mean = state["mean"].lerp_(gradient, 1 - first)
        square = state["square"].lerp_(gradient.square(), 1 - second)
        update = mean / (square / (1 - second**count)).sqrt_().add_(settings["eps"])
        # A new basis can put momentum into a direction whose recorded variance is nearly zero.
        update.div_(1 - first**count).clamp_(-1, 1)
        self._rotate(update, state["bases"], back=True)
        if world_size() > 1:
            # the bases magnify rounding, so ranks on unlike devices would drift apart
            distributed.broadcast(update, 0)
        parts = update.index_select(0, self._back).split([p.numel() for p in self._weights])
        torch._foreach_mul_(self._weights, 1 - settings["lr"] * settings["weight_decay"])
        steps = [part.view_as(p) for part, p in zip(parts, self._weights, strict=True)]
        torch._foreach_add_(self._weights, steps, alpha=-settings["lr"])
        if count % settings["refresh_every"] == 0:
            self._refresh(state)
        return loss

    def _rotate(self, flat: Tensor, bases: list[list[Tensor]], back: bool = False) -> None:
        for matrices, (left, right) in zip(self._matrices(flat), bases, strict=True):
            torch.bmm(
                torch.bmm(left if back else left.mT, matrices),
                right.mT if back else right,
                out=matrices,
            )

    def _refresh(self, state: dict[str, Any]) -> None:
        """One step of power iteration, with the directions kept in the order of their variance."""
        self._rotate(state["mean"], state["bases"], back=True)
        for squares, covariances, bases in zip(
            self._matrices(state["square"]), state["covariances"], state["bases"], strict=True
        ):
            for side, covariance in enumerate(covariances):
                images = covariance @ bases[side]
                order = (images * bases[side]).sum(1).argsort(dim=1, descending=True, stable=True)
                squares.copy_(squares.take_along_dim(order.unsqueeze(2 - side), 1 + side))
                bases[side] = torch.linalg.qr(
                    images.take_along_dim(order[:, None], 2)
                ).Q.contiguous()
        self._rotate(state["mean"], state["bases"])


def _eigenvectors(covariances: Tensor) -> Tensor:
    # A loss that is not finite is reported by the trainer, and must not fail here first.
    return (
        torch.linalg.eigh(covariances.double().nan_to_num(0, 0, 0))[1]
        .flip(2)
        .to(covariances.dtype)
        .contiguous()
    )

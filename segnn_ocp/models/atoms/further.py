"""The further targets: the heads that they need, and how their values follow from the heads'."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from ...nn import SteerableMLP
from ...nn.features import SCALAR, VECTOR, from_flat, runs_of
from ...nn.linear import full_precision
from ...nn.network import NodeFeatures
from ...structures.batch import Batch
from .. import charges
from ..targets import Target, pool

CHARGES = "charges"  # the head that all dipoles and extents share
_SHARPNESS = 3.0
_LARGEST_EXPONENT = 20.0


def heads_for(targets: Mapping[str, Target]) -> dict[str, tuple[int, int]]:
    """How many scalars and vectors each head gives for an atom."""
    heads = {}
    for name, target in targets.items():
        if target.pooling == "weighted_mean":
            heads[f"of_{name}"] = 2, 0
        elif not (target.difference or target.pooling == "dipole"):
            heads[f"of_{name}"] = (1, 0) if target.type == "scalar" else (0, 1)
        if target.needs_charges:
            heads[CHARGES] = 1, 1
    return heads


def irreps_of(scalars: int, vectors: int) -> str:
    return "+".join(f"{n}x{irrep}" for n, irrep in ((scalars, SCALAR), (vectors, VECTOR)) if n)


class SharedHead(nn.Module):
    """All heads as the rows of one last layer. It costs no more than one of them."""

    def __init__(self, hidden: SteerableMLP, heads: Mapping[str, tuple[int, int]]) -> None:
        super().__init__()
        self.hidden = hidden
        self.rows = rows_of(heads)
        self._runs = runs_of(hidden.irreps_in)
        scalars, vectors = map(sum, zip(*heads.values(), strict=True))
        space = hidden.irreps_out
        if vectors and VECTOR not in space:
            raise ValueError("a shared_head needs vectors (1o) among the features for this target")
        self.scalars = nn.Linear(space.count(SCALAR), scalars) if scalars else None
        self.vectors = nn.Linear(space.count(VECTOR), vectors, bias=False) if vectors else None

    def forward(self, features: NodeFeatures) -> dict[str, Tensor]:
        """By head, `[nodes, scalars + 3 * vectors]`."""
        hidden = self.hidden(from_flat(features.values, self._runs), features.attribute)
        last = {}
        with full_precision(features.values):
            if self.scalars:
                last["scalars"] = self.scalars(hidden[SCALAR][0])
            if self.vectors:
                last["vectors"] = self.vectors(hidden[VECTOR]).permute(1, 2, 0)
        return {
            name: torch.cat([last[kind][:, span].flatten(1) for kind, span in rows.items()], dim=1)
            for name, rows in self.rows.items()
        }


def rows_of(heads: Mapping[str, tuple[int, int]]) -> dict[str, dict[str, slice]]:
    """Where each head lies in the `scalars` and `vectors` of a `SharedHead`.

    They go by name, so that the order of the targets in a config does not matter.
    """
    used = {"scalars": 0, "vectors": 0}
    rows: dict[str, dict[str, slice]] = {}
    for name in sorted(heads):
        rows[name] = {}
        for kind, count in zip(used, heads[name], strict=True):
            if count:
                rows[name][kind] = slice(used[kind], used[kind] + count)
                used[kind] += count
    return rows


def values_of(
    targets: Mapping[str, Target],
    from_heads: Mapping[str, Tensor],
    batch: Batch,
    weights: Tensor | None,
    output_units: Mapping[str, float],
    starting_charges: Tensor,
) -> dict[str, Tensor]:
    """The normalised targets, with a row for each system or node.

    `weights` are the nodes' in a pooling, and `output_units` what an output of 1 stands for.
    """
    systems, count = batch.node_systems, batch.system_count
    values = {}
    if CHARGES in from_heads:
        distribution = _distribution(from_heads[CHARGES], batch, starting_charges)
    for name, target in targets.items():
        own = from_heads.get(f"of_{name}", Tensor())
        if target.pooling in ("sum", "mean"):
            values[name], _ = pool(own, systems, count, target.pooling, weights)
        elif target.pooling == "weighted_mean":
            learned = _positive(own[:, 1])
            learned = learned if weights is None else learned * weights
            values[name], _ = pool(own[:, :1], systems, count, "mean", learned)
        elif target.pooling:
            if target.pooling == "dipole":
                shares = distribution.dipole_shares()
            else:
                shares = distribution.extent_shares() + charges.EXTENT_SCALE * own
            totals, _ = pool(shares, systems, count, "sum", None)
            if target.pooling == "dipole" and target.type == "scalar":
                totals = totals.norm(dim=1, keepdim=True)
            unit = charges.unit_size(target.pooling, target.unit) * output_units[name]
            values[name] = totals / unit
        elif not target.difference:
            values[name] = own
    for name, target in targets.items():
        if target.difference:  # their shifts and references are subtracted with the scaling
            first, second = (values[part] * output_units[part] for part in target.difference)
            values[name] = (first - second) / output_units[name]
    return {name: values[name].squeeze(1) for name in targets}


def _positive(outputs: Tensor) -> Tensor:
    """An exponential that levels off smoothly, long before it could overflow."""
    return (_LARGEST_EXPONENT * torch.tanh(_SHARPNESS / _LARGEST_EXPONENT * outputs)).exp()


def _distribution(outputs: Tensor, batch: Batch, starting_charges: Tensor) -> charges.Distribution:
    numbers = batch.node_numbers
    return charges.Distribution.neutral(
        numbers,
        starting_charges[numbers, None] + charges.CHARGE_SCALE * outputs[:, :1],
        charges.DIPOLE_SCALE * outputs[:, 1:],
        batch.positions.index_select(0, batch.nodes),
        batch.node_systems,
        batch.system_count,
    )

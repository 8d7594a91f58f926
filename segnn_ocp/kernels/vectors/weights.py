"""The matrices of an MLP on scalars and vectors, as layouts of its parameters laid end to end."""

from typing import NamedTuple

import torch
from e3nn.o3 import Irreps
from torch import Tensor
from torch.nn.functional import pad

from ...nn.features import SCALAR, VECTOR
from ..layout import Layout, Stages, constant, gain, table

_SIMD_WIDTH = 16  # torch's CPU kernels, and MKL's, are slow on what is left over


def fits_vectors(*spaces: Irreps) -> bool:
    return all(str(ir) in (SCALAR, VECTOR) for irreps in spaces for _, ir in irreps)


class StageShape(NamedTuple):
    scalars_in: int
    vectors_in: int
    scalars_out: int  # gates included
    vectors_out: int
    gains: tuple[float, float]  # of the gate that follows, for scalars and for vectors


def stage_shapes(stages: Stages) -> tuple[StageShape, ...]:
    return tuple(
        StageShape(
            linear.irreps_in.count(SCALAR),
            linear.irreps_in.count(VECTOR),
            linear.irreps_out.count(SCALAR),
            linear.irreps_out.count(VECTOR),
            (gain(gate, 0), gain(gate, 1)),
        )
        for linear, gate in stages
    )


def vector_padding(hidden: Irreps) -> int:
    """Zero channels ahead of the messages' vectors, where a few make up a whole SIMD width."""
    missing = -hidden.count(VECTOR) % _SIMD_WIDTH
    return missing if missing <= min(hidden.count(SCALAR), hidden.count(VECTOR) // 4) else 0


def _padded(entries: Tensor, left: int, top: int, bottom: int) -> Tensor:
    """Unlike torch's `pad`, it takes a matrix without columns."""
    padded = entries.new_zeros(2, 1, top + entries.shape[2] + bottom, left + entries.shape[3])
    padded[:, :, top : top + entries.shape[2], left:] = entries
    return padded


class _Tables(NamedTuple):
    scalars_to_scalars: Tensor
    vectors_to_scalars: Tensor
    scalars_to_vectors: Tensor
    vectors_to_vectors: Tensor
    bias: Tensor

    def of_linear(self, padding: int = 0) -> list[Tensor]:
        """The fields of a `VectorLinear`, whose vectors start with `padding` zero channels."""
        spare_rows = min(
            -self.scalars_to_scalars.shape[2] % _SIMD_WIDTH, self.vectors_to_scalars.shape[2]
        )
        return [
            torch.cat([self.scalars_to_scalars, self.vectors_to_scalars], dim=2),
            _padded(self.scalars_to_vectors, padding, 0, spare_rows),
            _padded(self.vectors_to_vectors, padding, padding, 0),
            self.bias,
        ]


def _tables(shapes: tuple[StageShape, ...], scalar_attribute: float) -> list[_Tables]:
    layers = []
    start = 0
    scalar_gain = 1.0
    vector_gain = 1.0
    for shape in shapes:
        blocks = [
            (shape.scalars_in, shape.scalars_out, scalar_gain * scalar_attribute),
            (shape.vectors_in, shape.scalars_out, vector_gain / 3**0.5),
            (shape.scalars_in, shape.vectors_out, scalar_gain),
            (shape.vectors_in, shape.vectors_out, vector_gain * scalar_attribute),
            (1, shape.scalars_out, 1.0),
        ]
        tables = []
        for rows, columns, factor in blocks:
            tables.append(
                table(
                    start + torch.arange(rows * columns, device="cpu").view(1, rows, columns),
                    factor,
                )
            )
            start += rows * columns
        layers.append(_Tables(*tables))
        scalar_gain, vector_gain = shape.gains
    return layers


@constant
def node_layout(shapes: tuple[StageShape, ...], dtype: torch.dtype, device: torch.device) -> Layout:
    """The fields of a `VectorLinear` for each stage, given an attribute whose scalar is 1."""
    return Layout.of(
        [t for layer in _tables(shapes, 1.0) for t in layer.of_linear()], dtype, device
    )


@constant
def message_layout(
    shapes: tuple[StageShape, ...],
    hidden: Irreps,
    scale: float,
    dtype: torch.dtype,
    device: torch.device,
) -> Layout:
    """The fields of a `FirstLayer`, then those of a `VectorLinear` if there is a second layer."""
    first, *rest = _tables(shapes, scale)
    padding = vector_padding(hidden)
    scalars = hidden.count(SCALAR)
    vectors = hidden.count(VECTOR)

    def both_sides(matrix: Tensor, rows: int) -> Tensor:
        return torch.cat(matrix[:, :, : 2 * rows].chunk(2, dim=2), dim=3)

    along = pad(first.scalars_to_vectors, (padding, 0))
    per_node = both_sides(first.scalars_to_scalars, scalars)
    per_node[1] = 1.0  # the gather multiplies by the attribute's scalar
    tables = [
        per_node,
        both_sides(first.vectors_to_scalars, vectors),
        both_sides(along, scalars),
        both_sides(pad(first.vectors_to_vectors, (padding, 0)), vectors),
        torch.cat([first.scalars_to_scalars[:, :, 2 * scalars :], first.bias], dim=2),
        pad(along[:, :, 2 * scalars :], (0, 0, 0, 1)),
    ]
    return Layout.of(
        tables + [t for layer in rest for t in layer.of_linear(padding)], dtype, device
    )

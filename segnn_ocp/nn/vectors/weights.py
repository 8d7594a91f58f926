"""The matrices of an MLP on scalars and vectors, as layouts of its parameters laid end to end."""

from typing import NamedTuple

import torch
from e3nn.o3 import Irreps
from torch import Tensor
from torch.nn.functional import pad

from ..features import SCALAR, VECTOR, constant
from ..gate import Stages
from ..layout import Layout, table
from .linear import VectorLinear

_SIMD_WIDTH = 16  # torch's CPU kernels, and MKL's, are slow on what is left over


def fits_vectors(*spaces: Irreps) -> bool:
    return all(ir in (SCALAR, VECTOR) for irreps in spaces for _, ir in irreps)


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
            (gate.gain(0), gate.gain(1)) if gate else (1.0, 1.0),
        )
        for linear, gate in stages
    )


def vector_padding(hidden: Irreps) -> int:
    """Zero channels ahead of the messages' vectors, where a few make up a whole SIMD width."""
    missing = -hidden.count(VECTOR) % _SIMD_WIDTH
    return missing if missing <= min(hidden.count(SCALAR), hidden.count(VECTOR) // 4) else 0


def _tables(shapes: tuple[StageShape, ...], scalar_attribute: float) -> list[VectorLinear]:
    layers, start, (scalar_gain, vector_gain) = [], 0, (1.0, 1.0)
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
            tables.append(table(start + torch.arange(rows * columns, device="cpu").view(1, rows, columns), factor))
            start += rows * columns
        layers.append(VectorLinear(*tables))
        scalar_gain, vector_gain = shape.gains
    return layers


@constant
def node_layout(shapes: tuple[StageShape, ...], dtype: torch.dtype, device: torch.device) -> Layout:
    """The fields of a `VectorLinear` for each stage, given an attribute whose scalar is 1."""
    return Layout.of([t for layer in _tables(shapes, 1.0) for t in layer], dtype, device)


@constant
def message_layout(
    shapes: tuple[StageShape, ...], hidden: Irreps, scale: float, dtype: torch.dtype, device: torch.device
) -> Layout:
    """The fields of a `FirstLayer`, then those of a `VectorLinear` if there is a second layer."""
    (first, *rest), padding = _tables(shapes, scale), vector_padding(hidden)
    scalars, vectors = hidden.count(SCALAR), hidden.count(VECTOR)

    def padded(matrix: Tensor, rows: int = 0, columns: int = 0) -> Tensor:
        return pad(matrix, (columns, 0, rows, 0))

    def both_sides(matrix: Tensor, rows: int) -> Tensor:
        return torch.cat(matrix[:, :, : 2 * rows].chunk(2, dim=2), dim=3)

    along = padded(first.scalars_to_vectors, columns=padding)
    per_node = both_sides(first.scalars_to_scalars, scalars)
    per_node[1] = 1.0  # the gather multiplies by the attribute's scalar
    tables = [
        per_node,
        both_sides(first.vectors_to_scalars, vectors),
        both_sides(along, scalars),
        both_sides(padded(first.vectors_to_vectors, columns=padding), vectors),
        torch.cat([first.scalars_to_scalars[:, :, 2 * scalars :], first.bias], dim=2),
        pad(along[:, :, 2 * scalars :], (0, 0, 0, 1)),
    ]
    for layer in rest:
        tables += [
            layer.scalars_to_scalars,
            padded(layer.vectors_to_scalars, rows=padding),
            padded(layer.scalars_to_vectors, columns=padding),
            padded(layer.vectors_to_vectors, padding, padding),
            layer.bias,
        ]
    return Layout.of(tables, dtype, device)

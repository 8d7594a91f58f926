"""A potential's weights as the C++ reads them. docs/formats.md describes the format."""

import struct
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from ase.data import atomic_masses, chemical_symbols
from torch import Tensor

from ..models.trained import Model
from ..nn import DensityEmbedding, ScalarReadout, SteerableLinear, SteerableMLP
from ..nn.features import SCALAR, VECTOR
from ..structures.core import core_radii
from ..trust.extrapolation import HIGH_GRADE, Grader

SIGNATURE = b"SEGNNPOT"
FORMAT_VERSION = 1

Arrays = dict[str, Any]  # by name: a number, a row or a matrix from inputs to outputs


def weights_file(trained: Model, elements: Sequence[int]) -> bytes:
    """For a model that the C++ covers, and for structures of these atomic numbers."""
    content = _text(" ".join(chemical_symbols[z] for z in elements))
    for name, values in arrays_of(trained, list(elements)).items():
        matrix = np.atleast_2d(values).astype("<f8")
        content += _text(name) + struct.pack("<II", *matrix.shape) + matrix.tobytes()
    return SIGNATURE + struct.pack("<II", FORMAT_VERSION, zlib.crc32(content)) + content


def _text(text: str) -> bytes:
    return struct.pack("<I", len(text)) + text.encode("ascii")


def _numpy(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


def arrays_of(trained: Model, elements: list[int]) -> Arrays:
    model = trained.model
    network = model.network
    rule = model.input_rule
    energy = trained.scaling["energy"]
    radii = np.zeros((len(elements), len(elements)))
    if rule.closest is not None:
        radii = core_radii(rule.closest)[np.ix_(elements, elements)]
    arrays = {
        "atomic_numbers": elements,
        "masses": atomic_masses[elements],
        "references": _numpy(energy.references)[elements],
        "shift": float(energy.shift),
        "cutoff": rule.cutoff,
        "message_cutoff": rule.message_cutoff or rule.cutoff,
        "core_radii": radii,
        "scalars": network.irreps_hidden.count(SCALAR),
        "vectors": network.irreps_hidden.count(VECTOR),
        "gaussians": model.radial_basis,
        "layers": len(network.layers),
    }
    numbers = torch.tensor(elements, device=model.element_slots.device)
    kinds = model.node_features(numbers, torch.zeros_like(numbers), torch.float32)
    arrays |= _within("density", _density(network.embedding, _numpy(kinds)))
    for depth, layer in enumerate(network.layers):
        arrays |= _within(f"layer.{depth}.message", _message(layer.messages.mlp, arrays["scalars"]))
        arrays |= _within(f"layer.{depth}.update", _mlp(layer.update))
        if layer.dot_products is not None:
            mixture = _numpy(layer.dot_products.mixtures[VECTOR].weight).T
            arrays[f"layer.{depth}.dot_products"] = mixture
            arrays["dot_products"] = mixture.shape[1] // 2
    arrays |= _within("readout", _readout(network.readout, float(energy.scale)))
    if grader := Grader.of(trained.training_data):
        arrays |= _within("grade", _grade(grader, elements))
    return arrays


def _within(part: str, arrays: Arrays) -> Arrays:
    return {f"{part}.{name}": values for name, values in arrays.items()}


def _density(density: DensityEmbedding, kinds: np.ndarray) -> Arrays:
    """All that depends only on an atom's element becomes a row for each element."""
    radial = _numpy(density.radial).T
    basis, radial_channels = radial.shape
    factors = 1 + kinds @ _numpy(density.factors.weight).T
    as_neighbor, as_centre, of_outputs = np.hsplit(factors, [radial_channels, 2 * radial_channels])
    of_kinds, of_invariants = np.split(_numpy(density.to_scalars.weight).T, [kinds.shape[1]])
    to_vectors = np.zeros((2 * density.channels, 0))
    if VECTOR in density.to_others:
        to_vectors = _numpy(density.to_others[VECTOR].weight).T
    mixing = _numpy(density.mixing)
    arrays = {
        "order": density.lmax,
        "channels": density.channels,
        "basis": basis,
        "scale": 4 / density.neighbors**0.5,
        "output_factors": of_outputs,
        "biases": kinds @ of_kinds + _numpy(density.to_scalars.bias),
        "to_scalars": of_invariants,
        "to_vectors": to_vectors,
    }
    if len(kinds) == 1:  # the radial weights are then the same for all edges, and can be mixed in
        by_order = mixing.reshape(density.lmax + 1, radial_channels, -1)
        return arrays | {"mixing": np.vstack((radial * as_neighbor * as_centre) @ by_order)}
    return arrays | {
        "radial_channels": radial_channels,
        "radial": radial,
        "neighbor_factors": as_neighbor,
        "centre_factors": as_centre,
        "mixing": mixing,
    }


def _message(mlp: SteerableMLP, scalars: int) -> Arrays:
    """The receiver's scalars are the first inputs. Their share is the same in all its messages."""
    arrays = _mlp(mlp)
    names = "0.scalars_to_scalars", "0.scalars_to_vectors"
    receiver = np.hstack([arrays[name][:scalars] for name in names])
    return arrays | {name: arrays[name][scalars:] for name in names} | {"receiver": receiver}


def _mlp(mlp: SteerableMLP, output_scale: float = 1.0) -> Arrays:
    first, second = mlp.linears
    return _within("0", _linear(first, 1.0)) | _within("1", _linear(second, output_scale))


def _linear(linear: SteerableLinear, scale: float) -> Arrays:
    """The attribute is √3 times a direction. In a dot product, the coupling's 1/√3 undoes that."""
    weights = np.split(_numpy(linear.weight), np.cumsum([block.size for block in linear.blocks]))
    by_irreps = {(b.ir_in, b.ir_out): w for b, w in zip(linear.blocks, weights, strict=False)}
    assert linear.bias is not None, "every linear layer of a potential has scalar outputs"
    arrays = {"biases": _numpy(linear.bias) * scale}
    names = {SCALAR: "scalars", VECTOR: "vectors"}
    for ir_in, name_in in names.items():
        for ir_out, name_out in names.items():
            shape = linear.irreps_in.count(ir_in), linear.irreps_out.count(ir_out)
            matrix = by_irreps.get((ir_in, ir_out), np.zeros(0)).reshape(shape)
            coupling = 3**0.5 if (ir_in, ir_out) == (SCALAR, VECTOR) else 1.0
            arrays[f"{name_in}_to_{name_out}"] = matrix * coupling * scale
    return arrays


def _readout(readout: Any, scale: float) -> Arrays:
    if not isinstance(readout, ScalarReadout):
        return _within("steerable", _mlp(readout, scale))
    first, second, last = readout.mlp[::2]
    return {
        "constant": _numpy(readout.linear.bias) * scale,
        "linear": _numpy(readout.linear.weight).T * scale,
        "biases": [_numpy(first.bias), _numpy(second.bias)],
        "0": _numpy(first.weight).T,
        "1": _numpy(second.weight).T,
        "2": _numpy(last.weight).T * scale,
    }


def _grade(grader: Grader, elements: list[int]) -> Arrays:
    is_known = np.isin(elements, grader.elements)
    rows = np.searchsorted(grader.elements, elements) * is_known
    return {
        "high": HIGH_GRADE,
        "lowest": np.where(is_known, 0, np.inf)[:, None],
        "means": grader.means[rows],
        "whitening": np.vstack(grader.whitening[rows]),
    }

"""A trained model as a `torch.export` program, which loads with torch alone."""

import io
import json
from pathlib import Path

import torch
from ase.data import chemical_symbols
from torch import Tensor, nn
from torch.fx.experimental.proxy_tensor import make_fx

from ..errors import UserError
from ..models.gradients import from_edge_gradients
from ..models.loading import read_model
from ..models.trained import Model
from ..storage.atomic import atomic_path
from ..structures.structure import ADSORBATE, SURFACE

FORMAT_VERSION = 1
METADATA_FILE = "segnn_ocp.json"
INPUTS = ("atomic_numbers", "positions", "cell", "senders", "receivers", "shifts", "tags")


def _evaluate(trained: Model, inputs: dict[str, Tensor]) -> dict[str, Tensor]:
    """Atoms and edges that the model leaves out get a weight of zero, so that no shape depends on
    the data.
    """
    model = trained.model
    rule = trained.model.input_rule
    numbers, senders, receivers, tags = (
        inputs[name] for name in ("atomic_numbers", "senders", "receivers", "tags")
    )
    batch = {
        **inputs,
        "pos": inputs["positions"],
        "cell": inputs["cell"][None],
        "batch": torch.zeros_like(numbers),
    }
    batch["nodes"] = torch.arange(numbers.shape[0])
    vectors = model.edge_vectors(batch).detach()
    kept = vectors.square().sum(1) < (rule.cutoff or torch.inf) ** 2
    present = None
    if rule.skip_subsurface:
        if rule.roles != "legacy" and rule.adsorbate_reach is None:
            reaches_adsorbate = (kept & (tags[receivers] == ADSORBATE)).long()
            is_reached = (
                torch.zeros_like(tags).index_add(0, senders, reaches_adsorbate).clamp(max=1)
            )
            batch["tags"] = tags = torch.maximum(tags, is_reached * SURFACE)
        present = tags > 0
        kept = kept & present[senders] & present[receivers]
    if rule.one_way:
        kept = kept & ((tags[receivers] == ADSORBATE) | (tags[senders] != ADSORBATE))
    with torch.enable_grad():
        out = model.outputs(
            batch, vectors.requires_grad_(model.forces == "gradient"), masks=(kept, present)
        )
        if model.forces == "gradient":
            out |= from_edge_gradients(
                torch.autograd.grad(out["energy"].sum(), vectors)[0], vectors, batch
            )
    out = trained.in_physical_units({name: value.detach() for name, value in out.items()}, batch)
    results = {
        name: out[name][0] if target.level == "system" else out[name]
        for name, target in model.predicts.items()
    }
    if "stress" in results:
        results["stress"] = results["stress"].view(3, 3)
    return results


def export(checkpoint: Path, out: Path) -> dict:
    """Returns the metadata that it stores."""
    if out.suffix != ".pt2":
        raise UserError(f"--out must end in .pt2, not {out.name}.")
    trained = read_model(checkpoint, kernels=False).requires_grad_(False)
    model = trained.model
    rule = trained.model.input_rule
    if (rule.skip_subsurface or rule.adsorbate_reach) and len(model.network.norms):
        raise UserError(
            f"{checkpoint} has a norm and leaves atoms out of the graph, which cannot be exported "
            "together."
        )
    # sizes that no other axis has
    atoms = 23
    edges = 101
    pairs = torch.arange(edges) % atoms, (torch.arange(edges) + 1) % atoms
    positions = torch.arange(3.0 * atoms, dtype=torch.float32).view(-1, 3).sin()
    example = (
        pairs[0][:atoms] * 0 + 1,
        positions,
        torch.eye(3).float(),
        *pairs,
        positions.new_zeros(edges, 3),
        torch.arange(atoms) % 3,
    )

    def function(*tensors: Tensor) -> dict[str, Tensor]:
        return _evaluate(trained, dict(zip(INPUTS, tensors, strict=True)))

    # Tracing first turns the backward pass of gradient forces into ordinary operators.
    traced = make_fx(function, tracing_mode="symbolic", _allow_non_fake_inputs=True)(*example)
    per_atom, per_edge = ({0: torch.export.Dim(name, max=2**26)} for name in ("atoms", "edges"))
    shapes = per_atom, per_atom, None, per_edge, per_edge, per_edge, per_atom
    program = torch.export.export(
        _Named(traced), example, dynamic_shapes=list(shapes), strict=False
    )
    units = {name: target.unit for name, target in model.targets.items()}
    metadata = {
        "format_version": FORMAT_VERSION,
        "cutoff": max(rule.cutoff, rule.adsorbate_reach or 0) if rule.cutoff else None,
        "elements": [chemical_symbols[z] for z in trained.elements],
        "inputs": INPUTS,
        "outputs": list(function(*example)),
        "needs_tags": rule.needs_tags,
        "units": {"length": "Å", "energy": "eV", "forces": "eV/Å", "stress": "eV/Å³"} | units,
        "torch": torch.__version__,
    }
    buffer = io.BytesIO()
    torch.export.save(program, buffer, extra_files={METADATA_FILE: json.dumps(metadata)})
    with atomic_path(out) as scratch:
        scratch.write_bytes(buffer.getvalue())
    return metadata


class _Named(nn.Module):
    """Gives the program's inputs their names."""

    def __init__(self, traced: nn.Module) -> None:
        super().__init__()
        self.traced = traced

    def forward(
        self,
        atomic_numbers: Tensor,
        positions: Tensor,
        cell: Tensor,
        senders: Tensor,
        receivers: Tensor,
        shifts: Tensor,
        tags: Tensor,
    ) -> dict[str, Tensor]:
        return self.traced(atomic_numbers, positions, cell, senders, receivers, shifts, tags)

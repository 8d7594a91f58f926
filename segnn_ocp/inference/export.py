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
from ..storage.atomic import write_bytes
from ..structures.batch import Batch
from ..structures.seats.graph import seat

FORMAT_VERSION = 1
METADATA_FILE = "segnn_ocp.json"
INPUTS = ("atomic_numbers", "positions", "cell", "senders", "receivers", "shifts", "tags")


def _evaluate(
    trained: Model,
    numbers: Tensor,
    positions: Tensor,
    cell: Tensor,
    senders: Tensor,
    receivers: Tensor,
    shifts: Tensor,
    tags: Tensor,
) -> dict[str, Tensor]:
    """What the model leaves out gets a weight of zero, so that no shape depends on the data."""
    model = trained.model
    batch = Batch()
    batch.numbers = numbers
    batch.positions = positions
    batch.cells = cell[None]
    batch.systems = torch.zeros_like(numbers)
    batch.nodes = torch.arange(numbers.shape[0])
    batch.senders = senders
    batch.receivers = receivers
    batch.shifts = shifts
    vectors = model.edge_vectors(batch).detach()
    in_cutoff = vectors.square().sum(1) < (model.input_rule.cutoff or torch.inf) ** 2
    batch.tags, masks = model.scope.masks(tags, senders, receivers, in_cutoff)
    if model.committee is not None:
        seat(batch, vectors, fixed_shapes=True)
    has_gradient_forces = model.forces == "gradient"
    with torch.enable_grad():
        outputs = model.outputs(batch, vectors.requires_grad_(has_gradient_forces), masks=masks)
        if has_gradient_forces:
            (pulls,) = torch.autograd.grad(outputs["energy"].sum(), vectors)
            outputs |= from_edge_gradients(pulls, vectors, batch)
    outputs = {name: value.detach() for name, value in outputs.items()}
    outputs = trained.in_physical_units(outputs, batch)
    results = {
        name: outputs[name][0] if target.level == "system" else outputs[name]
        for name, target in model.predicts.items()
    }
    if "stress" in results:
        results["stress"] = results["stress"].view(3, 3)
    return results


def _example_inputs() -> tuple[Tensor, ...]:
    """Made-up `INPUTS`, with counts of atoms and of edges that no other axis has."""
    atoms = 23
    edges = 101
    numbers = torch.ones(atoms, dtype=torch.long)
    positions = torch.arange(3.0 * atoms, dtype=torch.float32).view(-1, 3).sin()
    cell = torch.eye(3).float()
    senders = torch.arange(edges) % atoms
    receivers = (senders + 1) % atoms
    shifts = positions.new_zeros(edges, 3)
    tags = torch.arange(atoms) % 3
    return numbers, positions, cell, senders, receivers, shifts, tags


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
    example = _example_inputs()

    def function(*inputs: Tensor) -> dict[str, Tensor]:
        return _evaluate(trained, *inputs)

    # Tracing first turns the backward pass of gradient forces into ordinary operators.
    traced = make_fx(function, tracing_mode="symbolic", _allow_non_fake_inputs=True)(*example)
    traced.graph.eliminate_dead_code()  # such as the relaxed-position head
    traced.recompile()
    per_atom = {0: torch.export.Dim("atoms", max=2**26)}
    per_edge = {0: torch.export.Dim("edges", max=2**26)}
    shapes = [per_atom, per_atom, None, per_edge, per_edge, per_edge, per_atom]
    program = torch.export.export(_Named(traced), example, dynamic_shapes=shapes, strict=False)
    units = {name: target.unit for name, target in model.targets.items()}
    metadata = {
        "format_version": FORMAT_VERSION,
        "cutoff": rule.search_radius and max(rule.search_radius, rule.adsorbate_reach or 0),
        "elements": [chemical_symbols[z] for z in trained.elements],
        "inputs": INPUTS,
        "outputs": list(function(*example)),
        "needs_tags": rule.needs_tags,
        "units": {"length": "Å", "energy": "eV", "forces": "eV/Å", "stress": "eV/Å³"} | units,
        "torch": torch.__version__,
    }
    buffer = io.BytesIO()
    torch.export.save(program, buffer, extra_files={METADATA_FILE: json.dumps(metadata)})
    write_bytes(out, buffer.getvalue())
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

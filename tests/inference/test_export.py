import json
import subprocess
import sys

import numpy as np
import pytest
import torch
from ase.build import add_adsorbate, fcc111
from ase.neighborlist import neighbor_list

from segnn_ocp import SEGNNCalculator

ALONE = """
import json, sys, torch
sys.modules.update(segnn_ocp=None, e3nn=None)
extra = {"segnn_ocp.json": ""}
model = torch.export.load("model.pt2", extra_files=extra).module()
systems = torch.load("inputs.pt", weights_only=True)
results = [{k: v.tolist() for k, v in model(*inputs).items()} for inputs in systems]
print(json.dumps([json.loads(extra["segnn_ocp.json"]), results]))
"""


@pytest.mark.parametrize(
    ("checkpoint", "cutoff"),
    # The first has a cutoff of 3.5 Å, but needs all pairs within its adsorbate's reach.
    [
        ("trained", 7.0),
        ("potential", 4.0),
        pytest.param("metals", 9.0, marks=pytest.mark.slow),
        pytest.param("metals-1", 4.8, marks=pytest.mark.slow),
    ],
)
def test_the_program_equals_the_model_without_us(cli, request, checkpoint, cutoff):
    checkpoint = checkpoint if "metals" in checkpoint else request.getfixturevalue(checkpoint)
    cli("export", checkpoint, "--out=model.pt2")
    systems = []
    inputs = []
    # Just the pairs within the cutoff that the file states, and then longer ones too.
    for size, reach in (((1, 2, 3), cutoff), ((4, 3, 5), cutoff), ((4, 3, 5), cutoff + 1)):
        atoms = fcc111("Cu", size, vacuum=7.0, periodic=True)
        tags = torch.tensor(np.array([*(atoms.get_tags() < 3), 2]))
        add_adsorbate(atoms, "O", 1.3, "fcc")
        atoms.rattle(0.03)
        receivers, senders, shifts = map(torch.tensor, neighbor_list("ijS", atoms, reach))
        numbers = torch.tensor(atoms.numbers)
        positions = torch.tensor(atoms.positions).float()
        cell = torch.tensor(atoms.cell.array).float()
        inputs.append((numbers, positions, cell, senders, receivers, shifts.float(), tags))
        systems.append(atoms)
    torch.save(inputs, "inputs.pt")
    metadata, results = json.loads(subprocess.check_output([sys.executable, "-c", ALONE]))
    assert {"Cu", "O"} <= set(metadata["elements"])
    assert (metadata["cutoff"], metadata["units"]["energy"]) == (cutoff, "eV")
    assert metadata["needs_tags"] == ("forces" not in metadata["outputs"])
    assert abs(results[0]["energy"] - results[1]["energy"]) > 1e-3
    for atoms, result in zip(systems, results, strict=True):
        atoms.calc = SEGNNCalculator(checkpoint)
        assert result["energy"] == pytest.approx(atoms.get_potential_energy(), abs=1e-4)
        if "forces" in atoms.calc.implemented_properties:
            np.testing.assert_allclose(result["forces"], atoms.get_forces(), atol=1e-4)
            np.testing.assert_allclose(result["stress"], atoms.get_stress(voigt=False), atol=1e-5)

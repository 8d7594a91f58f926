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
    "checkpoint", ["trained", "potential", pytest.param("metals", marks=pytest.mark.slow)]
)
def test_the_program_equals_the_model_without_us(cli, request, checkpoint):
    checkpoint = checkpoint if checkpoint == "metals" else request.getfixturevalue(checkpoint)
    cli("export", checkpoint, "--out=model.pt2")
    systems, inputs = [], []
    for size in ((1, 2, 3), (4, 3, 5)):
        atoms = fcc111("Cu", size, vacuum=7.0, periodic=True)
        tags = [*(atoms.get_tags() < 3), 2]
        add_adsorbate(atoms, "O", 1.3, "fcc")
        atoms.rattle(0.03)
        # beyond the cutoff, which does no harm
        i, j, shifts = map(torch.tensor, neighbor_list("ijS", atoms, 6.5))
        floats = (torch.tensor(values).float() for values in (atoms.positions, atoms.cell.array))
        inputs.append(
            (
                torch.tensor(atoms.numbers),
                *floats,
                j,
                i,
                shifts.float(),
                torch.tensor(np.array(tags)),
            )
        )
        systems.append(atoms)
    torch.save(inputs, "inputs.pt")
    metadata, results = json.loads(subprocess.check_output([sys.executable, "-c", ALONE]))
    assert {"Cu", "O"} <= set(metadata["elements"])
    assert (metadata["cutoff"], metadata["units"]["energy"]) in [
        (6.0, "eV"),
        (4.0, "eV"),
        (4.8, "eV"),
    ]
    for atoms, result in zip(systems, results, strict=True):
        atoms.calc = SEGNNCalculator(checkpoint)
        assert result["energy"] == pytest.approx(atoms.get_potential_energy(), abs=1e-4)
        if "forces" in atoms.calc.implemented_properties:
            np.testing.assert_allclose(result["forces"], atoms.get_forces(), atol=1e-4)
            np.testing.assert_allclose(result["stress"], atoms.get_stress(voigt=False), atol=1e-5)

"""The model for TorchSim, in a real TorchSim."""

import numpy as np
import pytest
import torch
from ase import Atoms

from segnn_ocp import SEGNNCalculator, UserError
from tests.support import emt_start

torch_sim = pytest.importorskip("torch_sim", reason="needs the extra torchsim")
from torch_sim.models.interface import validate_model_outputs  # noqa: E402

from segnn_ocp.torchsim import SEGNNModel  # noqa: E402

CPU = torch.device("cpu")


@pytest.mark.filterwarnings("ignore::segnn_ocp.errors.DataWarning")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_it_passes_torchsims_own_check(potential, dtype):
    validate_model_outputs(SEGNNModel(potential, CPU, dtype), CPU, dtype)


def test_a_batch_has_the_calculators_results_and_relaxes(potential):
    model = SEGNNModel(potential, CPU, torch.float64)
    slabs = [emt_start(0), emt_start(1).repeat((2, 1, 1))]  # their cells are not symmetric
    for atoms in slabs:
        atoms.constraints = []
        atoms.calc = SEGNNCalculator(potential, dtype="float64")
    out = model(torch_sim.initialize_state(slabs, CPU, torch.float64))
    before = [atoms.get_potential_energy() for atoms in slabs]
    np.testing.assert_allclose(out["energy"], before, atol=1e-8)
    np.testing.assert_allclose(out["forces"], np.vstack([a.get_forces() for a in slabs]), atol=1e-8)
    np.testing.assert_allclose(out["stress"], [a.get_stress(voigt=False) for a in slabs], atol=1e-8)
    relaxed = torch_sim.optimize(slabs, model, optimizer=torch_sim.Optimizer.fire, max_steps=20)
    assert (relaxed.energy.numpy() < np.array(before) - 0.01).all()


def test_it_warns_of_extrapolation_and_refuses_an_is2re_model(potential, trained):
    state = torch_sim.initialize_state(Atoms("Cu2", [(0, 0, 0), (2.3, 0, 0)]), CPU, torch.float32)
    with pytest.warns(UserWarning, match="extrapolates"):
        SEGNNModel(potential, CPU)(state)
    with pytest.raises(UserError, match="needs a potential"):
        SEGNNModel(trained)

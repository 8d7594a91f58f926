"""A potential as a model for TorchSim, which runs many simulations as one batch."""

from typing import Any

import numpy as np
import torch
from ase.stress import voigt_6_to_full_3x3_stress
from torch import Tensor

from .errors import UserError
from .inference.predictor import Predictor
from .models.loading import ModelSource
from .structures.structure import Structure
from .trust.extrapolation import ExtrapolationWatch

try:
    from torch_sim.models.interface import ModelInterface
except ModuleNotFoundError as error:
    raise ImportError(
        "TorchSim is not installed. It needs the current stack, and there: "
        "pip install torch-sim-atomistic"
    ) from error

__all__ = ["SEGNNModel"]


class SEGNNModel(ModelInterface):
    """It gives `energy`, `forces`, and with gradient forces `stress`, in eV and Å.

    The first time that an atom's grade exceeds 2, there is a warning.

    Args:
        checkpoint, device, dtype: as for `SEGNNCalculator`; `dtype` may also be torch's.
    """

    def __init__(
        self,
        checkpoint: ModelSource,
        device: str | torch.device | None = None,
        dtype: str | torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self._predictor = Predictor(checkpoint, device, dtype)
        if not self._predictor.has_forces:
            raise UserError("TorchSim needs a potential; train one with configs/s2ef/small.yml.")
        self._device = self._predictor.device
        self._dtype = next(self._predictor.model.parameters()).dtype
        self._compute_forces = True
        self._compute_stress = self._predictor.has_stress
        self._watch = ExtrapolationWatch()

    def forward(self, state: Any, **_: Any) -> dict[str, Tensor]:
        structures = _structures_of(state)
        # TorchSim has chosen the batch, so it stays whole.
        predictions = list(self._predictor.predict(structures, batch_atoms=state.n_atoms))
        for each in predictions:
            self._watch.check(each.structure, each.results)
        results = {
            "energy": np.array([each.value for each in predictions]),
            "forces": np.vstack([each.results["forces"] for each in predictions]),
        }
        if self._compute_stress:
            stresses = [each.results.get("stress", np.zeros(6)) for each in predictions]
            results["stress"] = voigt_6_to_full_3x3_stress(np.array(stresses))
        return {
            name: torch.as_tensor(values, dtype=self._dtype, device=self._device)
            for name, values in results.items()
        }


def _structures_of(state: Any) -> list[Structure]:
    return [
        Structure.from_atoms(atoms, source="SimState", index=index)
        for index, atoms in enumerate(state.to_atoms())
    ]

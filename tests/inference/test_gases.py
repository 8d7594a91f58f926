import numpy as np
import pytest
from ase import Atoms, units
from ase.data import g2_1

from segnn_ocp.inference.gases import GASES, References

KCAL_PER_MOL = units.kcal / units.mol


def measured(gas):
    """Its electronic energy in eV, up to a constant for each element."""
    data = {"enthalpy": 0.0, "ZPE": 6.2908, "thermal correction": 2.0739}  # of H2, in G2/97
    if gas != "H2":
        data = g2_1.data[gas]
    return (data["enthalpy"] - data["ZPE"] - data["thermal correction"]) * KCAL_PER_MOL


@pytest.mark.parametrize(
    "reaction",
    [
        {"H2O": -2, "O2": 1, "H2": 2},
        {"N2": -0.5, "H2O": -1, "NO": 1, "H2": 1},
        {"N2": -0.5, "H2": -1.5, "NH3": 1},
        {"CO": -1, "H2O": -1, "CO2": 1, "H2": 1},
    ],
)
def test_the_table_has_the_measured_reaction_energies(reaction):
    found = sum(count * GASES[gas][1] for gas, count in reaction.items())
    assert found == pytest.approx(sum(n * measured(gas) for gas, n in reaction.items()), abs=0.01)


@pytest.mark.parametrize("chosen", [[], ["CO"], ["O2", "CO2"], ["NO", "O2"], ["NH3", "CO", "O2"]])
def test_each_reference_gas_has_no_energy(chosen):
    references = References(chosen)
    assert set(chosen) <= set(references.gases)
    energies = [GASES[gas][1] + references.shift(Atoms(gas).numbers) for gas in references.gases]
    np.testing.assert_allclose(energies, np.zeros(5), atol=1e-12)

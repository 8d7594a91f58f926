"""The gases that the shipped models' energies are relative to, and the change to other gases."""

from collections.abc import Sequence

import numpy as np
from ase.data import atomic_numbers, chemical_symbols
from ase.formula import Formula

from ..errors import UserError

# Each gas, the element that it supplies, and its electronic energy in eV on the models' scale.
#
# CO is that of BEEF-vdW, from the set PengRole2020 of Catalysis-Hub. GGAs misjudge O2, so the last
# four have the measured reaction energies, less the zero-point energies (the G2/97 set, Curtiss et
# al. 1997). They are made from H2, H2O and N2, and CO2 from that CO.
GASES = {
    "H2": ("H", 0.0),
    "CH4": ("C", 0.0),
    "H2O": ("O", 0.0),
    "N2": ("N", 0.0),
    "H2S": ("S", 0.0),
    "CO": ("C", 2.53),
    "CO2": ("C", 2.22),
    "O2": ("O", 5.45),
    "NO": ("N", 3.66),
    "NH3": ("N", -0.84),
}
USUAL = ("H2", "CH4", "H2O", "N2", "H2S")


class References:
    """A gas for each element: the chosen ones, and the usual ones for the other elements."""

    def __init__(self, chosen: Sequence[str] = ()) -> None:
        by_element = {GASES[gas][0]: gas for gas in USUAL}
        named: dict[str, str] = {}
        for gas in chosen:
            if not isinstance(gas, str) or gas not in GASES:
                raise UserError(f"--reference takes one of {', '.join(GASES)}, not {gas!r}.")
            element = GASES[gas][0]
            if named.setdefault(element, gas) != gas:
                raise UserError(
                    f"--reference {named[element]} and {gas} both supply {element}; give one."
                )
        self.gases = list((by_element | named).values())
        counts = [[Formula(gas).count().get(name, 0) for name in by_element] for gas in self.gases]
        energies = np.linalg.solve(counts, [GASES[gas][1] for gas in self.gases])
        self._of_atoms = np.zeros(len(chemical_symbols))
        self._of_atoms[[atomic_numbers[name] for name in by_element]] = energies

    def shift(self, numbers: np.ndarray) -> float:
        """What to add to the energy of an adsorbate with these atomic numbers, in eV."""
        return -float(self._of_atoms[numbers].sum())

    def __str__(self) -> str:
        return f"{', '.join(self.gases[:-1])} and {self.gases[-1]} gas"

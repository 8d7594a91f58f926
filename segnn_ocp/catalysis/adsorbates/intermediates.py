"""Intermediates of the reduction of CO2, N2 and O2, in the shapes that they have on a metal."""

import numpy as np
from ase.symbols import symbols2numbers

# After the first atom, each is (element, the atom it is bonded to, the bond's length in Å, its
# angle from the surface's normal, its turn about the normal). The lengths and angles are typical
# ones.
Bond = tuple[str, int, float, float, float]


def _hydrogens(atom: int, length: float, angle: float, *turns: float) -> list[Bond]:
    return [("H", atom, length, angle, turn) for turn in turns]


# Each has the element of its first atom, which binds, and then the others.
_SHAPES: dict[str, tuple[str, list[Bond]]] = {
    "CH3": ("C", _hydrogens(0, 1.09, 72, 0, 120, 240)),  # the free radical is flat
    "COH": ("C", [("O", 0, 1.34, 0, 0), ("H", 1, 0.98, 70, 0)]),
    "CHO": ("C", [("O", 0, 1.21, 55, 0), ("H", 0, 1.11, 67, 180)]),
    "CHOH": ("C", [("O", 0, 1.34, 55, 0), ("H", 0, 1.10, 57, 180), ("H", 1, 0.98, 15, 180)]),
    "CH2OH": (
        "C",
        [("O", 0, 1.41, 65, 0), *_hydrogens(0, 1.10, 70, 120, 240), ("H", 1, 0.98, 6, 180)],
    ),
    "OCH3": ("O", [("C", 0, 1.42, 0, 0), *_hydrogens(1, 1.10, 70, 0, 120, 240)]),
    "HCOO": ("O", [("C", 0, 1.27, 64, 0), ("O", 1, 1.27, 116, 0), ("H", 1, 1.10, 0, 0)]),
    "CCO": ("C", [("C", 0, 1.33, 0, 0), ("O", 1, 1.18, 0, 0)]),
    "NNH": ("N", [("N", 0, 1.24, 0, 0), ("H", 1, 1.04, 68, 0)]),
    "NNH2": ("N", [("N", 0, 1.33, 0, 0), *_hydrogens(1, 1.02, 60, 0, 180)]),
    "NHNH": ("N", [("N", 0, 1.28, 55, 0), ("H", 0, 1.03, 55, 180), ("H", 1, 1.03, 125, 0)]),
    "NHNH2": (
        "N",
        [("N", 0, 1.43, 55, 0), ("H", 0, 1.03, 55, 180), *_hydrogens(1, 1.02, 60, 90, 270)],
    ),
    "NOH": ("N", [("O", 0, 1.38, 0, 0), ("H", 1, 0.98, 76, 0)]),
    "HNO": ("N", [("O", 0, 1.25, 55, 0), ("H", 0, 1.05, 60, 180)]),
    "NHOH": ("N", [("O", 0, 1.43, 52, 0), ("H", 0, 1.03, 52, 180), ("H", 1, 0.98, 25, 180)]),
    "NH2O": ("N", [("O", 0, 1.33, 68, 0), *_hydrogens(0, 1.03, 70, 120, 240)]),
    "NH2OH": (
        "N",
        [("O", 0, 1.45, 68, 0), *_hydrogens(0, 1.03, 70, 120, 240), ("H", 1, 0.98, 8, 180)],
    ),
    "NO3": ("O", [("N", 0, 1.29, 60, 0), ("O", 1, 1.29, 120, 0), ("O", 1, 1.23, 0, 0)]),
}
# These are given by their positions in Å, in the order of the atoms in their names.
_POSITIONS = {
    "OOH": [(0, 0, 0), (0, 0, 1.33), (0.94, 0, 1.58)],
    "COOH": [(0, 0, 0), (-1.02, 0, 0.64), (1.13, 0, 0.72), (1.87, 0, 0.08)],
    "CH2": [(0, 0, 0), (-0.89, 0, 0.63), (0.89, 0, 0.63)],
}
NAMES = (*_SHAPES, *_POSITIONS)
THROUGH_TWO_ATOMS = {"HCOO": (0, 2), "NO3": (0, 2)}
OTHER_NAMES = {
    "OCHO": "HCOO",
    "N2H": "NNH",
    "NHO": "HNO",
    "HNOH": "NHOH",
    "H2NO": "NH2O",
    "HNNH": "NHNH",
    "HCOH": "CHOH",
}


def intermediate(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Its atomic numbers and positions. The first atom binds."""
    if name in _POSITIONS:
        return np.array(symbols2numbers(name)), np.array(_POSITIONS[name], dtype=float)
    first, bonds = _SHAPES[name]
    symbols = [first]
    positions = [np.zeros(3)]
    for symbol, parent, length, *angles in bonds:
        tilt, turn = np.radians(angles)
        direction = np.array(
            [np.sin(tilt) * np.cos(turn), np.sin(tilt) * np.sin(turn), np.cos(tilt)]
        )
        symbols.append(symbol)
        positions.append(positions[parent] + length * direction)
    return np.array(symbols2numbers(symbols)), np.array(positions)

"""The adsorbate's molecules, and the atom through which each one binds: its anchor."""

from typing import NamedTuple

import numpy as np
import torch
from ase.data import covalent_radii
from torch import Tensor

from ..roles.chemistry import BOND_STRETCH
from ..structure import formula_of
from .edges import Edges
from .sizes import radii_of

DEEPEST = 3  # atoms that are this many bonds from the anchor, or more, count alike
_LONGEST_BOND = 2.35  # Å; sulfur atoms on neighbouring sites are further apart
_LONGEST_CHAIN = 20  # bonds
_STRETCH_STEPS = 1_000  # to the sum of the covalent radii
_LAST_CHOICE = 100.0


class Molecules(NamedTuple):
    """An atom of the support is its own anchor."""

    anchors: Tensor  # [nodes], a node
    depths: Tensor  # [nodes], the count of bonds to the anchor, at most `DEEPEST`


def molecules_of(numbers: Tensor, is_adsorbate: Tensor, edges: Edges) -> Molecules:
    """The anchor is the atom whose bond to the support is least stretched, and hydrogen last."""
    radii = radii_of(numbers, edges.vectors, covalent_radii)
    lengths = edges.vectors.norm(dim=1)
    stretches = lengths / (edges.of_senders(radii) + edges.of_receivers(radii))
    from_adsorbate = edges.of_senders(is_adsorbate)
    is_bond = (stretches < BOND_STRETCH) & (lengths < _LONGEST_BOND)
    is_bond = is_bond & from_adsorbate & edges.of_receivers(is_adsorbate)
    stretch = edges.least(stretches, ~from_adsorbate, _LAST_CHOICE) + _LAST_CHOICE * (numbers == 1)

    # Each atom takes over the best claim among its partners. A claim ends in its node's number.
    nodes = torch.ones_like(numbers).cumsum(0) - 1
    claims = (stretch * _STRETCH_STEPS).round().long() * 2**32 + nodes
    for _ in range(_LONGEST_CHAIN):
        claims = torch.minimum(claims, edges.least(edges.of_senders(claims), is_bond, 2**62))
    anchors = claims % 2**32

    depths = DEEPEST * (anchors != nodes)
    for _ in range(DEEPEST - 1):
        depths = torch.minimum(depths, edges.least(edges.of_senders(depths) + 1, is_bond, DEEPEST))
    return Molecules(anchors, depths)


def kind_of(numbers: np.ndarray, depths: np.ndarray) -> str:
    """One molecule's atoms from the anchor outwards: C-HO is formyl, and C-O-H its isomer."""
    return "-".join(formula_of(numbers[depths == depth]) for depth in np.unique(depths))

"""Surface chemistry: the sites of slabs, molecules to put on them, and their ranking by energy."""

from .adsorbates.molecules import Molecule, molecule_named, poses
from .ranking import Candidate, Ranking, rank_sites
from .sites import Site, Surface

__all__ = [
    "Candidate",
    "Molecule",
    "Ranking",
    "Site",
    "Surface",
    "molecule_named",
    "poses",
    "rank_sites",
]

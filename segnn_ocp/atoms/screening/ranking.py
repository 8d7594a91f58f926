"""Every pose on every distinct site, ranked by a model."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from ...errors import UserError, some
from ..anomalies import anomalies
from ..predictor import BATCH_ATOMS, Predictor
from ..relaxation import Settings, relax
from ..roles import RoleTally, parse_selection, with_roles
from ..roles.chemistry import IS_NONMETAL
from ..structure import ADSORBATE, SUBSURFACE, Structure
from .molecules import Molecule, Pose, poses
from .placing import place, with_molecule
from .sites import KINDS, Site, Surface
from .symmetry import equivalent_sites

log = logging.getLogger(__name__)


class Candidate(NamedTuple):
    energy: float  # eV
    spread: float  # over an ensemble
    sites: list[Site]  # equivalent ones; the molecule was put on the first
    pose: Pose
    structure: Structure  # the slab and then the molecule; relaxed, if the model has forces
    flags: str = ""  # of a relaxation

    @property
    def position(self) -> np.ndarray:
        """Of the binding atom, in Å."""
        return self.structure.positions[self.pose.binding_atom - len(self.pose.positions)]


class Ranking(NamedTuple):
    surface: Surface
    molecule: Molecule
    candidates: list[Candidate]  # lowest energy first


def rank_sites(
    predictor: Predictor,
    slabs: Iterable[Structure],
    molecules: Sequence[Molecule],
    *,
    binding_atoms: Sequence[str | int] = (),
    orientations: int = 1,
    tilts: Sequence[float] = (0,),
    kinds: Sequence[str] = KINDS,
    height: float | None = None,
    face: Literal["top", "bottom"] | None = None,
    relaxation: Settings | None = None,
    batch_atoms: int = BATCH_ATOMS,
) -> Iterator[Ranking]:
    """One for each slab and molecule, as soon as it is known. docs/screening.md describes the options."""
    if predictor.target != "energy":
        raise UserError(f"the checkpoint predicts {predictor.target}, not an energy.")
    if relaxation and not predictor.has_forces:
        raise UserError("--fmax and --steps need a checkpoint with forces.")
    if unknown := set(kinds) - set(KINDS):
        raise UserError(f"unknown kind of site {some(unknown)}; valid are {', '.join(KINDS)}.")
    all_poses = [poses(molecule, binding_atoms, orientations, tilts) for molecule in molecules]
    heights = predictor.members[0].training.get("start_heights", {})
    if not (heights or height or predictor.has_forces):
        log.warning("the checkpoint records no starting heights, so bonds get their usual lengths; --height sets one.")
    for slab in slabs:
        _warn_unless_bare(slab)
        surface = Surface(slab, face)
        if not (sites := [site for site in surface.sites() if site.kind in kinds]):
            raise slab.error(f"it has no site of the kind {' or '.join(kinds)}.")
        classes = equivalent_sites(surface, sites)
        firsts = [sites[0] for sites in classes]
        for molecule, own_poses in zip(molecules, all_poses, strict=True):
            unscored = [
                Candidate(0.0, 0.0, sites, pose, with_molecule(slab, molecule, positions))
                for pose in own_poses
                for sites, positions in zip(
                    classes, place(surface, firsts, molecule, pose, heights, height), strict=True
                )
            ]
            scored = _scored(predictor, unscored, len(molecule.numbers), relaxation or Settings(), batch_atoms)
            yield Ranking(surface, molecule, sorted(scored, key=lambda candidate: candidate.energy))


def _warn_unless_bare(slab: Structure) -> None:
    with suppress(UserError):
        if IS_NONMETAL[slab.numbers].any():
            found = RoleTally([with_roles(slab, "geometry")])
            log.warning("%s", slab.error(f"it seems to carry an adsorbate, which is taken for surface: {found}."))


def _scored(
    predictor: Predictor, candidates: list[Candidate], count: int, settings: Settings, batch_atoms: int
) -> Iterator[Candidate]:
    selection, structures = parse_selection(f"last:{count}"), [c.structure for c in candidates]
    if not predictor.has_forces:
        for candidate, p in zip(candidates, predictor.predict(structures, batch_atoms, selection), strict=True):
            yield candidate._replace(energy=p.value, spread=p.spread, structure=p.structure)
        return
    starts = [with_roles(structure, "geometry", selection) for structure in structures]
    if not starts[0].constraints:  # as in OC20, all but the top layers stay
        starts = [replace(start, fixed=start.fixed | (start.tags == SUBSURFACE)) for start in starts]
    for result in relax(predictor, starts, settings, batch_atoms):
        end = replace(result.start, positions=result.atoms.positions)
        flags = [*anomalies(result.start, end, end.tags == ADSORBATE), *["unconverged"] * (not result.converged)]
        spread = result.prediction.spread
        yield candidates[result.number]._replace(
            energy=result.energy, spread=spread, structure=end, flags=" ".join(flags)
        )

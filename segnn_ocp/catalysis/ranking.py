"""Every pose on every distinct site, ranked by a model."""

import logging
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from ..errors import UserError, some
from ..inference.predictor import BATCH_ATOMS, Prediction, Predictor
from ..inference.relaxation import Settings, relax
from ..structures.anomalies import adsorbate_of
from ..structures.roles import Selection, parse_selection, with_roles
from ..structures.roles.chemistry import IS_NONMETAL
from ..structures.structure import ADSORBATE, SUBSURFACE, Structure
from ..trust.flags import joined, severity
from .adsorbates.molecules import Molecule, Pose, poses
from .particles import Particle, is_particle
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
    flags: str = ""  # of a relaxation, or those of `predict`
    uncertainty: float | None = None  # eV, as in `predict`

    @property
    def rank(self) -> tuple[int, float]:
        """Sorts by energy, but sound results first: a relaxation that went wrong can end at any
        energy.
        """
        return severity(self.flags), self.energy

    @property
    def position(self) -> np.ndarray:
        """Of the binding atom, in Å."""
        return self.structure.positions[self.pose.binding_atom - len(self.pose.positions)]


class Ranking(NamedTuple):
    surface: Surface
    molecule: Molecule
    candidates: list[Candidate]  # lowest energy first, and relaxations with flags after all others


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
    """One for each slab and molecule, as soon as it is known. docs/screening.md describes the
    options.
    """
    if predictor.target != "energy":
        raise UserError(f"the checkpoint predicts {some(predictor.targets)}, not an energy.")
    if relaxation and not predictor.has_forces:
        raise UserError("--fmax and --steps need a checkpoint with forces.")
    if unknown := set(kinds) - set(KINDS):
        raise UserError(f"unknown kind of site {some(unknown)}; valid are {', '.join(KINDS)}.")
    all_poses = [poses(molecule, binding_atoms, orientations, tilts) for molecule in molecules]
    known = predictor.members[0].training_data
    heights = known.get("start_heights", {})
    if not (heights or height or predictor.has_forces or known.get("card")):
        # a shipped model learned usual bonds
        log.warning(
            "the checkpoint records no starting heights, so bonds get their usual lengths; "
            "--height sets one."
        )

    def rank_slab(slab: Structure) -> Iterator[Ranking]:
        adsorbed = _adsorbed_on(slab)
        surface = _surface_of(slab, face, adsorbed)
        wanted = [site for site in surface.sites() if site.kind in kinds]
        if not wanted:
            raise slab.error(f"it has no site of the kind {' or '.join(kinds)}.")
        classes = (
            surface.equivalent_sites(wanted)
            if isinstance(surface, Particle)
            else equivalent_sites(surface, wanted)
        )
        firsts = [sites[0] for sites in classes]
        for molecule, own_poses in zip(molecules, all_poses, strict=True):
            unscored = []
            for pose in own_poses:
                placed = place(surface, firsts, molecule, pose, heights, height)
                for sites, positions in zip(classes, placed, strict=True):
                    unscored.append(
                        Candidate(0.0, 0.0, sites, pose, with_molecule(slab, molecule, positions))
                    )
            if predictor.has_forces:
                scored = _relaxed(
                    predictor,
                    unscored,
                    len(molecule.numbers),
                    relaxation or Settings(),
                    batch_atoms,
                )
            else:
                scored = _predicted(predictor, unscored, slab, surface.adsorbed, batch_atoms)
            yield Ranking(surface, molecule, sorted(scored, key=lambda candidate: candidate.rank))

    return (ranking for slab in slabs for ranking in rank_slab(slab))


def _surface_of(
    slab: Structure, face: Literal["top", "bottom"] | None, adsorbed: np.ndarray | None
) -> Surface:
    if not is_particle(slab):
        return Surface(slab, face, adsorbed)
    if face:
        raise slab.error("it is a particle, whose faces are all screened; leave --face out.")
    log.info("%s has vacuum all round, so it is screened as a particle.", slab.id or slab.source)
    return Particle(slab, adsorbed)


def _adsorbed_on(slab: Structure) -> np.ndarray | None:
    """Where the geometry leaves that open, all is taken for surface."""
    adsorbed = adsorbate_of(slab) if IS_NONMETAL[slab.numbers].any() else None
    if adsorbed is not None:
        formula = replace(slab, numbers=slab.numbers[adsorbed]).formula
        log.warning(
            "%s",
            slab.error(
                f"it seems to carry an adsorbate, {formula}; each molecule is added beside that."
            ),
        )
    return adsorbed


def _predicted(
    predictor: Predictor,
    candidates: list[Candidate],
    slab: Structure,
    adsorbed: np.ndarray,
    batch_atoms: int,
) -> Iterator[Candidate]:
    """On a slab that carries molecules, the energy with the new one less the energy without it."""
    structures = [c.structure for c in candidates]
    old = tuple(np.flatnonzero(adsorbed).tolist())
    together = Selection(indices=(*old, *range(len(adsorbed), len(structures[0].numbers))))

    def both(model: Predictor) -> tuple[list[Prediction], list[Prediction]]:
        without = list(model.predict([slab], batch_atoms, Selection(indices=old))) if old else []
        return list(model.predict(structures, batch_atoms, together)), without

    after, before = both(predictor)
    spreads = [p.spread for p in after]
    if old and predictor.is_ensemble:  # each member's errors largely cancel in its own difference
        of_members = (both(Predictor(member)) for member in predictor.members)
        differences = [[p.value - without.value for p in added] for added, (without,) in of_members]
        spreads = np.std(differences, axis=0, ddof=1).tolist()
    for candidate, p, spread in zip(candidates, after, spreads, strict=True):
        widths = [q.results["uncertainty"] for q in (p, *before) if "uncertainty" in q.results]
        yield candidate._replace(
            energy=p.value - sum(q.value for q in before),
            spread=spread,
            structure=p.structure,
            flags=joined(q.results.get("flags", "") for q in (p, *before)),
            uncertainty=math.hypot(*widths) if widths else None,
        )


def _relaxed(
    predictor: Predictor,
    candidates: list[Candidate],
    count: int,
    settings: Settings,
    batch_atoms: int,
) -> Iterator[Candidate]:
    selection = parse_selection(f"last:{count}")
    structures = [c.structure for c in candidates]
    starts = [with_roles(structure, "geometry", selection) for structure in structures]
    if not starts[0].constraints:  # as in OC20, all but the top layers stay
        starts = [
            replace(start, fixed=start.fixed | (start.tags == SUBSURFACE)) for start in starts
        ]
    for result in relax(predictor, starts, settings, batch_atoms):
        end = replace(result.start, positions=result.atoms.positions)
        flags = result.flags(end.tags == ADSORBATE)
        if not result.converged:
            flags.append("unconverged")
        spread = result.prediction.spread
        yield candidates[result.number]._replace(
            energy=result.energy, spread=spread, structure=end, flags=joined(flags)
        )

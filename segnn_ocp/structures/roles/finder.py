"""Finding the adsorbate from geometry and chemistry.

Where two readings are possible, the user is asked.
"""

from collections import Counter
from functools import cached_property

import numpy as np
from ase.data import chemical_symbols, covalent_radii

from ...errors import UserError, some
from ..structure import Structure
from .chemistry import BOND_STRETCH, IS_NONMETAL, Contacts
from .compounds import Framework, as_framework, could_be_a_layer, has_film, lone_ions, terminations
from .selection import Selection
from .slab import VACUUM, Slab

_LONGEST_BOND = 2.8  # Å, between non-metals
_CONSTITUENT = 0.15  # enclosed atoms per metal atom, from which an element is part of the lattice
_SETTLE = "--adsorbate (in training dataset.train.adsorbate, in the calculator adsorbate=)"


class NoAdsorbateError(UserError):
    """The structure is a `kind` that has none: a bare slab, a lone molecule or the like."""

    kind = "structure"


class AmbiguousAdsorbateError(UserError):
    """Several readings fit, so the user has to choose."""


def no_adsorbate(structure: Structure, kind: str, detail: str = "") -> NoAdsorbateError:
    problem = (
        f"it is a {kind}{detail}, but the model needs an adsorbate on a surface. If it has one, "
        f"give {_SETTLE}."
    )
    error = NoAdsorbateError(str(structure.error(problem)))
    error.kind = kind
    return error


def _question(
    structure: Structure, reason: str, candidates: np.ndarray, by_elements: bool = True
) -> UserError:
    names = (
        f"{chemical_symbols[structure.numbers[index]]} {index}" for index in candidates.tolist()
    )
    ways = "elements, indices" if by_elements else "indices"
    problem = (
        f"which atoms are the adsorbate? {reason} Candidates, counted from 0: {some(names, 12)}.\n"
        f"Settle it with {_SETTLE}: {ways} such as {candidates[0]}, or last:N for the last N "
        "atoms. Or give the bare slab with --slab."
    )
    return AmbiguousAdsorbateError(str(structure.error(problem)))


def find_adsorbate(structure: Structure) -> tuple[np.ndarray, Slab | None]:
    """The adsorbate's mask, and the slab under it if that was worked out on the way."""
    nonmetal = IS_NONMETAL[structure.numbers]
    slab = Slab(structure, ~nonmetal)
    if _lies_on_closed_metal(slab, structure.numbers, nonmetal):
        return nonmetal, slab
    return _Survey(structure).adsorbate(), None


def select_adsorbate(structure: Structure, selection: Selection) -> np.ndarray:
    """Elements stand for their atoms outside the lattice: on an oxide, `C,O` does not mean every
    oxygen.
    """
    named = selection.mask(structure)
    if not named.any() and selection.slabs:
        raise no_adsorbate(structure, "bare slab")
    if not named.any():
        missing = ", ".join(chemical_symbols[z] for z in selection.elements)
        raise no_adsorbate(structure, "bare slab or a molecule", f" with no {missing}")
    if named.all():
        raise no_adsorbate(structure, "lone molecule", " (all its atoms were named as adsorbate)")
    if not selection.elements or _lies_on_closed_metal(
        Slab(structure, ~named), structure.numbers, named
    ):
        return named
    survey = _Survey(structure)
    try:
        return survey.named(named)
    except AmbiguousAdsorbateError:
        molecule = survey.only_molecule(selection.formula)
        if molecule is None:
            raise
        return molecule


def is_plain_addition(structure: Structure, added: np.ndarray) -> bool:
    """Whether these atoms can only be molecules, and the rest only a clean support."""
    survey = _Survey(structure)
    is_lattice = survey.of_lattice_element & (survey.anchors > 1)
    could_be_lattice = survey.frame | survey.buried | is_lattice | survey.dopants
    rest = ~added & ~survey.frame
    if not added.any() or (added & could_be_lattice).any() or (rest & ~is_lattice).any():
        return False
    slab = Slab(structure, ~added)
    return slab.axis is not None and not any(
        len(slab.protruding(face)) for face in slab.faces_under(added)
    )


def _lies_on_closed_metal(slab: Slab, numbers: np.ndarray, atoms: np.ndarray) -> bool:
    """The usual case, which needs no bonds: separate molecules above one face of a slab without
    adatoms.
    """
    if slab.axis is None or not atoms.any() or len(slab.sheets) > 1:
        return False
    (face, above), (_, behind) = sorted(slab.clearances(atoms), key=lambda pair: pair[1].min())
    if (
        above.min() < 0
        or behind.min() < _LONGEST_BOND
        or face.depths.max() < 1.5
        or len(slab.protruding(face))
    ):
        return False
    heavy = atoms & (numbers > 1)
    if could_be_a_layer(slab, heavy.sum()) and has_film(slab, numbers, atoms):
        return False
    if np.count_nonzero(heavy) < 2:
        return True
    gaps = slab.widest_gaps(heavy)[0]
    bond = 2 * BOND_STRETCH * covalent_radii[numbers[heavy]].max()
    # so they form no endless net
    return all(gaps[axis] > bond for axis in range(3) if axis != slab.axis)


class _Survey:
    """The general case. The frame is what cannot be a molecule: metals, and endless nets such as
    graphene.
    """

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.numbers = structure.numbers
        self.nonmetal = IS_NONMETAL[self.numbers]
        self.contacts = Contacts(structure)
        self.fragments = self.contacts.fragments(self.nonmetal)
        self.frame = ~self.nonmetal | self.fragments.endless
        self.slab = Slab(structure, self.frame)
        self.anchors = self.contacts.bonds_to(self.frame)
        enclosed = self.contacts.enclosed_by(self.frame)
        self.buried = enclosed & ~self.fragments.containing(~enclosed & ~self.frame)
        in_lattice = [z for z in np.unique(self.numbers) if self._in_lattice(z)]
        ions = lone_ions(self.numbers, self.contacts) & ~self.frame
        is_compound = bool((np.isin(self.numbers, in_lattice) & ~self.frame).any())
        layers = terminations(
            self.slab, self.numbers, ions & ~self.buried & (self.anchors > 1), is_compound
        )
        self.of_lattice_element = np.isin(self.numbers, [*in_lattice, *self.numbers[layers]])
        self.layers = layers & (not is_compound)
        self.dopants = (
            ions & ~self.of_lattice_element & (self.anchors > 2) & (is_compound or layers.any())
        )

    @cached_property
    def framework(self) -> Framework | None:
        return as_framework(self.structure, self.contacts, self.fragments)

    def named(self, atoms: np.ndarray) -> np.ndarray:
        """Those of the mask, which holds whole elements, that are no part of the support."""
        if (
            self.framework
            and (loose := atoms & (self.framework.guests | self.framework.ligands)).any()
        ):
            if (loose & self.framework.guests).any() and (loose & self.framework.ligands).any():
                raise self._ask(
                    "Some of them are bonded to the framework's metal, and may belong to it.", loose
                )
            return loose
        if self.framework and (atoms & (self.numbers > 1) & self.nonmetal).any():
            raise self._ask("They all seem to be part of the framework.", atoms, by_elements=False)
        if len(set(self.numbers[atoms])) == 1 and (self.layers == atoms).all():
            return atoms  # the named element is a full layer on a metal, and nothing else
        found = self.outside_lattice(atoms) if (atoms & self.of_lattice_element).any() else atoms
        if (found & self.dopants).any() and (
            found & ~self.fragments.containing(self.dopants)
        ).any():
            raise self._ask(
                "An atom that sits in the lattice may be a dopant.", found, by_elements=False
            )
        return found

    def only_molecule(self, formula: tuple[int, ...]) -> np.ndarray | None:
        """The group of bonded atoms with this formula, if there is exactly one.

        A single atom could be any.
        """
        labels, sizes = np.unique(self.fragments.label[~self.frame], return_counts=True)
        groups = (
            self.fragments.label == label
            for label in labels[sizes == len(formula)]
            if len(formula) > 1
        )
        matches = [
            group for group in groups if tuple(sorted(self.numbers[group].tolist())) == formula
        ]
        return matches[0] if len(matches) == 1 else None

    def _in_lattice(self, element: int) -> bool:
        """Many of its atoms are enclosed; or, in a film too thin for that, they hold nearly all
        metal atoms.
        """
        atoms = self.numbers == element
        metals = ~self.nonmetal
        if (atoms & self.fragments.endless).any() or (
            atoms & self.buried
        ).sum() > _CONSTITUENT * metals.sum():
            return True
        if self.fragments.endless.any() and not self.contacts.fragments(metals).endless.any():
            return False  # single metal atoms in a sheet of carbon are no film
        ions = (
            atoms
            & self.nonmetal
            & (self.contacts.bonds_to(self.nonmetal & (self.numbers > 1)) == 0)
        )
        held = metals & (self.contacts.bonds_to(ions) > 0)
        return bool(
            metals.any() and ions.sum() >= 0.5 * metals.sum() and held.sum() >= 0.9 * metals.sum()
        )

    def adsorbate(self) -> np.ndarray:
        structure = self.structure
        loose = ~self.frame
        if self.framework:
            return self._guests(self.framework)
        if self.frame.sum() < 3 and self.slab.axis is None and not self._is_bulk():
            raise no_adsorbate(structure, "lone molecule")
        if self._is_bulk():
            raise no_adsorbate(structure, "bulk", " with no vacuum")
        found = self.outside_lattice(loose)
        inside = found & self.buried
        if inside.any():
            raise self._ask("Some atoms lie below the surface.", inside, found)
        if (found & self.dopants).any():
            raise self._ask("An atom that sits in the lattice may be a dopant.", found)
        for pendant in (self.fragments.endless & (self.anchors == 1), self._on_net()):
            if pendant.any():
                raise self._ask(
                    "Some atoms are bonded to a covalent surface, and may belong to it.",
                    pendant,
                    found,
                )
        adatoms = self._adatoms(found)
        if adatoms.any():
            raise self._ask("A metal adatom may be adsorbate or surface.", adatoms, found)
        if not found.any():
            raise no_adsorbate(structure, "bare cluster" if self.slab.axis is None else "bare slab")
        if self._faces_differ(found):
            raise self._ask(
                "The slab's two faces carry different groups; one may be only capped.", found
            )
        return found

    def _guests(self, framework: Framework) -> np.ndarray:
        if framework.ligands.any():
            raise self._ask(
                "Some groups hang on the framework's metal, and may belong to it.", *framework
            )
        if not framework.guests.any():
            raise no_adsorbate(self.structure, "bulk or a bare framework")
        return framework.guests

    def outside_lattice(self, atoms: np.ndarray) -> np.ndarray:
        """Those of the mask that cannot be lattice atoms."""
        native = atoms & self.of_lattice_element
        # A net's element is no reason to doubt a molecule that is not bonded to the net.
        native &= self.frame | ~np.isin(self.numbers, self.numbers[self.fragments.endless])
        held = native & ((self.anchors > 0) | self.frame)
        if not held.any():
            return atoms
        foreign = atoms & ~native
        attached = self.fragments.containing(held & ~self.frame)
        found = (foreign | native & ~attached) & ~held
        dangling = self._near_vacuum(held & ~self.frame & (self.anchors == 1), found)
        doubtful = dangling | (attached & self.fragments.containing(atoms & ~held) & atoms)
        if doubtful.any() or not found.any():
            shared = ", ".join(chemical_symbols[z] for z in np.unique(self.numbers[held]))
            outermost = doubtful if doubtful.any() else held & ~self.buried
            reason = f"{shared} is also part of the surface, which may be bare."
            raise self._ask(
                reason,
                outermost if outermost.any() else held,
                found,
                by_elements=bool(foreign.any()),
            )
        return found

    def _near_vacuum(self, atoms: np.ndarray, found: np.ndarray) -> np.ndarray:
        """Those of the mask on the adsorbate's side of a slab."""
        if self.slab.axis is None or not found.any() or not atoms.any():
            return atoms
        beside = np.zeros_like(atoms)
        for face in self.slab.faces_under(found):
            beside[face.atoms[face.depths <= face.depths.max() / 2]] = True
        return atoms & (self.contacts.bonds_to(beside) > 0)

    def _is_bulk(self) -> bool:
        pbc = self.structure.pbc
        slab = self.slab
        return bool(
            pbc.all()
            and self.frame.any()
            and slab.axis is None
            and max(slab.widest_gaps(slab.indices)[0]) < VACUUM
        )

    def _on_net(self) -> np.ndarray:
        """Atoms that join a flat net from above, as an epoxy oxygen or a bonded ring does."""
        net = self.fragments.endless
        found = np.zeros_like(self.frame)
        if self.slab.axis is not None and net.any():
            offsets = np.abs(self.slab.heights[net] - np.median(self.slab.heights[net]))
            found[net] = (offsets > 1.0) & (np.median(offsets) < 0.3) & (len(self.slab.sheets) == 1)
        return found

    def _adatoms(self, found: np.ndarray) -> np.ndarray:
        shell = self.contacts.first_shell(~found)
        exposed = np.zeros_like(found)
        if self.slab.axis is None:  # a small cluster's corners have few neighbours too
            exposed = (self.contacts.bonds_to(~found) == 0) | (shell <= 3) & (
                np.median(shell[~found]) >= 6
            )
        else:
            faces = (
                self.slab.faces_under(found)
                if found.any()
                else [face for face, _ in self.slab.clearances(found)]
            )
            for face in faces:
                exposed[self.slab.protruding(face)] = True
        adatoms = exposed & ~self.nonmetal & (shell <= 5)
        # Beside a molecule, an atom of the substrate's own elements is only a rough surface.
        return adatoms & ~np.isin(self.numbers, self.numbers[~adatoms]) if found.any() else adatoms

    def _faces_differ(self, found: np.ndarray) -> bool:
        anchored = (found & (self.anchors > 0)).nonzero()[0]
        if self.slab.axis is None or not len(anchored):
            return False
        nearest = np.argmin([above for _, above in self.slab.clearances(anchored)], axis=0)
        loads = [
            Counter(self.numbers[anchored[nearest == face]].tolist()) for face in np.unique(nearest)
        ]
        return any(load != loads[0] for load in loads)

    def _ask(self, reason: str, *masks: np.ndarray, by_elements: bool = True) -> UserError:
        candidates = np.logical_or.reduce(masks).nonzero()[0]
        # The least bonded atoms are the likeliest.
        ranked = candidates[np.lexsort((-candidates, self.anchors[candidates]))]
        return _question(self.structure, reason, ranked, by_elements)

"""Finding the adsorbate from geometry and chemistry. Where two readings are possible, the user is asked."""

from collections import Counter

import numpy as np
from ase.data import chemical_symbols, covalent_radii

from ...errors import UserError, some
from ..structure import Structure
from .chemistry import BOND_STRETCH, IS_NONMETAL, Contacts
from .selection import Selection
from .slab import VACUUM, Slab

_LONGEST_BOND = 2.8  # Å, between non-metals
_CONSTITUENT = 0.15  # enclosed atoms per metal atom, from which an element is part of the lattice
_SETTLE = "--adsorbate (in training dataset.train.adsorbate, in the calculator adsorbate=)"


class NoAdsorbateError(UserError):
    """The structure is a `kind` that has none: a bare slab, a lone molecule or the like."""

    kind = "structure"


def no_adsorbate(structure: Structure, kind: str, detail: str = "") -> NoAdsorbateError:
    problem = f"it is a {kind}{detail}, but the model needs an adsorbate on a surface. If it has one, give {_SETTLE}."
    error = NoAdsorbateError(str(structure.error(problem)))
    error.kind = kind
    return error


def _question(structure: Structure, reason: str, candidates: np.ndarray, by_elements: bool = True) -> UserError:
    names = (f"{chemical_symbols[structure.numbers[index]]} {index}" for index in candidates.tolist())
    return structure.error(
        f"which atoms are the adsorbate? {reason} Candidates, counted from 0: {some(names, 12)}.\nSettle it with "
        f"{_SETTLE}: {'elements, ' * by_elements}indices such as {candidates[0]}, or last:N for the last N atoms."
    )


def find_adsorbate(structure: Structure) -> tuple[np.ndarray, Slab | None]:
    """The adsorbate's mask, and the slab under it if that was worked out on the way."""
    nonmetal = IS_NONMETAL[structure.numbers]
    slab = Slab(structure, ~nonmetal)
    if _lies_on_closed_metal(slab, structure.numbers, nonmetal):
        return nonmetal, slab
    return _Survey(structure).adsorbate(), None


def select_adsorbate(structure: Structure, selection: Selection) -> np.ndarray:
    """Elements stand for their atoms outside the lattice: on an oxide, `C,O` does not mean every oxygen."""
    named = selection.mask(structure)
    if not named.any():
        missing = ", ".join(chemical_symbols[z] for z in selection.elements)
        raise no_adsorbate(structure, "bare slab or a molecule", f" with no {missing}")
    if named.all():
        raise no_adsorbate(structure, "lone molecule", " (all its atoms were named as adsorbate)")
    if not selection.elements or _lies_on_closed_metal(Slab(structure, ~named), structure.numbers, named):
        return named
    survey = _Survey(structure)
    return survey.outside_lattice(named) if (named & survey.of_lattice_element).any() else named


def _lies_on_closed_metal(slab: Slab, numbers: np.ndarray, atoms: np.ndarray) -> bool:
    """The usual case, which needs no bonds: separate molecules above one face of a slab without adatoms."""
    if slab.axis is None or not atoms.any() or len(slab.sheets) > 1:
        return False
    (face, above), (_, behind) = sorted(slab.clearances(atoms), key=lambda pair: pair[1].min())
    if above.min() < 0 or behind.min() < _LONGEST_BOND or face.depths.max() < 1.5 or len(slab.protruding(face)):
        return False
    heavy = atoms & (numbers > 1)
    if np.count_nonzero(heavy) < 2:
        return True
    gaps, bond = slab.widest_gaps(heavy)[0], 2 * BOND_STRETCH * covalent_radii[numbers[heavy]].max()
    return all(gaps[axis] > bond for axis in range(3) if axis != slab.axis)  # so they form no endless net


class _Survey:
    """The general case. The frame is what cannot be a molecule: metals, and endless nets such as graphene."""

    def __init__(self, structure: Structure) -> None:
        self.structure, self.numbers = structure, structure.numbers
        self.nonmetal = IS_NONMETAL[self.numbers]
        self.contacts = Contacts(structure)
        self.fragments = self.contacts.fragments(self.nonmetal)
        self.frame = ~self.nonmetal | self.fragments.endless
        self.slab = Slab(structure, self.frame)
        self.anchors = self.contacts.bonds_to(self.frame)
        enclosed = self.contacts.enclosed_by(self.frame)
        self.buried = enclosed & ~self.fragments.containing(~enclosed & ~self.frame)
        self.of_lattice_element = np.isin(self.numbers, [z for z in np.unique(self.numbers) if self._in_lattice(z)])

    def _in_lattice(self, element: int) -> bool:
        """Many of its atoms are enclosed; or, in a film too thin for that, they hold nearly all metal atoms."""
        atoms, metals = self.numbers == element, ~self.nonmetal
        if (atoms & self.fragments.endless).any() or (atoms & self.buried).sum() > _CONSTITUENT * metals.sum():
            return True
        ions = atoms & self.nonmetal & (self.contacts.bonds_to(self.nonmetal & (self.numbers > 1)) == 0)
        held = metals & (self.contacts.bonds_to(ions) > 0)
        return bool(metals.any() and ions.sum() >= 0.5 * metals.sum() and held.sum() >= 0.9 * metals.sum())

    def adsorbate(self) -> np.ndarray:
        structure, loose = self.structure, ~self.frame
        if self.frame.sum() < 3 and self.slab.axis is None and not self._is_bulk():
            raise no_adsorbate(structure, "lone molecule")
        if self._is_bulk():
            raise no_adsorbate(structure, "bulk", " with no vacuum")
        found = self.outside_lattice(loose)
        if (inside := found & self.buried).any():
            raise self._ask("Some atoms lie below the surface.", inside, found)
        if (pendant := self.fragments.endless & (self.anchors == 1)).any() or (pendant := self._on_net()).any():
            raise self._ask("Some atoms are bonded to a covalent surface, and may belong to it.", pendant, found)
        if (adatoms := self._adatoms(found)).any():
            raise self._ask("A metal adatom may be adsorbate or surface.", adatoms, found)
        if not found.any():
            raise no_adsorbate(structure, "bare cluster" if self.slab.axis is None else "bare slab")
        if self._faces_differ(found):
            raise self._ask("The slab's two faces carry different groups; one may be only capped.", found)
        return found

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
            raise self._ask(reason, outermost if outermost.any() else held, found, by_elements=bool(foreign.any()))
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
        pbc, slab = self.structure.pbc, self.slab
        return bool(
            pbc.all() and self.frame.any() and slab.axis is None and max(slab.widest_gaps(slab.indices)[0]) < VACUUM
        )

    def _on_net(self) -> np.ndarray:
        """Atoms that join a flat net from above, as an epoxy oxygen or a bonded ring does."""
        net, found = self.fragments.endless, np.zeros_like(self.frame)
        if self.slab.axis is not None and net.any():
            offsets = np.abs(self.slab.heights[net] - np.median(self.slab.heights[net]))
            found[net] = (offsets > 1.0) & (np.median(offsets) < 0.3) & (len(self.slab.sheets) == 1)
        return found

    def _adatoms(self, found: np.ndarray) -> np.ndarray:
        shell, exposed = self.contacts.first_shell(~found), np.zeros_like(found)
        if self.slab.axis is None:  # a small cluster's corners have few neighbours too
            exposed = (self.contacts.bonds_to(~found) == 0) | (shell <= 3) & (np.median(shell[~found]) >= 6)
        else:
            faces = self.slab.faces_under(found) if found.any() else [face for face, _ in self.slab.clearances(found)]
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
        loads = [Counter(self.numbers[anchored[nearest == face]].tolist()) for face in np.unique(nearest)]
        return any(load != loads[0] for load in loads)

    def _ask(self, reason: str, *masks: np.ndarray, by_elements: bool = True) -> UserError:
        candidates = np.logical_or.reduce(masks).nonzero()[0]
        # The least bonded atoms are the likeliest.
        ranked = candidates[np.lexsort((-candidates, self.anchors[candidates]))]
        return _question(self.structure, reason, ranked, by_elements)

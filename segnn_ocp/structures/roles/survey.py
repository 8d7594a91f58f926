"""Finding the adsorbate on any support, from the bonds: on compounds, nets and frameworks."""

from collections import Counter
from functools import cached_property

import numpy as np
from ase.data import chemical_symbols

from ...errors import UserError
from ..structure import Structure
from .chemistry import IS_NONMETAL, Contacts
from .compounds import Framework, as_framework, lone_ions, terminations
from .questions import no_adsorbate, question
from .slab import VACUUM, Slab

_CONSTITUENT = 0.15  # enclosed atoms per metal atom, from which an element is part of the lattice
_MAY_BE_A_DOPANT = "An atom that sits in the lattice may be a dopant."


class Survey:
    """What each atom could be part of. All attributes below have a value for each atom.

    Attributes:
        frame: those that cannot be in a molecule: metals, and endless nets such as graphene.
        anchors: the count of its bonds to the frame.
        buried: enclosed by the frame, as is all that it is bonded to.
        of_lattice_element: of an element that the support is made of, such as an oxide's oxygen.
        layers: ions that form a full layer on a metal film.
        dopants: other ions that sit in a compound's lattice.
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
        if self.framework:
            loose = self._named_in_framework(atoms, self.framework)
            if loose.any():
                return loose
        if len(set(self.numbers[atoms])) == 1 and (self.layers == atoms).all():
            return atoms  # the named element is a full layer on a metal, and nothing else
        molecules = atoms
        if (atoms & self.of_lattice_element).any():
            molecules = self.outside_lattice(atoms)
        beside_dopants = molecules & ~self.fragments.containing(self.dopants)
        if (molecules & self.dopants).any() and beside_dopants.any():
            raise self._ask(_MAY_BE_A_DOPANT, molecules, by_elements=False)
        return molecules

    def _named_in_framework(self, atoms: np.ndarray, framework: Framework) -> np.ndarray:
        guests = atoms & framework.guests
        ligands = atoms & framework.ligands
        if guests.any() and ligands.any():
            reason = "Some of them are bonded to the framework's metal, and may belong to it."
            raise self._ask(reason, guests, ligands)
        loose = guests | ligands
        if not loose.any() and (atoms & (self.numbers > 1) & self.nonmetal).any():
            raise self._ask("They all seem to be part of the framework.", atoms, by_elements=False)
        return loose

    def only_molecule(self, formula: tuple[int, ...]) -> np.ndarray | None:
        """The group of bonded atoms with this formula, if there is exactly one."""
        if len(formula) < 2:  # a single atom could be any
            return None
        labels, sizes = np.unique(self.fragments.label[~self.frame], return_counts=True)
        groups = [self.fragments.label == label for label in labels[sizes == len(formula)]]
        matches = [group for group in groups if sorted(self.numbers[group]) == list(formula)]
        return matches[0] if len(matches) == 1 else None

    def _in_lattice(self, element: int) -> bool:
        """Many of its atoms are enclosed, or in a thin film they hold nearly all metal atoms."""
        atoms = self.numbers == element
        metals = ~self.nonmetal
        if (atoms & self.fragments.endless).any():
            return True
        if (atoms & self.buried).sum() > _CONSTITUENT * metals.sum():
            return True
        if self.fragments.endless.any() and not self.contacts.fragments(metals).endless.any():
            return False  # single metal atoms in a sheet of carbon are no film
        is_alone = self.contacts.bonds_to(self.nonmetal & (self.numbers > 1)) == 0
        ions = atoms & self.nonmetal & is_alone
        held = metals & (self.contacts.bonds_to(ions) > 0)
        is_abundant = metals.any() and ions.sum() >= 0.5 * metals.sum()
        return bool(is_abundant and held.sum() >= 0.9 * metals.sum())

    def adsorbate(self) -> np.ndarray:
        """Its mask, if only one reading fits."""
        structure = self.structure
        loose = ~self.frame
        if self.framework:
            return self._guests(self.framework)
        if self.frame.sum() < 3 and self.slab.axis is None and not self._is_bulk():
            raise no_adsorbate(structure, "lone molecule")
        if self._is_bulk():
            raise no_adsorbate(structure, "bulk", " with no vacuum")
        molecules = self.outside_lattice(loose)
        inside = molecules & self.buried
        if inside.any():
            raise self._ask("Some atoms lie below the surface.", inside, molecules)
        if (molecules & self.dopants).any():
            raise self._ask(_MAY_BE_A_DOPANT, molecules)
        for pendant in (self.fragments.endless & (self.anchors == 1), self._on_net()):
            if pendant.any():
                raise self._ask(
                    "Some atoms are bonded to a covalent surface, and may belong to it.",
                    pendant,
                    molecules,
                )
        adatoms = self._adatoms(molecules)
        if adatoms.any():
            raise self._ask("A metal adatom may be adsorbate or surface.", adatoms, molecules)
        if not molecules.any():
            raise no_adsorbate(structure, "bare cluster" if self.slab.axis is None else "bare slab")
        if self._faces_differ(molecules):
            raise self._ask(
                "The slab's two faces carry different groups; one may be only capped.", molecules
            )
        return molecules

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
        molecules = (foreign | native & ~attached) & ~held
        dangling = self._near_vacuum(held & ~self.frame & (self.anchors == 1), molecules)
        doubtful = dangling | (attached & self.fragments.containing(atoms & ~held) & atoms)
        if doubtful.any() or not molecules.any():
            shared = ", ".join(chemical_symbols[z] for z in np.unique(self.numbers[held]))
            candidates = next(mask for mask in (doubtful, held & ~self.buried, held) if mask.any())
            reason = f"{shared} is also part of the surface, which may be bare."
            raise self._ask(reason, candidates, molecules, by_elements=bool(foreign.any()))
        return molecules

    def _near_vacuum(self, atoms: np.ndarray, molecules: np.ndarray) -> np.ndarray:
        """Those of the mask on the adsorbate's side of a slab."""
        if self.slab.axis is None or not molecules.any() or not atoms.any():
            return atoms
        beside = np.zeros_like(atoms)
        for face in self.slab.faces_under(molecules):
            beside[face.atoms[face.depths <= face.depths.max() / 2]] = True
        return atoms & (self.contacts.bonds_to(beside) > 0)

    def _is_bulk(self) -> bool:
        if not (self.structure.pbc.all() and self.frame.any()) or self.slab.axis is not None:
            return False
        widths, _ = self.slab.widest_gaps(self.slab.indices)
        return max(widths) < VACUUM

    def _on_net(self) -> np.ndarray:
        """Atoms that join a flat net from above, as an epoxy oxygen or a bonded ring does."""
        net = self.fragments.endless
        stands_out = np.zeros_like(self.frame)
        if self.slab.axis is not None and net.any() and len(self.slab.sheets) == 1:
            offsets = np.abs(self.slab.heights[net] - np.median(self.slab.heights[net]))
            is_flat = np.median(offsets) < 0.3
            stands_out[net] = is_flat & (offsets > 1.0)
        return stands_out

    def _adatoms(self, molecules: np.ndarray) -> np.ndarray:
        """Metal atoms that sit on the support, and so could belong to either."""
        shell = self.contacts.first_shell(~molecules)
        adatoms = self._sticking_out(molecules, shell) & ~self.nonmetal & (shell <= 5)
        if not molecules.any():
            return adatoms
        # Beside a molecule, an atom of the substrate's own elements is only a rough surface.
        return adatoms & ~np.isin(self.numbers, self.numbers[~adatoms])

    def _sticking_out(self, molecules: np.ndarray, shell: np.ndarray) -> np.ndarray:
        """`shell` counts each atom's nearest neighbours in the support."""
        if self.slab.axis is None:
            is_loose = self.contacts.bonds_to(~molecules) == 0
            # The corners of a small cluster have few neighbours too.
            is_large_cluster = np.median(shell[~molecules]) >= 6
            return is_loose | ((shell <= 3) & is_large_cluster)
        if molecules.any():
            faces = self.slab.faces_under(molecules)
        else:
            faces = [face for face, _ in self.slab.clearances(molecules)]
        sticks_out = np.zeros_like(molecules)
        for face in faces:
            sticks_out[self.slab.protruding(face)] = True
        return sticks_out

    def _faces_differ(self, molecules: np.ndarray) -> bool:
        anchored = (molecules & (self.anchors > 0)).nonzero()[0]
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
        return question(self.structure, reason, ranked, by_elements)

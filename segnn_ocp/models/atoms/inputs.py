"""What the network is told about each atom and about each edge's length."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...structures.structure import MAX_ATOMIC_NUMBER
from ..radial import envelope, gaussian_basis

ONE_HOT_SIZE = 256
TAG_CHANNELS = 8


@dataclass(frozen=True)
class AtomInputs:
    """An atom's element, as a one-hot vector or a learned embedding, and perhaps its role."""

    elements: tuple[int, ...] | None = None  # None allows all
    element_embedding: int = 0  # its width; 0 for one-hot vectors
    element_properties: bool = False
    tag_embedding: bool = False

    def __post_init__(self) -> None:
        if self.element_embedding < 0:
            raise ValueError("element_embedding must not be negative")
        if not all(1 <= z <= MAX_ATOMIC_NUMBER for z in self.elements or ()):
            raise ValueError(f"elements must be atomic numbers from 1 to {MAX_ATOMIC_NUMBER}")

    @property
    def slot_count(self) -> int:
        """The length of a one-hot vector, or the rows of the embedding."""
        return len(self.elements) if self.elements else ONE_HOT_SIZE

    @property
    def element_width(self) -> int:
        return self.element_embedding or self.slot_count

    @property
    def width(self) -> int:
        return self.element_width + (TAG_CHANNELS if self.tag_embedding else 0)

    def slots(self) -> Tensor:
        """Each atomic number's place in the one-hot vector or in the embedding."""
        slots = torch.arange(MAX_ATOMIC_NUMBER + 1)
        if self.elements:
            slots[list(self.elements)] = torch.arange(len(self.elements))
        return slots


@dataclass(frozen=True)
class EdgeInputs:
    """Which pairs of atoms are edges, and how an edge's length is described. Lengths are in Å."""

    cutoff: float | None = 5.0  # None links all atoms of a molecule
    message_cutoff: float | None = None  # if messages reach less far than the density does
    radial_basis: int = 0  # how many Gaussians; 0 for the squared length alone
    smooth_cutoff: bool = False

    def __post_init__(self) -> None:
        if self.radial_basis < 0:
            raise ValueError("radial_basis must not be negative")
        if self.cutoff is None:
            if self.radial_basis or self.smooth_cutoff or self.message_cutoff is not None:
                raise ValueError("radial_basis, smooth_cutoff and message_cutoff need a cutoff")
            return
        if not 0 < self.cutoff < math.inf:
            raise ValueError("cutoff must be positive")
        if self.message_cutoff is None:
            return
        if not 0 < self.message_cutoff <= self.cutoff:
            raise ValueError("message_cutoff must be positive, and no longer than the cutoff")
        if not self.smooth_cutoff:
            raise ValueError("message_cutoff needs a smooth_cutoff, or else the energy jumps there")

    @property
    def width(self) -> int:
        return self.radial_basis or 1

    def describe(self, vectors: Tensor) -> tuple[Tensor, Tensor | None]:
        """Each message's scalars `[edges, width]`, and with a smooth cutoff its weight."""
        squares = vectors.square().sum(1)
        if not (self.radial_basis or self.smooth_cutoff):
            return squares[:, None], None
        lengths = squares.sqrt()
        cutoff = self.message_cutoff or self.cutoff or 0.0
        scalars = squares[:, None]
        if self.radial_basis:
            scalars = gaussian_basis(lengths, cutoff, self.radial_basis)
        return scalars, envelope(lengths, cutoff) if self.smooth_cutoff else None

"""SEGNN for atomic structures. `model` composes it of `inputs`, a scope, `network` and `heads`."""

from ...structures.structure import ADSORBATE as ADSORBATE_TAG
from .heads import DISPLACEMENT_SCALE
from .inputs import ONE_HOT_SIZE, TAG_CHANNELS
from .model import AtomsSEGNN

__all__ = ["ADSORBATE_TAG", "DISPLACEMENT_SCALE", "ONE_HOT_SIZE", "TAG_CHANNELS", "AtomsSEGNN"]

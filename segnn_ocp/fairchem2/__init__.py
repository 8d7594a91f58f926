"""SEGNN under fairchem 2: the backbone, heads and data set that `configs/fairchem2/` name."""

from importlib.util import find_spec

from ..errors import UserError

if not (find_spec("fairchem") and find_spec("fairchem.core.units")):
    raise UserError(
        "this needs fairchem 2, in an environment of its own: run `make install STACK=fairchem2`."
    )

from .dataset import Structures
from .model import Backbone, Head
from .patches import watch_tags_and_constraints
from .setup import new_model

watch_tags_and_constraints()

__all__ = ["Backbone", "Head", "Structures", "new_model"]

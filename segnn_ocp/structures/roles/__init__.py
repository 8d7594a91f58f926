"""Which atoms are adsorbate, surface and subsurface.

Training, `convert` and inference share these rules.
"""

from .assign import RoleRule, RoleTally, for_storage, with_roles, without_foreign_tags
from .finder import NoAdsorbateError
from .selection import Selection, as_selection, checked_selection, parse_selection

__all__ = [
    "NoAdsorbateError",
    "RoleRule",
    "RoleTally",
    "Selection",
    "as_selection",
    "checked_selection",
    "for_storage",
    "parse_selection",
    "with_roles",
    "without_foreign_tags",
]

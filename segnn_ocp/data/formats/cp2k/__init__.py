"""A run of CP2K: its positions, with the forces and cells that it writes to other files."""

from .files import companion, files_beside, holds_positions, read_as
from .frames import log, read_cp2k, warn_of_missing_forces

__all__ = [
    "companion",
    "files_beside",
    "holds_positions",
    "log",
    "read_as",
    "read_cp2k",
    "warn_of_missing_forces",
]

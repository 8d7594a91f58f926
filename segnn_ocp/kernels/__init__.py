"""Faster stand-ins for parts of `segnn_ocp.nn`. docs/performance.md explains why they are exact."""

from .stand_ins import paths, take_over

__all__ = ["paths", "take_over"]

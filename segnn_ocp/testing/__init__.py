"""Checks for a changed network: the same one from stock e3nn parts, and its symmetry."""

from .reference import ReferenceSEGNN
from .symmetry import (
    assert_equivariant,
    assert_equivariant_layer,
    assert_matches_oracle,
    random_cloud,
)

__all__ = [
    "ReferenceSEGNN",
    "assert_equivariant",
    "assert_equivariant_layer",
    "assert_matches_oracle",
    "random_cloud",
]

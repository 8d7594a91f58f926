"""Crystals, their lattice constants, and the slabs that are cut from them."""

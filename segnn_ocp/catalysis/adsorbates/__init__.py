"""Molecules by name, their poses, and the heights at which they start."""

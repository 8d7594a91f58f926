"""Structures, their graphs, and the model that maps them to energies."""

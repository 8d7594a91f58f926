"""A potential's energy, forces and virial in C++: for CPUs in Python, and as a LAMMPS pair style.

`cpp/` holds the step. The modules here build it, give it a model's weights, and call it.
"""

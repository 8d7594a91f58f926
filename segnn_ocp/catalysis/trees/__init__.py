"""Adsorption energies from a tree of DFT jobs: adslabs, bare slabs and gases."""

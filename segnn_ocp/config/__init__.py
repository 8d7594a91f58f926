"""Configs: their files, includes, overrides and sweeps, the keys that they may hold, and all
checking of them.
"""

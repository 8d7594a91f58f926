"""Configs: their files, includes, overrides and sweeps, and the keys that they may hold."""

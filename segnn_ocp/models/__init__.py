"""Networks for atoms: their inputs, parts, targets and physical units, and loading them from
checkpoints.
"""

"""Networks for atoms: their inputs, targets and physical units, and loading them."""

"""Data sets: reading, writing, checking and fetching them."""

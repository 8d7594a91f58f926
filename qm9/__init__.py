"""The QM9 task."""

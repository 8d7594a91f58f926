"""The charged and gravitational N-body tasks."""

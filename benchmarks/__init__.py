"""Timings and long trainings. Run each as `python -m benchmarks.<name>`."""

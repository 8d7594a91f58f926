"""Planning jobs, and starting them here or on SLURM. The host that trains is found at run time."""

"""One file or folder to a method, and nothing else."""

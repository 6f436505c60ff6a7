"""Plain descriptions: problems, waves, distributions, windows and media."""

"""High-frequency waves in uncertain media, by Gaussian beams and sparse grids."""

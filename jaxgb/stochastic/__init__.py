"""Sparse grids, surrogates and sampling, for any JAX function."""

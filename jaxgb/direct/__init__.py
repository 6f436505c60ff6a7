"""Solvers without rays: `spectral` for initial data, and `helmholtz` for sources."""

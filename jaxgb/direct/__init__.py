"""Solvers that use no rays, except to size their grids.

- `spectral` solves the wave equation for initial data.
- `helmholtz` solves Helmholtz's equation for sources, in free space or in a range-independent sea.
- `parabolic` marches the parabolic equation through a sea that varies with range.
- `targets` has what the last two share: the frequencies, and where and how the field is read.
"""

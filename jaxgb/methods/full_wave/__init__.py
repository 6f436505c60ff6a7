"""The wave equation solved directly: Fourier in space, Chebyshev in time."""

from .method import FullWave

__all__ = ["FullWave"]

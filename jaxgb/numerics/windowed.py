"""The Fourier transform of an array under a Gaussian window, at many positions.

For the position q and the wave vector κ it is, with d = x − q and the width w,

    a(q, κ) = (2πw²)^(−n/2) ∫ f(x) exp(−|d|²/2w² − iκ·d) dx.

Each position has its own block of wave vectors, κ = first + j·step, and reads one patch of samples,
d = d₀ + b·spacing. The kernel is then a factor in b alone, one matrix in (b, j) that all positions
share, and a phase in j alone, on each axis.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..runtime.checks import complex_dtype
from ..runtime.pytrees import Module
from .loops import map_in_batches
from .matrices import AnyArray
from .points import Vector

# Samples in the patches that are transformed at once: a few megabytes.
_BATCH_SAMPLES = 2**17


class WindowedTransform(Module):
    """The transform a(q, κ), without the phase exp(−i·j·step·d₀). `windowed_transform` builds it.

    Attributes:
        corners: The index of the first sample in each position's patch.
        windows: For each axis, the factor in b: the Gaussian window, times exp(−i·first·d) and the
            quadrature weight.
        matrices: For each axis, the shared matrix exp(−i·j·step·b·spacing).
    """

    corners: Int[AnyArray, "positions n"]
    windows: tuple[Complex[AnyArray, "positions patch"], ...]
    matrices: tuple[Complex[AnyArray, "patch block"], ...]

    @property
    def batch(self) -> int:
        """The number of positions that are transformed at once."""
        samples_per_position = math.prod(max(matrix.shape) for matrix in self.matrices)
        return max(_BATCH_SAMPLES // samples_per_position, 1)

    def __call__(self, array: Complex[Array, "*shape"]) -> Complex[Array, "positions *block"]:
        """Return the transform of the samples of f, at each position and each of its κ."""
        patch_shape = [len(matrix) for matrix in self.matrices]

        @jax.checkpoint
        def transform_patch(position: tuple) -> Array:
            corner, windows = position
            patch = jax.lax.dynamic_slice(array, corner, patch_shape, allow_negative_indices=False)
            # Each product consumes the first axis of samples, and appends one of wave vectors.
            for window, matrix in zip(windows, self.matrices, strict=True):
                patch = jnp.tensordot(patch, window[:, None] * matrix, (0, 0), precision="highest")
            return patch

        return map_in_batches(transform_patch, (self.corners, self.windows), self.batch)


def windowed_transform(
    positions: Float[np.ndarray, "positions n"],
    first: Float[np.ndarray, "positions n"],
    block: Int[np.ndarray, " n"],
    step: float,
    width: float,
    patch: Int[np.ndarray, " n"],
    grid: tuple[tuple[int, ...], Vector],
) -> tuple[WindowedTransform, Float[np.ndarray, "positions n"]]:
    """Build the transform for arrays on a grid that starts at 0.

    Args:
        positions: The centres q of the windows.
        first: The first wave vector of each position's block.
        block: The number of wave vectors along each axis of a block.
        step: The spacing of the wave vectors.
        width: The width w of the window.
        patch: The number of samples along each axis that a window reads.
        grid: The shape of the arrays, and their spacing along each axis.

    Returns:
        The transform, and the offset d₀ from each position to the first sample of its patch.
    """
    shape, spacing = grid
    dtype = complex_dtype()
    patch = np.minimum(patch, shape)
    # A patch is centred on its position, unless it would then leave the grid.
    corners = np.clip(np.round(positions / spacing - (patch - 1) / 2), 0, shape - patch)
    offsets = corners * spacing - positions
    windows = []
    matrices = []
    for axis, axis_spacing in enumerate(spacing):
        from_corner = axis_spacing * np.arange(patch[axis])
        d = offsets[:, axis, None] + from_corner
        window = np.exp(-((d / width) ** 2) / 2 - 1j * first[:, axis, None] * d)
        windows.append((window * axis_spacing / (np.sqrt(2 * np.pi) * width)).astype(dtype))
        matrix = np.exp(-1j * step * np.outer(from_corner, np.arange(block[axis])))
        matrices.append(matrix.astype(dtype))
    return WindowedTransform(corners.astype(np.int32), tuple(windows), tuple(matrices)), offsets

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
    """It leaves out the phase exp(−i·j·step·d₀), for which `offsets` has d₀."""

    corners: Int[AnyArray, "positions n"]
    windows: tuple[Complex[AnyArray, "positions patch"], ...]
    matrices: tuple[Complex[AnyArray, "patch block"], ...]

    @property
    def batch(self) -> int:
        return max(_BATCH_SAMPLES // math.prod(max(matrix.shape) for matrix in self.matrices), 1)

    def __call__(self, array: Complex[Array, "*shape"]) -> Complex[Array, "positions *block"]:
        sizes = [len(matrix) for matrix in self.matrices]

        @jax.checkpoint
        def at(item: tuple) -> Array:
            patch = jax.lax.dynamic_slice(array, item[0], sizes, allow_negative_indices=False)
            for window, matrix in zip(item[1], self.matrices, strict=True):
                patch = jnp.tensordot(patch, window[:, None] * matrix, (0, 0), precision="highest")
            return patch

        return map_in_batches(at, (self.corners, self.windows), self.batch)


def windowed_transform(
    positions: Float[np.ndarray, "positions n"],
    first: Float[np.ndarray, "positions n"],
    block: Int[np.ndarray, " n"],
    step: float,
    width: float,
    patch: Int[np.ndarray, " n"],
    grid: tuple[tuple[int, ...], Vector],
) -> tuple[WindowedTransform, Float[np.ndarray, "positions n"]]:
    """The transform and its offsets d₀, for a `grid` of (shape, spacing) that starts at 0."""
    (shape, spacing), kind = grid, complex_dtype()
    patch = np.minimum(patch, shape)
    corners = np.clip(np.round(positions / spacing - (patch - 1) / 2), 0, shape - patch)
    offsets, windows, matrices = corners * spacing - positions, [], []
    for j, h in enumerate(spacing):
        along = h * np.arange(patch[j])
        d = offsets[:, j, None] + along
        window = np.exp(-((d / width) ** 2) / 2 - 1j * first[:, j, None] * d)
        windows.append((window * h / (np.sqrt(2 * np.pi) * width)).astype(kind))
        matrices.append(np.exp(-1j * step * np.outer(along, np.arange(block[j]))).astype(kind))
    return WindowedTransform(corners.astype(np.int32), tuple(windows), tuple(matrices)), offsets

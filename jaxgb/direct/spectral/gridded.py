"""Data that comes as arrays: where its waves can go, and its values on the periodic grid."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float
from scipy.special import erfc, ndtri

from ...model.failures import Failure, PlanError
from ...model.gridded_wave import GriddedSnapshot, axis_spectrum
from ...model.job import Job
from ...numerics.matrices import square
from ...numerics.points import fill, hull, spread
from ...planning.content import Content, arrays_at
from ...rays.midpoint import paths_now
from ...runtime.checks import warn
from .extent import RAYS, Span, medium_band, union
from .periodic import PeriodicGrid

# The interpolant keeps the data's band, up to this share of the Nyquist wavenumber. It then falls
# as an error function, over twice so many of its deviations, to 2e-8. The fall takes this share of
# the band: a steeper one would ring further in space, and a gentler one needs a finer grid.
_MOST_BAND, _DEVIATIONS, _FALL = 0.8, 5.5, 0.5
# Steps of the rays, which start in all directions and so show the rim only to a few percent.
_STEPS, _RIM = 192, 0.04
# The share of the energy that rounding the array's cut edges may take without a warning.
_MOST_ROUNDED = 0.01


class Interpolant(eqx.Module):
    """The band-limited function through a wave's samples: a sinc times a Gaussian, on each axis.

    Attributes:
        cutoff, softness: The middle of the fall in wavenumber, and its deviation.
        kept: The least share of each array's energy that must arrive on the grid.
    """

    wave: GriddedSnapshot
    cutoff: Float[np.ndarray, " n"]
    softness: Float[np.ndarray, " n"]
    kept: Float[np.ndarray, ""]

    def __call__(self, grid: PeriodicGrid, shift: float, y: Array) -> Complex[Array, "parts nodes"]:
        """u(0) and any u_t(0), without the carrier, at the nodes moved by `shift` cells."""
        values = self.wave.arrays(y).astype(complex)
        for j, (offsets, h) in enumerate(zip(grid.axes(shift), self.wave.spacing, strict=True)):
            cells = self.wave.origin[j] - grid.centre[j] + h * np.arange(self.wave.shape[j])
            offsets, cells = jax.lax.optimization_barrier(
                (jnp.asarray(offsets), jnp.asarray(cells))
            )
            d, cutoff = offsets[None] - cells[:, None], self.cutoff[j] / np.pi
            kernel = h * cutoff * jnp.sinc(cutoff * d) * jnp.exp(-((self.softness[j] * d) ** 2) / 2)
            kernel = kernel * jnp.exp(-1j * grid.carrier[j] * offsets)[None]
            values = jnp.tensordot(values, kernel, (1, 0), precision="highest")
        return values.reshape(len(values), -1)

    def holds(self, grid: PeriodicGrid, y: Array) -> Bool[Array, " parts"]:
        """Whether this y leaves the data within the box, and within the band."""
        arrays = self.wave.arrays(y).reshape(-1, np.prod(self.wave.shape))
        arrived = square(self(grid, 0.0, y)).sum(1) * (np.prod(grid.lengths) / grid.size)
        return arrived >= self.kept * square(arrays).sum(1) * math.prod(self.wave.spacing)


def interpolant(job: Job, k: int, content: Content, ys: np.ndarray, tol: float) -> Interpolant:
    wave = job.problem.waves[k]
    nyquist = np.pi / np.array(wave.spacing)
    # Data that hardly varies along an axis still has ends to round off, on the scale of its waves.
    band = np.clip(abs(content.band).max(1), content.wavenumber / 2, _MOST_BAND * nyquist)
    softness = np.minimum(_FALL * band / 2, nyquist - band) / _DEVIATIONS
    cutoff, inner, whole = band + _DEVIATIONS * softness, 0.0, 0.0
    for array in (part for y in ys for part in arrays_at(wave, k, y)):
        lost = np.zeros(2)
        for j, h in enumerate(wave.spacing):
            # The second spectrum, with zeros all round, sees the cut ends too.
            padded = np.pad(
                array, [(m // 4 + 1,) * 2 if i == j else (0, 0) for i, m in enumerate(array.shape)]
            )
            for kind, (cycles, shares) in enumerate(axis_spectrum(a, j) for a in (array, padded)):
                gain = (
                    erfc((2 * np.pi * abs(cycles) / h - cutoff[j]) / (np.sqrt(2) * softness[j])) / 2
                )
                lost[kind] += shares @ (1 - gain**2)
        inner, whole = max(inner, lost[0]), max(whole, lost[1])
    if inner > 10 * tol or whole > _MOST_ROUNDED:
        warn(
            f"FullWave leaves out {max(inner, whole):.1e} of wave {k}'s energy, which lies in "
            "ripples near the size of a cell or in an edge where the array cuts the data. Sample "
            "it more finely, and let it decay within the array."
        )
    return Interpolant(wave, cutoff, softness, np.array(1 - 2 * whole - 3 * tol))


def reach(
    job: Job, data: Interpolant, content: Content, ys: np.ndarray, floor: float, tol: float
) -> Span:
    """Where the waves of an array go. With no phase to say which way, rays go every way."""
    dim, spans = job.problem.dim, []
    box = content.box + np.outer(_DEVIATIONS / data.softness, [-1, 1])
    start, heading = fill(content.box, RAYS[dim]), ndtri(spread(RAYS[dim], 2 * dim)[:, dim:])
    own = data.cutoff + _DEVIATIONS * data.softness
    for y in ys:
        q, _, c = paths_now(job.problem, _STEPS, job.last_time, y, start, heading)
        if not (valid := np.logical_and.accumulate(np.isfinite(c + q.sum(-1)) & (c > 0))).any():
            raise PlanError.at(Failure.SPEED, y)
        # A ray keeps c·|k|, and a varying medium turns it into any direction.
        growth, turns = np.max((c[:1] / c)[valid]), np.ptp(c[valid]) > 0
        highest = (
            np.linalg.norm(abs(content.band).max(1)) * growth * turns
            + own
            - abs(content.band).max(1)
        )
        travel = np.max(hull((q - start)[valid]) * [-1, 1]) * (1 + _RIM)
        swept = box + travel * np.array([-1, 1])
        fine = medium_band(job, y, floor, content.wavenumber, swept, q[valid], tol)
        band = np.outer(np.maximum(own * growth, highest) + fine, [-1, 1])
        spans.append(Span(swept, band, hull(c[valid]), np.ptp(box, axis=1).min(), np.inf))
    return union(spans)

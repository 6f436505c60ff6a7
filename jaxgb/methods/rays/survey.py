"""Where each one-way wave has amplitude, and how fast that varies, over the pilots."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...runtime.checks import real_dtype
from ..base import Failure, Job, PlanError
from ..quadrature import Vector, bandwidth, centres, mesh, sample
from .launch import Branch, branches

_SAMPLES = {1: 16384, 2: 128, 3: 40}


class Extent(NamedTuple):
    """One wave's amplitude.

    Attributes:
        box: The part of the support where it is not negligible.
        slowness: The usual |∇phase|.
        variation: Per axis, one over its scale: 1/σ for exp(−x²/2σ²).
        bandwidth: Per axis, the 1/σ of a Gaussian whose spectrum is as wide at the tolerance.
    """

    support: Float[np.ndarray, "n 2"]
    box: Float[np.ndarray, "n 2"]
    peak: float
    slowness: float
    variation: Vector
    bandwidth: Vector

    @property
    def scale(self) -> float:
        """The shortest length on which the amplitude varies."""
        return 1 / max(self.variation.max(), 4 / np.ptp(self.box, axis=1).min())


@functools.partial(jax.jit, static_argnums=0)
def _data(branch: Branch, y: jax.Array, points: jax.Array) -> tuple[jax.Array, jax.Array]:
    def at(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return branch.amplitude(x, y), jnp.linalg.norm(jax.grad(branch.phase)(x, y))

    return jax.lax.stop_gradient(jax.vmap(at)(points))


def _sample(branch: Branch, y: np.ndarray, points: np.ndarray) -> np.ndarray:
    values = sample(lambda x: _data(branch, y.astype(real_dtype()), x)[0], points)
    if not np.isfinite(values).all():
        raise PlanError(Failure.DATA, y, points[~np.isfinite(values)][0])
    return values


def _extent(branch: Branch, pilots: np.ndarray, tol: float) -> Extent:
    support = box = np.array(branch.wave.support)
    count, dim = _SAMPLES[len(box)], len(box)
    # Zoom in until the amplitude fills most of the box.
    zooms = 0
    while True:
        points, step = mesh([centres(*side, count) for side in box]), np.ptp(box, axis=1) / count
        values = np.array([_sample(branch, y, points) for y in pilots])
        size = abs(values).max(0)
        if not size.any():
            return Extent(support, support, 0.0, 0.0, np.zeros(dim), np.zeros(dim))
        kept, before = points[size > 1e-3 * tol * size.max()], np.ptp(box, axis=1)
        box = np.stack([kept.min(0) - 1.5 * step, kept.max(0) + 1.5 * step], 1)
        box = np.clip(box, support[:, :1], support[:, 1:])
        if (np.ptp(box, axis=1) > 0.6 * before).all() or (zooms := zooms + 1) == 4:
            break

    def energy(array: np.ndarray) -> np.ndarray:
        return (abs(array / size.max()) ** 2).reshape(len(pilots), -1).sum(1)

    whole = np.maximum(energy(values), 1e-6 * energy(values).max())
    slopes = np.array([energy(np.diff(values, axis=j + 1)) / whole for j in range(dim)])
    spectra = [
        bandwidth(functools.partial(_sample, branch, pilots[k]), box, tol, 4096, taper=True)
        for k in {*slopes.argmax(1), *range(min(len(pilots), 3))}
    ]
    widest = np.max(spectra, 0) / np.sqrt(-2 * np.log(tol))
    first = pilots[abs(values).reshape(len(pilots), -1).max(1).argmax()].astype(real_dtype())
    slowness = np.nan_to_num(sample(lambda x: _data(branch, first, x)[1], points), posinf=0)
    usual = float(np.average(slowness, weights=(size / size.max()) ** 2))
    variation = np.sqrt(2 * slopes.max(1)) / step
    return Extent(support, box, float(size.max()), usual, variation, widest)


def survey(
    job: Job, pilots: Float[np.ndarray, "pilots N"], tol: float
) -> tuple[list[Extent], float]:
    """Each wave's extent, and the tolerance that keeps the job's derivatives good to about 1e-3."""
    extents = [_extent(branch, pilots, tol) for branch in branches(job.problem)]
    # A derivative in y multiplies what oscillates by this much more than what does not.
    swing = max(max(4 * e.slowness * e.scale for e in extents) / job.eps, 1)
    floor = 1e-13 if real_dtype() == np.float64 else 1e-4
    sharper = float(max(1e-3 * swing**-job.derivatives, floor))
    if job.derivatives == 0 or sharper >= tol:
        return extents, tol
    return [_extent(branch, pilots, sharper) for branch in branches(job.problem)], sharper

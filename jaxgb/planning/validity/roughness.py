"""The warning that the medium varies on the scale of the wavelength, or of the beams.

Rays see only the speed's Taylor polynomial. What that leaves out over a distance w is measured by

    R = c(+w) − 2c(0) + c(−w) − w (c'(+w) − c'(−w))/2 ≈ −w⁴c''''/12,

and its effect on a wave of wavenumber k by k∫R/c ds. Along the ray, with w = 1/k, that is about
the amplitude that is reflected. Across it, with w the Fresnel radius, it is a sixth of the first
correction to the phase in Rytov's approximation. So weak ripples pass, and so do strong lenses.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ...launch.start import Start
from ...model.job import Job
from ...model.problem import Problem
from ...numerics.matrices import any_normal, normals
from ...numerics.points import spread
from ...rays.midpoint import paths_now
from ...runtime.checks import real_dtype, warn
from ..pilot_rays import PilotRays
from ..survey import sample_data

# Rays, points on each, and pilots. The means over them are good to a few tens of percent.
_RAYS, _STEPS, _MOST_PILOTS = 32, 256, 8
# The reflected amplitude, and the error of the phase, at which Q is off by about a percent.
_REFLECTION, _RADIANS = 0.1, 0.1
# Rays that miss the windows count this much, so that they decide only if none arrives.
_MISSING = 1e-3


def warn_if_rough(
    job: Job, rays: PilotRays, arriving: Bool[np.ndarray, "pilots rays"], width: float | None = 0.0
) -> float:
    """Warn if the medium is too rough along the pilot rays, above all those that arrive.

    `width` is the beams'. It is None for a method that weighs the diffraction in an estimate of
    its own, from the radians of phase that this returns.
    """
    starts = [fan.start for fan in rays.fans]
    energy = np.nan_to_num([abs(start.amplitude) ** 2 * start.alive for start in starts])
    weights = energy.astype(float) * np.where(arriving, 1, _MISSING)
    rows = [row for row in zip(rays.ys, starts, weights, strict=True) if row[2].sum() > 0]
    if job.last_time == 0 or not rows:
        return 0.0
    found = [_roughness(job, *row, width or 0) for row in rows[:: len(rows) // _MOST_PILOTS + 1]]
    return judge_roughness(found, None if width is None else _RADIANS)


def judge_roughness(found: list[tuple[float, ...]], most_radians: float | None) -> float:
    """Warn of the mean of some `roughness_along`, and return its radians."""
    reflection, radians, wavelength, radius = np.mean(found, 0)
    if reflection > _REFLECTION:
        scale = f"wavelength, {wavelength:.3g}, so it reflects and scatters the waves"
    elif most_radians is not None and radians > most_radians:
        scale = f"beams, {2 * radius:.3g} across, so it diffracts the waves"
    else:
        return radians
    warn(
        f"The medium varies on the scale of the {scale}. Rays and beams do not hold there. Smooth "
        "the speed (`GriddedSpeed` has `smoothing`), raise the frequency, or use `FullWave()`. "
        "`model_error` measures the harm."
    )
    return radians


def _roughness(
    job: Job, y: np.ndarray, start: Start, weight: np.ndarray, width: float
) -> tuple[float, ...]:
    share = np.cumsum(weight) / weight.sum()
    chosen = np.searchsorted(share, (np.arange(_RAYS) + 0.5) / _RAYS)
    slowness = np.asarray(start.sign[None] * start.slowness)[:, chosen].T
    step = job.last_time / _STEPS
    with np.errstate(all="ignore"):
        e = slowness / np.linalg.norm(slowness, axis=1, keepdims=True)
        # Staggered, so that between them the rays of a plane wave meet every thin layer.
        stagger = np.asarray(start.speed)[chosen] * step * spread(_RAYS, 1)[:, 0]
        q = np.asarray(start.position)[:, chosen].T + stagger[:, None] * e
        traced = paths_now(job.problem, _STEPS, job.last_time, y, q, e)
    q, e, _ = (np.asarray(a, float)[:-1] for a in traced)
    frequency = np.asarray(start.frequency)[chosen, None] / job.eps
    return roughness_along(job.problem, y, q, e, step, frequency, width)


@np.errstate(all="ignore")
def roughness_along(
    problem: Problem,
    y: np.ndarray,
    q: Float[np.ndarray, "steps rays n"],
    e: Float[np.ndarray, "steps rays n"],
    step: Any,
    frequency: Any,
    width: float,
) -> tuple[float, ...]:
    """The mean reflection and phase error over the rays, the wavelength and the beams' radius."""

    def probe(x: Float[np.ndarray, "... n"]) -> tuple[np.ndarray, np.ndarray]:
        data = sample_data(problem, 0, y, x)
        return data.speed[..., None], data.gradient

    def ends(direction: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """R/c, and the curvature c''/c, over ±w."""
        (ahead, rising), (behind, falling) = probe(q + w * direction), probe(q - w * direction)
        bend = ((rising - falling) * direction).sum(-1, keepdims=True)
        rest = (ahead - 2 * c + behind - w * bend / 2) / c
        rest = np.where(abs(rest) > 8 * np.finfo(real_dtype()).eps, rest, 0)
        return rest, np.nan_to_num(bend / (2 * w * c))

    c, heading = probe(q)[0], np.moveaxis(e, -1, 0)
    wavenumber, turn = frequency / c, frequency * step
    reflection = (turn * abs(ends(e, 1 / wavenumber)[0])).sum(0)
    remaining = np.cumsum(c[::-1], 0)[::-1] * step
    radians = radius = np.zeros(1)
    for normal in (np.stack(rows, -1) for rows in normals(heading, any_normal(heading))):
        radius = np.sqrt(remaining / (2 * wavenumber))
        # In a waveguide, a beam stops spreading after a focal length.
        focal = 1 / np.sqrt(np.maximum(ends(normal, radius)[1].mean(0), 1e-300))
        radius = np.maximum(np.sqrt(np.minimum(remaining, focal) / (2 * wavenumber)), width / 2)
        radians = radians + 6 * (turn * ends(normal, radius)[0]).sum(0)
    parts = reflection, abs(radians), 2 * np.pi / wavenumber, radius
    return tuple(float(np.nan_to_num(part, posinf=0).mean()) for part in parts)

"""The warning that the medium varies on the scale of the wavelength, or of the beams.

Rays see only the speed's Taylor polynomial. What that leaves out over a distance w is measured by

    R = c(+w) − 2c(0) + c(−w) − w (c'(+w) − c'(−w))/2 ≈ −w⁴c''''/12,

and its effect on a wave of wavenumber k by k∫R/c ds. Along the ray, with w = 1/k, that is about
the amplitude that is reflected. Across it, with w the Fresnel radius, it is a sixth of the first
correction to the phase in Rytov's approximation. So weak ripples pass, and so do strong lenses.

`roughness_along` measures this on given paths, and `judge_roughness` warns of it. `warn_if_rough`
does both for the rays of initial data.

The pilots are the sample values of y from which array sizes are planned. Q is the observable
∫|u|²ψ dx, for a window ψ.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...launch.start import Start
from ...model.job import Job
from ...model.problem import Problem
from ...numerics.matrices import any_normal, normals
from ...numerics.points import spread
from ...rays.midpoint import paths_on_host
from ...runtime.checks import real_dtype, warn
from ..pilot_rays import PilotRays
from ..survey import sample_data

# The rays of each pilot that are measured. With the next two, the means are good to a few tens of
# percent.
_RAY_COUNT = 32
# The steps along each ray. `kinks` takes as many rays and steps, so that both run one program.
_STEP_COUNT = 256
# At most this many pilots are measured.
_MAX_PILOTS = 8
# The reflected amplitude at which Q is off by about a percent.
_MAX_REFLECTION = 0.1
# The error of the phase, in radians, at which Q is off by about a percent.
_MAX_PHASE_ERROR = 0.1
# Rays that miss the windows count this much, so that they decide only if none arrives.
_MISSING_RAY_WEIGHT = 1e-3
# R/c is a difference of several rounded speeds, so below this many rounding errors it is zero.
_ROUNDING_MARGIN = 8
# This gives a medium that does not focus a finite but vast focal length.
_TINY_CURVATURE = 1e-300


class Roughness(NamedTuple):
    """The effect of the medium's fine structure, as means over some rays.

    Attributes:
        reflection: The relative amplitude that is reflected.
        phase_error: The radians of phase that the rays miss.
        wavelength: The scale of the structure that reflects.
        beam_radius: The scale of the structure that diffracts.
    """

    reflection: float
    phase_error: float
    wavelength: float
    beam_radius: float


def warn_if_rough(
    job: Job, rays: PilotRays, arriving: Bool[np.ndarray, "pilots rays"], width: float | None = 0.0
) -> float:
    """Warn if the medium is too rough along the pilot rays, and return their error of phase.

    Args:
        job: The problem and its times.
        rays: The pilot rays.
        arriving: Whether each ray reaches a window. Those that do count far more.
        width: The beams' width. With None there is no warning of diffraction, for a method that
            includes the returned radians in an estimate of its own.
    """
    starts = [fan.start for fan in rays.fans]
    energy = np.nan_to_num([abs(start.amplitude) ** 2 * start.alive for start in starts])
    weights = energy.astype(float) * np.where(arriving, 1, _MISSING_RAY_WEIGHT)
    pilots = [pilot for pilot, weight in enumerate(weights) if weight.sum() > 0]
    if job.last_time == 0 or not pilots:
        return 0.0
    stride = len(pilots) // _MAX_PILOTS + 1
    measurements = [
        _roughness_of_pilot(job, rays.ys[pilot], starts[pilot], weights[pilot], width=width or 0)
        for pilot in pilots[::stride]
    ]
    return judge_roughness(measurements, None if width is None else _MAX_PHASE_ERROR)


def judge_roughness(measurements: list[Roughness], max_phase_error: float | None) -> float:
    """Warn if the mean of the measurements is too large, and return its error of phase."""
    mean = Roughness(*np.mean(measurements, 0))
    if mean.reflection > _MAX_REFLECTION:
        scale = f"wavelength, {mean.wavelength:.3g}, so it reflects and scatters the waves"
    elif max_phase_error is not None and mean.phase_error > max_phase_error:
        scale = f"beams, {2 * mean.beam_radius:.3g} across, so it diffracts the waves"
    else:
        return mean.phase_error
    warn(
        f"The medium varies on the scale of the {scale}. Rays and beams are not valid there. "
        "Smooth the speed (`GriddedSpeed` has `smoothing`), raise the frequency, or use "
        "`FullWave()`. `model_error` measures the harm."
    )
    return mean.phase_error


def _roughness_of_pilot(
    job: Job, y: np.ndarray, start: Start, weight: Float[np.ndarray, " rays"], *, width: float
) -> Roughness:
    """Trace rays that each stand for an equal part of the `weight`, and measure along them."""
    cumulative = np.cumsum(weight) / weight.sum()
    chosen = np.searchsorted(cumulative, (np.arange(_RAY_COUNT) + 0.5) / _RAY_COUNT)
    # A ray's sign is +1 if it moves along its slowness, and −1 if against it.
    slowness = np.asarray(start.sign[None] * start.slowness)[:, chosen].T
    time_step = job.last_time / _STEP_COUNT
    with np.errstate(all="ignore"):
        directions = slowness / np.linalg.norm(slowness, axis=1, keepdims=True)
        # The rays are staggered, so that between them those of a plane wave meet every thin layer.
        stagger = np.asarray(start.speed)[chosen] * time_step * spread(_RAY_COUNT, 1)[:, 0]
        origins = np.asarray(start.position)[:, chosen].T + stagger[:, None] * directions
        positions, headings, _ = paths_on_host(
            job.problem, _STEP_COUNT, job.last_time, y, origins, directions
        )
    return roughness_along(
        job.problem,
        y,
        positions=np.asarray(positions, float)[:-1],
        headings=np.asarray(headings, float)[:-1],
        time_step=time_step,
        omega=np.asarray(start.frequency)[chosen, None] / job.eps,
        width=width,
    )


@np.errstate(all="ignore")
def roughness_along(
    problem: Problem,
    y: np.ndarray,
    *,
    positions: Float[np.ndarray, "steps rays n"],
    headings: Float[np.ndarray, "steps rays n"],
    time_step: Any,
    omega: Any,
    width: float,
) -> Roughness:
    """Measure the medium's roughness along these rays.

    Args:
        problem: The problem whose speed is measured.
        y: The inputs.
        positions: Where each step of each ray starts.
        headings: The ray's unit direction there.
        time_step: The duration of each step. It broadcasts to (steps, rays, 1).
        omega: The angular frequency, which broadcasts likewise.
        width: The beams' width, which bounds their diameter from below.
    """

    def medium_at(x: Float[np.ndarray, "... n"]) -> tuple[np.ndarray, np.ndarray]:
        data = sample_data(problem, 0, y, x)
        return data.speed[..., None], data.gradient

    speed, _ = medium_at(positions)

    def remainder_and_curvature(
        direction: np.ndarray, w: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return R/c and c''/c, over the distance ±w in this direction."""
        speed_ahead, gradient_ahead = medium_at(positions + w * direction)
        speed_behind, gradient_behind = medium_at(positions - w * direction)
        slope_change = ((gradient_ahead - gradient_behind) * direction).sum(-1, keepdims=True)
        remainder = (speed_ahead - 2 * speed + speed_behind - w * slope_change / 2) / speed
        is_resolved = abs(remainder) > _ROUNDING_MARGIN * np.finfo(real_dtype()).eps
        return np.where(is_resolved, remainder, 0), np.nan_to_num(slope_change / (2 * w * speed))

    # k·ds = ω·dt
    wavenumber = omega / speed
    radians_per_step = omega * time_step
    remainder, _ = remainder_and_curvature(headings, 1 / wavenumber)
    reflection = (radians_per_step * abs(remainder)).sum(0)

    distance_left = np.cumsum(speed[::-1], 0)[::-1] * time_step
    fresnel_radius = np.sqrt(distance_left / (2 * wavenumber))
    heading_rows = np.moveaxis(headings, -1, 0)
    # In one dimension a ray has no normal, and these stay zero.
    phase_error = np.zeros(1)
    radius = np.zeros(1)
    for normal_rows in normals(heading_rows, any_normal(heading_rows)):
        normal = np.stack(normal_rows, -1)
        # In a waveguide, a beam stops spreading after a focal length.
        _, curvature = remainder_and_curvature(normal, fresnel_radius)
        focal_length = 1 / np.sqrt(np.maximum(curvature.mean(0), _TINY_CURVATURE))
        spreading_distance = np.minimum(distance_left, focal_length)
        radius = np.maximum(np.sqrt(spreading_distance / (2 * wavenumber)), width / 2)
        remainder, _ = remainder_and_curvature(normal, radius)
        phase_error = phase_error + 6 * (radians_per_step * remainder).sum(0)

    def finite_mean(values: np.ndarray) -> float:
        return float(np.nan_to_num(values, posinf=0).mean())

    return Roughness(
        reflection=finite_mean(reflection),
        phase_error=finite_mean(abs(phase_error)),
        wavelength=finite_mean(2 * np.pi / wavenumber),
        beam_radius=finite_mean(radius),
    )

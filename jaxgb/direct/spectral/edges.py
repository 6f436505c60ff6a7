"""An estimate of the error that rounding off the data's edges causes in the result.

Where a support cuts the data, the solve uses a rounded edge in place of the jump. That changes the
waves which start within the rounding, and leaves out the faint waves that a jump sheds. Rays carry
the energy of both from each cut face, and the estimate is the energy that arrives in a window.

The job is what is asked of the problem (`model/job.py`).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...model.job import Job
from ...model.problem import scalar
from ...model.windows import AbstractWindow, Box, Grid
from ...numerics.matrices import AnyArray
from ...numerics.points import spread
from ...planning.regions import boxes
from ...rays.midpoint import paths
from .data import StaticEdges, rounded_data

# The points on each cut face from which rays start, by dimension. The estimate is only rough.
_RAYS_PER_FACE = {1: 64, 2: 256, 3: 2048}
# The steps along each ray, which need only tell whether it arrives in a window.
_RAY_STEPS = 32
# A sharp edge also sheds faint waves in all directions, of energy O(ε). They may be left out up to
# this multiple of the tolerance, or no plane wave could be cut anywhere near a window.
_DIFFRACTION_ALLOWANCE = 100
# Scattered points may span no volume, so their box is widened by this fraction of a support.
_POINTS_MARGIN = 0.02
# For an average over time, the rays are read at this many evenly spaced times inside its interval.
_AVERAGE_TIMES = 7
# The points at which a window is sampled to find its peak.
_WINDOW_SAMPLES = 256
# The data is read this fraction of the rounding's width inside a face, since it is zero on it.
_FACE_INSET = 1e-3
# Rays start up to this many widths on either side of a face. Beyond that, erfc is below 3e-5.
_ZONE_WIDTHS = 3


def edge_energy(job: Job, edges: StaticEdges, y: Float[Array, " N"]) -> Float[Array, ""]:
    """Return roughly how much of ∫|u|²ψ dx/max ψ is due to the edges that were rounded off.

    It is the maximum over the job's windows and times.
    """
    face_rays = [
        _face_rays(job, index, y, axis=axis, side=side, width=wave_edges[axis][side])
        for index, wave_edges in enumerate(edges)
        for axis, side in np.argwhere(np.array(wave_edges) > 0).tolist()
    ]
    if not face_rays:
        return jnp.zeros(())
    start, heading, energy = (jnp.concatenate(part) for part in zip(*face_rays, strict=True))
    arrivals = _positions_at_output_times(job, y, start, heading)
    window_energies = []
    for window in _windows_of(job):
        low, high = np.transpose(window.bounds)
        peak = jnp.abs(window(low + spread(_WINDOW_SAMPLES, len(low)) * (high - low))).max()
        # A ray that has met an invalid speed is NaN, and is left out.
        arrived = jnp.nansum(jnp.abs(window(arrivals)) * energy[None], 1)
        # A peak of zero becomes 1, which avoids 0/0.
        window_energies.append(arrived / (peak + (peak == 0)))
    return jnp.max(jnp.stack(window_energies))


def _windows_of(job: Job) -> tuple[AbstractWindow, ...]:
    """Return the job's windows, or for a field a box round its points."""
    if job.points is None:
        return job.windows
    margin_fraction = 0 if isinstance(job.points, Grid) else _POINTS_MARGIN
    margin = margin_fraction * np.ptp(job.problem.waves[0].support, axis=1)
    return (Box(boxes(job)[0] + np.outer(margin, [-1, 1])),)


def _positions_at_output_times(
    job: Job, y: Float[Array, " N"], start: Float[Array, "rays n"], heading: Float[Array, "rays n"]
) -> Float[AnyArray, "times rays n"]:
    """Trace the rays, and interpolate their positions linearly between the steps."""
    if job.average is None:
        times = job.times
    else:
        times = np.linspace(*job.average.bounds[0], _AVERAGE_TIMES + 2)[1:-1]
    steps = np.array(times) / (job.last_time or 1) * _RAY_STEPS
    previous = np.minimum(steps.astype(int), _RAY_STEPS - 1)
    fraction = (steps - previous)[:, None, None]
    positions, _, _ = paths(job.problem, _RAY_STEPS, job.last_time, y, start, heading)
    return (1 - fraction) * positions[previous] + fraction * positions[previous + 1]


def _face_rays(
    job: Job, wave_index: int, y: Float[Array, " N"], *, axis: int, side: int, width: float
) -> tuple[Float[Array, "rays n"], Float[Array, "rays n"], Float[Array, " rays"]]:
    """Return the start, heading and energy of the rays that rounding one face gets wrong.

    Args:
        job: What is asked of the problem.
        wave_index: The wave whose support has the face.
        y: The uncertain inputs.
        axis: The axis that is normal to the face.
        side: 0 for the lower face, and 1 for the upper one.
        width: The width of the rounding.
    """
    wave = job.problem.waves[wave_index]
    dim = job.problem.dim
    low, high = np.transpose(wave.support)
    unit_points = spread(_RAYS_PER_FACE[dim], dim)
    # A point on the face has no use for its coordinate along `axis`. Mapped to [−1, 1], that
    # chooses each ray's place within the rounding, or its angle.
    across = 2 * unit_points[:, axis] - 1
    normal = np.eye(dim)[axis]
    inward = 1 if side == 0 else -1
    face_points = low + unit_points * (high - low)
    face_points[:, axis] = wave.support[axis][side] + inward * _FACE_INSET * width
    area_per_ray = np.prod(np.delete(high - low, axis)) / len(face_points)

    def phase_and_magnitudes(x: Array) -> tuple[Array, tuple[Array, Array]]:
        no_rounding = np.zeros((dim, 2))
        amplitude, velocity, phase = rounded_data(wave, no_rounding, x, y)
        return phase, (jnp.abs(amplitude), jnp.abs(velocity) / scalar(job.problem.speed, x, y))

    sample = jax.vmap(jax.grad(phase_and_magnitudes, has_aux=True))
    slowness, (amplitude, velocity_over_speed) = sample(jnp.asarray(face_points))
    wavenumber = jnp.maximum(jnp.linalg.norm(slowness, axis=1) / job.eps, 1 / width)
    # Each direction of travel takes an equal part of the amplitude √(|A0|² + |B0/(εck)|²).
    directions = len(wave._signs)
    intensity = amplitude**2 + (velocity_over_speed / (job.eps * wavenumber)) ** 2
    energy_per_length = area_per_ray * intensity / directions**2

    # Within the rounding, the rays are the wave's own.
    zone_points = face_points + np.outer(_ZONE_WIDTHS * width * across, normal)
    zone_energy = energy_per_length * (2 * _ZONE_WIDTHS) * width
    rounded_energy = zone_energy * jax.scipy.special.erfc(_ZONE_WIDTHS * np.abs(across))

    # A jump has the energy dη/(2πη²) at the extra wavenumber η = k·tan(angle) along its normal.
    # The rounding removes that where |η|·width > 1.
    angle = np.pi / 2 * across
    eta = wavenumber * np.tan(angle)
    is_removed = jnp.abs(eta) * width > 1
    shed_energy = jnp.where(
        is_removed, energy_per_length / (2 * wavenumber * np.sin(angle) ** 2), 0
    )
    shed_heading = slowness + job.eps * jnp.outer(eta, normal)
    # The shed waves count only for Q.
    shed_weight = 1 if job.points is None else 0

    heading = jnp.concatenate([slowness, shed_heading])
    energy = jnp.concatenate([rounded_energy, shed_energy / _DIFFRACTION_ALLOWANCE * shed_weight])
    return (
        jnp.tile(np.concatenate([zone_points, face_points]), (directions, 1)),
        jnp.concatenate([sign * heading for sign in wave._signs]),
        jnp.tile(energy, directions),
    )

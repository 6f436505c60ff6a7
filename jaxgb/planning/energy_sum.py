"""Size the limit ε → 0 of Q, which integrates the rays' energy under the windows.

    Q = Σ over the waves of ∫ |A(z)|² ψ(q(z)) dz,

where the ray from z ends at q(z). The pilot rays show how much each part of the support adds to Q.
That sets the step of the lattice of z, which must resolve |A|² and ψ(q(z)), and the part of it that
is traced.

Pilot rays are a coarse fan at each pilot, a sample value of y from which array sizes are planned.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..beams.transport import Transport
from ..model.job import Job
from ..numerics.points import Vector
from ..pipeline.aliasing import aliased_fraction
from ..pipeline.energy import EnergySum, WindowBoxes, WindowIntegrals, energy_bytes_per_ray
from ..runtime.checks import as_leaf
from . import spacing
from .nodes import instants
from .pilot_rays import PilotRays
from .regions import boxes, over_time
from .safety_factor import tightened
from .validity.cuts import warn_of_cuts
from .validity.interference import refuse_interference
from .validity.roughness import warn_if_rough

# The typical Q is this fraction of the energy in a window's box: about a bump's mean over its box.
_BUMP_MEAN = 0.3
# A window that sees less than this fraction of the largest intensity counts as not reached.
_MIN_INTENSITY = 1e-8
# Rays are not traced if all the pilot rays as faint as they are hold under this fraction of `tol`.
_DROPPED_FRACTION = 0.03
# Under this fraction of the allowed error, they have no say in the step either.
_IGNORED_FRACTION = 1e-3
# The finest step is this fraction of the amplitude's scale, or of the window's finest ripple.
_FINEST_STEP = 0.25
# The bound on the aliasing divides by the amplitude's bandwidth, so a flat amplitude is given this
# much over its scale.
_MIN_BANDWIDTH = 1e-3
# A rough amplitude has no bandwidth. It is given this much over the finest step, which that step
# resolves to rounding.
_MAX_BANDWIDTH = 0.2
# The check allows this many times the planned error, for the values of y between the pilots.
_CHECK_MARGIN = 5
# A ray has no width, unlike a beam, so the lattice is kept this many pilot cells further out.
_EXTRA_CELLS = 0.5
# Thinning keeps about this fraction of the supports, and only that needs memory.
_KEPT_FRACTION = 0.25
_MEMORY_CURE = "Use larger windows, fewer times or a larger `tol`."


class _WaveSpacing(NamedTuple):
    """The lattice's steps for one wave, the error that they make, and the bandwidth of its |A|²."""

    steps: Vector
    error: float
    bandwidth: Vector


def plan_energy(
    job: Job, safety_factor: float, transport: Transport, rays: PilotRays, spectra: np.ndarray
) -> EnergySum:
    """Return the plan of the integral.

    Args:
        job: The windows and the times.
        safety_factor: The factor by which the sizes are enlarged.
        transport: A transport that carries the intensity along the rays.
        rays: The pilot rays of that transport.
        spectra: The bandwidth of each window on each axis.
    """
    tol = transport.launch.tol
    windows = _window_boxes(job, spectra, tol)
    contributions, typical_q = _measure_contributions(job, transport, rays, windows, spectra)

    allowed_per_axis = tightened(tol, safety_factor) / (len(rays.extents) * job.problem.dim)
    spacings = _wave_spacings(rays, windows, contributions, spectra, allowed=allowed_per_axis)
    steps = [wave.steps for wave in spacings]

    max_speed = max(np.nanmax(fan.start.speed) for fan in rays.fans)
    times, time_weights = instants(job, safety_factor * max_speed * spectra.max(), tol)

    supports = [extent.support for extent in rays.extents]
    bytes_per_ray = energy_bytes_per_ray(job.problem.dim, len(job.windows), len(times))
    spacing.require_rays(supports, steps, bytes_per_ray * _KEPT_FRACTION, _MEMORY_CURE)
    # The contributions have the axes (pilots, windows, times, rays).
    is_needed = contributions.max((0, 1, 2)) > _DROPPED_FRACTION * tol / rays.lattice.size
    job.findings.reaches_windows = bool(is_needed.any())
    lattice = spacing.thinned_lattice(rays, steps, is_needed, safety_factor + _EXTRA_CELLS)

    total_error = sum(wave.error for wave in spacings)
    allowed_error = _CHECK_MARGIN * max(tol, total_error) * typical_q * np.ones((1, len(times)))
    bandwidths = lattice.per_ray([wave.bandwidth for wave in spacings])
    check_and_mean = jax.tree.map(as_leaf, (bandwidths, allowed_error, time_weights))
    schedule = rays.stepping.schedule(times, job.derivatives)
    integrals = WindowIntegrals(job.windows)
    return EnergySum(transport, lattice, schedule, integrals, windows, *check_and_mean)


def _window_boxes(job: Job, spectra: np.ndarray, tol: float) -> WindowBoxes:
    def broadcastable(values: Float[np.ndarray, "windows n"]) -> Float[np.ndarray, "n windows 1 1"]:
        return as_leaf(values.T[..., None, None])

    bounds = boxes(job)
    return WindowBoxes(
        center=broadcastable(bounds.mean(2)),
        half=broadcastable(np.ptp(bounds, axis=2) / 2),
        steepness=broadcastable(spectra / -np.log(tol)),
    )


def _measure_contributions(
    job: Job, transport: Transport, rays: PilotRays, windows: WindowBoxes, spectra: np.ndarray
) -> tuple[Float[np.ndarray, "pilots windows times rays"], Float[np.ndarray, "windows #times"]]:
    """Return each pilot ray's fraction of the typical Q, and that Q. Check that rays are valid.

    A ray counts if any part of its cell ends in a window's box.
    """
    cell_volumes = rays.lattice.volume
    # This and `energy` have the axes (pilots, windows, times, rays).
    nearby_intensity = np.array(
        [windows.intensity(fan, rays.cell(fan.rays.position)[:, None]) for fan in rays.fans]
    )
    energy = np.array([windows.intensity(fan) for fan in rays.fans]) * cell_volumes
    box_volumes = np.ptp(boxes(job), axis=2).prod(1)
    min_q = _MIN_INTENSITY * transport.launch.peak**2 * box_volumes[:, None]
    typical_q = over_time(job, np.maximum(_BUMP_MEAN * energy.sum(-1).mean(0), min_q))
    contributions = nearby_intensity * cell_volumes / typical_q[..., None]

    refuse_interference(job, rays, contributions, spectra)
    # Cuts are judged by amplitudes, which are the roots of these energies.
    # A ray's height is its amplitude under the windows, relative to the typical one.
    heights = np.sqrt((energy / typical_q[..., None]).max((0, 1, 2)) * rays.lattice.size)
    warn_of_cuts(rays, heights, np.sqrt(transport.launch.tol))
    warn_if_rough(job, rays, arriving=nearby_intensity.max((1, 2)) > 0)
    return contributions, typical_q


def _wave_spacings(
    rays: PilotRays,
    windows: WindowBoxes,
    contributions: Float[np.ndarray, "pilots windows times rays"],
    spectra: np.ndarray,
    *,
    allowed: float,
) -> list[_WaveSpacing]:
    """Return each wave's longest steps at which no axis aliases more than `allowed` of Q."""
    lattice = rays.lattice
    window_bandwidths = np.stack([windows.bandwidth(fan, lattice) for fan in rays.fans], 1)
    spacings = []
    for extent, wave_contributions, window_bandwidth in zip(
        rays.extents, lattice.split(contributions), lattice.split(window_bandwidths), strict=True
    ):
        is_used = wave_contributions.max((0, 1, 2)) > _IGNORED_FRACTION * allowed / lattice.size
        min_step = np.full(len(extent.box), _FINEST_STEP * min(extent.scale, 1 / spectra.max()))
        amplitude_bandwidth = np.clip(
            extent.bandwidth, _MIN_BANDWIDTH / extent.scale, _MAX_BANDWIDTH / min_step
        )
        # |A|² has twice the variance in wavenumber that A has.
        intensity_bandwidth = np.sqrt(2) * amplitude_bandwidth
        error_of_step = functools.partial(
            _aliasing_error,
            contributions=wave_contributions[..., is_used],
            intensity_bandwidth=intensity_bandwidth,
            window_bandwidth=window_bandwidth[..., is_used],
        )
        steps, error = spacing.longest_steps(
            error_of_step, allowed, min_step=min_step, max_step=extent.scale
        )
        spacings.append(_WaveSpacing(steps, error, intensity_bandwidth))
    return spacings


def _aliasing_error(
    axis: int,
    step: float,
    *,
    contributions: Float[np.ndarray, "pilots windows times rays"],
    intensity_bandwidth: Vector,
    window_bandwidth: Float[np.ndarray, "n pilots windows times rays"],
) -> float:
    """Return the largest fraction of the typical Q that this step aliases on this axis."""
    aliased = aliased_fraction(step, intensity_bandwidth[axis], window_bandwidth[axis])
    return (contributions * aliased).sum(-1).max()

"""The step of the lattice for each wave and axis, and which of its rays are traced.

The lattice is the grid of points from which beams start. Its step is the longest for which the
bound of `pipeline/aliasing.py`, summed over the pilot rays, stays within a fraction of `tol`.

Pilot rays are a coarse fan at each pilot, a sample value of y from which array sizes are planned.
"""

import functools
import itertools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float

from ..beams.superposition import BeamTransport
from ..launch.lattice import Lattice, build_lattice, cell_counts
from ..model.job import Job
from ..numerics.points import Vector
from ..pipeline.aliasing import Aliasing, beam_aliasing
from ..pipeline.checks import LONGEST_STEP
from ..runtime.checks import warn
from ..runtime.memory import require_memory
from .pilot_beams import PilotMeasurements
from .pilot_rays import PilotRays
from .regions import over_time
from .safety_factor import tightened

# The fraction of `tol` that one axis of one wave may alias: there are up to three axes.
_TOL_FRACTION_PER_AXIS = 0.3
# Rays whose whole height (amplitude) is below this fraction of the allowed error cannot decide a
# step.
_IGNORED_FRACTION = 0.1
# In beam widths. Data that needs a finer lattice is not smooth, and would never be satisfied.
_FINEST_STEP = 0.15
# Where rays spread, the integrand is narrower than a beam. The finest step follows it once it is
# this many times narrower.
_NARROWING_THRESHOLD = 4
# This keeps the integrand's width finite for a wave of which no ray contributes.
_TINY_WAVENUMBER = 1e-30
# A rough amplitude has no bandwidth. It is given this many over its scale, so that the bound stays
# finite, and fails.
_MAX_BANDWIDTH = 12
# The bound errs high, by up to about this factor, so only a larger one is worth a warning.
_WARNING_FACTOR = 30
# The check allows this many times what the pilots alias, for the values of y between them.
_CHECK_MARGIN = 3
# The search for a step goes up to this many times the finest one, beyond any that is allowed.
_SEARCH_RANGE = 300
# This many bisections of that range, on a logarithmic scale, end within about 1%.
_BISECTIONS = 9


def longest_steps(
    error: Callable[[int, float], float], allowed: float, min_step: Vector, max_step: Vector | float
) -> tuple[Vector, float]:
    """Return the longest acceptable step on each axis, and the sum of the errors of those steps.

    Args:
        error: The error as a function of the axis and the step. It must grow with the step.
        allowed: The error that each axis may have.
        min_step: The finest step on each axis, which is taken even if its error is too large.
        max_step: The longest step that may be returned.
    """
    low = np.array(min_step, float)
    high = _SEARCH_RANGE * low
    for _ in range(_BISECTIONS):
        trial = np.sqrt(low * high)
        is_accurate = np.array([error(axis, step) <= allowed for axis, step in enumerate(trial)])
        low = np.where(is_accurate, trial, low)
        high = np.where(is_accurate, high, trial)
    steps = np.minimum(low, max_step)
    return steps, sum(error(axis, step) for axis, step in enumerate(steps))


def beam_spacing(
    job: Job, safety_factor: float, transport: BeamTransport, measured: PilotMeasurements
) -> tuple[list[Vector], list[Vector], Float[np.ndarray, "regions times"]]:
    """Choose the lattice's steps, and warn if no affordable ones are sure to meet `tol`.

    Returns:
        The steps of each wave, the bandwidths of each wave's amplitude, and the aliasing that the
        check at every y allows.
    """
    extents = measured.rays.extents
    pilot_lattice = measured.rays.lattice
    tol = transport.launch.tol
    # Errors are relative to the volume of the starting points whose rays reach a region.
    # Levels are log heights, relative to the typical |u| in each region.
    heights = np.exp(np.minimum(measured.levels, 0))
    reaching_volume = (heights * pilot_lattice.volume).sum(-1).mean(0)
    reference_volume = over_time(job, np.maximum(reaching_volume, pilot_lattice.volume.max()))
    # On each axis, the shorter of the beams' width and the amplitude's scale.
    scales = [1 / np.maximum(1 / float(transport.width), extent.variation) for extent in extents]
    bandwidths = [
        np.minimum(extent.bandwidth, _MAX_BANDWIDTH / scale)
        for extent, scale in zip(extents, scales, strict=True)
    ]
    bound = _aliasing_of_pilots(measured, bandwidths)
    wave_of_ray = pilot_lattice.per_ray(range(len(extents)))
    allowed = tightened(_TOL_FRACTION_PER_AXIS * tol, safety_factor)
    # `inside` has the axes (pilots, regions, times, rays).
    contributes = bound.inside.max((0, 1, 2)) > _IGNORED_FRACTION * allowed

    def aliasing_error(wave_bound: Aliasing, volumes: np.ndarray, axis: int, step: float) -> float:
        return (wave_bound.error(axis, step) @ volumes / reference_volume).max()

    steps = []
    errors = []
    for k, scale in enumerate(scales):
        is_used = (wave_of_ray == k) & contributes
        wave_bound = Aliasing(*(array[..., is_used] for array in bound))
        # `linear` has the axes (n, pilots, 1, times, rays).
        max_wavenumber = wave_bound.linear.max((1, 2, 3, 4), initial=_TINY_WAVENUMBER)
        narrowest = np.minimum(scale, _NARROWING_THRESHOLD / max_wavenumber)
        wave_steps, error = longest_steps(
            functools.partial(aliasing_error, wave_bound, pilot_lattice.volume[is_used]),
            allowed,
            min_step=_FINEST_STEP * narrowest,
            max_step=LONGEST_STEP * scale,
        )
        steps.append(wave_steps)
        errors.append(error)

    total_error = sum(errors)
    if total_error > _WARNING_FACTOR * tol:
        warn(
            f"No affordable lattice of beams is sure to meet tol={tol:g}: the amplitude is not "
            "smooth, or the rays are too tangled. Smooth the data or the medium, or compare with "
            "`FullWave()`."
        )
    return steps, bandwidths, _CHECK_MARGIN * max(total_error, tol) * reference_volume


def _aliasing_of_pilots(measured: PilotMeasurements, bandwidths: list[Vector]) -> Aliasing:
    """Return the pilots' bounds, stacked on a new axis before (regions, times, rays)."""
    lattice = measured.rays.lattice
    ray_bandwidths = lattice.per_ray(bandwidths)
    bounds = [
        beam_aliasing(pilot.beams, lattice, measured.regions, ray_bandwidths, levels)
        for pilot, levels in zip(measured.pilots, measured.levels, strict=True)
    ]
    return jax.tree.map(lambda *leaves: np.stack(leaves, -4), *bounds)


def require_rays(
    boxes: list[np.ndarray], steps: list[Vector], bytes_per_ray: float, cure: str
) -> None:
    """Check that lattices with these steps on these boxes fit in memory, or else advise `cure`."""
    count = sum(cell_counts(box, step).prod() for box, step in zip(boxes, steps, strict=True))
    require_memory(count * bytes_per_ray, f"Tracing {count:,.0f} rays", cure)


def thinned_lattice(
    rays: PilotRays, steps: list[Vector], needed: np.ndarray, cells: float
) -> Lattice:
    """Return the lattice on the supports, without the parts whose rays reach no region.

    Args:
        rays: The pilot rays.
        steps: The steps of each wave's lattice.
        needed: Whether each pilot ray contributes to the result.
        cells: The side of the box that is kept round each needed pilot ray, in pilot cells.
    """
    pilot_lattice = rays.lattice
    supports = [extent.support for extent in rays.extents]
    dim = len(pilot_lattice.step)
    corners = np.array(list(itertools.product((-0.5, 0.5), repeat=dim))) * cells
    kept_corners = []
    for points, is_needed, pilot_steps in zip(
        pilot_lattice.points,
        pilot_lattice.split(needed),
        pilot_lattice.split(pilot_lattice.step),
        strict=True,
    ):
        box_corners = points.T[is_needed][:, None] + corners * pilot_steps[:, 0]
        kept_corners.append(box_corners.reshape(-1, len(points)))
    return build_lattice(supports, steps, kept_corners)

"""Set how the rays that march to receivers step and where they stop, and check their inputs."""

import numpy as np
from jaxtyping import Bool, Float

from ...model.failures import PlanError, Unsupported
from ...model.lookups import hides_corners
from ...model.problem import ProblemSnapshot
from ...numerics.points import mesh, sample
from ...rays.marching.course import Bounds
from ...runtime.checks import as_leaf, real_dtype
from ...scene.samplers import in_water
from .domain import Domain

# The error of one step, in radians and as a fraction of the domain. Times are then about as close.
STEP_ERROR = 1e-8
# No step can be more exact than a few rounding errors, so no less than this many are asked for.
_MIN_STEP_ROUNDINGS = 4
# A step spans at most this fraction of the water's depth, so that its Runge-Kutta stages meet any
# layer.
_MAX_RISE_FRACTION = 1 / 4
# Past the receivers, the sea is searched for what could turn a ray back, at this many ranges
_PROBED_RANGES = 256
# and this many depths.
_PROBED_DEPTHS = 8
# A ray can be turned back there by a boundary of more than this slope,
_GENTLE_SLOPE = 0.05
# or by more than this relative change of the speed with range.
_MILD_CONTRAST = 0.2
# In a gentle wedge, sine × depth is conserved. A ray is far from turning back if that product is
# under this fraction of the minimum depth ahead.
_WEDGE_MARGIN = 0.5
# A receiver meant to be on a boundary may be outside the water by this fraction of the domain.
_OUTSIDE_RTOL = 1e-6


def marching_bounds(domain: Domain, min_amplitude: float, step_error: float = STEP_ERROR) -> Bounds:
    """Return the limits on the steps of marching rays, and the rules that stop them.

    Args:
        domain: The sources and the receivers.
        min_amplitude: Stop a ray once the product of its reflection coefficients falls below this.
        step_error: The error of one step, in radians and as a fraction of the domain.
    """
    if hides_corners(domain.problem.speed, domain.problem.dim, len(domain.problem.inputs)):
        raise Unsupported(
            "`speed` reads a file's profile inside a loop, a branch or a `vmap`, where rays cannot "
            "find its rows. Call the file's speed once for each point, and choose with `jnp.where`."
        )
    # At this frequency, one radian of phase is the size of the domain.
    omegas = np.array([domain.speed / domain.size])
    rays = domain.rays(omegas, step_error=step_error, min_amplitude=min_amplitude)
    depth = domain.water.depth if domain.water else np.inf
    box = np.asarray(rays.limits.box)
    return Bounds(
        size=rays.size,
        step_error=as_leaf(max(step_error, _MIN_STEP_ROUNDINGS * np.finfo(real_dtype()).eps)),
        max_step=rays.max_step,
        max_rise=as_leaf(_MAX_RISE_FRACTION * depth),
        box=box,
        # A step may pass the last receiver's range by a part of itself, and is then taken back.
        escape_ranges=as_leaf(domain.hull[0] + rays.max_step * np.array([-1, 1]) / 2),
        escape_sines=as_leaf(_escape_sines(domain, box[0]) if depth < np.inf else [0, 0]),
        max_length=rays.limits.max_length,
        min_amplitude=as_leaf(min_amplitude),
    )


def _escape_sines(domain: Domain, far_ranges: Float[np.ndarray, "2"]) -> Float[np.ndarray, "2"]:
    """Return how steep a ray may leave each side of the domain, and still never come back.

    The sea is examined from each side out to the `far_ranges`, at every pilot (sample value of y).
    """
    ranges = np.linspace(domain.hull[0], far_ranges, _PROBED_RANGES, axis=1)
    # The first depth and the last are outside the water, so `in_water` moves them onto its edges.
    top, bottom = domain.hull[1]
    inner_depths = np.linspace(top, bottom, _PROBED_DEPTHS - 2)
    depths = np.r_[top - domain.size, inner_depths, bottom + domain.size]
    # Its axes are (side, range, depth, coordinate).
    probes = np.stack([mesh([side_ranges, depths]) for side_ranges in ranges])
    sines = []
    for y in domain.ys:
        points_in_water, speeds = sample(in_water, (domain.problem, y), probes)
        # Its axes are (side, range, boundary), and those of `speeds` are (side, range, depth).
        boundary_depths = points_in_water[:, :, [0, -1], 1]
        with np.errstate(all="ignore"):
            slopes = np.diff(boundary_depths, axis=1) / np.diff(ranges)[..., None]
            slope = abs(slopes).max((1, 2))
            contrast = abs(speeds / speeds[:, :1] - 1).max((1, 2))
            water_depth = np.diff(boundary_depths)[..., 0]
            wedge_sine = _WEDGE_MARGIN * water_depth.min(1) / water_depth[:, 0]
        is_gentle = (slope < _GENTLE_SLOPE) & (contrast < _MILD_CONTRAST)
        sine = np.where(is_gentle, wedge_sine, 0)
        # In a range-independent sea, no ray ever comes back.
        is_range_independent = (slope == 0) & (contrast == 0)
        sines.append(np.where(is_range_independent, np.inf, np.nan_to_num(sine)))
    return np.min(sines, 0)


def require_receivers_in_water(domain: Domain, receivers: Float[np.ndarray, "count n"]) -> None:
    """Check that each receiver is in the water, for at least one of the domain's values of y."""
    if domain.water is None:
        return

    def are_outside(problem: ProblemSnapshot) -> Bool[np.ndarray, " count"]:
        moved = [sample(in_water, (problem, y), receivers)[0] for y in domain.ys]
        distances = [abs(points - receivers)[:, 1] for points in moved]
        return np.min(distances, 0) > _OUTSIDE_RTOL * domain.size

    if not are_outside(domain.problem).any():
        return
    # Rays meet a table's exact corners, so a receiver may be on one that rounding cuts off.
    is_outside = are_outside(domain.problem.with_corners())
    if is_outside.any():
        raise PlanError(
            f"Receiver {is_outside.argmax()}, at x = {receivers[is_outside][0].tolist()}, is "
            "outside the water, where no ray goes. Depth points down. Move it, or leave it out."
        )

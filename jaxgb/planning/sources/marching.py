"""Where marching rays may stop, and the media that they refuse."""

import numpy as np
from jaxtyping import Float

from ...model.failures import PlanError, Unsupported
from ...model.lookups import hides_corners
from ...model.problem import ProblemSnapshot
from ...numerics.points import mesh, sample
from ...rays.marching.course import Bounds
from ...runtime.checks import as_leaf, real_dtype
from ...scene.samplers import in_water
from .domain import Domain

# A step's error, in radians and as a fraction of the domain. Times are then about as close.
STEP_ERROR = 1e-8
# A step spans at most this fraction of the water's depth, so that its stages meet any layer.
_RISE_FRACTION = 1 / 4
# Past the receivers, the sea is looked at on so many ranges and depths.
_PROBES = 256, 8
# A ray can be turned back there by a boundary of more than this slope, or by this much more speed.
_GENTLE_SLOPE = 0.05
_MILD_CONTRAST = 0.2
# In a gentle wedge, sine × depth is conserved. A ray is far from turning back if that product is
# under this fraction of the least depth ahead.
_WEDGE_MARGIN = 0.5
# A receiver may be this fraction of the domain outside the water.
_WET_RTOL = 1e-6


def marching_bounds(domain: Domain, min_amplitude: float, step_error: float = STEP_ERROR) -> Bounds:
    if hides_corners(domain.problem.speed, domain.problem.dim, len(domain.problem.inputs)):
        raise Unsupported(
            "`speed` reads a file's profile inside a loop, a branch or a `vmap`, where rays cannot "
            "find its rows. Call the file's speed once for each point, and choose with `jnp.where`."
        )
    rays = domain.rays(np.array([domain.speed / domain.size]), step_error, min_amplitude)
    depth, box = domain.water.depth if domain.water else np.inf, np.asarray(rays.limits.box)
    return Bounds(
        size=rays.size,
        step_error=as_leaf(max(step_error, 4 * np.finfo(real_dtype()).eps)),
        max_step=rays.max_step,
        max_rise=as_leaf(_RISE_FRACTION * depth),
        box=box,
        # A step may pass the last gate by a part of itself, and is then taken back.
        escape_ranges=as_leaf(domain.hull[0] + rays.max_step * np.array([-1, 1]) / 2),
        escape_sines=as_leaf(_escape_sines(domain, box[0]) if depth < np.inf else [0, 0]),
        max_length=rays.limits.max_length,
        min_amplitude=as_leaf(min_amplitude),
    )


def _escape_sines(domain: Domain, ends: Float[np.ndarray, "2"]) -> Float[np.ndarray, "2"]:
    """On each side, how steep a ray may be and still never come back."""
    ranges = np.linspace(domain.hull[0], ends, _PROBES[0], axis=1)
    # The first depth and the last are moved onto the boundaries.
    top, bottom = domain.hull[1]
    depths = np.r_[
        top - domain.size, np.linspace(top, bottom, _PROBES[1] - 2), bottom + domain.size
    ]
    probes, sines = np.stack([mesh([each, depths]) for each in ranges]), []
    for y in domain.ys:
        wet, speeds = sample(in_water, (domain.problem, y), probes)
        walls = wet[:, :, [0, -1], 1]
        with np.errstate(all="ignore"):
            slope = abs(np.diff(walls, axis=1) / np.diff(ranges)[..., None]).max((1, 2))
            contrast = abs(speeds / speeds[:, :1] - 1).max((1, 2))
            water = np.diff(walls)[..., 0]
            sine = _WEDGE_MARGIN * water.min(1) / water[:, 0]
        sine = np.where((slope < _GENTLE_SLOPE) & (contrast < _MILD_CONTRAST), sine, 0)
        sines.append(np.where((slope == 0) & (contrast == 0), np.inf, np.nan_to_num(sine)))
    return np.min(sines, 0)


def require_wet(domain: Domain, receivers: Float[np.ndarray, "count n"]) -> None:
    if domain.water is None:
        return

    def are_dry(problem: ProblemSnapshot) -> np.ndarray:
        wet = [sample(in_water, (problem, y), receivers)[0] for y in domain.ys]
        return np.min([abs(each - receivers)[:, 1] for each in wet], 0) > _WET_RTOL * domain.size

    # Rays meet a table's very corners, so a receiver may be on one.
    if are_dry(domain.problem).any() and (is_dry := are_dry(domain.problem.with_corners())).any():
        raise PlanError(
            f"Receiver {is_dry.argmax()}, at x = {receivers[is_dry][0].tolist()}, is outside the "
            "water, where no ray goes. Depth points down. Move it, or leave it out."
        )

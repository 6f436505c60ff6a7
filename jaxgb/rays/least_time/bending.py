"""Newton's method on a path's time, with Levenberg's damping and the boundaries as constraints.

`bend` makes one round: it moves the spans to where the path needs them, and then takes Newton steps
in the offsets of the points along their normals.

A point that is in contact with a boundary is tied to it by a stiff spring, until the spring pulls.
Of each stretch that a step would take beyond a boundary, only the furthest point comes into
contact. So a path finds a corner in one step, and a long curve in as many as it takes to halve it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...numerics.loops import repeat_while, select
from ...numerics.matrices import AnyArray, dot, total
from ...scene.medium import Medium
from . import quadratic, spans
from .quadratic import Expansion, Normals, Offsets
from .spans import Points

ROUNDINGS = 8
"""Times are compared to within this many roundings, since each is a sum over many points."""

# The maximum number of Newton steps on one set of spans. Most paths need three or four.
_MAX_NEWTON_STEPS = 16
# Newton's method stops when it expects to gain this fraction of the tolerance. Its last step
# squares what is left, which the derivatives need, as they are off by the path's own error.
_NEWTON_TOL_FRACTION = 0.1
# No point moves by more than this fraction of the path's length in one step, since the expansion
# of the time is only local.
_MAX_MOVE_FRACTION = 0.05

# The damping is a multiple of the stiffness. It starts at this when a step fails, or when the time
# is not convex.
_INITIAL_DAMPING = 0.1
# It rises by this factor at each further failure.
_DAMPING_RISE = 5.0
# It falls by this smaller factor at each success, so that it does not cycle between two values.
_DAMPING_FALL = 4.0
# From this value it drops to 0, which restores the quadratic convergence of Newton's method.
_MIN_DAMPING = _INITIAL_DAMPING**2

# A spring is this many times as stiff as the path. float32 still resolves how far it is stretched.
_SPRING_STIFFNESS = 1e5
# A point within this fraction of the path's length from a boundary is on it, up to rounding.
_ON_BOUNDARY = 1e-6
# This fraction of the error, spread over the spans, is too small to refine them for.
_NEGLIGIBLE_FRACTION = 0.1


class Paths(NamedTuple):
    """Paths that are being bent.

    Attributes:
        points: The points of their spans.
        contact: For each point, the `side` of the boundary that holds it, or 0.
        span_errors: The estimated error in the time of each span.
        time: The travel time along each path.
        error: The sum of the span errors, and of what Newton's method has still to gain.
    """

    points: Float[AnyArray, "n points paths"]
    contact: Int[AnyArray, "points paths"]
    span_errors: Float[AnyArray, "spans paths"]
    time: Float[AnyArray, " paths"]
    error: Float[AnyArray, " paths"]


class _NewtonState(NamedTuple):
    """The best path so far, and what its next step is solved with.

    Attributes:
        points: The path.
        expansion: Its time, to second order.
        gap: The vertical distance from each point to its nearest boundary.
        gap_slopes: The derivatives of the gap along the point's normals.
        in_contact: Whether a spring ties each point to its boundary.
        damping: The multiple of the stiffness that is added to the Hessian.
        expected_gain: The time that the last step promised to save.
        is_converged: Whether that was small enough to stop.
    """

    points: Points
    expansion: Expansion
    gap: Float[Array, "points paths"]
    gap_slopes: Float[Array, "n-1 points paths"]
    in_contact: Bool[Array, "points paths"]
    damping: Float[Array, " paths"]
    expected_gain: Float[Array, " paths"]
    is_converged: Bool[Array, " paths"]


def bend(medium: Medium, directions: int, tol: Float[Array, ""], paths: Paths) -> Paths:
    """Return the paths after one round: new spans that even out the errors, then Newton's method.

    Args:
        medium: The speed and the boundaries.
        directions: The number of normals along which a point moves. With 1, each path stays in its
            vertical plane.
        tol: The relative error in the time to aim for.
        paths: The result of the last round.
    """
    # An error that is small beside the tolerance, or beside Newton's own, earns no shorter span.
    span_errors = jnp.asarray(paths.span_errors)
    allowed_error = tol * paths.time
    newton_error = paths.error - span_errors.sum(0)
    negligible = _NEGLIGIBLE_FRACTION * jnp.maximum(allowed_error, newton_error)
    # Before the first round, the time and its error are infinite.
    negligible_per_span = jnp.where(negligible < np.inf, negligible / len(span_errors), 0)
    points = spans.redistribute(jnp.asarray(paths.points), span_errors, negligible_per_span)

    normals = quadratic.normals_along(medium, points)[:directions]
    length = spans.distances_along(points)[-1]
    state = repeat_while(
        lambda state: ~state.is_converged.all(),
        lambda _, state: _newton_step(state, medium, normals, length=length, tol=tol),
        _initial_state(points, directions, length),
        _MAX_NEWTON_STEPS,
    )
    span_times, new_span_errors = spans.times_and_errors(medium, state.points)
    _, nearest_side = medium.clearance(state.points)
    return Paths(
        points=state.points,
        contact=jnp.where(state.in_contact, nearest_side, 0),
        span_errors=new_span_errors,
        time=span_times.sum(0),
        error=new_span_errors.sum(0) + state.expected_gain,
    )


def _initial_state(points: Points, directions: int, length: Array) -> _NewtonState:
    """Return a state whose step is zero, so the first iteration expands the time on `points`."""
    zero_gradient = jnp.zeros_like(spans.by_span(points[:directions]))
    zero_hessian = zero_gradient[:, :, None, None] * zero_gradient[None, None]
    infinite = jnp.full_like(length, np.inf)
    zeros = jnp.zeros_like(points)
    return _NewtonState(
        points=points,
        expansion=Expansion(
            time=infinite, gradient=zero_gradient, hessian=zero_hessian, stiffness=zero_hessian
        ),
        gap=zeros[0],
        gap_slopes=zeros[:directions],
        in_contact=zeros[0] > 0,
        damping=0 * length,
        expected_gain=infinite,
        is_converged=length == 0,
    )


def _newton_step(
    state: _NewtonState, medium: Medium, normals: Normals, *, length: Array, tol: Array
) -> _NewtonState:
    """Solve for a step, and keep it if the time falls. `length` is that of each path."""
    time = state.expansion.time
    rounding = ROUNDINGS * jnp.finfo(time.dtype).eps
    # The two ends of a path have no normals.
    is_movable = spans.norm(normals[0]) > 0
    offsets, is_convex, in_contact = _solve_offsets(state, has_boundaries=bool(medium.boundaries))
    # A path that the medium presses against a boundary may be convex only while it is held.
    is_on_boundary = state.gap < _ON_BOUNDARY * length[None]
    in_contact = select(is_convex, in_contact, state.in_contact | is_on_boundary) & is_movable

    # A full step gains |gradient·offsets|/2. Damping shortens it by up to 1 + damping, which must
    # not pass for convergence.
    first_order_change = total(total(state.expansion.gradient * spans.by_span(offsets))).sum(0)
    expected_gain = abs(first_order_change) * (1 + state.damping) / 2
    negligible_gain = jnp.maximum(_NEWTON_TOL_FRACTION * tol, rounding) * time
    is_gain_negligible = (expected_gain < negligible_gain) & (time < np.inf)

    displacement = dot(normals, offsets[:, None])
    step_fraction = jnp.minimum(_MAX_MOVE_FRACTION * length / spans.norm(displacement).max(0), 1)
    moved = state.points + step_fraction[None, None] * displacement
    points = select(is_convex & (step_fraction > 0), moved, state.points)
    points = jnp.where(is_movable[None], medium.into_water(points), points)
    expansion = quadratic.expand(medium, points, normals)
    gap, gap_slopes = _linearised_gap(medium, points, normals)

    is_better = is_convex & (expansion.time <= time * (1 + rounding))
    trial = state._replace(points=points, expansion=expansion, gap=gap, gap_slopes=gap_slopes)
    best = select(is_better, trial, state)
    has_same_contacts = (in_contact == state.in_contact).all(0)
    next_state = best._replace(
        in_contact=in_contact,
        damping=_next_damping(state.damping, is_better, has_same_contacts),
        expected_gain=jnp.where(is_convex & (time < np.inf), expected_gain, state.expected_gain),
        is_converged=is_convex & is_gain_negligible,
    )
    return select(state.is_converged, state, next_state)


def _solve_offsets(state: _NewtonState, *, has_boundaries: bool) -> tuple[Offsets, Array, Array]:
    """Return Newton's offsets, whether the time is convex in them, and the next contacts."""
    gradient = state.expansion.gradient
    stiffness = state.expansion.stiffness
    hessian = state.expansion.hessian + jnp.broadcast_to(state.damping, stiffness.shape) * stiffness
    if not has_boundaries:
        offsets, is_convex = quadratic.solve(hessian, -gradient)
        return offsets, is_convex, state.in_contact

    # A spring adds k·(gap + slopes·offsets)²/2 to the time. Its k is scaled by the diagonal entry
    # of its span's first inner point, and is 0 for a point that is not in contact.
    span_stiffness = stiffness[1:2, 0, 1, 0]
    spring_constant = _SPRING_STIFFNESS * span_stiffness * spans.by_span(state.in_contact)
    slopes = spans.by_span(state.gap_slopes)
    gap = spans.by_span(state.gap)
    force_per_gap = spring_constant[:, None] * slopes
    hessian += quadratic.on_diagonal(force_per_gap[:, :, None] * slopes[:, None])
    offsets, is_convex = quadratic.solve(hessian, -gradient - force_per_gap * gap[:, None])

    # A spring that holds its point back is stretched a little way into the boundary. If the point
    # ends up in the water instead, the spring is pulling, and lets go.
    penetration = -(state.gap + dot(state.gap_slopes, offsets))
    padded = jnp.pad(penetration, [(1, 1), (0, 0)])
    is_furthest = (penetration >= padded[2:]) & (penetration >= padded[:-2])
    return offsets, is_convex, (penetration > 0) & (state.in_contact | is_furthest)


def _linearised_gap(medium: Medium, points: Points, normals: Normals) -> tuple[Array, Array]:
    """Return each point's gap to its nearest boundary, and its derivatives along the normals."""

    def along(normal: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: medium.clearance(x)[0], (points,), (normal,))

    return jax.vmap(along, out_axes=(None, 0))(normals)


def _next_damping(damping: Array, is_better: Array, has_same_contacts: Array) -> Array:
    """Return the damping lowered after a step that succeeded, or raised after one that failed."""
    raised = jnp.maximum(_DAMPING_RISE * damping, _INITIAL_DAMPING)
    lowered = jnp.where(damping > _MIN_DAMPING, damping / _DAMPING_FALL, 0)
    # A step that failed while its contacts were still changing gets another attempt as it was.
    after_failure = jnp.where(has_same_contacts, raised, damping)
    return jnp.where(is_better, lowered, after_failure)

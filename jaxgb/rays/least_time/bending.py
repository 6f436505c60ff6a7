"""Newton's method on a path's time, with Levenberg's damping and the boundaries as constraints.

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

# Steps on one set of spans. Most paths need three or four.
_MAX_STEPS = 16
# Newton's method stops when it expects to gain this fraction of the tolerance. Its last step
# squares what is left, which the derivatives need, as they are off by the path's own error.
_NEWTON_TOL = 0.1
# No point moves by more than this fraction of the path's length in one step.
_MAX_MOVE = 0.05
# The damping is a multiple of the stiffness. It starts at this when a step fails, or when the time
# is not convex. It rises by the first factor at each further failure, and falls by the second.
_FIRST_DAMPING, _DAMPING_RISE, _DAMPING_FALL = 0.1, 5.0, 4.0
# A spring is so many times as stiff as the path. float32 still resolves how far it is stretched.
_SPRING = 1e5
# A point within this fraction of the path's length from a boundary is on it.
_ON_BOUNDARY = 1e-6
# The fraction of the error, spread over the spans, that is too small to refine for.
_NEGLIGIBLE = 0.1
# Times are compared to within this many roundings.
ROUNDINGS = 8


class Paths(NamedTuple):
    """
    Attributes:
        contact: For each point, the `side` of the boundary that holds it, or 0.
        span_errors: The estimated error in the time of each span.
        error: Their sum, and what Newton's method has still to gain.
    """

    points: Float[AnyArray, "n points paths"]
    contact: Int[AnyArray, "points paths"]
    span_errors: Float[AnyArray, "spans paths"]
    time: Float[AnyArray, " paths"]
    error: Float[AnyArray, " paths"]


class _State(NamedTuple):
    """The best path so far, and what its next step is solved with.

    Attributes:
        gap: From each point to its nearest boundary, with the `slopes` along its normals.
        gain: The time that the last step promised to save.
    """

    points: Points
    expansion: Expansion
    gap: Float[Array, "points paths"]
    slopes: Float[Array, "n-1 points paths"]
    touches: Bool[Array, "points paths"]
    damping: Float[Array, " paths"]
    gain: Float[Array, " paths"]
    is_converged: Bool[Array, " paths"]


def _linearised_gap(medium: Medium, points: Points, normals: Normals) -> tuple[Array, Array]:
    def along(normal: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: medium.clearance(x)[0], (points,), (normal,))

    return jax.vmap(along, out_axes=(None, 0))(normals)


def _solve(state: _State, has_boundaries: bool) -> tuple[Offsets, Array, Array]:
    """The offsets, whether the time is convex in them, and which points should touch next."""
    _, gradient, hessian, stiffness = state.expansion
    hessian += jnp.broadcast_to(state.damping, stiffness.shape) * stiffness
    if not has_boundaries:
        return *quadratic.solve(hessian, -gradient), state.touches

    # A spring adds k·(gap + slopes·offsets)²/2 to the time.
    spring = _SPRING * stiffness[1:2, 0, 1, 0] * spans.by_span(state.touches)
    slopes, gap = spans.by_span(state.slopes), spans.by_span(state.gap)
    pull = spring[:, None] * slopes
    hessian += quadratic.on_diagonal(pull[:, :, None] * slopes[:, None])
    offsets, is_convex = quadratic.solve(hessian, -gradient - pull * gap[:, None])
    beyond = -(state.gap + dot(state.slopes, offsets))
    padded = jnp.pad(beyond, [(1, 1), (0, 0)])
    is_furthest = (beyond >= padded[2:]) & (beyond >= padded[:-2])
    return offsets, is_convex, (beyond > 0) & (state.touches | is_furthest)


def _next_damping(damping: Array, is_better: Array, has_same_contacts: Array) -> Array:
    """A step that failed while its contacts were still changing gets another try."""
    raised = jnp.maximum(_DAMPING_RISE * damping, _FIRST_DAMPING)
    lowered = jnp.where(damping > _FIRST_DAMPING**2, damping / _DAMPING_FALL, 0)
    return jnp.where(is_better, lowered, jnp.where(has_same_contacts, raised, damping))


def _iterate(medium: Medium, normals: Normals, length: Array, tol: Array, state: _State) -> _State:
    """Solve for a step, and keep it if the time falls."""
    time, gradient = state.expansion.time, state.expansion.gradient
    rounding, is_inner = ROUNDINGS * jnp.finfo(time.dtype).eps, spans.norm(normals[0]) > 0
    offsets, is_convex, touches = _solve(state, bool(medium.boundaries))
    # A path that the medium presses against a boundary may be convex only while it is held.
    is_on_boundary = state.gap < _ON_BOUNDARY * length[None]
    touches = select(is_convex, touches, state.touches | is_on_boundary) & is_inner
    # Damping shortens a step by up to 1 + damping, and must not pass for convergence.
    gain = abs(total(total(gradient * spans.by_span(offsets))).sum(0)) * (1 + state.damping) / 2
    is_small = (gain < jnp.maximum(_NEWTON_TOL * tol, rounding) * time) & (time < np.inf)

    move = dot(normals, offsets[:, None])
    fraction = jnp.minimum(_MAX_MOVE * length / spans.norm(move).max(0), 1)
    moved = state.points + fraction[None, None] * move
    points = select(is_convex & (fraction > 0), moved, state.points)
    points = jnp.where(is_inner[None], medium.into_water(points), points)
    expansion = quadratic.expand(medium, points, normals)
    gap, slopes = _linearised_gap(medium, points, normals)

    is_better = is_convex & (expansion.time <= time * (1 + rounding))
    trial = state._replace(points=points, expansion=expansion, gap=gap, slopes=slopes)
    new = select(is_better, trial, state)._replace(
        touches=touches,
        damping=_next_damping(state.damping, is_better, (touches == state.touches).all(0)),
        gain=jnp.where(is_convex & (time < np.inf), gain, state.gain),
        is_converged=is_convex & is_small,
    )
    return select(state.is_converged, state, new)


def _first_state(points: Points, directions: int, length: Array) -> _State:
    """It takes no step, so the first turn expands the time on the path as it is."""
    gradient = jnp.zeros_like(spans.by_span(points[:directions]))
    hessian = gradient[:, :, None, None] * gradient[None, None]
    infinite, zeros = jnp.full_like(length, np.inf), jnp.zeros_like(points)
    return _State(
        points=points,
        expansion=Expansion(infinite, gradient, hessian, hessian),
        gap=zeros[0],
        slopes=zeros[:directions],
        touches=zeros[0] > 0,
        damping=0 * length,
        gain=infinite,
        is_converged=length == 0,
    )


def bend(medium: Medium, directions: int, tol: Float[Array, ""], paths: Paths) -> Paths:
    """One round: spans that even out the last round's errors, and Newton's method on them."""
    # An error that is small beside the tolerance, or beside Newton's own, earns no shorter span.
    span_errors = jnp.asarray(paths.span_errors)
    negligible = _NEGLIGIBLE * jnp.maximum(tol * paths.time, paths.error - span_errors.sum(0))
    negligible = jnp.where(negligible < np.inf, negligible / len(span_errors), 0)
    points = spans.redistribute(jnp.asarray(paths.points), span_errors, negligible)

    normals = quadratic.normals_along(medium, points)[:directions]
    length = spans.distances_along(points)[-1]
    state = repeat_while(
        lambda state: ~state.is_converged.all(),
        lambda _, state: _iterate(medium, normals, length, tol, state),
        _first_state(points, directions, length),
        _MAX_STEPS,
    )
    times, errors = spans.times_and_errors(medium, state.points)
    contact = jnp.where(state.touches, medium.clearance(state.points)[1], 0)
    return Paths(state.points, contact, errors, times.sum(0), errors.sum(0) + state.gain)

"""One attempt at a step: to the side of the ray's cell if its error allows, and then across.

The step is Dormand and Prince's of order five. It aims at the side by a parabola, and a Taylor term
closes what is left of the gap, so a row of a table costs one step.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...numerics import matrices
from ...numerics.loops import computed_once, select
from ...numerics.matrices import greatest, total
from .course import Bounds, Course, Marchers, Motion, PerRay, Status, matrix_of
from .crossing import cross, in_cells
from .exits import Exit, bands, exit_from, sides, time_since_dip

_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = 71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40

# The usual controller of a step aims a little under the allowed error,
_SAFETY = 0.8
# and changes the step by a bounded factor.
_MIN_FACTOR = 0.2
_MAX_FACTOR = 4.0
# The frame and the loss only give amplitudes, so their errors count this much.
_AMPLITUDE_WEIGHT = 1e-3
# A Taylor term may close a gap of this fraction of the step, if its own error allows.
_MAX_GAP = 0.05
# A step may end this fraction of itself past a side, and is then followed by one backward.
_MAX_OVERSHOOT = 0.25
# A step that left its cell in any other way is shortened at least by this factor.
_RETRY_FACTOR = 0.9
# A ray never reaches a zero of the speed. It is stopped below this fraction of its first speed.
_STALLED_SPEED = 0.01
# A ray is lost if its step has shrunk to this fraction of the longest, as it does before a NaN.
_MIN_STEP = 1e-11


def attempt(course: Course, old: Marchers) -> Marchers:
    """The rays after it. Any that is not `MOVING` stays as it is."""
    local, moves = in_cells(course, old.rows), old.status == Status.MOVING
    once = functools.partial(computed_once, one=_ones(old))
    rate_of = jax.jit(lambda motion: once(motion.rate(local.equations)))
    cell, first_rate = once(sides(local, old)), rate_of(old.motion)

    # Aim at the nearest side.
    before, bounds = bands(local, old, cell, old.motion, first_rate), course.bounds
    speed = jax.lax.stop_gradient(_along(old.motion, first_rate.position))
    rise = jax.lax.stop_gradient(abs(first_rate.position[-1][0]))
    longest = jnp.minimum(
        old.step, 1 / jnp.maximum(speed / bounds.max_step, rise / bounds.max_rise)
    )
    time_left = old.end_time - old.time
    duration = _least([longest, time_left, *(exit_from(band).time for band in before)])
    duration = once(jnp.where(moves, greatest([duration, -longest]), 0))
    motion, last_rate, error = _runge_kutta(rate_of, old.motion, first_rate, duration)

    # Judge the step.
    motion = once(motion)
    after = bands(local, old, cell, motion, last_rate)
    exits = once(list(map(exit_from, after)))
    gap = _least([each.time for each in exits])
    span, fixed_gap = jax.lax.stop_gradient((abs(duration), gap))
    change = jax.tree.map(jnp.subtract, last_rate, first_rate)
    error_ratio, change_ratio = once(
        [_error_ratio(bounds, motion, speed, e) for e in (error, change)]
    )
    is_close = (abs(fixed_gap) <= _MAX_GAP * span) & (fixed_gap**2 / 2 * change_ratio <= span)
    lands = (is_close | (fixed_gap == 0)) & (gap <= time_left - duration)
    since_dip = once(greatest(map(time_since_dip, before, after)))
    has_dipped = (since_dip >= 0) & (duration > 0)
    has_strayed = has_dipped | (fixed_gap < -_MAX_OVERSHOOT * span) & (duration > 0)
    accepted = moves & (error_ratio <= 1) & ~has_strayed
    accepted, lands = once((accepted, accepted & lands))

    # Close the gap, and cross.
    closing = jnp.where(lands, gap, 0)
    motion = once(select(accepted, _advanced(motion, closing, [1.0], [last_rate]), old.motion))
    new = old._replace(
        motion=motion,
        speed=jnp.where(accepted, _along(motion, last_rate.position), old.speed),
        time=old.time + jnp.where(accepted, duration + closing, 0),
        length=old.length + jnp.where(accepted, speed * jax.lax.stop_gradient(duration), 0),
        caustics=old.caustics + _caustics(old.motion, motion),
    )
    after = [band._replace(rate=band.rate + closing * band.acceleration) for band in after]
    new = cross(course, new, after, once(_moves(exits, gap, lands, len(old.bounces))))

    # Choose the next step. One that was cut short by a side says nothing of the next.
    factor = jnp.clip(_SAFETY * jax.lax.rsqrt(jnp.sqrt(error_ratio)), _MIN_FACTOR, _MAX_FACTOR)
    wasted = jnp.where(has_dipped, since_dip, -fixed_gap) / span
    retry = jnp.minimum(factor, jnp.clip(1 - wasted, _MIN_FACTOR, _RETRY_FACTOR))
    step = span * jnp.where(has_strayed, retry, factor)
    step = once(jnp.where(accepted & (span < longest) | ~moves, old.step, step))
    has_arrived = accepted & ~lands & (duration >= time_left) & (fixed_gap >= 0)
    has_stalled = moves & (speed < _STALLED_SPEED * old.first_speed)
    is_lost = moves & ~(step * old.first_speed > _MIN_STEP * bounds.max_step)
    status = jnp.where(has_arrived, np.int32(Status.ARRIVED), new.status)
    status = jnp.where(has_stalled, np.int32(Status.STOPPED), status)
    tally = new.tally._replace(
        attempts=old.tally.attempts + moves,
        rejections=old.tally.rejections + (moves & ~accepted),
        idle=jnp.where(new.time > old.time, 0, old.tally.idle + moves),
    )
    return new._replace(
        step=step, status=jnp.where(is_lost, np.int32(Status.LOST), status), tally=tally
    )


def _ones(rays: Marchers) -> PerRay:
    """Ones that XLA cannot fold away, for `computed_once`."""
    return jnp.where(rays.tally.attempts >= 0, 1, jax.lax.stop_gradient(rays.first_speed))


def _moves(exits: Sequence[Exit], gap: PerRay, lands: Array, boundaries: int) -> list[PerRay]:
    """For each band, +1 or −1 if the ray is on its high or its low side, and otherwise 0."""
    are_on = [lands & (each.time <= gap) for each in exits]
    inner = len(exits) - boundaries
    # A ray that bounces stays in its cell, even if a row lies on the boundary.
    stays = functools.reduce(jnp.logical_or, are_on[inner:], jnp.zeros_like(lands))
    are_on[:inner] = [is_on & ~stays for is_on in are_on[:inner]]
    pairs = zip(are_on, exits, strict=True)
    return [
        jnp.where(is_on, jnp.where(each.is_by_high_side, 1.0, -1.0), 0) for is_on, each in pairs
    ]


def _least(times: Sequence[PerRay]) -> PerRay:
    return functools.reduce(lambda a, b: jnp.where(b < a, b, a), times)


def _along(motion: Motion, vector: list[Array]) -> PerRay:
    return total(a * e for a, e in zip(vector, motion.heading, strict=True))[0]


def _sum(duration: PerRay, weights: Sequence[float], rates: Sequence[Motion]) -> Motion:
    def weighted(*slopes: Array) -> Array:
        return duration[None] * total(w * k for w, k in zip(weights, slopes, strict=True) if w)

    return jax.tree.map(weighted, *rates)


def _advanced(
    motion: Motion, duration: PerRay, weights: Sequence[float], rates: Sequence[Motion]
) -> Motion:
    return jax.tree.map(jnp.add, motion, _sum(duration, weights, rates))


def _runge_kutta(
    rate_of: jax.stages.Wrapped, start: Motion, first_rate: Motion, duration: PerRay
) -> tuple[Motion, Motion, Motion]:
    """The motion at the step's end, its rate there, and the estimate of its error."""
    motion, rates = start, [first_rate]
    for weights in _STAGES:
        motion = _advanced(start, duration, weights, rates)
        rates.append(rate_of(motion))
    return motion, rates[-1], _sum(duration, _ERROR, rates)


def _error_ratio(bounds: Bounds, motion: Motion, speed: PerRay, error: Motion) -> PerRay:
    """The largest part of an error, over what a step may have."""
    motion, error = jax.lax.stop_gradient((motion, error))

    def largest(rows: list[Array]) -> PerRay:
        return functools.reduce(jnp.maximum, (abs(row) for part in rows for row in part))

    ratios = [largest(error.position) / bounds.size, largest(error.heading)]
    if motion.spread:
        # A frame can grow without bound, and its error counts against its size.
        def size_of(frame: Motion) -> PerRay:
            return jnp.maximum(largest(frame.spread) / bounds.size, largest(frame.tilt) * speed)

        ratios.append(_AMPLITUDE_WEIGHT * size_of(error) / size_of(motion))
    if motion.loss:
        # The loss is a time. Per wavelength it is about a thousandth of the travel time at most.
        ratios.append(largest(error.loss) * speed / bounds.size)
    ratio = functools.reduce(jnp.maximum, ratios) / bounds.step_error
    return jnp.where(ratio >= 0, ratio, np.inf)


def _caustics(before: Motion, after: Motion) -> Array | int:
    """How many a step has passed: the negative eigenvalues of ξ_before⁻¹·ξ_after."""
    if not before.spread:
        return 0
    first, last = (jax.lax.stop_gradient(matrix_of(each.spread)) for each in (before, after))
    product = matrices.determinant(first) * matrices.determinant(last)
    count = (product < 0).astype(np.int32)
    if len(first) == 2:
        trace = total(matrices.diagonal(matrices.product(matrices.inverse(first), last)))
        count += 2 * ((product > 0) & (trace < 0)).astype(np.int32)
    return count

"""One attempt at a step: to the side of the ray's cell if its error allows, and then across.

The step is Dormand and Prince's of order five. It aims at the side by a parabola, and a Taylor term
closes what is left of the gap, so a row of a table costs one step.

`attempt_step` has four parts. `_trial_step` integrates, `_judge` accepts or rejects the result,
`_advance` moves the accepted rays, and `_control` chooses the next step and ends rays. Each marks
its shared intermediate values with `once`, which changes no value (see `computed_once`).

A *band* is the space between two opposite sides of a ray's cell (`exits`).
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ...numerics import matrices
from ...numerics.loops import computed_once, select
from ...numerics.matrices import maximum, total
from .course import Bounds, Course, Marchers, Motion, PerRay, Status, matrix_of
from .crossing import cross, in_cells
from .exits import Band, Exit, bands_at, cell_sides, exit_from, time_since_dip

# Dormand and Prince's Butcher tableau. Its last row gives the step's end.
_TABLEAU = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
# The difference between its weights of orders five and four.
_ERROR_WEIGHTS = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)

# The controller aims a little under the allowed error, so that few steps are rejected.
_SAFETY_FACTOR = 0.8
# One large error shrinks the step by no more than this factor.
_MIN_STEP_FACTOR = 0.2
# One small error, which may be chance, grows it by no more than this factor.
_MAX_STEP_FACTOR = 4.0
# The frame only gives amplitudes, so its error counts this much.
_FRAME_ERROR_WEIGHT = 1e-3
# A Taylor term may close a gap of this fraction of the step, if its own error allows.
_MAX_GAP_FRACTION = 0.05
# A step may end this fraction of itself past a side, and is then followed by one backward.
_MAX_OVERSHOOT_FRACTION = 0.25
# A step that left its cell in any other way is shortened at least by this factor.
_MAX_RETRY_FACTOR = 0.9
# A ray never reaches a zero of the speed. It is stopped below this fraction of its first speed.
_STALLED_SPEED_FRACTION = 0.01
# A ray is lost if its step has shrunk to this fraction of the longest, as it does before a NaN.
_MIN_STEP_FRACTION = 1e-11

_Mask = Bool[Array, " rays"]
_Once = Callable[[Any], Any]


class _Trial(NamedTuple):
    """A Runge–Kutta step that has not been judged yet.

    Attributes:
        duration: Its duration, which is negative if it goes back to a side that was overshot.
        max_duration: The duration that it would have if no side and no end time were near.
        time_left: The time from its start to the ray's end time.
        speed: The wave speed at its start, without derivatives.
        motion: The motion at its end.
        error: The estimate of that motion's error.
        first_rate: The motion's derivative at its start.
        last_rate: The motion's derivative at its end.
        bands_before: The cell's bands at its start.
        bands_after: The cell's bands at its end.
    """

    duration: PerRay
    max_duration: PerRay
    time_left: PerRay
    speed: PerRay
    motion: Motion
    error: Motion
    first_rate: Motion
    last_rate: Motion
    bands_before: list[Band]
    bands_after: list[Band]


class _Verdict(NamedTuple):
    """Whether a `_Trial` is accepted, and the measurements that decided it.

    Attributes:
        accepted: Whether the ray takes the step.
        lands: Whether it does, and ends so near a side that a Taylor term takes it there.
        has_dipped: Whether the step left the cell and came back.
        has_strayed: Whether it dipped, or ended too far past a side.
        exits: The exit from each band, as seen from the step's end.
        gap: The time from there to the first exit. It is negative past a side.
        detached_gap: The same, without derivatives.
        span: The absolute value of the step's duration, without derivatives.
        since_dip: For a step that dipped, the time from its turning point to its end.
        error_ratio: The step's error, divided by the allowed error.
    """

    accepted: _Mask
    lands: _Mask
    has_dipped: _Mask
    has_strayed: _Mask
    exits: list[Exit]
    gap: PerRay
    detached_gap: PerRay
    span: PerRay
    since_dip: PerRay
    error_ratio: PerRay


def attempt_step(course: Course, rays: Marchers) -> Marchers:
    """Return the rays after one attempt at a step. Any that is not `MOVING` stays as it is."""
    bounds = course.bounds
    local_course = in_cells(course, rays.rows)
    is_moving = rays.status == Status.MOVING
    once = functools.partial(computed_once, one=_opaque_ones(rays))

    trial = _trial_step(local_course, rays, is_moving=is_moving, once=once)
    verdict = _judge(bounds, trial, is_moving=is_moving, once=once)
    new_rays = _advance(course, rays, trial=trial, verdict=verdict, once=once)
    return _control(
        bounds, old=rays, new=new_rays, trial=trial, verdict=verdict, is_moving=is_moving, once=once
    )


def _trial_step(local_course: Course, rays: Marchers, *, is_moving: _Mask, once: _Once) -> _Trial:
    """Integrate toward the nearest side, on a course that is held to the rays' cells."""
    bounds = local_course.bounds
    # Under `jit`, the equations are traced once for all seven evaluations.
    rate_of = jax.jit(lambda motion: once(motion.rate(local_course.equations)))
    sides = once(cell_sides(local_course, rays))
    first_rate = rate_of(rays.motion)
    bands_before = bands_at(local_course, rays, sides, motion=rays.motion, rate=first_rate)

    speed = jax.lax.stop_gradient(_along_heading(rays.motion, first_rate.position))
    vertical_speed = jax.lax.stop_gradient(abs(first_rate.position[-1][0]))
    min_steps_per_time = jnp.maximum(speed / bounds.max_step, vertical_speed / bounds.max_rise)
    max_duration = jnp.minimum(rays.step, 1 / min_steps_per_time)
    time_left = rays.end_time - rays.time
    exit_times = [exit_from(band).time for band in bands_before]
    duration = _minimum([max_duration, time_left, *exit_times])
    # A step backward has the same limit as one forward.
    duration = once(jnp.where(is_moving, maximum([duration, -max_duration]), 0))

    motion, last_rate, error = _runge_kutta(rate_of, rays.motion, first_rate, duration)
    motion = once(motion)
    return _Trial(
        duration=duration,
        max_duration=max_duration,
        time_left=time_left,
        speed=speed,
        motion=motion,
        error=error,
        first_rate=first_rate,
        last_rate=last_rate,
        bands_before=bands_before,
        bands_after=bands_at(local_course, rays, sides, motion=motion, rate=last_rate),
    )


def _judge(bounds: Bounds, trial: _Trial, *, is_moving: _Mask, once: _Once) -> _Verdict:
    """Accept each step that is accurate and has kept to its cell, and find if it ends on a side."""
    duration = trial.duration
    exits = once([exit_from(band) for band in trial.bands_after])
    gap = _minimum([band_exit.time for band_exit in exits])
    span, detached_gap = jax.lax.stop_gradient((abs(duration), gap))

    rate_change = jax.tree.map(jnp.subtract, trial.last_rate, trial.first_rate)
    error_ratio = _error_ratio(bounds, trial.motion, trial.speed, trial.error)
    change_ratio = _error_ratio(bounds, trial.motion, trial.speed, rate_change)
    error_ratio, change_ratio = once([error_ratio, change_ratio])

    # The Taylor term's error is gap²/2 times the second derivative, which is rate_change/span.
    is_gap_small = abs(detached_gap) <= _MAX_GAP_FRACTION * span
    can_close_gap = is_gap_small & (detached_gap**2 / 2 * change_ratio <= span)
    lands = (can_close_gap | (detached_gap == 0)) & (gap <= trial.time_left - duration)

    since_dip = once(maximum(map(time_since_dip, trial.bands_before, trial.bands_after)))
    has_dipped = (since_dip >= 0) & (duration > 0)
    has_overshot = (detached_gap < -_MAX_OVERSHOOT_FRACTION * span) & (duration > 0)
    has_strayed = has_dipped | has_overshot
    accepted = is_moving & (error_ratio <= 1) & ~has_strayed
    accepted, lands = once((accepted, accepted & lands))
    return _Verdict(
        accepted=accepted,
        lands=lands,
        has_dipped=has_dipped,
        has_strayed=has_strayed,
        exits=exits,
        gap=gap,
        detached_gap=detached_gap,
        span=span,
        since_dip=since_dip,
        error_ratio=error_ratio,
    )


def _advance(
    course: Course, old: Marchers, *, trial: _Trial, verdict: _Verdict, once: _Once
) -> Marchers:
    """Move the rays whose step is accepted. Those that land close their gap, and cross the side."""
    accepted = verdict.accepted
    duration = trial.duration
    closing_time = jnp.where(verdict.lands, verdict.gap, 0)
    motion = _add_increment(trial.motion, closing_time, weights=[1.0], rates=[trial.last_rate])
    motion = once(select(accepted, motion, old.motion))
    new = old._replace(
        motion=motion,
        speed=jnp.where(accepted, _along_heading(motion, trial.last_rate.position), old.speed),
        time=old.time + jnp.where(accepted, duration + closing_time, 0),
        length=old.length + jnp.where(accepted, trial.speed * jax.lax.stop_gradient(duration), 0),
        caustics=old.caustics + _count_caustics(old.motion, motion),
    )
    bands = [
        band._replace(rate=band.rate + closing_time * band.acceleration)
        for band in trial.bands_after
    ]
    moves = once(_band_moves(verdict, num_boundaries=len(old.bounces)))
    return cross(course, new, bands, moves)


def _control(
    bounds: Bounds,
    *,
    old: Marchers,
    new: Marchers,
    trial: _Trial,
    verdict: _Verdict,
    is_moving: _Mask,
    once: _Once,
) -> Marchers:
    """Return the `new` rays with their next step, their status and their tally of attempts."""
    accepted = verdict.accepted
    step = _proposed_step(verdict)
    # A step that was cut short by a side says nothing of the next.
    was_cut_short = accepted & (verdict.span < trial.max_duration)
    step = once(jnp.where(was_cut_short | ~is_moving, old.step, step))

    ends_on_time = accepted & ~verdict.lands & (trial.duration >= trial.time_left)
    has_arrived = ends_on_time & (verdict.detached_gap >= 0)
    has_stalled = is_moving & (trial.speed < _STALLED_SPEED_FRACTION * old.first_speed)
    # The comparison is negated so that a step of NaN counts as lost.
    is_lost = is_moving & ~(step * old.first_speed > _MIN_STEP_FRACTION * bounds.max_step)
    status = jnp.where(has_arrived, np.int32(Status.ARRIVED), new.status)
    status = jnp.where(has_stalled, np.int32(Status.STOPPED), status)
    tally = new.tally._replace(
        attempts=old.tally.attempts + is_moving,
        rejections=old.tally.rejections + (is_moving & ~accepted),
        idle=jnp.where(new.time > old.time, 0, old.tally.idle + is_moving),
    )
    status = jnp.where(is_lost, np.int32(Status.LOST), status)
    return new._replace(step=step, status=status, tally=tally)


def _proposed_step(verdict: _Verdict) -> PerRay:
    """Return the duration that the step's error calls for, or a shorter one if the step strayed."""
    # factor = safety·error_ratio^(−1/4).
    factor = _SAFETY_FACTOR * jax.lax.rsqrt(jnp.sqrt(verdict.error_ratio))
    factor = jnp.clip(factor, _MIN_STEP_FACTOR, _MAX_STEP_FACTOR)
    # A step that strayed is tried again without its part past the turning point or the side.
    excess_time = jnp.where(verdict.has_dipped, verdict.since_dip, -verdict.detached_gap)
    useful_fraction = jnp.clip(1 - excess_time / verdict.span, _MIN_STEP_FACTOR, _MAX_RETRY_FACTOR)
    retry_factor = jnp.minimum(factor, useful_fraction)
    return verdict.span * jnp.where(verdict.has_strayed, retry_factor, factor)


def _band_moves(verdict: _Verdict, num_boundaries: int) -> list[PerRay]:
    """Return, for each band, +1 if a ray is on its high side, −1 on its low side, or else 0."""
    exits = verdict.exits
    are_on_side = [verdict.lands & (band_exit.time <= verdict.gap) for band_exit in exits]
    first_boundary = len(exits) - num_boundaries
    # A ray that bounces stays in its cell, even if a row lies on the boundary.
    bounces = functools.reduce(
        jnp.logical_or, are_on_side[first_boundary:], jnp.zeros_like(verdict.lands)
    )
    for index in range(first_boundary):
        are_on_side[index] = are_on_side[index] & ~bounces
    return [
        jnp.where(is_on_side, jnp.where(band_exit.is_by_high_side, 1.0, -1.0), 0)
        for is_on_side, band_exit in zip(are_on_side, exits, strict=True)
    ]


def _opaque_ones(rays: Marchers) -> PerRay:
    """Return ones that XLA cannot fold away, for `computed_once`."""
    return jnp.where(rays.tally.attempts >= 0, 1, jax.lax.stop_gradient(rays.first_speed))


def _minimum(times: Sequence[PerRay]) -> PerRay:
    """Return the elementwise minimum, with a derivative that is safe, as that of `maximum` is."""
    return functools.reduce(lambda first, second: jnp.where(second < first, second, first), times)


def _along_heading(motion: Motion, vector: list[Array]) -> PerRay:
    return total(v * e for v, e in zip(vector, motion.heading, strict=True))[0]


def _increment(duration: PerRay, weights: Sequence[float], rates: Sequence[Motion]) -> Motion:
    """Return duration·Σ weights[i]·rates[i]."""

    def weighted_sum(*slopes: Array) -> Array:
        pairs = zip(weights, slopes, strict=True)
        return duration[None] * total(weight * slope for weight, slope in pairs if weight != 0)

    return jax.tree.map(weighted_sum, *rates)


def _add_increment(
    motion: Motion, duration: PerRay, weights: Sequence[float], rates: Sequence[Motion]
) -> Motion:
    return jax.tree.map(jnp.add, motion, _increment(duration, weights, rates))


def _runge_kutta(
    rate_of: jax.stages.Wrapped, start: Motion, first_rate: Motion, duration: PerRay
) -> tuple[Motion, Motion, Motion]:
    """Return the motion at the step's end, its rate there, and the estimate of its error."""
    motion = start
    rates = [first_rate]
    for weights in _TABLEAU:
        motion = _add_increment(start, duration, weights, rates)
        rates.append(rate_of(motion))
    return motion, rates[-1], _increment(duration, _ERROR_WEIGHTS, rates)


def _error_ratio(bounds: Bounds, motion: Motion, speed: PerRay, error: Motion) -> PerRay:
    """Return the largest part of the `error` in a `motion`, divided by what a step may have."""
    motion, error = jax.lax.stop_gradient((motion, error))

    def max_norm(parts: list[Array]) -> PerRay:
        return functools.reduce(jnp.maximum, (abs(row) for part in parts for row in part))

    def frame_norm(frame: Motion) -> PerRay:
        return jnp.maximum(max_norm(frame.spread) / bounds.size, max_norm(frame.tilt) * speed)

    relative_errors = [max_norm(error.position) / bounds.size, max_norm(error.heading)]
    if motion.spread:
        # A frame can grow without bound, and its error counts against its size.
        relative_errors.append(_FRAME_ERROR_WEIGHT * frame_norm(error) / frame_norm(motion))
    if motion.loss:
        # The loss is a time. Per wavelength it is about a thousandth of the travel time at most.
        relative_errors.append(max_norm(error.loss) * speed / bounds.size)
    ratio = functools.reduce(jnp.maximum, relative_errors) / bounds.step_error
    # NaN becomes infinity, so that the step is rejected and shrinks.
    return jnp.where(ratio >= 0, ratio, np.inf)


def _count_caustics(before: Motion, after: Motion) -> Array | int:
    """Return how many caustics a step has passed: the negative eigenvalues of ξ_before⁻¹·ξ_after.

    There is one if its determinant is negative. In 3D there are two if its determinant is positive
    and its trace is negative.
    """
    if not before.spread:
        return 0
    spread_before = jax.lax.stop_gradient(matrix_of(before.spread))
    spread_after = jax.lax.stop_gradient(matrix_of(after.spread))
    determinants = matrices.determinant(spread_before) * matrices.determinant(spread_after)
    count = (determinants < 0).astype(np.int32)
    if len(spread_before) == 2:
        transfer = matrices.product(matrices.inverse(spread_before), spread_after)
        trace = total(matrices.diagonal(transfer))
        count += 2 * ((determinants > 0) & (trace < 0)).astype(np.int32)
    return count

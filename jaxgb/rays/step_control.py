"""One attempt at an adaptive step, for many rays at once.

`attempt_step` takes a trial step, which is cut short to land on a boundary if one is ahead. It
accepts the step if its error is small enough and it did not go through a boundary, reflects the
rays that have landed, chooses the next step, and ends the rays that no longer matter. The loop over
the attempts is in `adaptive_steps`.

A ray's `sign` is +1 if it moves along its heading, and −1 if against it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..numerics.loops import select
from ..numerics.matrices import AnyArray, dot, maximum, modulus
from ..scene.boundaries import reflection_of
from ..scene.medium import EDGE_ROUNDINGS
from .equations import Equations, PerRay, RayParameters, State, state_size
from .reflection import Approach, Touch, approach, bounce, find_touch
from .runge_kutta import ERROR_ORDER, MAX_TURN

RayMask = Bool[Array, " rays"]

# The controller aims a little under the allowed error, so that few steps are rejected.
_SAFETY_FACTOR = 0.8
# The estimate of the error is valid only near the present step, so one attempt shrinks the step by
# at most this factor,
_MIN_STEP_FACTOR = 0.2
# and grows it by at most this one.
_MAX_STEP_FACTOR = 2.0
# A step that went through a boundary is shortened at least by this factor.
_OVERSHOOT_STEP_FACTOR = 0.5
# A ray never reaches a zero of the speed. Below this fraction of its first speed it is ended, and
# so spends no attempts on the approach.
_STALLED_SPEED_FRACTION = 0.01
# A ray is lost if its step has shrunk to this fraction of the longest, as it does before a NaN.
_MIN_STEP_FRACTION = 1e-11
# A ray is absorbed if one bounce takes it from this many times `min_amplitude` to below that. The
# image of any fainter ray is itself within the tolerance.
_ABSORPTION_RATIO = 10.0
# A ray's time is a sum of steps, so it has reached its end if it is within this many roundings.
_END_TIME_ROUNDINGS = 4


class Limits(NamedTuple):
    """The accuracy and the conditions for stopping, which apply to all rays.

    Attributes:
        step_error: The maximum error of one step, in the units of `RayParameters.scale`.
        box: Stop a ray that leaves these bounds.
        max_length: Stop a ray that has gone this far.
        min_amplitude: Stop a ray once the product of its reflection coefficients falls below this.
        finishes_leg: Whether a ray that is absorbed first goes on to its next bounce, at the
            amplitude that it had. The wave that came in is the image of that leg.
        band: The lowest frequency that the rays carry, as a fraction of the frequency of their
            wavenumber. It decides how near to a boundary a ray must turn to graze it.
    """

    step_error: Float[AnyArray, ""]
    box: Float[AnyArray, "n 2"] | None = None
    max_length: Any = np.inf
    min_amplitude: Any = 0.0
    finishes_leg: Any = False
    band: Any = 1.0


class Progress(NamedTuple):
    """Rays between two attempts.

    Attributes:
        state: The numbers that are integrated.
        time: The travel time so far.
        turned: The continuous argument of the determinant of `equations.Gauge`.
        step: The duration of the next attempt.
        error: The sum of the errors of the accepted steps.
        length: The distance travelled.
        strength: The modulus of the product of the reflection coefficients.
        is_last_leg: Whether the ray stops at its next bounce.
        is_done: Whether it has stopped.
        is_lost: Whether it stopped because no step is short enough.
    """

    state: State
    time: PerRay
    turned: PerRay
    step: PerRay
    error: PerRay
    length: PerRay
    strength: PerRay
    is_last_leg: RayMask
    is_done: RayMask
    is_lost: RayMask


def attempt_step(
    equations: Equations,
    limits: Limits,
    parameters: RayParameters,
    old: Progress,
    *,
    step: Callable[[State, PerRay], tuple[State, State]],
    is_active: RayMask,
) -> tuple[Progress, Touch | None]:
    """Try a step, bounce if it lands on a boundary, and choose the next step or stop.

    Args:
        old: The rays before the attempt.
        step: Takes the states and the durations, and returns the new states and their errors.
        is_active: The rays that take part. The others stay as they are.

    Returns:
        The rays after the attempt, and the boundary that each touched, if the medium has any.
    """
    duration, approach_before = _trial_duration(equations, parameters, old, is_active)
    state, local_error = step(old.state, parameters.sign * duration)

    turn = equations.turn(state, parameters.gauge, old.turned)
    error = _error_norm(equations, parameters, local_error, old.state)
    error_ratio = jnp.nan_to_num(error / limits.step_error, nan=np.inf)
    error_ratio = jnp.where(abs(turn) > MAX_TURN, np.inf, error_ratio)
    accepted = (error_ratio <= 1) & is_active
    new = old._replace(
        state=state, time=old.time + duration, turned=old.turned + turn, error=old.error + error
    )

    touch = None
    went_through = jnp.zeros_like(is_active)
    is_outside = jnp.zeros_like(is_active)
    if approach_before is not None:
        new, touch, went_through, is_outside = _reflect(
            equations,
            limits,
            parameters,
            new,
            approach_before=approach_before,
            duration=duration,
            accepted=accepted,
        )
        accepted &= ~went_through

    # The choice of the next step and of the end has no derivative.
    displacement = jax.lax.stop_gradient(new.state - old.state)[: equations.dim]
    distance = jnp.sqrt(dot(displacement, displacement))
    duration = jax.lax.stop_gradient(duration)
    is_full_step = accepted & (abs(duration) >= old.step)
    factor = _step_factor(error_ratio, went_through)
    factor = jnp.where(is_full_step, jnp.minimum(factor, parameters.max_step / distance), factor)
    # A step that was cut short, by a boundary or by the end, says nothing of the next one.
    keeps_step = (accepted & ~is_full_step) | ~is_active
    next_step = jnp.where(keeps_step, old.step, abs(duration) * factor)

    has_stalled = _has_stalled(parameters, duration=duration, distance=distance)
    new = new._replace(length=old.length + distance)
    has_ended = _has_ended(limits, parameters, new, is_outside) | (is_full_step & has_stalled)
    new = select(accepted, new._replace(is_done=has_ended), old)
    # The comparison is negated so that a step of NaN also counts as lost.
    step_is_usable = next_step * parameters.speed > _MIN_STEP_FRACTION * parameters.max_step
    is_lost = old.is_lost | ~step_is_usable
    return new._replace(step=next_step, is_done=new.is_done | is_lost, is_lost=is_lost), touch


def _trial_duration(
    equations: Equations, parameters: RayParameters, progress: Progress, is_active: RayMask
) -> tuple[PerRay, Approach | None]:
    """Return the duration of the next attempt, and how the rays approach any boundaries.

    The duration is cut short at the ray's end time and at the nearest boundary. It is negative for
    a ray that has ended just past a boundary, and must step back on to it.
    """
    duration = jnp.minimum(progress.step, parameters.end_time - progress.time)
    current_approach = None
    if equations.medium.boundaries:
        current_approach = approach(equations.medium, progress.state, parameters.sign)
        # This is the minimum over the boundaries, in a form whose derivative is never NaN.
        time_to_nearest = -maximum(-current_approach.time_to_boundary)
        duration = jnp.maximum(jnp.minimum(duration, time_to_nearest), -progress.step)
    return jnp.where(is_active, duration, 0), current_approach


def _error_norm(
    equations: Equations, parameters: RayParameters, error: State, state: State
) -> PerRay:
    """Return the maximum over the rows of a step's `error`, each in its own unit."""
    error, state = jax.lax.stop_gradient((error, state))
    scaled_error = abs(error) * parameters.scale
    if not equations.has_frame:
        return scaled_error.max(0)
    # A frame can grow without bound, so its error is relative once it is larger than its unit.
    n = equations.dim
    frame_rows = slice(state_size(n, frame=False), state_size(n, frame=True))
    frame_size = jnp.maximum(jnp.max(abs(state[frame_rows]) * parameters.scale[frame_rows], 0), 1)
    return scaled_error.at[frame_rows].multiply(1 / frame_size[None]).max(0)


def _step_factor(error_ratio: PerRay, went_through: RayMask) -> PerRay:
    """Return the next step over this one, from this one's error over the allowed error."""
    factor = _SAFETY_FACTOR * error_ratio ** (-1 / (ERROR_ORDER + 1))
    factor = jnp.clip(factor, _MIN_STEP_FACTOR, _MAX_STEP_FACTOR)
    return jnp.where(went_through, jnp.minimum(factor, _OVERSHOOT_STEP_FACTOR), factor)


def _has_stalled(parameters: RayParameters, *, duration: PerRay, distance: PerRay) -> RayMask:
    """Return whether a long step moved the ray far less than its first speed would have."""
    distance_at_first_speed = parameters.speed * abs(duration)
    is_slow = distance < _STALLED_SPEED_FRACTION * distance_at_first_speed
    return is_slow & (distance_at_first_speed > parameters.max_step)


def _has_ended(
    limits: Limits, parameters: RayParameters, progress: Progress, is_outside: RayMask
) -> RayMask:
    """Return whether each ray has reached its end time or one of the `limits`."""
    rounding = _END_TIME_ROUNDINGS * jnp.finfo(progress.time.dtype).eps
    # A ray that is outside the water must first step back, even if its time is up.
    has_ended = (progress.time >= parameters.end_time * (1 - rounding)) & ~is_outside
    has_ended |= (progress.length > limits.max_length) | (progress.strength < limits.min_amplitude)
    if limits.box is not None:
        position = progress.state[: len(limits.box)]
        has_ended |= ((position < limits.box[:, :1]) | (position > limits.box[:, 1:])).any(0)
    return has_ended


def _reflect(
    equations: Equations,
    limits: Limits,
    parameters: RayParameters,
    stepped: Progress,
    *,
    approach_before: Approach,
    duration: PerRay,
    accepted: RayMask,
) -> tuple[Progress, Touch, RayMask, RayMask]:
    """Reflect the rays whose step has landed on a boundary.

    Returns:
        The rays after any bounce, and what each touched. Then come those that went through a
        boundary, whose step must be rejected, and those that are outside one and still moving away.
    """
    medium = equations.medium
    state = stepped.state
    wavenumber = parameters.scale[0]
    approach_after = approach(medium, state, parameters.sign)
    # A ray is on a boundary if it is within one step's error of it, or within its rounding.
    rounding = EDGE_ROUNDINGS * jnp.finfo(state.dtype).eps * abs(state[: equations.dim]).max(0)
    tolerance = jnp.maximum(limits.step_error / wavenumber, rounding)
    touch, went_through = find_touch(
        approach_before,
        approach_after,
        end_time=stepped.time,
        end_range=state[0],
        duration=duration,
        tolerance=tolerance,
        wavenumber=limits.band * wavenumber,
    )
    # A step that is rejected touches nothing.
    is_kept = accepted & ~went_through
    touch = touch._replace(
        boundary=jnp.where(is_kept, touch.boundary, -1), sine=jnp.where(is_kept, touch.sine, 0)
    )
    is_outside = ((approach_after.gap < -tolerance[None]) & (approach_after.rate < 0)).any(0)
    state, enters_boundary = bounce(
        state, parameters.sign, approach_after, touch, has_frame=equations.has_frame
    )

    coefficient = reflection_of(
        medium.boundaries, touch.bounce_boundary, touch.sine, touch.speed, touch.footprint
    )
    strength = stepped.strength * modulus(jax.lax.stop_gradient(coefficient))
    is_last_leg = stepped.is_last_leg | is_absorbed(limits, stepped.strength, strength)
    # An absorbed ray keeps its strength for one last leg.
    strength = jnp.where(is_last_leg, stepped.strength, strength)
    turned = stepped.turned + equations.turn(state, parameters.gauge, stepped.turned)
    is_extinguished = enters_boundary | (stepped.is_last_leg & touch.bounces)
    bounced = stepped._replace(
        state=state,
        turned=turned,
        strength=jnp.where(is_extinguished, 0, strength),
        is_last_leg=is_last_leg,
    )
    return bounced, touch, went_through, is_outside


def is_absorbed(limits: Limits, before: AnyArray, after: AnyArray) -> Bool[AnyArray, "..."]:
    """Return whether a bounce with these strengths before and after is followed by a last leg."""
    was_strong = before > _ABSORPTION_RATIO * limits.min_amplitude
    return limits.finishes_leg & was_strong & (after < limits.min_amplitude)

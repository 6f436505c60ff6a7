"""Rays that each choose their own steps, land on boundaries, and stop where they no longer matter.

The state is stored after every attempt at a step, accepted or not, so the shapes are static. The
steps depend on y, so a result is smooth in y only to within their error.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..numerics.loops import largest, select
from ..numerics.matrices import AnyArray, dot, greatest, modulus, namespace
from ..runtime import devices, jets
from ..runtime.engines import Engine, HostEngine, assign, stage, take
from ..runtime.programs import Fixed
from ..scene.boundaries import reflection_of
from ..scene.medium import EDGE_ROUNDINGS
from .equations import Equations, PerRay, RayParameters, Rays, State, state_size
from .reflection import Approach, Touch, approach, bounce, meet
from .runge_kutta import ERROR_ORDER, LARGEST_TURN, in_blocks

# The usual controller of a step aims a little under the allowed error,
_SAFETY = 0.8
# and changes the step by a bounded factor.
_MIN_FACTOR = 0.2
_MAX_FACTOR = 2.0
# A step that went through a boundary is shortened at least by this factor.
_OVERSHOOT_FACTOR = 0.5
# A ray never reaches a zero of the speed. Below this fraction of its first speed it is ended, and
# so spends no attempts on the approach.
_STALLED_SPEED = 0.01
# A ray is lost if its step has shrunk to this fraction of the longest, as it does before a NaN.
_MIN_STEP = 1e-11
# A ray is absorbed if one bounce takes it from this many times `min_amplitude` to below that. The
# image of any fainter ray is itself within the tolerance.
_ABSORBED = 10.0
# The host advances so many rays by so many attempts in one call. That hides the call's own cost,
# yet wastes little on rays that end early. Between boundaries, a few rays take far more steps.
_FREE_BLOCK = 192, 32
_BOUNDED_BLOCK = 64, 64
# The `band` of rays that carry no wave, and so ignore a boundary that they only come close to.
NO_GRAZING = 1e10


class Limits(NamedTuple):
    """What applies to all rays.

    Attributes:
        step_error: The most for one step, in the units of `RayParameters.scale`.
        box: Stop a ray that leaves it.
        max_length: Stop a ray that has gone this far.
        min_amplitude: Stop a ray once the product of its reflection coefficients falls below this.
        finishes_leg: Whether a ray that is absorbed first goes on to its next bounce, at the
            amplitude that it had. The wave that came in is the image of that leg.
        band: The lowest frequency that the rays carry, over that of their wavenumber.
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
        step: The duration of the next attempt.
        error: The sum over the accepted steps.
        strength: The modulus of the product of the reflection coefficients.
        is_last_leg: Whether the ray stops at its next bounce.
        is_lost: Whether it stopped because no step is short enough.
    """

    state: State
    time: PerRay
    turned: PerRay
    step: PerRay
    error: PerRay
    length: PerRay
    strength: PerRay
    is_last_leg: Bool[Array, " rays"]
    is_done: Bool[Array, " rays"]
    is_lost: Bool[Array, " rays"]


class Trajectory(NamedTuple):
    """The rays at the start and after each attempt. `touch` is what that attempt met."""

    state: Float[Array, "size steps rays"]
    time: Float[Array, "steps rays"]
    turned: Float[Array, "steps rays"]
    strength: Float[Array, "steps rays"]
    touch: Touch | None


def trace(
    engine: Engine, equations: Equations, rays: Rays, limits: Limits, max_attempts: int
) -> tuple[Progress, Trajectory]:
    """Follow the rays to their ends, or for so many attempts."""
    equations, progress = equations.with_fixed_materials(), _at_start(rays)
    if isinstance(engine, HostEngine):
        return _trace_on_host(engine, equations, progress, rays.parameters, limits, max_attempts)
    first = _at_rest(equations, progress)
    items = progress, rays.parameters
    progress, steps = _advance(equations, limits, max_attempts, max_attempts, items)
    return progress, jax.tree.map(lambda *parts: jnp.concatenate(parts, -2), first, steps)


def _trace_on_host(
    engine: HostEngine,
    equations: Equations,
    progress: Progress,
    parameters: RayParameters,
    limits: Limits,
    max_attempts: int,
) -> tuple[Progress, Trajectory]:
    """In rounds, each of which takes only the rays that have not ended."""
    # Every round must find jets in the same places, or it would compile again.
    progress = jets.as_jets(progress, example=(equations, progress))
    first, progress = _at_rest(equations, progress), jax.tree.map(np.array, progress)
    limits, rounds, shared = jax.tree.map(np.asarray, limits), [], {}
    width, per_round = _BOUNDED_BLOCK if equations.medium.boundaries else _FREE_BLOCK
    advance = dataclasses.replace(_advance, block=width)
    for attempts in range(max_attempts, 0, -per_round):
        if not len(live := engine.where(~progress.is_done)):
            break
        count = np.int32(min(attempts, per_round))
        if count not in shared:
            shared[count] = Fixed(equations, limits, per_round, count)
        advanced, steps = engine.map(advance, shared[count], take((progress, parameters), live))
        assign(progress, (..., live), advanced)
        # NumPy writes a slice several times faster than a list of places.
        rounds.append((slice(None) if len(live) == len(progress.is_done) else live, steps))
        if engine.is_rehearsal:
            break

    last, rows = _at_rest(equations, progress), 1 + per_round * len(rounds)
    last = jets.as_jets(last, example=progress)
    trajectory = jax.tree.map(lambda row: np.repeat(row, rows, -2), last)
    assign(trajectory, (..., slice(1), slice(None)), first)
    for index, (live, steps) in enumerate(rounds):
        start = 1 + per_round * index
        assign(trajectory, (..., slice(start, start + per_round), live), steps)
    return progress, trajectory


def _at_start(rays: Rays) -> Progress:
    parameters = rays.parameters
    xp = namespace(parameters.speed)
    zero, no = xp.zeros_like(parameters.speed), xp.zeros(parameters.speed.shape, bool)
    return Progress(
        state=rays.state,
        time=zero,
        turned=rays.turned,
        step=parameters.max_step / parameters.speed,
        error=zero,
        length=zero,
        strength=zero + 1,
        is_last_leg=no,
        is_done=parameters.end_time <= 0,
        is_lost=no,
    )


def _row(equations: Equations, progress: Progress, touch: Touch | None = None) -> Trajectory:
    if equations.medium.boundaries and touch is None:
        touch = Touch.none(jets.detached(progress.time))
    return Trajectory(progress.state, progress.time, progress.turned, progress.strength, touch)


def _at_rest(equations: Equations, progress: Progress) -> Trajectory:
    """A trajectory of one row, in which nothing happens."""
    return jax.tree.map(lambda values: values[..., None, :], _row(equations, progress))


# Under `vmap`, a CPU copies all the stages of a step at each stage, and takes twice as long.
@stage("Compiling the rays", in_turn=True)
def _advance(
    equations: Equations, limits: Limits, rows: int, count: Any, items: tuple
) -> tuple[Progress, Trajectory]:
    """`count` more attempts, in a trajectory of so many `rows`."""
    limits = jax.lax.stop_gradient(limits)

    def advance_block(step: Callable, block: tuple[Progress, RayParameters]) -> tuple:
        @jax.checkpoint
        def attempt_or_rest(progress: Progress, index: Array) -> tuple[Progress, Trajectory]:
            moves = ~progress.is_done & (index < count)

            def attempt(progress: Progress) -> tuple[Progress, Trajectory]:
                progress, touch = _attempt(equations, step, limits, block[1], progress, moves)
                return progress, _row(equations, progress, touch)

            # A GPU would wait on the host to take a branch.
            if devices.is_gpu():
                return attempt(progress)
            any_moves = largest(jnp.sum(moves, dtype=np.int32)) > 0
            return jax.lax.cond(any_moves, attempt, lambda p: (p, _row(equations, p)), progress)

        return jax.lax.scan(attempt_or_rest, block[0], jnp.arange(rows, dtype=np.int32))

    progress, steps = in_blocks(equations, advance_block, items)
    return progress, steps._replace(state=steps.state.swapaxes(0, 1))


def _attempt(
    equations: Equations,
    step: Callable,
    limits: Limits,
    parameters: RayParameters,
    old: Progress,
    moves: Bool[Array, " rays"],
) -> tuple[Progress, Touch | None]:
    """Try a step, bounce if it lands on a boundary, and choose the next step or stop."""
    duration, before = jnp.minimum(old.step, parameters.end_time - old.time), None
    if equations.medium.boundaries:
        before = approach(equations.medium, old.state, parameters.sign)
        duration = jnp.maximum(jnp.minimum(duration, -greatest(-before.time_to_wall)), -old.step)
    duration = jnp.where(moves, duration, 0)
    state, local_error = step(old.state, parameters.sign * duration)

    turn = equations.turn(state, parameters.gauge, old.turned)
    error = _error_norm(equations, parameters, local_error, old.state)
    error_ratio = jnp.nan_to_num(error / limits.step_error, nan=np.inf)
    error_ratio = jnp.where(abs(turn) > LARGEST_TURN, np.inf, error_ratio)
    accepted = (error_ratio <= 1) & moves
    new = old._replace(
        state=state, time=old.time + duration, turned=old.turned + turn, error=old.error + error
    )
    touch, went_through, is_outside = None, jnp.zeros_like(moves), jnp.zeros_like(moves)
    if before is not None:
        new, touch, went_through, is_outside = _reflect(
            equations, limits, parameters, before, new, duration=duration, accepted=accepted
        )
        accepted &= ~went_through

    displacement = jax.lax.stop_gradient(new.state - old.state)[: equations.dim]
    distance, duration = jnp.sqrt(dot(displacement, displacement)), jax.lax.stop_gradient(duration)
    # A step that was cut short, by a boundary or by the end, says nothing of the next one.
    is_full = accepted & (abs(duration) >= old.step)
    factor = _step_factor(error_ratio, went_through)
    factor = jnp.where(is_full, jnp.minimum(factor, parameters.max_step / distance), factor)
    next_step = jnp.where(accepted & ~is_full | ~moves, old.step, abs(duration) * factor)

    free_distance = parameters.speed * abs(duration)
    has_stalled = (distance < _STALLED_SPEED * free_distance) & (
        free_distance > parameters.max_step
    )
    new = new._replace(length=old.length + distance)
    has_ended = _has_ended(limits, parameters, new, is_outside) | is_full & has_stalled
    new = new._replace(is_done=has_ended)
    new = select(accepted, new, old)
    is_lost = old.is_lost | ~(next_step * parameters.speed > _MIN_STEP * parameters.max_step)
    return new._replace(step=next_step, is_done=new.is_done | is_lost, is_lost=is_lost), touch


def _error_norm(
    equations: Equations, parameters: RayParameters, error: State, state: State
) -> PerRay:
    error, state = jax.lax.stop_gradient((error, state))
    errors, n = abs(error) * parameters.scale, equations.dim
    if not equations.has_frame:
        return errors.max(0)
    # A frame can grow without bound, and its error counts against its size.
    frame = slice(state_size(n, frame=False), state_size(n, frame=True))
    size = jnp.maximum(jnp.max(abs(state[frame]) * parameters.scale[frame], 0), 1)
    return errors.at[frame].multiply(1 / size[None]).max(0)


def _step_factor(error_ratio: PerRay, went_through: Bool[Array, " rays"]) -> PerRay:
    factor = jnp.clip(_SAFETY * error_ratio ** (-1 / (ERROR_ORDER + 1)), _MIN_FACTOR, _MAX_FACTOR)
    return jnp.where(went_through, jnp.minimum(factor, _OVERSHOOT_FACTOR), factor)


def _has_ended(
    limits: Limits, parameters: RayParameters, progress: Progress, is_outside: Array
) -> Bool[Array, " rays"]:
    """A ray that `is_outside` the water must first step back, even if its time is up."""
    rounding = 4 * jnp.finfo(progress.time.dtype).eps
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
    before: Approach,
    stepped: Progress,
    *,
    duration: PerRay,
    accepted: Bool[Array, " rays"],
) -> tuple[Progress, Touch, Bool[Array, " rays"], Bool[Array, " rays"]]:
    """The rays after any bounce; the touch; and which went through a boundary, or just past one."""
    medium, state, wavenumber = equations.medium, stepped.state, parameters.scale[0]
    after = approach(medium, state, parameters.sign)
    # A ray is on a boundary if it is within one step's error of it, or within its rounding.
    rounding = EDGE_ROUNDINGS * jnp.finfo(state.dtype).eps * abs(state[: equations.dim]).max(0)
    tolerance = jnp.maximum(limits.step_error / wavenumber, rounding)
    touch, went_through = meet(
        before,
        after,
        end=stepped.time,
        end_range=state[0],
        step=duration,
        slack=tolerance,
        wavenumber=limits.band * wavenumber,
    )
    counts = accepted & ~went_through
    touch = touch._replace(
        wall=jnp.where(counts, touch.wall, -1), sine=jnp.where(counts, touch.sine, 0)
    )
    is_outside = ((after.gap < -tolerance[None]) & (after.rate < 0)).any(0)
    state, enters_boundary = bounce(state, parameters.sign, after, touch, equations.has_frame)

    coefficient = reflection_of(
        medium.boundaries, touch.bounce_wall, touch.sine, touch.speed, touch.footprint
    )
    strength = stepped.strength * modulus(jax.lax.stop_gradient(coefficient))
    is_last_leg = stepped.is_last_leg | is_absorbed(limits, stepped.strength, strength)
    strength = jnp.where(is_last_leg, stepped.strength, strength)
    bounced = stepped._replace(
        state=state,
        turned=stepped.turned + equations.turn(state, parameters.gauge, stepped.turned),
        strength=jnp.where(enters_boundary | stepped.is_last_leg & touch.bounces, 0, strength),
        is_last_leg=is_last_leg,
    )
    return bounced, touch, went_through, is_outside


def is_absorbed(limits: Limits, before: AnyArray, after: AnyArray) -> Bool[AnyArray, "..."]:
    """Whether a bounce with these strengths is followed by one last leg."""
    was_strong = before > _ABSORBED * limits.min_amplitude
    return limits.finishes_leg & was_strong & (after < limits.min_amplitude)

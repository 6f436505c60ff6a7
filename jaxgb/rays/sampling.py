"""Adaptive rays at any times.

The state at a time is one more step from the stored state before it, so one trace serves any
lattice of times.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..numerics.loops import last_at_most, least_from_here
from ..numerics.matrices import AnyArray, namespace
from ..runtime import jets
from ..runtime.checks import real_dtype
from ..runtime.engines import Engine, stage, take
from .adaptive_steps import Trajectory
from .echoes import Blend, FreePassage, Passage, at_touch, history_of
from .equations import Equations, Gauge, RayParameters, State
from .reflection import Touch, focused
from .runge_kutta import in_blocks

# Points in one call from the host.
_BLOCK = 1024
# A time within this many roundings of a ray's last counts as reached.
_TIME_ROUNDINGS = 8


class RaySamples(NamedTuple):
    """Points on rays, with c and ∇c there. `touches` is the most that any ray has."""

    state: State
    turned: Float[Array, " points"]
    speed: Float[Array, " points"]
    gradient: Float[Array, "n points"]
    reached: Bool[Array, " points"]
    passage: Passage | FreePassage
    touches: Any


class _Step(NamedTuple):
    """From a stored state to a wanted time. `touches` are the last before that, and the next."""

    state: State
    turned: Float[Array, " points"]
    stored_time: Float[Array, " points"]
    time: Float[Array, " points"]
    reached: Bool[Array, " points"]
    sign: Float[Array, " points"]
    gauge: Gauge
    blur: Float[Array, " points"]
    touches: tuple[Touch, Touch] | None


def sample_rays(
    engine: Engine,
    equations: Equations,
    parameters: RayParameters,
    trajectory: Trajectory,
    ray: Int[AnyArray, " points"],
    time: Float[AnyArray, " points"],
    *,
    blur: Float[AnyArray, " points"],
    max_touches: int,
) -> RaySamples:
    """Each `ray` at its `time`, with a frame that is smooth over ± `blur` round a bounce.

    Without room for touches, the samples tell nothing of the boundaries.
    """
    stored, reached = _stored_step(*jets.detached((trajectory, ray, time)))
    stored_values = trajectory.state, trajectory.turned, trajectory.time
    step = _Step(
        *jax.tree.map(lambda values: values[..., stored, ray], stored_values),
        time=time,
        reached=reached,
        sign=parameters.sign[ray],
        gauge=take(parameters.gauge, ray),
        blur=blur,
        touches=None,
    )
    shared = (equations.with_fixed_materials(),)
    if trajectory.touch is None or not max_touches:
        state, turned, speed, gradient, _ = engine.map(_step_to, shared, step)
        passage = FreePassage(namespace(reached).ones(reached.shape, real_dtype()))
        return RaySamples(state, turned, speed, gradient, reached, passage, 0)

    counts = (jets.detached(trajectory.touch.wall) >= 0).cumsum(0, dtype=np.int32)
    room = min(max_touches, int(counts.max())) if engine.is_on_host else max_touches
    history = history_of(engine, equations.medium, trajectory.touch, counts, room)
    # A ray that turns short of a boundary does so between two stored states.
    last = counts[stored, ray]
    following = at_touch(jets.detached(history.touches), ray, last + 1)
    last += (following.wall >= 0) & ~following.bounces & (following.time < jets.detached(time))
    touches = at_touch(history.touches, ray, last), at_touch(history.touches, ray, last + 1)
    state, turned, speed, gradient, blend = engine.map(
        _step_to, shared, step._replace(touches=touches)
    )
    passage = Passage(history, ray, last, blend)
    return RaySamples(state, turned, speed, gradient, reached, passage, counts[-1].max())


def _stored_step(
    trajectory: Trajectory, ray: AnyArray, time: AnyArray
) -> tuple[Int[AnyArray, " points"], Bool[AnyArray, " points"]]:
    """The last stored state before each time, and whether the ray got that far."""
    xp = namespace(trajectory.time)
    # A state past a boundary is later than the bounce that follows it, and must not be found.
    stored = last_at_most(least_from_here(trajectory.time), ray, time)
    rounding = _TIME_ROUNDINGS * xp.finfo(trajectory.time.dtype).eps
    reached = time <= trajectory.time[-1, ray] * (1 + rounding)
    return stored, reached


@stage("Compiling the rays", block=_BLOCK, in_turn=True)
def _step_to(equations: Equations, step: _Step) -> tuple[Any, Any, Any, Any, Any]:
    """The state, its `turned`, c, ∇c and the `Blend`."""
    duration = jnp.where(step.reached, step.time - step.stored_time, 0) * step.sign
    state = in_blocks(
        equations, lambda stepper, block: jax.checkpoint(stepper)(*block)[0], (step.state, duration)
    )
    turned, blend = step.turned + equations.turn(state, step.gauge, step.turned), None
    if step.touches is not None:
        previous, following = step.touches
        blend = Blend.at(step.time, step.blur, previous.time, following.time)
        if equations.has_frame:
            focusing = previous.focusing * blend.previous + following.focusing * blend.following
            state = focused(state, step.sign * focusing)
            turned += equations.turn(state, step.gauge, turned)
    return state, turned, *equations.medium.with_gradient(state[: equations.dim]), blend

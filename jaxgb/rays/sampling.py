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
from ..runtime.engines import Engine, stage, take, take_from_table
from .adaptive_steps import Trajectory
from .echoes import Blend, FreePassage, History, Passage, at_touch, history_of
from .equations import Equations, Gauge, RayParameters, State
from .reflection import Touch, focused
from .runge_kutta import in_blocks

# Points in one call from the host.
_BLOCK = 2048
# A time within this many roundings of a ray's last counts as reached.
_TIME_ROUNDINGS = 8


class RaySamples(NamedTuple):
    """Points on rays, with c and ∇c there."""

    state: State
    turned: Float[Array, " points"]
    speed: Float[Array, " points"]
    gradient: Float[Array, "n points"]
    reached: Bool[Array, " points"]
    passage: Passage | FreePassage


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


class TracedRays(NamedTuple):
    """Rays that are ready to be sampled.

    Attributes:
        search_times: Those of the stored states, made to ascend. A state past a boundary is later
            than the bounce that follows it, and must not be found.
        touch_counts: How often each ray has touched a boundary by each stored state.
        history: None if the samples are to tell nothing of the boundaries.
    """

    equations: Equations
    parameters: RayParameters
    trajectory: Trajectory
    search_times: Float[AnyArray, "steps rays"]
    touch_counts: Int[AnyArray, "steps rays"] | None
    history: History | None

    @classmethod
    def of(
        cls,
        engine: Engine,
        equations: Equations,
        parameters: RayParameters,
        trajectory: Trajectory,
        *,
        max_touches: int,
    ) -> "TracedRays":
        counts = history = None
        if trajectory.touch is not None and max_touches:
            counts = (jets.detached(trajectory.touch.wall) >= 0).cumsum(0, dtype=np.int32)
            room = min(max_touches, int(counts.max())) if engine.is_on_host else max_touches
            history = history_of(engine, equations.medium, trajectory.touch, counts, room)
        search_times = least_from_here(jets.detached(trajectory.time))
        equations = equations.with_fixed_materials()
        return cls(equations, parameters, trajectory, search_times, counts, history)

    @property
    def touches(self) -> Any:
        """The most that any ray has."""
        return 0 if self.touch_counts is None else self.touch_counts[-1].max()

    def sample(
        self,
        engine: Engine,
        ray: Int[AnyArray, " points"],
        time: Float[AnyArray, " points"],
        *,
        blur: Float[AnyArray, " points"],
    ) -> RaySamples:
        """Each `ray` at its `time`, with a frame that is smooth over ± `blur` round a bounce."""
        trajectory, history, plain_time = self.trajectory, self.history, jets.detached(time)
        xp, stored = namespace(self.search_times), last_at_most(self.search_times, ray, plain_time)
        rounding = _TIME_ROUNDINGS * xp.finfo(self.search_times.dtype).eps
        reached = plain_time <= self.search_times[-1][ray] * (1 + rounding)
        step = _Step(
            *take_from_table((trajectory.state, trajectory.turned, trajectory.time), stored, ray),
            time=time,
            reached=reached,
            sign=self.parameters.sign[ray],
            gauge=take(self.parameters.gauge, ray),
            blur=blur,
            touches=None,
        )
        if history is None or self.touch_counts is None:
            state, turned, speed, gradient, _ = engine.map(_step_to, (self.equations,), step)
            passage = FreePassage(xp.ones(reached.shape, real_dtype()))
            return RaySamples(state, turned, speed, gradient, reached, passage)

        # A ray that turns short of a boundary does so between two stored states.
        last = take_from_table(self.touch_counts, stored, ray)
        plain = jets.detached(history.touches)
        turning_times = xp.where((plain.wall >= 0) & ~plain.bounces, plain.time, np.inf)
        last += at_touch(turning_times, ray, last + 1) < plain_time
        touches = at_touch(history.touches, ray, last), at_touch(history.touches, ray, last + 1)
        state, turned, speed, gradient, blend = engine.map(
            _step_to, (self.equations,), step._replace(touches=touches)
        )
        passage = Passage(history, ray, last, blend)
        return RaySamples(state, turned, speed, gradient, reached, passage)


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

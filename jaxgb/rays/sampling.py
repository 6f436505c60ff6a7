"""Adaptive rays at any times.

The state at a time is one more step from the stored state before it, so one trace supports any set
of times. `TracedRays.of` prepares a trajectory for the search, and `TracedRays.sample` reads it.

An `Engine` runs stages, the functions marked `@stage`, inline or one by one on the host
(`runtime.engines`). `jets.detached` drops a value's derivatives in y. A ray's `sign` is +1 if it
moves along its heading, and −1 if against it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..numerics.loops import last_at_most, suffix_minimum
from ..numerics.matrices import AnyArray, namespace
from ..runtime import jets
from ..runtime.checks import real_dtype
from ..runtime.engines import Engine, stage
from ..runtime.indexing import take, take_from_table
from .adaptive_steps import Trajectory
from .echoes import Blend, FreePassage, History, Passage, at_touch, history_of
from .equations import Equations, Gauge, RayParameters, State
from .reflection import Touch, focused
from .runge_kutta import in_blocks

# The host takes this many points in one call, which hides the call's own cost.
_POINTS_PER_BLOCK = 2048
# A ray's last time is a sum of steps, so a time within this many roundings of it counts as reached.
_TIME_ROUNDINGS = 8


class RaySamples(NamedTuple):
    """Points on rays.

    Attributes:
        state: The ray's state at the point.
        turned: The continuous argument of the determinant of `equations.Gauge`.
        speed: c there.
        gradient: ∇c there.
        reached: Whether the ray got as far as the point's time. If not, this is its last state.
        passage: What the boundaries have done to the ray by then.
    """

    state: State
    turned: Float[Array, " points"]
    speed: Float[Array, " points"]
    gradient: Float[Array, "n points"]
    reached: Bool[Array, " points"]
    passage: Passage | FreePassage


class _Step(NamedTuple):
    """A step from the `state` that was stored at `stored_time`, to the requested `time`.

    `touches` holds the last touch of a boundary before that time, and the next one.
    """

    state: State
    turned: Float[Array, " points"]
    stored_time: Float[Array, " points"]
    time: Float[Array, " points"]
    reached: Bool[Array, " points"]
    sign: Float[Array, " points"]
    gauge: Gauge
    # The time over which a bounce is spread.
    blur: Float[Array, " points"]
    touches: tuple[Touch, Touch] | None


class TracedRays(NamedTuple):
    """Rays that are ready to be sampled.

    Attributes:
        search_times: The times of the stored states, made to ascend. A state past a boundary is
            later than the bounce that follows it, and must not be found.
        touch_counts: How often each ray has touched a boundary by each stored state.
        history: The touches, or None if the samples are to tell nothing of the boundaries.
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
        """Prepare a trajectory, with a history of up to `max_touches` touches for each ray."""
        counts = None
        history = None
        if trajectory.touch is not None and max_touches:
            counts = (jets.detached(trajectory.touch.boundary) >= 0).cumsum(0, dtype=np.int32)
            # The host needs no static size, and keeps only the rows that some ray fills.
            if engine.is_on_host:
                max_touches = min(max_touches, int(counts.max()))
            history = history_of(
                engine, equations.medium, trajectory.touch, counts, max_touches=max_touches
            )
        search_times = suffix_minimum(jets.detached(trajectory.time))
        return cls(
            equations=equations.with_fixed_materials(),
            parameters=parameters,
            trajectory=trajectory,
            search_times=search_times,
            touch_counts=counts,
            history=history,
        )

    @property
    def touches(self) -> Any:
        """The maximum number of touches of any ray."""
        return 0 if self.touch_counts is None else self.touch_counts[-1].max()

    def sample(
        self,
        engine: Engine,
        ray: Int[AnyArray, " points"],
        time: Float[AnyArray, " points"],
        *,
        blur: Float[AnyArray, " points"],
    ) -> RaySamples:
        """Return each `ray` at its `time`, with a frame that is smooth over ± `blur` at bounces."""
        trajectory = self.trajectory
        history = self.history
        xp = namespace(self.search_times)
        # The searches need no derivatives.
        detached_time = jets.detached(time)
        stored_row = last_at_most(self.search_times, ray, detached_time)
        rounding = _TIME_ROUNDINGS * xp.finfo(self.search_times.dtype).eps
        reached = detached_time <= self.search_times[-1][ray] * (1 + rounding)
        stored_state, stored_turned, stored_time = take_from_table(
            (trajectory.state, trajectory.turned, trajectory.time), stored_row, ray
        )
        step = _Step(
            state=stored_state,
            turned=stored_turned,
            stored_time=stored_time,
            time=time,
            reached=reached,
            sign=self.parameters.sign[ray],
            gauge=take(self.parameters.gauge, ray),
            blur=blur,
            touches=None,
        )

        if history is None or self.touch_counts is None:
            state, turned, speed, gradient, _ = engine.map(_step_to, (self.equations,), step)
            passage = FreePassage(energy=xp.ones(reached.shape, real_dtype()))
        else:
            last_touch = take_from_table(self.touch_counts, stored_row, ray)
            # A ray that turns short of a boundary does so between two stored states. So the next
            # touch may be a turn that has already happened, and is then the last one.
            touches = jets.detached(history.touches)
            turning_times = xp.where(
                (touches.boundary >= 0) & ~touches.bounces, touches.time, np.inf
            )
            last_touch += at_touch(turning_times, ray, last_touch + 1) < detached_time
            previous = at_touch(history.touches, ray, last_touch)
            following = at_touch(history.touches, ray, last_touch + 1)
            step = step._replace(touches=(previous, following))
            state, turned, speed, gradient, blend = engine.map(_step_to, (self.equations,), step)
            passage = Passage(history=history, ray=ray, last=last_touch, blend=blend)
        return RaySamples(
            state=state,
            turned=turned,
            speed=speed,
            gradient=gradient,
            reached=reached,
            passage=passage,
        )


@stage("Compiling the rays", block=_POINTS_PER_BLOCK, in_turn=True)
def _step_to(equations: Equations, step: _Step) -> tuple[Any, Any, Any, Any, Any]:
    """Take the step, and return the state, its `turned`, c, ∇c, and the `Blend` of any touches."""

    def step_block(take_step: Callable, states_and_durations: tuple) -> State:
        state, _ = jax.checkpoint(take_step)(*states_and_durations)
        return state

    duration = jnp.where(step.reached, step.time - step.stored_time, 0) * step.sign
    state = in_blocks(equations, step_block, (step.state, duration))
    turned = step.turned + equations.turn(state, step.gauge, step.turned)
    blend = None
    if step.touches is not None:
        previous, following = step.touches
        blend = Blend.at(step.time, step.blur, previous.time, following.time)
        if equations.has_frame:
            # A bounce changes the front's curvature at once. Spread that change over the blur.
            focusing = previous.focusing * blend.previous + following.focusing * blend.following
            state = focused(state, step.sign * focusing)
            turned += equations.turn(state, step.gauge, turned)
    speed, gradient = equations.medium.with_gradient(state[: equations.dim])
    return state, turned, speed, gradient, blend

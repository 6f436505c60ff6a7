"""The loops of steps: from gate to gate, on the host or inside a compiled program.

The loops are nested. A *stride* is a few attempts at a step, and then the work that few steps need:
a bounce, and the check of the bounds. A *leg* is a few strides. A ray that comes to a gate waits
there until the leg ends, so the states after the legs include every crossing of a gate.

`legs` and `to_the_end` are for a compiled program. `HostMarch` takes a few legs in each *round*,
and leaves out the rays that have ended.

A gate is a surface on which receivers lie, and at which rays pause (`course.Gates`). An `Engine`
runs stages, the functions marked `@stage`, inline or one by one on the host (`runtime.engines`).
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ...numerics.loops import max_over_vmap, repeat_while
from ...numerics.matrices import squared_modulus
from ...runtime import devices, jets
from ...runtime.engines import HostEngine, stage
from ...runtime.indexing import assign, take
from ...runtime.programs import COLD, Fixed
from .course import Bounds, Course, Departure, Marchers, Status, depart, joined
from .crossing import reflect
from .step import attempt_step

# The attempts in a stride. They share the cost of one bounce, but a ray on a boundary sits out the
# remainder.
STRIDE = 4
# The maximum number of strides in a leg. The rays' state is returned once for each leg.
LEG_STRIDES = 8
# The host takes this many legs in one call, which hides the cost of the call.
_LEGS_PER_ROUND = 8
# The host's blocks have this many rays. That hides the cost of each loop, yet wastes little on rays
# that end early.
BLOCK = 128
# Starting a ray is far less work than a round, so its blocks are larger.
_DEPARTURE_BLOCK = 4 * BLOCK
# About the bytes that one ray takes in float64, with the work of its step.
BYTES_PER_RAY = 400
# A ray along a corner of the profile, or along a boundary, returns to it without end. It is stopped
# after this many returns, beyond the allowance below.
_BASE_RETURNS = 64
# A long ray may rightly return often, so it is allowed this many for each `Bounds.size` of length.
_RETURNS_PER_SIZE = 1024
# A ray that makes no headway in this many attempts is stopped, as in the apex of a wedge. A step
# that shrinks before a NaN makes its ray `LOST` well before that.
_MAX_IDLE_ATTEMPTS = 64


def _should_stop(bounds: Bounds, rays: Marchers) -> Bool[Array, " rays"]:
    """Return whether each ray has met one of the `bounds`, or is trapped."""
    position = joined(rays.motion.position)
    heading = joined(rays.motion.heading)
    is_too_long = rays.length > bounds.max_length
    is_too_weak = squared_modulus(rays.gain) < bounds.min_amplitude**2
    should_stop = is_too_long | is_too_weak
    for coordinate, (low, high) in zip(position, bounds.box, strict=True):
        should_stop |= (coordinate < low) | (coordinate > high)
    for side, edge, sine in zip((-1, 1), bounds.escape_ranges, bounds.escape_sines, strict=True):
        is_leaving = (side * (position[0] - edge) > 0) & (side * heading[0] > 0)
        should_stop |= is_leaving & (abs(heading[-1]) < sine)
    max_returns = _BASE_RETURNS + _RETURNS_PER_SIZE * rays.length / bounds.size
    return should_stop | (rays.tally.returns > max_returns) | (rays.tally.idle > _MAX_IDLE_ATTEMPTS)


def _any_moving(rays: Marchers) -> Bool[Array, ""]:
    """Return whether any ray is moving, in any member of an enclosing `vmap`."""
    return max_over_vmap(jnp.sum(rays.status == Status.MOVING, dtype=np.int32)) > 0


def _stride(
    course: Course, rays: Marchers, attempts: Any = STRIDE, *, may_end_early: bool = False
) -> Marchers:
    """Return the rays after one stride.

    Args:
        course: What the rays share.
        rays: The rays before it.
        attempts: How many steps to attempt.
        may_end_early: Whether to stop attempting once no ray moves, as happens after one step
            between close gates. The stride then has no reverse mode.
    """

    def attempt(_: Any, rays: Marchers) -> Marchers:
        return attempt_step(course, rays)

    if may_end_early:
        rays = repeat_while(_any_moving, attempt, rays, attempts)
    else:
        rays = jax.lax.fori_loop(0, attempts, attempt, rays)
    has_boundaries = bool(rays.bounces)
    if has_boundaries:
        rays = reflect(course, rays)
    stops = (rays.status == Status.MOVING) & _should_stop(course.bounds, rays)
    return rays._replace(status=jnp.where(stops, np.int32(Status.STOPPED), rays.status))


def _release_from_gates(rays: Marchers) -> Marchers:
    is_at_gate = rays.status == Status.AT_GATE
    return rays._replace(status=jnp.where(is_at_gate, np.int32(Status.MOVING), rays.status))


def _if_any_moving(work: Callable[[Marchers], Marchers], rays: Marchers) -> Marchers:
    """Return `work(rays)`, which must change nothing if no ray moves. A CPU then skips it."""
    # A GPU would wait on the host to take a branch.
    if devices.is_gpu():
        return work(rays)
    return jax.lax.cond(_any_moving(rays), work, lambda rays: rays, rays)


def legs(course: Course, rays: Marchers, count: int) -> tuple[Marchers, Marchers]:
    """Return the rays after `count` legs, and the rays after each leg, stacked on a first axis.

    It supports both forward and reverse mode.
    """

    @jax.checkpoint
    def stride(rays: Marchers, _: None) -> tuple[Marchers, None]:
        return _if_any_moving(lambda rays: _stride(course, rays), rays), None

    @jax.checkpoint
    def leg(rays: Marchers, _: None) -> tuple[Marchers, Marchers]:
        rays, _ = jax.lax.scan(stride, _release_from_gates(rays), length=LEG_STRIDES)
        return rays, rays

    return jax.lax.scan(leg, rays, length=count)


def to_the_end(course: Course, rays: Marchers, max_legs: int) -> Marchers:
    """Return the rays once all have ended, or after `max_legs` legs.

    The course must have no gates. Unlike `legs`, this has no reverse mode.
    """
    max_strides = max_legs * LEG_STRIDES
    return repeat_while(_any_moving, lambda _, rays: _stride(course, rays), rays, max_strides)


@stage("Compiling the rays", COLD, block=_DEPARTURE_BLOCK)
def _depart(course: Course, departure: Departure) -> Marchers:
    return depart(course, departure)


@stage("Compiling the rays", block=BLOCK)
def _host_legs(course: Course, is_fine: Any, rays: Marchers) -> Marchers:
    """Return the rays after each leg of one round, stacked on a first axis.

    With `is_fine`, a leg is a single attempt. It is a static bool on a GPU, and an array on a CPU.
    """

    def stride(stride_index: Int[Array, ""], rays: Marchers) -> Marchers:
        # A fine leg makes one attempt in its first stride, and none in the others.
        attempts = STRIDE if is_fine is False else jnp.where(is_fine, stride_index == 0, STRIDE)
        return _stride(course, rays, attempts, may_end_early=not devices.is_gpu())

    def leg(rays: Marchers, _: None) -> tuple[Marchers, Marchers]:
        rays = repeat_while(_any_moving, stride, _release_from_gates(rays), LEG_STRIDES)
        return rays, rays

    _, after_legs = jax.lax.scan(leg, rays, length=_LEGS_PER_ROUND)
    return after_legs


class HostMarch:
    """Rays that the host follows in rounds, each of which takes only those that are running.

    Args:
        engine: The engine that runs the rounds.
        course: What the rays share.
        departure: How they start.

    Attributes:
        rays: The rays as they stand. They are at their ends once `rounds` is exhausted.
        legs_taken: How many legs have left some ray running.
    """

    def __init__(self, engine: HostEngine, course: Course, departure: Departure):
        rays = engine.map(_depart, (course,), departure)
        # Every round must find jets (values with their derivatives) in the same places, or it would
        # compile again.
        rays = jets.as_jets(rays, example=(course, departure))
        self._engine = engine
        self._course = course
        # Each round writes into these copies.
        self.rays = jax.tree.map(np.array, rays)
        self.legs_taken = 0

    def rounds(self, *, is_fine: bool = False) -> Iterator[tuple[np.ndarray, Marchers]]:
        """Yield the indices of each round's rays, and those rays after each leg, on a first axis.

        Args:
            is_fine: Whether a leg is a single attempt, so that every step is seen.
        """
        engine = self._engine
        # As an array, the flag lets one program do both kinds of leg on a CPU. A GPU must know the
        # length of each loop.
        fine_flag = is_fine if devices.is_gpu() else np.array(is_fine)
        shared = Fixed(self._course, fine_flag)
        while len(running := engine.where(self.rays.is_running)):
            after_legs = engine.map(_host_legs, shared, take(self.rays, running))
            after_last_leg = jax.tree.map(lambda array: array[-1], after_legs)
            assign(self.rays, (..., running), after_last_leg)
            self.legs_taken += int(after_legs.is_running.any(axis=1).sum())
            yield running, after_legs
            # A rehearsal's rays never end, and one round has compiled all that is needed.
            if engine.is_rehearsal:
                return

    def finished(self) -> "HostMarch":
        """Follow every ray to its end, and return this march."""
        for _ in self.rounds():
            pass
        return self

"""The loops of steps: from gate to gate, on the host or inside a compiled program."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ...numerics.loops import largest, repeat_while
from ...numerics.matrices import square
from ...runtime import devices, jets
from ...runtime.engines import HostEngine, assign, stage, take
from ...runtime.programs import COLD, Fixed
from .course import Bounds, Course, Departure, Marchers, Status, depart, joined
from .crossing import reflect
from .step import attempt

# A stride is so many attempts, and then the work that few steps need: a bounce, and the bounds.
STRIDE = 4
# A leg is at most so many strides. It ends early for a ray that comes to a gate.
LEG_STRIDES = 8
# The host takes so many legs in one call, on blocks of so many rays. That hides the cost of a call
# and of each of its loops, yet wastes little on rays that end early.
_HOST_LEGS = 8
BLOCK = 128
# About what one ray takes in float64, with the work of its step.
BYTES_PER_RAY = 400
# A ray along a corner of the profile, or along a boundary, returns to it without end. It is given
# up after so many returns, and so many more for each `size` of its length.
_FREE_RETURNS = 64
_RETURNS_PER_SIZE = 1024
# So is one that makes no headway in so many attempts, as in the apex of a wedge. A step that
# shrinks before a NaN is lost well before that.
_MAX_IDLE = 64


def _is_out_of_bounds(bounds: Bounds, rays: Marchers) -> Bool[Array, " rays"]:
    q, e = joined(rays.motion.position), joined(rays.motion.heading)
    is_out = (rays.length > bounds.max_length) | (square(rays.gain) < bounds.min_amplitude**2)
    for x, (low, high) in zip(q, bounds.box, strict=True):
        is_out |= (x < low) | (x > high)
    for side, edge, sine in zip((-1, 1), bounds.escape_ranges, bounds.escape_sines, strict=True):
        is_out |= (side * (q[0] - edge) > 0) & (side * e[0] > 0) & (abs(e[-1]) < sine)
    allowed_returns = _FREE_RETURNS + _RETURNS_PER_SIZE * rays.length / bounds.size
    return is_out | (rays.tally.returns > allowed_returns) | (rays.tally.idle > _MAX_IDLE)


def _is_moving(rays: Marchers) -> Bool[Array, ""]:
    return largest(jnp.sum(rays.status == Status.MOVING, dtype=np.int32)) > 0


def _repeat(step: Callable, rays: Marchers, count: int) -> Marchers:
    return jax.lax.fori_loop(0, count, step, rays)


def _stride(
    course: Course, rays: Marchers, attempts: Any = STRIDE, *, may_end_early: bool = False
) -> Marchers:
    """With `may_end_early`, it has no reverse mode. Close gates let a ray make only one step."""
    loop = functools.partial(repeat_while, _is_moving) if may_end_early else _repeat
    rays = loop(lambda _, rays: attempt(course, rays), rays, attempts)
    rays = reflect(course, rays) if rays.bounces else rays
    stops = (rays.status == Status.MOVING) & _is_out_of_bounds(course.bounds, rays)
    return rays._replace(status=jnp.where(stops, np.int32(Status.STOPPED), rays.status))


def _released(rays: Marchers) -> Marchers:
    is_at_gate = rays.status == Status.AT_GATE
    return rays._replace(status=jnp.where(is_at_gate, np.int32(Status.MOVING), rays.status))


def _if_moving(work: Callable[[Marchers], Marchers], rays: Marchers) -> Marchers:
    # A GPU would wait on the host to take a branch.
    return (
        work(rays) if devices.is_gpu() else jax.lax.cond(_is_moving(rays), work, lambda r: r, rays)
    )


def legs(course: Course, rays: Marchers, count: int) -> tuple[Marchers, Marchers]:
    """The rays after so many legs, and after each, on a first axis. Any derivative applies."""

    @jax.checkpoint
    def stride(rays: Marchers, _: None) -> tuple[Marchers, None]:
        return _if_moving(lambda rays: _stride(course, rays), rays), None

    @jax.checkpoint
    def leg(rays: Marchers, _: None) -> tuple[Marchers, Marchers]:
        rays = jax.lax.scan(stride, _released(rays), length=LEG_STRIDES)[0]
        return rays, rays

    return jax.lax.scan(leg, rays, length=count)


def to_the_end(course: Course, rays: Marchers, count: int) -> Marchers:
    """The first of those two results, for a course with no gates. It has no reverse mode."""
    return repeat_while(_is_moving, lambda _, r: _stride(course, r), rays, count * LEG_STRIDES)


@stage("Compiling the rays", COLD, block=4 * BLOCK)
def _depart(course: Course, departure: Departure) -> Marchers:
    return depart(course, departure)


@stage("Compiling the rays", block=BLOCK)
def _host_legs(course: Course, is_fine: Any, rays: Marchers) -> Marchers:
    """The rays after each leg. A leg that `is_fine` is one attempt."""

    def stride(turn: Int[Array, ""], rays: Marchers) -> Marchers:
        attempts = STRIDE if is_fine is False else jnp.where(is_fine, turn == 0, STRIDE)
        return _stride(course, rays, attempts, may_end_early=not devices.is_gpu())

    def leg(rays: Marchers, _: None) -> tuple[Marchers, Marchers]:
        rays = repeat_while(_is_moving, stride, _released(rays), LEG_STRIDES)
        return rays, rays

    return jax.lax.scan(leg, rays, length=_HOST_LEGS)[1]


class HostMarch:
    """Rays that the host follows in rounds, each of which takes only those that are running.

    Attributes:
        rays: As they stand. They are at their ends once `rounds` is exhausted.
        legs_taken: How many legs left some ray running.
    """

    def __init__(self, engine: HostEngine, course: Course, departure: Departure):
        rays = engine.map(_depart, (course,), departure)
        # Every round must find jets in the same places, or it would compile again.
        rays = jets.as_jets(rays, example=(course, departure))
        self._engine, self._course, self.rays = engine, course, jax.tree.map(np.array, rays)
        self.legs_taken = 0

    def rounds(self, *, is_fine: bool = False) -> Iterator[tuple[np.ndarray, Marchers]]:
        """The indices of each round's rays, and those rays after each leg, on a first axis."""
        # One program serves both on a CPU. A GPU must know the length of each loop.
        fine = is_fine if devices.is_gpu() else np.array(is_fine)
        engine, shared = self._engine, Fixed(self._course, fine)
        while len(running := engine.where(self.rays.is_running)):
            after_legs = engine.map(_host_legs, shared, take(self.rays, running))
            assign(self.rays, (..., running), jax.tree.map(lambda a: a[-1], after_legs))
            self.legs_taken += int(after_legs.is_running.any(1).sum())
            yield running, after_legs
            if engine.is_rehearsal:
                return

    def finished(self) -> "HostMarch":
        for _ in self.rounds():
            pass
        return self

"""Rays that each pick their own steps, land on walls, and stop where they no longer matter.

Every try of a step leaves a *knot*, so the shapes are static. The state at any time is one more
step from the knot before it, and so one trace serves any lattice of times. The steps depend on y,
so a result is smooth in y only to within their error.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..numerics.loops import largest, last_at_most
from ..numerics.matrices import AnyArray, dot
from ..runtime import devices
from .flow import ERROR_ORDER, LARGEST_TURN, Parts, State, in_blocks, state_size, stepper, turn_to
from .medium import Medium
from .reflection import Touch, approach, bounce, meet

PerRay = Float[Array, " rays"]

# The usual controller of a step: aim a little under the error, and change by a bounded factor.
_SAFETY, _FACTORS = 0.8, (0.2, 2.0)
# A ray never reaches a zero of the speed. Below this share of its first speed it is ended, and so
# spends no tries on the approach.
_STALLED = 0.01
# A ray is lost if its step has shrunk to this share of the longest, as it does before a NaN.
_LEAST_STEP = 1e-11
# A ray is on a wall if it is within one step's error of it, or this many roundings of its position.
_ROUNDINGS = 16
# The `band` of rays that carry no wave, and so ignore a wall that they only come close to.
NO_GRAZING = 1e10


class Limits(NamedTuple):
    """What holds for all rays.

    Attributes:
        step_error: The most for one step, in the units of `Equations.scale`.
        box: A ray that leaves it has ended.
        length: So has one that has gone this far,
        faint: or whose bounces have left it this share of its amplitude.
        lingers: Whether such a ray goes on to its next bounce first, at the strength that it had.
            The wave that came in is the image of that leg.
        band: The lowest frequency that the rays carry, over that of their `wavenumber`.
        frame_share: How much an error of the frame counts.
        count: Fewer tries than there is room for, so that pilots can try several with one program.
    """

    step_error: Float[AnyArray, ""]
    box: Float[AnyArray, "n 2"] | None = None
    length: Any = np.inf
    faint: Any = 0.0
    lingers: Any = False
    band: Any = 1.0
    frame_share: Any = 1.0
    count: Any = np.iinfo(np.int32).max


class Own(NamedTuple):
    """What each ray has for itself: its `stride` is its longest step, as a length."""

    sign: PerRay
    scale: State
    speed: PerRay
    stride: PerRay
    until: PerRay


class Walker(NamedTuple):
    """Rays between two tries. `turned` is the continuous argument of `Equations.winding`."""

    state: State
    time: PerRay
    turned: PerRay
    step: PerRay
    error: PerRay
    length: PerRay
    strength: PerRay
    spent: Bool[Array, " rays"]
    done: Bool[Array, " rays"]
    lost: Bool[Array, " rays"]


class Knots(NamedTuple):
    """The rays after each try."""

    state: Float[Array, "knots size rays"]
    time: Float[Array, "knots rays"]
    turned: Float[Array, "knots rays"]
    strength: Float[Array, "knots rays"]
    touch: Touch | None


class Equations(NamedTuple):
    """parts' = sign·rate(parts). The state's rows are q, e, and in 2D the frame if it has one."""

    medium: Medium
    dim: int
    rate: Callable[[Parts], Parts]
    sizes: tuple[int, ...]
    winding: Callable[[State, State], Array] | None

    def turn(self, state: State, scale: State, turned: PerRay) -> PerRay:
        if self.winding is None:
            return jnp.zeros_like(turned)
        angle = jnp.angle(self.winding(*jax.lax.stop_gradient((state, scale))))
        return turn_to(angle, turned)

    def _error(self, local: State, state: State, scale: State, share: Any) -> PerRay:
        errors, n = abs(local) * scale, self.dim
        if self.winding is None:
            return errors.max(0)
        # A frame can grow without bound, and its error counts against its size.
        frame = slice(state_size(n, frame=False), state_size(n, frame=True))
        size = jnp.maximum(jnp.max(abs(state[frame]) * scale[frame], 0), 1)
        return errors.at[frame].multiply(share / size[None]).max(0)

    def start(self, state: State, own: Own) -> Walker:
        zero, no = jnp.zeros_like(own.speed), jnp.zeros(own.speed.shape, bool)
        first = self.turn(state, own.scale, zero), own.stride / own.speed
        return Walker(state, zero, *first, zero, zero, zero + 1, no, own.until <= 0, no)

    def _try(
        self, step: Callable, limits: Limits, own: Own, old: Walker, moves: Array
    ) -> tuple[Walker, Any]:
        n, h = self.dim, jnp.minimum(old.step, own.until - old.time)
        before = approach(self.medium, old.state, own.sign) if self.medium.walls else None
        if before is not None:
            h = jnp.maximum(jnp.minimum(h, before.time_to_wall.min(0)), -old.step)
        h = jnp.where(moves, h, 0)
        state, local = step(old.state, own.sign * h)
        turn, time = self.turn(state, own.scale, old.turned), old.time + h
        error = self._error(
            *jax.lax.stop_gradient((local, old.state)), own.scale, limits.frame_share
        )
        excess = jnp.nan_to_num(error / limits.step_error, nan=np.inf)
        excess = jnp.where(abs(turn) > LARGEST_TURN, np.inf, excess)
        good, turned, strength = (excess <= 1) & moves, old.turned + turn, old.strength
        touch, through, outside, spent = None, False, False, old.spent
        if before is not None:
            after = approach(self.medium, state, own.sign)
            rounding = _ROUNDINGS * jnp.finfo(h.dtype).eps * abs(state[:n]).max(0)
            slack = jnp.maximum(limits.step_error / own.scale[0], rounding)
            touch, through = meet(
                before,
                after,
                end=time,
                end_range=state[0],
                step=h,
                slack=slack,
                wavenumber=limits.band * own.scale[0],
            )
            good &= ~through
            touch = touch._replace(
                wall=jnp.where(good, touch.wall, -1), sine=jnp.where(good, touch.sine, 0)
            )
            outside = ((after.gap < -slack[None]) & (after.rate < 0)).any(0)
            state, enters_wall = bounce(state, own.sign, after, touch, self.winding is not None)
            turned += self.turn(state, own.scale, turned)
            wall = jnp.where(touch.bounces, touch.wall, -1)
            coefficient = self.medium.reflection(wall, touch.sine, touch.speed, touch.footprint)
            strength *= abs(jax.lax.stop_gradient(coefficient))
            spent |= (strength < limits.faint) & limits.lingers
            strength = jnp.where(spent, old.strength, strength)
            strength = jnp.where(enters_wall | old.spent & touch.bounces, 0, strength)

        # The length of the next try, and whether there will be one.
        q, taken = jax.lax.stop_gradient((state[:n], abs(h)))
        moved = jnp.sqrt(dot(*2 * [q - jax.lax.stop_gradient(old.state[:n])]))
        whole = good & (taken >= old.step)
        factor = jnp.clip(_SAFETY * excess ** (-1 / (ERROR_ORDER + 1)), *_FACTORS)
        factor = jnp.where(through, jnp.minimum(factor, 0.5), factor)
        factor = jnp.where(whole, jnp.minimum(factor, own.stride / moved), factor)
        following = jnp.where(good & ~whole | ~moves, old.step, taken * factor)
        ends = (time >= own.until * (1 - 4 * jnp.finfo(h.dtype).eps)) & ~jnp.asarray(outside)
        ends |= (old.length + moved > limits.length) | (strength < limits.faint)
        ends |= whole & (moved < _STALLED * own.speed * taken) & (taken * own.speed > own.stride)
        if limits.box is not None:
            ends |= ((q < limits.box[:, :1]) | (q > limits.box[:, 1:])).any(0)
        lost = old.lost | ~(following * own.speed > _LEAST_STEP * own.stride)
        new = Walker(
            state,
            time,
            turned,
            following,
            old.error + error,
            old.length + moved,
            strength,
            spent,
            ends,
            lost,
        )
        kept = jax.tree.map(lambda a, b: jnp.where(jnp.broadcast_to(good, a.shape), a, b), new, old)
        return kept._replace(step=following, done=kept.done | lost, lost=lost), touch

    def walk(self, walker: Walker, own: Own, limits: Limits, tries: int) -> tuple[Walker, Knots]:
        """So many more tries. The first knot is where the rays stood."""
        own, limits = jax.lax.stop_gradient((own, limits))

        def knot(walker: Walker, touch: Touch | None = None) -> Knots:
            if self.medium.walls and touch is None:
                touch = Touch.none(walker.time)
            return Knots(walker.state, walker.time, walker.turned, walker.strength, touch)

        def walk_block(step: Callable, block: tuple[Walker, Own]) -> tuple[Walker, Knots]:
            @jax.checkpoint
            def advance_or_rest(walker: Walker, k: Array) -> tuple[Walker, Knots]:
                moves = ~walker.done & (k < limits.count)

                def advance(walker: Walker) -> tuple[Walker, Knots]:
                    walker, touch = self._try(step, limits, block[1], walker, moves)
                    return walker, knot(walker, touch)

                # A GPU would wait on the host to take a branch.
                if devices.is_gpu():
                    return advance(walker)
                busy = largest(jnp.sum(moves, dtype=np.int32)) > 0
                return jax.lax.cond(busy, advance, lambda w: (w, knot(w)), walker)

            last, knots = jax.lax.scan(advance_or_rest, block[0], jnp.arange(tries, dtype=np.int32))
            return last, jax.tree.map(
                lambda a, b: jnp.concatenate([a[None], b]), knot(block[0]), knots
            )

        return self._in_blocks(walk_block, (walker, own))

    def _in_blocks(self, work: Callable, items: Any) -> Any:
        def prepare(width: int) -> Callable:
            return functools.partial(work, stepper(self.rate, self.sizes, width))

        return in_blocks(prepare, items, sum(self.sizes))

    def at(
        self, knots: Knots, own: Own, ray: Int[Array, " points"], time: Array, leg: Any = None
    ) -> tuple[State, PerRay, Int[Array, " points"], Bool[Array, " points"]]:
        """The state of each `ray` at its `time`, its winding and knot, and whether it got there.

        With `leg`, it is the ray after just so many bounces, which goes on through the walls.
        """
        # A knot past a wall is later than the bounce that follows it, and must not be found.
        order = jax.lax.cummin(jax.lax.stop_gradient(knots.time), reverse=True)
        index = last_at_most(order, ray, jax.lax.stop_gradient(time))
        reached = time <= knots.time[-1, ray] * (1 + 8 * jnp.finfo(order.dtype).eps)
        if leg is not None and knots.touch is not None:
            legs = jnp.cumsum(knots.touch.bounces, 0, dtype=np.int32)
            first = jnp.where(leg > 0, last_at_most(legs, ray, leg - 1) + 1, 0)
            index = jnp.clip(index, first, last_at_most(legs, ray, leg))
            reached &= legs[index, ray] == leg
        h = jnp.where(reached, time - knots.time[index, ray], 0) * own.sign[ray]
        first = knots.state[index, :, ray].T
        state = self._in_blocks(lambda step, block: jax.checkpoint(step)(*block)[0], (first, h))
        turned = knots.turned[index, ray]
        return state, turned + self.turn(state, own.scale[:, ray], turned), index, reached

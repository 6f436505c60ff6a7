"""The rays' states at wanted times: by even steps, or from the knots of their paths."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .echoes import Bounced, Passage, passage
from .flow import Parts, Schedule, State, integrate
from .paths import Equations, Knots, Limits, Own
from .reflection import focused
from .start import Start


class Reading(NamedTuple):
    """Points on rays. `touches` is the most that any ray has."""

    state: State
    turned: Float[Array, " points"]
    reached: Bool[Array, " points"]
    passage: Passage | None
    touches: Any


def read(
    equations: Equations,
    knots: Knots,
    own: Own,
    ray: Int[Array, " points"],
    time: Float[Array, " points"],
    blur: Float[Array, " points"],
    most_touches: int,
    leg: Any = None,
) -> Reading:
    """Each `ray` at its `time`, with a frame that is smooth over ± `blur` round a bounce."""
    state, turned, knot, reached = equations.at(knots, own, ray, time, leg)
    if knots.touch is None or not most_touches:
        return Reading(state, turned, reached, None, 0)
    past, touches = passage(equations.medium, knots.touch, most_touches, ray, knot, time, blur)
    if equations.winding is not None:
        state = focused(state, own.sign[ray] * past.focusing)
        turned += equations.turn(state, own.scale[:, ray], turned)
    return Reading(state, turned, reached, past, touches)


def at_times(
    equations: Equations, parts: Parts, start: Start, scale: State, steps: Schedule
) -> tuple[Float[Array, "size times rays"], Array, Array, Bounced | None]:
    """As `integrate`, and what the walls have done. `scale[0]` is each ray's wavenumber."""
    if steps.step_error is None:
        return *integrate(equations.rate, parts, start.sign, scale, steps, equations.winding), None
    times, zero = steps.times[steps.order], jnp.zeros_like(start.speed)
    stride = start.speed * jnp.max(steps.lengths)
    own = Own(start.sign, scale, start.speed, stride, jnp.where(start.alive, times.max(), 0))
    walker = equations.start(jnp.concatenate(parts), jax.lax.stop_gradient(own))
    walker, knots = equations.walk(
        walker, own, Limits(steps.step_error, count=steps.count), steps.tries
    )
    slot, ray = jnp.indices((len(times), len(zero)), np.int32).reshape(2, -1)
    # Packets lie about a Fresnel length apart along a ray, which takes this long.
    omega = jax.lax.stop_gradient(scale[0] * start.speed)
    blur = jnp.sqrt(times.max() / omega + omega**-2)[ray]
    found = read(equations, knots, own, ray, times[slot], blur, steps.tries)
    bounced = found.passage and Bounced(
        found.passage.echoes(steps.images),
        found.passage.grazing(equations.medium, (scale[0] * start.speed)[None]),
        found.passage.energy,
        1.0 - 2 * (found.passage.bounces() % 2),
    )
    # A ray that has run out of tries has an error that fails, and one that has stalled has none.
    short = ~found.reached.reshape(len(times), -1).all(0) & start.alive
    error = jnp.where(short & walker.done, np.nan, walker.error + short)
    state, turned, bounced = jax.tree.map(
        lambda a: a.reshape(*a.shape[:-1], len(times), -1), (found.state, found.turned, bounced)
    )
    return state, turned, jax.lax.stop_gradient(error), bounced

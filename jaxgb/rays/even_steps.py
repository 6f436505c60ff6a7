"""Steps of equal length, the same for all rays.

Steps that do not depend on y keep Q smooth in y. The embedded error estimate is the check.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..numerics.loops import Series, map_blocks, on_line
from ..numerics.matrices import AnyArray, namespace
from ..runtime.checks import as_leaf
from ..runtime.memory import KEPT_BYTES
from ..runtime.pytrees import Module
from .equations import Equations, PerRay, RayParameters, Rays, State
from .runge_kutta import LARGEST_TURN, VectorField, block_shape, chosen_step, hoisted_rate


class Schedule(Module):
    """Steps that land on each wanted time. `ends[k]` steps lead to the k-th earliest.

    `count` is static in Q, as reverse mode needs, and an array on the host, which then tries
    several counts with one compilation. `derivatives` is the `order` of `on_line`.

    With a `step_error`, the steps are adaptive instead, none longer than these, and `count` is the
    most attempts. That serves boundaries, in each of which a ray has so many `images`, and a thin,
    rough layer.
    """

    lengths: Float[AnyArray, " times"]
    ends: AnyArray
    order: AnyArray
    count: Any
    derivatives: int = eqx.field(static=True)
    step_error: Float[AnyArray, ""] | None = None
    images: int = eqx.field(static=True, default=1)

    @property
    def times(self) -> Float[AnyArray, " times"]:
        """The wanted times, in the order in which they were given."""
        xp = namespace(self.lengths)
        counts = xp.diff(self.ends, prepend=0).astype(self.lengths.dtype)
        return xp.cumsum(self.lengths * counts)[self.order]


def schedule(times: np.ndarray, longest: float, derivatives: int = 0) -> Schedule:
    """The fewest steps, none longer than `longest`, that land on all `times`."""
    gaps = np.diff(np.sort(times), prepend=0.0)
    counts = np.maximum(np.ceil(gaps / longest - 1e-9), 1).astype(np.int32)
    ends, order = np.cumsum(counts, dtype=np.int32), np.argsort(np.argsort(times)).astype(np.int32)
    return Schedule(as_leaf(gaps / counts), ends, order, int(ends[-1]), derivatives)


def integrate(
    equations: Equations, rays: Rays, steps: Schedule
) -> tuple[Float[Array, "size times rays"], Float[Array, "times rays"], Float[Array, " rays"]]:
    """The states at the wanted times, their `turned` there, and each ray's error over all steps."""
    size, times, scale = len(rays.state), len(steps.ends), rays.parameters.scale
    blocks, width = block_shape(len(rays.turned), size * (1 + steps.derivatives // 2))
    step, length = chosen_step(), steps.count if isinstance(steps.count, int) else None
    # Reverse mode keeps every stage of every step, unless that is much.
    step = eqx.filter_checkpoint(step) if 13 * scale.nbytes * (length or 0) > KEPT_BYTES else step
    moving, rest = hoisted_rate(equations, width)

    def solve(series: Series, fixed: tuple) -> tuple[Series, tuple[Array, Array]]:
        (rates, states), (rest, first_turns, parameters, steps) = zip(*series, strict=True), fixed

        def solve_block(block: tuple[State, PerRay, RayParameters]) -> tuple[Array, Array]:
            start, first_turn, parameters = block
            field = VectorField(rates, rest, parameters.sign[None], equations.sizes)

            def advance(k: Array, carry: tuple) -> tuple:
                state, turned, error, saved = carry
                slot = jnp.sum(steps.ends <= k)
                state, local = step(field, state, jnp.asarray(steps.lengths)[slot])
                turn = equations.turn(state[:size], parameters.gauge, turned)
                local = jnp.max(abs(jax.lax.stop_gradient(local[:size])) * parameters.scale, 0)
                error += local + (abs(turn) > LARGEST_TURN)
                row = jnp.concatenate([state, (turned + turn)[None]])
                return state, turned + turn, error, saved.at[slot].set(row)

            saved = jnp.zeros((times, len(start) + 1, width), start.dtype)
            carry = start, first_turn, jnp.zeros_like(start[0]), saved
            return jax.lax.fori_loop(0, length or steps.count, advance, carry)[2:]

        inputs = jnp.concatenate(states), first_turns, parameters
        error, saved = map_blocks(solve_block, inputs, blocks, width)
        saved, turned = jnp.split(saved[steps.order].swapaxes(0, 1), [size * len(series)])
        return jnp.split(saved, len(series)), (turned[0], error)

    fixed = rest, jax.lax.stop_gradient(rays.turned), rays.parameters, steps
    states, extra = on_line(solve, (moving, rays.state), fixed, steps.derivatives)
    return states, *jax.lax.stop_gradient(extra)

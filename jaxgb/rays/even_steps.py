"""Steps of equal length, the same for all rays.

Steps that do not depend on y keep an observable Q(y) smooth in y. `schedule` lays them out on the
host, and `integrate` takes them. It also sums their embedded error estimates, for the caller to
check.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..numerics.loops import Series, map_blocks, run_on_series
from ..numerics.matrices import AnyArray, namespace
from ..runtime.checks import as_leaf
from ..runtime.memory import KEPT_BYTES
from ..runtime.pytrees import Module
from .equations import Equations, PerRay, RayParameters, Rays, State
from .runge_kutta import (
    MAX_TURN,
    STAGE_COUNT,
    VectorField,
    block_shape,
    dopri8_step,
    hoisted_rate,
)

# An interval that exceeds a whole number of steps only by this rounding gets no extra step.
_STEP_COUNT_ATOL = 1e-9


class Schedule(Module):
    """Steps that land on each of the requested times. Between two of those, they are equal.

    Attributes:
        lengths: The duration of each step on the way to the k-th earliest time.
        ends: The number of steps from the start to the k-th earliest time.
        order: The rank of each requested time, which puts the results back in the caller's order.
        count: The number of steps. It is static in Q, as reverse mode needs, and an array on the
            host, which then tries several counts with one compilation.
        derivatives: How many derivatives along a line in y are taken: the `order` of
            `run_on_series`.
        step_error: If this is given, the steps are adaptive instead, with this error. None is then
            longer than the `lengths`, and `count` is the maximum number of attempts. That supports
            boundaries, and a thin, rough layer.
        images: The number of images of a ray in each boundary.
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
        """The requested times, in the order in which they were given."""
        xp = namespace(self.lengths)
        counts = xp.diff(self.ends, prepend=0).astype(self.lengths.dtype)
        return xp.cumsum(self.lengths * counts)[self.order]


def schedule(times: np.ndarray, max_step: float, derivatives: int = 0) -> Schedule:
    """Return the fewest steps, none longer than `max_step`, that land on all `times`."""
    intervals = np.diff(np.sort(times), prepend=0.0)
    counts = np.maximum(np.ceil(intervals / max_step - _STEP_COUNT_ATOL), 1).astype(np.int32)
    ends = np.cumsum(counts, dtype=np.int32)
    return Schedule(
        lengths=as_leaf(intervals / counts),
        ends=ends,
        order=np.argsort(np.argsort(times)).astype(np.int32),
        count=int(ends[-1]),
        derivatives=derivatives,
    )


def integrate(
    equations: Equations, rays: Rays, steps: Schedule
) -> tuple[Float[Array, "size times rays"], Float[Array, "times rays"], Float[Array, " rays"]]:
    """Return the states at the requested times, their `turned` there, and each ray's total error.

    Derivatives along a line in y are integrated with the state, as further rows of it.
    `run_on_series` passes them as a `Series`: the value, and then each derivative in turn.
    """
    size = len(rays.state)
    time_count = len(steps.ends)
    block_count, width = block_shape(len(rays.turned), size * (1 + steps.derivatives // 2))
    static_step_count = steps.count if isinstance(steps.count, int) else None
    step = dopri8_step
    # Reverse mode keeps every Runge-Kutta stage of every step, unless that takes too much memory.
    state_bytes = rays.parameters.scale.nbytes
    if STAGE_COUNT * state_bytes * (static_step_count or 0) > KEPT_BYTES:
        step = eqx.filter_checkpoint(step)
    rate_arrays, rate_structure = hoisted_rate(equations, width)

    def solve(series: Series, constants: tuple) -> tuple[Series, tuple[Array, Array]]:
        rate_series, state_series = zip(*series, strict=True)
        rate_structure, initial_turned, parameters, steps = constants

        def solve_block(block: tuple[State, PerRay, RayParameters]) -> tuple[Array, Array]:
            initial_state, initial_turned, parameters = block
            field = VectorField(
                rate_arrays=rate_series,
                rate_structure=rate_structure,
                time_scale=parameters.sign[None],
                sizes=equations.sizes,
            )

            def advance(step_index: Array, carry: tuple) -> tuple:
                state, turned, error, saved = carry
                # Every step overwrites the entry of the next requested time. The last lands on it.
                time_index = jnp.sum(steps.ends <= step_index)
                state, local_error = step(field, state, jnp.asarray(steps.lengths)[time_index])
                turn = equations.turn(state[:size], parameters.gauge, turned)
                scaled_error = abs(jax.lax.stop_gradient(local_error[:size])) * parameters.scale
                # A step that turns too far adds a whole unit of error, which fails the check.
                error += jnp.max(scaled_error, 0) + (abs(turn) > MAX_TURN)
                entry = jnp.concatenate([state, (turned + turn)[None]])
                return state, turned + turn, error, saved.at[time_index].set(entry)

            # At each time, the rows of the state are saved with one more for `turned`.
            saved = jnp.zeros((time_count, len(initial_state) + 1, width), initial_state.dtype)
            carry = initial_state, initial_turned, jnp.zeros_like(initial_state[0]), saved
            _, _, error, saved = jax.lax.fori_loop(
                0, static_step_count or steps.count, advance, carry
            )
            return error, saved

        items = jnp.concatenate(state_series), initial_turned, parameters
        error, saved = map_blocks(solve_block, items, block_count, width)
        states, turned = jnp.split(saved[steps.order].swapaxes(0, 1), [size * len(series)])
        return jnp.split(states, len(series)), (turned[0], error)

    constants = rate_structure, jax.lax.stop_gradient(rays.turned), rays.parameters, steps
    states, diagnostics = run_on_series(
        solve, (rate_arrays, rays.state), constants, steps.derivatives
    )
    turned, error = jax.lax.stop_gradient(diagnostics)
    return states, turned, error

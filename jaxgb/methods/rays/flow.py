"""Fixed steps of diffrax's eighth-order Runge-Kutta method, for many rays at once.

Steps that do not depend on y keep Q smooth in y. The embedded error estimate is the check.
"""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...runtime import devices
from ...runtime.checks import real_dtype
from ..small import AnyArray

State = Float[Array, "size rays"]
Rate = Callable[[State], State]

ERROR_ORDER = 7


class Schedule(eqx.Module):
    """Steps that land on each wanted time. `ends[k]` steps lead to the k-th earliest.

    `count` is static in Q, as reverse mode needs, and an array in pilots, which then try several
    counts with one compilation.
    """

    lengths: Float[AnyArray, " times"]
    ends: AnyArray
    order: AnyArray
    count: Any


def schedule(times: np.ndarray, longest: float, static: bool = True) -> Schedule:
    """The fewest steps, none longer than `longest`, that land on all `times`."""
    gaps = np.diff(np.sort(times), prepend=0.0)
    counts = np.maximum(np.ceil(gaps / longest - 1e-9), 1).astype(np.int32)
    count = int(counts.sum())
    return Schedule(
        (gaps / counts).astype(real_dtype()),
        np.cumsum(counts, dtype=np.int32),
        np.argsort(np.argsort(times)).astype(np.int32),
        count if static else np.array(count, np.int32),
    )


def _runge_kutta(rate: Rate, state: State, length: Array, loop: Any) -> tuple[State, State]:
    solver, term = diffrax.Dopri8(scan_kind=loop), diffrax.ODETerm(lambda t, x, args: rate(x))
    span = jnp.zeros_like(length), length
    memory = solver.init(term, *span, state, None)
    return solver.step(term, *span, state, None, memory, False)[:2]


@eqx.filter_custom_jvp
def _step(rate: Rate, state: State, length: Array) -> tuple[State, State]:
    return _runge_kutta(rate, state, length, "lax")


@_step.def_jvp
def _step_jvp(primals: tuple, tangents: tuple) -> tuple:
    # Only diffrax's bounded loop over the stages can be transposed, but it is twice as slow.
    step = eqx.filter_checkpoint(lambda *args: _runge_kutta(*args, "bounded"))
    return eqx.filter_jvp(step, primals, tangents)


def integrate(
    rate: Rate,
    state: State,
    sign: Float[Array, " rays"],
    scale: State,
    steps: Schedule,
    winding: Callable[[State, State], Array] | None = None,
) -> tuple[Float[Array, "size times rays"], Float[Array, "times rays"], Float[Array, " rays"]]:
    """Solve state' = sign·rate(state).

    Returns:
        The states at the wanted times; the continuous argument there of the complex number
        `winding(state, scale)`; and each ray's error, summed over the steps, in units of 1/scale.
    """
    rays, times = state.shape[1], len(steps.ends)
    # On a CPU, the stages of a block stay in the cache.
    blocks = 1 if devices.is_gpu() else -(-rays * len(state) // 2560)
    width = 8 * -(-rays // (8 * blocks))
    blocks = -(-rays // width)

    def to_blocks(array: Array) -> Array:
        padded = jnp.pad(array, ((0, 0), (0, blocks * width - rays)), mode="edge")
        return padded.reshape(-1, blocks, width).swapaxes(0, 1)

    def solve(block: tuple[State, Array, State]) -> tuple[Array, Array]:
        start, sign, scale = block
        signed = eqx.filter_closure_convert(lambda x: sign * rate(x), start)

        def angle(state: State) -> Array:
            state = jax.lax.stop_gradient(state)
            return jnp.zeros_like(state[0]) if winding is None else jnp.angle(winding(state, scale))

        def advance(k: Array, carry: tuple) -> tuple:
            state, turned, error, saved = carry
            slot = jnp.sum(steps.ends <= k)
            state, local = _step(signed, state, jnp.asarray(steps.lengths)[slot])
            turn = jnp.remainder(angle(state) - turned + np.pi, 2 * np.pi) - np.pi
            local = jnp.max(abs(jax.lax.stop_gradient(local)) * scale, 0)
            # Near half a turn in one step, the direction of the turn is in doubt.
            error = error + local + (abs(turn) > 2.6)
            row = jnp.concatenate([state, (turned + turn)[None]])
            return state, turned + turn, error, saved.at[slot].set(row)

        saved = jnp.zeros((times, len(start) + 1, width), start.dtype)
        carry = start, angle(start), jnp.zeros_like(start[0]), saved
        return jax.lax.fori_loop(0, steps.count, advance, carry)[2:]

    scale = jax.lax.stop_gradient(scale)
    error, saved = jax.lax.map(solve, (to_blocks(state), to_blocks(sign[None]), to_blocks(scale)))
    saved = saved.transpose(2, 1, 0, 3).reshape(-1, times, blocks * width)[:, steps.order, :rays]
    return saved[:-1], jax.lax.stop_gradient(saved[-1]), error.reshape(-1)[:rays]

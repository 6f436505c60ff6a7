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

from ..numerics.loops import Series, lift, on_line
from ..numerics.matrices import AnyArray
from ..runtime import devices
from ..runtime.checks import as_leaf, real_dtype
from ..runtime.jaxprs import hoist
from ..runtime.memory import KEPT_BYTES

State = Float[Array, "size rays"]
Parts = list[Float[Array, "rows rays"]]

ERROR_ORDER = 7
# Numbers in one state of a block of rays, whose 13 stages then fit in a CPU's cache.
_CPU_BLOCK = 2560
# Near half a turn in one step, the direction of the turn is unknown. Such a step counts as failed.
LARGEST_TURN = 2.6


def state_size(n: int, *, frame: bool) -> int:
    """How many numbers are integrated along a ray: q, e, in 3D a normal, and the frame."""
    return 2 * n + 3 * (n == 3) + 4 * (n - 1) ** 2 * frame


class Schedule(eqx.Module):
    """Steps that land on each wanted time. `ends[k]` steps lead to the k-th earliest.

    `count` is static in Q, as reverse mode needs, and an array in pilots, which then try several
    counts with one compilation. `derivatives` is the `order` of `on_line`.

    With a `step_error`, each ray picks its own steps to that error, and makes `tries` of them. That
    serves walls, in each of which it keeps so many `images`, and a thin, rough layer.
    """

    lengths: Float[AnyArray, " times"]
    ends: AnyArray
    order: AnyArray
    count: Any
    derivatives: int = eqx.field(static=True)
    step_error: Float[AnyArray, ""] | None = None
    tries: int = eqx.field(static=True, default=0)
    images: int = eqx.field(static=True, default=1)

    @property
    def times(self) -> Float[Array, " times"]:
        """The wanted times, in order."""
        return jnp.cumsum(self.lengths * jnp.diff(self.ends, prepend=0).astype(float))


def schedule(
    times: np.ndarray, longest: float, derivatives: int = 0, *, static: bool = True
) -> Schedule:
    """The fewest steps, none longer than `longest`, that land on all `times`."""
    gaps = np.diff(np.sort(times), prepend=0.0)
    counts = np.maximum(np.ceil(gaps / longest - 1e-9), 1).astype(np.int32)
    ends, order = np.cumsum(counts, dtype=np.int32), np.argsort(np.argsort(times)).astype(np.int32)
    count = int(ends[-1]) if static else np.array(ends[-1])
    return Schedule(as_leaf(gaps / counts), ends, order, count, derivatives)


class _Field(eqx.Module):
    """The rate of a state and of its derivatives along a line, which follow it as further rows."""

    rates: Series
    rest: Any
    sign: Float[Array, "1 rays"]
    sizes: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, state: State, apart: Callable = lambda parts: parts) -> State:
        count = len(self.sizes)
        parts = apart(list(jax.lax.split(state, self.sizes * len(self.rates))))
        series = [(rate, parts[k * count : (k + 1) * count]) for k, rate in enumerate(self.rates)]
        slopes = lift(lambda pair: eqx.combine(pair[0], self.rest)(pair[1]), tuple(series))
        return jnp.concatenate(apart([self.sign * part for slope in slopes for part in slope]))


@eqx.filter_custom_jvp
def _step(rate: _Field, state: State, length: Array) -> tuple[State, State]:
    """The next state, and the estimate of its error."""
    solver, term = diffrax.Dopri8(scan_kind="lax"), diffrax.ODETerm(lambda t, x, args: rate(x))
    span = jnp.zeros_like(length), length
    return solver.step(term, *span, state, None, solver.init(term, *span, state, None), False)[:2]


def _plain_step(rate: _Field, state: State, length: Array) -> tuple[State, State]:
    """The same step as a plain scan over diffrax's tableau.

    diffrax's quick loop over the stages cannot be transposed, and its other loop takes three times
    as long to differentiate and to compile.
    """
    tableau = diffrax.Dopri8.tableau
    # The last stage serves only the next step.
    stages = tableau.num_stages - 1
    lower = [np.pad(row, (0, stages - len(row))) for row in [np.zeros(0), *tableau.a_lower[:-1]]]
    # The barriers keep XLA from fusing the rate's rows into one slow, branching loop.
    apart = jax.lax.optimization_barrier

    def combine(weights: Any, slopes: Array) -> State:
        weights = length * jnp.asarray(weights, state.dtype)
        return jnp.matmul(weights, slopes, precision="highest").reshape(state.shape)

    def stage(slopes: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
        slope = jax.checkpoint(lambda x: rate(x, apart), prevent_cse=False)(
            apart(state + combine(item[1], slopes))
        )
        return jax.lax.dynamic_update_index_in_dim(slopes, apart(slope).ravel(), item[0], 0), None

    empty = jnp.zeros((stages, state.size), state.dtype)
    slopes = jax.lax.scan(stage, empty, (jnp.arange(stages), jnp.array(lower, state.dtype)))[0]
    error = combine(tableau.b_error[:stages], jax.lax.stop_gradient(slopes))
    return state + combine(tableau.b_sol[:stages], slopes), error


@_step.def_jvp
def _step_jvp(primals: tuple, tangents: tuple) -> tuple:
    return eqx.filter_jvp(_plain_step, primals, tangents)


def flow_bytes(size: int, rays: int) -> int:
    """What the steps need in float64, for states of `size` numbers, as XLA counts it."""
    # The plain step holds its 12 stages and some more states, and diffrax's loop twice that.
    return 8 * (21 * size * rays if devices.is_gpu() else 45 * min(size * rays, _CPU_BLOCK))


def _blocking(rays: int, size: int) -> tuple[int, int]:
    """The number and the width of blocks of rays. On a CPU, a block's stages stay in the cache."""
    blocks = 1 if devices.is_gpu() else -(-rays * size // _CPU_BLOCK)
    width = 8 * -(-rays // (8 * blocks))
    return -(-rays // width), width


def _chosen_step() -> Callable:
    # A GPU would wait on the host at each stage of diffrax's loop, whose length XLA cannot see.
    return _plain_step if devices.is_gpu() else _step


def _hoisted(rate: Callable[[Parts], Parts], sizes: tuple[int, ...], width: int) -> tuple:
    shapes = [jax.ShapeDtypeStruct((rows, width), real_dtype()) for rows in sizes]
    return eqx.partition(eqx.Partial(*hoist(rate, shapes)), eqx.is_inexact_array)


def stepper(rate: Callable[[Parts], Parts], sizes: tuple[int, ...], width: int) -> Callable:
    """One step of `width` rays, each of its own length: (state, lengths) → (state, error)."""
    moving, rest = _hoisted(rate, sizes, width)

    def step(state: State, lengths: Float[Array, " rays"]) -> tuple[State, State]:
        field = _Field((moving,), rest, lengths[None], sizes)
        return _chosen_step()(field, state, jnp.ones((), state.dtype))

    return step


def turn_to(angle: Array, turned: Array) -> Array:
    """The least turn from the continuous argument `turned` to `angle`."""
    return jnp.remainder(angle - turned + np.pi, 2 * np.pi) - np.pi


def in_blocks(prepare: Callable[[int], Callable], items: Any, size: int) -> Any:
    """`prepare(width)` on each block of `items`. All arrays have the rays on their last axis."""
    blocks, width = _blocking(jax.tree.leaves(items)[0].shape[-1], size)
    return _map_blocks(prepare(width), items, blocks, width)


def _map_blocks(work: Callable, items: Any, blocks: int, width: int) -> Any:
    rays = jax.tree.leaves(items)[0].shape[-1]

    def split(array: Array) -> Array:
        padded = jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, blocks * width - rays)], "edge")
        return jnp.moveaxis(padded.reshape(*array.shape[:-1], blocks, width), -2, 0)

    def join(array: Array) -> Array:
        return jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], -1)[..., :rays]

    return jax.tree.map(join, jax.lax.map(work, jax.tree.map(split, items)))


def integrate(
    rate: Callable[[Parts], Parts],
    parts: Parts,
    sign: Float[Array, " rays"],
    scale: State,
    steps: Schedule,
    winding: Callable[[State, State], Array] | None = None,
) -> tuple[Float[Array, "size times rays"], Float[Array, "times rays"], Float[Array, " rays"]]:
    """Solve parts' = sign·rate(parts). A state is the rows of all the parts in turn.

    Returns:
        The states at the wanted times; the continuous argument there of the complex number
        `winding(state, scale)`; and each ray's error, summed over the steps, in units of 1/scale.
    """
    (size, rays), times, sizes = scale.shape, len(steps.ends), tuple(map(len, parts))
    blocks, width = _blocking(rays, size * (1 + steps.derivatives // 2))
    step, length = _chosen_step(), steps.count if isinstance(steps.count, int) else None
    # Reverse mode keeps every stage of every step, unless that is much.
    step = eqx.filter_checkpoint(step) if 13 * scale.nbytes * (length or 0) > KEPT_BYTES else step
    moving, rest = _hoisted(rate, sizes, width)

    def solve(series: Series, fixed: tuple) -> tuple[Series, tuple[Array, Array]]:
        (rates, states), (rest, signs, scales, steps) = zip(*series, strict=True), fixed

        def solve_block(block: tuple[State, Array, State]) -> tuple[Array, Array]:
            start, sign, scale = block
            field = _Field(rates, rest, sign, sizes)

            def angle(state: State) -> Array:
                state = jax.lax.stop_gradient(state[:size])
                return 0 * sign[0] if winding is None else jnp.angle(winding(state, scale))

            def turn_and_error(state: State, turned: Array, local: State) -> tuple[Array, Array]:
                turn = turn_to(angle(state), turned)
                local = jnp.max(abs(jax.lax.stop_gradient(local[:size])) * scale, 0)
                return turn, local + (abs(turn) > LARGEST_TURN)

            def advance(k: Array, carry: tuple) -> tuple:
                state, turned, error, saved = carry
                slot = jnp.sum(steps.ends <= k)
                state, local = step(field, state, jnp.asarray(steps.lengths)[slot])
                turn, local = turn_and_error(state, turned, local)
                row = jnp.concatenate([state, (turned + turn)[None]])
                return state, turned + turn, error + local, saved.at[slot].set(row)

            saved = jnp.zeros((times, len(start) + 1, width), start.dtype)
            carry = start, angle(start), jnp.zeros_like(start[0]), saved
            return jax.lax.fori_loop(0, length or steps.count, advance, carry)[2:]

        inputs = jnp.concatenate(states), signs, scales
        error, saved = _map_blocks(solve_block, inputs, blocks, width)
        saved, turned = jnp.split(saved[steps.order].swapaxes(0, 1), [size * len(series)])
        return jnp.split(saved, len(series)), (turned[0], error)

    fixed = rest, sign[None], jax.lax.stop_gradient(scale), steps
    states, extra = on_line(solve, (moving, jnp.concatenate(parts)), fixed, steps.derivatives)
    return states, *jax.lax.stop_gradient(extra)

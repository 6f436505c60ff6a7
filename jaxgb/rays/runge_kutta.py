"""One step of diffrax's eighth-order Runge-Kutta method, for many rays at once."""

import functools
import importlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..numerics.loops import Series, lift, map_blocks
from ..runtime import devices
from ..runtime.checks import real_dtype
from ..runtime.jaxprs import hoist, untraced
from ..runtime.pytrees import Module
from .equations import Equations, State

ERROR_ORDER = 7
# Numbers in one state of a block of rays, whose 13 stages then fit in a CPU's cache.
_CPU_BLOCK = 2560
# Near half a turn in one step, the direction of the turn is unknown. Such a step counts as failed.
LARGEST_TURN = 2.6


def _diffrax() -> Any:
    """It takes half a second to import, which a user who steps no ray need not wait for."""
    with untraced():
        return importlib.import_module("diffrax")


class VectorField(Module):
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
def _step(rate: VectorField, state: State, length: Array) -> tuple[State, State]:
    """The next state, and the estimate of its error."""
    diffrax = _diffrax()
    solver, term = diffrax.Dopri8(scan_kind="lax"), diffrax.ODETerm(lambda t, x, args: rate(x))
    span = jnp.zeros_like(length), length
    return solver.step(term, *span, state, None, solver.init(term, *span, state, None), False)[:2]


def _plain_step(rate: VectorField, state: State, length: Array) -> tuple[State, State]:
    """The same step as a plain scan over diffrax's tableau.

    diffrax's quick loop over the stages cannot be transposed, and its other loop takes three times
    as long to differentiate and to compile.
    """
    tableau = _diffrax().Dopri8.tableau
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


def block_shape(rays: int, size: int) -> tuple[int, int]:
    """The number and the width of blocks of rays. On a CPU, a block's stages stay in the cache."""
    blocks = 1 if devices.is_gpu() else -(-rays * size // _CPU_BLOCK)
    width = 8 * -(-rays // (8 * blocks))
    return -(-rays // width), width


def chosen_step() -> Callable:
    # A GPU would wait on the host at each stage of diffrax's loop, whose length XLA cannot see.
    return _plain_step if devices.is_gpu() else _step


def hoisted_rate(equations: Equations, width: int) -> tuple:
    """The rate of `width` rays, traced once: the arrays that have derivatives, and the rest."""
    shapes = [jax.ShapeDtypeStruct((rows, width), real_dtype()) for rows in equations.sizes]
    return eqx.partition(eqx.Partial(*hoist(equations.rate, shapes)), eqx.is_inexact_array)


def stepper(equations: Equations, width: int) -> Callable:
    """One step of `width` rays, each of its own length: (state, lengths) → (state, error)."""
    moving, rest = hoisted_rate(equations, width)

    def step(state: State, lengths: Float[Array, " rays"]) -> tuple[State, State]:
        field = VectorField((moving,), rest, lengths[None], equations.sizes)
        return chosen_step()(field, state, jnp.ones((), state.dtype))

    return step


def in_blocks(equations: Equations, work: Callable[[Callable, Any], Any], items: Any) -> Any:
    """`work(stepper, block)` on each block of `items`, which have the rays on their last axis."""
    blocks, width = block_shape(jax.tree.leaves(items)[0].shape[-1], sum(equations.sizes))
    return map_blocks(functools.partial(work, stepper(equations, width)), items, blocks, width)

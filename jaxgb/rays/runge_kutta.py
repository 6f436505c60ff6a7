"""One step of diffrax's eighth-order Runge-Kutta method, Dopri8, for many rays at once.

The step is a plain scan over diffrax's tableau, and is tested against diffrax's own solver. That
solver's loop over the stages takes 1.6 times as long on a CPU, cannot be transposed, and has a
length that XLA cannot see, so that a GPU would wait on the host at each stage.

A CPU takes the rays in blocks that fit in its cache. A *stage* here is one evaluation of the rate
within a step, and not a `@stage` of a pipeline.
"""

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
from ..runtime.indexing import ceil_divide
from ..runtime.jaxprs import hoist, untraced
from ..runtime.pytrees import Module
from .equations import Equations, State

# The order of the embedded method that estimates a step's error.
ERROR_ORDER = 7
# The evaluations of the rate in one step.
STAGE_COUNT = 13
# The branch of a beam's square root is followed by the argument of a determinant (see
# `equations.Gauge`). If that turns by nearly π in one step, the direction of the turn is unknown.
# So `step_control` rejects a step that turns it by more radians than this, and `even_steps` adds an
# error that fails the ray's check.
MAX_TURN = 2.6

# The numbers in one state of a block of rays, all of whose stages then fit in a CPU's cache.
_CPU_BLOCK_NUMBERS = 2560
# The memory of a step, in states, as XLA counts it: its stages and some more.
_STEP_STATES = 21
_FLOAT64_BYTES = 8


def _tableau() -> Any:
    """Import diffrax only now. That takes half a second, which other users need not wait."""
    with untraced():
        return importlib.import_module("diffrax").Dopri8.tableau


class VectorField(Module):
    """The rate of a state and of its derivatives along a line in y, which are further rows.

    Attributes:
        rate_arrays: The arrays of `hoisted_rate`, followed by their derivatives along the line.
            A `Series` is such a list of a value and its derivatives (`numerics.loops`).
        rate_structure: The other part of `hoisted_rate`.
        time_scale: The factor on each ray's rate. It is its step's duration, or the ray's sign:
            +1 if it moves along its heading, and −1 if against it.
        sizes: The `Equations.sizes` of the parts into which a state is split for the rate.
    """

    rate_arrays: Series
    rate_structure: Any
    time_scale: Float[Array, "1 rays"]
    sizes: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, state: State) -> State:
        # The barriers keep XLA from fusing the rate's rows into one slow, branching loop.
        barrier = jax.lax.optimization_barrier
        part_count = len(self.sizes)
        parts = barrier(list(jax.lax.split(state, self.sizes * len(self.rate_arrays))))
        series = tuple(
            (arrays, parts[order * part_count : (order + 1) * part_count])
            for order, arrays in enumerate(self.rate_arrays)
        )

        def rate(arrays_and_parts: tuple) -> list[Array]:
            arrays, state_parts = arrays_and_parts
            return eqx.combine(arrays, self.rate_structure)(state_parts)

        slopes = lift(rate, series)
        scaled_parts = [self.time_scale * part for slope in slopes for part in slope]
        return jnp.concatenate(barrier(scaled_parts))


def dopri8_step(rate: VectorField, state: State, length: Array) -> tuple[State, State]:
    """Return the next state, and the estimate of its error."""
    tableau = _tableau()
    # The tableau's last stage is only the first one of the next step.
    stage_count = tableau.num_stages - 1
    rows = [np.zeros(0), *tableau.a_lower[:-1]]
    stage_weights = [np.pad(row, (0, stage_count - 1 - len(row))) for row in rows]

    def increment(weights: Any, slopes: Float[Array, "stages numbers"]) -> State:
        return length * jnp.matmul(weights, slopes, precision="highest").reshape(state.shape)

    def add_stage(carry: tuple[Array, State], stage: tuple[Any, Any]) -> tuple[tuple, None]:
        # Each slope enters the table one turn late. That is a plain copy, where XLA would otherwise
        # compute the slope inside the update of the table, in a loop that is not vectorised.
        (slopes, latest_slope), (latest_index, weights) = carry, stage
        slopes = jax.lax.dynamic_update_index_in_dim(slopes, latest_slope.ravel(), latest_index, 0)
        stage_state = jax.lax.optimization_barrier(state + increment(weights, slopes))
        # `jax.checkpoint` hashes its function, and a Module that holds arrays has no hash, hence
        # the lambda. Inside a scan, CSE cannot undo the recomputation, and preventing it would only
        # block fusion.
        slope = jax.checkpoint(lambda x: rate(x), prevent_cse=False)(stage_state)
        return (slopes, slope), None

    carry = jnp.zeros((stage_count - 1, state.size), state.dtype), jnp.zeros_like(state)
    # Stage i stores the slope of stage i − 1. Stage 0 has none to store, so it writes zeros to row
    # 0, which stage 1 overwrites.
    stages = np.maximum(np.arange(stage_count) - 1, 0), np.array(stage_weights, state.dtype)
    (slopes, last_slope), _ = jax.lax.scan(add_stage, carry, stages)

    solution_weights, error_weights = (
        weights[:stage_count].astype(state.dtype) for weights in (tableau.b_sol, tableau.b_error)
    )
    change = increment(solution_weights[:-1], slopes) + length * solution_weights[-1] * last_slope
    # The error's weights add up to zero, but only to rounding, which no shorter step would remove.
    # So they are applied to differences of slopes.
    slope_differences = jax.lax.stop_gradient(slopes - last_slope.ravel()[None])
    error = jax.lax.stop_gradient(increment(error_weights[:-1], slope_differences))
    return state + change, error


def flow_bytes(size: int, rays: int) -> int:
    """Return the memory that the steps need in float64, for `rays` states of `size` numbers."""
    numbers = size * rays if devices.is_gpu() else min(size * rays, _CPU_BLOCK_NUMBERS)
    return _FLOAT64_BYTES * _STEP_STATES * numbers


def block_shape(ray_count: int, size: int) -> tuple[int, int]:
    """Return the number and the width of the blocks for states of `size` numbers."""
    block_count = 1 if devices.is_gpu() else ceil_divide(ray_count * size, _CPU_BLOCK_NUMBERS)
    width = devices.VECTOR_WIDTH * ceil_divide(ray_count, devices.VECTOR_WIDTH * block_count)
    return ceil_divide(ray_count, width), width


def hoisted_rate(equations: Equations, width: int) -> tuple:
    """Trace the rate of `width` rays once, and return its floating-point arrays and its structure.

    The arrays that the rate closes over become explicit, so that `run_on_series` can carry their
    derivatives. `eqx.combine` of the two parts is the rate again.
    """
    shapes = [jax.ShapeDtypeStruct((rows, width), real_dtype()) for rows in equations.sizes]
    return eqx.partition(eqx.Partial(*hoist(equations.rate, shapes)), eqx.is_inexact_array)


def _make_step(equations: Equations, width: int) -> Callable:
    """Return one step of `width` rays, each of its own duration."""
    rate_arrays, rate_structure = hoisted_rate(equations, width)

    def step(state: State, durations: Float[Array, " rays"]) -> tuple[State, State]:
        # `dopri8_step` takes one length for all rays, so that is 1, and each ray's rate is scaled.
        field = VectorField(
            rate_arrays=(rate_arrays,),
            rate_structure=rate_structure,
            time_scale=durations[None],
            sizes=equations.sizes,
        )
        return dopri8_step(field, state, jnp.ones((), state.dtype))

    return step


def in_blocks(equations: Equations, work: Callable[[Callable, Any], Any], items: Any) -> Any:
    """Call `work(step, block)` on each block of `items`, which have the rays on their last axis.

    `step` takes a block's states and durations, and returns the new states and their errors.
    """
    ray_count = jax.tree.leaves(items)[0].shape[-1]
    block_count, width = block_shape(ray_count, sum(equations.sizes))
    step = _make_step(equations, width)
    return map_blocks(functools.partial(work, step), items, block_count, width)

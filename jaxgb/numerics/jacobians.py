"""All derivatives up to some order in a few inputs, by forward mode, through a chain of stages.

A value x with its derivatives of order 1 is the pair (x, dx), where dx has the inputs on a new
first axis. Order 2 is the same pair for that pair, ((x, dx), (dx, d²x)), and so on.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Stage = Callable[[Any], tuple[Any, Any]]


def seed(y: Float[Array, " N"], order: int) -> Any:
    """y itself, with its derivatives."""
    if order == 0:
        return y
    return jax.vmap(
        lambda unit: jax.jvp(lambda y: seed(y, order - 1), (y,), (unit,)), out_axes=(None, 0)
    )(jnp.eye(len(y), dtype=y.dtype))


def jacobians(stage: Stage, order: int, *, in_turn: bool = False) -> Stage:
    """A stage that takes and gives derivatives too. Its second result has none.

    The inputs are taken all at once, or `in_turn`, which repeats the work on the value for each.
    """
    if order == 0:
        return stage

    def along(x: Any, dx: Any) -> tuple:
        lower = jacobians(stage, order - 1, in_turn=in_turn)
        value, slope, extra = jax.jvp(lower, (x,), (dx,), has_aux=True)
        return (value, slope), extra

    def one_by_one(pair: tuple) -> tuple:
        (values, slopes), extras = jax.lax.map(lambda dx: along(pair[0], dx), pair[1])
        value, extra = jax.tree.map(lambda copies: copies[0], (values, extras))
        return (value, slopes), extra

    return (
        one_by_one if in_turn else lambda pair: jax.vmap(along, (None, 0), ((None, 0), None))(*pair)
    )

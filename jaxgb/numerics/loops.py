"""Loops in even batches, and loops whose k-th derivative costs k² and not 3ᵏ times as much.

k nested forward derivatives in one direction make 2ᵏ copies of every value, of which k + 1 differ.
XLA merges the copies in straight code, but not in what a loop carries. So a loop is written for a
series, the list of a value and its derivatives, and `on_line` lengthens that at each `jax.jvp`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

Series = Sequence[Any]


def lift(function: Callable[[Any], Any], series: Series) -> list[Any]:
    """The derivatives of function(x(r)), from those of x(r)."""
    if len(series) == 1:
        return [function(series[0])]
    values, slopes = jax.jvp(lambda *lower: lift(function, lower), series[:-1], series[1:])
    return [*values, slopes[-1]]


def on_line(
    loop: Callable[[Series, Any], tuple[Series, Any]], x: Any, fixed: Any, order: int
) -> tuple[Any, Any]:
    """`loop([x], fixed)`, whose second result, like `fixed`, has no derivative.

    The innermost `order` derivatives of the caller must be forward, and along one direction.
    """

    @eqx.filter_custom_jvp
    def call(series: Series, fixed: Any) -> tuple[Series, Any]:
        return loop(series, fixed)

    @call.def_jvp
    def lengthen(primals: tuple, tangents: tuple) -> tuple:
        series, fixed = primals
        top = eqx.combine(tangents[0][-1], jax.tree.map(jnp.zeros_like, series[-1]))
        results, extra = (call if len(series) < order else loop)((*series, top), fixed)
        return (results[:-1], extra), (results[1:], jax.tree.map(lambda _: None, extra))

    results, extra = (call if order else loop)((x,), fixed)
    return results[0], extra


def map_in_batches(function: Callable, items: Any, batch: int) -> Any:
    """`jax.lax.map` in batches of one size: a shorter last one would be compiled apart."""
    count = len(jax.tree.leaves(items)[0])
    if min(batch, count) == 1:
        return jax.lax.map(function, items)
    batches = -(-count // batch)
    index = np.resize(np.arange(count), (batches, -(-count // batches)))
    result = jax.lax.map(jax.vmap(function), jax.tree.map(lambda a: jnp.asarray(a)[index], items))
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], result)

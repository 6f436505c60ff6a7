"""Exact derivatives of any order along a line."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact

from ..model.problem import as_y
from ..observables.observable import Observable
from ..observables.placement import Placed
from ..runtime.checks import full_precision, integer


def along(
    f: Callable[[Array], tuple[Array, Any]], y: Array, direction: Array, order: int
) -> tuple[Inexact[Array, "orders ..."], Any]:
    """The derivatives of f's first result, stacked, and its second result as it is."""

    def series(y: Array, order: int) -> tuple[list[Array], Any]:
        if order == 0:
            value, extra = f(y)
            return [value], extra
        lower = functools.partial(series, order=order - 1)
        values, slopes, extra = jax.jvp(lower, (y,), (direction,), has_aux=True)
        return [*values, slopes[-1]], extra

    values, extra = series(y, order)
    return jnp.stack(values), extra


def derivatives(
    f: Callable[..., Any], y: Float[ArrayLike, " N"], direction: Float[ArrayLike, " N"], order: int
) -> Inexact[Array, "orders ..."]:
    """dᵏ/drᵏ f(y + r·direction) at r = 0, for k = 0, ..., `order`, stacked on a first axis.

    They come from automatic differentiation. Mixed partials follow by polarisation: ∂₁∂₂f is a
    quarter of the second derivative along e₁ + e₂, less that along e₁ − e₂.

    Args:
        f: Any JAX function of y. A Q from `qoi` is resolved more finely as the order rises, since
            each derivative can multiply its aliasing by 1/ε.
        y: The point.
        direction: Of the shape of y. It is not normalised.
        order: The highest derivative.
    """
    order = integer("order", order)
    if isinstance(f, Observable):
        y, direction = as_y(f.problem, y), as_y(f.problem, direction, "direction")
        if isinstance(f, Placed):
            raise TypeError(
                "Under `derivatives`, a window or a time cannot be traced. Use `jax.jvp`."
            )
        f = f._variant(derivatives=order) if order else f
    y, direction = jnp.asarray(y, float), jnp.asarray(direction, float)
    if y.shape != direction.shape:
        raise ValueError(f"`direction` must have y's shape {y.shape}, not {direction.shape}.")
    with full_precision():
        return along(lambda y: (jnp.asarray(f(y)) * 1.0, None), y, direction, order)[0]

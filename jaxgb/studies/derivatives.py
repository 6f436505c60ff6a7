"""Exact derivatives of any order along a line in y, by nested forward-mode differentiation.

`derivatives` is the public function, and checks its arguments. `directional_derivatives` does the
differentiation, and `regularity` uses it too.
"""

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


def directional_derivatives(
    f: Callable[[Array], tuple[Array, Any]], y: Array, direction: Array, order: int
) -> tuple[Inexact[Array, "orders ..."], Any]:
    """Return the derivatives of orders 0 to `order`, stacked, and f's auxiliary result.

    As under JAX's `has_aux`, f returns a pair, and only its first entry is differentiated.
    """

    def up_to_order(y: Array, order: int) -> tuple[list[Array], Any]:
        if order == 0:
            value, aux = f(y)
            return [value], aux
        # The primals are the orders 0 to k − 1, and their tangents are the orders 1 to k.
        lower_orders = functools.partial(up_to_order, order=order - 1)
        primals, tangents, aux = jax.jvp(lower_orders, (y,), (direction,), has_aux=True)
        return [*primals, tangents[-1]], aux

    values, aux = up_to_order(y, order)
    return jnp.stack(values), aux


def derivatives(
    f: Callable[..., Any], y: Float[ArrayLike, " N"], direction: Float[ArrayLike, " N"], order: int
) -> Inexact[Array, "orders ..."]:
    """Return dᵏ/drᵏ f(y + r·direction) at r = 0, for k = 0, ..., `order`.

    They come from automatic differentiation. Mixed partials follow by polarisation: ∂₁∂₂f is a
    quarter of the difference between the second derivatives along e₁ + e₂ and along e₁ − e₂.

    Args:
        f: Any JAX function of y. An observable from `qoi` is resolved more finely as the order
            rises, since each derivative can multiply its aliasing by 1/ε.
        y: The point at which to differentiate.
        direction: A vector of the shape of y. It is not normalised.
        order: The order of the highest derivative.

    Returns:
        The derivatives, stacked on a new first axis of length `order + 1`.
    """
    order = integer("order", order)
    if isinstance(f, Observable):
        y = as_y(f.problem, y)
        direction = as_y(f.problem, direction, "direction")
        if isinstance(f, Placed):
            raise TypeError(
                "Under `derivatives`, a window or a time cannot be traced. Use `jax.jvp`."
            )
        if order > 0:
            f = f._variant(derivatives=order)
    y = jnp.asarray(y, float)
    direction = jnp.asarray(direction, float)
    if y.shape != direction.shape:
        raise ValueError(f"`direction` must have y's shape {y.shape}, not {direction.shape}.")

    def f_with_aux(y: Array) -> tuple[Array, None]:
        # The product turns an integer result, which has no derivative, into a float.
        return jnp.asarray(f(y)) * 1.0, None

    with full_precision():
        values, _ = directional_derivatives(f_with_aux, y, direction, order)
    return values

"""Quintic B-splines on an even grid.

The gradient of a beam reads three derivatives of the speed, and its rays take long steps of high
order. A cubic spline's third derivative jumps at every knot. A quintic has four continuous ones.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import ndimage

_WIDTH = 6
# Row j holds the weights of t^j in the six B-splines that overlap a cell, 0 ≤ t ≤ 1.
_POWERS = (
    np.array(
        [
            [1, 26, 66, 26, 1, 0],
            [-5, -50, 0, 50, 5, 0],
            [10, 20, -60, 20, 10, 0],
            [-10, 20, 0, -20, 10, 0],
            [5, -20, 30, -20, 5, 0],
            [-1, 5, -10, 10, -5, 1],
        ]
    )
    / 120
)
# How much of the mirror image each coefficient past the edge keeps. Only the first two reach
# into the grid, and five equal ones make the spline constant.
_FADE = np.array([1, 1, 0.85, 0.5, 0.15, 0, 0, 0, 0, 0])
MARGIN = len(_FADE)
# The prefilter's response falls by 0.43 a cell, so to rounding over this many.
_REACH = 44


def along_axes(operators: list[Callable[[np.ndarray], np.ndarray]], values):
    """Apply each linear NumPy map of axis 0 to its own axis. `values` may be traced."""
    for axis, operator in enumerate(operators):
        if isinstance(values, np.ndarray):
            values = np.moveaxis(operator(np.moveaxis(values, axis, 0)), 0, axis)
        else:
            matrix = operator(np.eye(values.shape[axis])).astype(values.dtype)
            values = jnp.moveaxis(
                jnp.tensordot(matrix, values, (1, axis), precision="highest"), 0, axis
            )
    return values


def prefilter(values: Float[np.ndarray, "count ..."]) -> Float[np.ndarray, "count+2*margin ..."]:
    """The coefficients of the spline through `values`, along axis 0.

    The data is mirrored through its end points, which keeps its slope there. The image fades, so
    that the spline returns to the edge value.
    """
    ends = [(_REACH, _REACH)] + [(0, 0)] * (values.ndim - 1)
    mirrored = np.pad(values, ends, "reflect", reflect_type="odd")
    wide = ndimage.spline_filter1d(mirrored, 5, 0)[_REACH - MARGIN : MARGIN - _REACH]
    fade = _FADE.reshape(-1, *[1] * (values.ndim - 1))
    wide[:MARGIN] = values[:1] + fade[::-1] * (wide[:MARGIN] - values[:1])
    wide[-MARGIN:] = values[-1:] + fade * (wide[-MARGIN:] - values[-1:])
    return wide


def at_knots(coefficients: Float[np.ndarray, "wide ..."]) -> Float[np.ndarray, "count ..."]:
    """The inverse of `prefilter`."""
    return ndimage.correlate1d(coefficients, _POWERS[0, :-1], 0)[MARGIN:-MARGIN]


def _weights(t: Float[Array, ""], order: int) -> Float[Array, " 6"]:
    rows = [math.perm(j, order) * _POWERS[j].astype(t.dtype) for j in range(order, _WIDTH)]
    return functools.reduce(lambda high, row: high * t + row, rows[-2::-1], jnp.asarray(rows[-1]))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@functools.partial(jax.jit, static_argnums=0)
def _derivative(orders: tuple[int, ...], patch: Array, *t: Array) -> Float[Array, ""]:
    """A partial derivative of the spline on one cell.

    On a CPU, unrolled sums and then one product are four times as fast as reductions. The product
    is stored, where a fused sum would be computed again for each of its uses.
    """
    *first, last = map(_weights, t, orders)
    for weights in first:
        patch = sum((weights[k] * patch[k] for k in range(1, _WIDTH)), weights[0] * patch[0])
    return jnp.dot(patch, last, precision="highest")


@functools.partial(jax.jit, static_argnums=0)
def _response(orders: tuple[int, ...], patch: Array, *t: Array) -> Float[Array, ""]:
    """The same, in a form whose transpose is one outer product."""
    weights = functools.reduce(
        lambda a, b: a[..., None] * b[(None,) * a.ndim], map(_weights, t, orders)
    )
    return jnp.sum(weights * patch)


@functools.partial(_derivative.defjvp, symbolic_zeros=True)
def _derivative_jvp(orders: tuple[int, ...], primals: tuple, tangents: tuple) -> tuple:
    # Nested derivatives then meet in the same few sums, which the compiler does once each.
    value = _derivative(orders, *primals)
    change = jnp.zeros_like(value)
    for k, tangent in enumerate(tangents):
        if isinstance(tangent, jax.custom_derivatives.SymbolicZero):
            continue
        if k == 0:
            change += _response(orders, tangent, *primals[1:])
        elif orders[k - 1] < _WIDTH - 1:
            higher = tuple(order + (j == k - 1) for j, order in enumerate(orders))
            change += _derivative(higher, *primals) * tangent
    return value, change


def evaluate(coefficients: Float[Array, "*wide"], index: Float[Array, " n"]) -> Float[Array, ""]:
    """The spline at a fractional index of the values, which may lie outside the grid."""
    corners, offsets = [], []
    for u, size in zip(jnp.unstack(index), coefficients.shape, strict=True):
        u = jnp.clip(u + (MARGIN - 2), 0, size - _WIDTH + 1)
        corner = jnp.minimum(jnp.floor(jax.lax.stop_gradient(u)), size - _WIDTH)
        corners.append(corner.astype(jnp.int32))
        offsets.append(u - corner)
    sizes = (_WIDTH,) * len(corners)
    patch = jax.lax.dynamic_slice(coefficients, corners, sizes, allow_negative_indices=False)
    return _derivative((0,) * len(corners), patch.astype(index.dtype), *offsets)

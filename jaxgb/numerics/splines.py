"""Quintic B-splines on a grid, whose axes may be uneven.

The gradient of a beam reads three derivatives of the speed, and its rays take long steps of high
order. A cubic spline's third derivative jumps at every knot. A quintic has four continuous ones.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import interpolate, ndimage

from .matrices import AnyArray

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


def along_axes(operators: list[Callable[[np.ndarray], np.ndarray]], values: Any) -> Any:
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


def _mirrored(array: np.ndarray, count: int) -> np.ndarray:
    """Longer by `count` at each end of axis 0, as its image through the end point."""
    return np.pad(
        array, [(count, count)] + [(0, 0)] * (array.ndim - 1), "reflect", reflect_type="odd"
    )


def prefilter(
    values: Float[np.ndarray, "count ..."], points: Float[np.ndarray, " count"] | None = None
) -> Float[np.ndarray, "count+2*margin ..."]:
    """The coefficients of the spline through `values`, along axis 0, at even or given `points`.

    The data is mirrored through its end points, which keeps its slope there. The image fades, so
    that the spline returns to the edge value.
    """
    mirrored = _mirrored(values, _REACH)
    if points is None:
        wide = ndimage.spline_filter1d(mirrored, 5, 0)
    else:
        # Its knots are the points but the outermost, so each coefficient belongs to one point.
        wide = interpolate.make_interp_spline(_mirrored(points, _REACH), mirrored, 5).c
    wide = wide[_REACH - MARGIN : MARGIN - _REACH]
    fade = _FADE.reshape(-1, *[1] * (values.ndim - 1))
    wide[:MARGIN] = values[:1] + fade[::-1] * (wide[:MARGIN] - values[:1])
    wide[-MARGIN:] = values[-1:] + fade * (wide[-MARGIN:] - values[-1:])
    return wide


class Cells(NamedTuple):
    """An uneven axis: the edges of the cells that `prefilter` serves, and each one's `_POWERS`."""

    edges: Float[AnyArray, " cells+1"]
    powers: Float[AnyArray, "cells 6 6"]


def uneven_cells(points: Float[np.ndarray, " count"]) -> Cells:
    knots = _mirrored(points, MARGIN + 3)
    edges, t = knots[5:-5], (1 - np.cos(np.pi * (np.arange(_WIDTH) + 0.5) / _WIDTH)) / 2
    x = edges[:-1, None] + np.outer(np.diff(edges), t)
    basis = interpolate.BSpline.design_matrix(x.ravel(), knots, 5).data.reshape(-1, _WIDTH, _WIDTH)
    return Cells(edges, np.linalg.solve(np.vander(t, increasing=True), basis))


def between(coefficients: np.ndarray, cells: Cells | None, t: float) -> np.ndarray:
    """The spline along axis 0, at the share t of each of the data's own cells."""
    count = len(coefficients) - 2 * MARGIN - 1
    powers = _POWERS[None] if cells is None else np.asarray(cells.powers)[MARGIN - 2 :][:count]
    weights = (t ** np.arange(_WIDTH) @ powers).reshape(-1, _WIDTH, *[1] * (coefficients.ndim - 1))
    return np.sum(
        [weights[:, b] * coefficients[MARGIN - 2 + b :][:count] for b in range(_WIDTH)], 0
    )


def design_matrix(
    index: Float[np.ndarray, " places"], count: int
) -> Float[np.ndarray, "places wide"]:
    """From the coefficients of `count` even values to the spline at these fractional indices."""
    knots = np.arange(-MARGIN - 3, count + MARGIN + 3.0)
    return interpolate.BSpline.design_matrix(index, knots, _WIDTH - 1).toarray()


def at_knots(coefficients: Float[np.ndarray, "wide ..."], cells: Cells | None) -> np.ndarray:
    """The inverse of `prefilter`."""
    return np.concatenate([between(coefficients, cells, 0), between(coefficients, cells, 1)[-1:]])


def _weights(t: Float[Array, ""], order: int, powers: AnyArray) -> Float[Array, " 6"]:
    powers = (_POWERS if powers is None else powers).astype(t.dtype)
    rows = [math.perm(j, order) * powers[j] for j in range(order, _WIDTH)]
    return functools.reduce(lambda high, row: high * t + row, rows[-2::-1], jnp.asarray(rows[-1]))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@functools.partial(jax.jit, static_argnums=0)
def _derivative(
    orders: tuple[int, ...], powers: tuple, patch: Array, *t: Array
) -> Float[Array, ""]:
    """A partial derivative of the spline on one cell.

    On a CPU, unrolled sums and then one product are four times as fast as reductions. The product
    is stored, where a fused sum would be computed again for each of its uses.
    """
    *first, last = map(_weights, t, orders, powers)
    for weights in first:
        patch = sum((weights[k] * patch[k] for k in range(1, _WIDTH)), weights[0] * patch[0])
    return jnp.dot(patch, last, precision="highest")


@functools.partial(jax.jit, static_argnums=0)
def _response(orders: tuple[int, ...], powers: tuple, patch: Array, *t: Array) -> Float[Array, ""]:
    """The same, in a form whose transpose is one outer product."""
    weights = functools.reduce(
        lambda a, b: a[..., None] * b[(None,) * a.ndim], map(_weights, t, orders, powers)
    )
    return jnp.sum(weights * patch)


@functools.partial(_derivative.defjvp, symbolic_zeros=True)
def _derivative_jvp(orders: tuple[int, ...], primals: tuple, tangents: tuple) -> tuple:
    # Nested derivatives then meet in the same few sums, which the compiler does once each.
    value = _derivative(orders, *primals)
    change = jnp.zeros_like(value)
    for k, tangent in enumerate(tangents[1:]):
        if isinstance(tangent, jax.custom_derivatives.SymbolicZero):
            continue
        if k == 0:
            change += _response(orders, primals[0], tangent, *primals[2:])
        elif orders[k - 1] < _WIDTH - 1:
            higher = tuple(order + (j == k - 1) for j, order in enumerate(orders))
            change += _derivative(higher, *primals) * tangent
    return value, change


def evaluate(
    coefficients: Float[Array, "*wide"], index: Float[Array, " n"], axes: Sequence[Cells | None]
) -> Float[Array, ""]:
    """The spline at a fractional index, or on an uneven axis a coordinate. It may lie outside."""
    corners, offsets, powers = [], [], []
    for u, size, cells in zip(jnp.unstack(index), coefficients.shape, axes, strict=True):
        if cells is None:
            u = jnp.clip(u + (MARGIN - 2), 0, size - _WIDTH + 1)
            corner = jnp.minimum(jnp.floor(jax.lax.stop_gradient(u)), size - _WIDTH)
            offsets.append(u - corner)
        else:
            u = jnp.clip(u, cells.edges[0], cells.edges[-1])
            corner = jnp.searchsorted(
                cells.edges[1:-1], jax.lax.stop_gradient(u), method="scan_unrolled"
            )
            offsets.append((u - cells.edges[corner]) / jnp.diff(cells.edges)[corner])
        corners.append(corner.astype(jnp.int32))
        powers.append(cells and cells.powers[corner])
    sizes = (_WIDTH,) * len(corners)
    patch = jax.lax.dynamic_slice(coefficients, corners, sizes, allow_negative_indices=False)
    return _derivative((0,) * len(corners), tuple(powers), patch.astype(index.dtype), *offsets)

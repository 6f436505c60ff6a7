"""Quintic B-splines on a grid, whose axes may be uneven.

The gradient of a beam reads three derivatives of the speed, and its rays take long steps of high
order. A cubic spline's third derivative jumps at every knot. A quintic has four continuous ones.

`prefilter` turns values into coefficients along one axis, and `along_axes` applies it to all. It
adds `MARGIN` coefficients at each end, over which the spline levels off. `uneven_cells` describes
an uneven axis. `evaluate` reads the spline at a point, in JAX, while `between`, `at_knots` and
`design_matrix` read it along an axis, in NumPy.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from .matrices import AnyArray

_DEGREE = 5
# The number of B-splines that overlap a cell.
_WIDTH = _DEGREE + 1
# Row j holds the weights of t^j in the six B-splines that overlap an even cell, 0 ≤ t ≤ 1.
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
# Cell k reads the coefficients k to k + 5, and starts at the point of the coefficient k + 2. So
# this is the cell that starts at the data's first point.
_FIRST_DATA_CELL = MARGIN - 2
# A B-spline reaches three knots to either side of its centre, so the knots go that much further.
_KNOT_MARGIN = MARGIN + 3
# The prefilter's response falls by 0.43 a cell, so to rounding over this many.
_PREFILTER_REACH = 44


def along_axes(operators: list[Callable[[np.ndarray], np.ndarray]], values: Any) -> Any:
    """Apply the k-th of the `operators` along the k-th axis of `values`, which may be traced.

    Each operator is a linear NumPy function that acts on axis 0 of its argument.
    """
    for axis, operator in enumerate(operators):
        if isinstance(values, np.ndarray):
            values = np.moveaxis(operator(np.moveaxis(values, axis, 0)), 0, axis)
        else:
            matrix = operator(np.eye(values.shape[axis])).astype(values.dtype)
            values = jnp.tensordot(matrix, values, (1, axis), precision="highest")
            values = jnp.moveaxis(values, 0, axis)
    return values


def _mirrored(array: np.ndarray, count: int) -> np.ndarray:
    """Extend axis 0 by `count` entries at each end, by reflection through the end point."""
    padding = [(count, count)] + [(0, 0)] * (array.ndim - 1)
    return np.pad(array, padding, "reflect", reflect_type="odd")


def prefilter(
    values: Float[np.ndarray, "count ..."], points: Float[np.ndarray, " count"] | None = None
) -> Float[np.ndarray, "count+2*margin ..."]:
    """Return the coefficients of the spline through `values`, along axis 0.

    The data is mirrored through its end points, which keeps its slope there. The image fades, so
    that the spline returns to the edge value.

    Args:
        values: The data.
        points: Its ascending coordinates, or None if they are evenly spaced.
    """
    mirrored = _mirrored(values, _PREFILTER_REACH)
    if points is None:
        coefficients = scipy.ndimage.spline_filter1d(mirrored, order=_DEGREE, axis=0)
    else:
        # Its knots are the points but the outermost, so each coefficient belongs to one point.
        mirrored_points = _mirrored(points, _PREFILTER_REACH)
        coefficients = scipy.interpolate.make_interp_spline(mirrored_points, mirrored, _DEGREE).c
    excess = _PREFILTER_REACH - MARGIN
    coefficients = coefficients[excess:-excess]
    fade = _FADE.reshape(-1, *[1] * (values.ndim - 1))
    coefficients[:MARGIN] = values[:1] + fade[::-1] * (coefficients[:MARGIN] - values[:1])
    coefficients[-MARGIN:] = values[-1:] + fade * (coefficients[-MARGIN:] - values[-1:])
    return coefficients


class Cells(NamedTuple):
    """The cells of an uneven axis, with those of the margins that `prefilter` adds.

    Attributes:
        edges: The coordinates of their edges.
        powers: For each cell, the matrix that `_POWERS` is for an even one.
    """

    edges: Float[AnyArray, " cells+1"]
    powers: Float[AnyArray, "cells 6 6"]


def uneven_cells(points: Float[np.ndarray, " count"]) -> Cells:
    """Return the cells of an axis whose data lies at these ascending `points`."""
    knots = _mirrored(points, _KNOT_MARGIN)
    edges = knots[_DEGREE:-_DEGREE]
    # Sample each cell's B-splines at Chebyshev points, and solve for their polynomials in t.
    t = (1 - np.cos(np.pi * (np.arange(_WIDTH) + 0.5) / _WIDTH)) / 2
    x = edges[:-1, None] + np.outer(np.diff(edges), t)
    sparse_basis = scipy.interpolate.BSpline.design_matrix(x.ravel(), knots, _DEGREE)
    basis = sparse_basis.data.reshape(-1, _WIDTH, _WIDTH)
    return Cells(edges, np.linalg.solve(np.vander(t, increasing=True), basis))


def between(coefficients: np.ndarray, cells: Cells | None, t: float) -> np.ndarray:
    """Return the spline along axis 0, at the fraction t of each cell between the data's points.

    `cells` is None for an even axis.
    """
    count = len(coefficients) - 2 * MARGIN - 1
    powers = _POWERS[None] if cells is None else np.asarray(cells.powers)[_FIRST_DATA_CELL:][:count]
    weights = (t ** np.arange(_WIDTH) @ powers).reshape(-1, _WIDTH, *[1] * (coefficients.ndim - 1))
    terms = [weights[:, k] * coefficients[_FIRST_DATA_CELL + k :][:count] for k in range(_WIDTH)]
    return np.sum(terms, 0)


def design_matrix(
    index: Float[np.ndarray, " places"], count: int
) -> Float[np.ndarray, "places wide"]:
    """Return the matrix from a spline's coefficients to its values at each fractional `index`.

    The spline is that of `count` evenly spaced values.
    """
    knots = np.arange(-_KNOT_MARGIN, count + _KNOT_MARGIN, dtype=float)
    return scipy.interpolate.BSpline.design_matrix(index, knots, _DEGREE).toarray()


def at_knots(coefficients: Float[np.ndarray, "wide ..."], cells: Cells | None) -> np.ndarray:
    """Return the spline at the data's points along axis 0. This inverts `prefilter`."""
    cell_starts = between(coefficients, cells, t=0)
    cell_ends = between(coefficients, cells, t=1)
    return np.concatenate([cell_starts, cell_ends[-1:]])


def _weights(t: Float[Array, ""], order: int, powers: AnyArray) -> Float[Array, " 6"]:
    """Return the derivatives of this `order` of a cell's six B-splines, by Horner's rule."""
    powers = (_POWERS if powers is None else powers).astype(t.dtype)
    rows = [math.perm(j, order) * powers[j] for j in range(order, _WIDTH)]
    weights = jnp.asarray(rows[-1])
    for row in reversed(rows[:-1]):
        weights = weights * t + row
    return weights


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@functools.partial(jax.jit, static_argnums=0)
def _derivative(
    orders: tuple[int, ...], powers: tuple, patch: Array, *t: Array
) -> Float[Array, ""]:
    """Return a partial derivative of the spline on one cell.

    On a CPU, unrolled sums and then one product are four times as fast as reductions. The product
    is stored, where a fused sum would be computed again for each of its uses.

    Args:
        orders: The order of the derivative along each axis.
        powers: For each axis, the cell's entry of `Cells.powers`, or None if the axis is even.
        patch: The 6 × ... × 6 coefficients that the cell reads.
        t: For each axis, the point's position as a fraction of the cell.
    """
    *leading_weights, last_weights = map(_weights, t, orders, powers)
    for weights in leading_weights:
        patch = sum((weights[k] * patch[k] for k in range(1, _WIDTH)), weights[0] * patch[0])
    return jnp.dot(patch, last_weights, precision="highest")


@functools.partial(jax.jit, static_argnums=0)
def _response(orders: tuple[int, ...], powers: tuple, patch: Array, *t: Array) -> Float[Array, ""]:
    """Return `_derivative` in a form whose transpose in `patch` is one outer product."""

    def outer(tensor: Array, vector: Array) -> Array:
        return tensor[..., None] * vector[(None,) * tensor.ndim]

    weights = functools.reduce(outer, map(_weights, t, orders, powers))
    return jnp.sum(weights * patch)


@functools.partial(_derivative.defjvp, symbolic_zeros=True)
def _derivative_jvp(orders: tuple[int, ...], primals: tuple, tangents: tuple) -> tuple:
    """Write the tangent with higher `_derivative`s.

    Nested derivatives then meet in the same few sums, which the compiler does once each.
    """
    powers, _, *t = primals
    _, patch_tangent, *t_tangents = tangents
    value = _derivative(orders, *primals)
    tangent = jnp.zeros_like(value)
    if not _is_symbolic_zero(patch_tangent):
        tangent += _response(orders, powers, patch_tangent, *t)
    for axis, t_tangent in enumerate(t_tangents):
        if not _is_symbolic_zero(t_tangent) and orders[axis] < _DEGREE:
            higher_orders = (*orders[:axis], orders[axis] + 1, *orders[axis + 1 :])
            tangent += _derivative(higher_orders, *primals) * t_tangent
    return value, tangent


def _is_symbolic_zero(tangent: Any) -> bool:
    return isinstance(tangent, jax.custom_derivatives.SymbolicZero)


def evaluate(
    coefficients: Float[Array, "*wide"], index: Float[Array, " n"], axes: Sequence[Cells | None]
) -> Float[Array, ""]:
    """Return the spline at one point, which may lie outside the grid.

    Args:
        coefficients: The result of `prefilter` along every axis.
        index: The point: a fractional index on each even axis, and a coordinate on each uneven one.
        axes: The cells of each uneven axis, and None for each even one.
    """
    corner = []
    fractions = []
    powers = []
    for u, size, cells in zip(jnp.unstack(index), coefficients.shape, axes, strict=True):
        if cells is None:
            last_cell = size - _WIDTH
            u = jnp.clip(u + _FIRST_DATA_CELL, 0, last_cell + 1)
            cell = jnp.minimum(jnp.floor(jax.lax.stop_gradient(u)), last_cell)
            fractions.append(u - cell)
        else:
            u = jnp.clip(u, cells.edges[0], cells.edges[-1])
            cell = jnp.searchsorted(
                cells.edges[1:-1], jax.lax.stop_gradient(u), method="scan_unrolled"
            )
            fractions.append((u - cells.edges[cell]) / jnp.diff(cells.edges)[cell])
        corner.append(cell.astype(jnp.int32))
        powers.append(None if cells is None else cells.powers[cell])
    dim = len(corner)
    patch_shape = (_WIDTH,) * dim
    patch = jax.lax.dynamic_slice(coefficients, corner, patch_shape, allow_negative_indices=False)
    return _derivative((0,) * dim, tuple(powers), patch.astype(index.dtype), *fractions)

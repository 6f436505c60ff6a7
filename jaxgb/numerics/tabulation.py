"""Smooth JAX copies of functions that only SciPy can evaluate."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

# A cubic spline's error falls as the fourth power of its spacing, so this many knots are ample.
_KNOTS = 4097
# The table must be finite. It leaves out this probability in an unbounded tail, and this fraction
# of the interquartile range at an end where the function is infinite.
_TAIL = 1e-12
# Bisection finds the y of each knot. It takes more steps than a float has bits, since a heavy tail
# makes the first bracket far wider than the spacing of the knots.
_BISECTION_STEPS = 100
# Fewer knots do not determine a cubic.
_MIN_KNOTS = 4


def tabulate(function: Callable[[np.ndarray], np.ndarray], frozen: Any) -> Callable[[Array], Array]:
    """Return a cubic spline of `function` over the range of a distribution, as a JAX function.

    The spline's coordinate is logarithmic in the tails and towards an end where the function is
    infinite, so that power laws become straight lines. Beyond the last knots it goes on straight.

    Args:
        function: An elementwise NumPy function.
        frozen: A frozen `scipy.stats` distribution.
    """
    from scipy.interpolate import CubicSpline

    low, high = map(float, frozen.support())
    first_quartile, median, third_quartile = map(float, frozen.ppf([0.25, 0.5, 0.75]))
    scale = third_quartile - first_quartile
    with np.errstate(all="ignore"):
        is_singular = np.isfinite([low, high]) & ~np.isfinite(function(np.array([low, high])))

    def coordinate(y, xp):
        u = xp.arcsinh((y - median) / scale)
        tiny = xp.finfo(y.dtype).tiny
        if is_singular[0]:
            u = u + xp.log(xp.maximum((y - low) / scale, tiny))
        if is_singular[1]:
            u = u - xp.log(xp.maximum((high - y) / scale, tiny))
        return u

    ends = _table_ends(frozen, is_singular, scale)
    points = _evenly_spaced_in(lambda y: coordinate(y, np), ends)
    # Next to a singular end, several points may round to the same float.
    knots, distinct = np.unique(coordinate(points, np), return_index=True)
    with np.errstate(all="ignore"):
        values = function(points[distinct])
    finite = np.flatnonzero(np.isfinite(values))
    if len(finite) < _MIN_KNOTS or np.any(np.diff(finite) > 1):
        raise ValueError(
            f"The density of {frozen.dist.name!r} is zero or infinite inside its support, so it "
            "has no smooth form: use a distribution without gaps."
        )
    knots = knots[finite]
    coefficients = CubicSpline(knots, values[finite]).c

    def spline(y: Array) -> Array:
        u = coordinate(y, jnp)
        edges = jnp.asarray(knots, y.dtype)
        piece = jnp.clip(jnp.searchsorted(edges, u) - 1, 0, len(knots) - 2)
        clamped = jnp.where(u < edges[0], edges[0], jnp.where(u > edges[-1], edges[-1], u))
        # The piece is ah³ + bh² + ch + d, at the distance h from its left edge.
        a, b, c, d = jnp.asarray(coefficients, y.dtype)[:, piece]
        h = clamped - edges[piece]
        value = ((a * h + b) * h + c) * h + d
        slope = (3 * a * h + 2 * b) * h + c
        return value + slope * (u - clamped)

    return spline


def _table_ends(
    frozen: Any, is_singular: Bool[np.ndarray, " 2"], scale: float
) -> Float[np.ndarray, " 2"]:
    """Return the first and the last y of the table, which lie strictly inside the support."""
    low, high = map(float, frozen.support())
    start = low if np.isfinite(low) else float(frozen.ppf(_TAIL))
    stop = high if np.isfinite(high) else float(frozen.isf(_TAIL))
    if is_singular[0]:
        start += _TAIL * scale
    if is_singular[1]:
        stop -= _TAIL * scale
    return np.clip(np.array([start, stop]), np.nextafter(low, high), np.nextafter(high, low))


def _evenly_spaced_in(
    coordinate: Callable[[np.ndarray], np.ndarray], ends: Float[np.ndarray, " 2"]
) -> Float[np.ndarray, " knots"]:
    """Return points between the `ends` at which the increasing `coordinate` is evenly spaced."""
    targets = np.interp(np.linspace(0, 1, _KNOTS), [0, 1], coordinate(ends))
    lower = np.full(_KNOTS, ends[0])
    upper = np.full(_KNOTS, ends[1])
    for _ in range(_BISECTION_STEPS):
        middle = (lower + upper) / 2
        is_below = coordinate(middle) < targets
        lower = np.where(is_below, middle, lower)
        upper = np.where(is_below, upper, middle)
    return upper

"""Smooth JAX copies of functions that only SciPy can evaluate."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

_KNOTS = 4097
_TAIL = 1e-12


def tabulate(function: Callable[[np.ndarray], np.ndarray], frozen: Any) -> Callable[[Array], Array]:
    """A cubic spline of `function` over the range of a frozen `scipy.stats` distribution.

    The spline's coordinate is logarithmic in the tails and towards an end where the function is
    infinite, so that power laws become straight lines. Beyond the last knots it goes on straight.
    """
    from scipy.interpolate import CubicSpline

    low, high = map(float, frozen.support())
    first, middle, third = map(float, frozen.ppf([0.25, 0.5, 0.75]))
    with np.errstate(all="ignore"):
        steep = np.isfinite([low, high]) & ~np.isfinite(function(np.array([low, high])))
    scale = third - first

    def coordinate(y, xp):
        u, tiny = xp.arcsinh((y - middle) / scale), xp.finfo(y.dtype).tiny
        if steep[0]:
            u = u + xp.log(xp.maximum((y - low) / scale, tiny))
        if steep[1]:
            u = u - xp.log(xp.maximum((high - y) / scale, tiny))
        return u

    start = low if np.isfinite(low) else float(frozen.ppf(_TAIL))
    stop = high if np.isfinite(high) else float(frozen.isf(_TAIL))
    ends = np.array([start + steep[0] * _TAIL * scale, stop - steep[1] * _TAIL * scale])
    ends = np.clip(ends, np.nextafter(low, high), np.nextafter(high, low))
    targets = np.interp(np.linspace(0, 1, _KNOTS), [0, 1], coordinate(ends, np))
    below, above = np.full(_KNOTS, ends[0]), np.full(_KNOTS, ends[1])
    for _ in range(100):
        y = (below + above) / 2
        short = coordinate(y, np) < targets
        below, above = np.where(short, y, below), np.where(short, above, y)
    knots, distinct = np.unique(coordinate(above, np), return_index=True)
    with np.errstate(all="ignore"):
        values = function(above[distinct])
    finite = np.flatnonzero(np.isfinite(values))
    if len(finite) < 4 or np.any(np.diff(finite) > 1):
        raise ValueError(
            f"The density of {frozen.dist.name!r} is zero or infinite inside its support, so it "
            "has no smooth form: use a distribution without gaps."
        )
    knots = knots[finite]
    pieces = CubicSpline(knots, values[finite]).c

    def spline(y: Array) -> Array:
        u, edges = coordinate(y, jnp), jnp.asarray(knots, y.dtype)
        k = jnp.clip(jnp.searchsorted(edges, u) - 1, 0, len(knots) - 2)
        inside = jnp.where(u < edges[0], edges[0], jnp.where(u > edges[-1], edges[-1], u))
        (a, b, c, d), h = jnp.asarray(pieces, y.dtype)[:, k], inside - edges[k]
        return ((a * h + b) * h + c) * h + d + ((3 * a * h + 2 * b) * h + c) * (u - inside)

    return spline

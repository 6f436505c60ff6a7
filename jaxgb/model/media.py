"""A smooth speed from values on a grid."""

import functools
import re
from collections.abc import Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy import ndimage

from ..numerics import splines
from ..runtime.checks import number, real_dtype
from .functions import Bounds

_AXIS_NAMES = {"x": 0, "range": 0, "distance": 0, "offset": 0, "y": 1, "z": 2, "depth": 2}


def per_axis(name: str, value: Any, dim: int) -> tuple[float, ...]:
    """One finite number for each axis, from that many or from one."""
    entries = [value] * dim if np.ndim(value) == 0 else list(value)
    if len(entries) != dim:
        raise ValueError(
            f"`{name}` must be one number, or one for each of the {dim} axes, but it is {value!r}."
        )
    return tuple(number(name, entry) for entry in entries)


def as_positions(x: Any, dim: int) -> Float[Array, "*points n"]:
    """Points of shape (..., dim). In one dimension the last axis may be left out."""
    x = jnp.asarray(x, float)
    x = x[..., None] if dim == 1 and x.shape[-1:] != (1,) else x
    if x.shape[-1:] != (dim,):
        raise ValueError(
            f"This medium has {dim} dimensions, so `x` must have shape (..., {dim}), not {x.shape}."
        )
    return x


class GriddedSpeed(eqx.Module):
    """A smooth, positive c(x) through values on an even grid, called as `medium(x)`.

    log c is a quintic spline, with four continuous derivatives. Past an edge of the grid, c returns
    smoothly to its value on the edge, and keeps that from the eighth cell on.

    To differentiate in the values, build the medium inside the function:
    `speed=lambda x, y: GriddedSpeed(y.reshape(40, 25), spacing=h, origin=0)(x)`.

    Args:
        values: Positive speeds, in 1, 2 or 3 dimensions. Axis j of the array runs along x[j].
        spacing: The distance between values: one number, or one per axis, as are the next two.
        origin: The position of the first value.
        smoothing: The standard deviation, as a length, of a Gaussian that averages the values.
    """

    _coefficients: Float[Array, "*wide"]
    _reference: Float[Array, ""]
    spacing: tuple[float, ...] = eqx.field(static=True)
    origin: tuple[float, ...] = eqx.field(static=True)

    def __init__(self, values: Any, *, spacing: Any, origin: Any, smoothing: Any = 0):
        values = _as_speeds(values)
        dim, xp = values.ndim, np if isinstance(values, np.ndarray) else jnp
        self.spacing = per_axis("spacing", spacing, dim)
        self.origin = per_axis("origin", origin, dim)
        if min(self.spacing) <= 0:
            raise ValueError(
                f"`spacing` must be positive, but it is {spacing!r}. Flip a descending axis with "
                "`np.flip`, or use `GriddedSpeed.from_xarray`, which does."
            )
        cells = np.divide(per_axis("smoothing", smoothing, dim), self.spacing)
        if cells.min() < 0 or (cells > 10 * np.array(values.shape)).any():
            raise ValueError(
                f"`smoothing` must be a length in the units of `spacing`, from 0 to about the size "
                f"of the grid, but it is {smoothing!r}."
            )
        if cells.any():
            values = splines.along_axes([functools.partial(_smooth, s) for s in cells], values)
        # A small logarithm keeps its digits in float32.
        reference = values.mean() if xp is np else jax.lax.stop_gradient(values).mean()
        coefficients = splines.along_axes([splines.prefilter] * dim, xp.log(values / reference))
        self._coefficients = jnp.asarray(coefficients, real_dtype())
        self._reference = jnp.asarray(reference, real_dtype())

    @classmethod
    def from_xarray(
        cls, array: Any, *, dims: Sequence[Hashable] | None = None, smoothing: Any = 0
    ) -> "GriddedSpeed":
        """The medium of a `DataArray` whose coordinates are even, ascending or descending.

        Args:
            array: The speeds.
            dims: The dimensions' names in the order of x. It may be left out if they are x, y, z
                or x1, x2, x3, or range (distance, offset) and depth, which have that order.
            smoothing: As for `GriddedSpeed`, in the order of x.
        """
        import xarray

        if not isinstance(array, xarray.DataArray):
            raise TypeError(
                f"`array` must be an `xarray.DataArray`, not a {type(array).__name__}. Pick one "
                "variable of a Dataset, or call `GriddedSpeed(values, spacing=..., origin=...)`."
            )
        dims = [dims] if isinstance(dims, str) else dims
        order = _axis_order(array.dims) if dims is None else list(dims)
        if len(order) != array.ndim or set(order) != set(array.dims):
            raise ValueError(f"`dims` must name each of {array.dims} once, but it is {dims!r}.")
        axes = [_even_axis(array, name) for name in order]
        array = array.transpose(*order).sortby(order)
        origin, spacing = [axis[0] for axis in axes], [axis[1] for axis in axes]
        return cls(array.values, spacing=spacing, origin=origin, smoothing=smoothing)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of values along each axis."""
        return tuple(size - 2 * splines.MARGIN for size in self._coefficients.shape)

    @property
    def bounds(self) -> Bounds:
        """The box that the grid covers."""
        axes = zip(self.origin, self.spacing, self.shape, strict=True)
        return tuple((low, low + step * (count - 1)) for low, step, count in axes)

    @property
    def values(self) -> Float[Array, "*shape"]:
        """The speed on the grid, after smoothing."""
        known = self._coefficients
        known = known if isinstance(known, jax.core.Tracer) else np.asarray(known)
        logs = splines.along_axes([splines.at_knots] * known.ndim, known)
        return self._reference * jnp.exp(logs)

    def __call__(self, x: Float[ArrayLike, "*points n"], y: Any = None) -> Float[Array, "*points"]:
        """c at one point or at many. `y` is ignored, so that a medium can be a `speed` as it is."""

        def at(x: Float[Array, " n"]) -> Float[Array, ""]:
            index = (x - np.array(self.origin, x.dtype)) / np.array(self.spacing, x.dtype)
            return self._reference * jnp.exp(splines.evaluate(self._coefficients, index))

        return jnp.vectorize(at, signature="(n)->()")(as_positions(x, len(self.spacing)))


def _smooth(cells: float, values: np.ndarray) -> np.ndarray:
    if cells < 0.1:
        return values
    # SciPy's usual cut at 4 deviations would leave steps that the third derivative sees.
    return ndimage.gaussian_filter1d(values, cells, 0, mode="nearest", truncate=7)


def _as_speeds(values: Any) -> Any:
    """A float64 NumPy array of checked speeds, or a traced array as it is."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))
    array = jnp.asarray(values) if traced else np.ma.asarray(values)
    if array.dtype.kind not in "iufO":
        raise TypeError(f"`values` must hold real numbers, but its type is {array.dtype}.")
    if not 1 <= array.ndim <= 3 or min(array.shape) < 2:
        raise ValueError(
            f"`values` must have 1, 2 or 3 axes of at least 2 values each, but its shape is "
            f"{array.shape}. Squeeze out an axis of length 1: a profile in depth serves a "
            "two-dimensional problem as `medium(x[1])`."
        )
    if traced:
        return array.astype(float)
    try:
        array = np.ma.filled(array.astype(np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`values` must hold real numbers and none missing: {error}") from None
    for bad, what in (~np.isfinite(array), "NaN, masked or infinite"), (array <= 0, "zero or less"):
        if bad.any():
            raise ValueError(
                f"A speed must be positive and finite, but {bad.sum()} of the `values` are {what}, "
                f"the first at index {tuple(np.argwhere(bad)[0].tolist())}. Fill such cells from "
                "their neighbours, or crop the grid."
            )
    return np.asarray(array)


def _axis_order(names: Sequence[Hashable]) -> list[Hashable]:
    """The order in memory says nothing of the order in space, so only the names may decide."""
    words = [str(name).lower() for name in names]
    numbered = all(re.fullmatch(r"x_?\d", word) for word in words)
    ranks = [int(word[-1]) if numbered else _AXIS_NAMES.get(word, -1) for word in words]
    if len(names) > 1 and (min(ranks) < 0 or len(set(ranks)) < len(ranks)):
        raise ValueError(
            f"The dimensions {tuple(names)} do not say which one is x[0]. Give their order, as in "
            f"`dims={tuple(names)}`."
        )
    return [names[k] for k in np.argsort(ranks)]


def _even_axis(array: Any, name: Hashable) -> tuple[float, float]:
    """The least coordinate along a dimension, and the spacing."""
    if name not in array.coords or array[name].dtype.kind not in "iuf" or array[name].size < 2:
        raise ValueError(
            f"The dimension {name!r} needs at least 2 numeric coordinates. Add them with "
            "`assign_coords`, or drop the dimension with `isel`."
        )
    stored = array[name].values
    points = np.sort(stored.astype(np.float64))
    even, step = np.linspace(points[0], points[-1], len(points), retstep=True)
    rounding = np.finfo(stored.dtype).eps * abs(points).max() if stored.dtype.kind == "f" else 0
    if not (step > 0 and abs(points - even).max() <= 1e-4 * step + 2 * rounding):
        raise ValueError(
            f"The coordinates of {name!r} are uneven: their spacing runs from "
            f"{np.diff(points).min():g} to {np.diff(points).max():g}. Resample them evenly, as in "
            f'`array.interp({name}=np.linspace({points[0]:g}, {points[-1]:g}, n), method="cubic")`.'
        )
    return float(points[0]), float(step)

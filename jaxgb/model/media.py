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
from scipy import ndimage, special

from ..numerics import splines
from ..numerics.matrices import detached, namespace
from ..runtime.checks import is_traced, warn
from .functions import Bounds
from .tables import as_coordinates, as_positions, as_speeds, per_axis

_AXIS_NAMES = {"x": 0, "range": 0, "distance": 0, "offset": 0, "y": 1, "z": 2, "depth": 2}


# Ringing beyond this share of the values' whole range is warned of: it makes false channels.
_MOST_RINGING = 0.02
# Coordinates within this share of a cell of even ones are even ones that have been rounded.
_EVEN = 1e-4


class GriddedSpeed(eqx.Module):
    """A smooth, positive c(x) through values on a grid, called as `medium(x)`.

    log c is a quintic spline, with four continuous derivatives. Past an edge of the grid, c returns
    smoothly to its value on the edge, and keeps that from the eighth cell on. A spline
    rings beside a sharp step, and this warns if it does; `Profile` does not ring.

    To differentiate in the values, build the medium inside the function:
    `speed=lambda x, y: GriddedSpeed(y.reshape(40, 25), spacing=h, origin=0)(x)`.

    Args:
        values: Positive speeds, in 1, 2 or 3 dimensions. Axis j of the array runs along x[j].
        spacing: The distance between values: one number, or one per axis, as are the next two.
        origin: The position of the first value.
        smoothing: The standard deviation, as a length, of a Gaussian that averages the values.
        coordinates: In place of `spacing` and `origin`, the positions along each axis, which may
            be uneven or descend. The attribute `spacing` is then their mean.
    """

    _coefficients: Float[Array, "*wide"]
    _reference: Float[Array, ""]
    _cells: tuple[splines.Cells | None, ...]
    spacing: tuple[float, ...] = eqx.field(static=True)
    origin: tuple[float, ...] = eqx.field(static=True)

    def __init__(
        self,
        values: Any,
        *,
        spacing: Any = None,
        origin: Any = None,
        smoothing: Any = 0,
        coordinates: Any = None,
    ):
        values = as_speeds("values", values)
        dim, xp, points = values.ndim, namespace(values), [None] * values.ndim
        if [spacing is None, origin is None] != [coordinates is not None] * 2:
            raise TypeError("Give `spacing` and `origin`, or in their place `coordinates`.")
        if coordinates is not None:
            values, axes, even = _ascending(values, coordinates)
            spacing, origin = [np.ptp(x) / (len(x) - 1) for x in axes], [x[0] for x in axes]
            points = [None if is_even else x for x, is_even in zip(axes, even, strict=True)]
        self.spacing = per_axis("spacing", spacing, dim)
        self.origin = per_axis("origin", origin, dim)
        if min(self.spacing) <= 0:
            raise ValueError(
                f"`spacing` must be positive, but it is {spacing!r}. Flip a descending axis with "
                "`np.flip`, or give `coordinates`, which may descend."
            )
        cells = np.divide(lengths := per_axis("smoothing", smoothing, dim), self.spacing)
        if cells.min() < 0 or (cells > 10 * np.array(values.shape)).any():
            raise ValueError(
                f"`smoothing` must be a length in the units of `spacing`, from 0 to about the size "
                f"of the grid, but it is {smoothing!r}."
            )
        if cells.any():
            means = [
                functools.partial(_smooth, s)
                if x is None
                else functools.partial(_smooth_unevenly, h, x)
                for s, h, x in zip(cells, lengths, points, strict=True)
            ]
            values = splines.along_axes(means, values)
        uneven = tuple(None if x is None else splines.uneven_cells(x) for x in points)
        if xp is np:
            _warn_of_ringing(values, points, uneven)
        # A small logarithm keeps its digits in float32.
        reference = detached(values).mean()
        filters = [functools.partial(splines.prefilter, points=x) for x in points]
        arrays = splines.along_axes(filters, xp.log(values / reference)), reference, uneven
        self._coefficients, self._reference, self._cells = jax.tree.map(
            lambda a: jnp.asarray(a, float), arrays
        )

    @classmethod
    def from_xarray(
        cls, array: Any, *, dims: Sequence[Hashable] | None = None, smoothing: Any = 0
    ) -> "GriddedSpeed":
        """The medium of a `DataArray` whose coordinates may be uneven, or descend.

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
        for name in order:
            _coordinates_of(array, name)
        array = array.transpose(*order).sortby(order)
        coordinates = [_coordinates_of(array, name) for name in order]
        return cls(array.values, coordinates=coordinates, smoothing=smoothing)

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
        if is_traced(self):
            return self(jnp.stack(jnp.meshgrid(*self.coordinates, indexing="ij"), -1))
        knots = [functools.partial(splines.at_knots, cells=cells) for cells in self._cells]
        return self._reference * jnp.exp(splines.along_axes(knots, np.asarray(self._coefficients)))

    @property
    def coordinates(self) -> tuple[Float[Array, " count"], ...]:
        """The ascending positions of the values along each axis."""
        inner, axes = (
            slice(splines.MARGIN - 2, 2 - splines.MARGIN),
            zip(self._cells, self.bounds, self.shape, strict=True),
        )
        return tuple(
            cells.edges[inner] if cells else jnp.linspace(*side, m) for cells, side, m in axes
        )

    def __call__(self, x: Float[ArrayLike, "*points n"], y: Any = None) -> Float[Array, "*points"]:
        """c at one point or at many. `y` is ignored, so that a medium can be a `speed` as it is."""

        uneven = np.array([cells is not None for cells in self._cells])

        def at(x: Float[Array, " n"]) -> Float[Array, ""]:
            index = (x - np.array(self.origin, x.dtype)) / np.array(self.spacing, x.dtype)
            index = jnp.where(uneven, x, index) if uneven.any() else index
            return self._reference * jnp.exp(
                splines.evaluate(self._coefficients, index, self._cells)
            )

        return jnp.vectorize(at, signature="(n)->()")(as_positions(x, len(self.spacing)))


def _smooth(cells: float, values: np.ndarray) -> np.ndarray:
    if cells < 0.1:
        return values
    # SciPy's usual cut at 4 deviations would leave steps that the third derivative sees.
    return ndimage.gaussian_filter1d(values, cells, 0, mode="nearest", truncate=7)


def _smooth_unevenly(length: float, points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The Gaussian mean of the line through the values, which is a sum of ramps."""
    if length == 0:
        return values
    d = (points[:, None] - points) / length
    ramps = length * (d * special.ndtr(d) + np.exp(-(d**2) / 2) / np.sqrt(2 * np.pi))
    rises = -np.diff(ramps) / np.diff(points)
    return values[:1] + np.tensordot(rises, np.diff(values, axis=0), 1)


def _warn_of_ringing(values: np.ndarray, points: list, cells: tuple) -> None:
    """Warn if, between two values that have no extremum beside them, the spline has one."""
    for axis, (own, axis_cells) in enumerate(zip(points, cells, strict=True)):
        lines = np.moveaxis(values, axis, 0)
        coefficients = splines.prefilter(np.log(lines), own)
        curves = np.exp([splines.between(coefficients, axis_cells, t) for t in (0.25, 0.5, 0.75)])
        low, high = np.minimum(lines[1:], lines[:-1]), np.maximum(lines[1:], lines[:-1])
        # A smooth crest rises above its samples by a small part of their second difference, and
        # that has one sign on both of them.
        bends = np.pad(np.diff(lines, 2, axis=0), [(1, 1)] + [(0, 0)] * (lines.ndim - 1))
        crest = np.minimum(abs(bends[1:]), abs(bends[:-1])) * (bends[1:] * bends[:-1] > 0) / 4
        excess = np.maximum(curves.max(0) - high, low - curves.min(0)) - crest
        if excess.max() > _MOST_RINGING * np.ptp(values) + 1e-9 * values.max():
            cell = np.unravel_index(excess.argmax(), excess.shape)[0]
            return warn(
                f"The spline rings: along axis {axis}, after index {cell}, it leaves the range of "
                f"its neighbouring values by {excess.max():.2g}, which can make a false channel. "
                "Give `smoothing`, or for a table of depths use `Profile`, which does not ring."
            )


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


def _coordinates_of(array: Any, name: Hashable) -> np.ndarray:
    if name not in array.coords or array[name].dtype.kind not in "iuf" or array[name].size < 2:
        raise ValueError(
            f"The dimension {name!r} needs at least 2 numeric coordinates. Add them with "
            "`assign_coords`, or drop the dimension with `isel`."
        )
    return array[name].values


def _ascending(values: Any, coordinates: Any) -> tuple[Any, list[np.ndarray], list[bool]]:
    """The values and their coordinates with every axis ascending, and which axes are even."""
    single = values.ndim == 1 and np.isscalar(next(iter(coordinates), None))
    given, axes, even = [coordinates] if single else list(coordinates), [], []
    if len(given) != values.ndim:
        raise ValueError(f"`coordinates` must hold one list for each of {values.ndim} axes.")
    for j, own in enumerate(given):
        points = as_coordinates(f"The coordinates of axis {j}", own)
        if len(points) != values.shape[j]:
            raise ValueError(
                f"Axis {j} has {len(points)} coordinates, but `values` has shape {values.shape}."
            )
        if points[0] > points[-1]:
            points, values = points[::-1], namespace(values).flip(values, j)
        line, step = np.linspace(points[0], points[-1], len(points), retstep=True)
        kind = np.asarray(own).dtype
        rounding = np.finfo(kind).eps * abs(points).max() if kind.kind == "f" else 0
        even.append(bool(abs(points - line).max() <= _EVEN * step + 2 * rounding))
        axes.append(points)
    return values, axes, even

"""A smooth speed from values on a grid.

`GriddedSpeed` sorts the grid's axes, smooths the values if it is asked to, and fits a spline to
their logarithm. `numerics/splines.py` has the spline itself.
"""

import functools
import re
from collections.abc import Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike, Float

from ..numerics import splines
from ..numerics.matrices import detached, namespace
from ..runtime.checks import is_traced, warn
from .functions import Bounds
from .tables import as_coordinates, as_positions, as_speeds, per_axis

# The dimensions of a `DataArray` with these names are put in the order of these ranks.
_AXIS_RANKS = {"x": 0, "range": 0, "distance": 0, "offset": 0, "y": 1, "z": 2, "depth": 2}

# Coordinates within this fraction of a cell of even ones are even ones that have been rounded.
_EVEN_SPACING_RTOL = 1e-4
# They may also be off by this many rounding errors of their own type, which matters in float32.
_EVEN_SPACING_ROUNDINGS = 2

# A smoothing length of more than this many times the grid's size must be in the wrong units.
_MAX_SMOOTHING_RATIO = 10
# A Gaussian that is narrower than this many cells gives its neighbours no weight, and is skipped.
_MIN_SMOOTHING_CELLS = 0.1
# The Gaussian is cut off at this many standard deviations. SciPy's usual cut at 4 would leave steps
# that the third derivative sees.
_GAUSSIAN_CUTOFF = 7

# Ringing beyond this fraction of the values' whole range is warned of: it makes false channels.
_MAX_RINGING_FRACTION = 0.02
# Ringing below this fraction of the largest value is rounding error, as in a constant medium.
_RINGING_RTOL = 1e-9
# The spline is compared with its samples at these fractions of each cell.
_RINGING_PROBES = (0.25, 0.5, 0.75)
# A smooth crest may rise above its samples by this fraction of their second difference. That is
# twice the most that a parabola does.
_CREST_FRACTION = 0.25

# For each axis, its coordinates if they are uneven, and otherwise None.
_UnevenAxes = Sequence[Float[np.ndarray, " count"] | None]


class GriddedSpeed(eqx.Module):
    """A smooth, positive c(x) through values on a grid, called as `medium(x)`.

    log c is a quintic spline, with four continuous derivatives. Past an edge of the grid, c returns
    smoothly to its value on the edge, and keeps that from the eighth cell on. A spline
    rings beside a sharp step, and this warns if it does; `Profile` does not ring.

    To differentiate in the values, build the medium inside the function:
    `speed=lambda x, y: GriddedSpeed(y.reshape(40, 25), spacing=h, origin=0)(x)`.

    Args:
        values: Positive speeds, in 1, 2 or 3 dimensions. Axis j of the array runs along x[j].
        spacing: The distance between values, as one number or one per axis.
        origin: The position of the first value, as one number or one per axis.
        smoothing: The standard deviation of a Gaussian that averages the values, as one length or
            one per axis.
        coordinates: In place of `spacing` and `origin`, the positions along each axis, which may
            be uneven or descend. The attribute `spacing` is then their mean.
    """

    # The spline is that of log(c/reference). `_cells` describes each uneven axis.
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
        dim = values.ndim
        xp = namespace(values)
        if coordinates is None:
            has_one_grid = spacing is not None and origin is not None
        else:
            has_one_grid = spacing is None and origin is None
        if not has_one_grid:
            raise TypeError("Give `spacing` and `origin`, or in their place `coordinates`.")

        uneven_axes: _UnevenAxes = [None] * dim
        if coordinates is not None:
            values, axes, uneven_axes = _sort_axes(values, coordinates)
            spacing = [np.ptp(points) / (len(points) - 1) for points in axes]
            origin = [points[0] for points in axes]
        self.spacing = per_axis("spacing", spacing, dim)
        self.origin = per_axis("origin", origin, dim)
        if min(self.spacing) <= 0:
            raise ValueError(
                f"`spacing` must be positive, but it is {spacing!r}. Flip a descending axis with "
                "`np.flip`, or give `coordinates`, which may descend."
            )

        values = _smooth(values, smoothing, self.spacing, uneven_axes)
        cells = tuple(
            None if points is None else splines.uneven_cells(points) for points in uneven_axes
        )
        # Traced values cannot be inspected.
        if xp is np:
            _warn_of_ringing(values, uneven_axes, cells)

        # Dividing by the mean makes the logarithm small, so that it keeps its digits in float32.
        reference = detached(values).mean()
        filters = [functools.partial(splines.prefilter, points=points) for points in uneven_axes]
        coefficients = splines.along_axes(filters, xp.log(values / reference))
        self._coefficients = jnp.asarray(coefficients, float)
        self._reference = jnp.asarray(reference, float)
        self._cells = jax.tree.map(lambda array: jnp.asarray(array, float), cells)

    @classmethod
    def from_xarray(
        cls, array: Any, *, dims: Sequence[Hashable] | None = None, smoothing: Any = 0
    ) -> "GriddedSpeed":
        """Return the medium of a `DataArray`, whose coordinates may be uneven, or descend.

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
        # The coordinates are checked first, because `sortby` would fail less clearly on them.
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
        evaluators = [functools.partial(splines.at_knots, cells=cells) for cells in self._cells]
        logarithms = splines.along_axes(evaluators, np.asarray(self._coefficients))
        return self._reference * jnp.exp(logarithms)

    @property
    def coordinates(self) -> tuple[Float[Array, " count"], ...]:
        """The ascending positions of the values along each axis."""
        # An uneven axis also has edges in the spline's margin, past both ends of the grid.
        inside_grid = slice(splines.MARGIN - 2, 2 - splines.MARGIN)
        axes = zip(self._cells, self.bounds, self.shape, strict=True)
        return tuple(
            jnp.linspace(low, high, count) if cells is None else cells.edges[inside_grid]
            for cells, (low, high), count in axes
        )

    def __call__(self, x: Float[ArrayLike, "*points n"], y: Any = None) -> Float[Array, "*points"]:
        """Return the speed at one point or at many.

        Args:
            x: The points, with their coordinates on the last axis. In one dimension that axis may
                be left out.
            y: This is ignored, so that a medium can be a `Problem`'s `speed` as it is.
        """
        is_uneven = np.array([cells is not None for cells in self._cells])

        def at(x: Float[Array, " n"]) -> Float[Array, ""]:
            # The spline takes a fractional index on an even axis, and x itself on an uneven one.
            position = (x - np.array(self.origin, x.dtype)) / np.array(self.spacing, x.dtype)
            if is_uneven.any():
                position = jnp.where(is_uneven, x, position)
            logarithm = splines.evaluate(self._coefficients, position, self._cells)
            return self._reference * jnp.exp(logarithm)

        return jnp.vectorize(at, signature="(n)->()")(as_positions(x, len(self.spacing)))


def _smooth(
    values: Any, smoothing: Any, spacing: tuple[float, ...], uneven_axes: _UnevenAxes
) -> Any:
    """Check the user's `smoothing`, and return the values averaged over it along each axis."""
    lengths = per_axis("smoothing", smoothing, values.ndim)
    widths_in_cells = np.divide(lengths, spacing)
    max_widths = _MAX_SMOOTHING_RATIO * np.array(values.shape)
    if widths_in_cells.min() < 0 or (widths_in_cells > max_widths).any():
        raise ValueError(
            "`smoothing` must be a length in the units of `spacing`, from 0 to about the size "
            f"of the grid, but it is {smoothing!r}."
        )
    if not widths_in_cells.any():
        return values
    filters = [
        functools.partial(_smooth_even_axis, width_in_cells)
        if points is None
        else functools.partial(_smooth_uneven_axis, length, points)
        for width_in_cells, length, points in zip(
            widths_in_cells, lengths, uneven_axes, strict=True
        )
    ]
    return splines.along_axes(filters, values)


def _smooth_even_axis(width_in_cells: float, values: np.ndarray) -> np.ndarray:
    """Return the Gaussian mean of the values along their first axis."""
    if width_in_cells < _MIN_SMOOTHING_CELLS:
        return values
    return scipy.ndimage.gaussian_filter1d(
        values, width_in_cells, axis=0, mode="nearest", truncate=_GAUSSIAN_CUTOFF
    )


def _smooth_uneven_axis(length: float, points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the Gaussian mean of the polyline through the values, along their first axis."""
    if length == 0:
        return values
    # A polyline is a sum of ramps max(x − xₖ, 0). With d = (x − xₖ)/length, the Gaussian mean of a
    # ramp is length·(d·Φ(d) + φ(d)), for the standard normal distribution Φ and density φ.
    d = (points[:, None] - points) / length
    ramps = length * (d * scipy.special.ndtr(d) + np.exp(-(d**2) / 2) / np.sqrt(2 * np.pi))
    # This is how much of each interval's change in value has been reached at each point.
    reached_fractions = -np.diff(ramps) / np.diff(points)
    return values[:1] + np.tensordot(reached_fractions, np.diff(values, axis=0), axes=1)


def _warn_of_ringing(
    values: np.ndarray, uneven_axes: _UnevenAxes, cells: Sequence[splines.Cells | None]
) -> None:
    """Warn if, between two values that have no extremum beside them, the spline has one."""
    tolerance = _MAX_RINGING_FRACTION * np.ptp(values) + _RINGING_RTOL * values.max()
    for axis, (points, axis_cells) in enumerate(zip(uneven_axes, cells, strict=True)):
        overshoot = _overshoot(np.moveaxis(values, axis, 0), points, axis_cells)
        if overshoot.max() > tolerance:
            cell = np.unravel_index(overshoot.argmax(), overshoot.shape)[0]
            warn(
                f"The spline rings: along axis {axis}, after index {cell}, it leaves the range of "
                f"its neighbouring values by {overshoot.max():.2g}, which can make a false "
                "channel. Give `smoothing`, or for a table of depths use `Profile`, which does not "
                "ring."
            )
            return


def _overshoot(
    values: np.ndarray, points: np.ndarray | None, cells: splines.Cells | None
) -> np.ndarray:
    """Return how far the spline leaves the range of each cell's two values, on the first axis.

    The amount that a smooth crest or trough would explain is taken off.
    """
    coefficients = splines.prefilter(np.log(values), points)
    probes = np.exp(
        [splines.between(coefficients, cells, fraction) for fraction in _RINGING_PROBES]
    )
    low = np.minimum(values[1:], values[:-1])
    high = np.maximum(values[1:], values[:-1])

    # At a smooth crest, the second difference has the same sign at both ends of the cell.
    padding = [(1, 1)] + [(0, 0)] * (values.ndim - 1)
    second_differences = np.pad(np.diff(values, 2, axis=0), padding)
    at_start = second_differences[:-1]
    at_end = second_differences[1:]
    crest_curvature = np.where(at_end * at_start > 0, np.minimum(abs(at_end), abs(at_start)), 0)
    return np.maximum(probes.max(0) - high, low - probes.min(0)) - _CREST_FRACTION * crest_curvature


def _axis_order(names: Sequence[Hashable]) -> list[Hashable]:
    """Return the names of a `DataArray`'s dimensions in the order of x.

    The order in memory says nothing of the order in space, so only the names may decide.
    """
    words = [str(name).lower() for name in names]
    are_numbered = all(re.fullmatch(r"x_?\d", word) for word in words)
    # An unknown name has the rank −1.
    ranks = [int(word[-1]) if are_numbered else _AXIS_RANKS.get(word, -1) for word in words]
    if len(names) > 1 and (min(ranks) < 0 or len(set(ranks)) < len(ranks)):
        raise ValueError(
            f"The dimensions {tuple(names)} do not say which one is x[0]. Give their order, as in "
            f"`dims={tuple(names)}`."
        )
    return [names[k] for k in np.argsort(ranks)]


def _coordinates_of(array: Any, name: Hashable) -> np.ndarray:
    """Return the checked coordinates of one dimension of a `DataArray`."""
    if name not in array.coords or array[name].dtype.kind not in "iuf" or array[name].size < 2:
        raise ValueError(
            f"The dimension {name!r} needs at least 2 numeric coordinates. Add them with "
            "`assign_coords`, or drop the dimension with `isel`."
        )
    return array[name].values


def _sort_axes(values: Any, coordinates: Any) -> tuple[Any, list[np.ndarray], _UnevenAxes]:
    """Check the user's `coordinates`, and flip each axis on which they descend.

    Returns:
        The values, the ascending coordinates of each axis, and the same coordinates with None in
        place of those that are evenly spaced.
    """
    # In one dimension the outer list may be left out.
    is_bare_axis = values.ndim == 1 and np.isscalar(next(iter(coordinates), None))
    raw_axes = [coordinates] if is_bare_axis else list(coordinates)
    if len(raw_axes) != values.ndim:
        raise ValueError(f"`coordinates` must hold one list for each of {values.ndim} axes.")
    axes = []
    uneven_axes = []
    for axis, raw_points in enumerate(raw_axes):
        points = as_coordinates(f"The coordinates of axis {axis}", raw_points)
        if len(points) != values.shape[axis]:
            raise ValueError(
                f"Axis {axis} has {len(points)} coordinates, but `values` has shape {values.shape}."
            )
        if points[0] > points[-1]:
            points = points[::-1]
            values = namespace(values).flip(values, axis)
        is_even = _is_evenly_spaced(points, np.asarray(raw_points).dtype)
        axes.append(points)
        uneven_axes.append(None if is_even else points)
    return values, axes, uneven_axes


def _is_evenly_spaced(points: Float[np.ndarray, " count"], original_dtype: np.dtype) -> bool:
    """Return whether ascending points are even, up to the rounding of the type they came in."""
    even_points, step = np.linspace(points[0], points[-1], len(points), retstep=True)
    rounding = np.finfo(original_dtype).eps * abs(points).max() if original_dtype.kind == "f" else 0
    tolerance = _EVEN_SPACING_RTOL * step + _EVEN_SPACING_ROUNDINGS * rounding
    return bool(abs(points - even_points).max() <= tolerance)

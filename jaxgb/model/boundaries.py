"""The sea surface and the seabed in two dimensions: x = (range, depth), with depth downward.

Users describe a boundary as a `Surface` or a `Seabed`. Its snapshot, which compiled code takes, is
a `BoundarySnapshot`. A table of depths becomes a polyline with rounded corners, read by a
`PolylineLookup`.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..numerics.intervals import padded_edges, padded_rows
from ..numerics.matrices import AnyArray
from ..runtime.checks import as_leaf, is_traced, number, real_dtype
from ..runtime.jaxprs import arguments_read, untraced
from ..runtime.pytrees import numbers_as_data
from ..runtime.tracing import Snapshot
from .functions import check_function
from .lookups import Axis, Lookup, with_tables_read
from .materials import Material, MaterialsByRange, as_segments, current_material
from .tables import as_coordinates

# Rounding a table's corner moves it by at most this fraction of its depth.
_CORNER_SHIFT_FRACTION = 2e-3
# A table's two ends are not corners of the real boundary, so they move far less.
_END_SHIFT_FRACTION = 1e-5
# For those two limits, a depth counts as at least this fraction of the table's range of depths.
# Otherwise a corner at a depth of zero could not be rounded at all.
_MIN_DEPTH_FRACTION = 0.25
# A corner of half-width ρ, where the slope changes by Δ, moves by this times ρ·Δ. It is the value
# at s = 1 of the rounding polynomial s⁴/4 − s⁵/10.
_SHIFT_COEFFICIENT = 0.15
# This avoids a division by zero at a row where the slope does not change.
_TINY = 1e-300
# The traces of this many constant depths and tables are kept, enough for a few problems.
_DEPTH_CACHE_SIZE = 16


@dataclass(frozen=True, eq=False, init=False)
class Boundary:
    """The base class of `Surface` and `Seabed`."""

    depth: Any
    material: Any
    # This is +1 if the water lies above the boundary, and −1 if it lies below.
    _side: ClassVar[int]

    def __init__(self, depth: Any, material: Any):
        name = type(self).__name__
        vars(self).update(
            depth=depth,
            material=material,
            _function=_as_depth_function(name, depth),
            _segments=as_segments(name, material),
        )

    def _depth_at(self, r: float) -> float:
        """Return the depth at the range r, with corners rounded. It must not depend on y."""
        depth_function = vars(self)["_function"]
        return float(depth_function(np.asarray(r, real_dtype()), None))

    def _current(self, inputs: int, interpolated_normals: bool = False) -> "BoundarySnapshot":
        """Return a snapshot of this boundary.

        Args:
            inputs: The length of y.
            interpolated_normals: Whether rays reflect about a `Curvilinear` table's own normals.
        """
        name = f"`depth` of the {type(self).__name__}"
        can_change = callable(self.depth) or is_traced(self.depth)
        trace = _trace_depth if can_change else _trace_depth_cached
        depth, is_flat = trace(name, vars(self)["_function"], inputs, real_dtype())

        change_ranges, materials = vars(self)["_segments"]
        material = current_material(change_ranges, materials, inputs)

        mirror_slope = None
        if interpolated_normals and isinstance(self.depth, Curvilinear):
            mirror_slope = check_function(
                name, lambda r, y: self.depth.slope(r[0]), dim=1, inputs=inputs
            )
        return BoundarySnapshot(
            side=self._side, depth=depth, material=material, flat=is_flat, mirror_slope=mirror_slope
        )


def _trace_depth(
    name: str, function: Callable[..., Any], input_count: int, precision: np.dtype
) -> tuple[Snapshot, bool]:
    """Return a snapshot of the depth, and whether the depth is the same at every range."""

    def depth_of_vectors(r: Float[Array, "1"], y: Float[Array, " N"]) -> Any:
        return function(r[0], y)

    depth = check_function(name, depth_of_vectors, dim=1, inputs=input_count, is_of_range=True)
    with untraced():
        example_range = np.zeros(1, precision)
        example_y = np.zeros(input_count, precision)
        reads_range = arguments_read(depth_of_vectors, example_range, example_y)[0]
    return depth, not reads_range


# A number or a table cannot change, so it needs no second trace.
_trace_depth_cached = functools.lru_cache(maxsize=_DEPTH_CACHE_SIZE)(_trace_depth)


class Curvilinear(NamedTuple):
    """A table of depths whose normal turns evenly from row to row, as in Bellhop's files.

    That normal is not the polyline's own, so rays that reflect about it form no wave front. It
    applies only where their phases play no part: in the command's rays, and in the incoherent
    transmission loss.
    """

    ranges: Float[np.ndarray, " rows"]
    depths: Float[np.ndarray, " rows"]

    @property
    def tangents(self) -> Float[np.ndarray, "2 rows"]:
        """At each row, the mean of the unit tangents on its two sides."""
        chords = np.diff(np.stack(self), axis=1)
        # Past its two ends, the boundary is horizontal.
        unit_tangents = np.column_stack([[1, 0], chords / np.hypot(*chords), [1, 0]])
        return (unit_tangents[:, 1:] + unit_tangents[:, :-1]) / 2

    def slope(self, r: Float[Array, ""]) -> Float[Array, ""]:
        """Return the slope of the interpolated tangent at the range r."""
        # Padding lets tables of nearby sizes share compiled code.
        table = padded_rows(np.vstack([self.ranges, self.tangents]).T)
        ranges, horizontal, vertical = table.T
        return jnp.interp(r, ranges, vertical, left=0, right=0) / jnp.interp(r, ranges, horizontal)


class Surface(Boundary):
    """The top of the water.

    Args:
        depth: A number, a table `(ranges, depths)`, or a smooth function of (range, y). A table is
            linear between its rows, and constant past its ends. Beams round its corners.
        material: "soft" (u = 0), "rigid" or a `HalfSpace`. It may also be `(ranges, materials)`,
            where each material applies from its range on, and the first also before that.
    """

    _side = -1

    def __init__(self, depth: Any = 0, material: Any = "soft"):
        super().__init__(depth, material)


class Seabed(Boundary):
    """The bottom of the water.

    Args:
        depth: A number, a table `(ranges, depths)`, or a smooth function of (range, y). A table is
            linear between its rows, and constant past its ends. Beams round its corners.
        material: "soft" (u = 0), "rigid" or a `HalfSpace`. It may also be `(ranges, materials)`,
            where each material applies from its range on, and the first also before that.
    """

    _side = 1


@numbers_as_data(static=("side",), host_only=("flat",))
@dataclass(frozen=True)
class BoundarySnapshot:
    """A snapshot of a boundary. The water is where side·(depth − z) ≥ 0.

    Attributes:
        side: +1 for the seabed, and −1 for the surface.
        depth: A function of (range, y), where the range is a vector of length 1.
        material: What lies beyond the boundary.
        flat: Whether the depth is the same at every range.
        mirror_slope: If there is one, rays reflect as if it were the slope of the depth.
    """

    side: int
    depth: Snapshot
    material: Material
    flat: bool
    mirror_slope: Snapshot | None = None

    @property
    def is_range_independent(self) -> bool:
        return self.flat and not isinstance(self.material, MaterialsByRange)

    def with_corners(self) -> "BoundarySnapshot":
        """Return a copy whose table of depths, if it has one, is read without any rounding."""

        def read_unrounded(lookup: Lookup) -> Array:
            if isinstance(lookup, PolylineLookup):
                return lookup.line(*lookup.rows)
            return lookup()

        return dataclasses.replace(self, depth=with_tables_read(self.depth, read_unrounded))

    @property
    def name(self) -> str:
        return "Seabed" if self.side > 0 else "Surface"


def as_boundaries(value: Any) -> tuple[Boundary, ...]:
    """Return a `Problem`'s `boundaries`, which are one or a list, as a checked tuple."""
    boundaries = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not all(isinstance(boundary, Surface | Seabed) for boundary in boundaries):
        raise TypeError(
            f"`boundaries` must list a `Surface`, a `Seabed` or both, not {boundaries!r}."
        )
    sides = {boundary._side for boundary in boundaries}
    if len(sides) < len(boundaries):
        raise ValueError("`boundaries` can hold one `Surface` and one `Seabed`, but no two alike.")
    return boundaries


def _as_depth_function(name: str, depth: Any) -> Callable[..., Any]:
    """Return the `depth` of the boundary `name` as a function of (range, y)."""
    if callable(depth):
        return depth
    is_sequence = isinstance(depth, list | tuple)
    if is_traced(depth) and not is_sequence:
        return lambda r, y: depth
    if not is_sequence and np.ndim(depth) == 0:
        constant_depth = number("depth", depth)
        return lambda r, y: constant_depth

    ranges, depths = _as_depth_table(name, depth)
    if np.ptp(depths) == 0:
        return _as_depth_function(name, depths[0])
    order = np.argsort(ranges)
    # Padding lets tables of nearby sizes share compiled code.
    segments = padded_rows(_segment_table(ranges[order], depths[order]))
    edges = padded_edges(ranges[order])
    lookup_class = CurveLookup if isinstance(depth, Curvilinear) else PolylineLookup
    return lambda r, y: lookup_class(as_leaf(edges), as_leaf(segments), r)()


def _as_depth_table(
    name: str, table: Any
) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, " rows"]]:
    """Return the checked ranges and depths of the boundary `name`."""
    if len(table) != 2 or is_traced(table):
        raise ValueError(
            f"A `{name}`'s table must be two lists of plain numbers, `(ranges, depths)`. For a "
            "depth that varies with y, give a function of (range, y)."
        )
    ranges = as_coordinates(f"The `{name}`'s ranges", table[0])
    depths = np.asarray(table[1], float)
    if depths.shape != ranges.shape or not np.isfinite(depths).all():
        raise ValueError(
            f"The `{name}`'s table needs a finite depth for each of its {len(ranges)} ranges, but "
            f"it has {table[1]!r}."
        )
    return ranges, depths


def _segment_table(
    ranges: Float[np.ndarray, " rows"], depths: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, "segments 8"]:
    """Return a row for each segment of a polyline, and for the horizontal line past each end.

    A row holds the depth at the segment's start, its slope, its left corner and its right corner.
    A corner is three numbers: its range, its change of slope, and the half-width of its rounding.
    A gentle corner is spread over the whole segment beside it, so a dense table is a smooth curve.
    """
    lengths = np.diff(ranges)
    slopes = np.concatenate([[0], np.diff(depths) / lengths, [0]])
    slope_changes = np.diff(slopes)

    inner_fractions = np.full(len(ranges) - 2, _CORNER_SHIFT_FRACTION)
    shift_fractions = np.r_[_END_SHIFT_FRACTION, inner_fractions, _END_SHIFT_FRACTION]
    max_shifts = shift_fractions * np.maximum(abs(depths), _MIN_DEPTH_FRACTION * np.ptp(depths))
    shifts_per_width = np.maximum(_SHIFT_COEFFICIENT * abs(slope_changes), _TINY)
    shorter_neighbour = np.minimum(np.r_[lengths, np.inf], np.r_[np.inf, lengths])
    half_widths = np.minimum(max_shifts / shifts_per_width, shorter_neighbour)

    corners = np.column_stack([ranges, slope_changes, half_widths])
    # The two outer segments have only one corner. The other is a copy with no change of slope.
    left_corners = np.r_[corners[:1] * [1, 0, 1], corners]
    right_corners = np.r_[corners, corners[-1:] * [1, 0, 1]]
    start_depths = np.r_[depths[0], depths]
    return np.column_stack([start_depths, slopes, left_corners, right_corners])


@dataclass(frozen=True)
class PolylineLookup(Lookup):
    """A boundary's `_segment_table`, read at the range r."""

    edges: Float[AnyArray, " rows"]
    segments: Float[AnyArray, "rows 8"]
    r: Float[Array, ""]

    @property
    def axes(self) -> tuple[Axis, ...]:
        return (Axis(self.edges, self.r),)

    def line(self, row: Int[Array, ""]) -> Float[Array, ""]:
        """Return the depth of the straight line through one segment."""
        start_depth = self.segments[row, 0]
        slope = self.segments[row, 1]
        start_range = self.segments[row, 2]
        return start_depth + slope * (self.r - start_range)

    def curve(self, row: Int[Array, ""]) -> Float[Array, ""]:
        """Return the depth of one segment, with both of its corners rounded."""
        depth = self.line(row)
        corners = self.segments[row, 2:]
        left_corner = corners[:3]
        right_corner = corners[3:]
        for corner, inward in [(left_corner, 1), (right_corner, -1)]:
            corner_range, slope_change, half_width = corner
            # s falls from 1 at the corner to 0 where its rounding ends.
            s = 1 - inward * (self.r - corner_range) / half_width
            s = jnp.where((s > 0) & (slope_change != 0), s, 0)
            # The second derivative of s⁴/4 − s⁵/10 is a smooth step, of area 1/2. So each side of
            # the corner takes half of the change of slope.
            depth += slope_change * half_width * s**4 * (0.25 - s / 10)
        return depth

    def in_piece(self, rows: Sequence[Int[Array, ""]]) -> Float[Array, ""]:
        return self.line(*rows)

    def rounded(self) -> Float[Array, ""]:
        return self.curve(*self.rows)


class CurveLookup(PolylineLookup):
    """The lookup of a `Curvilinear` table. That stands for a curve, so rays keep its rounding."""

    def in_piece(self, rows: Sequence[Int[Array, ""]]) -> Float[Array, ""]:
        return self.curve(*rows)

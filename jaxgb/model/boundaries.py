"""The surface and the bed of a sea in two dimensions: x = (range, depth), with depth downward."""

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

# Rounding a table's corner moves it by at most this share of its depth. A table's two ends are not
# corners of the real bed, so they move far less.
_CORNER_SHARE, _END_SHARE = 2e-3, 1e-5
# A corner of half-width ρ, where the slope changes by Δ, moves by this times ρ·Δ.
_CORNER_DEPTH = 0.15


@dataclass(frozen=True, eq=False, init=False)
class Boundary:
    depth: Any
    material: Any
    # +1 if the water lies above it.
    _side: ClassVar[int]

    def __init__(self, depth: Any, material: Any):
        name = type(self).__name__
        vars(self).update(
            depth=depth,
            material=material,
            _function=_as_function(name, depth),
            _segments=as_segments(name, material),
        )

    def _depth_at(self, r: float) -> float:
        """For a depth that does not depend on y. A table's corners are rounded."""
        return float(vars(self)["_function"](np.asarray(r, real_dtype()), None))

    def _current(self, inputs: int, interpolated_normals: bool = False) -> "Wall":
        name = f"`depth` of the {type(self).__name__}"
        is_fixed = not (callable(self.depth) or is_traced(self.depth))
        trace = _traced_table if is_fixed else _traced_depth
        depth, flat = trace(name, vars(self)["_function"], inputs, real_dtype())
        changes, materials = vars(self)["_segments"]
        material = current_material(changes, materials, inputs)
        slope = None
        if interpolated_normals and isinstance(self.depth, Curvilinear):
            slope = check_function(name, lambda r, y: self.depth.slope(r[0]), 1, inputs)
        return Wall(self._side, depth, material, flat, slope)


def _traced_depth(
    name: str, function: Callable[..., Any], inputs: int, precision: np.dtype
) -> tuple[Snapshot, bool]:
    """The depth as it is now, and whether it is the same at every range."""
    depth = check_function(name, lambda r, y: function(r[0], y), 1, inputs)
    with untraced():
        examples = np.zeros(1, precision), np.zeros(inputs, precision)
        return depth, not arguments_read(lambda r, y: function(r[0], y), *examples)[0]


# A number or a table cannot change, so it needs no second trace.
_traced_table = functools.lru_cache(maxsize=16)(_traced_depth)


class Curvilinear(NamedTuple):
    """A table of depths whose normal turns evenly from row to row, as in Bellhop's files.

    That normal is not the polyline's own, so rays that reflect about it form no wave front. It
    applies only where their phases play no part: in the command's rays, and the incoherent loss.
    """

    ranges: Float[np.ndarray, " rows"]
    depths: Float[np.ndarray, " rows"]

    @property
    def tangents(self) -> Float[np.ndarray, "2 rows"]:
        """At each row, the mean of the unit tangents on its two sides. The ends go on level."""
        chords = np.diff(np.stack(self), axis=1)
        units = np.column_stack([[1, 0], chords / np.hypot(*chords), [1, 0]])
        return (units[:, 1:] + units[:, :-1]) / 2

    def slope(self, r: Float[Array, ""]) -> Float[Array, ""]:
        """That of the interpolated tangent."""
        ranges, along, down = padded_rows(np.vstack([self.ranges, self.tangents]).T).T
        return jnp.interp(r, ranges, down, 0, 0) / jnp.interp(r, ranges, along)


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
        depth: As for a `Surface`.
        material: "soft" (u = 0), "rigid" or a `HalfSpace`. It may also be `(ranges, materials)`,
            where each material applies from its range on, and the first also before that.
    """

    _side = 1


@numbers_as_data(static=("side",), host_only=("flat",))
@dataclass(frozen=True)
class Wall:
    """A boundary as it is now. The water is where side·(depth − z) ≥ 0.

    If it has a `mirror_slope`, rays reflect as if that were the slope of its depth.
    """

    side: int
    depth: Snapshot
    material: Material
    flat: bool
    mirror_slope: Snapshot | None = None

    @property
    def is_range_independent(self) -> bool:
        return self.flat and not isinstance(self.material, MaterialsByRange)

    def with_corners(self) -> "Wall":
        """If its depth is a table, the polyline through that table's very rows."""

        def read(lookup: Lookup) -> Array:
            return lookup.line(*lookup.rows) if isinstance(lookup, PolylineLookup) else lookup()

        return dataclasses.replace(self, depth=with_tables_read(self.depth, read))

    @property
    def name(self) -> str:
        return "Seabed" if self.side > 0 else "Surface"


def as_boundaries(boundaries: Any) -> tuple[Boundary, ...]:
    found = tuple(boundaries) if isinstance(boundaries, list | tuple) else (boundaries,)
    if not all(isinstance(each, Surface | Seabed) for each in found):
        raise TypeError(f"`boundaries` must list a `Surface`, a `Seabed` or both, not {found!r}.")
    if len({each._side for each in found}) < len(found):
        raise ValueError("`boundaries` can hold one `Surface` and one `Seabed`, but no two alike.")
    return found


def _as_function(name: str, depth: Any) -> Callable[..., Any]:
    if callable(depth):
        return depth
    if is_traced(depth) and not isinstance(depth, list | tuple):
        return lambda r, y: depth
    if not isinstance(depth, list | tuple) and np.ndim(depth) == 0:
        level = number("depth", depth)
        return lambda r, y: level
    if len(depth) != 2 or is_traced(depth):
        raise ValueError(
            f"A `{name}`'s table must be two lists of plain numbers, `(ranges, depths)`. For a "
            "depth that varies with y, give a function of (range, y)."
        )
    ranges = as_coordinates(f"The `{name}`'s ranges", depth[0])
    depths = np.asarray(depth[1], float)
    if depths.shape != ranges.shape or not np.isfinite(depths).all():
        raise ValueError(
            f"The `{name}`'s table needs a finite depth for each of its {len(ranges)} ranges, but "
            f"it has {depth[1]!r}."
        )
    if not np.ptp(depths):
        return _as_function(name, depths[0])
    order = np.argsort(ranges)
    segments = _segments(ranges[order], depths[order])
    edges, segments = padded_edges(ranges[order]), padded_rows(segments)
    lookup = CurveLookup if isinstance(depth, Curvilinear) else PolylineLookup
    return lambda r, y: lookup(as_leaf(edges), as_leaf(segments), r)()


def _segments(ranges: np.ndarray, depths: np.ndarray) -> Float[np.ndarray, "segments 8"]:
    """For each segment, and the two flats beyond: its line, and each end's place, bend and width.

    A gentle corner is spread over the segments beside it, so a dense table is a smooth curve.
    """
    lengths = np.diff(ranges)
    slopes = np.concatenate([[0], np.diff(depths) / lengths, [0]])
    bends, room = np.diff(slopes), np.minimum(np.r_[lengths, np.inf], np.r_[np.inf, lengths])
    shares = np.r_[_END_SHARE, np.full(len(ranges) - 2, _CORNER_SHARE), _END_SHARE]
    moves = shares * np.maximum(abs(depths), np.ptp(depths) / 4)
    widths = np.minimum(moves / np.maximum(_CORNER_DEPTH * abs(bends), 1e-300), room)
    corners = np.column_stack([ranges, bends, widths])
    first, last = corners[:1] * [1, 0, 1], corners[-1:] * [1, 0, 1]
    return np.column_stack(
        [np.r_[depths[0], depths], slopes, np.r_[first, corners], np.r_[corners, last]]
    )


@dataclass(frozen=True)
class PolylineLookup(Lookup):
    """The `_segments` of a boundary, at the range r."""

    edges: Float[AnyArray, " rows"]
    segments: Float[AnyArray, "rows 8"]
    r: Float[Array, ""]

    @property
    def axes(self) -> tuple[Axis, ...]:
        return (Axis(self.edges, self.r),)

    def line(self, row: Int[Array, ""]) -> Float[Array, ""]:
        start, slope, place = (self.segments[row, k] for k in range(3))
        return start + slope * (self.r - place)

    def curve(self, row: Int[Array, ""]) -> Float[Array, ""]:
        depth, corners = self.line(row), self.segments[row, 2:]
        for (place, bend, width), side in (corners[:3], 1), (corners[3:], -1):
            # The second derivative of s⁴/4 − s⁵/10 is a smooth step, of area 1/2.
            s = 1 - side * (self.r - place) / width
            s = jnp.where((s > 0) & (bend != 0), s, 0)
            depth += bend * width * s**4 * (0.25 - s / 10)
        return depth

    def in_piece(self, rows: Sequence[Int[Array, ""]]) -> Float[Array, ""]:
        return self.line(*rows)

    def rounded(self) -> Float[Array, ""]:
        return self.curve(*self.rows)


class CurveLookup(PolylineLookup):
    """A `Curvilinear` table stands for a curve, so rays keep the rounding of its corners."""

    def in_piece(self, rows: Sequence[Int[Array, ""]]) -> Float[Array, ""]:
        return self.curve(*rows)

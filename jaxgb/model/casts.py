"""Measured profiles (casts) that are linear between their rows, and keep their corners.

Rows that are added on the same polyline change nothing. That is how Bellhop's files are meant.
`polyline` makes a function of depth from one cast, and `casts` makes a range-dependent speed from
several. Each reads its table through a `Lookup`, so that a method can smooth the corners.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..numerics.intervals import padded_edges, padded_rows, row_at
from ..numerics.matrices import AnyArray
from ..numerics.special import smooth_step
from ..runtime.checks import as_leaf
from .lookups import Axis, Lookup
from .profile import CORNER_FRACTION, bare_cubic, cubic_table, rounded_cubic

Vector = Float[np.ndarray, " rows"]


@dataclass(frozen=True)
class CastLookup(Lookup):
    """One cast, read at the depth z.

    Attributes:
        edges: The `padded_edges` at the cast's depths.
        table: A `cubic_table` whose pieces are straight lines.
        span: The two depths between which the table lies in the water.
    """

    has_corners = True

    edges: Float[AnyArray, " rows"]
    table: Float[AnyArray, "rows 15"]
    span: Float[AnyArray, "2"]
    z: Float[Array, "*points"]

    @property
    def axes(self) -> tuple[Axis, ...]:
        return (Axis(self.edges, self.z),)

    def in_piece(self, rows: Sequence[Int[Array, "*points"]]) -> Float[Array, "*points"]:
        return bare_cubic(self.table, tuple(rows), self.z, degree=1)

    def rounded(self) -> Float[Array, "*points"]:
        return rounded_cubic(self.table, tuple(self.rows), self.z)


@dataclass(frozen=True)
class SectionLookup(CastLookup):
    """Several casts, stacked on a first axis of the `table`, and interpolated linearly in range r.

    Attributes:
        ranges: The `padded_edges` at the casts.
        neighbours: For each cast, three ranges: the previous cast's, its own and the next cast's.
    """

    ranges: Float[AnyArray, " edges"]
    neighbours: Float[AnyArray, "casts 3"]
    r: Float[Array, ""]

    @property
    def axes(self) -> tuple[Axis, ...]:
        return Axis(self.edges, self.z), Axis(self.ranges, self.r)

    def _clip_cast(self, index: Int[Array, ""]) -> Int[Array, ""]:
        """Return the nearest valid index, so that past either end the outermost cast repeats."""
        return jnp.clip(index, 0, len(self.neighbours) - 1)

    def in_piece(self, rows: Sequence[Int[Array, ""]]) -> Float[Array, ""]:
        depth_row, range_row = rows
        left_cast = self._clip_cast(range_row - 1)
        right_cast = self._clip_cast(range_row)
        left = bare_cubic(self.table, (left_cast, depth_row), self.z, degree=1)
        right = bare_cubic(self.table, (right_cast, depth_row), self.z, degree=1)
        left_range = self.neighbours[left_cast, 1]
        right_range = self.neighbours[left_cast, 2]
        return left + (right - left) * ((self.r - left_range) / (right_range - left_range))

    def rounded(self) -> Float[Array, ""]:
        row = row_at(self.edges, self.z)
        return self.blended(
            lambda cast: rounded_cubic(self.table, (cast, row), self.z), CORNER_FRACTION
        )

    def blended(self, value_of: Callable[[Array], Array], rounding: float) -> Float[Array, ""]:
        """Return the linear interpolation between casts, with its corners in range rounded.

        Args:
            value_of: A function from a cast's index to that cast's value at the depth z.
            rounding: The half-width of a corner, as a fraction of the shorter gap beside it.
        """
        left_cast = self._clip_cast(row_at(self.ranges, self.r) - 1)
        is_past_midpoint = self.r >= self.neighbours[left_cast, 1:].mean()
        nearest = self._clip_cast(left_cast + is_past_midpoint)
        value_before, value_nearest, value_after = (
            value_of(self._clip_cast(nearest + step)) for step in (-1, 0, 1)
        )
        range_before, range_nearest, range_after = self.neighbours[nearest]

        # Across the nearest cast, the slope turns smoothly from one side's to the other's.
        offset = self.r - range_nearest
        shorter_gap = jnp.minimum(range_nearest - range_before, range_after - range_nearest)
        half_width = rounding * shorter_gap
        weight = smooth_step((offset / half_width + 1) / 2)
        slope_before = (value_nearest - value_before) / (range_nearest - range_before)
        slope_after = (value_after - value_nearest) / (range_after - range_nearest)
        return value_nearest + offset * (weight * slope_after + (1 - weight) * slope_before)


def _linear_table(depths: Vector, values: Vector) -> Float[np.ndarray, "rows 15"]:
    """Return the `cubic_table` of the straight lines between these rows."""
    secants = np.diff(values) / np.diff(depths)
    return cubic_table(
        depths,
        values,
        slopes=np.stack([secants, secants]),
        rounding=CORNER_FRACTION * np.diff(depths),
    )


def polyline(
    depths: Vector, values: Vector, span: Float[np.ndarray, "2"]
) -> Callable[[Any], Array]:
    """Return the function of depth that is linear between these rows, and constant past the ends.

    Args:
        depths: The rows' depths, in ascending order.
        values: The value at each depth.
        span: The two depths between which the table lies in the water.
    """
    edges = padded_edges(depths)
    table = _linear_table(depths, values)

    def value_at(z: Any) -> Array:
        return CastLookup(
            edges=as_leaf(edges), table=as_leaf(table), span=as_leaf(span), z=jnp.asarray(z, float)
        )()

    return value_at


def casts(
    ranges: Float[np.ndarray, " casts"],
    depths: Vector,
    speeds: Float[np.ndarray, "rows casts"],
    span: Float[np.ndarray, "2"],
) -> Callable[[Any, Any], Array]:
    """Return the speed c(x, y) that is linear between casts, and constant past the outermost ones.

    Args:
        ranges: The casts' ranges, in ascending order.
        depths: The depths that all casts share, in ascending order.
        speeds: The speed at each depth of each cast.
        span: The two depths between which the casts lie in the water.
    """
    # The first axis is the cast. It is padded so that nearby numbers of casts share compiled code.
    tables = padded_rows(np.stack([_linear_table(depths, cast) for cast in speeds.T]))
    # The first and the last cast get an outer neighbour, as far away as their inner one.
    extended = np.r_[2 * ranges[0] - ranges[1], ranges, 2 * ranges[-1] - ranges[-2]]
    neighbours = padded_rows(np.column_stack([extended[:-2], ranges, extended[2:]]))

    def speed(x: Float[Array, "2"], y: Any) -> Float[Array, ""]:
        x = jnp.asarray(x, float)
        return SectionLookup(
            edges=as_leaf(padded_edges(depths)),
            table=as_leaf(tables),
            span=as_leaf(span),
            z=x[1],
            ranges=as_leaf(padded_edges(ranges)),
            neighbours=as_leaf(neighbours),
            r=x[0],
        )()

    return speed

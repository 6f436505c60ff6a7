"""Measured profiles that are linear between their rows, and keep their corners.

Rows that are added on the same polyline change nothing. That is how Bellhop's files are meant.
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
from .profile import CORNER, bare_cubic, cubic_table, rounded_cubic

Vector = Float[np.ndarray, " rows"]


@dataclass(frozen=True)
class CastLookup(Lookup):
    """A `cubic_table` of lines, at the depth z. Only the `span` of its depths is in the water."""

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
    """Several casts on a first axis of the `table`, and linear in the range r between them.

    Attributes:
        ranges: The `padded_edges` at the casts.
        neighbours: The range of each cast, between those of the cast before it and after it.
    """

    ranges: Float[AnyArray, " edges"]
    neighbours: Float[AnyArray, "casts 3"]
    r: Float[Array, ""]

    @property
    def axes(self) -> tuple[Axis, ...]:
        return Axis(self.edges, self.z), Axis(self.ranges, self.r)

    def _cast(self, index: Int[Array, ""]) -> Int[Array, ""]:
        """Past either end, the last cast repeats."""
        return jnp.clip(index, 0, len(self.neighbours) - 1)

    def in_piece(self, rows: Sequence[Int[Array, ""]]) -> Float[Array, ""]:
        row, column = rows
        first, second = self._cast(column - 1), self._cast(column)
        left, right = (bare_cubic(self.table, (k, row), self.z, degree=1) for k in (first, second))
        start, end = self.neighbours[first, 1], self.neighbours[first, 2]
        return left + (right - left) * ((self.r - start) / (end - start))

    def rounded(self) -> Float[Array, ""]:
        row = row_at(self.edges, self.z)
        return self.blended(lambda cast: rounded_cubic(self.table, (cast, row), self.z), CORNER)

    def blended(self, value_of: Callable[[Array], Array], rounding: float) -> Float[Array, ""]:
        """The `value_of` each cast, with corners in range rounded over that fraction of a gap."""
        first = self._cast(row_at(self.ranges, self.r) - 1)
        nearest = self._cast(first + (self.r >= self.neighbours[first, 1:].mean()))
        before, here, after = (value_of(self._cast(nearest + k)) for k in (-1, 0, 1))
        left, middle, right = self.neighbours[nearest]
        offset, width = self.r - middle, rounding * jnp.minimum(middle - left, right - middle)
        weight = smooth_step((offset / width + 1) / 2)
        slope_before, slope_after = (
            (here - before) / (middle - left),
            (after - here) / (right - middle),
        )
        return here + offset * (weight * slope_after + (1 - weight) * slope_before)


def _lines(depths: Vector, values: Vector) -> Float[np.ndarray, "rows 15"]:
    secants = np.diff(values) / np.diff(depths)
    return cubic_table(depths, values, np.stack([secants, secants]), CORNER * np.diff(depths))


def polyline(
    depths: Vector, values: Vector, span: Float[np.ndarray, "2"]
) -> Callable[[Any], Array]:
    """The function of depth through these rows, which is constant past their ends."""
    edges, table = padded_edges(depths), _lines(depths, values)
    return lambda z: CastLookup(
        as_leaf(edges), as_leaf(table), as_leaf(span), jnp.asarray(z, float)
    )()


def casts(
    ranges: Float[np.ndarray, " casts"],
    depths: Vector,
    speeds: Float[np.ndarray, "rows casts"],
    span: Float[np.ndarray, "2"],
) -> Callable[[Any, Any], Array]:
    """c(x, y), which is constant past the first cast and the last."""
    tables = padded_rows(np.stack([_lines(depths, cast) for cast in speeds.T]))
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

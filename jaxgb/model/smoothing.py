"""A table of depths with its detail below some length removed, as a quintic spline on even knots.

With the B-splines B_k on knots h apart, and the second difference δ², the spline's coefficients are

    (1 − δ²/2 + 41δ⁴/240) ∫ c·B_k dz/h.

That reproduces polynomials up to the fifth degree, so a wave that crosses the table keeps its
phase. It depends on the curve alone, and not on the rows that describe the curve.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..numerics.intervals import padded_length
from ..numerics.matrices import AnyArray, namespace, total
from .casts import CastLookup, SectionLookup
from .profile import CubicLookup, bare_cubic

DepthLookup = CubicLookup | CastLookup

_DEGREE = 5
# Row j holds the coefficients of sʲ in the six B-splines that meet on a cell, 0 ≤ s ≤ 1.
_POWERS = np.array(
    [
        [
            math.comb(5, j)
            * sum((-1) ** (i - k) * math.comb(6, i - k) * (5 - i) ** (5 - j) for i in range(k, 6))
            / math.factorial(5)
            for k in range(6)
        ]
        for j in range(6)
    ]
)
_SHARPENING = np.array([41, -284, 726, -284, 41]) / 240
# The spline goes on for this many cells past each end of the table, where it is constant.
_MARGIN = 8
# Those cells need the table's values for this many more.
_REACH = _DEGREE + len(_SHARPENING) // 2
# Gauss's rule with so many points is exact for a cubic times a B-spline.
_NODES = 5
# Corners in range hardly bend a ray, and are rounded over just this fraction of the casts' spacing.
_RANGE_ROUNDING = 0.02


class Smoother(NamedTuple):
    """A linear map from the rows of one table to the spline's cells. It is made on the host.

    Attributes:
        row, depth: Where the table is read.
        moments: Each reading's weight in the integral of the six B-splines of its `cell`.
    """

    start: Float[np.ndarray, ""]
    spacing: Float[np.ndarray, ""]
    cells: int
    row: Int[np.ndarray, " readings"]
    depth: Float[np.ndarray, " readings"]
    cell: Int[np.ndarray, " readings"]
    moments: Float[np.ndarray, "readings 6"]

    def polynomials(
        self, table: Float[AnyArray, "*casts rows 15"]
    ) -> Float[AnyArray, "*casts cells 6"]:
        """The spline on each cell, in powers of the fraction of the cell."""
        xp, casts = namespace(table), (1,) * (table.ndim - 2)
        depth, moments = (a.reshape(*casts, *a.shape) for a in (self.depth, self.moments))
        # The mean is taken out, so that float32 keeps the digits of the rest.
        level = table[..., :1, :1]
        terms = (bare_cubic(table, (..., self.row), depth) - level[..., 0])[..., None] * moments
        count = padded_length(self.cells) + 2 * _REACH
        sums, place = (
            xp.zeros((*table.shape[:-2], count, 6), terms.dtype),
            (..., self.cell, slice(None)),
        )
        if xp is np:
            np.add.at(sums, place, terms)  # pyright: ignore[reportArgumentType]
        else:
            sums = sums.at[place].add(terms)
        integrals = total(sums[..., _DEGREE - k : count - k, k] for k in range(6))
        coefficients = total(
            w * part for w, part in zip(_SHARPENING.tolist(), _windows(integrals, 5), strict=True)
        )
        windows = _windows(coefficients, 6)
        powers = [
            total(w * part for w, part in zip(row, windows, strict=True))
            for row in _POWERS.tolist()
        ]
        return xp.stack([powers[0] + level[..., 0], *powers[1:]], -1)

    def value(self, polynomials: AnyArray, cast: tuple, z: AnyArray) -> AnyArray:
        xp, place = namespace(polynomials), (z - self.start) / self.spacing
        last = np.asarray(self.cells, self.spacing.dtype)
        # Not `clip`, which halves the derivative on a bound.
        place = xp.where(place < 0, 0, xp.where(place > last, last, place))
        cell = xp.minimum(xp.floor(place), last - 1)
        *lower, value = xp.moveaxis(polynomials[*cast, cell.astype(np.int32)], -1, 0)
        for coefficient in lower[::-1]:
            value = coefficient + (place - cell) * value
        return value

    def read(self, lookup: DepthLookup) -> Float[Array, ""]:
        polynomials = self.polynomials(jnp.asarray(lookup.table))
        if not isinstance(lookup, SectionLookup):
            return self.value(polynomials, (), lookup.z)
        return lookup.blended(
            lambda cast: self.value(polynomials, (cast,), lookup.z), _RANGE_ROUNDING
        )


def _windows(values: AnyArray, width: int) -> list[AnyArray]:
    return [values[..., k : values.shape[-1] - width + 1 + k] for k in range(width)]


def span_of(lookup: DepthLookup) -> Float[np.ndarray, "2"]:
    """The depths between which the table has a meaning."""
    edges = np.asarray(lookup.edges, float)
    return (
        np.asarray(lookup.span, float)
        if isinstance(lookup, CastLookup)
        else edges[np.isfinite(edges)][[0, -1]]
    )


def smoother_for(lookup: DepthLookup, cells_in_span: int) -> Smoother:
    """For a `lookup` of NumPy arrays. A cast goes on past its span as its own odd reflection."""
    (low, high), edges = span_of(lookup), np.asarray(lookup.edges, float)
    spacing, cells = (high - low) / cells_in_span, cells_in_span + 2 * _MARGIN
    knots = low + spacing * np.arange(-_MARGIN - _REACH, cells_in_span + _MARGIN + _REACH + 1)
    corners = edges[(low <= edges) & (edges <= high)]
    breaks = np.union1d(
        knots, np.r_[corners, 2 * low - corners, 2 * high - corners].clip(*knots[[0, -1]])
    )
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    widths = np.diff(breaks)[:, None]
    z, weights = (
        (breaks[:-1, None] + widths * (nodes + 1) / 2).ravel(),
        (widths * weights / 2).ravel(),
    )
    place = (z - knots[0]) / spacing
    cell = np.minimum(place.astype(int), len(knots) - 2)
    moments = (place - cell)[:, None] ** np.arange(6) @ _POWERS * (weights / spacing)[:, None]
    if isinstance(lookup, CastLookup):
        # Outside, c(z) = 2c(end) − c(2·end − z).
        end = z.clip(low, high)
        is_outside = end != z
        moments = np.r_[np.where(is_outside[:, None], -moments, moments), 2 * moments[is_outside]]
        z, cell = np.r_[2 * end - z, end[is_outside]], np.r_[cell, cell[is_outside]]
    # Padding lets tables of other lengths share compiled code.
    extra, dtype = padded_length(len(z)) - len(z), lookup.table.dtype
    z, cell = (np.pad(each, (0, extra), "edge") for each in (z, cell))
    return Smoother(
        start=np.asarray(low - _MARGIN * spacing, dtype),
        spacing=np.asarray(spacing, dtype),
        cells=cells,
        row=np.searchsorted(edges, z, "right").astype(np.int32),
        depth=z.astype(dtype),
        cell=cell.astype(np.int32),
        moments=np.pad(moments, [(0, extra), (0, 0)]).astype(dtype),
    )

"""A table of depths with its detail below some length removed, as a quintic spline on even knots.

With the B-splines B_k on knots h apart, and the second difference δ², the spline's coefficients are

    (1 − δ²/2 + 41δ⁴/240) ∫ c·B_k dz/h.

That reproduces polynomials up to the fifth degree, so a wave that crosses the table keeps its
phase. It depends on the curve alone, and not on the rows that describe the curve.

`smoother_for` lays out the quadrature of those integrals on the host, from a table's depths alone.
The `Smoother` that it returns applies that to the table's values, which may be traced.
"""

import math
from collections.abc import Sequence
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
# This many B-splines are not zero on any one cell, and a cell's polynomial has this many terms.
_ORDER = _DEGREE + 1
# This is the stencil of 1 − δ²/2 + 41δ⁴/240.
_SHARPENING = np.array([41, -284, 726, -284, 41]) / 240
# The spline goes on for this many cells past each end of the table, and is constant beyond them.
_MARGIN_CELLS = 8
# A cell's polynomial depends on the table's values for this many cells to each side.
_STENCIL_CELLS = _DEGREE + len(_SHARPENING) // 2
# Gauss's rule with this many points is exact for a cubic times a B-spline.
_GAUSS_POINTS = 5
# Corners in range hardly bend a ray, and are rounded over just this fraction of the casts' spacing.
_RANGE_ROUNDING = 0.02


def _bspline_coefficient(power: int, spline: int) -> float:
    """Return the coefficient of s^power in one of the B-splines on a cell, where 0 ≤ s ≤ 1."""
    # B-spline k of the six is Σ (−1)^(i−k)·C(6, i − k)·(s + 5 − i)⁵/5!, over i from k to 5.
    alternating_sum = sum(
        (-1) ** (i - spline) * math.comb(_ORDER, i - spline) * (_DEGREE - i) ** (_DEGREE - power)
        for i in range(spline, _ORDER)
    )
    return math.comb(_DEGREE, power) * alternating_sum / math.factorial(_DEGREE)


# Row j holds the coefficients of sʲ in the six B-splines that meet on a cell.
_BSPLINE_POWERS = np.array(
    [[_bspline_coefficient(power, spline) for spline in range(_ORDER)] for power in range(_ORDER)]
)


class Smoother(NamedTuple):
    """A linear map from the rows of one table to the spline's cells. It is made on the host.

    A *reading* is one point of the quadrature, at which the table is evaluated.

    Attributes:
        start: The depth at which the spline's first cell starts.
        spacing: The width of a cell.
        cells: The number of cells, with the margins.
        row: The table's row for each reading.
        depth: The depth of each reading.
        cell: The cell to which each reading contributes, counted from `_STENCIL_CELLS` before
            `start`.
        moments: Each reading's weight in the integrals of the six B-splines of its `cell`.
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
        """Return the spline on each cell, in powers of the fraction of the cell."""
        xp = namespace(table)
        cast_axes = (1,) * (table.ndim - 2)
        depth = self.depth.reshape(*cast_axes, *self.depth.shape)
        moments = self.moments.reshape(*cast_axes, *self.moments.shape)
        # The table's first value is taken out, so that float32 keeps the digits of the variation.
        baseline = table[..., :1, :1]
        readings = bare_cubic(table, (..., self.row), depth) - baseline[..., 0]
        contributions = readings[..., None] * moments

        # Integrate over each cell, against each of the six B-splines that meet on it.
        count = padded_length(self.cells) + 2 * _STENCIL_CELLS
        cell_integrals = xp.zeros((*table.shape[:-2], count, _ORDER), contributions.dtype)
        index = (..., self.cell, slice(None))
        if xp is np:
            np.add.at(cell_integrals, index, contributions)  # pyright: ignore[reportArgumentType]
        else:
            cell_integrals = cell_integrals.at[index].add(contributions)
        # A B-spline's whole integral is the sum over the six cells that it covers.
        integrals = total(cell_integrals[..., _DEGREE - k : count - k, k] for k in range(_ORDER))

        shifted_integrals = _shifted_slices(integrals, len(_SHARPENING))
        coefficients = _weighted_sum(_SHARPENING.tolist(), shifted_integrals)
        cell_coefficients = _shifted_slices(coefficients, _ORDER)
        powers = [_weighted_sum(row, cell_coefficients) for row in _BSPLINE_POWERS.tolist()]
        return xp.stack([powers[0] + baseline[..., 0], *powers[1:]], -1)

    def value(self, polynomials: AnyArray, cast: tuple, z: AnyArray) -> AnyArray:
        """Return the spline's value at the depth z.

        Args:
            polynomials: The result of `polynomials`.
            cast: The index of one cast as a tuple, which is empty for a single table.
            z: One depth, or an array of them.
        """
        xp = namespace(polynomials)
        position = (z - self.start) / self.spacing
        end = np.asarray(self.cells, self.spacing.dtype)
        # This does not use `clip`, which halves the derivative on a bound.
        position = xp.where(position < 0, 0, xp.where(position > end, end, position))
        cell = xp.minimum(xp.floor(position), end - 1)
        # Horner's rule starts from the coefficient of the highest power.
        *lower_coefficients, value = xp.moveaxis(polynomials[*cast, cell.astype(np.int32)], -1, 0)
        for coefficient in reversed(lower_coefficients):
            value = coefficient + (position - cell) * value
        return value

    def read(self, lookup: DepthLookup) -> Float[Array, ""]:
        """Return the smoothed table's value at the lookup's point."""
        polynomials = self.polynomials(jnp.asarray(lookup.table))
        if not isinstance(lookup, SectionLookup):
            return self.value(polynomials, cast=(), z=lookup.z)
        return lookup.blended(
            lambda cast: self.value(polynomials, cast=(cast,), z=lookup.z), _RANGE_ROUNDING
        )


def _shifted_slices(values: AnyArray, count: int) -> list[AnyArray]:
    """Return `count` equally long slices of the last axis, each starting one entry later."""
    length = values.shape[-1] - count + 1
    return [values[..., shift : length + shift] for shift in range(count)]


def _weighted_sum(weights: Sequence[float], arrays: Sequence[AnyArray]) -> AnyArray:
    return total(weight * array for weight, array in zip(weights, arrays, strict=True))


def span_of(lookup: DepthLookup) -> Float[np.ndarray, "2"]:
    """Return the two depths between which the table has a meaning."""
    edges = np.asarray(lookup.edges, float)
    if isinstance(lookup, CastLookup):
        return np.asarray(lookup.span, float)
    # The edges are padded with infinities.
    return edges[np.isfinite(edges)][[0, -1]]


def smoother_for(lookup: DepthLookup, cells_in_span: int) -> Smoother:
    """Return the `Smoother` of one table.

    Past its span, a cast continues as its own odd reflection, and a `Profile` as a constant.

    Args:
        lookup: The table's lookup, whose fields must be NumPy arrays.
        cells_in_span: The number of the spline's cells between the two ends of `span_of(lookup)`.
    """
    low, high = span_of(lookup)
    edges = np.asarray(lookup.edges, float)
    spacing = (high - low) / cells_in_span
    outer_cells = _MARGIN_CELLS + _STENCIL_CELLS
    knots = low + spacing * np.arange(-outer_cells, cells_in_span + outer_cells + 1)

    # The integrand is a polynomial between the knots, the table's corners and their reflections.
    corners = edges[(low <= edges) & (edges <= high)]
    all_corners = np.r_[corners, 2 * low - corners, 2 * high - corners]
    z, weights = _gauss_rule(np.union1d(knots, all_corners.clip(knots[0], knots[-1])))

    position = (z - knots[0]) / spacing
    cell = np.minimum(position.astype(int), len(knots) - 2)
    monomials = (position - cell)[:, None] ** np.arange(_ORDER)
    moments = (monomials @ _BSPLINE_POWERS) * (weights / spacing)[:, None]

    if isinstance(lookup, CastLookup):
        # Outside the span, c(z) = 2c(end) − c(2·end − z). So a reading there becomes two: one at
        # its reflection, and one at the end. Inside the span, end = z and nothing changes.
        end = z.clip(low, high)
        is_outside = end != z
        moments = np.r_[np.where(is_outside[:, None], -moments, moments), 2 * moments[is_outside]]
        z = np.r_[2 * end - z, end[is_outside]]
        cell = np.r_[cell, cell[is_outside]]

    # Padding with readings of no weight lets tables of other lengths share compiled code.
    padding = padded_length(len(z)) - len(z)
    z = np.pad(z, (0, padding), "edge")
    cell = np.pad(cell, (0, padding), "edge")
    moments = np.pad(moments, [(0, padding), (0, 0)])
    dtype = lookup.table.dtype
    return Smoother(
        start=np.asarray(low - _MARGIN_CELLS * spacing, dtype),
        spacing=np.asarray(spacing, dtype),
        cells=cells_in_span + 2 * _MARGIN_CELLS,
        row=np.searchsorted(edges, z, "right").astype(np.int32),
        depth=z.astype(dtype),
        cell=cell.astype(np.int32),
        moments=moments.astype(dtype),
    )


def _gauss_rule(
    breaks: Float[np.ndarray, " breaks"],
) -> tuple[Float[np.ndarray, " points"], Float[np.ndarray, " points"]]:
    """Return the points and the weights of Gauss's rule on every interval between the breaks."""
    unit_points, unit_weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    widths = np.diff(breaks)[:, None]
    points = breaks[:-1, None] + widths * (unit_points + 1) / 2
    weights = widths * unit_weights / 2
    return points.ravel(), weights.ravel()

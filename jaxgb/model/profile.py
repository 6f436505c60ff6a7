"""A smooth speed from a table of depths.

Each interval holds a cubic P. Near each end, P is blended into a polynomial T that both neighbours
share: c = T + S·(P − T), where S rises smoothly from 0 at the sample to 1. T has the sample's
value, and of the two sides' slopes and curvatures the smaller, or none if they differ in sign. So T
stays between P and the flat, c stays within the two samples, and each interval keeps its own scale.

`Profile` checks a user's table and chooses the slopes. `cubic_table` stores the polynomials, and a
`CubicLookup` reads them, with the blend (`rounded_cubic`) or without it (`bare_cubic`).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike, Float, Int

from ..numerics.intervals import padded_edges, padded_rows
from ..numerics.matrices import AnyArray, namespace
from ..runtime.checks import as_leaf, choose, positive
from .lookups import Axis, Lookup
from .tables import as_coordinates, as_speeds

Interpolation = Literal["pchip", "linear", "spline"]

# A corner is rounded over this fraction of each interval beside it, unless the user gives a length.
CORNER_FRACTION = 0.2
# The rounding never covers more than this fraction, or the blend could turn a steep cubic back.
_MAX_CORNER_FRACTION = 1 / 3
# A jump is spread over this fraction of the thinner interval beside it, so that it stays sharp.
_JUMP_FRACTION = 0.1

# A row of a `cubic_table` has the four coefficients of P, and four of T − P at each of its ends.
# From this column on come the interval's start, its width, and 1/(its length of rounding).
_START_COLUMN = 12


def cubic_table(
    z: Float[np.ndarray, " samples"],
    values: Float[AnyArray, " samples"],
    slopes: Float[AnyArray, "2 intervals"],
    rounding: Float[np.ndarray, " intervals"],
    *,
    is_spline: bool = False,
) -> Float[AnyArray, "rows 15"]:
    """Return a padded table, with a row for each interval and for the constant past each end.

    Args:
        z: The depths at which the pieces meet, in ascending order.
        values: The values at those depths.
        slopes: Each piece's slope at its start and at its end.
        rounding: The length over which each piece's two corners are rounded.
        is_spline: Whether the pieces meet with equal curvature, so that less needs rounding.
    """
    xp = namespace(values)
    widths = np.diff(z)
    coefficients = _piece_coefficients(
        widths, values, start_slopes=slopes[0], end_slopes=slopes[1], is_spline=is_spline
    )
    columns = [*coefficients, z[:-1], widths, 1 / rounding]

    def constant_row(end: int) -> Float[AnyArray, "1 15"]:
        # Every other coefficient is zero, so the width and the rounding can be any number.
        parts = [values[end, None], np.zeros(_START_COLUMN - 1), np.array([z[end], 1, 1])]
        return xp.concatenate(parts)[None]

    above = constant_row(0)
    below = constant_row(-1)
    # Padding lets tables of nearby sizes share compiled code.
    return padded_rows(xp.concatenate([above, xp.stack(columns, 1), below]))


def bare_cubic(table: AnyArray, row: tuple, z: AnyArray, degree: int = 3) -> AnyArray:
    """Return the cubic P of one row at the depth z, with no rounding.

    Args:
        table: A `cubic_table`, or a stack of them.
        row: The row's index on each axis of `table` but the last.
        z: The depth, which may lie outside the row's interval.
        degree: The highest power to evaluate, if the higher coefficients are known to be zero.
    """
    coefficients = [table[*row, power] for power in range(degree + 1)]
    return _horner(coefficients, z - table[*row, _START_COLUMN])


def rounded_cubic(table: Array, row: tuple, z: Array) -> Array:
    """Return the value of one row of a `cubic_table` at the depth z, with its corners rounded."""
    *coefficients, start, width, inverse_rounding = jnp.moveaxis(table[row], -1, 0)
    from_start = z - start
    from_end = z - start - width
    # The blend T + S·(P − T) is computed as P + (1 − S)·(T − P), once for each end.
    value = _horner(coefficients[:4], from_start)
    for correction, offset in [(coefficients[4:8], from_start), (coefficients[8:], from_end)]:
        distance = jnp.where(offset < 0, -offset, offset)
        value += (1 - _blend_step(distance * inverse_rounding)) * _horner(correction, offset)
    return value


@dataclass(frozen=True)
class CubicLookup(Lookup):
    """A `cubic_table`, read at the depth z. Only methods that need a smooth speed round it."""

    edges: Float[Array, " rows"]
    table: Float[Array, "rows 15"]
    z: Float[Array, "*points"]

    @property
    def axes(self) -> tuple[Axis, ...]:
        return (Axis(self.edges, self.z),)

    def in_piece(self, rows: Sequence[Int[Array, "*points"]]) -> Float[Array, "*points"]:
        return bare_cubic(self.table, tuple(rows), self.z)

    def rounded(self) -> Float[Array, "*points"]:
        return rounded_cubic(self.table, tuple(self.rows), self.z)


class SmoothCubicLookup(CubicLookup):
    """A `CubicLookup` whose rounding the user has chosen, so that every method keeps it."""

    def in_piece(self, rows: Sequence[Int[Array, "*points"]]) -> Float[Array, "*points"]:
        return rounded_cubic(self.table, tuple(rows), self.z)


class RoundedCubic(eqx.Module):
    """A `cubic_table` as a function of depth."""

    _edges: Float[Array, " rows"]
    _table: Float[Array, "rows 15"]
    _lookup: type[CubicLookup] = eqx.field(static=True)

    def __init__(
        self,
        z: Float[np.ndarray, " samples"],
        table: Float[AnyArray, "rows 15"],
        lookup: type[CubicLookup] = CubicLookup,
    ):
        self._edges = jnp.asarray(as_leaf(padded_edges(z)))
        self._table = jnp.asarray(table, float)
        self._lookup = lookup

    def __call__(self, z: Float[ArrayLike, "*points"], y: Any = None) -> Float[Array, "*points"]:
        """Return the speed at one depth or at many.

        Args:
            z: One depth, or an array of them.
            y: This is ignored, so that in one dimension a profile can be a `speed` as it is.
        """
        return self._lookup(self._edges, self._table, jnp.asarray(z, float))()


class Profile(RoundedCubic):
    """A speed c(z) through a table, with four continuous derivatives, called as `profile(z)`.

    In a problem, write `speed=lambda x, y: profile(x[1])`. Past the table's ends c is constant.
    Rays to receivers step from row to row, and leave out the default rounding of the corners.

    Args:
        depths: The table's depths, in either order and at any spacing. A depth that is repeated is
            an interface. If an interface ends the table, its outer row is the half-space beyond.
            One at the top is rounded above its depth, so that stations on it have the inner speed.
        speeds: The speed at each depth. They may be traced: build the profile inside `speed`.
        interpolation: "pchip" and "linear" never leave the range of the two neighbouring samples.
            "spline" is the cubic spline, which is closer to smooth data, and rings at a step.
        smoothing: The length over which corners and jumps are rounded, up to a third of the
            interval beside them. By default a fifth of it for a corner, and a tenth for a jump.
    """

    def __init__(
        self,
        depths: Any,
        speeds: Any,
        *,
        interpolation: Interpolation = "pchip",
        smoothing: float | None = None,
    ):
        choose("interpolation", interpolation, Interpolation)
        length = None if smoothing is None else positive("smoothing", smoothing)
        z, c = _ascending_table(as_coordinates("`depths`", depths, repeats=True), speeds)
        starts_at_interface = z[0] == z[1]
        z, c = _with_half_spaces(z, c)
        # An interface is an interval of zero width, across which the speed jumps.
        jumps = np.flatnonzero(np.diff(z) == 0)
        start_slopes, end_slopes = _interval_slopes(z, c, jumps, interpolation)

        # The two sides of an interface move apart along their slopes, and an interval joins them.
        shifts = _interface_shifts(z, jumps, length, starts_at_interface=starts_at_interface)
        c = c + _secants_towards(z, c, shifts) * shifts
        z = z + shifts

        widths = np.diff(z)
        max_rounding = _MAX_CORNER_FRACTION * widths
        rounding = CORNER_FRACTION * widths if length is None else np.minimum(length, max_rounding)
        rounding[jumps] = max_rounding[jumps]
        slopes = namespace(c).stack([start_slopes, end_slopes])
        table = cubic_table(z, c, slopes, rounding, is_spline=interpolation == "spline")
        super().__init__(z, table, CubicLookup if length is None else SmoothCubicLookup)


def _horner(coefficients: list[AnyArray], x: AnyArray) -> AnyArray:
    """Return the value at x of the polynomial with these coefficients, lowest power first."""
    if len(coefficients) == 1:
        return coefficients[0]
    return coefficients[0] + x * _horner(coefficients[1:], x)


def _blend_step(u: Array) -> Array:
    """Return S(u), which rises from 0 to 1 as u does. Four derivatives vanish at both ends."""
    u = jnp.where(u < 1, u, 1)
    return u**5 * (126 + u * (-420 + u * (540 + u * (-315 + 70 * u))))


def _ascending_table(z: np.ndarray, speeds: Any) -> tuple[np.ndarray, AnyArray]:
    """Check the speeds at the depths z, and return both in the order of ascending depth."""
    c = as_speeds("speeds", speeds)
    if c.shape != z.shape:
        raise ValueError(
            f"`speeds` must hold one value for each of {len(z)} depths, not {c.shape}."
        )
    if z[0] > z[-1]:
        z = z[::-1]
        c = c[::-1]
    is_repeated = np.diff(z) == 0
    is_repeated_twice = is_repeated[1:] & is_repeated[:-1]
    if is_repeated_twice.any():
        raise ValueError(
            "A repeated depth is an interface, which has two sides, but `depths` holds "
            f"{z[is_repeated_twice.argmax()]:g} three times. Drop the spare row."
        )
    return z, c


def _with_half_spaces(z: np.ndarray, c: AnyArray) -> tuple[np.ndarray, AnyArray]:
    """Return the table with a layer of constant speed beyond each end that is an interface."""
    widths = np.diff(z)
    rows = np.arange(len(z))
    if widths[0] == 0:
        z = np.r_[z[0] - widths[1], z]
        rows = np.r_[0, rows]
    if widths[-1] == 0:
        z = np.r_[z, z[-1] + widths[-2]]
        rows = np.r_[rows, rows[-1]]
    return z, c[rows]


def _interval_slopes(
    z: np.ndarray, c: AnyArray, jumps: Int[np.ndarray, " jumps"], interpolation: str
) -> tuple[Float[AnyArray, " intervals"], Float[AnyArray, " intervals"]]:
    """Return the slope at the start and at the end of every interval.

    Each layer between interfaces is interpolated by itself. An interface, which is one of the
    intervals `jumps`, starts with the slope of the layer above and ends with that of the one below.
    """
    xp = namespace(c)
    layers = np.split(np.arange(len(z)), jumps + 1)
    layer_slopes = [_layer_slopes(z[rows], c[rows], interpolation) for rows in layers]
    # These two have no entries for the interfaces.
    starts, ends = xp.concatenate(layer_slopes, 1)

    has_width = np.diff(z) > 0
    # This is an interval's own entry, or for an interface, that of the interval above it.
    entry = np.cumsum(has_width) - 1
    entry_below = np.where(has_width, entry, entry + 1)
    start_slopes = xp.where(has_width, starts[entry], ends[entry])
    end_slopes = xp.where(has_width, ends[entry], starts[entry_below])
    return start_slopes, end_slopes


def _layer_slopes(z: np.ndarray, c: AnyArray, interpolation: str) -> Float[AnyArray, "2 intervals"]:
    """Return the slope at the start and at the end of each interval of one layer."""
    xp = namespace(c)
    widths = np.diff(z)
    secants = (c[1:] - c[:-1]) / widths
    if interpolation == "linear" or len(widths) == 1:
        return xp.stack([secants, secants])
    slopes = _spline_slopes(z, c) if interpolation == "spline" else _pchip_slopes(widths, secants)
    return xp.stack([slopes[:-1], slopes[1:]])


def _spline_slopes(z: np.ndarray, c: AnyArray) -> Float[AnyArray, " samples"]:
    """Return the slope of the cubic spline at each sample."""
    if namespace(c) is np:
        return scipy.interpolate.CubicSpline(z, c)(z, nu=1)
    # SciPy cannot take traced speeds. But the slopes are linear in them, so it can give the matrix.
    slope_matrix = scipy.interpolate.CubicSpline(z, np.eye(len(z)))(z, nu=1)
    return (slope_matrix * c[None]).sum(1)


def _pchip_slopes(widths: np.ndarray, secants: AnyArray) -> Float[AnyArray, " samples"]:
    """Return a slope at each sample that keeps every cubic between its two samples."""
    xp = namespace(secants)
    # Fritsch and Butland's weighted harmonic mean of the secants a and b on the two sides is
    # 1/(w/a + (1 − w)/b). At an extremum, where they differ in sign, the slope is zero.
    a = secants[:-1]
    b = secants[1:]
    w = (2 * widths[1:] + widths[:-1]) / (3 * (widths[1:] + widths[:-1]))
    # The inner `where` avoids a division by zero, which would put NaN in the gradient.
    inner_slopes = xp.where(a * b > 0, a * b / xp.where(a * b > 0, w * b + (1 - w) * a, 1), 0)
    return xp.concatenate([secants[:1], inner_slopes, secants[-1:]])


def _interface_shifts(
    z: np.ndarray,
    jumps: Int[np.ndarray, " jumps"],
    smoothing: float | None,
    *,
    starts_at_interface: bool,
) -> Float[np.ndarray, " samples"]:
    """Return how far each sample moves in depth, so that every interface gets a thickness.

    Args:
        z: The depths, with the half-spaces added.
        jumps: The indices of the intervals that are interfaces.
        smoothing: The user's length of rounding, if there is one.
        starts_at_interface: Whether the user's table begins with an interface.
    """
    widths = np.diff(z)
    thinner_neighbour = np.minimum(widths[jumps - 1], widths[jumps + 1])
    if smoothing is None:
        thickness = _JUMP_FRACTION * thinner_neighbour
    else:
        thickness = np.minimum(smoothing, _MAX_CORNER_FRACTION * thinner_neighbour)
    shifts = np.zeros(len(z))
    shifts[jumps] = -thickness / 2
    shifts[jumps + 1] = thickness / 2
    if starts_at_interface:
        # That interface, between samples 1 and 2, moves wholly above its depth. So stations on it
        # have the speed below it.
        shifts[1:3] -= thickness[0] / 2
    return shifts


def _secants_towards(z: np.ndarray, c: AnyArray, shifts: np.ndarray) -> AnyArray:
    """Return the mean slope of the interval that each sample moves into."""
    widths = np.diff(z)
    secants = (c[1:] - c[:-1]) / np.where(widths > 0, widths, 1)
    samples = np.arange(len(c))
    intervals = np.where(shifts < 0, samples - 1, samples)
    return secants[np.clip(intervals, 0, len(widths) - 1)]


def _piece_coefficients(
    widths: np.ndarray,
    values: AnyArray,
    *,
    start_slopes: AnyArray,
    end_slopes: AnyArray,
    is_spline: bool,
) -> list[AnyArray]:
    """Return the first twelve columns of a `cubic_table`.

    They are the Taylor coefficients of P about each interval's start, of T − P about its start, and
    of T − P about its end.
    """
    xp = namespace(values)
    # P is the Hermite cubic with these values and slopes at its two ends.
    secants = (values[1:] - values[:-1]) / widths
    cubic = (start_slopes + end_slopes - 2 * secants) / widths**2
    quadratic = (3 * secants - 2 * start_slopes - end_slopes) / widths
    about_start = (start_slopes, quadratic, cubic)
    about_end = (end_slopes, quadratic + 3 * widths * cubic, cubic)

    # T and P have the same value at a sample, so T − P has no constant term.
    start_correction = [0 * secants]
    end_correction = [0 * secants]
    zero = xp.zeros(1, secants.dtype)
    for power, (at_start, at_end) in enumerate(zip(about_start, about_end, strict=True), start=1):
        # At each sample, T takes the smaller of the coefficients above and below it, or none if
        # they differ in sign. Past the table's ends the speed is constant.
        above = xp.concatenate([zero, at_end])
        below = xp.concatenate([at_start, zero])
        have_same_sign = above * below > 0
        smaller = xp.where(abs(above) < abs(below), above, below)
        shared = xp.where(have_same_sign, smaller, 0)
        # A cubic term that only one side has the curvature for could leave the range.
        keeps_term = is_spline or power < 3
        shared = shared * keeps_term
        start_correction.append(shared[:-1] - at_start)
        end_correction.append(shared[1:] - at_end)
    return [values[:-1], *about_start, *start_correction, *end_correction]

"""A smooth speed from a table of depths.

Each interval holds a cubic P. Near each end, P is blended into a polynomial T that both neighbours
share: c = T + S·(P − T), where S rises smoothly from 0 at the sample to 1. T has the sample's
value, and of the two sides' slopes and curvatures the smaller, or none if they differ in sign. So T
stays between P and the flat, c stays within the two samples, and each interval keeps its own scale.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from scipy.interpolate import CubicSpline

from ..numerics.intervals import padded_edges, padded_rows
from ..numerics.matrices import AnyArray, namespace
from ..runtime.checks import as_leaf, choose, positive
from .lookups import Axis, Lookup
from .tables import as_coordinates, as_speeds

Interpolation = Literal["pchip", "linear", "spline"]

# The share of an interval over which each of its corners is rounded, and the most: beyond a third,
# the blend could turn a steep cubic back.
CORNER, _WIDEST_CORNER = 0.2, 1 / 3
# The share of the thinner neighbouring interval over which a jump is spread.
_JUMP = 0.1


# A table has four columns for P and for each end's T − P, then the start, the width and 1/rounding.
_START = 12


def cubic_table(
    z: Float[np.ndarray, " samples"],
    values: Float[AnyArray, " samples"],
    slopes: Float[AnyArray, "2 intervals"],
    rounding: Float[np.ndarray, " intervals"],
    *,
    is_spline: bool = False,
) -> Float[AnyArray, "rows 15"]:
    """A padded row for each interval, and one for the constant past each end.

    Args:
        z: Where the pieces meet, in ascending order.
        values: The values there.
        slopes: Each piece's, at its start and at its end.
        rounding: The length over which each piece's two corners are rounded.
        is_spline: Whether the pieces meet with equal curvature, so that less needs rounding.
    """
    xp, h = namespace(values), np.diff(z)
    columns = [*_pieces(h, values, slopes[0], slopes[1], is_spline), z[:-1], h, 1 / rounding]
    above, below = (
        xp.concatenate([values[end, None], np.zeros(_START - 1), np.array([z[end], 1, 1])])[None]
        for end in (0, -1)
    )
    return padded_rows(xp.concatenate([above, xp.stack(columns, 1), below]))


def bare_cubic(table: AnyArray, row: tuple, z: AnyArray, degree: int = 3) -> AnyArray:
    """P, in that `row` of a `cubic_table` or of a stack of them. Its higher terms may be zero."""
    return _horner([table[*row, k] for k in range(degree + 1)], z - table[*row, _START])


def rounded_cubic(table: Array, row: tuple, z: Array) -> Array:
    *terms, start, h, sharpness = jnp.moveaxis(table[row], -1, 0)
    after, before = z - start, z - start - h
    cubic = _horner(terms[:4], after)
    for corner, d in (terms[4:8], after), (terms[8:], before):
        cubic += (1 - _step(jnp.where(d < 0, -d, d) * sharpness)) * _horner(corner, d)
    return cubic


@dataclass(frozen=True)
class CubicLookup(Lookup):
    """A `cubic_table` at the depth z. Its rounding only serves methods that need a smooth speed."""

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
    """The user has chosen the rounding, so every method keeps it."""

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
        self._table, self._lookup = jnp.asarray(table, float), lookup

    def __call__(self, z: Float[ArrayLike, "*points"], y: Any = None) -> Float[Array, "*points"]:
        """c at one depth or at many. `y` is ignored, so that in 1D a profile can be a `speed`."""
        return self._lookup(self._edges, self._table, jnp.asarray(z, float))()


class Profile(RoundedCubic):
    """A speed c(z) through a table, with four continuous derivatives, called as `profile(z)`.

    In a problem, write `speed=lambda x, y: profile(x[1])`. Past the table's ends c is constant.
    Rays to receivers step from row to row, and leave out the default rounding of the corners.

    Args:
        depths: In either order, at any spacing. A depth that is repeated is an interface. At an end
            of the table, its outer row is the half-space beyond. The shallowest interface is then
            rounded above its depth, so that stations there have the inner speed.
        speeds: One for each depth. They may be traced: build the profile inside `speed`.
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
        z, c = _in_order(as_coordinates("`depths`", depths, repeats=True), speeds)
        starts_at_interface = z[0] == z[1]
        z, c = _with_half_spaces(z, c)
        xp, jumps = namespace(c), np.flatnonzero(np.diff(z) == 0)
        layers = np.split(np.arange(len(z)), jumps + 1)
        left, right = xp.concatenate([_slopes(z[k], c[k], interpolation) for k in layers], 1)

        # The two sides of an interface move apart along their slopes, and an interval joins them.
        h, shift = np.diff(z), np.zeros(len(z))
        room = np.minimum(h[jumps - 1], h[jumps + 1])
        half = _JUMP * room if length is None else np.minimum(length, _WIDEST_CORNER * room)
        shift[jumps], shift[jumps + 1] = -half / 2, half / 2
        if starts_at_interface:
            shift[1:3] -= half[0] / 2
        index = np.cumsum(h > 0) - 1
        first = xp.where(h > 0, left[index], right[index])
        second = xp.where(h > 0, right[index], left[index + (h == 0)])
        c = c + _secant_beside(h, c, shift) * shift
        z, h = z + shift, np.diff(z + shift)

        width = CORNER * h if length is None else np.minimum(length, _WIDEST_CORNER * h)
        width[jumps] = _WIDEST_CORNER * h[jumps]
        slopes = xp.stack([first, second])
        table = cubic_table(z, c, slopes, width, is_spline=interpolation == "spline")
        super().__init__(z, table, CubicLookup if length is None else SmoothCubicLookup)


def _horner(terms: list[AnyArray], x: AnyArray) -> AnyArray:
    return terms[0] + x * _horner(terms[1:], x) if terms[1:] else terms[0]


def _step(u: Array) -> Array:
    """From 0 to 1 as u goes from 0 to 1, with four derivatives that vanish at both ends."""
    u = jnp.where(u < 1, u, 1)
    return u**5 * (126 + u * (-420 + u * (540 + u * (-315 + 70 * u))))


def _in_order(z: np.ndarray, speeds: Any) -> tuple[np.ndarray, AnyArray]:
    c = as_speeds("speeds", speeds)
    if c.shape != z.shape:
        raise ValueError(
            f"`speeds` must hold one value for each of {len(z)} depths, not {c.shape}."
        )
    z, c = (z, c) if z[0] < z[-1] else (z[::-1], c[::-1])
    repeated = np.diff(z) == 0
    if (thrice := repeated[1:] & repeated[:-1]).any():
        raise ValueError(
            "A repeated depth is an interface, which has two sides, but `depths` holds "
            f"{z[thrice.argmax()]:g} three times. Drop the spare row."
        )
    return z, c


def _with_half_spaces(z: np.ndarray, c: AnyArray) -> tuple[np.ndarray, AnyArray]:
    """With a layer of constant speed beyond each end that is an interface."""
    h, rows = np.diff(z), np.arange(len(z))
    if h[0] == 0:
        z, rows = np.r_[z[0] - h[1], z], np.r_[0, rows]
    if h[-1] == 0:
        z, rows = np.r_[z, z[-1] + h[-2]], np.r_[rows, rows[-1]]
    return z, c[rows]


def _secant_beside(h: np.ndarray, c: AnyArray, shift: np.ndarray) -> AnyArray:
    """The mean slope of the interval that each sample moves into."""
    secants = (c[1:] - c[:-1]) / np.where(h > 0, h, 1)
    return secants[np.clip(np.arange(len(c)) - (shift < 0), 0, len(h) - 1)]


def _slopes(z: np.ndarray, c: AnyArray, interpolation: str) -> Float[AnyArray, "2 intervals"]:
    """The slope at the start and at the end of each interval of one layer."""
    xp, h = namespace(c), np.diff(z)
    secant = (c[1:] - c[:-1]) / h
    if interpolation == "linear" or len(h) == 1:
        return xp.stack([secant, secant])
    if interpolation == "spline":
        nodes = (
            CubicSpline(z, c)(z, 1)
            if xp is np
            else (CubicSpline(z, np.eye(len(z)))(z, 1) * c[None]).sum(1)
        )
        return xp.stack([nodes[:-1], nodes[1:]])
    # Fritsch and Butland's weighted harmonic mean, which is zero at an extremum.
    a, b, share = secant[:-1], secant[1:], (2 * h[1:] + h[:-1]) / (3 * (h[1:] + h[:-1]))
    inner = xp.where(a * b > 0, a * b / xp.where(a * b > 0, share * b + (1 - share) * a, 1), 0)
    nodes = xp.concatenate([secant[:1], inner, secant[-1:]])
    return xp.stack([nodes[:-1], nodes[1:]])


def _pieces(h: np.ndarray, c: AnyArray, first: AnyArray, second: AnyArray, spline: bool) -> list:
    """The coefficients of P about each interval's start, and of T − P about each of its ends."""
    xp, secant = namespace(c), (c[1:] - c[:-1]) / h
    third = (first + second - 2 * secant) / h**2
    curvature = (3 * secant - 2 * first - second) / h
    starts, ends = (first, curvature, third), (second, curvature + 3 * h * third, third)
    at_start, at_end, zero = [0 * secant], [0 * secant], xp.zeros(1, secant.dtype)
    for order, (start, end) in enumerate(zip(starts, ends, strict=True), 1):
        above, below = xp.concatenate([zero, end]), xp.concatenate([start, zero])
        shared = xp.where(above * below > 0, xp.where(abs(above) < abs(below), above, below), 0)
        # A cubic term that only one side has the curvature for could leave the range.
        shared = shared * (spline or order < 3)
        at_start.append(shared[:-1] - start)
        at_end.append(shared[1:] - end)
    return [c[:-1], *starts, *at_start, *at_end]

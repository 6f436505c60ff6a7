"""A fan of rays that is refined where they part, and the cells of it that hold a receiver.

Every function takes NumPy arrays too, so that pilots size the search by the same rules.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..numerics import matrices
from ..numerics.matrices import AnyArray, apply, dot, namespace, total
from .equations import rows_of

# A receiver belongs to a chord up to this share past its ends, and to a ray up to one whole cell
# away. So the cells overlap, and none is missed between two.
_OVERLAP = 0.25
# In shares of the scene. Two neighbours must be split if they are further apart than the first, or
# than the second while their frames do not account for the gap to within a factor.
WIDEST_GAP, _NARROW_GAP, _MISMATCH = 1 / 16, 1 / 300, 1.5
# They matter only within this share of the scene from the receivers.
_NEARBY = 1 / 12
# Rays that leave closer than this, in radians or in roundings, differ by their steps' errors alone.
# A gap between them is a shadow.
_LEAST_ANGLE, _ROUNDINGS = 2e-9, 100


class Sheet(NamedTuple):
    """The knots of a fan. `legs` counts the bounces so far. A ray whose `cell` is 0 is padding."""

    state: Float[AnyArray, "size knots rays"]
    time: Float[AnyArray, "knots rays"]
    legs: Float[AnyArray, "knots rays"]
    direction: Float[AnyArray, "n rays"]
    cell: Float[AnyArray, " rays"]

    def chords(self, knot: Any = None, ray: Any = None) -> tuple["Sheet", "Sheet"]:
        """The knots at which all chords start, or the given ones, and those at which they end."""

        def at(knots: Any, rays: Any, own: tuple) -> Sheet:
            state, time, legs = (part[..., knots, rays] for part in self[:3])
            return Sheet(state, time, legs, self.direction[:, *own], self.cell[*own])

        if knot is None:
            every = slice(None), (None,)
            return at(slice(None, -1), *every), at(slice(1, None), *every)
        return at(knot, ray, (ray,)), at(knot + 1, ray, (ray,))


class Guess(NamedTuple):
    """A ray that may pass through a receiver, after so many bounces."""

    direction: Float[AnyArray, "n *guesses"]
    time: Float[AnyArray, "*guesses"]
    legs: Float[AnyArray, "*guesses"]
    cell: Float[AnyArray, "*guesses"]


def turned_by(direction: AnyArray, angles: Float[AnyArray, "across ..."]) -> AnyArray:
    """A take-off direction, changed along the normals that its frame starts with."""
    xp = namespace(angles)
    normals = matrices.normals(direction, matrices.any_normal(direction))
    moved = direction + total(
        xp.stack(v) * angle[None] for v, angle in zip(normals, angles, strict=True)
    )
    return moved / xp.sqrt(dot(moved, moved))[None]


def paraxial(spread: AnyArray, tilt: AnyArray, aside: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The change of θ that moves a ray `aside`, and what that adds to the travel time."""
    angles = apply(matrices.inverse(spread), aside)
    return angles, dot(aside, apply(tilt, angles)) / 2


def guesses(start: Sheet, end: Sheet, x: Float[AnyArray, "n ..."]) -> tuple[Guess, AnyArray]:
    """From each chord, a step of Newton's to x; and its length in cells, infinite if over 1."""
    xp, n = namespace(start.time), len(start.direction)
    first, last = rows_of(start.state, n), rows_of(end.state, n)
    chord, way = last.position - first.position, x - first.position
    share = dot(way, chord) / dot(chord, chord)
    inside = (end.time > start.time) & (abs(share - 0.5) <= 0.5 + _OVERLAP)
    parity = 1 - 2 * (start.legs % 2)
    aside = apply(first.normals, way - share[None] * chord) * parity[None]
    spread = first.spread + share[None, None] * (last.spread - first.spread)
    angles, delay = paraxial(spread, first.tilt, aside)
    time = start.time + share * (end.time - start.time)
    # Near a caustic the parabola is no guide.
    time += xp.clip(delay, start.time - end.time, end.time - start.time)
    cells = xp.sqrt(dot(angles, angles)) / start.cell
    cells = xp.where(inside & (cells <= 1) & (time > 0), cells, np.inf)
    direction = turned_by(start.direction + 0 * chord, angles)
    return Guess(direction, time, start.legs, start.cell + 0 * time), cells


def distinct(
    found: Guess, cells: Float[AnyArray, " guesses"], apart: AnyArray
) -> Bool[AnyArray, " guesses"]:
    """Of the guesses at one ray, under the time `apart`, the one from the nearest chord."""
    xp, order = namespace(cells), np.arange(len(cells))
    angle = xp.sqrt(total((found.direction[:, :, None] - found.direction[:, None]) ** 2))
    same = (angle < found.cell[None] / 2) & (found.legs[:, None] == found.legs[None])
    same &= abs(found.time[:, None] - found.time[None]) < apart
    better = (cells[None] < cells[:, None]) | (cells[None] == cells[:, None]) & (
        order[None] < order[:, None]
    )
    return xp.isfinite(cells) & ~(same & better).any(1)


class Front(NamedTuple):
    """Rays at even times. One is `gone` if it faded, and else stays where it left the scene."""

    position: Float[AnyArray, "n times rays"]
    spread: Float[AnyArray, "times rays"]
    gone: Bool[AnyArray, "times rays"]


def excess_gaps(
    one: Front, other: Front, angle: AnyArray, box: AnyArray, size: AnyArray, widest: AnyArray
) -> Float[AnyArray, " rays"]:
    """By what factor neighbours, an `angle` apart, part too far near the receivers' `box`.

    It is 0 where they are not. Between walls the front is folded, and its frame tells its length.
    """
    xp = namespace(angle)
    gap = xp.sqrt(total((one.position - other.position) ** 2))
    least = xp.minimum(one.spread, other.spread) * angle[None]
    excess = xp.maximum(
        xp.maximum(gap, least) / widest, gap / (_MISMATCH * least + _NARROW_GAP * size)
    )
    low, high = xp.minimum(one.position, other.position), xp.maximum(one.position, other.position)
    near = (low <= box[:, 1:, None] + _NEARBY * size) & (box[:, :1, None] - _NEARBY * size <= high)
    excess = xp.where(near.all(0) & ~one.gone & ~other.gone, excess, 0).max(0)
    return xp.where(
        (excess > 1) & (angle > max(_LEAST_ANGLE, _ROUNDINGS * xp.finfo(gap.dtype).eps)), excess, 0
    )

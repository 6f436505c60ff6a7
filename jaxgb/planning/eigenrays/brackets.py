"""What two neighbouring rays in a plane tell of the eigenrays between them.

A ray crosses a gate at the place w along it, and its frame gives dw/dθ. Where two neighbours have
the same bounces and their frames account for the gap between them, w is monotonic in θ. Each
receiver in that gap then has one eigenray, which is interpolated. Any other pair is in doubt, if it
could hide a receiver.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...numerics.matrices import dot
from ...pipeline.ray_ends import RayEnds
from ...runtime.engines import take
from .fan import Crossings, concatenated, ranks

# The frames account for a gap if each predicts it to this fraction.
_LINEAR_RTOL = 0.4
# A break in the fan is narrowed to this many radians, wherever its two sides go.
_WIDEST_BREAK = 2e-4
# An interpolated ray must have these relative errors at most, in its amplitude and its delay. A
# faint one may have more, in proportion, up to the factor below.
_AMPLITUDE_RTOL = 3e-4
_TIME_RTOL = 1e-8
_FAINT_ALLOWANCE = 30
# A ray that passes a receiver within this fraction of the domain goes through it.
_MISS = 1e-6
# A new ray beside a bounce is aimed this much short, so that it stays on its own side of it.
_SHORT = 1e-3
# A bracket that stays in doubt still gives a ray, if its two sides agree on the delay to this.
_ROUGH_TIME_RTOL = 2e-6

PerPair = Float[np.ndarray, " pairs"]
Indices = Int[np.ndarray, " count"]


class Receivers(NamedTuple):
    """Sorted by `keys`, which are gate + i·w, since NumPy orders complex numbers by both parts.

    Attributes:
        numbers: Each one's index among all the receivers.
        radii: Those of the gates, if they are circles round the `origin`. w is then an arc.
        precision: The relative rounding of the rays.
    """

    keys: np.ndarray
    numbers: Indices
    origin: Float[np.ndarray, "2"]
    radii: Float[np.ndarray, " gates"] | None
    size: float
    precision: float

    def between(self, gate: Indices, low: PerPair, high: PerPair) -> tuple[Indices, Indices]:
        """The first with low ≤ w < high, and how many there are."""
        ends = np.empty((2, len(gate)), complex)
        ends.real, ends.imag = gate, (low, high)
        first, last = np.searchsorted(self.keys, ends)
        return first, np.maximum(last - first, 0)

    def each_between(self, gate: Indices, low: PerPair, high: PerPair) -> tuple[Indices, Indices]:
        """The pair and the place in `keys`, for each receiver that some pair has between."""
        first, counts = self.between(gate, low, high)
        pair, rank = ranks(counts)
        return pair, first[pair] + rank


class Side(NamedTuple):
    """One ray of each pair: its crossing, w, dw/dθ times the pair's angle, and dt/dw."""

    ends: RayEnds
    place: PerPair
    slope: PerPair
    slowness: PerPair


class Eigenrays(NamedTuple):
    receiver: Indices
    ends: RayEnds


class Verdict(NamedTuple):
    """On some intervals of take-off angle.

    Attributes:
        rays: The eigenrays that they give as they are, each from the interval `owner`.
        doubt: The largest gain of a ray that leaves each interval in doubt, or 0.
        width: The widest gap that such a ray predicts.
        wanted: Each interval in which a new ray would settle something, and where, from 0 to 1.
    """

    rays: Eigenrays
    owner: Indices
    doubt: Float[np.ndarray, " intervals"]
    width: Float[np.ndarray, " intervals"]
    wanted: tuple[Indices, PerPair]


def _side(ends: RayEnds, gate: Indices, angle: PerPair, receivers: Receivers) -> Side:
    place, tangent = ends.position[1], np.array([[0.0], [1.0]])
    if receivers.radii is not None:
        bearing = np.arctan2(*(ends.position - receivers.origin[:, None])[::-1])
        place, tangent = (
            receivers.radii[gate] * bearing,
            np.stack([-np.sin(bearing), np.cos(bearing)]),
        )
    normal = np.stack([-ends.heading[1], ends.heading[0]])
    slope = ends.spread[0, 0] / dot(normal, tangent) * angle
    return Side(ends, place, slope, dot(ends.heading, tangent) / ends.speed)


def _matched(crossings: Crossings, first: Indices, second: Indices) -> tuple[np.ndarray, ...]:
    """For each crossing of a `first` ray: its interval, its index, and that of the `second`'s."""
    ray, gate, ordinal, _ = crossings
    shape = max(first.max(), second.max(), ray.max(initial=0)) + 1, gate.max(initial=0) + 1
    keys = (ray * shape[1] + gate) * (ordinal.max(initial=0) + 1) + ordinal
    starts = np.searchsorted(ray, np.arange(shape[0] + 1))
    interval, rank = ranks(np.diff(starts)[first])
    own = starts[first][interval] + rank
    wanted = keys[own] + (second - first)[interval] * shape[1] * (ordinal.max(initial=0) + 1)
    other = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
    return interval, own, np.where(keys[other] == wanted, other, -1)


@np.errstate(all="ignore")
def judge(
    crossings: Crossings,
    intervals: Int[np.ndarray, "2 intervals"],
    angles: np.ndarray,
    receivers: Receivers,
) -> Verdict:
    """The `intervals` are pairs of rays, which took off at the `angles`."""
    doubt, width = np.zeros((2, intervals.shape[1]))
    gains = abs(crossings.ends.gain)
    # A gate that only one ray of a pair crosses leaves their interval in doubt.
    for rays in intervals[::-1], intervals:
        interval, own, other = _matched(crossings, *rays)
        np.maximum.at(doubt, interval[other < 0], gains[own[other < 0]])
    interval, own, other = (part[other >= 0] for part in (interval, own, other))  # pyright: ignore

    gate, angle = crossings.gate[own], np.diff(angles[intervals], axis=0)[0, interval]
    a, b = (_side(take(crossings.ends, k), gate, angle, receivers) for k in (own, other))
    if receivers.radii is not None:
        turn = 2 * np.pi * receivers.radii[gate]
        b = b._replace(place=b.place - turn * np.round((b.place - a.place) / turn))
    gap, surplus = b.place - a.place, abs(b.ends.bounces - a.ends.bounces).sum(0)
    mismatch = np.maximum(abs(a.slope - gap), abs(b.slope - gap))
    is_linear = (surplus == 0) & (a.ends.caustics == b.ends.caustics)
    is_linear &= mismatch <= _LINEAR_RTOL * abs(gap) + receivers.precision * receivers.size

    # A pair that bounces on either side of the gate is one straight line, folded at the boundary.
    is_folded = (surplus == 1) & (abs(a.slope + b.slope) <= _LINEAR_RTOL * abs(a.slope))
    is_folded &= (abs(gap) <= abs(a.slope)) & (a.ends.heading[1] * b.ends.heading[1] < 0)

    # Rays between those of any other pair may go as far as their frames point. If something has
    # come between the two, such as a corner of the seabed, the rays there may go anywhere.
    reach = np.where(surplus == 0, 0.5, 1)
    places = np.stack([a.place, b.place, a.place + reach * a.slope, b.place - reach * b.slope])
    is_smooth = is_folded | (surplus == 0) & (mismatch <= _LINEAR_RTOL * angle * receivers.size)
    is_broken = (surplus > 1) | ~is_smooth & (angle > _WIDEST_BREAK)
    low = np.where(is_broken, -np.inf, places.min(0))
    high = np.where(is_broken, np.inf, places.max(0))
    is_doubtful = ~is_linear & (receivers.between(gate, low, high)[1] > 0)
    np.maximum.at(doubt, interval[is_doubtful], np.maximum(gains[own], gains[other])[is_doubtful])
    np.maximum.at(width, interval[is_doubtful], np.minimum(abs(a.slope), abs(b.slope))[is_doubtful])

    parts = [_bracketed(a, b, gate, surplus == 0, is_linear, receivers)]
    parts += [_beside_a_bounce(a, b, gate, is_folded, receivers, sign) for sign in (1, -1)]
    rays, pair, (wanted, fractions) = concatenated(parts)
    return Verdict(rays, interval[pair], doubt, width, (interval[wanted], fractions))


def _bracketed(
    a: Side, b: Side, gate: Indices, is_alike: Bool, is_linear: Bool, receivers: Receivers
) -> tuple[Eigenrays, Indices, tuple[Indices, PerPair]]:
    """The rays between pairs with equal bounces, their pairs, and where better ones are wanted."""
    low = np.where(is_alike, np.minimum(a.place, b.place), np.inf)
    pair, found = receivers.each_between(gate, low, np.maximum(a.place, b.place))
    a, b, is_linear, place = (
        take(a, pair),
        take(b, pair),
        is_linear[pair],
        np.imag(receivers.keys[found]),
    )
    gap = b.place - a.place
    s = (place - a.place) / gap
    # Hermite's cubic for θ(w), and the trapezoidal rule for the time from either side.
    bends = [np.where(is_linear, gap / side.slope - 1, 0) for side in (a, b)]
    fraction = (s + s * (1 - s) * ((1 - s) * bends[0] - s * bends[1])).clip(0, 1)
    slowness = a.slowness + s * (b.slowness - a.slowness)
    early, late = (x.ends.time + (place - x.place) * (x.slowness + slowness) / 2 for x in (a, b))

    def between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        if first.dtype.kind == "i":
            return np.where(fraction < 0.5, first, second)
        return first + fraction * (second - first)

    ends = RayEnds(*map(between, a.ends, b.ends))
    # Where the frames are no guide, the tube between the two rays gives the spread.
    tube = abs(gap) * np.sqrt(abs(a.ends.spread * b.ends.spread / (a.slope * b.slope)))
    ends = ends._replace(
        direction=ends.direction / np.linalg.norm(ends.direction, axis=0),
        spread=np.where(is_linear, ends.spread, tube),
        time=early + s * s * (3 - 2 * s) * (late - early),
    )

    gain = np.maximum(abs(a.ends.gain), abs(b.ends.gain))
    change = abs(b.ends.gain - a.ends.gain) / gain + abs(bends[0] - bends[1])
    errors = [
        (change**2 + 3 * abs(bends[0] + bends[1])) / _AMPLITUDE_RTOL,
        abs(late - early) / ends.time / max(_TIME_RTOL, receivers.precision),
    ]
    is_coarse = s * (1 - s) * np.maximum(*errors) * np.maximum(gain, 1 / _FAINT_ALLOWANCE) > 1
    is_coarse &= np.minimum(s, 1 - s) * abs(gap) > receivers.precision * receivers.size
    is_kept = is_linear | (abs(late - early) <= _ROUGH_TIME_RTOL * ends.time)
    rays = take(Eigenrays(receivers.numbers[found], ends), is_kept)
    return rays, pair[is_kept], take((pair, fraction), is_coarse & is_linear)


def _beside_a_bounce(
    a: Side, b: Side, gate: Indices, is_folded: Bool, receivers: Receivers, sign: int
) -> tuple[Eigenrays, Indices, tuple[Indices, PerPair]]:
    """The same for the first ray of pairs that bounce on either side of the gate, or the second.

    No pair brackets a receiver on the boundary, so a ray must come to it from its own side.
    """
    near, far = (a, b) if sign > 0 else (b, a)
    accepted = max(_MISS, receivers.precision) * receivers.size
    fold = near.place + (far.place - near.place + sign * near.slope) / 2
    way = np.sign(sign * near.slope)
    end = fold + way * (_SHORT * abs(near.slope) + accepted)
    low = np.where(is_folded, np.minimum(near.place, end), np.inf)
    pair, found = receivers.each_between(gate, low, np.maximum(near.place, end))
    near, miss = take(near, pair), np.imag(receivers.keys[found]) - near.place[pair]
    ends, is_hit = (
        near.ends._replace(time=near.ends.time + near.slowness * miss),
        abs(miss) <= accepted,
    )
    fraction = ((1 - _SHORT) * abs(miss / near.slope)).clip(0, 1 - _SHORT)
    wanted = pair, fraction if sign > 0 else 1 - fraction
    return (
        take(Eigenrays(receivers.numbers[found], ends), is_hit),
        pair[is_hit],
        take(wanted, ~is_hit),
    )

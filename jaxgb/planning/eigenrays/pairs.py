"""Pairs of neighbouring rays at a gate in the plane, and the eigenrays that lie between them.

A ray of the take-off angle θ crosses a gate at the coordinate w along it: the depth on a vertical
line, or the arc on a circle. `brackets` forms the pairs and classifies them. `rays_between`
interpolates a ray to each receiver in a pair's gap, and `rays_beside_bounce` finds those that reach
a receiver at a boundary. Both also say where a new ray would give a better result.

A gate is a vertical line, or a circle round the source, on which receivers lie.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...numerics.matrices import dot
from ...pipeline.ray_ends import RayEnds
from ...runtime.indexing import take
from .fan import Eigenrays, ranks

# An interpolated ray may have this relative error in its amplitude, or else a new one is aimed.
_AMPLITUDE_RTOL = 3e-4
# The same for its delay, which sets the phase and so needs far more digits.
_TIME_RTOL = 1e-8
# A faint ray may have larger errors, in proportion, by up to this factor.
_FAINT_ALLOWANCE = 30
# A pair that stays in doubt still gives a ray, if its two sides agree on the delay to this.
_ROUGH_TIME_RTOL = 2e-6
# A ray that passes a receiver within this fraction of the domain goes through it.
_HIT_FRACTION = 1e-6
# A new ray beside a bounce is aimed short by this fraction, so that it stays on its own side of it.
_UNDERSHOOT = 1e-3

PerPair = Float[np.ndarray, " pairs"]
PairMask = Bool[np.ndarray, " pairs"]
Indices = Int[np.ndarray, " count"]


class Receivers(NamedTuple):
    """The receivers, sorted by gate and then along it.

    Attributes:
        keys: gate + i·w for each, since NumPy orders complex numbers by both parts in turn.
        numbers: Each one's index among all the receivers.
        origin: The source's position.
        radii: Those of the gates if they are circles round the source, and otherwise None.
        domain_size: The length to which tolerances are relative.
        precision: The relative rounding of the rays.
    """

    keys: np.ndarray
    numbers: Indices
    origin: Float[np.ndarray, "2"]
    radii: Float[np.ndarray, " gates"] | None
    domain_size: float
    precision: float

    def between(self, gate: Indices, low: PerPair, high: PerPair) -> tuple[Indices, Indices]:
        """Return the first receiver with low ≤ w < high on each gate, and how many there are."""
        # The parts are set one by one, since 1j times an infinite bound has NaN as its real part.
        limits = np.empty((2, len(gate)), complex)
        limits.real = gate
        limits.imag = (low, high)
        first, end = np.searchsorted(self.keys, limits)
        return first, np.maximum(end - first, 0)

    def all_between(self, gate: Indices, low: PerPair, high: PerPair) -> tuple[Indices, Indices]:
        """Return the pair and the index in `keys`, for each receiver within a pair's bounds."""
        first, counts = self.between(gate, low, high)
        pair, rank = ranks(counts)
        return pair, first[pair] + rank


class Side(NamedTuple):
    """One ray of each pair, where it crosses the pair's gate.

    Attributes:
        ends: The ray's state.
        w: Its coordinate along the gate.
        predicted_gap: dw/dθ times the pair's angle, which is the gap that the ray's frame predicts.
        slowness: dt/dw, the slowness along the gate.
    """

    ends: RayEnds
    w: PerPair
    predicted_gap: PerPair
    slowness: PerPair


class Pairs(NamedTuple):
    """Neighbouring rays that cross one gate.

    Attributes:
        first: The ray with the smaller take-off angle.
        second: The other ray.
        gate: The gate's index.
        angle: The difference of their take-off angles.
    """

    first: Side
    second: Side
    gate: Indices
    angle: PerPair


class Findings(NamedTuple):
    """The eigenrays that some pairs give, and the new rays that they ask for.

    Attributes:
        rays: The eigenrays.
        ray_pair: The pair that each comes from.
        aimed_pair: The pair that asks for each new ray.
        aimed_fraction: Where that ray should lie, from 0 at the pair's first ray to 1.
    """

    rays: Eigenrays
    ray_pair: Indices
    aimed_pair: Indices
    aimed_fraction: Float[np.ndarray, " count"]


def pairs_of(
    first_ends: RayEnds, second_ends: RayEnds, gate: Indices, angle: PerPair, receivers: Receivers
) -> Pairs:
    """Return the pairs of rays that cross these gates with these states, `angle` apart."""
    first = _side(first_ends, gate, angle, receivers)
    second = _side(second_ends, gate, angle, receivers)
    if receivers.radii is not None:
        # On a circle, the gap between the two goes the short way round.
        circumference = 2 * np.pi * receivers.radii[gate]
        turns = np.round((second.w - first.w) / circumference)
        second = second._replace(w=second.w - circumference * turns)
    return Pairs(first, second, gate, angle)


def _side(ends: RayEnds, gate: Indices, angle: PerPair, receivers: Receivers) -> Side:
    if receivers.radii is None:
        w = ends.position[1]
        tangent = np.array([[0.0], [1.0]])
    else:
        offset = ends.position - receivers.origin[:, None]
        bearing = np.arctan2(offset[1], offset[0])
        w = receivers.radii[gate] * bearing
        tangent = np.stack([-np.sin(bearing), np.cos(bearing)])
    # The spread is ∂q/∂θ along the ray's normal, which is projected onto the gate.
    normal = np.stack([-ends.heading[1], ends.heading[0]])
    predicted_gap = ends.spread[0, 0] / dot(normal, tangent) * angle
    return Side(ends, w, predicted_gap, slowness=dot(ends.heading, tangent) / ends.speed)


def rays_between(
    pairs: Pairs, receivers: Receivers, *, has_same_bounces: PairMask, is_linear: PairMask
) -> Findings:
    """Interpolate a ray to each receiver in the gap of a pair whose rays have the same bounces.

    `is_linear` says whether the frames of a pair account for its gap, and so can be trusted.
    """
    low = np.where(has_same_bounces, np.minimum(pairs.first.w, pairs.second.w), np.inf)
    high = np.maximum(pairs.first.w, pairs.second.w)
    pair, receiver = receivers.all_between(pairs.gate, low, high)
    # From here on there is one entry for each receiver in a gap.
    first = take(pairs.first, pair)
    second = take(pairs.second, pair)
    is_linear = is_linear[pair]
    w = np.imag(receivers.keys[receiver])
    gap = second.w - first.w
    s = (w - first.w) / gap

    # Hermite's cubic for the fraction of the angle, whose slopes at s = 0 and 1 are 1 + b₀, 1 + b₁:
    #     s + s(1 − s)((1 − s)b₀ − s·b₁)
    first_bend = np.where(is_linear, gap / first.predicted_gap - 1, 0)
    second_bend = np.where(is_linear, gap / second.predicted_gap - 1, 0)
    fraction = (s + s * (1 - s) * ((1 - s) * first_bend - s * second_bend)).clip(0, 1)

    # The trapezoidal rule for ∫dt/dw gives the time from either side, and the two are blended.
    slowness = first.slowness + s * (second.slowness - first.slowness)
    time_from_first = first.ends.time + (w - first.w) * (first.slowness + slowness) / 2
    time_from_second = second.ends.time + (w - second.w) * (second.slowness + slowness) / 2
    time_mismatch = time_from_second - time_from_first

    # Where the frames are no guide, the tube between the two rays gives the spread.
    spreads = first.ends.spread * second.ends.spread
    tube_spread = abs(gap) * np.sqrt(abs(spreads / (first.predicted_gap * second.predicted_gap)))
    ends = _interpolate(first.ends, second.ends, fraction)
    ends = ends._replace(
        direction=ends.direction / np.linalg.norm(ends.direction, axis=0),
        spread=np.where(is_linear, ends.spread, tube_spread),
        time=time_from_first + s * s * (3 - 2 * s) * time_mismatch,
    )

    # The errors, over their tolerances, vanish as s(1 − s) towards the pair's own rays. That of the
    # amplitude has the square of its change across the pair, and the cubic term of θ(w).
    gain = np.maximum(abs(first.ends.gain), abs(second.ends.gain))
    change = abs(second.ends.gain - first.ends.gain) / gain + abs(first_bend - second_bend)
    amplitude_error = (change**2 + 3 * abs(first_bend + second_bend)) / _AMPLITUDE_RTOL
    time_error = abs(time_mismatch) / ends.time / max(_TIME_RTOL, receivers.precision)
    error = s * (1 - s) * np.maximum(amplitude_error, time_error)
    is_coarse = error * np.maximum(gain, 1 / _FAINT_ALLOWANCE) > 1
    # A new ray cannot help a receiver that is within rounding of an old one.
    is_resolved = np.minimum(s, 1 - s) * abs(gap) > receivers.precision * receivers.domain_size
    needs_new_ray = is_coarse & is_resolved & is_linear

    is_kept = is_linear | (abs(time_mismatch) <= _ROUGH_TIME_RTOL * ends.time)
    return Findings(
        rays=take(Eigenrays(receivers.numbers[receiver], ends), is_kept),
        ray_pair=pair[is_kept],
        aimed_pair=pair[needs_new_ray],
        aimed_fraction=fraction[needs_new_ray],
    )


def _interpolate(first: RayEnds, second: RayEnds, fraction: np.ndarray) -> RayEnds:
    """Return the states at this fraction of the way. Counts are those of the nearer ray."""

    def interpolate_field(start: np.ndarray, end: np.ndarray) -> np.ndarray:
        if start.dtype.kind == "i":
            return np.where(fraction < 0.5, start, end)
        return start + fraction * (end - start)

    return RayEnds(*map(interpolate_field, first, second))


def rays_beside_bounce(
    pairs: Pairs, receivers: Receivers, *, is_folded: PairMask, from_first: bool
) -> Findings:
    """Find the rays to the receivers between one ray of a folded pair and the boundary.

    No pair brackets a receiver on the boundary, so a ray must come to it from its own side.

    Args:
        pairs: The pairs.
        receivers: The receivers.
        is_folded: Whether one ray of a pair bounces just before the gate, and the other just after.
        from_first: Whether to start from each pair's first ray, rather than from its second.
    """
    near = pairs.first if from_first else pairs.second
    far = pairs.second if from_first else pairs.first
    # This is how far w would move from the near ray to the far one, if there were no boundary.
    unfolded_gap = near.predicted_gap if from_first else -near.predicted_gap
    hit_distance = max(_HIT_FRACTION, receivers.precision) * receivers.domain_size
    # The far ray is the mirror image of that point, so the boundary lies midway between them.
    boundary = near.w + (far.w - near.w + unfolded_gap) / 2
    margin = _UNDERSHOOT * abs(near.predicted_gap) + hit_distance
    past_boundary = boundary + np.sign(unfolded_gap) * margin
    low = np.where(is_folded, np.minimum(near.w, past_boundary), np.inf)
    high = np.maximum(near.w, past_boundary)
    pair, receiver = receivers.all_between(pairs.gate, low, high)

    near = take(near, pair)
    miss = np.imag(receivers.keys[receiver]) - near.w
    is_hit = abs(miss) <= hit_distance
    ends = near.ends._replace(time=near.ends.time + near.slowness * miss)
    fraction = ((1 - _UNDERSHOOT) * abs(miss / near.predicted_gap)).clip(0, 1 - _UNDERSHOOT)
    if not from_first:
        fraction = 1 - fraction
    return Findings(
        rays=take(Eigenrays(receivers.numbers[receiver], ends), is_hit),
        ray_pair=pair[is_hit],
        aimed_pair=pair[~is_hit],
        aimed_fraction=fraction[~is_hit],
    )

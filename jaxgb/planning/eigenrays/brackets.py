"""What two neighbouring rays in a plane show about the eigenrays between them.

A ray crosses a gate at the coordinate w along it, and its frame gives dw/dθ. Where two neighbours
have the same bounces and their frames account for the gap between them, w is monotonic in θ. Each
receiver in that gap then has one eigenray, which `pairs` interpolates. Any other pair is in doubt,
if it could hide a receiver.

An interval of take-off angle has one such pair for each crossing of a gate that its rays share.

A gate is a vertical line, or a circle round the source, on which receivers lie.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...runtime.indexing import take
from .fan import Crossings, Eigenrays, concatenated, ranks
from .pairs import Indices, PairMask, Pairs, Receivers, pairs_of, rays_beside_bounce, rays_between

# The frames account for a gap if each predicts it to this fraction.
_LINEAR_RTOL = 0.4
# A break in the fan is narrowed to this many radians, wherever its two sides go.
_MAX_BREAK_ANGLE = 2e-4
# Between rays with the same bounces, w overshoots each by at most this fraction of the gap that it
# predicts, as a parabola would. With other bounces it may go the whole way.
_SMOOTH_OVERSHOOT = 0.5


class Verdict(NamedTuple):
    """What is known about some intervals of take-off angle.

    Attributes:
        rays: The eigenrays that the intervals give as they are.
        ray_interval: The interval that each of those comes from.
        doubt: The largest gain of a ray that leaves each interval in doubt, or 0.
        widest_gap: The widest gap that such a ray predicts.
        aimed_interval: The interval of each new ray that would settle something.
        aimed_fraction: Where that ray should lie in its interval, from 0 to 1.
    """

    rays: Eigenrays
    ray_interval: Indices
    doubt: Float[np.ndarray, " intervals"]
    widest_gap: Float[np.ndarray, " intervals"]
    aimed_interval: Indices
    aimed_fraction: Float[np.ndarray, " count"]


class _PairKinds(NamedTuple):
    """How the two rays of each pair relate.

    Attributes:
        has_same_bounces: They have bounced equally often off each boundary.
        is_linear: They also have the same caustics, and their frames account for their gap.
        is_folded: One bounces just before the gate, and the other just after it.
        is_doubtful: The pair is not linear, and the rays between the two could reach a receiver.
    """

    has_same_bounces: PairMask
    is_linear: PairMask
    is_folded: PairMask
    is_doubtful: PairMask


@np.errstate(all="ignore")
def judge(
    crossings: Crossings,
    intervals: Int[np.ndarray, "2 intervals"],
    angles: np.ndarray,
    receivers: Receivers,
) -> Verdict:
    """Return the eigenrays in some intervals of take-off angle, and the doubts that are left.

    Args:
        crossings: Where the rays cross the gates.
        intervals: The indices of the two rays that bound each interval.
        angles: The take-off angle of each ray.
        receivers: The receivers on those gates.
    """
    doubt = np.zeros(intervals.shape[1])
    widest_gap = np.zeros(intervals.shape[1])
    gains = abs(crossings.ends.gain)

    # A gate that only one ray of an interval crosses leaves the interval in doubt.
    first_rays, second_rays = intervals
    backward = _match_crossings(crossings, second_rays, first_rays)
    forward = _match_crossings(crossings, first_rays, second_rays)
    for interval, crossing, partner in (backward, forward):
        is_unmatched = partner < 0
        np.maximum.at(doubt, interval[is_unmatched], gains[crossing[is_unmatched]])

    # The other crossings form the pairs.
    interval, crossing, partner = forward
    is_matched = partner >= 0
    interval = interval[is_matched]
    crossing = crossing[is_matched]
    partner = partner[is_matched]
    pairs = pairs_of(
        first_ends=take(crossings.ends, crossing),
        second_ends=take(crossings.ends, partner),
        gate=crossings.gate[crossing],
        angle=np.diff(angles[intervals], axis=0)[0, interval],
        receivers=receivers,
    )
    has_same_bounces, is_linear, is_folded, is_doubtful = _classify(pairs, receivers)
    pair_gain = np.maximum(gains[crossing], gains[partner])
    pair_gap = np.minimum(abs(pairs.first.predicted_gap), abs(pairs.second.predicted_gap))
    np.maximum.at(doubt, interval[is_doubtful], pair_gain[is_doubtful])
    np.maximum.at(widest_gap, interval[is_doubtful], pair_gap[is_doubtful])

    findings = concatenated(
        [
            rays_between(pairs, receivers, has_same_bounces=has_same_bounces, is_linear=is_linear),
            rays_beside_bounce(pairs, receivers, is_folded=is_folded, from_first=True),
            rays_beside_bounce(pairs, receivers, is_folded=is_folded, from_first=False),
        ]
    )
    return Verdict(
        rays=findings.rays,
        ray_interval=interval[findings.ray_pair],
        doubt=doubt,
        widest_gap=widest_gap,
        aimed_interval=interval[findings.aimed_pair],
        aimed_fraction=findings.aimed_fraction,
    )


def _match_crossings(
    crossings: Crossings, rays: Indices, neighbours: Indices
) -> tuple[Indices, Indices, Indices]:
    """Match each crossing of the `rays` with the same crossing of that gate by their `neighbours`.

    Returns:
        For each crossing of one of the `rays`: that ray's place in `rays`, the crossing's index,
        and the index of the neighbour's crossing, or −1 if it has none.
    """
    ray_count = max(rays.max(), neighbours.max(), crossings.ray.max(initial=0)) + 1
    gate_count = crossings.gate.max(initial=0) + 1
    ordinal_count = crossings.ordinal.max(initial=0) + 1
    # The crossings are sorted by (ray, gate, ordinal), and so by this one number.
    keys = (crossings.ray * gate_count + crossings.gate) * ordinal_count + crossings.ordinal
    first_crossing = np.searchsorted(crossings.ray, np.arange(ray_count + 1))
    interval, rank = ranks(np.diff(first_crossing)[rays])
    crossing = first_crossing[rays][interval] + rank
    partner_keys = keys[crossing] + (neighbours - rays)[interval] * gate_count * ordinal_count
    partner = np.searchsorted(keys, partner_keys).clip(max=len(keys) - 1)
    return interval, crossing, np.where(keys[partner] == partner_keys, partner, -1)


def _classify(pairs: Pairs, receivers: Receivers) -> _PairKinds:
    first, second, gate, angle = pairs
    gap = second.w - first.w
    extra_bounces = abs(second.ends.bounces - first.ends.bounces).sum(0)
    has_same_bounces = extra_bounces == 0
    mismatch = np.maximum(abs(first.predicted_gap - gap), abs(second.predicted_gap - gap))
    rounding = receivers.precision * receivers.domain_size
    is_linear = (
        has_same_bounces
        & (first.ends.caustics == second.ends.caustics)
        & (mismatch <= _LINEAR_RTOL * abs(gap) + rounding)
    )

    # A pair that bounces on either side of the gate is one straight line, folded at the boundary.
    unfolded_gap = abs(first.predicted_gap)
    is_folded = (
        (extra_bounces == 1)
        & (abs(first.predicted_gap + second.predicted_gap) <= _LINEAR_RTOL * unfolded_gap)
        & (abs(gap) <= unfolded_gap)
        & (first.ends.heading[1] * second.ends.heading[1] < 0)
    )

    # Rays between those of any other pair may go as far as their frames point.
    overshoot = np.where(has_same_bounces, _SMOOTH_OVERSHOOT, 1)
    past_first = first.w + overshoot * first.predicted_gap
    past_second = second.w - overshoot * second.predicted_gap
    reachable = np.stack([first.w, second.w, past_first, past_second])
    # If something has come between the two, such as a corner of the seabed, they may go anywhere.
    has_small_mismatch = mismatch <= _LINEAR_RTOL * angle * receivers.domain_size
    is_smooth = is_folded | (has_same_bounces & has_small_mismatch)
    is_broken = (extra_bounces > 1) | (~is_smooth & (angle > _MAX_BREAK_ANGLE))
    low = np.where(is_broken, -np.inf, reachable.min(0))
    high = np.where(is_broken, np.inf, reachable.max(0))
    _, receivers_in_reach = receivers.between(gate, low, high)
    is_doubtful = ~is_linear & (receivers_in_reach > 0)
    return _PairKinds(has_same_bounces, is_linear, is_folded, is_doubtful)

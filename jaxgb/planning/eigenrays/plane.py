"""The eigenrays in two dimensions, from a fan that is refined until it brackets them all.

The fan is a list of intervals of take-off angle, each between two rays. In each round,
`brackets.judge` says which intervals are settled and which are in doubt. New rays cut the latter,
and the parts go on to the next round, until no doubt is left or the budget of rays is spent.

A gate is a vertical line, or a circle round the source, on which receivers lie.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from ...rays.marching.course import Gates
from ...rays.marching.follow import BLOCK
from ...runtime.checks import real_dtype
from ...runtime.indexing import take
from ..sources.directions import circle_angles, on_circle, pattern_of, require_radiation
from .brackets import Verdict, judge
from .fan import Crossings, Eigenrays, Emitter, concatenated, ranks
from .pairs import Receivers

# The first fan has about this many rays where the source radiates: under a degree apart.
_FIRST_RAYS = 440
# A rough sea has ever more and fainter eigenrays, without end. So only this many rays are added to
# settle doubts, and as many again for each tenfold of the receivers.
_RAY_BUDGET = 3000
# Bounces multiply the eigenrays, so the budget grows by this for each bounce of the steepest ray.
_RAY_BUDGET_PER_BOUNCE = 24
# One round spends at most this fraction of what is left, so that the strongest doubts come first.
_ROUND_BUDGET_FRACTION = 0.5
# Yet it may always spend this many blocks of rays, so that the last of the budget takes few rounds.
_MIN_ROUND_BUDGET_BLOCKS = 4
# A round costs at least this many blocks of rays, so if doubts are few, each gets many rays.
_MIN_ROUND_COST_BLOCKS = 2
# This ends the search where the doubts neither settle nor spend the budget.
_MAX_ROUNDS = 16
# An interval in doubt is cut into parts that each span this fraction of the water's depth.
_PART_DEPTH_FRACTION = 0.4
# It is cut into at least this many, so that a doubt narrows quickly.
_MIN_PARTS = 3
# It is cut into at most this many, so that no one interval takes a round's budget.
_MAX_PARTS = 16
# An interval that asks for more aimed rays than this is cut evenly instead.
_MAX_AIMED_RAYS = 4
# A doubt is left if its interval is narrower than this, in radians. It is so small because a head
# wave may be the only arrival.
_MIN_ANGLE = 2e-9
# Between two boundaries this applies instead, times the root of the number of gates over the rays'
# gain, since a ray then costs more and tells less.
_MIN_ANGLE_IN_A_SEA = 2e-5
# The rays' positions and times are uncertain by this many rounding errors.
_ROUNDING_MARGIN = 8


def gates_for(
    emitter: Emitter, points: Float[np.ndarray, "count 2"], index: np.ndarray, *, are_circles: bool
) -> tuple[Gates, Receivers]:
    """Return the gates through some receivers, and the receivers sorted along those gates.

    Args:
        emitter: The source.
        points: The receivers' positions.
        index: Their indices among all the receivers.
        are_circles: Whether the gates are circles round the source, rather than vertical lines.
    """
    offsets = points - emitter.origin
    coordinates = np.sum(offsets**2, 1) if are_circles else points[:, 0]
    edges, gate = np.unique(coordinates.astype(real_dtype()), return_inverse=True)
    if are_circles:
        # Each receiver is on its circle three times over, so that no gap need wrap round.
        radii = np.sqrt(edges.astype(float))
        turns = 2 * np.pi * np.array([[-1], [0], [1]])
        bearings = np.arctan2(offsets[:, 1], offsets[:, 0]) + turns
        keys = (gate + 1j * radii[gate] * bearings).ravel()
        index = np.tile(index, len(turns))
    else:
        radii = None
        keys = gate + 1j * points[:, 1]
    order = np.argsort(keys)
    receivers = Receivers(
        keys=keys[order],
        numbers=index[order],
        origin=emitter.origin.astype(float),
        radii=radii,
        domain_size=float(emitter.course.bounds.size),
        precision=_ROUNDING_MARGIN * float(np.finfo(real_dtype()).eps),
    )
    return Gates.at(edges, are_spheres=are_circles), receivers


def find_in_plane(emitter: Emitter, receivers: Receivers, depth: float) -> tuple[Eigenrays, float]:
    """Return the eigenrays, and the fraction of the rays' energy that is left in doubt.

    `depth` is that of the water, and is infinite unless there are two boundaries.
    """
    angles, intervals = _first_fan(emitter)
    crossings = emitter.shoot(on_circle(angles), check_speed=True)
    total_energy = _fan_energy(crossings, angles, intervals)
    budget = _RAY_BUDGET * (1 + np.log10(len(receivers.numbers)))
    budget += _RAY_BUDGET_PER_BOUNCE * crossings.ends.bounces.sum(0).max(initial=0)
    gate_count = receivers.keys[-1].real + 1
    min_angle = _MIN_ANGLE_IN_A_SEA * np.sqrt(gate_count) if depth < np.inf else _MIN_ANGLE
    min_angle = max(min_angle, receivers.precision)

    eigenrays = []
    unsettled_energy = 0.0
    for rounds_left in range(_MAX_ROUNDS, -1, -1):
        verdict = judge(crossings, intervals, angles, receivers)
        spans = np.diff(angles[intervals], axis=0)[0]
        is_open = (spans * np.sqrt(verdict.doubt) > min_angle) & (rounds_left > 0) & (budget > 0)
        part_counts = _part_counts(verdict, spans, is_open, depth=depth, budget=budget)
        budget -= np.sum(part_counts - 1)
        may_be_cut = (spans > receivers.precision) & (rounds_left > 0)
        cut_interval, cut_fraction = _new_rays(verdict, part_counts, may_be_cut)

        is_cut = np.isin(np.arange(len(spans)), cut_interval)
        # An interval that must wait for the budget stays, as long as others are cut.
        is_waiting = is_open & ~is_cut & is_cut.any()
        is_final = ~is_cut & ~is_waiting
        eigenrays.append(take(verdict.rays, is_final[verdict.ray_interval]))
        unsettled_energy += spans[is_final] @ verdict.doubt[is_final] ** 2
        if not len(cut_interval):
            break

        # The new rays are numbered after the old ones, of which only those in use are kept.
        new_angles = angles[intervals[0, cut_interval]] + cut_fraction * spans[cut_interval]
        new_crossings = emitter.shoot(on_circle(new_angles))
        new_crossings = new_crossings._replace(ray=new_crossings.ray + len(angles))
        new_intervals = _cut(intervals, cut_interval, first_ray=len(angles))
        intervals = np.c_[new_intervals, intervals[:, is_waiting]]
        crossings = take(crossings, np.isin(crossings.ray, intervals))
        crossings = concatenated([crossings, new_crossings])
        angles = np.r_[angles, new_angles]

    unsettled_fraction = float(unsettled_energy / total_energy) if total_energy else 0.0
    return concatenated(eigenrays), unsettled_fraction


def _first_fan(emitter: Emitter) -> tuple[np.ndarray, Int[np.ndarray, "2 intervals"]]:
    """Return the rays' angles, and the pairs of rays between which the source radiates."""
    fine_angles = circle_angles()
    radiates = pattern_of(emitter.problem.waves[emitter.source], on_circle(fine_angles)) != 0
    require_radiation(radiates)
    stride = max(radiates.sum() // _FIRST_RAYS, 1)
    starts = np.arange(0, len(fine_angles), stride)
    # An interval is used if the source radiates anywhere in it, or at its far end.
    used = np.flatnonzero(np.logical_or.reduceat(radiates | np.roll(radiates, -1), starts))
    rays, intervals = np.unique([used, used + 1], return_inverse=True)
    closed_circle = np.r_[fine_angles[starts], fine_angles[0] + 2 * np.pi]
    return closed_circle[rays], intervals.reshape(2, -1)


def _fan_energy(crossings: Crossings, angles: np.ndarray, intervals: np.ndarray) -> np.floating:
    """Return ∫gain² dθ, for the largest gain that each ray has at any gate."""
    gains = np.zeros(len(angles))
    np.maximum.at(gains, crossings.ray, abs(crossings.ends.gain))
    spans = np.diff(angles[intervals], axis=0)[0]
    return spans @ np.mean(gains[intervals] ** 2, 0)


def _part_counts(
    verdict: Verdict,
    spans: Float[np.ndarray, " intervals"],
    is_open: Bool[np.ndarray, " intervals"],
    *,
    depth: float,
    budget: float,
) -> Int[np.ndarray, " intervals"]:
    """Return into how many even parts each interval is cut to settle its doubt. Most have one."""
    min_parts = max(_MIN_PARTS, _MIN_ROUND_COST_BLOCKS * BLOCK // max(is_open.sum(), 1))
    counts = np.nan_to_num(verdict.widest_gap / (_PART_DEPTH_FRACTION * depth))
    counts = np.maximum(counts, min_parts).clip(max=_MAX_PARTS)
    counts = np.where(is_open, np.ceil(counts), 1).astype(int)
    # The intervals with the most energy in doubt get their rays first.
    order = np.argsort(-spans * verdict.doubt**2)
    round_budget = max(_ROUND_BUDGET_FRACTION * budget, _MIN_ROUND_BUDGET_BLOCKS * BLOCK)
    is_over_budget = np.cumsum(counts[order] - 1) > round_budget
    counts[order[is_over_budget]] = 1
    return counts


def _new_rays(
    verdict: Verdict, part_counts: np.ndarray, may_be_cut: np.ndarray
) -> tuple[Int[np.ndarray, " rays"], Float[np.ndarray, " rays"]]:
    """Return each new ray's interval, and its place in that from 0 to 1, in ascending order."""
    aimed_interval, aimed_fraction = take(
        (verdict.aimed_interval, verdict.aimed_fraction), may_be_cut[verdict.aimed_interval]
    )
    is_crowded = np.bincount(aimed_interval, minlength=len(part_counts)) > _MAX_AIMED_RAYS
    part_counts = np.where(is_crowded, np.maximum(part_counts, _MAX_AIMED_RAYS), part_counts)
    even_interval, rank = ranks(part_counts - 1)
    # NumPy sorts complex numbers by their real part first, so the key is interval + i·fraction.
    even_keys = even_interval + 1j * (rank + 1) / part_counts[even_interval]
    aimed_keys = (aimed_interval + 1j * aimed_fraction)[~is_crowded[aimed_interval]]
    keys = np.r_[even_keys, aimed_keys]
    keys = np.unique(keys[(keys.imag > 0) & (keys.imag < 1)])
    return np.real(keys).astype(int), np.imag(keys)


def _cut(
    intervals: Int[np.ndarray, "2 intervals"],
    cut_interval: Int[np.ndarray, " rays"],
    first_ray: int,
) -> Int[np.ndarray, "2 parts"]:
    """Return the parts into which new rays, numbered from `first_ray`, cut their intervals."""
    rays = first_ray + np.arange(len(cut_interval))
    interval_changes = np.diff(cut_interval) > 0
    is_first = np.r_[True, interval_changes]
    is_last = np.r_[interval_changes, True]
    previous_rays = np.where(is_first, intervals[0, cut_interval], rays - 1)
    parts_before = np.stack([previous_rays, rays])
    last_parts = np.stack([rays, intervals[1, cut_interval]])[:, is_last]
    return np.c_[parts_before, last_parts]

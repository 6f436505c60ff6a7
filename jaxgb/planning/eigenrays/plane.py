"""The eigenrays in two dimensions, from a fan that is refined until it brackets them all."""

import numpy as np
from jaxtyping import Float, Int

from ...rays.marching.course import Gates
from ...rays.marching.follow import BLOCK
from ...runtime.checks import real_dtype
from ...runtime.engines import take
from ..sources.directions import circle_angles, on_circle, pattern_of, require_radiation
from .brackets import Eigenrays, Receivers, Verdict, judge
from .fan import Emitter, concatenated, ranks

# The first fan has about so many rays where the source radiates.
_FIRST_RAYS = 440
# Rays that are added to settle doubts. A rough sea has ever more and fainter eigenrays, without
# end, so there is a budget: so many, and so many more for each bounce of the steepest ray.
_BUDGET = 3000
_BUDGET_PER_BOUNCE = 24
# One round spends at most this fraction of what is left, so that the strongest doubts come first.
_ROUND_FRACTION = 0.5
_MAX_ROUNDS = 16
# An interval in doubt is cut into at least and at most so many parts, each of which is to span
# this fraction of the water's depth.
_MIN_PARTS, _MAX_PARTS = 3, 16
_DEPTH_FRACTION = 0.4
# An interval that wants more rays than this is cut evenly.
_MAX_AIMED = 4
# A doubt is left if the interval is narrower than this, in radians. Between two boundaries the
# first applies, times the root of the number of gates over the rays' gain, since a ray then costs
# more and tells less. Elsewhere a head wave may be the only arrival.
_LEAST_ANGLE_IN_A_SEA = 2e-5
_LEAST_ANGLE = 2e-9
# The rays' places and times are rounded by this many times the precision.
_ROUNDINGS = 8


def gates_for(
    emitter: Emitter, points: Float[np.ndarray, "count 2"], index: np.ndarray, *, are_circles: bool
) -> tuple[Gates, Receivers]:
    """For these receivers, whose numbers are `index`."""
    origin, offsets = emitter.origin.astype(float), points - emitter.origin
    coordinates = np.sum(offsets**2, 1) if are_circles else points[:, 0]
    edges, gate = np.unique(coordinates.astype(real_dtype()), return_inverse=True)
    keys, radii = gate + 1j * points[:, 1], None
    if are_circles:
        # Each receiver is on its circle three times over, so that no gap need wrap round.
        radii, turns = np.sqrt(edges.astype(float)), 2 * np.pi * np.array([[-1], [0], [1]])
        keys = (gate + 1j * radii[gate] * (np.arctan2(*offsets.T[::-1]) + turns)).ravel()
        index = np.tile(index, len(turns))
    order, precision = np.argsort(keys), _ROUNDINGS * float(np.finfo(real_dtype()).eps)
    size = float(emitter.course.bounds.size)
    receivers = Receivers(keys[order], index[order], origin, radii, size, precision)
    return Gates.at(edges, are_spheres=are_circles), receivers


def _first_fan(emitter: Emitter) -> tuple[np.ndarray, Int[np.ndarray, "2 intervals"]]:
    """The angles, and the pairs of them between which the source radiates."""
    fine = circle_angles()
    is_loud = pattern_of(emitter.problem.waves[emitter.source], on_circle(fine)) != 0
    require_radiation(is_loud)
    starts = np.arange(0, len(fine), max(is_loud.sum() // _FIRST_RAYS, 1))
    used = np.flatnonzero(np.logical_or.reduceat(is_loud | np.roll(is_loud, -1), starts))
    rays, intervals = np.unique([used, used + 1], return_inverse=True)
    return np.r_[fine[starts], fine[0] + 2 * np.pi][rays], intervals.reshape(2, -1)


def find_in_plane(emitter: Emitter, receivers: Receivers, depth: float) -> tuple[Eigenrays, float]:
    """Also the fraction of the rays' energy that is left in doubt. `depth` is the water's."""
    angles, intervals = _first_fan(emitter)
    crossings = emitter.shoot(on_circle(angles), checks=True)
    gains = np.zeros(len(angles))
    np.maximum.at(gains, crossings.ray, abs(crossings.ends.gain))
    energy = np.diff(angles[intervals], axis=0)[0] @ np.mean(gains[intervals] ** 2, 0)
    budget = _BUDGET * (1 + np.log10(len(receivers.numbers)))
    budget += _BUDGET_PER_BOUNCE * crossings.ends.bounces.sum(0).max(initial=0)
    gates = receivers.keys[-1].real + 1
    least = _LEAST_ANGLE_IN_A_SEA * np.sqrt(gates) if depth < np.inf else _LEAST_ANGLE
    least, found, unsettled = max(least, receivers.precision), [], 0.0

    for rounds_left in range(_MAX_ROUNDS, -1, -1):
        verdict = judge(crossings, intervals, angles, receivers)
        spans = np.diff(angles[intervals], axis=0)[0]
        is_open = (spans * np.sqrt(verdict.doubt) > least) & (rounds_left > 0) & (budget > 0)
        parts = _parts(verdict, spans, is_open, depth, budget)
        budget -= np.sum(parts - 1)
        interval, fraction = _new_rays(
            verdict, parts, (spans > receivers.precision) & (rounds_left > 0)
        )
        is_cut = np.isin(np.arange(len(spans)), interval)
        # An interval that must wait for the budget stays, as long as others are cut.
        waits = is_open & ~is_cut & is_cut.any()
        is_final = ~is_cut & ~waits
        found.append(take(verdict.rays, is_final[verdict.owner]))
        unsettled += spans[is_final] @ verdict.doubt[is_final] ** 2
        if not len(interval):
            break

        new = angles[intervals[0, interval]] + fraction * spans[interval]
        more = emitter.shoot(on_circle(new))
        intervals = np.c_[_cut(intervals, interval, len(angles)), intervals[:, waits]]
        crossings = take(crossings, np.isin(crossings.ray, intervals))
        crossings = concatenated([crossings, more._replace(ray=more.ray + len(angles))])
        angles = np.r_[angles, new]
    return concatenated(found), float(unsettled / energy) if energy else 0.0


def _parts(
    verdict: Verdict, spans: np.ndarray, is_open: np.ndarray, depth: float, budget: float
) -> Int[np.ndarray, " intervals"]:
    """Into how many even parts each interval is cut to settle its doubt. Most have one."""
    # A round costs at least two blocks of rays, so few doubts get many rays each.
    fewest = max(_MIN_PARTS, 2 * BLOCK // max(is_open.sum(), 1))
    parts = np.maximum(np.nan_to_num(verdict.width / (_DEPTH_FRACTION * depth)), fewest)
    parts = np.where(is_open, np.ceil(parts.clip(max=_MAX_PARTS)), 1).astype(int)
    order = np.argsort(-spans * verdict.doubt**2)
    allowed = max(_ROUND_FRACTION * budget, 4 * BLOCK)
    parts[order[np.cumsum(parts[order] - 1) > allowed]] = 1
    return parts


def _new_rays(
    verdict: Verdict, parts: np.ndarray, may_be_cut: np.ndarray
) -> tuple[Int[np.ndarray, " rays"], Float[np.ndarray, " rays"]]:
    """Each one's interval and its place in that, in ascending order."""
    aimed, places = take(verdict.wanted, may_be_cut[verdict.wanted[0]])
    is_crowded = np.bincount(aimed, minlength=len(parts)) > _MAX_AIMED
    parts = np.where(is_crowded, np.maximum(parts, _MAX_AIMED), parts)
    even, rank = ranks(parts - 1)
    keys = np.r_[even + 1j * (rank + 1) / parts[even], (aimed + 1j * places)[~is_crowded[aimed]]]
    keys = np.unique(keys[(keys.imag > 0) & (keys.imag < 1)])
    return np.real(keys).astype(int), np.imag(keys)


def _cut(intervals: np.ndarray, interval: np.ndarray, first_ray: int) -> Int[np.ndarray, "2 parts"]:
    """The parts into which new rays, numbered from `first_ray`, cut their `interval`s."""
    rays, changes = first_ray + np.arange(len(interval)), np.diff(interval) > 0
    is_first, is_last = np.r_[True, changes], np.r_[changes, True]
    before = np.where(is_first, intervals[0, interval], rays - 1)
    return np.c_[np.stack([before, rays]), np.stack([rays, intervals[1, interval]])[:, is_last]]

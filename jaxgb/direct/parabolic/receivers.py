"""Choose the points at which a march is read, and the size of the loop that reads them.

This is host code. `lay_receivers` sorts the job's points by range. `choose_schedule` then chooses
how many of those ranges one turn of the loop reads: see `schedule`.

A plan fixes its array sizes from the pilots, a few sample values of y.
"""

import numpy as np
from jaxtyping import Float, Int

from ...numerics.packing import pad_to, rounded_count
from ...planning.sources.domain import Domain
from ...runtime.checks import as_leaf
from ...summation.tiles import tile_coordinates
from ..targets import Targets
from .near_field import NEAR_PHASES, marched_fraction
from .plan import Receivers
from .schedule import Schedule, turns_needed
from .steps import StepSequence
from .track import Reach

# A plan supports a source whose distance from a receiver is down to this fraction of the pilots'.
_MIN_DISTANCE_FRACTION = 0.8
# Scattered points are read on the grid of their ranges and depths, whose rows share one stencil, if
# that grid has at most this many times their number.
_MAX_GRID_WASTE = 16
# The cost of reading a value, relative to that of one node in a solve.
_READ_COST = 0.1


def lay_receivers(targets: Targets, domain: Domain, min_wavenumber: float) -> Receivers:
    """Return the points of the `targets`, as ascending ranges and the depths at them."""
    r, z = np.asarray(tile_coordinates(targets.readout.tiles))
    if domain.problem.cylindrical:
        r = abs(r)
    ranges, rows = np.unique(r, return_inverse=True)
    depths, columns = np.unique(z, return_inverse=True)
    if len(ranges) * len(depths) <= _MAX_GRID_WASTE * r.size:
        point_indices = rows * len(depths) + columns
        depths = depths[None]
    else:
        order = np.argsort(r, axis=None)
        ranges = r.ravel()[order]
        depths = z.ravel()[order, None]
        point_indices = np.argsort(order)
    return Receivers(
        ranges=ranges,
        depths=depths,
        point_indices=point_indices.reshape(r.shape).astype(np.int32),
        near_indices=_near_ranges(ranges, depths, domain, min_wavenumber).astype(np.int32),
    )


def _near_ranges(
    ranges: Float[np.ndarray, " ranges"],
    depths: Float[np.ndarray, "#ranges depths"],
    domain: Domain,
    wavenumber: float,
) -> Int[np.ndarray, " near"]:
    """Return the ranges that may have a point beside a source, or steeply above or below it."""
    is_near = np.zeros(len(ranges), bool)
    # Each source may be anywhere in the box round its positions at the pilots.
    for low, high in zip(domain.positions.min(0).T, domain.positions.max(0).T, strict=True):
        distances = np.maximum(np.maximum(low[0] - ranges, ranges - high[0]), 0)
        min_distances = _MIN_DISTANCE_FRACTION * distances
        max_heights = np.maximum(depths - low[1], high[1] - depths).max(1)
        is_near |= marched_fraction(wavenumber * min_distances, wavenumber * max_heights) < 1
    return np.flatnonzero(is_near)


def choose_schedule(
    steps: StepSequence, receivers: Receivers, reach: Reach, *, nodes: int, max_wavenumber: float
) -> Schedule:
    """Return the schedule whose block of ranges makes the minimum work.

    Args:
        steps: The steps in range.
        receivers: The points to read.
        reach: Where the sources are, and the directions of their marches.
        nodes: The size of one solve.
        max_wavenumber: k₀ at the highest frequency.
    """
    edges = steps.edges
    range_count = len(receivers.ranges)
    depth_count = receivers.depths.shape[1]

    def count_turns(block: int) -> int:
        if reach.has_moving_source:
            # This is enough however the ranges fall among the steps.
            return len(edges) + range_count // block
        return max(
            turns_needed(direction * (receivers.ranges - source_range), edges, block)
            for source_range in np.unique(reach.source_ranges)
            for direction in reach.directions
        )

    def work(block: int) -> float:
        return count_turns(block) * (nodes + _READ_COST * block * depth_count)

    powers_of_two = [2**power for power in range(range_count.bit_length() + 1)]
    block = min(powers_of_two, key=work)
    # Steps that no range needs are added, so that nearby plans share their code.
    turns = rounded_count(count_turns(block))
    steps = steps._replace(kinds=pad_to(steps.kinds, (max(turns, len(steps.kinds)),)))
    # Steps that reach into the near field support a receiver at any distance.
    is_far = reach.nearest > NEAR_PHASES[1] / max_wavenumber
    min_distance = _MIN_DISTANCE_FRACTION * reach.nearest if is_far else 0.0
    return Schedule(
        edges=as_leaf(steps.edges),
        kinds=steps.kinds.astype(np.int32),
        min_distance=as_leaf(min_distance),
        turns=turns,
        block=block,
    )

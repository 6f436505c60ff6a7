"""Estimate how many of a source's Gaussians reach each tile, and how fast their sum oscillates.

A tile is a small group of points that sums only the Gaussians near it, and needs a static size for
that list. The Gaussians are not formed while planning. Instead each point of the pilot rays stands
for a cell of the lattice, over which its Gaussians are taken to lie evenly. `pilot_cells` draws a
sample of those cells, and the other functions read their estimates from it.

Pilot rays are a coarse fan at each pilot, a sample value of y from which array sizes are planned.
The lattice is the set of points (direction, time) on the rays that each carry one Gaussian.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...model.job import Job
from ...numerics.packing import rounded_count
from ...numerics.points import compact_order
from ...summation.tiles import Tiles, tile_points
from ..water import Water
from .band import Band
from .domain import Domain
from .sizing import SizedLattice
from .survey import PilotSamples

# The measured time to test whether one Gaussian reaches one tile.
_SELECTION_NANOSECONDS = 3.0
# The measured time to add one Gaussian at one scattered point.
_SUMMATION_NANOSECONDS = 5.0
# Scattered points go in tiles of up to this many.
_MAX_SCATTERED_TILE_SIZE = 256
# The size of those tiles is divided by this until it is small enough,
_TILE_SIZE_DIVISOR = 4
# which is when summing a tile's Gaussians costs at most this many times selecting them.
_MAX_SUMMATION_RATIO = 2
# The size of a tile moves the cost little, so it is chosen on only this many tiles.
_SAMPLED_TILES = 8
# This many points take little time however they are tiled. With one tile for each point, all such
# jobs share their compiled code.
_FEW_POINTS = 64

# To keep planning cheap, the demand is counted on about this many tiles at all distances,
_PROBED_TILES = 256
# and on this many tiles next to the sources, where the Gaussians crowd,
_PROBED_NEAREST_TILES = 32
# for this many pilots of a lone source,
_PROBED_PILOTS = 4
# with this many of each pilot's Gaussians.
_PROBED_GAUSSIANS = 8000
# A cell counts as no smaller than this fraction of its Gaussians' reach, since the count divides by
# its size.
_MIN_CELL_FRACTION = 1 / 4
# The water's depth is clipped to these, so that a division by it is defined where the boundaries
# meet and where one is missing.
_MIN_DEPTH = 1e-30
_MAX_DEPTH = 1e30

# Between the pilots a tile can need this many times more Gaussians, as can one on a caustic.
_CAPACITY_MARGIN = 1.8
# Tiles with few Gaussians, which that margin hardly helps, get this many more.
_SPARE_GAUSSIANS = 64
# The rays between the pilots span a few more slownesses, and the check allows for more still.
_SPAN_MARGIN = 1.15
# A narrow span, which that margin hardly helps, gets this fraction of the whole slowness too.
_SPARE_SPAN_FRACTION = 0.1
# u is no wider in wavenumber than this fraction of its Gaussians' spectrum, whose flanks cancel.
_SPECTRUM_FRACTION = 0.6


class PilotCells(NamedTuple):
    """A sample of the cells that contribute, for one source at one pilot.

    Attributes:
        position: The centre of each cell.
        slowness: The ray's slowness there.
        half_extent: Half the size of the cell, on each axis.
        reach: How far its Gaussians stay above the cut-off, on each axis.
        gaussians: How many Gaussians it stands for, with their images.
    """

    position: Float[np.ndarray, "n cells"]
    slowness: Float[np.ndarray, "n cells"]
    half_extent: Float[np.ndarray, "n cells"]
    reach: Float[np.ndarray, "n cells"]
    gaussians: Float[np.ndarray, " cells"]

    def count_reaching(
        self, center: Float[np.ndarray, "tiles n"], half: Float[np.ndarray, "tiles n"]
    ) -> Float[np.ndarray, " tiles"]:
        """Return how many Gaussians reach each box `center` ± `half`."""
        fractions = np.ones((len(center), len(self.gaussians)))
        by_axis = zip(self.position, self.half_extent, self.reach, strict=True)
        for axis, (position, half_extent, reach) in enumerate(by_axis):
            # On this axis, a Gaussian reaches the box if it is within `radius` of the box's centre.
            distance = abs(position - center[:, axis, None])
            radius = half[:, axis, None] + reach
            half_extent = np.maximum(half_extent, _MIN_CELL_FRACTION * reach)
            overlap_end = np.minimum(distance + half_extent, radius)
            overlap_start = np.maximum(distance - half_extent, -radius)
            fractions *= (overlap_end - overlap_start).clip(0) / (2 * half_extent)
        return fractions @ self.gaussians


def pilot_cells(
    domain: Domain, samples: list[PilotSamples], sized: SizedLattice, band: Band, images: int
) -> list[PilotCells]:
    """Return a sample of cells for a few pilots of each source.

    Args:
        domain: The sources and the receivers.
        samples: The pilot rays of each source.
        sized: The lattice, with the number of its points in each cell.
        band: The frequencies and the tolerance.
        images: The maximum number of images in the chain from each boundary.
    """
    dim = domain.problem.dim
    widths = sized.lattice.model.widths
    random = np.random.default_rng(0)
    # Sources sample the medium as pilots do, so with many of them each needs only one pilot.
    pilot_count = max(_PROBED_PILOTS**2 // (_PROBED_PILOTS - 1 + len(samples)), 1)
    all_cells = []
    for source_samples, counts in zip(samples, sized.counts, strict=True):
        for pilot in random.permutation(len(source_samples.paths))[:pilot_count]:
            paths = source_samples.paths[pilot]
            # `cutoff` is the log amplitude below which a Gaussian is left out.
            reach = source_samples.reach(paths, widths, band.lowest, band.cutoff)
            contributing = np.flatnonzero(counts * reach[0])
            if not len(contributing):
                continue
            chosen, gaussians = _sample_cells(counts, contributing)
            position = _at_cells(paths.state[:dim], chosen)
            slowness = _at_cells(paths.state[dim : 2 * dim] / paths.speed, chosen)
            half_extent = _at_cells(source_samples.cell(paths), chosen)
            reach = _at_cells(reach, chosen)
            if domain.water:
                gaussians *= 1 + _image_counts(
                    domain.water, pilot, position, reach_in_depth=reach[1], max_images=images
                )
            all_cells.append(
                PilotCells(
                    position, slowness, half_extent=half_extent, reach=reach, gaussians=gaussians
                )
            )
    return all_cells


def _sample_cells(
    counts: Float[np.ndarray, "times rays"], contributing: Int[np.ndarray, " contributing"]
) -> tuple[Int[np.ndarray, " cells"], Float[np.ndarray, " cells"]]:
    """Return the flat indices of some cells, and how many Gaussians each then stands for.

    The sample is even among the Gaussians, since some cells hold far more of them than others.
    """
    cumulative = np.cumsum(counts.ravel()[contributing])
    quantiles = (np.arange(_PROBED_GAUSSIANS) + 0.5) / _PROBED_GAUSSIANS
    drawn = contributing[np.searchsorted(cumulative, quantiles * cumulative[-1])]
    chosen, repeats = np.unique(drawn, return_counts=True)
    return chosen, repeats * (cumulative[-1] / _PROBED_GAUSSIANS)


def _at_cells(
    vectors: Float[np.ndarray, "n times rays"], flat_indices: Int[np.ndarray, " cells"]
) -> Float[np.ndarray, "n cells"]:
    return vectors.reshape(len(vectors), -1)[:, flat_indices]


def _image_counts(
    water: Water,
    pilot: int,
    position: Float[np.ndarray, "2 cells"],
    *,
    reach_in_depth: Float[np.ndarray, " cells"],
    max_images: int,
) -> Float[np.ndarray, " cells"]:
    """Return how many images of each Gaussian reach into the water.

    It has one for each boundary that it crosses, and one more for each further depth of water.
    """
    gaps = water.gaps(pilot, position).clip(0)
    depth = np.minimum(gaps.sum(0), _MAX_DEPTH).clip(_MIN_DEPTH)
    # The gap to a missing boundary is infinite, so the overshoot is clipped.
    overshoot = (reach_in_depth - gaps).clip(-1)
    return np.ceil(overshoot / depth).clip(0, max_images).sum(0)


def tile_capacity(
    cells: list[PilotCells], tiles: Tiles, domain: Domain, safety_factor: float
) -> int:
    """Return the maximum number of Gaussians that a tile may need, with a margin."""
    center = np.asarray(tiles.center, float)
    half = np.asarray(tiles.half, float)
    gaps_to_sources = (abs(center[..., None] - domain.positions[0]) - half[..., None]).clip(0)
    nearest_first = np.argsort(np.linalg.norm(gaps_to_sources, axis=1).min(1))
    stride = len(nearest_first) // _PROBED_TILES + 1
    probed = np.r_[nearest_first[:_PROBED_NEAREST_TILES], nearest_first[::stride]]
    max_count = max(
        (sample.count_reaching(center[probed], half[probed]).max() for sample in cells), default=0
    )
    return with_margin(max_count, safety_factor)


def with_margin(count: float, safety_factor: float) -> int:
    """Return a capacity for Gaussians, given the `count` that the pilots need."""
    return rounded_count(int(safety_factor**2 * (_CAPACITY_MARGIN * count + _SPARE_GAUSSIANS)))


def _mean_reach_and_count(cells: list[PilotCells], domain: Domain) -> tuple[np.ndarray, float]:
    """Return a Gaussian's mean reach on each axis, and the mean number of a source's Gaussians."""
    if not cells:
        return np.full(domain.problem.dim, domain.size), 1.0
    weights = np.concatenate([sample.gaussians for sample in cells])
    reach = np.concatenate([sample.reach for sample in cells], 1) @ weights / weights.sum()
    return reach, weights.sum() / len(cells)


def slowness_span(
    job: Job, cells: list[PilotCells], domain: Domain, safety_factor: float
) -> Float[np.ndarray, " n"]:
    """Return the range of each component of the slowness, over the Gaussians that contribute."""
    if cells:
        slowness = np.concatenate([sample.slowness for sample in cells], 1)
    else:
        slowness = np.zeros((domain.problem.dim, 1))
    max_slowness = np.linalg.norm(slowness, axis=0).max() or 1 / domain.speed
    span = np.ptp(slowness, axis=1)
    if job.problem.boundaries:
        # Images have the mirrored slowness, so the span is twice the largest component. A boundary
        # that cuts through the window needs twice the nodes again.
        if all(boundary.flat for boundary in job.problem.boundaries):
            span = np.array([span[0], 4 * abs(slowness[1]).max()])
        else:
            span = np.full(2, 4 * max_slowness)
    return _SPAN_MARGIN * safety_factor * (span + _SPARE_SPAN_FRACTION * max_slowness)


def bandwidths(
    job: Job, cells: list[PilotCells], domain: Domain, band: Band, span: np.ndarray
) -> Float[np.ndarray, "windows n"]:
    """Return the bandwidth of |u|² in each window, given the `span` from `slowness_span`."""
    # A Gaussian that meets the cut-off at the distance `reach` has a spectrum that meets it at the
    # wavenumbers ±2·|cutoff|/reach. The reach is that at the lowest frequency.
    reach, _ = _mean_reach_and_count(cells, domain)
    envelope_bandwidth = (
        -4 * _SPECTRUM_FRACTION * band.cutoff / reach * np.sqrt(band.highest / band.lowest)
    )
    return np.tile(band.highest * span + envelope_bandwidth, (len(job.windows), 1))


def points_per_tile(points: np.ndarray, cells: list[PilotCells], domain: Domain) -> int:
    """Return how many scattered points to put in each tile.

    A tile tests every Gaussian once, and then sums all that reach it at each of its points. So
    large tiles save on the tests, and small ones on the sums.
    """
    if len(points) <= _FEW_POINTS:
        return 1
    _, total_count = _mean_reach_and_count(cells, domain)
    size = _MAX_SCATTERED_TILE_SIZE
    while size > 1:
        tiles = tile_points(points[compact_order(points, size)], size)
        center = tiles.center[:_SAMPLED_TILES]
        half = tiles.half[:_SAMPLED_TILES]
        count_per_tile = cells[0].count_reaching(center, half).mean() if cells else 0
        summation_cost = _SUMMATION_NANOSECONDS * count_per_tile * min(size, len(points))
        if summation_cost <= _MAX_SUMMATION_RATIO * _SELECTION_NANOSECONDS * total_count:
            break
        size //= _TILE_SIZE_DIVISOR
    return size

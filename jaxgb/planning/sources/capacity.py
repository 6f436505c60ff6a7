"""How many of a source's Gaussians reach each tile, and how fast their sum oscillates."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...model.job import Job
from ...numerics.packing import rounded_count
from ...numerics.points import compact_order
from ...summation.tiles import Tiles, tile_points
from .band import Band
from .domain import Domain
from .sizing import Sized
from .survey import PilotSamples

# As timed: to try a Gaussian on a tile, and to add it at one scattered point.
_CHOICE_NANOSECONDS = 3.0
_ENTRY_NANOSECONDS = 5.0
# Scattered points go in tiles of up to this many.
_MOST_SCATTERED = 256
# So few points take little time however they are tiled. One each makes all such jobs share code.
_FEW_POINTS = 64
# Tiles, pilots and their points on which the demand is counted. The nearest tiles come first.
_PROBED_TILES, _PROBED_PILOTS, _PROBED_POINTS = 256, 4, 8000
# The size of a tile moves the cost little, so it is chosen on this many.
_SAMPLED_TILES = 8
# Between the pilots a tile can hold more, as can one on which a caustic falls.
_CAPACITY_MARGIN, _SPARE_BEAMS = 1.8, 64
# The rays between the pilots span a few more slownesses, and the check allows for more still.
# A narrow span gets this share of the whole slowness too.
_SPAN_MARGIN, _LEAST_SPAN = 1.15, 0.1
# u is no wider in wavenumber than this share of its Gaussians' spectrum, whose flanks cancel.
_BLUR = 0.6


class PilotCells(NamedTuple):
    """A sample of one pilot's heard cells. Each holds so many `gaussians`, with their images."""

    position: Float[np.ndarray, "n cells"]
    slowness: Float[np.ndarray, "n cells"]
    cell: Float[np.ndarray, "n cells"]
    reach: Float[np.ndarray, "n cells"]
    gaussians: Float[np.ndarray, " cells"]

    def on(self, center: np.ndarray, half: np.ndarray) -> Float[np.ndarray, " tiles"]:
        """How many Gaussians reach each box, if they lie evenly in their cells."""
        shares = np.ones((len(center), len(self.gaussians)))
        for j, (q, cell, reach) in enumerate(
            zip(self.position, self.cell, self.reach, strict=True)
        ):
            apart, room = abs(q - center[:, j, None]), half[:, j, None] + reach
            cell = np.maximum(cell, reach / 4)
            shares *= (np.minimum(apart + cell, room) - np.maximum(apart - cell, -room)).clip(0) / (
                2 * cell
            )
        return shares @ self.gaussians


def pilot_cells(
    domain: Domain, samples: list[PilotSamples], sized: Sized, band: Band, images: int
) -> list[PilotCells]:
    """For a few pilots of each source."""
    found, n, random = [], domain.problem.dim, np.random.default_rng(0)
    # Sources sample the medium as pilots do, so with many of them each needs only one pilot.
    probed = max(_PROBED_PILOTS**2 // (_PROBED_PILOTS - 1 + len(samples)), 1)
    for each, counts in zip(samples, sized.counts, strict=True):
        for k in random.permutation(len(each.paths))[:probed]:
            paths = each.paths[k]
            reach = each.reach(paths, sized.lattice.model.widths, band.lowest, band.cutoff)
            if not len(used := np.flatnonzero(counts * reach[0])):
                continue
            # Evenly among the Gaussians, of which some cells hold far more than others.
            ends = np.cumsum(counts.ravel()[used])
            shares = (np.arange(_PROBED_POINTS) + 0.5) / _PROBED_POINTS
            chosen, times = np.unique(
                used[np.searchsorted(ends, shares * ends[-1])], return_counts=True
            )
            parts = paths.state[:n], paths.state[n : 2 * n] / paths.speed, each.cell(paths), reach
            q, p, cell, reach = (part.reshape(n, -1)[:, chosen] for part in parts)
            count = times * (ends[-1] / _PROBED_POINTS)
            if domain.water:
                gaps = domain.water.gaps(k, q).clip(0)
                rows = (reach[1] - gaps).clip(-1) / np.minimum(gaps.sum(0), 1e30).clip(1e-30)
                count *= 1 + np.ceil(rows).clip(0, images).sum(0)
            found.append(PilotCells(q, p, cell, reach, count))
    return found


def demand(found: list[PilotCells], tiles: Tiles, domain: Domain, slack: float) -> int:
    """The most Gaussians that a tile may want."""
    center, half = np.asarray(tiles.center, float), np.asarray(tiles.half, float)
    gaps = (abs(center[..., None] - domain.positions[0]) - half[..., None]).clip(0)
    order = np.argsort(np.linalg.norm(gaps, axis=1).min(1))
    probed = np.r_[order[: _PROBED_TILES // 8], order[:: len(order) // _PROBED_TILES + 1]]
    most = max((cells.on(center[probed], half[probed]).max() for cells in found), default=0)
    return with_margin(most, slack)


def with_margin(count: float, slack: float) -> int:
    return rounded_count(int(slack**2 * (_CAPACITY_MARGIN * count + _SPARE_BEAMS)))


def _usual(found: list[PilotCells], domain: Domain) -> tuple[np.ndarray, float]:
    """A Gaussian's reach on each axis, and how many there are."""
    if not found:
        return np.full(domain.problem.dim, domain.size), 1.0
    weights = np.concatenate([cells.gaussians for cells in found])
    reach = np.concatenate([cells.reach for cells in found], 1) @ weights / weights.sum()
    return reach, weights.sum() / len(found)


def slowness_span(job: Job, found: list[PilotCells], domain: Domain, slack: float) -> np.ndarray:
    """The range of each component of the slowness, among the Gaussians that reach a window."""
    p = np.concatenate(
        [cells.slowness for cells in found] or [np.zeros((domain.problem.dim, 1))], 1
    )
    whole = np.linalg.norm(p, axis=0).max() or 1 / domain.speed
    span = np.ptp(p, axis=1)
    if job.problem.boundaries:
        # Images have the mirrored slowness, and a wall's cut through the window needs twice the
        # nodes.
        flat = all(wall.flat for wall in job.problem.boundaries)
        span = np.array([span[0], 4 * abs(p[1]).max()]) if flat else np.full(2, 4 * whole)
    return _SPAN_MARGIN * slack * (span + _LEAST_SPAN * whole)


def bandwidths(
    job: Job, found: list[PilotCells], domain: Domain, band: Band, span: np.ndarray
) -> Float[np.ndarray, "windows n"]:
    """That of |u|² in each window, for the `slowness_span`."""
    ripple = (
        -4 * _BLUR * band.cutoff / _usual(found, domain)[0] * np.sqrt(band.highest / band.lowest)
    )
    return np.tile(band.highest * span + ripple, (len(job.windows), 1))


def points_per_tile(points: np.ndarray, found: list[PilotCells], domain: Domain) -> int:
    """For scattered points. A tile chooses among all Gaussians, and sums those on any point."""
    if len(points) <= _FEW_POINTS:
        return 1
    size, count = _MOST_SCATTERED, _usual(found, domain)[1]
    while size > 1:
        tiles = tile_points(points[compact_order(points, size)], size)
        some = tiles.center[:_SAMPLED_TILES], tiles.half[:_SAMPLED_TILES]
        wanted = max((cells.on(*some).mean() for cells in found[:1]), default=0)
        if _ENTRY_NANOSECONDS * wanted * min(size, len(points)) <= 2 * _CHOICE_NANOSECONDS * count:
            break
        size //= 4
    return size

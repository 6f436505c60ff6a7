"""The tiles on which a source's Gaussians are summed, and how many each must hold."""

import itertools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ...model.job import Job
from ...model.windows import tensor_axes
from ...numerics.packing import rounded_count
from ...numerics.points import compact_order
from ...runtime.checks import as_leaf
from ...summation.readouts import Readout
from ...summation.readouts.values import Values
from ...summation.tiles import Tiles, tile_points
from .. import tiling
from ..nodes import window_bandwidth
from .scene import Scene
from .sizing import Sized
from .survey import Heard
from .widths import Band

# Nanoseconds, as timed: to try a Gaussian on a tile, for an entry of its tables, and for a term.
_CHOOSING, _ENTRY, _TERM = 3.0, 5.0, 0.2
# The sides that a tile may have, in points. Scattered points go in runs of up to this many.
_SIDES, _MOST_SCATTERED = 2 ** np.arange(2, 9), 256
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


class HeardCells(NamedTuple):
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


def heard_cells(
    scene: Scene, heard: list[Heard], sized: Sized, band: Band, images: int
) -> list[HeardCells]:
    """For a few pilots of each source."""
    found, n, random = [], scene.problem.dim, np.random.default_rng(0)
    # Sources sample the medium as pilots do, so with many of them each needs only one pilot.
    probed = max(_PROBED_PILOTS**2 // (_PROBED_PILOTS - 1 + len(heard)), 1)
    for each, counts in zip(heard, sized.counts, strict=True):
        for k in random.permutation(len(each.paths))[:probed]:
            paths = each.paths[k]
            reach = each.reach(paths, sized.lattice.widths, band.lowest, band.cutoff)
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
            if scene.water:
                gaps = scene.water.gaps(k, q).clip(0)
                rows = (reach[1] - gaps).clip(-1) / np.minimum(gaps.sum(0), 1e30).clip(1e-30)
                count *= 1 + np.ceil(rows).clip(0, images).sum(0)
            found.append(HeardCells(q, p, cell, reach, count))
    return found


def demand(found: list[HeardCells], tiles: Tiles, scene: Scene, slack: float) -> int:
    """The most Gaussians that a tile may want."""
    center, half = np.asarray(tiles.center, float), np.asarray(tiles.half, float)
    gaps = (abs(center[..., None] - scene.positions[0]) - half[..., None]).clip(0)
    order = np.argsort(np.linalg.norm(gaps, axis=1).min(1))
    probed = np.r_[order[: _PROBED_TILES // 8], order[:: len(order) // _PROBED_TILES + 1]]
    most = max((cells.on(center[probed], half[probed]).max() for cells in found), default=0)
    return with_margin(most, slack)


def with_margin(count: float, slack: float) -> int:
    return rounded_count(int(slack**2 * (_CAPACITY_MARGIN * count + _SPARE_BEAMS)))


def _usual(found: list[HeardCells], scene: Scene) -> tuple[np.ndarray, float]:
    """A Gaussian's reach on each axis, and how many there are."""
    if not found:
        return np.full(scene.problem.dim, scene.size), 1.0
    weights = np.concatenate([cells.gaussians for cells in found])
    reach = np.concatenate([cells.reach for cells in found], 1) @ weights / weights.sum()
    return reach, weights.sum() / len(found)


def _sides(shape: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The quickest tiles for a grid of `shape`, if a Gaussian reaches so many points."""
    counts = np.ceil(shape / np.array(list(itertools.product(_SIDES, repeat=len(shape)))))
    sides = np.ceil(shape / counts)
    met = np.minimum(1 + 2 * reach / sides, counts).prod(1)
    work = _ENTRY * (sides[:, :-1].prod(1) + sides[:, -1]) + _TERM * sides.prod(1)
    return sides[np.argmin(_CHOOSING * counts.prod(1) + met * work)].astype(int)


def slowness_span(job: Job, found: list[HeardCells], scene: Scene, slack: float) -> np.ndarray:
    """The range of each component of the slowness, among the Gaussians that reach a window."""
    p = np.concatenate([cells.slowness for cells in found] or [np.zeros((scene.problem.dim, 1))], 1)
    whole = np.linalg.norm(p, axis=0).max() or 1 / scene.speed
    span = np.ptp(p, axis=1)
    if job.problem.boundaries:
        # Images have the mirrored slowness, and a wall's cut through the window needs twice the
        # nodes.
        flat = all(wall.flat for wall in job.problem.boundaries)
        span = np.array([span[0], 4 * abs(p[1]).max()]) if flat else np.full(2, 4 * whole)
    return _SPAN_MARGIN * slack * (span + _LEAST_SPAN * whole)


def readout_of(
    job: Job, found: list[HeardCells], scene: Scene, band: Band, span: np.ndarray
) -> tuple[Readout, bool]:
    """The readout, and whether its tiles are tensor grids."""
    reach, count = _usual(found, scene)
    if job.windows:
        own = [window_bandwidth(window, band.tol) for window in job.windows]
        ripple = -4 * _BLUR * band.cutoff / reach * np.sqrt(band.highest / band.lowest)
        bandwidth = np.array([band.highest * span + ripple + (0 if k is None else k) for k in own])
        lengths = np.ptp(scene.regions, axis=2)
        shapes = np.ceil(bandwidth * lengths / (2 * np.pi))
        tiling.require_points(shapes.prod(1).sum(), "Use a lower frequency, or a smaller window.")
        sides = _sides(shapes.max(0), (reach * shapes / lengths).max(0))
        return tiling.integrals(job.windows, np.ceil(shapes / sides), bandwidth, band.tol)[0], True
    if axes := tensor_axes(job.points):
        shape = np.array([len(x) for x in axes])
        return tiling.grid_values(
            axes, _sides(shape, reach * shape / np.ptp(scene.regions[0], axis=1))
        ), True
    points = np.asarray(job.points)
    # A tile costs a choice among all the Gaussians, which a run of nearby points shares.
    size = _MOST_SCATTERED
    while size > 1:
        tiles = tile_points(points[compact_order(points, size)], size)
        some = tiles.center[:_SAMPLED_TILES], tiles.half[:_SAMPLED_TILES]
        wanted = max((cells.on(*some).mean() for cells in found[:1]), default=0)
        if _ENTRY * wanted * min(size, len(points)) <= 2 * _CHOOSING * count:
            break
        size //= 4
    order = compact_order(points, size)
    tiles = jax.tree.map(as_leaf, tile_points(points[order], size))
    owners, back = np.zeros(tiles.shape[0], np.int32), np.argsort(order).astype(np.int32)
    return Values(tiles, owners, tiles.shape[:1], (len(points),), back), False

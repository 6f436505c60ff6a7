"""Lay out the tiles on which beams are summed: their number, their nodes, and the beams on each.

A tile is a small group of points that sums only the beams near it. Each region, which is the box of
a window or of a grid, is cut into equal panels along each axis, and so into tiles.

For initial data, `panel_counts` gives the ideal number of panels from the beams' width,
`tile_demand` measures what the tiles must then support, and `fit_panels` adjusts the panels to a
shape of tile whose compiled code other jobs share. Sources and direct solvers call `lay_out_tiles`.
Both ways end in `integrals`, `grid_values` or `point_values`, which build the readout.

The pilots are the sample values of y from which array sizes are planned. The job is what is asked
of the problem (`model/job.py`).

A beam's *height* is its amplitude, and its *level* is the log of that.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..model.job import Job
from ..model.windows import AbstractWindow, Grid, tensor_axes
from ..numerics.points import cell_centres, compact_order, mesh
from ..pipeline.tile_sum import BYTES_PER_POINT
from ..runtime.checks import as_leaf
from ..runtime.memory import require_memory
from ..summation.gaussians import lands, level_in, wavenumbers
from ..summation.readouts import Readout
from ..summation.readouts.integrals import Integrals
from ..summation.readouts.values import Values
from ..summation.regions import Regions
from ..summation.tiles import shared_shape, tile_grid, tile_points, to_tiles
from .nodes import nodes_needed, window_bandwidth, window_rule
from .pilot_beams import PilotBeams, PilotMeasurements
from .regions import boxes

# The side of a tile in widths of the beams, by dimension, as timed. Small tiles waste few terms,
# and large ones waste little on choosing beams.
_TILE_WIDTHS = {1: 12, 2: 2.3, 3: 2.8}
# A term of a separable sum is nearly free, which favours large tiles.
_SEPARABLE_TILE_WIDTHS = 10
# This keeps the beams' mean width defined in a region that no beam reaches.
_TINY_WEIGHT = 1e-30
# The pilots are measured on at most this many tiles per axis, by dimension. Fewer and larger tiles
# only overestimate the demand.
_MAX_PROBE_TILES = {1: 64, 2: 12, 3: 5}
# The bound on the bandwidth is too high by more than this factor, so the check lets it exceed what
# the nodes resolve by as much.
_BANDWIDTH_ALLOWANCE = 1.15
# A beam is about this many ideal tiles across, down to its cut-off.
_REACH_TILES = 4
# Gauss panels keep a few nodes however small they get, so splitting them stops at this factor.
_MAX_SPLIT_FACTOR = 2
# The shapes of tile that are tried have sides from this multiple of the ideal number of nodes,
_MIN_SIDE_RATIO = 0.4
# up to this multiple, so that they stay near the ideal,
_MAX_SIDE_RATIO = 2.5
# with this many sides on each axis.
_CANDIDATE_SIDES = 16


class TileDemand(NamedTuple):
    """What the pilots' beams ask of some tiles.

    Attributes:
        max_beams: The maximum number of beams that reach any one tile.
        bandwidth: The maximum bandwidth of |u|²ψ in each region, on each axis.
    """

    max_beams: float
    bandwidth: Float[np.ndarray, "regions n"]


def panel_counts(measured: PilotMeasurements, separable: bool) -> Float[np.ndarray, "regions n"]:
    """Return the ideal number of panels on each axis of each region.

    It follows from the geometric mean of the beams' widths, weighted by their heights in a region.
    """
    weight = np.exp(np.minimum(measured.levels.max(1), 0)).astype(float) + _TINY_WEIGHT
    log_widths = np.stack([np.log(pilot.envelopes.variance) for pilot in measured.pilots], 1) / 2
    dim = len(log_widths)
    mean_width = np.exp((weight * log_widths).reshape(dim, -1).sum(1) / weight.sum())
    widths_per_tile = _SEPARABLE_TILE_WIDTHS if separable else _TILE_WIDTHS[dim]
    return np.maximum(np.round(2 * measured.regions.half.T / (widths_per_tile * mean_width)), 1)


def tile_demand(
    measured: PilotMeasurements,
    panels: Float[np.ndarray, "regions n"],
    *,
    cutoff: float,
    blur: float,
    window_rates: Float[np.ndarray, "regions n"],
    beams_per_pilot_ray: Float[np.ndarray, " rays"],
) -> TileDemand:
    """Return what the tiles must support, at the worst pilot and time.

    Args:
        measured: The pilots' beams.
        panels: The number of panels on each axis of each region.
        cutoff: The log of the height, over the typical |u|, below which a beam is left out.
        blur: The spectral width of the amplitude, over that of a beam.
        window_rates: The bandwidth of each window, for each unit of log height above the cut-off.
        beams_per_pilot_ray: How many beams each pilot ray stands for.
    """
    levels = measured.levels
    max_beams = 0.0
    # Where no beam lands, the bandwidth is that of the window alone.
    bandwidth = window_rates * -cutoff
    # The cut-off as an absolute log height, in each region at each time.
    floors = np.broadcast_to(measured.regions.level, levels.shape[1:3]) + cutoff
    for (region, time), floor in np.ndenumerate(floors):
        center, half = _probe_tiles(measured.regions, region, panels[region])
        window_rate = window_rates[region, :, None, None]
        for pilot, is_near in zip(measured.pilots, levels[:, region, time] > cutoff, strict=True):
            if not is_near.any():
                continue
            beams, envelopes, cell = _beams_at(pilot, time, is_near)
            # The log of each beam's maximum height on each tile, of the shape (tiles, rays).
            level = level_in(envelopes, center, half + cell)
            reaches = level > floor
            max_beams = max(max_beams, (reaches @ beams_per_pilot_ray[is_near]).max())

            # A tile's bandwidth is the highest wavenumber that lands on it, less the lowest.
            extremes = wavenumbers(beams, envelopes.level - floor, blur, window_rate)
            extremes = np.where(lands(envelopes, level) & reaches, extremes, -np.inf)
            # The axes of `extremes` are (2, n, tiles, rays): the highest, and minus the lowest.
            tile_bandwidths = extremes.max(-1).sum(0)
            bandwidth[region] = np.maximum(bandwidth[region], tile_bandwidths.max(-1))
    return TileDemand(max_beams, bandwidth)


def _probe_tiles(
    regions: Regions, region: int, panels: Float[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, "n tiles 1"], Float[np.ndarray, "n 1 1"]]:
    """Return the centres and the half sides of the tiles on which one region is measured."""
    dim = len(panels)
    counts = np.minimum(panels, _MAX_PROBE_TILES[dim]).astype(int)
    box = regions.center[:, region, None] + np.outer(regions.half[:, region], [-1, 1])
    center = cell_centres(box, counts).reshape(-1, dim).T[..., None]
    half = (regions.half[:, region] / counts)[:, None, None]
    return center, half


def _beams_at(pilot: PilotBeams, time: int, is_chosen: Bool[np.ndarray, " rays"]) -> tuple:
    """Return some rays' Gaussians, envelopes and cells at one time, with an axis for the tiles."""
    return jax.tree.map(
        lambda array: array[..., time, is_chosen][..., None, :],
        (pilot.beams.gaussians, pilot.envelopes, pilot.cell),
    )


def fit_panels(
    job: Job,
    ideal_panels: Float[np.ndarray, "windows n"],
    demand_of: Callable[[np.ndarray], TileDemand],
    *,
    safety_factor: float,
    tol: float,
    separable: bool,
) -> tuple[Float[np.ndarray, "windows n"], TileDemand]:
    """Return panels near the ideal ones whose nodes fill a shared shape of tile, and their demand.

    Args:
        job: The windows.
        ideal_panels: The result of `panel_counts`.
        demand_of: The demand on the tiles, as a function of the panels.
        safety_factor: The bandwidth, also that in the result, is multiplied by its square root.
        tol: The relative error allowed in the quadrature.
        separable: Whether the sum on a tile is a product of factors for each axis.
    """
    windows = job.windows
    bandwidth_margin = safety_factor**0.5
    bandwidth = bandwidth_margin * demand_of(ideal_panels).bandwidth
    ideal_nodes = np.max(_nodes_by_window(windows, bandwidth, ideal_panels, tol), 0)
    point_count = (ideal_panels * ideal_nodes).prod(1).sum()
    require_points(point_count, "Use a larger eps, or a smaller window.")
    shapes = _candidate_shapes(ideal_nodes, job.problem.dim, separable)

    def fewest_panels(
        shapes: Float[np.ndarray, "shapes n"], bandwidth: Float[np.ndarray, "windows n"]
    ) -> Float[np.ndarray, "shapes windows n"]:
        """Return the fewest panels that need no more nodes than each shape has, by bisection."""
        low = np.zeros((len(shapes), *ideal_panels.shape))
        high = low + _MAX_SPLIT_FACTOR * ideal_panels * np.ceil(ideal_nodes / shapes)[:, None]
        while (high - low > 1).any():
            middle = np.ceil((low + high) / 2)
            # `middle` and `nodes` have the axes (shapes, windows, n).
            nodes = np.stack(_nodes_by_window(windows, bandwidth, middle.swapaxes(0, 1), tol), 1)
            fits = nodes <= shapes[:, None]
            low = np.where(fits, low, middle)
            high = np.where(fits, middle, high)
        return high

    # A tile costs the same for each beam that reaches it, and the number of those goes as its side
    # plus a beam's reach. Times the number of panels, that is ideal + reach·panels on each axis.
    panels_by_shape = fewest_panels(shapes, bandwidth)
    costs = (ideal_panels + _REACH_TILES * panels_by_shape).prod(2).sum(1)
    best = costs.argmin()

    # On the new tiles other rays land together, so the bandwidth is measured again.
    demand = demand_of(panels_by_shape[best])
    demand = demand._replace(bandwidth=bandwidth_margin * demand.bandwidth)
    refitted_panels = fewest_panels(shapes[best, None], demand.bandwidth)[0]
    return np.maximum(panels_by_shape[best], refitted_panels), demand


def _nodes_by_window(
    windows: Sequence[AbstractWindow], bandwidths: np.ndarray, panels: np.ndarray, tol: float
) -> list[np.ndarray]:
    """Return the nodes that a panel of each window needs. The arrays have the windows first."""
    return [
        nodes_needed(window, bandwidth, window_panels, tol)
        for window, bandwidth, window_panels in zip(windows, bandwidths, panels, strict=True)
    ]


def _candidate_shapes(
    ideal_nodes: Float[np.ndarray, " n"], dim: int, separable: bool
) -> Float[np.ndarray, "shapes n"]:
    """Return numbers of nodes per axis that fill the shared tile nearest to the ideal one."""
    shared = shared_shape(ideal_nodes.prod(), dim, separable, up=False)
    if len(shared) >= dim:
        return np.array([shared])
    # The shared tile is a plain list of points, so any shape with about that many will fit. The
    # last axis takes what the others leave.
    ratios = np.geomspace(_MIN_SIDE_RATIO, _MAX_SIDE_RATIO, _CANDIDATE_SIDES)
    sides_by_axis = [np.unique(np.round(nodes * ratios).clip(1)) for nodes in ideal_nodes[:-1]]
    leading_sides = mesh(sides_by_axis).reshape(-1, dim - 1)
    last_side = np.maximum(shared[0] // leading_sides.prod(1), 1)
    return np.column_stack([leading_sides, last_side])


def require_points(count: float, cure: str) -> None:
    """Check that a sum on `count` points fits in memory, or else advise the `cure`."""
    require_memory(count * BYTES_PER_POINT, f"Summing the beams on {count:,.0f} points", cure)


def integrals(
    windows: tuple[AbstractWindow, ...],
    panels: Float[np.ndarray, "windows n"],
    bandwidth: Float[np.ndarray, "windows n"],
    tol: float,
) -> tuple[Integrals, Float[np.ndarray, "windows n"]]:
    """Lay out the quadrature of ∫|u|²ψ for all the windows, on tiles of one shape.

    Args:
        windows: The windows ψ.
        panels: The number of panels on each axis of each window.
        bandwidth: The bandwidth of |u|²ψ to resolve.
        tol: The relative error allowed.

    Returns:
        The readout, and the maximum bandwidth that the check at each y allows in each window.
    """
    nodes = np.maximum(np.max(_nodes_by_window(windows, bandwidth, panels, tol), 0), 1)
    tiles_by_window = []
    resolved_bandwidths = []
    for index, (window, counts) in enumerate(zip(windows, panels.astype(int), strict=True)):
        tiles_by_window.append(_window_tiles(window, index, panels=counts, nodes=nodes, tol=tol))
        if window_bandwidth(window, tol) is None:
            # A rough window has Gauss panels, which are known to resolve only what was asked.
            resolved_bandwidths.append(bandwidth[index])
        else:
            # The midpoint rule resolves one wavelength for each node.
            resolved_bandwidths.append(2 * np.pi * counts * nodes / np.ptp(window.bounds, axis=1))
    tiles, regions, weights, bounds = jax.tree.map(
        lambda *arrays: np.concatenate(arrays), *tiles_by_window
    )
    readout = Integrals(tiles, regions, weights, bounds, count=len(windows))
    return readout, _BANDWIDTH_ALLOWANCE * np.array(resolved_bandwidths)


def _window_tiles(
    window: AbstractWindow, index: int, *, panels: Any, nodes: np.ndarray, tol: float
) -> tuple:
    """Return the tiles on which a window is not zero, and each one's region, weights and bounds."""
    rule = window_rule(window, panels, nodes, tol)
    weights = as_leaf(to_tiles(rule.weights, panels))
    is_used = np.array([tile_weights.any() for tile_weights in weights])
    if not is_used.any():
        # Even a window that is zero everywhere keeps one tile.
        is_used[0] = True
    tile_count = len(is_used)
    bounds = np.broadcast_to(as_leaf(window.bounds), (tile_count, window.dim, 2))
    regions = np.full(tile_count, index, np.int32)
    per_tile = (tile_grid(rule.axes, panels), regions, weights, bounds)
    return jax.tree.map(lambda array: array[is_used], per_tile)


def grid_sides(grid: Grid, panels: Float[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """Return the sides, in points, of tiles that cut the grid into about so many panels.

    They are powers of two, so that a nearby ε shares the compiled code.
    """
    sides = 2 ** np.round(np.log2(np.maximum(grid.shape / panels, 1)))
    return np.minimum(sides, grid.shape).astype(int)


def grid_values(axes: Sequence[np.ndarray], sides: Int[np.ndarray, " n"]) -> Values:
    """Return the readout of u on the tensor grid of the `axes`, in tiles of `sides` points."""
    shape = tuple(len(axis) for axis in axes)
    require_points(np.prod(shape, dtype=float), "Use a grid with fewer points.")
    # Each axis is padded to a whole number of panels, by repeating its last point.
    panels = tuple((-(-np.array(shape) // sides)).tolist())
    padded_axes = [
        np.pad(axis, (0, -len(axis) % side), "edge") for axis, side in zip(axes, sides, strict=True)
    ]
    return Values(
        tile_grid(padded_axes, panels),
        regions=np.zeros(math.prod(panels), np.int32),
        panels=panels,
        shape=shape,
    )


def point_values(points: Float[np.ndarray, "count n"], size: int | None = None) -> Values:
    """Return the readout of u at scattered points.

    Args:
        points: The points.
        size: The number of points in a tile. They are sorted so that each tile is compact. With
            None, they are tiled in the order in which they come.
    """
    if size is None:
        tiles = tile_points(points)
        places = None
    else:
        order = compact_order(points, size)
        tiles = tile_points(points[order], size)
        places = np.argsort(order).astype(np.int32)
    tile_count = tiles.shape[0]
    return Values(
        jax.tree.map(as_leaf, tiles),
        regions=np.zeros(tile_count, np.int32),
        panels=(tile_count,),
        shape=(len(points),),
        places=places,
    )


def lay_out_tiles(
    job: Job,
    tol: float,
    *,
    sides: Float[np.ndarray, " n"],
    bandwidth: Float[np.ndarray, "windows n"],
    points_per_tile: Callable[[np.ndarray], int | None] = lambda points: None,
) -> tuple[Readout, bool]:
    """Return the readout for any job, and whether its tiles are tensor grids.

    Args:
        job: The windows or the points.
        tol: The relative error allowed in the quadrature under a window.
        sides: The maximum number of points on each side of a tile. It may be infinite.
        bandwidth: The bandwidth of |u|² in each window.
        points_per_tile: A function of scattered points, which gives the `size` for `point_values`.
    """
    if job.windows:
        # The bandwidth of |u|²ψ is the sum of its factors', if ψ is smooth enough to have one.
        zero = np.zeros(len(sides))
        window_bands = [window_bandwidth(window, tol) for window in job.windows]
        bandwidth = bandwidth + [zero if band is None else band for band in window_bands]
        nodes = np.ceil(bandwidth * np.ptp(boxes(job), axis=2) / (2 * np.pi))
        require_points(nodes.prod(1).sum(), "Use a lower frequency, or a smaller window.")
        panels = np.maximum(np.ceil(nodes / sides), 1)
        readout, _ = integrals(job.windows, panels, bandwidth, tol)
        return readout, True
    if job.recording is None and (axes := tensor_axes(job.points)):
        lengths = np.array([len(axis) for axis in axes])
        # A short axis gets a power of two, which similar grids share.
        rounded_lengths = 2 ** np.ceil(np.log2(lengths))
        sides = np.where(np.isinf(sides), lengths, np.minimum(sides, rounded_lengths))
        return grid_values(axes, sides.astype(int)), True
    points = np.asarray(job.points)
    return point_values(points, points_per_tile(points)), False

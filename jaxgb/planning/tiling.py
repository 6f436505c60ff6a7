"""The tiles on which beams are summed: their number, their nodes, and the beams on each."""

import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import Float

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
from ..summation.tiles import shared_shape, tile_grid, tile_points, to_tiles
from .nodes import nodes_needed, window_bandwidth, window_rule
from .pilot_beams import Measured
from .regions import boxes

# The side of a tile, in widths of the beams, as timed. Small tiles waste few terms, and large ones
# waste little on choosing beams. A separable term is nearly free, which favours large ones.
_TILE_WIDTHS, _SEPARABLE_WIDTHS = {1: 12, 2: 2.3, 3: 2.8}, 10
# Tiles per axis on which the pilots are measured. Fewer and larger ones only err high.
_MOST_PROBE_TILES = {1: 64, 2: 12, 3: 5}
# The bound on the bandwidth errs high by more than this, so the check lets it exceed the nodes'.
_BANDWIDTH_ALLOWANCE = 1.15
# A beam is about this many ideal tiles across, down to its cut-off.
_REACH_TILES = 4
# Gauss panels keep a few nodes however small they get, so splitting them stops at this factor.
_MOST_SPLIT = 2
_SMALLER = "Use a larger eps, or a smaller window."


def panel_counts(measured: Measured, separable: bool) -> Float[np.ndarray, "regions n"]:
    """Tiles per axis, from the geometric mean width of the beams that reach a region."""
    _, pilots, regions, levels = measured
    weight = np.exp(np.minimum(levels.max(1), 0)).astype(float) + 1e-30
    logs = np.stack([np.log(pilot.envelopes.variance) for pilot in pilots], 1) / 2
    width = np.exp((weight * logs).reshape(len(logs), -1).sum(1) / weight.sum())
    widths = _SEPARABLE_WIDTHS if separable else _TILE_WIDTHS[len(width)]
    return np.maximum(np.round(2 * regions.half.T / (widths * width)), 1)


def tile_demand(
    measured: Measured, cutoff: float, spectra: tuple, stands_for: np.ndarray, panels: np.ndarray
) -> tuple[float, Float[np.ndarray, "regions n"]]:
    """The most beams that any tile wants, and the largest bandwidth of |u|²ψ in each region.

    `spectra` are the `blur` and `window` of `wavenumbers`. A pilot ray `stands_for` so many beams.
    """
    (_, pilots, regions, levels), (blur, window) = measured, spectra
    most, bandwidth = 0.0, window * -cutoff
    floors = np.broadcast_to(regions.level, levels.shape[1:3]) + cutoff
    for (k, t), floor in np.ndenumerate(floors):
        counts = np.minimum(panels[k], _MOST_PROBE_TILES[len(panels[k])]).astype(int)
        box = regions.center[:, k, None] + np.outer(regions.half[:, k], [-1, 1])
        center = cell_centres(box, counts).reshape(-1, len(counts)).T[..., None]
        half = (regions.half[:, k] / counts)[:, None, None]
        for pilot, near in zip(pilots, levels[:, k, t] > cutoff, strict=True):
            if not near.any():
                continue
            beams, envelopes, cell = jax.tree.map(
                lambda a, t=t, near=near: a[..., t, near][..., None, :],
                (pilot.beams.gaussians, pilot.envelopes, pilot.cell),
            )
            level = level_in(envelopes, center, half + cell)
            most = max(most, ((level > floor) @ stands_for[near]).max())
            spans = wavenumbers(beams, envelopes.level - floor, blur, window[k, :, None, None])
            spans = np.where(lands(envelopes, level) & (level > floor), spans, -np.inf)
            bandwidth[k] = np.maximum(bandwidth[k], spans.max(-1).sum(0).max(-1))
    return most, bandwidth


def fit_panels(
    job: Job, panels: np.ndarray, demand: Callable, slack: float, tol: float, separable: bool
) -> tuple[np.ndarray, float, np.ndarray]:
    """Panels near the ideal ones whose nodes fill a shared tile, and their `tile_demand`."""
    dim, ideal, bandwidth = job.problem.dim, panels, slack**0.5 * demand(panels)[1]
    nodes = np.max(
        [nodes_needed(*a, tol) for a in zip(job.windows, bandwidth, ideal, strict=True)], 0
    )
    require_points((ideal * nodes).prod(1).sum(), _SMALLER)
    room = shared_shape(nodes.prod(), dim, separable, up=False)
    shapes = np.array([room])
    if len(room) < dim:
        sides = [np.unique(np.round(n * np.geomspace(0.4, 2.5, 16)).clip(1)) for n in nodes[:-1]]
        first = mesh(sides).reshape(-1, dim - 1)
        shapes = np.column_stack([first, np.maximum(room[0] // first.prod(1), 1)])

    def fewest(shapes: np.ndarray) -> Float[np.ndarray, "shapes windows n"]:
        """The fewest panels that need no more nodes than each shape has, by bisection."""
        low = np.zeros((len(shapes), *ideal.shape))
        high = low + _MOST_SPLIT * ideal * np.ceil(nodes / shapes)[:, None]
        while (high - low > 1).any():
            middle = np.ceil((low + high) / 2)
            given = zip(job.windows, bandwidth, middle.swapaxes(0, 1), strict=True)
            fits = np.stack([nodes_needed(*a, tol) for a in given], 1) <= shapes[:, None]
            low, high = np.where(fits, low, middle), np.where(fits, middle, high)
        return high

    # Each tile costs the same for each beam that reaches it, from its side plus a beam's reach.
    options = fewest(shapes)
    best = (ideal + _REACH_TILES * options).prod(2).sum(1).argmin()
    most, bandwidth = demand(options[best])
    # Other tiles meet other rays together, and so another bandwidth.
    bandwidth = slack**0.5 * bandwidth
    return np.maximum(options[best], fewest(shapes[best, None])[0]), most, bandwidth


def require_points(count: float, cure: str) -> None:
    require_memory(count * BYTES_PER_POINT, f"Summing the beams on {count:,.0f} points", cure)


def integrals(
    windows: tuple[AbstractWindow, ...], panels: np.ndarray, bandwidth: np.ndarray, tol: float
) -> tuple[Integrals, Float[np.ndarray, "windows n"]]:
    """Tiles of one shape for all windows, and the bandwidth of |u|²ψ that passes on each."""
    wanted = [nodes_needed(*each, tol) for each in zip(windows, bandwidth, panels, strict=True)]
    nodes, parts, limits = np.maximum(np.max(wanted, 0), 1), [], []
    for k, (window, count) in enumerate(zip(windows, panels.astype(int), strict=True)):
        rule = window_rule(window, count, nodes, tol)
        weights = as_leaf(to_tiles(rule.weights, count))
        used = np.array([tile.any() for tile in weights])
        used[0] |= not used.any()
        bounds = np.broadcast_to(as_leaf(window.bounds), (len(used), window.dim, 2))
        part = tile_grid(rule.axes, count), np.full(len(used), k, np.int32), weights, bounds
        parts.append(jax.tree.map(lambda a, used=used: a[used], part))
        even = 2 * np.pi * count * nodes / np.ptp(window.bounds, axis=1)
        limits.append(bandwidth[k] if window_bandwidth(window, tol) is None else even)
    per_tile = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    return Integrals(*per_tile, count=len(windows)), _BANDWIDTH_ALLOWANCE * np.array(limits)


def grid_sides(grid: Grid, panels: np.ndarray) -> np.ndarray:
    """The sides of about so many tiles: powers of two, which a nearby ε shares."""
    sides = 2 ** np.round(np.log2(np.maximum(grid.shape / panels, 1)))
    return np.minimum(sides, grid.shape).astype(int)


def grid_values(axes: Sequence[np.ndarray], sides: np.ndarray) -> Values:
    shape = tuple(map(len, axes))
    require_points(np.prod(shape, dtype=float), "Use a grid with fewer points.")
    counts = tuple((-(-np.array(shape) // sides)).tolist())
    axes = [np.pad(x, (0, -len(x) % side), "edge") for x, side in zip(axes, sides, strict=True)]
    return Values(tile_grid(axes, counts), np.zeros(math.prod(counts), np.int32), counts, shape)


def point_values(points: Float[np.ndarray, "count n"], size: int | None = None) -> Values:
    """In their own order, or else sorted into compact tiles of `size` points."""
    places = None
    if size is None:
        tiles = tile_points(points)
    else:
        order = compact_order(points, size)
        tiles, places = tile_points(points[order], size), np.argsort(order).astype(np.int32)
    tiles, count = jax.tree.map(as_leaf, tiles), tiles.shape[0]
    return Values(tiles, np.zeros(count, np.int32), (count,), (len(points),), places)


def lay_out_tiles(
    job: Job,
    tol: float,
    *,
    sides: Float[np.ndarray, " n"],
    bandwidth: Float[np.ndarray, "windows n"],
    points_per_tile: Callable[[np.ndarray], int | None] = lambda points: None,
) -> tuple[Readout, bool]:
    """The readout of any job on tiles of up to so many `sides`, and whether they are tensor grids.

    `bandwidth` is that of |u|² in each window.
    """
    if job.windows:
        own = [window_bandwidth(window, tol) for window in job.windows]
        bandwidth = bandwidth + [np.zeros(len(sides)) if each is None else each for each in own]
        nodes = np.ceil(bandwidth * np.ptp(boxes(job), axis=2) / (2 * np.pi))
        require_points(nodes.prod(1).sum(), "Use a lower frequency, or a smaller window.")
        panels = np.maximum(np.ceil(nodes / sides), 1)
        return integrals(job.windows, panels, bandwidth, tol)[0], True
    if job.recording is None and (axes := tensor_axes(job.points)):
        lengths = np.array([len(axis) for axis in axes])
        # A short axis gets a power of two, which similar grids share.
        sides = np.where(
            np.isinf(sides), lengths, np.minimum(sides, 2 ** np.ceil(np.log2(lengths)))
        )
        return grid_values(axes, sides.astype(int)), True
    points = np.asarray(job.points)
    return point_values(points, points_per_tile(points)), False

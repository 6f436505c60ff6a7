"""The tiles on which beams are summed: their number, their nodes, and the beams on each."""

import jax
import numpy as np
from jaxtyping import Float

from ..model.windows import AbstractWindow, Grid
from ..numerics.points import cell_centres
from ..runtime.checks import as_leaf
from ..runtime.memory import require_memory
from ..summation.gaussians import lands, level_in, wavenumbers
from ..summation.readouts.integrals import Integrals
from ..summation.readouts.values import Values
from ..summation.tiles import tile_grid, tile_points, to_tiles
from .nodes import nodes_needed, window_bandwidth, window_rule
from .pilot_beams import Measured

# The side of a tile, in widths of the beams, as timed. Small tiles waste few terms, and large ones
# waste little on choosing beams. A separable term is nearly free, which favours large ones.
_TILE_WIDTHS, _SEPARABLE_WIDTHS = {1: 12, 2: 2.3, 3: 2.8}, 10
# Tiles per axis on which the pilots are measured. Fewer and larger ones only err high.
_MOST_PROBE_TILES = {1: 64, 2: 12, 3: 5}
# The bound on the bandwidth errs high by more than this, so the check lets it exceed the nodes'.
_BANDWIDTH_ALLOWANCE = 1.15
# The field, its sum so far, and the weights or the speed.
BYTES_PER_POINT = 48


def panel_counts(measured: Measured, separable: bool) -> Float[np.ndarray, "regions n"]:
    """Tiles per axis, from the geometric mean width of the beams that reach a region."""
    _, pilots, regions, levels = measured
    weight = np.exp(np.minimum(levels.max(1), 0)).astype(float) + 1e-30
    logs = np.stack([np.log(pilot.envelopes.variance) for pilot in pilots], 1) / 2
    width = np.exp((weight * logs).reshape(len(logs), -1).sum(1) / weight.sum())
    widths = _SEPARABLE_WIDTHS if separable else _TILE_WIDTHS[len(width)]
    return np.maximum(np.round(2 * regions.half.T / (widths * width)), 1)


def tile_demand(
    measured: Measured, panels: np.ndarray, cutoff: float, spectra: tuple, stands_for: np.ndarray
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


def _require_points(count: float, cure: str) -> None:
    require_memory(count * BYTES_PER_POINT, f"Summing the beams on {count:,.0f} points", cure)


def integrals(
    windows: tuple[AbstractWindow, ...], panels: np.ndarray, bandwidth: np.ndarray, tol: float
) -> tuple[Integrals, Float[np.ndarray, "windows n"]]:
    """Tiles of one shape for all windows, and the bandwidth of |u|²ψ that passes on each."""
    wanted = [nodes_needed(*each, tol) for each in zip(windows, bandwidth, panels, strict=True)]
    nodes, parts, limits = np.maximum(np.max(wanted, 0), 1), [], []
    _require_points((panels * nodes).prod(1).sum(), "Use a larger eps, or a smaller window.")
    for k, (window, count) in enumerate(zip(windows, panels.astype(int), strict=True)):
        rule = window_rule(window, count, nodes, tol)
        weights = as_leaf(to_tiles(rule.weights, count))
        used = np.array([tile.any() for tile in weights])
        used[0] |= not used.any()
        part = tile_grid(rule.axes, count), np.full(len(used), k, np.int32), weights
        parts.append(jax.tree.map(lambda a, used=used: a[used], part))
        even = 2 * np.pi * count * nodes / np.ptp(window.bounds, axis=1)
        limits.append(bandwidth[k] if window_bandwidth(window, tol) is None else even)
    tiles, owner, weights = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    return Integrals(tiles, owner, weights, len(windows)), _BANDWIDTH_ALLOWANCE * np.array(limits)


def grid_values(grid: Grid, panels: np.ndarray) -> Values:
    _require_points(np.prod(grid.shape, dtype=float), "Use a grid with fewer points.")
    sizes = np.ceil(grid.shape / panels).astype(int)
    counts = tuple((-(-np.array(grid.shape) // sizes)).tolist())
    axes = [
        np.pad(x, (0, -len(x) % size), "edge") for x, size in zip(grid.axes, sizes, strict=True)
    ]
    return Values(tile_grid(axes, counts), counts, grid.shape)


def point_values(points: Float[np.ndarray, "count n"]) -> Values:
    tiles = tile_points(points)
    return Values(tiles, tiles.shape[:1], (len(points),))

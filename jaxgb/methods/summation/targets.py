"""What becomes of the summed field: integrals under windows, or values on points."""

import abc
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from ...model.windows import AbstractWindow, Grid
from ...runtime.checks import real_dtype
from ...runtime.memory import require_memory
from ..quadrature import nodes_needed, window_bandwidth, window_rule
from ..small import AnyArray
from .tiles import Tiles, from_tiles, join, tile_grid, tile_points, to_tiles

BYTES_PER_POINT = 48


class Target(eqx.Module):
    @abc.abstractmethod
    def layout(self) -> tuple[Tiles, Int[AnyArray, " tiles"]]:
        """The tiles, and the region that each belongs to."""

    @abc.abstractmethod
    def finish(self, field: Complex[Array, "tiles ..."]) -> Inexact[Array, "..."]: ...

    def resolves(self, bandwidth: Float[Array, "tiles n"]) -> Array:
        return jnp.ones((), bool)


class Integrals(Target):
    """∫|u|²ψ for each window. `limit` is the bandwidth that each window's nodes resolve."""

    tiles: Tiles
    owner: Int[AnyArray, " tiles"]
    weights: Float[AnyArray, "tiles ..."]
    limit: Float[AnyArray, "windows n"]

    def layout(self) -> tuple[Tiles, Int[AnyArray, " tiles"]]:
        return self.tiles, self.owner

    def finish(self, field: Complex[Array, "tiles ..."]) -> Float[Array, " windows"]:
        parts = (self.weights * (field.real**2 + field.imag**2)).reshape(len(field), -1).sum(1)
        return jnp.zeros(len(self.limit), parts.dtype).at[self.owner].add(parts)

    def resolves(self, bandwidth: Float[Array, "tiles n"]) -> Array:
        return bandwidth <= jnp.asarray(self.limit)[self.owner]


def _require_points(count: float, cure: str) -> None:
    require_memory(count * BYTES_PER_POINT, f"Summing the beams on {count:,.0f} points", cure)


def integrals(
    windows: Sequence[AbstractWindow], panels: np.ndarray, reach: np.ndarray, tol: float
) -> Integrals:
    """Tiles of one shape for all windows, which resolve the bandwidths `reach` of |u|²ψ."""
    wanted = [nodes_needed(*each, tol) for each in zip(windows, reach, panels, strict=True)]
    nodes = np.maximum(np.max(wanted, 0), 1)
    _require_points((panels * nodes).prod(1).sum(), "Use a larger eps, or a smaller window.")
    parts, limits = [], []
    for k, (window, count) in enumerate(zip(windows, panels.astype(int), strict=True)):
        rule = window_rule(window, count, nodes, tol)
        weights = to_tiles(rule.weights, count).astype(real_dtype())
        used = np.array([tile.any() for tile in weights])
        used[0] |= not used.any()
        tiles = tile_grid(rule.axes, count)
        tiles = Tiles(tiles.center[used], tiles.half[used], tuple(a[used] for a in tiles.offsets))
        parts.append((tiles, np.full(used.sum(), k, np.int32), weights[used]))
        even = 2 * np.pi * count * nodes / np.ptp(window.bounds, axis=1)
        limits.append(reach[k] if window_bandwidth(window, tol) is None else even)
    # The bound on the bandwidth errs high by more than this.
    tiles, owner, weights = join(parts)
    return Integrals(tiles, owner, weights, (1.15 * np.array(limits)).astype(real_dtype()))


class GridValues(Target):
    tiles: Tiles
    panels: tuple[int, ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)

    def layout(self) -> tuple[Tiles, Int[AnyArray, " tiles"]]:
        return self.tiles, np.zeros(len(self.tiles.center), np.int32)

    def finish(self, field: Complex[Array, "tiles ..."]) -> Complex[Array, "*shape"]:
        return from_tiles(field, self.panels)[tuple(map(slice, self.shape))]


def grid_values(grid: Grid, panels: np.ndarray) -> GridValues:
    _require_points(np.prod(grid.shape, dtype=float), "Use a grid with fewer points.")
    shape = np.array(grid.shape)
    sizes = np.ceil(shape / panels).astype(int)
    counts = tuple((-(-shape // sizes)).tolist())
    axes = [
        np.pad(axis, (0, -len(axis) % size), mode="edge")
        for axis, size in zip(grid.axes, sizes, strict=True)
    ]
    return GridValues(tile_grid(axes, counts), counts, grid.shape)


class PointValues(Target):
    points: Float[AnyArray, "count n"]

    def layout(self) -> tuple[Tiles, Int[AnyArray, " tiles"]]:
        tiles = tile_points(self.points)
        return tiles, np.zeros(len(tiles.center), np.int32)

    def finish(self, field: Complex[Array, "tiles ..."]) -> Complex[Array, " count"]:
        return field.reshape(-1)[: len(self.points)]

"""The fast sum. `gaussians.plain_sum` is the formula that it must equal."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..numerics.loops import Series, first_true, largest, lift, map_in_batches, on_line
from ..numerics.packing import Packed, pack
from ..runtime import devices
from ..runtime.memory import KEPT_BYTES
from .gaussians import Envelope, Gaussians, envelope, lands, level_in, separable_level_in
from .terms import contract, dense_sum, exponential_table, separable_sum
from .tiles import Tiles

# Terms summed in one step. A CPU's stay in its cache. A GPU's make each operation long against its
# launch, yet leave room for the dozens of points that a batch takes at once.
_CPU_TERMS = 12000
_GPU_TERMS = 2**21
# With fewer beams in a step, adding its result to the field costs as much as the terms.
_LEAST_BEAMS = 32
# A matrix product gains more from this many times the beams than it loses in the cache, as long as
# a tile keeps so many steps to skip.
_LONGER_PRODUCT, _LEAST_STEPS = 3, 32


class Blocks(NamedTuple):
    """Beams per step, steps per tile, and how many tiles and times are summed at once.

    The sum is `separable` if the curvatures are `diagonal` and the tiles are tensor grids. It may
    be `in_float32`, from coefficients that are found in the present precision.
    """

    beams: int
    steps: int
    tiles: int
    separable: bool
    times: int = 1
    diagonal: bool = False
    in_float32: bool = False

    @property
    def capacity(self) -> int:
        return self.beams * self.steps


def table_size(shape: Sequence[int], separable: bool) -> int:
    """How many values one beam needs on a tile of `shape` points."""
    return math.prod(shape[:-1]) + shape[-1] if separable else math.prod(shape)


def block_of_beams(shape: Sequence[int], separable: bool) -> int:
    """The most beams that one step sums on a tile of `shape` points."""
    terms = _GPU_TERMS if devices.is_gpu() else _CPU_TERMS
    return max(terms // table_size(shape, separable), _LEAST_BEAMS)


def blocks(capacity: int, shape: Sequence[int], times: int, separable: bool) -> Blocks:
    """Sizes for `shape` = (tiles, *points): to stay in a CPU's cache, or to fill a GPU."""
    work, gpu = table_size(shape[1:], separable), devices.is_gpu()
    steps = -(-capacity // block_of_beams(shape[1:], separable))
    if separable and not gpu:
        steps = max(-(-steps // _LONGER_PRODUCT), min(steps, _LEAST_STEPS))
    beams = 8 * -(-capacity // (8 * steps))
    room = max(_GPU_TERMS // (beams * work), 1) if gpu else 1
    tiles = min(room, shape[0])
    return Blocks(beams, steps, tiles, separable, min(room // tiles, times))


class Sum(NamedTuple):
    """u on the tiles, the beams that each wanted, and the bandwidth of |u|²ψ on each."""

    field: Complex[Array, "tiles ..."]
    counts: Int[Array, " tiles"]
    bandwidth: Float[Array, "tiles n"]


class Summand(NamedTuple):
    """The beams of one time, ready for any tile.

    Attributes:
        cutoff: The log height below which a beam is left out, in each region.
        spans: The beams' `wavenumbers`.
    """

    beams: Packed
    envelopes: Envelope
    cutoff: Float[Array, " regions"]
    spans: Float[Array, "regions 2 n beams"]

    def choose(
        self, tile: Tiles, region: Array, size: int, diagonal: bool
    ) -> tuple[Array, Array, Array]:
        """The first `size` beams that matter on a tile, how many do, and their bandwidth."""
        bound = separable_level_in if diagonal else level_in
        level = bound(self.envelopes, tile.center[:, None], tile.half[:, None])
        matters = level > self.cutoff[region]
        near = (matters & lands(self.envelopes, level))[None, None]
        spans = jnp.where(near, self.spans[region], -np.inf).max(-1)
        return *first_true(matters, size), jnp.maximum(spans.sum(0), 0)

    def add_up(self, tile: Tiles, sizes: Blocks, used: Array, rows: Array) -> Array:
        """The sum on a tile of those beams, one to a row, that are `used`."""
        part = self.beams.unpack(rows.T)
        part = part._replace(weights=jnp.where(used[None], part.weights, 0))
        dtype = np.dtype(np.float32) if sizes.in_float32 else rows.dtype
        return (separable_sum if sizes.separable else dense_sum)(part, tile, dtype)


def summand(beams: Gaussians, cutoff: Array, spans: Array) -> Summand:
    return Summand(pack(beams), envelope(jax.lax.stop_gradient(beams)), cutoff, spans)


def sum_on_tile(beams: Summand, rows: Array, tile: Tiles, region: Array, sizes: Blocks) -> Sum:
    """One tile's `Sum`, in as many steps as it needs. `rows` holds a beam in each.

    It has no capacity to compile for, but no reverse mode either.
    """
    chosen, count, bandwidth = beams.choose(
        tile, region, len(rows) + sizes.beams, sizes.separable or sizes.diagonal
    )

    def step(k: Array, field: Array) -> Array:
        picked = jax.lax.dynamic_slice_in_dim(chosen, k * sizes.beams, sizes.beams)
        used = jnp.arange(sizes.beams) < count - k * sizes.beams
        return field + beams.add_up(tile, sizes, used, rows[picked])

    empty = jnp.zeros(tile.shape, complex)
    return Sum(
        jax.lax.fori_loop(np.int32(0), -(-count // sizes.beams), step, empty), count, bandwidth
    )


def fast_sum(
    beams: Summand, tiles: Tiles, regions: Int[Array, " tiles"], sizes: Blocks, derivatives: int = 0
) -> Sum:
    """The `Sum` on all tiles, under any transformation.

    The field is right only where the count is within `sizes.capacity`. `derivatives` is the
    `order` of `on_line`.
    """

    def on_tile(series: Series, beams: Summand, item: tuple[Tiles, Array]) -> tuple[Series, tuple]:
        tile = item[0]
        chosen, count, bandwidth = beams.choose(
            *item, sizes.capacity, sizes.separable or sizes.diagonal
        )

        @jax.checkpoint
        def add(series: Series, used: Array) -> Array:
            add_up = functools.partial(beams.add_up, tile, sizes, used)
            return jnp.stack(lift(add_up, series))

        def step(field: Array, item: tuple[Array, Series, Array]) -> tuple[Array, None]:
            # A GPU would wait on the host to take a branch.
            if devices.is_gpu():
                return field + add(*item[1:]), None
            return jax.lax.cond(item[0], lambda u: u + add(*item[1:]), lambda u: u, field), None

        wanted = jnp.arange(sizes.steps) * sizes.beams < largest(count)
        items = jax.tree.map(
            lambda a: a.reshape(sizes.steps, sizes.beams, *a.shape[1:]),
            (tuple(rows[chosen] for rows in series), jnp.arange(sizes.capacity) < count),
        )
        field = jax.lax.scan(step, jnp.zeros((len(series), *tile.shape), complex), (wanted, *items))
        return list(field[0]), (count, bandwidth)

    def loop(series: Series, fixed: tuple) -> tuple[Series, tuple]:
        work = functools.partial(on_tile, series, fixed[0])
        if len(regions) * sizes.capacity * series[0][0].nbytes > KEPT_BYTES:
            work = jax.checkpoint(work)
        return map_in_batches(work, fixed[1], sizes.tiles)

    fixed = jax.lax.stop_gradient(beams), (tiles, regions)
    field, extra = on_line(loop, beams.beams.rows.T, fixed, derivatives)
    return Sum(field, *extra)


def spectral_sum(
    weights: Complex[Array, " terms"],
    delays: Complex[Array, "nodes terms"],
    basis: Float[Array, "nodes frequencies"],
    count: Int[Array, ""],
) -> Complex[Array, " frequencies"]:
    """Σ weights·exp(i·delays·basis) over `count` terms: one point, at many frequencies."""
    size = min(block_of_beams(basis.shape[1:], False), len(weights))
    steps = -(-len(weights) // size)

    @jax.checkpoint
    def add(total: Array, weights: Array, delays: Array) -> Array:
        column = weights[:, None]
        return total + contract((column.real, column.imag), exponential_table(delays.T, basis))[0]

    def step(total: Array, item: tuple) -> tuple[Array, None]:
        if devices.is_gpu():
            return add(total, *item[1:]), None
        return jax.lax.cond(item[0], add, lambda total, *_: total, total, *item[1:]), None

    def split(a: Array) -> Array:
        a = jnp.pad(a, [(0, steps * size - len(a))] + [(0, 0)] * (a.ndim - 1))
        return a.reshape(steps, size, *a.shape[1:])

    used = jnp.where(jnp.arange(len(weights)) < count, weights, 0)
    items = jnp.arange(steps) * size < largest(count), split(used), split(delays.T)
    return jax.lax.scan(step, jnp.zeros(basis.shape[1], complex), items)[0]

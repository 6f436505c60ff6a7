"""The fast sum of Gaussians, which must equal `gaussians.plain_sum`.

Each tile, a small group of nearby points, first chooses the beams that are above a cut-off on it.
It then adds them up in steps of a fixed number of beams, each of which is one call to `terms`. A
`Summand` does both of these things, and `Blocks` holds the sizes. There are two loops over the
steps:

- `fast_sum` has a fixed number of steps, so any JAX transformation applies to it.
- `sum_on_tile` takes as many steps as one tile needs, which reverse mode cannot follow.

`spectral_sum` is the counterpart of `fast_sum` for one point at many frequencies.

A `Series` is the list of a value and its derivatives along one line in y (`numerics.loops`).
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..numerics.loops import Series, first_true, lift, map_in_batches, max_over_vmap, run_on_series
from ..numerics.packing import Packed, pack
from ..runtime import devices
from ..runtime.indexing import ceil_divide
from ..runtime.memory import KEPT_BYTES
from .gaussians import Envelope, Gaussians, envelope, lands, level_in, separable_level_in
from .terms import contract, dense_sum, exponential_table, separable_sum
from .tiles import Tiles

# The number of terms that a CPU sums in one step, so that they stay in its cache.
_CPU_TERMS = 12000
# The same for a GPU. It makes each operation long compared with its launch, yet leaves room for the
# dozens of values of y that a batch takes at once.
_GPU_TERMS = 2**21
# With fewer beams in a step, adding its result to the field costs as much as the terms.
_MIN_BEAMS_PER_STEP = 32
# A separable sum on a CPU takes up to this many times the beams in a step. Its matrix product gains
# more from them than it loses in the cache.
_SEPARABLE_STEP_FACTOR = 3
# Those longer steps leave a tile at least this many, so that it can skip those it does not need.
_MIN_SEPARABLE_STEPS = 32


class Blocks(NamedTuple):
    """The static sizes and options of a sum.

    Attributes:
        beams: The number of beams in one step.
        steps: The number of steps on each tile. `sum_on_tile` does not use it.
        tiles: The number of tiles that are summed at once.
        separable: Whether the curvatures are diagonal and the tiles are tensor grids, so that
            `separable_sum` applies.
        times: The number of output times that are summed at once.
        diagonal: Whether the curvatures are diagonal, which makes it quicker to choose the beams.
        in_float32: Whether the terms are summed in float32. Their coefficients are still computed
            in the present precision.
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
        """The maximum number of beams on one tile."""
        return self.beams * self.steps


def table_size(shape: Sequence[int], separable: bool) -> int:
    """Return how many values one beam needs on a tile whose points have this `shape`."""
    if separable:
        return math.prod(shape[:-1]) + shape[-1]
    return math.prod(shape)


def block_of_beams(shape: Sequence[int], separable: bool) -> int:
    """Return how many beams fill one step on a tile whose points have this `shape`."""
    terms = _GPU_TERMS if devices.is_gpu() else _CPU_TERMS
    return max(terms // table_size(shape, separable), _MIN_BEAMS_PER_STEP)


def blocks(capacity: int, shape: Sequence[int], times: int, separable: bool) -> Blocks:
    """Return sizes with which a sum stays in a CPU's cache, or fills a GPU.

    Args:
        capacity: The number of beams that a tile must be able to hold.
        shape: The number of tiles, followed by the shape of the points in one.
        times: The number of output times.
        separable: As in `Blocks`.
    """
    tile_count = shape[0]
    tile_shape = shape[1:]
    is_gpu = devices.is_gpu()

    steps = ceil_divide(capacity, block_of_beams(tile_shape, separable))
    if separable and not is_gpu:
        steps = max(ceil_divide(steps, _SEPARABLE_STEP_FACTOR), min(steps, _MIN_SEPARABLE_STEPS))
    beams = devices.VECTOR_WIDTH * ceil_divide(capacity, devices.VECTOR_WIDTH * steps)

    # If one step does not fill a GPU, it takes several tiles at once, and then several times.
    terms_per_step = beams * table_size(tile_shape, separable)
    parallel_sums = max(_GPU_TERMS // terms_per_step, 1) if is_gpu else 1
    tiles_at_once = min(parallel_sums, tile_count)
    times_at_once = min(parallel_sums // tiles_at_once, times)
    return Blocks(
        beams=beams, steps=steps, tiles=tiles_at_once, separable=separable, times=times_at_once
    )


class Sum(NamedTuple):
    """The result of a sum, with what is needed to check its sizes.

    Attributes:
        field: The sum at the points of each tile.
        counts: The number of beams that each tile needed, which may exceed its capacity.
        bandwidth: The bandwidth of |u|²ψ on each tile, along each axis.
    """

    field: Complex[Array, "tiles ..."]
    counts: Int[Array, " tiles"]
    bandwidth: Float[Array, "tiles n"]


class Summand(NamedTuple):
    """The beams of one time, ready to be summed on any tile.

    Attributes:
        beams: The `Gaussians`, packed into one matrix so that one gather picks all their arrays.
        envelopes: Their moduli, which have no derivative.
        cutoff: The level (log amplitude) below which a beam is left out, in each region.
        spans: The beams' `wavenumbers` in each region.
    """

    beams: Packed
    envelopes: Envelope
    cutoff: Float[Array, " regions"]
    spans: Float[Array, "regions 2 n beams"]

    def choose(
        self, tile: Tiles, region: Array, size: int, diagonal: bool
    ) -> tuple[Array, Array, Array]:
        """Choose the beams that are above the cut-off somewhere on one tile.

        Args:
            tile: One tile, without the axis of the tiles.
            region: The index of the region whose cut-off applies.
            size: The number of indices to return.
            diagonal: Whether the curvatures are diagonal.

        Returns:
            The indices of the first `size` such beams, padded with zeros; the number of such beams
            in all; and the bandwidth of those that land on the tile.
        """
        bound_on_level = separable_level_in if diagonal else level_in
        level = bound_on_level(self.envelopes, tile.center[:, None], tile.half[:, None])
        contributes = level > self.cutoff[region]
        lands_on_tile = (contributes & lands(self.envelopes, level))[None, None]
        widest_spans = jnp.where(lands_on_tile, self.spans[region], -np.inf).max(-1)
        chosen, count = first_true(contributes, size)
        bandwidth = jnp.maximum(widest_spans.sum(0), 0)
        return chosen, count, bandwidth

    def add_up(
        self,
        tile: Tiles,
        sizes: Blocks,
        is_used: Bool[Array, " beams"],
        rows: Float[Array, "beams columns"],
    ) -> Complex[Array, "..."]:
        """Return one step's sum on a tile. Each row is a packed beam, or padding if not used."""
        beams = self.beams.unpack(rows.T)
        beams = beams._replace(weights=jnp.where(is_used[None], beams.weights, 0))
        dtype = np.dtype(np.float32) if sizes.in_float32 else rows.dtype
        sum_of_terms = separable_sum if sizes.separable else dense_sum
        return sum_of_terms(beams, tile, dtype)


def summand(beams: Gaussians, cutoff: Array, spans: Array) -> Summand:
    """Prepare the beams of one time for the sum. `Summand` describes the arguments."""
    return Summand(pack(beams), envelope(jax.lax.stop_gradient(beams)), cutoff, spans)


def sum_on_tile(beams: Summand, rows: Array, tile: Tiles, region: Array, sizes: Blocks) -> Sum:
    """Return the `Sum` on one tile, in as many steps as it needs.

    The compiled code does not depend on a capacity, but it does not support reverse mode.

    Args:
        beams: The beams.
        rows: `beams.beams.rows.T`, with one beam in each row. The caller transposes it once for all
            the tiles.
        tile: One tile, without the axis of the tiles.
        region: The index of the region whose cut-off applies.
        sizes: The sizes and options of the sum.
    """
    # One more step's worth of indices keeps the last slice within bounds.
    chosen, count, bandwidth = beams.choose(
        tile, region, size=len(rows) + sizes.beams, diagonal=sizes.separable or sizes.diagonal
    )

    def step(index: Array, field: Array) -> Array:
        chosen_in_step = jax.lax.dynamic_slice_in_dim(chosen, index * sizes.beams, sizes.beams)
        is_used = jnp.arange(sizes.beams) < count - index * sizes.beams
        return field + beams.add_up(tile, sizes, is_used, rows[chosen_in_step])

    zero_field = jnp.zeros(tile.shape, complex)
    step_count = ceil_divide(count, sizes.beams)
    field = jax.lax.fori_loop(np.int32(0), step_count, step, zero_field)
    return Sum(field, count, bandwidth)


def fast_sum(
    beams: Summand, tiles: Tiles, regions: Int[Array, " tiles"], sizes: Blocks, derivatives: int = 0
) -> Sum:
    """Return the `Sum` on all the tiles. Any JAX transformation applies.

    The field is correct only on tiles whose count of beams is within `sizes.capacity`.

    Args:
        beams: The beams.
        tiles: The tiles.
        regions: For each tile, the index of the region whose cut-off applies.
        sizes: The sizes and options of the sum.
        derivatives: The number of derivatives that the caller takes along one line in y, which is
            the `order` of `run_on_series`.
    """

    def on_all_tiles(series: Series, constants: tuple) -> tuple[Series, tuple]:
        constant_beams, tiles_and_regions = constants

        def on_tile(tile_and_region: tuple[Tiles, Array]) -> tuple[Series, tuple]:
            tile, region = tile_and_region
            return _series_on_tile(series, constant_beams, tile=tile, region=region, sizes=sizes)

        # Reverse mode keeps every tile's chosen beams, unless it is told to choose them again.
        bytes_per_beam = series[0][0].nbytes
        is_large = len(regions) * sizes.capacity * bytes_per_beam > KEPT_BYTES
        work = jax.checkpoint(on_tile) if is_large else on_tile
        return map_in_batches(work, tiles_and_regions, sizes.tiles)

    # The derivatives enter through the packed rows alone.
    constants = jax.lax.stop_gradient(beams), (tiles, regions)
    field, (counts, bandwidth) = run_on_series(
        on_all_tiles, beams.beams.rows.T, constants, derivatives
    )
    return Sum(field, counts, bandwidth)


def _series_on_tile(
    series: Series, beams: Summand, *, tile: Tiles, region: Array, sizes: Blocks
) -> tuple[Series, tuple[Array, Array]]:
    """Return the series of the field on one tile, and the tile's count of beams and bandwidth.

    `series` holds the packed beams, one in each row, followed by their derivatives. `beams` is used
    only to choose among those rows and to unpack them.
    """
    chosen, count, bandwidth = beams.choose(
        tile, region, size=sizes.capacity, diagonal=sizes.separable or sizes.diagonal
    )

    @jax.checkpoint
    def sum_of_step(step_series: Series, is_used: Array) -> Array:
        add_up = functools.partial(beams.add_up, tile, sizes, is_used)
        return jnp.stack(lift(add_up, step_series))

    def step(fields: Array, inputs: tuple[Array, Series, Array]) -> tuple[Array, None]:
        is_needed, step_series, is_used = inputs

        def add_step(fields: Array) -> Array:
            return fields + sum_of_step(step_series, is_used)

        # A GPU would wait on the host to take a branch.
        if devices.is_gpu():
            return add_step(fields), None
        return jax.lax.cond(is_needed, add_step, lambda fields: fields, fields), None

    def split_into_steps(array: Array) -> Array:
        return array.reshape(sizes.steps, sizes.beams, *array.shape[1:])

    step_is_needed = jnp.arange(sizes.steps) * sizes.beams < max_over_vmap(count)
    chosen_series = tuple(rows[chosen] for rows in series)
    beam_is_used = jnp.arange(sizes.capacity) < count
    inputs = (
        step_is_needed,
        tuple(split_into_steps(rows) for rows in chosen_series),
        split_into_steps(beam_is_used),
    )
    zero_fields = jnp.zeros((len(series), *tile.shape), complex)
    fields, _ = jax.lax.scan(step, zero_fields, inputs)
    return list(fields), (count, bandwidth)


def spectral_sum(
    weights: Complex[Array, " terms"],
    delays: Complex[Array, "nodes terms"],
    basis: Float[Array, "nodes frequencies"],
    count: Int[Array, ""],
) -> Complex[Array, " frequencies"]:
    """Return Σ weights·exp(i·delays·basis), the sum at one point for many frequencies.

    Args:
        weights: The weight of each term.
        delays: Each term's complex delay at a few nodes in frequency.
        basis: The matrix that takes the delays at the nodes to the phase at each frequency.
        count: The number of terms to sum. The later ones are padding.
    """
    terms_per_step = min(block_of_beams(basis.shape[1:], separable=False), len(weights))
    step_count = ceil_divide(len(weights), terms_per_step)

    @jax.checkpoint
    def add_step(spectrum: Array, step_weights: Array, step_delays: Array) -> Array:
        column = step_weights[:, None]
        column_parts = column.real, column.imag
        table = exponential_table(step_delays.T, basis)
        return spectrum + contract(column_parts, table)[0]

    def skip_step(spectrum: Array, step_weights: Array, step_delays: Array) -> Array:
        return spectrum

    def step(spectrum: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, None]:
        is_needed, step_weights, step_delays = inputs
        operands = spectrum, step_weights, step_delays
        # A GPU would wait on the host to take a branch.
        if devices.is_gpu():
            return add_step(*operands), None
        return jax.lax.cond(is_needed, add_step, skip_step, *operands), None

    def split_into_steps(array: Array) -> Array:
        padding = step_count * terms_per_step - len(array)
        padded = jnp.pad(array, [(0, padding)] + [(0, 0)] * (array.ndim - 1))
        return padded.reshape(step_count, terms_per_step, *padded.shape[1:])

    used_weights = jnp.where(jnp.arange(len(weights)) < count, weights, 0)
    step_is_needed = jnp.arange(step_count) * terms_per_step < max_over_vmap(count)
    inputs = step_is_needed, split_into_steps(used_weights), split_into_steps(delays.T)
    spectrum, _ = jax.lax.scan(step, jnp.zeros(basis.shape[1], complex), inputs)
    return spectrum

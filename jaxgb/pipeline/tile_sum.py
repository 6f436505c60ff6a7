"""The loops over tiles that drive every sum of Gaussians.

`sum_on_tiles` is the compiled loop. Inline, it takes all the tiles in one program. On the host,
each call takes a `Share` of them, so that threads can divide the work. `sum_in_groups` is the
host's loop for sources, which cuts both the tiles and the Gaussians into groups of one size.

A tile is a small group of points that sums only the Gaussians near it. An `Engine` runs stages, the
functions marked `@stage`, inline or one by one on the host (`runtime.engines`).
"""

import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..beams.sources import SourceGaussians
from ..numerics.matrices import AnyArray, total
from ..runtime import devices, jets
from ..runtime.checks import real_dtype
from ..runtime.engines import Engine, HostEngine, Stage, block_size
from ..runtime.indexing import in_blocks_of, joined, take
from ..runtime.programs import Fixed
from ..summation import kernel
from ..summation.readouts import Readout
from ..summation.tiles import Tiles

Share = Int[AnyArray, "3"]
"""The tiles that one call takes: the index of the first, the stride, and their number."""

# The memory for one beam at one point: an exponent's two parts, and one table of values at a time.
BYTES_PER_TERM = 26
# The memory for one point: the field, its sum so far, and the weights or the speed.
BYTES_PER_POINT = 48
# The neighbouring tiles in one call from the host. More tiles would have fewer Gaussians in common.
GROUP_TILES = 16
# The Gaussians in such a call. Fewer would leave each tile's last step half empty more often.
_GROUP_BEAMS = 8192
# Those Gaussians fill at least this many steps, since a small tile needs few of them.
_MIN_STEPS = 16


def bytes_per_term(sizes: kernel.Blocks) -> float:
    """Return `BYTES_PER_TERM`, halved if only the sum is in float32."""
    is_mixed = sizes.in_float32 and real_dtype() == np.float64
    return BYTES_PER_TERM / 2 if is_mixed else BYTES_PER_TERM


def sum_on_tiles(
    summand: kernel.Summand,
    readout: Readout,
    sizes: kernel.Blocks,
    share: Share | None,
    finish: Callable[[Readout, Array], Array] = lambda readout, field: field,
    derivatives: int = 0,
) -> kernel.Sum:
    """Return the sum on the readout's tiles, with `finish` applied to its field.

    Args:
        summand: The beams.
        readout: The tiles, and their regions.
        sizes: The sizes and options of the sum.
        share: The tiles to sum, or None for all. With None, any JAX transformation applies. With a
            share, each tile takes as many steps as it needs, which reverse mode cannot follow, and
            the other tiles are left at zero.
        finish: A function of the readout of some tiles and of the field on them. Its result must
            have the shape of that of `readout.on_tiles`.
        derivatives: As in `kernel.fast_sum`. It applies only without a share.
    """
    readout = readout.per_tile()
    if share is None:
        summed = kernel.fast_sum(
            summand, readout.tiles, readout.regions, sizes, derivatives=derivatives
        )
        return summed._replace(field=finish(readout, summed.field))

    rows = summand.beams.rows.T
    tile_count, dim = readout.tiles.center.shape

    def on_tile(tile_readout: Readout) -> kernel.Sum:
        # `over_share` keeps an axis of one tile, which the kernel does not expect.
        tile, region = jax.tree.map(
            lambda array: array[0], (tile_readout.tiles, tile_readout.regions)
        )
        summed = kernel.sum_on_tile(summand, rows, tile=tile, region=region, sizes=sizes)
        summed = jax.tree.map(lambda array: array[None], summed)
        return summed._replace(field=finish(tile_readout, summed.field))

    template = kernel.Sum(
        field=readout.on_tiles(jnp.zeros(readout.tiles.shape, complex)),
        counts=jnp.zeros(tile_count, np.int32),
        bandwidth=jnp.zeros((tile_count, dim)),
    )
    zeros = jax.tree.map(lambda array: jnp.zeros(array.shape, array.dtype), template)
    return over_share(on_tile, readout, share, zeros)


def over_share(work: Callable[[Any], Any], tiles: Any, share: Share, empty: Any) -> Any:
    """Apply `work` to each tile of a share, in a loop whose length is not static.

    Args:
        work: A function of one slice of `tiles`. Its argument and its result both keep a first
            axis of length 1.
        tiles: A pytree with the tiles on the first axis of every array.
        share: The tiles to take.
        empty: The initial results for all the tiles, which those outside the share keep.
    """

    def step(iteration: Array, results: Any) -> Any:
        # The share is (first, stride, count).
        index = share[0] + iteration * share[1]
        tile = jax.tree.map(lambda array: jax.lax.dynamic_slice_in_dim(array, index, 1), tiles)
        return jax.tree.map(
            lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, index, 0),
            results,
            work(tile),
        )

    count = share[2]
    return jax.lax.fori_loop(np.int32(0), count, step, empty)


def shares(tiles: int, threads: int) -> Int[np.ndarray, "threads 3"]:
    """Return a `Share` for each thread. The tiles are dealt out in turn, to even out the work."""
    rows = [(first, threads, len(range(first, tiles, threads))) for first in range(threads)]
    return np.array(rows, np.int32)


def shared_blocks(sizes: kernel.Blocks, shape: Sequence[int], max_beams: int) -> kernel.Blocks:
    """Return the sizes for summing a `Share`, one tile at a time and with no fixed capacity.

    Args:
        sizes: The planned sizes, whose options are kept.
        shape: The shape of the points in a tile.
        max_beams: The maximum number of beams in a step.
    """
    beams = kernel.block_of_beams(shape, sizes.separable)
    beams = beams // devices.VECTOR_WIDTH * devices.VECTOR_WIDTH
    return sizes._replace(beams=min(beams, max_beams), steps=0, tiles=1, times=1)


def sum_in_groups(
    engine: Engine,
    stage: Stage,
    shared: tuple,
    beams: SourceGaussians,
    tiles: Tiles,
    sizes: kernel.Blocks,
    *,
    omega: Any,
    cutoff: Any,
) -> tuple[Any, Int[AnyArray, " tiles"]]:
    """Return the sum of a source's Gaussians on each tile, and the number that each tile needed.

    Inline, this is one call to the `stage`. The host calls it on groups of one size: a few tiles,
    and a block of the beams that reach their box. So no number of tiles or of beams compiles
    anything new.

    Args:
        engine: The engine that runs the stage.
        stage: `stage(*shared, sizes, beams, tiles, share)` returns those sums and numbers.
        shared: The stage's leading arguments, which are the same in every call.
        beams: The Gaussians.
        tiles: The tiles.
        sizes: The planned sizes of the sum.
        omega: The angular frequency at which to judge how far a beam reaches.
        cutoff: The log of the height (amplitude) down to which a beam reaches.
    """
    if not isinstance(engine, HostEngine):
        return stage(*shared, sizes, beams, tiles, None)

    tile_count = len(tiles.center)
    detached_beams = jets.detached(beams)
    tiles_per_group = block_size(GROUP_TILES, tile_count)
    beams_per_call = block_size(_GROUP_BEAMS, len(detached_beams.height))
    beam_low, beam_high = detached_beams.boxes(omega, cutoff)
    call_sizes = shared_blocks(sizes, tiles.shape[1:], max_beams=beams_per_call // _MIN_STEPS)
    fixed = Fixed(*shared, call_sizes)

    # Each call is the index of a group of tiles, and the indices of some beams that reach it.
    groups = in_blocks_of(tiles_per_group, tiles, axis=0)
    calls = []
    for group_index, group in enumerate(groups):
        group_low = (group.center - group.half).min(0)
        group_high = (group.center + group.half).max(0)
        overlaps = ((beam_low < group_high[:, None]) & (group_low[:, None] < beam_high)).all(0)
        chosen = engine.where(overlaps)
        # A group that no beam reaches still gets one call, which gives its zeros.
        for first in range(0, max(len(chosen), 1), beams_per_call):
            calls.append((group_index, chosen[first : first + beams_per_call]))

    def run_call(call: tuple[int, np.ndarray]) -> Any:
        group_index, beam_indices = call
        # The padding repeats the first beam with a height of zero, so that no tile chooses it.
        block = take(beams, np.pad(beam_indices, (0, beams_per_call - len(beam_indices))))
        is_used = np.arange(beams_per_call) < len(beam_indices)
        block = block._replace(height=block.height * is_used)
        # The last group may be padded with tiles, which the share leaves out.
        used_tile_count = min(tiles_per_group, tile_count - group_index * tiles_per_group)
        [share] = shares(used_tile_count, threads=1)
        return engine.run_all(stage, fixed, [(block, groups[group_index], share)])[0]

    group_indices = [group_index for group_index, _ in calls]
    indexed_results = zip(group_indices, engine.in_threads(run_call, calls), strict=True)
    group_sums = [
        added([result for _, result in group_results])
        for _, group_results in itertools.groupby(indexed_results, key=operator.itemgetter(0))
    ]
    return joined(group_sums, tile_count, axis=0)


def added(results: Sequence[Any]) -> Any:
    """Return the sum of pytrees that have the same structure."""
    if len(results) > 1:
        return jax.tree.map(lambda *parts: total(parts), *results)
    return results[0]

"""The driver of every sum of Gaussians: over all tiles in one program, or a share at a time."""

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
from ..runtime import jets
from ..runtime.engines import Engine, HostEngine, Stage, block_size, in_blocks_of, joined, take
from ..runtime.programs import Fixed
from ..summation import kernel
from ..summation.readouts import Readout
from ..summation.tiles import Tiles

Share = Int[AnyArray, "3"]
"""The tiles that one call takes: the first, the stride, and how many."""

# An exponent's two parts, and one table of values at a time.
BYTES_PER_TERM = 26
# The field, its sum so far, and the weights or the speed.
BYTES_PER_POINT = 48
# One call from the host sums so many Gaussians on so many neighbouring tiles. Fewer Gaussians would
# leave each tile's last step half empty more often, and more tiles would share fewer of them.
GROUP_TILES = 16
_GROUP_BEAMS = 8192
# A step takes at most one in so many of those Gaussians, since a small tile wants few of them.
_MIN_STEPS = 16


def sum_on_tiles(
    summand: kernel.Summand,
    readout: Readout,
    sizes: kernel.Blocks,
    share: Share | None,
    finish: Callable[[Readout, Array], Array] = lambda readout, field: field,
    derivatives: int = 0,
) -> kernel.Sum:
    """`finish` of the sum on each tile, which must have the shape of the readout's `on_tiles`.

    Without a `share`, any transformation applies. With one, each tile takes as many steps as it
    needs, which reverse mode cannot follow, and the other tiles are left at zero.
    """
    readout = readout.per_tile()
    if share is None:
        summed = kernel.fast_sum(summand, readout.tiles, readout.regions, sizes, derivatives)
        return summed._replace(field=finish(readout, summed.field))
    rows, (count, n) = summand.beams.rows.T, readout.tiles.center.shape

    def on_tile(one: Readout) -> kernel.Sum:
        tile, region = jax.tree.map(lambda a: a[0], (one.tiles, one.regions))
        summed = jax.tree.map(
            lambda a: a[None], kernel.sum_on_tile(summand, rows, tile, region, sizes)
        )
        return summed._replace(field=finish(one, summed.field))

    parts = readout.on_tiles(jnp.zeros(readout.tiles.shape, complex))
    empty = kernel.Sum(parts, jnp.zeros(count, np.int32), jnp.zeros((count, n)))
    return over_share(
        on_tile, readout, share, jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), empty)
    )


def over_share(work: Callable[[Any], Any], tiles: Any, share: Share, empty: Any) -> Any:
    """The `empty` results, with those of `work` on each tile of the share. It keeps that axis."""

    def step(k: Array, results: Any) -> Any:
        index = share[0] + k * share[1]
        one = jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, index, 1), tiles)
        return jax.tree.map(
            lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, index, 0),
            results,
            work(one),
        )

    return jax.lax.fori_loop(np.int32(0), share[2], step, empty)


def shares(tiles: int, threads: int) -> Int[np.ndarray, "threads 3"]:
    return np.array([(k, threads, len(range(k, tiles, threads))) for k in range(threads)], np.int32)


def shared_blocks(sizes: kernel.Blocks, shape: Sequence[int], beams: int) -> kernel.Blocks:
    """The sizes for a `Share` of tiles of `shape` points, with up to so many `beams` a step."""
    beams = min(kernel.block_of_beams(shape, sizes.separable) // 8 * 8, beams)
    return sizes._replace(beams=beams, steps=0, tiles=1, times=1)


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
    """`stage(*shared, sizes, beams, tiles, share)`, which gives each tile's sum and count of beams.

    The host calls it on groups of one size: a few tiles, and beams that at the frequency `omega`
    are above the `cutoff` somewhere in their box. So any number of either compiles nothing new.
    """
    if not isinstance(engine, HostEngine):
        return stage(*shared, sizes, beams, tiles, None)
    count, plain = len(tiles.center), jets.detached(beams)
    width, size = block_size(GROUP_TILES, count), block_size(_GROUP_BEAMS, len(plain.height))
    low, high = plain.boxes(omega, cutoff)
    fixed = Fixed(*shared, shared_blocks(sizes, tiles.shape[1:], size // _MIN_STEPS))

    groups, calls = in_blocks_of(width, tiles, axis=0), []
    for index, group in enumerate(groups):
        first, last = (group.center - group.half).min(0), (group.center + group.half).max(0)
        chosen = engine.where(((low < last[:, None]) & (first[:, None] < high)).all(0))
        calls += [(index, chosen[k : k + size]) for k in range(0, max(len(chosen), 1), size)]

    def on_block(call: tuple[int, np.ndarray]) -> Any:
        index, picked = call
        block = take(beams, np.pad(picked, (0, size - len(picked))))
        block = block._replace(height=block.height * (np.arange(size) < len(picked)))
        share = shares(min(width, count - index * width), 1)[0]
        return engine.run_all(stage, fixed, [(block, groups[index], share)])[0]

    results = zip((index for index, _ in calls), engine.in_threads(on_block, calls), strict=True)
    by_group = itertools.groupby(results, operator.itemgetter(0))
    return joined([added([result for _, result in group]) for _, group in by_group], count, axis=0)


def added(results: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *parts: total(parts), *results) if results[1:] else results[0]

"""Loops in even batches, and loops whose k-th derivative costs k² and not 3ᵏ times as much.

k nested forward derivatives in one direction make 2ᵏ copies of every value, of which k + 1 differ.
XLA merges the copies in straight code, but not in what a loop carries. So a loop is written for a
series, the list of a value and its derivatives, and `on_line` lengthens that at each `jax.jvp`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ..runtime import devices
from ..runtime.memory import KEPT_BYTES
from .matrices import AnyArray, namespace

Series = Sequence[Any]

# A CPU scatters slowly. So in a mask longer than this, few places are searched for, so many at
# once.
_LONG_MASK, _SEARCHED = 2**14, 512


def lift(function: Callable[[Any], Any], series: Series) -> list[Any]:
    """The derivatives of function(x(r)), from those of x(r)."""
    if len(series) == 1:
        return [function(series[0])]
    values, slopes = jax.jvp(lambda *lower: lift(function, lower), series[:-1], series[1:])
    return [*values, slopes[-1]]


def on_line(
    loop: Callable[[Series, Any], tuple[Series, Any]], x: Any, fixed: Any, order: int
) -> tuple[Any, Any]:
    """`loop([x], fixed)`, whose second result, like `fixed`, has no derivative.

    The innermost `order` derivatives of the caller must be forward, and along one direction.
    """

    @eqx.filter_custom_jvp
    def call(series: Series, fixed: Any) -> tuple[Series, Any]:
        return loop(series, fixed)

    @call.def_jvp
    def lengthen(primals: tuple, tangents: tuple) -> tuple:
        series, fixed = primals
        top = eqx.combine(tangents[0][-1], jax.tree.map(jnp.zeros_like, series[-1]))
        results, extra = (call if len(series) < order else loop)((*series, top), fixed)
        return (results[:-1], extra), (results[1:], jax.tree.map(lambda _: None, extra))

    results, extra = (call if order else loop)((x,), fixed)
    return results[0], extra


def map_in_batches(function: Callable, items: Any, batch: int) -> Any:
    """`jax.lax.map` in batches of one size: a shorter last one would be compiled apart."""
    count = len(jax.tree.leaves(items)[0])
    if min(batch, count) == 1:
        return jax.lax.map(function, items)
    batches = -(-count // batch)
    index = np.resize(np.arange(count), (batches, -(-count // batches)))
    result = jax.lax.map(jax.vmap(function), jax.tree.map(lambda a: jnp.asarray(a)[index], items))
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], result)


@jax.custom_batching.custom_vmap
def largest(count: Int[Array, ""]) -> Int[Array, ""]:
    """The largest count over every enclosing `vmap`, so that a branch on it stays a branch."""
    return count


@largest.def_vmap
def _largest_vmap(size: int, batched: list[bool], count: Array) -> tuple[Array, bool]:
    return largest(count.max()), False


def first_true(mask: Bool[AnyArray, " all"], size: int) -> tuple[Int[AnyArray, " size"], AnyArray]:
    """The first `size` places where `mask` is true, and how many there are in all.

    NumPy needs no static size, and gives all the places, or if there are none, one of padding.
    """
    if isinstance(mask, np.ndarray):
        places = np.flatnonzero(mask)
        return places if len(places) else np.zeros(1, int), np.int32(len(places))
    if len(mask) > _LONG_MASK and 4 * size < len(mask) and not devices.is_gpu():
        return _first_of_few(mask, size)
    rank = jnp.cumsum(mask, dtype=np.int32)
    places = jnp.arange(len(mask), dtype=np.int32)
    chosen = jnp.zeros(size, np.int32).at[jnp.where(mask, rank - 1, size)].set(places, mode="drop")
    return chosen, rank[-1]


def _first_of_few(
    mask: Bool[Array, " all"], size: int
) -> tuple[Int[Array, " size"], Int[Array, ""]]:
    """The same by searching for each place, among words of 32 bits and then within its word."""
    bits = jnp.pad(mask, (0, -len(mask) % 32)).reshape(-1, 32).astype(np.uint32)
    words = jnp.sum(bits << np.arange(32, dtype=np.uint32)[None], 1, dtype=np.uint32)
    ends = jnp.cumsum(jax.lax.population_count(words).astype(np.int32))
    starts = jnp.concatenate([jnp.zeros(1, np.int32), ends[:-1]])

    def find(first: Array) -> Array:
        rank = first + np.arange(_SEARCHED, dtype=np.int32)
        word = last_at_most(starts[:, None], jnp.zeros_like(rank), rank)
        left, place = (rank - starts[word]).astype(np.uint32), jnp.zeros(_SEARCHED, np.uint32)
        for width in np.array([16, 8, 4, 2, 1], np.uint32):
            below = jax.lax.population_count((words[word] >> place) & ((1 << width) - 1))
            left, place = (
                jnp.where(left >= below, a, b)
                for a, b in ((left - below, left), (place + width, place))
            )
        return jnp.where(rank < ends[-1], 32 * word + place.astype(np.int32), 0)

    def find_if_any(first: Array) -> Array:
        none = jnp.zeros(_SEARCHED, np.int32)
        return jax.lax.cond(first < largest(ends[-1]), find, lambda _: none, first)

    firsts = np.arange(0, size, _SEARCHED, dtype=np.int32)
    return jax.lax.map(find_if_any, firsts).ravel()[:size], ends[-1]


def last_at_most(table: AnyArray, columns: AnyArray, values: AnyArray) -> Int[AnyArray, "..."]:
    """In each of these ascending `columns` of `table`, the last row that is ≤ the value, or 0."""
    xp, entries = namespace(table), table.ravel()

    def halve(low: AnyArray, stride: AnyArray) -> AnyArray:
        trial = xp.minimum(low + stride, len(table) - 1)
        return xp.where(entries[trial * table.shape[1] + columns] <= values, trial, low)

    strides = 2 ** np.arange(len(table).bit_length(), dtype=np.int32)[::-1]
    first = xp.zeros(values.shape, np.int32)
    if xp is np:
        return functools.reduce(halve, strides, first)
    return jax.lax.scan(lambda *a: (halve(*a), None), first, jnp.asarray(strides))[0]


def least_from_here(table: AnyArray) -> AnyArray:
    """In each row, the minimum over that row and all later ones."""
    if namespace(table) is np:
        # Several times as quick as `np.minimum.accumulate`, which would go column by column.
        least = np.array(table)
        for row in range(len(least) - 2, -1, -1):
            np.minimum(least[row], least[row + 1], out=least[row])
        return least
    return jax.lax.cummin(table, reverse=True)


def recomputed(function: Callable, count: int) -> Callable:
    """For a loop of `count` turns, of which reverse mode would otherwise keep the work of all."""
    return jax.checkpoint(function) if count > 1 else function


def checkpointed_scan(step: Callable, carry: Any, items: Any) -> tuple[Any, Any]:
    """`jax.lax.scan`, of which reverse mode keeps the carries, or for n large ones about 2√n."""
    count = len(jax.tree.leaves(items)[0])
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(carry))
    step = jax.checkpoint(step, prevent_cse=False)
    if count * size <= KEPT_BYTES:
        return jax.lax.scan(step, carry, items)
    runs = max(k for k in range(1, math.isqrt(count) + 1) if count % k == 0)
    items = jax.tree.map(lambda a: a.reshape(runs, -1, *a.shape[1:]), items)
    run = jax.checkpoint(functools.partial(jax.lax.scan, step), prevent_cse=False)
    carry, results = jax.lax.scan(run, carry, items)
    return carry, jax.tree.map(lambda a: a.reshape(count, *a.shape[2:]), results)


def map_blocks(work: Callable, items: Any, blocks: int, width: int) -> Any:
    """`work` on so many `blocks` of the last axis of `items`, each of that `width`."""
    count = jax.tree.leaves(items)[0].shape[-1]
    if blocks == 1 and width == count:
        return work(items)

    def split(array: Array) -> Array:
        padded = jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, blocks * width - count)], "edge")
        return jnp.moveaxis(padded.reshape(*array.shape[:-1], blocks, width), -2, 0)

    def join(array: Array) -> Array:
        return jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], -1)[..., :count]

    return jax.tree.map(join, jax.lax.map(work, jax.tree.map(split, items)))


def in_blocks(work: Callable, items: Any, most: int) -> Any:
    """The same on equal blocks, each at `most` so wide."""
    count = jax.tree.leaves(items)[0].shape[-1]
    blocks = -(-count // most)
    return map_blocks(work, items, blocks, -(-count // blocks))


def repeat_while(goes_on: Callable, step: Callable, state: Any, most: int) -> Any:
    """`step(turn, state)`, at `most` so often. It must change nothing once `goes_on` is false.

    A GPU takes every turn, since in a loop of unknown length it would wait for the host at each.
    """
    if devices.is_gpu():
        return jax.lax.fori_loop(np.int32(0), np.int32(most), step, state)
    return jax.lax.while_loop(
        lambda carry: (carry[0] < most) & goes_on(carry[1]),
        lambda carry: (carry[0] + 1, step(*carry)),
        (np.int32(0), state),
    )[1]


def computed_once(tree: Any, one: Array) -> Any:
    """The same arrays, divided by `one`: a row of ones that the compiler cannot see.

    On a CPU, XLA repeats a chain of cheap operations for each array that needs its result, and
    ignores `optimization_barrier`. It never repeats a division.
    """

    def divided(array: Array) -> Array:
        if array.dtype == bool:
            return divided(array.astype(one.dtype)) > 0
        return array / jnp.broadcast_to(one, array.shape)

    return tree if devices.is_gpu() else jax.tree.map(divided, tree)


def select(mask: Bool[Array, "..."], first: Any, second: Any) -> Any:
    """`where` on every array of two pytrees. The mask is along their last axes."""
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.broadcast_to(mask, a.shape), a, b), first, second
    )


def occurrences(keys: Int[np.ndarray, " items"]) -> Int[np.ndarray, " items"]:
    """For each item, how many before it have the same key."""
    order, counts = np.argsort(keys, kind="stable"), np.empty(len(keys), int)
    counts[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return counts

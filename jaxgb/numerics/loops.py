"""Loops and searches, in the forms that compile and differentiate cheaply.

There are four groups of functions:

- `lift` and `run_on_series` give a loop a k-th derivative that costs k² and not 3ᵏ times as much.
- `map_in_batches`, `map_blocks`, `in_blocks`, `checkpointed_scan` and `repeat_while` are loops.
- `first_true`, `last_at_most`, `suffix_minimum` and `occurrences` are searches.
- `max_over_vmap`, `computed_once` and `select` are for use in the bodies of loops.

k nested forward derivatives in one direction make 2ᵏ copies of every value, of which k + 1 differ.
XLA merges the copies in straight code, but not in what a loop carries. So a loop is written for a
`Series`, the list of a value and its derivatives, and `run_on_series` lengthens that at each
`jax.jvp`.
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
from ..runtime.indexing import ceil_divide
from ..runtime.memory import KEPT_BYTES
from .matrices import AnyArray, namespace

Series = Sequence[Any]
"""A pytree x(r), followed by its successive derivatives in one scalar r."""

# A CPU scatters slowly. So in a mask longer than this, `first_true` searches for each index.
_LONG_MASK = 2**14
# A search costs more per index than a scatter, so the mask must be this many times the result.
_MIN_SPARSITY = 4
# This many indices are searched for at once. Batches past the last true entry are skipped.
_SEARCH_BATCH = 512
# The search packs the mask into words of type uint32.
_WORD_BITS = 32


def lift(function: Callable[[Any], Any], series: Series) -> list[Any]:
    """Return the series of function(x(r)), from the `series` of x(r)."""
    if len(series) == 1:
        return [function(series[0])]
    values, slopes = jax.jvp(lambda *lower: lift(function, lower), series[:-1], series[1:])
    return [*values, slopes[-1]]


def run_on_series(
    loop: Callable[[Series, Any], tuple[Series, Any]], x: Any, fixed: Any, order: int
) -> tuple[Any, Any]:
    """Run `loop([x], fixed)`, and differentiate it by running it on a longer series.

    Args:
        loop: A function from a series and `fixed` to a series of the same length and an auxiliary
            result, which has no derivative.
        x: The pytree that is differentiated.
        fixed: A pytree that has no derivative.
        order: The number of derivatives to take in this way. The innermost `order` derivatives of
            the caller must be forward, and along one direction.

    Returns:
        The value in the series that `loop` returns, and its auxiliary result.
    """

    @eqx.filter_custom_jvp
    def call(series: Series, fixed: Any) -> tuple[Series, Any]:
        return loop(series, fixed)

    @call.def_jvp
    def lengthen(primals: tuple, tangents: tuple) -> tuple:
        # The tangent of a series is the same series shifted by one, so only its last entry is new.
        series, fixed = primals
        highest = eqx.combine(tangents[0][-1], jax.tree.map(jnp.zeros_like, series[-1]))
        run_longer = call if len(series) < order else loop
        results, auxiliary = run_longer((*series, highest), fixed)
        no_tangent = jax.tree.map(lambda _: None, auxiliary)
        return (results[:-1], auxiliary), (results[1:], no_tangent)

    run = call if order else loop
    results, auxiliary = run((x,), fixed)
    return results[0], auxiliary


def map_in_batches(function: Callable, items: Any, batch: int) -> Any:
    """Map `function` over the first axis of `items`, at most `batch` items at a time.

    Unlike `jax.lax.map`, this makes all batches of one size, by repeating the first items. A
    shorter last batch would be compiled separately.
    """
    count = len(jax.tree.leaves(items)[0])
    if min(batch, count) == 1:
        return jax.lax.map(function, items)
    batch_count = ceil_divide(count, batch)
    indices = np.resize(np.arange(count), (batch_count, ceil_divide(count, batch_count)))
    batches = jax.tree.map(lambda leaf: jnp.asarray(leaf)[indices], items)
    results = jax.lax.map(jax.vmap(function), batches)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)


@jax.custom_batching.custom_vmap
def max_over_vmap(count: Int[Array, ""]) -> Int[Array, ""]:
    """Return the maximum over every enclosing `vmap`, so that a branch on it stays a branch."""
    return count


@max_over_vmap.def_vmap
def _largest_vmap(size: int, batched: list[bool], count: Array) -> tuple[Array, bool]:
    return max_over_vmap(count.max()), False


def first_true(mask: Bool[AnyArray, " all"], size: int) -> tuple[Int[AnyArray, " size"], AnyArray]:
    """Return the first `size` indices where `mask` is true, and how many there are in all.

    The indices are padded with zeros. NumPy needs no static size, so for a NumPy mask all the
    indices are returned, or one entry of padding if there are none.
    """
    if isinstance(mask, np.ndarray):
        indices = np.flatnonzero(mask)
        true_count = np.int32(len(indices))
        return (indices if len(indices) else np.zeros(1, int)), true_count
    if len(mask) > _LONG_MASK and _MIN_SPARSITY * size < len(mask) and not devices.is_gpu():
        return _first_true_by_search(mask, size)
    running_count = jnp.cumsum(mask, dtype=np.int32)
    indices = jnp.arange(len(mask), dtype=np.int32)
    padding = jnp.zeros(size, np.int32)
    # The false entries are sent out of bounds, where the scatter drops them.
    destinations = jnp.where(mask, running_count - 1, size)
    return padding.at[destinations].set(indices, mode="drop"), running_count[-1]


def _first_true_by_search(
    mask: Bool[Array, " all"], size: int
) -> tuple[Int[Array, " size"], Int[Array, ""]]:
    """Compute `first_true` by a binary search among words of bits, and then one within a word."""
    bits = jnp.pad(mask, (0, -len(mask) % _WORD_BITS)).reshape(-1, _WORD_BITS).astype(np.uint32)
    words = jnp.sum(bits << np.arange(_WORD_BITS, dtype=np.uint32)[None], 1, dtype=np.uint32)
    # The rank of a true entry is the number of true entries before it. Word w holds the ranks from
    # starts[w] up to ends[w].
    ends = jnp.cumsum(jax.lax.population_count(words).astype(np.int32))
    starts = jnp.concatenate([jnp.zeros(1, np.int32), ends[:-1]])

    def search(first_rank: Array) -> Array:
        rank = first_rank + np.arange(_SEARCH_BATCH, dtype=np.int32)
        word = last_at_most(starts[:, None], jnp.zeros_like(rank), rank)
        # The entry is the true bit that follows `skip` others, counted from the position `bit`.
        skip = (rank - starts[word]).astype(np.uint32)
        bit = jnp.zeros(_SEARCH_BATCH, np.uint32)
        for half_width in np.array([16, 8, 4, 2, 1], np.uint32):
            lower_half = (words[word] >> bit) & ((1 << half_width) - 1)
            lower_count = jax.lax.population_count(lower_half)
            upper_skip = skip - lower_count
            upper_bit = bit + half_width
            next_skip = jnp.where(skip >= lower_count, upper_skip, skip)
            bit = jnp.where(skip >= lower_count, upper_bit, bit)
            skip = next_skip
        return jnp.where(rank < ends[-1], _WORD_BITS * word + bit.astype(np.int32), 0)

    def search_if_needed(first_rank: Array) -> Array:
        padding = jnp.zeros(_SEARCH_BATCH, np.int32)
        return jax.lax.cond(
            first_rank < max_over_vmap(ends[-1]), search, lambda _: padding, first_rank
        )

    first_ranks = np.arange(0, size, _SEARCH_BATCH, dtype=np.int32)
    return jax.lax.map(search_if_needed, first_ranks).ravel()[:size], ends[-1]


def last_at_most(table: AnyArray, columns: AnyArray, values: AnyArray) -> Int[AnyArray, "..."]:
    """Return, by binary search, the last row whose entry is at most each value, or 0 if none is.

    Args:
        table: A matrix whose columns are ascending.
        columns: The column in which to search for each value.
        values: The values to search for.
    """
    xp = namespace(table)
    entries = table.ravel()

    def advance(row: AnyArray, stride: AnyArray) -> AnyArray:
        trial_row = xp.minimum(row + stride, len(table) - 1)
        return xp.where(entries[trial_row * table.shape[1] + columns] <= values, trial_row, row)

    strides = 2 ** np.arange(len(table).bit_length(), dtype=np.int32)[::-1]
    first_row = xp.zeros(values.shape, np.int32)
    if xp is np:
        return functools.reduce(advance, strides, first_row)
    last_row, _ = jax.lax.scan(
        lambda row, stride: (advance(row, stride), None), first_row, jnp.asarray(strides)
    )
    return last_row


def suffix_minimum(table: AnyArray) -> AnyArray:
    """Return, in each row, the minimum over that row and all later ones."""
    if namespace(table) is np:
        # Several times as quick as `np.minimum.accumulate`, which would go column by column.
        minima = np.array(table)
        for row in range(len(minima) - 2, -1, -1):
            np.minimum(minima[row], minima[row + 1], out=minima[row])
        return minima
    return jax.lax.cummin(table, reverse=True)


def checkpointed_scan(step: Callable, carry: Any, items: Any) -> tuple[Any, Any]:
    """Run `jax.lax.scan` so that reverse mode keeps only the carries, and recomputes the steps.

    If the n carries are too large to keep, the scan is nested, and about 2√n of them are kept.
    """
    count = len(jax.tree.leaves(items)[0])
    carry_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(carry))
    # Inside a scan, common subexpression elimination (CSE) cannot undo the recomputation anyway,
    # and preventing it would block fusion.
    step = jax.checkpoint(step, prevent_cse=False)
    if count * carry_bytes <= KEPT_BYTES:
        return jax.lax.scan(step, carry, items)
    # The length of the outer scan is the largest divisor of n that is at most √n.
    outer_length = max(k for k in range(1, math.isqrt(count) + 1) if count % k == 0)
    items = jax.tree.map(lambda leaf: leaf.reshape(outer_length, -1, *leaf.shape[1:]), items)
    inner_scan = jax.checkpoint(functools.partial(jax.lax.scan, step), prevent_cse=False)
    carry, results = jax.lax.scan(inner_scan, carry, items)
    return carry, jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[2:]), results)


def map_blocks(work: Callable, items: Any, blocks: int, width: int) -> Any:
    """Apply `work` to one block of the last axis of `items` after another, and join the results.

    Args:
        work: A function from a block of `items` to a pytree with the same last axis.
        items: A pytree of arrays that share their last axis.
        blocks: The number of blocks.
        width: The length of each block. The last item is repeated to fill the blocks.
    """
    count = jax.tree.leaves(items)[0].shape[-1]
    if blocks == 1 and width == count:
        return work(items)

    def split(array: Array) -> Array:
        # The axes go from (..., count) to (blocks, ..., width), and `join` takes them back.
        padded = jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, blocks * width - count)], "edge")
        return jnp.moveaxis(padded.reshape(*array.shape[:-1], blocks, width), -2, 0)

    def join(array: Array) -> Array:
        return jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], -1)[..., :count]

    return jax.tree.map(join, jax.lax.map(work, jax.tree.map(split, items)))


def in_blocks(work: Callable, items: Any, max_width: int) -> Any:
    """Run `map_blocks` on the fewest equal blocks that are at most `max_width` long."""
    count = jax.tree.leaves(items)[0].shape[-1]
    blocks = ceil_divide(count, max_width)
    return map_blocks(work, items, blocks, width=ceil_divide(count, blocks))


def repeat_while(condition: Callable, step: Callable, state: Any, max_steps: int) -> Any:
    """Repeat `state = step(iteration, state)` while `condition(state)`, at most `max_steps` times.

    A GPU takes all the steps, since in a loop of unknown length it would wait for the host at each.
    So `step` must change nothing once the condition is false.
    """
    if devices.is_gpu():
        return jax.lax.fori_loop(np.int32(0), np.int32(max_steps), step, state)

    def should_continue(carry: tuple) -> Array:
        iteration, state = carry
        return (iteration < max_steps) & condition(state)

    def advance(carry: tuple) -> tuple:
        iteration, state = carry
        return iteration + 1, step(iteration, state)

    _, final_state = jax.lax.while_loop(should_continue, advance, (np.int32(0), state))
    return final_state


def computed_once(tree: Any, one: Array) -> Any:
    """Return the same arrays, in a form that keeps XLA from computing them again for each use.

    On a CPU, XLA repeats a chain of cheap operations for each array that needs its result, and
    ignores `optimization_barrier`. It never repeats a division, so the arrays are divided by 1.

    Args:
        tree: A pytree of arrays.
        one: A row of ones whose value the compiler cannot see.
    """

    def divided(array: Array) -> Array:
        if array.dtype == bool:
            return divided(array.astype(one.dtype)) > 0
        return array / jnp.broadcast_to(one, array.shape)

    return tree if devices.is_gpu() else jax.tree.map(divided, tree)


def select(mask: Bool[Array, "..."], first: Any, second: Any) -> Any:
    """Take the pytree `first` where `mask` is true, and `second` elsewhere, along the last axes."""
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.broadcast_to(mask, a.shape), a, b), first, second
    )


def occurrences(keys: Int[np.ndarray, " items"]) -> Int[np.ndarray, " items"]:
    """Return, for each item, the number of earlier items that have the same key."""
    order = np.argsort(keys, kind="stable")
    sorted_keys = keys[order]
    counts = np.empty(len(keys), int)
    counts[order] = np.arange(len(keys)) - np.searchsorted(sorted_keys, sorted_keys)
    return counts

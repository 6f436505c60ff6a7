"""Index, split and join pytrees of arrays, as a pipeline does between its stages.

Each function treats all the arrays of a pytree alike, so the derivatives in `jets` follow their
values. `take` and `take_from_table` support both NumPy and JAX. The others are for the host.

`engines` describes stages, the separately compiled parts of a pipeline, and the engines that run
them.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from . import jets

T = TypeVar("T")


def take(tree: T, index: Any) -> T:
    """Return `array[..., index]` for every array of `tree`."""
    is_integer_array = isinstance(index, np.ndarray) and index.dtype.kind == "i"

    def take_entries(array: Any) -> Any:
        # NumPy's `take` is several times faster than its indexing, and keeps rows contiguous.
        if is_integer_array and isinstance(array, np.ndarray):
            return array.take(index, -1)
        return array[..., index]

    return jax.tree.map(take_entries, tree)


def take_from_table(tree: T, row: Any, column: Any) -> T:
    """Return `array[..., row, column]` for every array. All must have rows of the same length."""
    num_columns = jax.tree.leaves(tree)[0].shape[-1]
    flat_index = row * num_columns + column
    flat_tree = jax.tree.map(lambda array: array.reshape(*array.shape[:-2], -1), tree)
    return take(flat_tree, flat_index)


def assign(target: Any, index: tuple, values: Any) -> None:
    """Set `array[index]` in place, for every NumPy array of `target`.

    The `target` must have a jet wherever the `values` do.
    """
    target, values = jets.alike([target, values])
    for array, part in zip(jax.tree.leaves(target), jax.tree.leaves(values), strict=True):
        array[index] = part


def in_blocks_of(size: int, items: Any, axis: int = -1) -> list[Any]:
    """Split the items into blocks of one size, along the first axis (0) or the last (−1).

    The last item is repeated to fill the last block.
    """
    leaves, structure = jax.tree.flatten(items)
    count = leaves[0].shape[axis]
    indices: list[Any] = [slice(first, first + size) for first in range(0, count - size + 1, size)]
    if count % size:
        last_block_start = count // size * size
        indices.append(np.minimum(np.arange(size) + last_block_start, count - 1))
    if axis == 0:
        return [structure.unflatten([leaf[index] for leaf in leaves]) for index in indices]
    return [take(items, index) for index in indices]


def joined(blocks: Sequence[T], count: int, axis: int = -1) -> T:
    """Undo `in_blocks_of`: join the blocks, and keep the first `count` items."""
    index = slice(count) if axis == 0 else (..., slice(count))
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis)[index], *blocks)


def concatenated(parts: Sequence[T]) -> T:
    """Join pytrees, such as the results of `Engine.in_parts`, along their last axis."""
    if len(parts) == 1:
        return parts[0]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, -1), *parts)


def ceil_divide(numerator: Any, denominator: int) -> Any:
    """Return the quotient, rounded up. The numerator is an integer, or an array of them."""
    return -(-numerator // denominator)

"""Array layouts for compiled code: a pytree as one array, and padding to shared sizes."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..runtime.pytrees import Module
from .matrices import AnyArray, namespace

# A rounded count keeps this many leading bits, so a large one grows by at most an eighth.
_SIGNIFICANT_BITS = 4
# A rounded count is a multiple of 2 to this power, so that small counts share their code too.
_MIN_UNIT_BITS = 3


class Packed(Module):
    """A pytree of arrays that share their last axis, as the rows of one real array.

    Picking some of the columns is then one copy, and passing them on takes one argument.

    Attributes:
        rows: The leaves, in order. A complex leaf has its real rows and then its imaginary ones.
        tree: The structure of the pytree.
        leaves: For each leaf, its shape without the last axis, and its `dtype.kind`.
    """

    rows: Float[AnyArray, "rows columns"]
    tree: Any = eqx.field(static=True)
    leaves: tuple[tuple[tuple[int, ...], str], ...] = eqx.field(static=True)

    def unpack(self, rows: AnyArray = None) -> Any:
        """Return the pytree, from `self.rows` or from other `rows` with the same layout."""
        rows = self.rows if rows is None else rows
        row_counts = []
        for shape, kind in self.leaves:
            part_count = 2 if kind == "c" else 1
            row_counts += [math.prod(shape)] * part_count

        if namespace(rows) is np:
            parts = iter(np.split(rows, np.cumsum(row_counts)[:-1]))
            make_complex = _numpy_complex
        else:
            parts = iter(jax.lax.split(rows, row_counts))
            make_complex = jax.lax.complex

        leaves = []
        for shape, kind in self.leaves:
            leaf = next(parts)
            if kind == "c":
                leaf = make_complex(leaf, next(parts))
            elif kind == "b":
                leaf = leaf > 0
            leaves.append(leaf.reshape(*shape, -1))
        return self.tree.unflatten(leaves)


def _numpy_complex(real: Any, imag: Any) -> np.ndarray:
    """Return real + i·imag without arithmetic, which would warn if a part is infinite."""
    return np.stack([real, imag], -1).view(np.result_type(real, np.complex64))[..., 0]


def pack(tree: Any) -> Packed:
    """Pack a pytree of real, complex or Boolean arrays that share their last axis."""
    leaves, structure = jax.tree.flatten(tree)
    parts = []
    for leaf in leaves:
        parts += [leaf.real, leaf.imag] if leaf.dtype.kind == "c" else [leaf]
    rows = jnp.concatenate([part.reshape(-1, part.shape[-1]).astype(float) for part in parts])
    return Packed(rows, structure, tuple((leaf.shape[:-1], leaf.dtype.kind) for leaf in leaves))


def pad_to(array: AnyArray, shape: Sequence[int], mode: Any = "edge", *, last: bool = False) -> Any:
    """Return a NumPy array whose first axes are padded at their ends to `shape`.

    Args:
        array: The array to pad.
        shape: The new lengths of the padded axes.
        mode: As in `np.pad`.
        last: Whether to pad the last axes instead of the first.
    """
    if last:
        padded_shape = (*array.shape[: -len(shape)], *shape)
    else:
        padded_shape = (*shape, *array.shape[len(shape) :])
    return np.pad(array, [(0, extra) for extra in np.subtract(padded_shape, array.shape)], mode)


def rounded_count(count: int) -> int:
    """Round an array's length up a little, so that similar problems share their compiled code."""
    unit = 1 << max(count.bit_length() - _SIGNIFICANT_BITS, _MIN_UNIT_BITS)
    return max(-(-count // unit), 1) * unit

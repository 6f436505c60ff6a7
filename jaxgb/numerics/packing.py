"""A pytree of arrays that share their last axis, as the rows of one real array."""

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


class Packed(Module):
    """Picking some of the columns is then one copy, and handing them over one argument."""

    rows: Float[AnyArray, "rows columns"]
    tree: Any = eqx.field(static=True)
    leaves: tuple[tuple[tuple[int, ...], str], ...] = eqx.field(static=True)

    def unpack(self, rows: AnyArray = None) -> Any:
        """The pytree, of these rows or of others like them."""
        rows = self.rows if rows is None else rows
        sizes = [math.prod(shape) for shape, kind in self.leaves for _ in range(1 + (kind == "c"))]
        host, leaves = namespace(rows) is np, []
        parts = iter(np.split(rows, np.cumsum(sizes)[:-1]) if host else jax.lax.split(rows, sizes))
        for shape, kind in self.leaves:
            leaf = next(parts)
            if kind == "c":
                leaf = (_complex if host else jax.lax.complex)(leaf, next(parts))
            leaves.append((leaf > 0 if kind == "b" else leaf).reshape(*shape, -1))
        return self.tree.unflatten(leaves)


def _complex(real: Any, imag: Any) -> np.ndarray:
    """With no arithmetic, which would warn of an infinite part."""
    return np.stack([real, imag], -1).view(np.result_type(real, np.complex64))[..., 0]


def pack(tree: Any) -> Packed:
    """The leaves may be real, complex or Boolean."""
    leaves, structure = jax.tree.flatten(tree)
    parts = [part for a in leaves for part in ([a.real, a.imag] if a.dtype.kind == "c" else [a])]
    rows = jnp.concatenate([part.reshape(-1, part.shape[-1]).astype(float) for part in parts])
    return Packed(rows, structure, tuple((a.shape[:-1], a.dtype.kind) for a in leaves))


def pad_to(array: AnyArray, shape: Sequence[int], mode: Any = "edge", *, last: bool = False) -> Any:
    """A NumPy array whose first axes, or `last` ones, are lengthened to `shape`."""
    rest = array.shape[: -len(shape)] if last else array.shape[len(shape) :]
    whole = (*rest, *shape) if last else (*shape, *rest)
    return np.pad(array, [(0, extra) for extra in np.subtract(whole, array.shape)], mode)


def rounded_count(count: int) -> int:
    """Up by at most an eighth, so that nearby plans share their code."""
    unit = 1 << max(count.bit_length() - 4, 3)
    return max(-(-count // unit), 1) * unit

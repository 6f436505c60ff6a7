"""Tables that are padded to a few lengths, so that tables of other lengths share compiled code."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .matrices import AnyArray, namespace

# The shortest padded table. Comparing a point with so many edges is as quick as a search.
_MIN_ROWS = 32
# Each longer table has this many times the rows, and one more level in the search.
_BRANCHES = 8


def padded_length(rows: int) -> int:
    length = _MIN_ROWS
    while length < rows:
        length *= _BRANCHES
    return length


def padded_rows(table: AnyArray) -> AnyArray:
    """The table with its last row repeated, up to the `padded_length`."""
    extra = padded_length(len(table)) - len(table)
    return namespace(table).pad(table, [(0, extra)] + [(0, 0)] * (table.ndim - 1), mode="edge")


def padded_edges(edges: Float[AnyArray, " edges"]) -> Float[AnyArray, " rows"]:
    """The ascending `edges` between the rows of a table, which has one row more, for `row_at`."""
    extra = padded_length(len(edges) + 1) - len(edges)
    return namespace(edges).pad(edges, (0, extra), constant_values=np.inf)


def row_at(edges: Float[Array, " rows"], x: Float[Array, "*points"]) -> Int[Array, "*points"]:
    """How many of the `padded_edges` are at or below x."""
    x = jax.lax.stop_gradient(x)
    if len(edges) <= _MIN_ROWS:
        edges = jnp.expand_dims(edges, range(1, x.ndim + 1))
        return jnp.sum(edges <= x[None], 0, dtype=np.int32)
    groups = edges.reshape(-1, _BRANCHES)
    group = row_at(groups[:, -1], x)
    return _BRANCHES * group + jnp.sum(groups[group] <= x[..., None], -1, dtype=np.int32)

"""Tables that are padded to a few lengths, so that tables of other lengths share compiled code.

A table has one row for each interval between ascending edges. `padded_rows` and `padded_edges` pad
the two, and `row_at` finds the row of a point.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .matrices import AnyArray, namespace

# The shortest padded table. Comparing a point with this many edges is as quick as a search.
_MIN_ROWS = 32
# Each longer table has this many times the rows, and one more level in the search.
_BRANCHING_FACTOR = 8


def padded_length(rows: int) -> int:
    """Return the smallest of 32, 256, 2,048, ... that is at least `rows`."""
    length = _MIN_ROWS
    while length < rows:
        length *= _BRANCHING_FACTOR
    return length


def padded_rows(table: AnyArray) -> AnyArray:
    """Return the table with its last row repeated, up to the `padded_length`."""
    padding = padded_length(len(table)) - len(table)
    return namespace(table).pad(table, [(0, padding)] + [(0, 0)] * (table.ndim - 1), mode="edge")


def padded_edges(edges: Float[AnyArray, " edges"]) -> Float[AnyArray, " rows"]:
    """Pad the ascending `edges` between the rows of a table with infinities, for `row_at`.

    The table has one row more than there are edges, so the last entry is always infinite.
    """
    padding = padded_length(len(edges) + 1) - len(edges)
    return namespace(edges).pad(edges, (0, padding), constant_values=np.inf)


def row_at(edges: Float[Array, " rows"], x: Float[Array, "*points"]) -> Int[Array, "*points"]:
    """Return the row of each x: the number of the `padded_edges` that are at or below it."""
    x = jax.lax.stop_gradient(x)
    if len(edges) <= _MIN_ROWS:
        edges = jnp.expand_dims(edges, range(1, x.ndim + 1))
        return jnp.sum(edges <= x[None], 0, dtype=np.int32)
    # Search among the last edges of the groups, and then count within the group.
    groups = edges.reshape(-1, _BRANCHING_FACTOR)
    group = row_at(groups[:, -1], x)
    first_row = _BRANCHING_FACTOR * group
    return first_row + jnp.sum(groups[group] <= x[..., None], -1, dtype=np.int32)

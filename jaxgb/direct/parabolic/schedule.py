"""The turns of the march's loop: which step each takes, and which ranges it reads.

A turn reads a block of ranges inside one step. A step that holds more than a block takes several
turns, and only the last of them moves on.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...numerics.matrices import AnyArray, namespace


class Schedule(NamedTuple):
    """`step`, `reads` and `advances` belong to the turns, and the rest to the ranges."""

    step: Int[Array, " turns"]
    reads: Int[Array, "turns block"]
    advances: Bool[Array, " turns"]
    step_of_range: Int[Array, " ranges"]
    slot_of_range: Int[Array, " ranges"]
    fits: Bool[Array, ""]


def _turns_of_steps(step_of_range: AnyArray, steps: int, block: int) -> tuple[AnyArray, AnyArray]:
    """How many ranges each step holds, and how many turns it takes."""
    if isinstance(step_of_range, np.ndarray):
        counts = np.bincount(step_of_range, minlength=steps)
    else:
        counts = jnp.zeros(steps, np.int32).at[step_of_range].add(1)
    return counts, namespace(counts).maximum(-(-counts // block), 1)


def _steps_of(distances: AnyArray, edges: AnyArray) -> Int[AnyArray, " ranges"]:
    xp = namespace(distances)
    return xp.searchsorted(edges[1:-1], distances).astype(np.int32)


def turns_needed(distances: np.ndarray, edges: np.ndarray, block: int) -> int:
    steps = _steps_of(distances, edges)
    return int(_turns_of_steps(steps, steps.max() + 1, block)[1].sum())


def schedule(
    distances: Float[Array, " ranges"], edges: Float[Array, " edges"], block: int, turns: int
) -> Schedule:
    """For ascending `distances` from the source, and steps between these `edges`."""
    steps, step_of_range = len(edges) - 1, _steps_of(distances, edges)
    counts, repeats = _turns_of_steps(step_of_range, steps, block)
    first_range, first_turn = jnp.cumsum(counts) - counts, jnp.cumsum(repeats) - repeats
    step = jnp.cumsum(jnp.zeros(turns, np.int32).at[first_turn[1:]].add(1, mode="drop"))
    repeat = jnp.arange(turns) - first_turn[step]
    reads = (first_range[step] + block * repeat)[:, None] + np.arange(block)[None]
    slots = block * first_turn[step_of_range] + jnp.arange(len(distances))
    slots -= first_range[step_of_range]
    return Schedule(
        step=step,
        reads=jnp.minimum(reads, len(distances) - 1),
        advances=repeat == repeats[step] - 1,
        step_of_range=step_of_range,
        slot_of_range=slots,
        fits=slots[-1] < block * turns,
    )

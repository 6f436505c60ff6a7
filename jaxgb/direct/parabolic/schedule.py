"""The turns of the march's loop: which step each takes, and which ranges it reads.

A turn reads a block of ranges inside one step. A step that holds more than a block takes several
turns, and only the last of them moves on.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ...model.failures import Failure
from ...numerics.matrices import AnyArray, namespace, total
from ...runtime.engines import stage
from ...runtime.programs import COLD
from ...runtime.pytrees import Module
from .column import STENCIL, lagrange_weights
from .rational import FRACTIONS, Rational


class Schedule(Module):
    """The steps, whose `edges` are distances from the source, and the size of the loop.

    Attributes:
        kinds: Each step's row in a table of `Rational`s.
        nearest: The least distance of a receiver for which the steps were chosen.
        block: How many ranges a turn reads.
    """

    edges: Float[AnyArray, " edges"]
    kinds: Int[AnyArray, " steps"]
    nearest: Float[AnyArray, ""]
    turns: int = eqx.field(static=True)
    block: int = eqx.field(static=True)


class Turn(NamedTuple):
    """`weights` are the residues that give the field at each of the ranges that it `reads`."""

    step: Int[AnyArray, "*turns"]
    poles: Complex[AnyArray, "*turns terms"]
    residues: Complex[AnyArray, "*turns terms"]
    advances: Bool[AnyArray, "*turns"]
    reads: Int[AnyArray, "*turns block"]
    weights: Complex[AnyArray, "*turns block terms"]


def _first_of_each(distances: AnyArray, edges: AnyArray) -> Int[AnyArray, " edges"]:
    """For each step, the first of the ascending `distances` in it; and then their number."""
    xp = namespace(distances)
    return xp.concatenate(
        [xp.zeros(1, int), xp.searchsorted(distances, edges[1:-1]), xp.full(1, len(distances))]
    )


def _repeats(firsts: AnyArray, block: int) -> Int[AnyArray, " steps"]:
    xp = namespace(firsts)
    return xp.maximum(-(-xp.diff(firsts) // block), 1)


def turns_needed(distances: np.ndarray, edges: np.ndarray, block: int) -> int:
    firsts = _first_of_each(np.sort(distances), edges)
    return int(_repeats(firsts, block)[firsts[:-1] < len(distances)].sum())


def _weights(rationals: Rational, kinds: Array, fractions: Array) -> Complex[Array, "ranges terms"]:
    """The residues at these `fractions` of steps of these `kinds`, from their table."""
    position = FRACTIONS * jnp.clip(fractions, 0, 1)
    first = jnp.clip(position.astype(np.int32) - (STENCIL // 2 - 1), 0, FRACTIONS + 1 - STENCIL)
    table = rationals.residues[kinds[None], first[None] + np.arange(STENCIL)[:, None]]
    return total(lagrange_weights(position - first).T[..., None] * table)


@stage("Compiling the steps", COLD)
def lay_turns(
    schedule: Schedule, rationals: Rational, ranges: Array, origin: Array, direction: Array
) -> tuple[Turn, Int[Array, " ranges"], Int[Array, ""]]:
    """The turns, the place of each of the ascending `ranges` among their reads, and failures."""
    edges, kinds, rationals = jax.tree.map(jnp.asarray, (schedule.edges, schedule.kinds, rationals))
    block, index = schedule.block, jnp.arange(len(ranges))
    order = jnp.where(direction > 0, index, index[::-1])
    distances = direction * (jnp.asarray(ranges)[order] - origin)

    first_range = _first_of_each(jax.lax.stop_gradient(distances), edges)
    repeats = _repeats(first_range, block)
    first_turn = jnp.cumsum(repeats) - repeats
    step_of_turn = jnp.searchsorted(first_turn, jnp.arange(schedule.turns), "right") - 1
    step_of_range = jnp.searchsorted(first_range, index, "right") - 1
    repeat = jnp.arange(schedule.turns) - first_turn[step_of_turn]
    reads = (first_range[step_of_turn] + block * repeat)[:, None] + np.arange(block)[None]
    reads = jnp.minimum(reads, len(ranges) - 1)
    places = block * first_turn[step_of_range] + index - first_range[step_of_range]

    start, end = edges[step_of_range], edges[step_of_range + 1]
    weights = _weights(rationals, kinds[step_of_range], (distances - start) / (end - start))
    turns = Turn(
        step=step_of_turn,
        poles=rationals.poles[kinds[step_of_turn]],
        residues=rationals.residues[kinds[step_of_turn], -1],
        advances=repeat == repeats[step_of_turn] - 1,
        reads=order[reads],
        weights=weights[reads],
    )
    failure = Failure.REACH.unless(
        (distances[-1] <= edges[-1]) & (abs(distances) >= schedule.nearest)
    )
    return turns, places[order], failure | Failure.CAPACITY.unless(places[-1] < reads.size)

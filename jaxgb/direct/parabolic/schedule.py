"""The turns of the march's loop: which step each takes, and which ranges it reads.

A turn is one iteration of the loop. It reads a block of ranges inside one step, and all blocks have
one size. A step that holds more ranges than that takes several turns, of which only the last
advances the field. The steps are measured from the source, which may move with y, so `lay_turns`
assigns the ranges to them at each y.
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
from .rational import STEP_PARTS, Rational


class Schedule(Module):
    """The steps, and the size of the loop that takes them.

    Attributes:
        edges: The distances from the source at which the steps start and end.
        kinds: Each step's row in a table of `Rational`s.
        min_distance: The minimum distance of a receiver that the steps support.
        turns: The length of the loop.
        block: How many ranges a turn reads.
    """

    edges: Float[AnyArray, " edges"]
    kinds: Int[AnyArray, " steps"]
    min_distance: Float[AnyArray, ""]
    turns: int = eqx.field(static=True)
    block: int = eqx.field(static=True)


class Turn(NamedTuple):
    """One iteration of the loop, or all of them stacked.

    Attributes:
        step: The index of its step.
        poles: That step's poles.
        residues: The residues that give the field at the step's end.
        advances: Whether it is the step's last turn, which moves the field on.
        range_indices: The ranges that it reads.
        weights: The residues that give the field at each of those.
    """

    step: Int[AnyArray, "*turns"]
    poles: Complex[AnyArray, "*turns terms"]
    residues: Complex[AnyArray, "*turns terms"]
    advances: Bool[AnyArray, "*turns"]
    range_indices: Int[AnyArray, "*turns block"]
    weights: Complex[AnyArray, "*turns block terms"]


def _first_range_of_steps(distances: AnyArray, edges: AnyArray) -> Int[AnyArray, " edges"]:
    """Return the index of each step's first among the ascending `distances`, and then their count.

    Distances that lie outside all the steps belong to the first step or the last.
    """
    xp = namespace(distances)
    return xp.concatenate(
        [xp.zeros(1, int), xp.searchsorted(distances, edges[1:-1]), xp.full(1, len(distances))]
    )


def _turns_per_step(first_range: Int[AnyArray, " edges"], block: int) -> Int[AnyArray, " steps"]:
    """Return each step's number of blocks, rounded up. A step with no ranges still takes a turn."""
    xp = namespace(first_range)
    return xp.maximum(-(-xp.diff(first_range) // block), 1)


def turns_needed(distances: np.ndarray, edges: np.ndarray, block: int) -> int:
    """Return how many turns it takes to read all the `distances`, in steps with these `edges`."""
    first_range = _first_range_of_steps(np.sort(distances), edges)
    is_needed = first_range[:-1] < len(distances)
    return int(_turns_per_step(first_range, block)[is_needed].sum())


def _residues_inside_steps(
    rationals: Rational, kinds: Array, fractions: Array
) -> Complex[Array, "ranges terms"]:
    """Interpolate the residues at these `fractions` of steps of these `kinds`."""
    position = STEP_PARTS * jnp.clip(fractions, 0, 1)
    centred_row = position.astype(np.int32) - (STENCIL // 2 - 1)
    first_row = jnp.clip(centred_row, 0, STEP_PARTS + 1 - STENCIL)
    table = rationals.residues[kinds[None], first_row[None] + np.arange(STENCIL)[:, None]]
    return total(lagrange_weights(position - first_row).T[..., None] * table)


@stage("Compiling the steps", COLD)
def lay_turns(
    schedule: Schedule, rationals: Rational, ranges: Array, source_range: Array, direction: Array
) -> tuple[Turn, Int[Array, " ranges"], Int[Array, ""]]:
    """Assign the ranges to the turns of one march.

    Args:
        schedule: The steps, and the size of the loop.
        rationals: The coefficients of each kind of step, at one frequency.
        ranges: The receivers' ranges, in ascending order.
        source_range: Where the march starts.
        direction: +1 to march to larger ranges, and −1 to smaller ones.

    Returns:
        The turns; each range's slot, which is its index in the flat (turns, block) array of what
        they read; and the failure flags.
    """
    edges, kinds, rationals = jax.tree.map(jnp.asarray, (schedule.edges, schedule.kinds, rationals))
    block = schedule.block
    # From here on, the ranges are counted in the order in which the march meets them. That
    # permutation is its own inverse.
    index = jnp.arange(len(ranges))
    order = jnp.where(direction > 0, index, index[::-1])
    distances = direction * (jnp.asarray(ranges)[order] - source_range)

    first_range = _first_range_of_steps(jax.lax.stop_gradient(distances), edges)
    turns_per_step = _turns_per_step(first_range, block)
    first_turn = jnp.cumsum(turns_per_step) - turns_per_step
    step_of_turn = jnp.searchsorted(first_turn, jnp.arange(schedule.turns), "right") - 1
    step_of_range = jnp.searchsorted(first_range, index, "right") - 1

    # A block may run past the ranges of its step. No slot refers to what it reads there.
    turn_in_step = jnp.arange(schedule.turns) - first_turn[step_of_turn]
    block_start = first_range[step_of_turn] + block * turn_in_step
    blocks = jnp.minimum(block_start[:, None] + np.arange(block)[None], len(ranges) - 1)
    slots = block * first_turn[step_of_range] + index - first_range[step_of_range]

    step_start = edges[step_of_range]
    step_end = edges[step_of_range + 1]
    kind_of_range = kinds[step_of_range]
    fractions = (distances - step_start) / (step_end - step_start)
    weights = _residues_inside_steps(rationals, kind_of_range, fractions)
    turns = Turn(
        step=step_of_turn,
        poles=rationals.poles[kinds[step_of_turn]],
        residues=rationals.residues[kinds[step_of_turn], -1],
        advances=turn_in_step == turns_per_step[step_of_turn] - 1,
        range_indices=order[blocks],
        weights=weights[blocks],
    )
    is_supported = (distances[-1] <= edges[-1]) & (abs(distances) >= schedule.min_distance)
    failure = Failure.REACH.unless(is_supported)
    return turns, slots[order], failure | Failure.CAPACITY.unless(slots[-1] < blocks.size)

"""The march in range, from one source, at one frequency and in one direction.

With u = carrier(r)·v, each step takes v to Σⱼ residueⱼ·(K − poleⱼ·M)⁻¹·Mv, for the matrices of
`column` and the coefficients of `rational`. The solves of a step are independent, so they can run
side by side. Their right side Mv is called the load. The first step starts from the source's load.

A step has the sea at its middle, so a slope is a staircase. Across each stair v/√ρ is kept, which
conserves the flux of energy.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ...numerics.loops import checkpointed_scan
from ...numerics.matrices import total
from ...runtime.engines import stage
from ...runtime.programs import MILD
from .column import Operator, Tridiagonal, assemble, lagrange_weights, stencil
from .limits import water_failures
from .schedule import Turn
from .sea import Sea, Transect


class State(NamedTuple):
    """What a step leaves to the next, from which `_load` makes the next step's load.

    Attributes:
        load: The part of the load that is already known.
        field: A field that is still to be multiplied by the next step's M, which is not yet known.
            It is None in a range-independent sea, where all the steps have the same M.
    """

    load: Complex[Array, " nodes"]
    field: Complex[Array, " nodes"] | None


def _state_after(field: Complex[Array, " nodes"], mass: Tridiagonal, sea: Sea) -> State:
    """Return the state after a step that has this `mass` matrix and ends with this `field`."""
    if sea.grid.is_range_independent:
        return State(load=mass @ field, field=None)
    if sea.has_rigid_part:
        # 1/ρ is 0 there, so v/√ρ cannot be kept. The mean of the two steps' loads conserves the
        # flux too.
        return State(load=mass @ field / 2, field=field / 2)
    # The row sums of M are proportional to 1/ρ at each node.
    return State(load=jnp.zeros_like(field), field=field * jnp.sqrt(mass.row_sums.real))


def _load(state: State, mass: Tridiagonal, sea: Sea) -> Complex[Array, " nodes"]:
    """Return the load of a step that has this `mass` matrix."""
    if state.field is None:
        return state.load
    if sea.has_rigid_part:
        return state.load + mass @ state.field
    return state.load + mass @ (state.field * jax.lax.rsqrt(mass.row_sums.real))


def _sea_in_step(
    sea: Sea, transect: Transect, step: Int[Array, ""]
) -> tuple[Operator, Float[Array, "2"], Any]:
    """Return a step's operator, the ends of its water, and the failure flags of that water.

    Water that all the steps share has been checked before the march.
    """
    no_failure = np.int32(0)
    if transect.operator is not None:
        return transect.operator, transect.ends[0], no_failure
    ends = transect.ends[step]
    water = transect.water
    if water is None:
        water = sea.water(transect.ranges[step], ends)
    column = sea.column(ends, transect.outside.take(step), water)
    # `stretch` is each cell's relative length, which is 1 outside the absorbing layers.
    operator = assemble(column, sea.spacing, sea.grid.stretch)
    failure = water_failures(water.potential) if transect.water is None else no_failure
    return operator, ends, failure


def _read_inside_step(
    solutions: Complex[Array, "terms nodes"],
    weights: Complex[Array, "block terms"],
    positions: Float[Array, "#block depths"],
    *,
    ends: Float[Array, "2"],
    rounding: Float[Array, "2"],
) -> Complex[Array, "block depths"]:
    """Return v at a block of ranges inside a step.

    Args:
        solutions: The step's solve for each pole.
        weights: The residues that combine those into v at each range.
        positions: The depths to read, in cells from the first node.
        ends: As in a `Column`.
        rounding: As in a `Column`.
    """
    nodes, offset = stencil(positions, ends, rounding)
    node_weights = lagrange_weights(offset)
    # Its axes are (stencil, poles, *positions.shape).
    by_node = jnp.moveaxis(solutions[:, nodes] * node_weights[None], -1, 0)
    # The inner sum interpolates in depth, and the outer one runs over the poles.
    return total(weights.T[..., None] * total(by_node))


@stage("Compiling the march", MILD)
def march(
    sea: Sea,
    transect: Transect,
    load: Complex[Array, " nodes"],
    turns: Turn,
    depths: Float[Array, "#ranges depths"],
) -> tuple[Complex[Array, "turns block depths"], Int[Array, ""]]:
    """Return v at the ranges that each turn of the loop reads, and the water's failure flags.

    Args:
        sea: The sea at one y and one frequency.
        transect: Its boundaries and materials in each step.
        load: The source's load.
        turns: The step that each turn takes, and the ranges that it reads.
        depths: The depths to read: one row for all the ranges, or one for each.
    """
    positions = sea.in_cells(depths)

    def take_turn(state: State, turn: Turn) -> tuple[State, tuple]:
        operator, ends, failure = _sea_in_step(sea, transect, turn.step)
        solutions = operator.resolve(turn.poles, _load(state, operator.mass, sea))
        field = total(turn.residues[:, None] * solutions)
        advanced = _state_after(field, operator.mass, sea)
        state = jax.tree.map(lambda new, old: jnp.where(turn.advances, new, old), advanced, state)
        block_positions = positions if len(positions) == 1 else positions[turn.range_indices]
        values = _read_inside_step(
            solutions, turn.weights, block_positions, ends=ends, rounding=sea.grid.rounding
        )
        return state, (values, failure)

    initial_field = None if sea.grid.is_range_independent else jnp.zeros_like(load)
    _, (values, failures) = checkpointed_scan(take_turn, State(load, initial_field), turns)
    return values, jnp.bitwise_or.reduce(failures)

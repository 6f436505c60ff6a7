"""The march in range, from one source, at one frequency and in one direction.

With u = carrier(r)·v, each step takes v to Σⱼ residueⱼ·(K − poleⱼ·M)⁻¹·Mv. Its solves are
independent, so they run side by side. The first step starts from the source's load in place of Mv.

A step has the sea at its middle, so a slope is a staircase. Across each stair v/√ρ is kept, which
conserves the flux of energy.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ...numerics.loops import checkpointed_scan
from ...numerics.matrices import total
from ...runtime.engines import stage
from ...runtime.programs import MILD
from .column import Layer, Tridiagonal, assemble, lagrange_weights, stencil
from .limits import water_failures
from .schedule import Turn
from .sea import Sea, Transect


class State(NamedTuple):
    """What a step leaves to the next: a load, and a field that is still to be multiplied by M.

    In a range-independent sea only the load is used. Elsewhere M is not known until the next step.
    """

    load: Complex[Array, " nodes"]
    field: Complex[Array, " nodes"] | None


def _state_after(field: Array, mass: Tridiagonal, sea: Sea) -> State:
    if sea.grid.is_range_independent:
        return State(mass @ field, None)
    if sea.has_rigid_part:
        # 1/ρ is 0 there. The mean of the two steps' loads conserves the flux too.
        return State(mass @ field / 2, field / 2)
    return State(jnp.zeros_like(field), field * jnp.sqrt(mass.sums.real))


def _load(state: State, mass: Tridiagonal, sea: Sea) -> Complex[Array, " nodes"]:
    if state.field is None:
        return state.load
    field = state.field if sea.has_rigid_part else state.field * jax.lax.rsqrt(mass.sums.real)
    return state.load + mass @ field


def _read(
    solutions: Complex[Array, "terms nodes"],
    weights: Complex[Array, "block terms"],
    positions: Float[Array, "#block depths"],
    ends: Float[Array, "2"],
    rounding: Float[Array, "2"],
) -> Complex[Array, "block depths"]:
    """v at a block of ranges inside the step, and at these `positions` in cells."""
    nodes, offset = stencil(positions, ends, rounding)
    lagrange = lagrange_weights(offset)
    terms = jnp.moveaxis(solutions[:, nodes] * lagrange[None], -1, 0)
    return total(weights.T[..., None] * total(terms))


@stage("Compiling the march", MILD)
def march(
    sea: Sea,
    transect: Transect,
    load: Complex[Array, " nodes"],
    turns: Turn,
    depths: Float[Array, "#ranges depths"],
) -> tuple[Complex[Array, "turns block depths"], Int[Array, ""]]:
    """v at the ranges that each turn reads, and the failures of the water on the way."""
    positions = sea.in_cells(depths)

    def take_turn(state: State, turn: Turn) -> tuple[State, tuple]:
        operator, ends, failure = transect.operator, transect.ends[0], np.int32(0)
        if operator is None:
            ends = transect.ends[turn.step]
            water = transect.water or sea.water(transect.ranges[turn.step], ends)
            outside = Layer(*(each[turn.step] for each in transect.outside))
            operator = assemble(sea.column(ends, outside, water), sea.spacing, sea.grid.stretch)
            failure = failure if transect.water else water_failures(water.potential)
        solutions = operator.resolve(turn.poles, _load(state, operator.mass, sea))
        ahead = _state_after(total(turn.residues[:, None] * solutions), operator.mass, sea)
        state = jax.tree.map(lambda new, old: jnp.where(turn.advances, new, old), ahead, state)
        read = positions if len(positions) == 1 else positions[turn.reads]
        return state, (_read(solutions, turn.weights, read, ends, sea.grid.rounding), failure)

    first = State(load, None if sea.grid.is_range_independent else jnp.zeros_like(load))
    values, failures = checkpointed_scan(take_turn, first, turns)[1]
    return values, jnp.bitwise_or.reduce(failures)

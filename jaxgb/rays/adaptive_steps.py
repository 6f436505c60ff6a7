"""Rays that each choose their own steps, land on boundaries, and stop where they no longer matter.

`trace` is the loop, which runs inline or in rounds on the host. Each of its turns is one attempt at
a step, from `step_control`. The state is stored after every attempt, accepted or not, so the shapes
are static. The steps depend on y, so a result is smooth in y only to within their error.

An `Engine` runs stages, the functions marked `@stage`, inline or one by one on the host
(`runtime.engines`).
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..numerics.loops import max_over_vmap
from ..numerics.matrices import namespace
from ..runtime import devices, jets
from ..runtime.engines import Engine, HostEngine, stage
from ..runtime.indexing import assign, take
from ..runtime.programs import Fixed
from .equations import Equations, RayParameters, Rays
from .reflection import Touch
from .runge_kutta import in_blocks
from .step_control import Limits, Progress, attempt_step

NO_GRAZING = 1e10
"""The `Limits.band` of rays that carry no wave, and so ignore a boundary that they only near."""


class _RoundSize(NamedTuple):
    rays: int
    attempts: int


# The host advances this many rays by this many attempts in one call. That hides the call's own
# cost, yet wastes little on rays that end early.
_FREE_ROUND = _RoundSize(rays=192, attempts=32)
# Between boundaries, a few rays take far more steps than the others.
_BOUNDED_ROUND = _RoundSize(rays=128, attempts=32)


class Trajectory(NamedTuple):
    """The rays at the start and after each attempt.

    Attributes:
        state, time, turned, strength: As in `Progress`.
        touch: The boundary that each attempt met, if any. It is None in a medium without any.
    """

    state: Float[Array, "size steps rays"]
    time: Float[Array, "steps rays"]
    turned: Float[Array, "steps rays"]
    strength: Float[Array, "steps rays"]
    touch: Touch | None


def trace(
    engine: Engine, equations: Equations, rays: Rays, limits: Limits, max_attempts: int
) -> tuple[Progress, Trajectory]:
    """Follow the rays to their ends, or for `max_attempts` attempts at a step.

    Returns:
        The rays after their last attempt, which tells whether they have ended, and their states
        on the way.
    """
    equations = equations.with_fixed_materials()
    progress = _initial_progress(rays)
    if isinstance(engine, HostEngine):
        return _trace_on_host(
            engine, equations, progress, rays.parameters, limits=limits, max_attempts=max_attempts
        )
    first_row = _one_row_trajectory(equations, progress)
    progress, later_rows = _advance(
        equations,
        limits,
        row_count=max_attempts,
        attempt_count=max_attempts,
        items=(progress, rays.parameters),
    )
    trajectory = jax.tree.map(lambda *rows: jnp.concatenate(rows, -2), first_row, later_rows)
    return progress, trajectory


def _trace_on_host(
    engine: HostEngine,
    equations: Equations,
    progress: Progress,
    parameters: RayParameters,
    *,
    limits: Limits,
    max_attempts: int,
) -> tuple[Progress, Trajectory]:
    """Trace in rounds of attempts, each of which takes only the rays that have not ended."""
    # Every round must find jets (values with their derivatives) in the same places, or it would
    # compile again.
    progress = jets.as_jets(progress, example=(equations, progress))
    first_row = _one_row_trajectory(equations, progress)
    # This copy is updated in place.
    progress = jax.tree.map(np.array, progress)
    limits = jax.tree.map(np.asarray, limits)
    round_size = _BOUNDED_ROUND if equations.medium.boundaries else _FREE_ROUND
    rows_per_round = round_size.attempts
    advance = dataclasses.replace(_advance, block=round_size.rays)

    rounds = []
    arguments_by_count = {}
    for remaining_attempts in range(max_attempts, 0, -rows_per_round):
        active = engine.where(~progress.is_done)
        if not len(active):
            break
        count = np.int32(min(remaining_attempts, rows_per_round))
        if count not in arguments_by_count:
            arguments_by_count[count] = Fixed(equations, limits, rows_per_round, count)
        items = take((progress, parameters), active)
        advanced, rows = engine.map(advance, arguments_by_count[count], items)
        assign(progress, (..., active), advanced)
        # NumPy writes a slice several times faster than a list of indices.
        columns = slice(None) if len(active) == len(progress.is_done) else active
        rounds.append((columns, rows))
        # A rehearsal only starts the compilation, for which one round is enough.
        if engine.is_rehearsal:
            break

    # A ray keeps its last state in the rounds that it took no part in.
    last_row = jets.as_jets(_one_row_trajectory(equations, progress), example=progress)
    row_count = 1 + rows_per_round * len(rounds)
    trajectory = jax.tree.map(lambda row: np.repeat(row, row_count, -2), last_row)
    assign(trajectory, (..., slice(1), slice(None)), first_row)
    for index, (columns, rows) in enumerate(rounds):
        start = 1 + rows_per_round * index
        assign(trajectory, (..., slice(start, start + rows_per_round), columns), rows)
    return progress, trajectory


def _initial_progress(rays: Rays) -> Progress:
    parameters = rays.parameters
    xp = namespace(parameters.speed)
    zero = xp.zeros_like(parameters.speed)
    false = xp.zeros(parameters.speed.shape, bool)
    return Progress(
        state=rays.state,
        time=zero,
        turned=rays.turned,
        step=parameters.max_step / parameters.speed,
        error=zero,
        length=zero,
        strength=zero + 1,
        is_last_leg=false,
        is_done=parameters.end_time <= 0,
        is_lost=false,
    )


def _row(equations: Equations, progress: Progress, touch: Touch | None = None) -> Trajectory:
    """Return what is stored of the rays after one attempt. It has no axis of steps."""
    if equations.medium.boundaries and touch is None:
        touch = Touch.none(jets.detached(progress.time))
    return Trajectory(
        state=progress.state,
        time=progress.time,
        turned=progress.turned,
        strength=progress.strength,
        touch=touch,
    )


def _one_row_trajectory(equations: Equations, progress: Progress) -> Trajectory:
    """Return a trajectory of one row, in which the rays touch nothing."""
    return jax.tree.map(lambda values: values[..., None, :], _row(equations, progress))


# Derivatives are taken in turn, since under `vmap` a CPU copies all the Runge-Kutta stages of a
# step at each one, and takes twice as long.
@stage("Compiling the rays", in_turn=True)
def _advance(
    equations: Equations,
    limits: Limits,
    row_count: int,
    attempt_count: Any,
    items: tuple[Progress, RayParameters],
) -> tuple[Progress, Trajectory]:
    """Make `attempt_count` more attempts, and store them in a trajectory of `row_count` rows.

    Only `row_count` is static, so a last, shorter round needs no program of its own.
    """
    limits = jax.lax.stop_gradient(limits)

    def advance_block(step: Callable, block: tuple[Progress, RayParameters]) -> tuple:
        initial_progress, parameters = block

        def skip(progress: Progress) -> tuple[Progress, Trajectory]:
            return progress, _row(equations, progress)

        @jax.checkpoint
        def attempt_or_skip(progress: Progress, index: Array) -> tuple[Progress, Trajectory]:
            is_active = ~progress.is_done & (index < attempt_count)

            def attempt(progress: Progress) -> tuple[Progress, Trajectory]:
                progress, touch = attempt_step(
                    equations, limits, parameters, progress, step=step, is_active=is_active
                )
                return progress, _row(equations, progress, touch)

            # A GPU would wait on the host to take a branch.
            if devices.is_gpu():
                return attempt(progress)
            any_is_active = max_over_vmap(jnp.sum(is_active, dtype=np.int32)) > 0
            return jax.lax.cond(any_is_active, attempt, skip, progress)

        indices = jnp.arange(row_count, dtype=np.int32)
        return jax.lax.scan(attempt_or_skip, initial_progress, indices)

    progress, rows = in_blocks(equations, advance_block, items)
    # The scan puts the steps first, but a state's own axis must lead.
    return progress, rows._replace(state=rows.state.swapaxes(0, 1))

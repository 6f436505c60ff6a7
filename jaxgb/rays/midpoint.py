"""Rays by the midpoint rule, good to about a percent, that tell where energy goes.

They serve sizes and warnings. No result is made of them.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..model.problem import Problem, scalar
from ..numerics.matrices import AnyArray
from ..runtime.checks import as_leaf
from ..runtime.programs import WARM, Program

Points = Float[AnyArray, "rays n"]


def paths(
    problem: Problem, steps: int, time: AnyArray, y: AnyArray, start: Points, heading: Points
) -> tuple[Float[Array, "t rays n"], Float[Array, "t rays n"], Float[Array, "t rays"]]:
    """Position, unit heading and speed at `steps` + 1 even times, up to `time`."""
    dt = time / steps
    medium = jax.vmap(jax.value_and_grad(lambda x: scalar(problem.speed, x, y)))

    def rates(q: Array, e: Array) -> tuple[Array, Array, Array]:
        c, gradient = medium(q)
        return c, c[:, None] * e, e * jnp.sum(gradient * e, 1, keepdims=True) - gradient

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        q, e = state[0], state[1] / jnp.linalg.norm(state[1], axis=1, keepdims=True)
        c, dq, de = rates(q, e)
        dq, de = rates(q + dt / 2 * dq, e + dt / 2 * de)[1:]
        return (q + dt * dq, e + dt * de), (q, e, c)

    q, e, c = jax.lax.stop_gradient(jax.lax.scan(step, (start, heading), length=steps + 1)[1])
    return q, e, c


def paths_now(problem: Problem, steps: int, *arguments: AnyArray) -> tuple[np.ndarray, ...]:
    """The same for a plan, as NumPy arrays."""
    given = tuple(map(as_leaf, arguments))
    return Program("Compiling the rays", paths, (problem, steps), given, WARM)(*given)

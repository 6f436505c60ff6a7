"""Rays by the midpoint rule, good to about a percent, that tell where energy goes.

They are only for choosing sizes and for warnings. No result is made of them.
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
    """Return the position q, the unit heading e and the speed c at `steps` + 1 even times.

    The times go from 0 to `time`, and the results have no derivative. The equations are

        q' = c·e,    e' = (∇c·e)·e − ∇c.
    """
    dt = time / steps
    speed_and_gradient = jax.vmap(jax.value_and_grad(lambda x: scalar(problem.speed, x, y)))

    def speed_and_rates(q: Array, e: Array) -> tuple[Array, Array, Array]:
        c, gradient = speed_and_gradient(q)
        return c, c[:, None] * e, e * jnp.sum(gradient * e, 1, keepdims=True) - gradient

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        q, e = state
        e = e / jnp.linalg.norm(e, axis=1, keepdims=True)
        c, dq, de = speed_and_rates(q, e)
        middle_dq, middle_de = speed_and_rates(q + dt / 2 * dq, e + dt / 2 * de)[1:]
        return (q + dt * middle_dq, e + dt * middle_de), (q, e, c)

    _, samples = jax.lax.scan(step, (start, heading), length=steps + 1)
    q, e, c = jax.lax.stop_gradient(samples)
    return q, e, c


def paths_on_host(problem: Problem, steps: int, *arguments: AnyArray) -> tuple[np.ndarray, ...]:
    """Run `paths` on the host, and return NumPy arrays. The `arguments` are its last four."""
    arrays = tuple(map(as_leaf, arguments))
    return Program("Compiling the rays", paths, (problem, steps), arrays, WARM)(*arrays)

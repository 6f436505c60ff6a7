"""The plan that returns the rays themselves, for a user to plot or inspect.

A plan is a function of y with fixed array sizes (`plan`). The lattice is the set of points from
which the rays start (`launch.lattice`).
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..beams.transport import Fan
from .plan import Result
from .ray_plan import RayPlan
from .tile_sum import Share

# An estimate of the memory for one ray at one output time or one stored step, in float64.
BYTES_PER_PATH_POINT = 500


class PathPlan(RayPlan):
    """A plan whose value is a table of the rays. Its transport must carry `PathLabels`."""

    @property
    def rounded_sizes(self) -> tuple[int, ...]:
        # Padding would show in the result, which has a row for each ray.
        return (self.lattice.size,)

    def rounded(self, size: int) -> "PathPlan":
        return dataclasses.replace(self, steps=None)

    def read(self, y: Float[Array, " N"], fan: Fan, share: Share | None = None) -> Result:
        """Return an array of the shape (times, rays, columns), and no failure.

        The columns are the position q, the slowness p, det ∂q/∂z, the real and imaginary parts of
        the initial amplitude, whether the ray is alive, its starting point z, and its wave's index.
        """
        jacobian, amplitude, origin, wave = fan.carried
        labels = jnp.stack([amplitude.real, amplitude.imag, fan.start.alive, *origin, wave])
        labels_at_times = jnp.broadcast_to(labels[:, None], (len(labels), *jacobian.shape))
        columns = jnp.concatenate(
            [fan.rays.position, fan.rays.slowness, jacobian[None], labels_at_times]
        )
        return jnp.moveaxis(columns, 0, -1), jnp.zeros((), np.int32)

    @property
    def reading_bytes(self) -> float:
        # Adaptive steps store the ray's state after each step. Even steps do not.
        stored_steps = 0 if self.steps.step_error is None else self.steps.count
        return BYTES_PER_PATH_POINT * self.lattice.size * (len(self.steps.ends) + stored_steps)

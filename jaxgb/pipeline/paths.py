"""The rays themselves, for looking at."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..beams.transport import Fan
from .plan import Result
from .ray_plan import RayPlan
from .tile_sum import Share

BYTES_PER_PATH_POINT = 500


class PathPlan(RayPlan):
    """Its transport carries `PathLabels`."""

    @property
    def rounded_sizes(self) -> tuple[int, ...]:
        return (self.lattice.size,)

    def rounded(self, size: int) -> "PathPlan":
        return dataclasses.replace(self, steps=None)

    def read(self, y: Float[Array, " N"], fan: Fan, share: Share | None = None) -> Result:
        """One row for each time and ray: q, p, det ∂q/∂z, A0, whether it is alive, z, its wave."""
        jacobian, amplitude, origin, wave = fan.carried
        first = jnp.stack([amplitude.real, amplitude.imag, fan.start.alive, *origin, wave])
        first = jnp.broadcast_to(first[:, None], (len(first), *jacobian.shape))
        rows = jnp.concatenate([fan.rays.position, fan.rays.slowness, jacobian[None], first])
        return jnp.moveaxis(rows, 0, -1), jnp.zeros((), np.int32)

    @property
    def reading_bytes(self) -> float:
        stored = 0 if self.steps.step_error is None else self.steps.count
        return BYTES_PER_PATH_POINT * self.lattice.size * (len(self.steps.ends) + stored)

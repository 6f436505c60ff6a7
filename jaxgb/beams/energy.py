"""What rays carry in the limit ε → 0: their intensity alone."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..launch.lattice import Cells
from ..launch.start import Start
from ..numerics.matrices import AnyArray, square
from ..rays.equations import Equations, Rays, state_size
from ..rays.even_steps import Schedule
from ..scene.medium import Medium
from .frames import Bundle, RaysAtTimes, bundle_of, start_beams
from .transport import Transport


class EnergyTransport(Transport):
    """It carries the intensity. A ray that is off by 1/`resolution` meets another value of ψ."""

    resolution: Float[AnyArray, ""]

    @property
    def state_size(self) -> int:
        return state_size(self.dim, frame=False)

    def shift(self, a: Bundle, b: Bundle, eps: float) -> Float[AnyArray, "times rays"]:
        return abs(a.position - b.position).max(0) * self.resolution

    def begin(
        self, y: Array, medium: Medium, start: Start, cells: Cells, steps: Schedule
    ) -> tuple[Equations, Rays]:
        return start_beams(medium, start, steps, jnp.full_like(start.speed, self.resolution))

    def carry(
        self, y: Array, medium: Medium, start: Start, cells: Cells, rays: RaysAtTimes
    ) -> tuple[Bundle, Any]:
        bundle = bundle_of(start, rays, medium.speeds(rays.state[: self.dim]))
        kept = 1 if rays.bounced is None else rays.bounced.energy
        return bundle, (square(start.amplitude) / start.speed**2)[None] * bundle.speed**2 * kept

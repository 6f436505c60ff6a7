"""The transport of the limit ε → 0, in which a ray carries only its intensity.

A ray from z to q has the intensity |A0(z)·c(q)/c(z)|², times |R|² for each reflection.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..launch.lattice import Cells
from ..launch.start import Start
from ..numerics.matrices import AnyArray, squared_modulus
from ..rays.equations import Equations, Rays, state_size
from ..rays.even_steps import Schedule
from ..scene.medium import Medium
from .frames import Bundle, RaysAtTimes, bundle_of, start_beams
from .transport import Transport


class EnergyTransport(Transport):
    """Rays without a frame, which carry their intensity.

    Attributes:
        resolution: One over the distance in which a window ψ changes. There is no phase, so a
            ray's error in position is measured against that distance.
    """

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
        reflected_fraction = 1 if rays.bounced is None else rays.bounced.energy
        initial_energy = squared_modulus(start.amplitude) / start.speed**2
        return bundle, initial_energy[None] * bundle.speed**2 * reflected_fraction

"""Where rays meet Gaussians: what a method must offer to have its sum of beams planned."""

import abc
import math
from typing import NamedTuple

from jaxtyping import Array, Complex, Float

from ..launch.lattice import Cells, Lattice
from ..launch.start import Start
from ..numerics.matrices import AnyArray
from ..rays.equations import Equations, Rays
from ..rays.even_steps import Schedule
from ..scene.medium import Medium
from ..summation.gaussians import Gaussians
from ..summation.tiles import Tiles
from .frames import start_beams
from .transport import Fan, Transport


class Superposition(NamedTuple):
    """Gaussians on a lattice, with `*beams` = (times, rays).

    Attributes:
        sharpness: Per axis of z, one over the width of the integrand at a fixed x.
        spreading: The weight's factor from the rays alone, which is steep near a caustic.
    """

    gaussians: Gaussians
    sharpness: Float[AnyArray, "n times rays"]
    spreading: Complex[AnyArray, "times rays"]


class BeamTransport(Transport):
    """A transport whose rays become Gaussians. `width` is the least that a beam starts with."""

    eps: Float[AnyArray, ""]
    width: Float[AnyArray, ""]

    @property
    def kick(self) -> Float[AnyArray, ""]:
        """The imaginary part of M(0), in the units of the slowness."""
        return self.eps / self.width**2

    def begin(
        self, y: Array, medium: Medium, start: Start, cells: Cells, steps: Schedule
    ) -> tuple[Equations, Rays]:
        return start_beams(medium, start, steps, self.wavenumber(start), self.kick)

    @abc.abstractmethod
    def superpose(self, fan: Fan, lattice: Lattice) -> Superposition:
        """The Gaussians. Pilots call this with NumPy arrays, which saves a compilation."""

    @property
    @abc.abstractmethod
    def bytes_per_ray(self) -> int:
        """For one time in float64, as XLA counts it."""

    @property
    def separable(self) -> bool:
        """Whether every curvature is diagonal."""
        return False

    def with_images(self, medium: Medium, beams: Gaussians, fan: Fan) -> Gaussians:
        """With what the walls have done to them, and with their images as further rays."""
        return beams

    def modulate(self, medium: Medium, tiles: Tiles, field: Array) -> Array:
        """u, from the sum of the Gaussians on the tiles."""
        return field

    def wavenumber(self, start: Start) -> Float[Array, " rays"]:
        return start.frequency / (start.speed * self.eps)

    def cell_share(self, lattice: Lattice) -> Float[AnyArray, " rays"]:
        """dz/(2π·width²)^(n/2), the weight of a ray in the integral over the beams."""
        return (lattice.step / ((2 * math.pi) ** 0.5 * self.width)).prod(0)

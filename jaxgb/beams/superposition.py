"""The interface of a transport whose rays become Gaussians.

A method that offers a `BeamTransport` has its sum of beams planned and evaluated for it. The sum is
an integral over the rays' starting points z, taken on a lattice: one ray and one Gaussian per cell.
"""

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
    """The Gaussians of a lattice, with what is needed to bound its aliasing.

    Attributes:
        gaussians: One for each output time and ray: their `*beams` axes are (times, rays).
        sharpness: For each axis of z, one over the width of the integrand at a fixed x.
        spreading: The factor of the weight that comes from the rays' geometry alone. It varies
            steeply near a caustic.
        varying_curvature: The Gaussians' curvature, or None if it is the same on all rays.
    """

    gaussians: Gaussians
    sharpness: Float[AnyArray, "n times rays"]
    spreading: Complex[AnyArray, "times rays"]
    varying_curvature: Complex[AnyArray, "n n times rays"] | None = None


class BeamTransport(Transport):
    """A transport whose rays become Gaussians.

    Attributes:
        eps: The small parameter ε, by which the phase is divided.
        width: The minimum width with which a beam starts.
    """

    eps: Float[AnyArray, ""]
    width: Float[AnyArray, ""]

    @property
    def kick(self) -> Float[AnyArray, ""]:
        """The imaginary part of M(0) = ∇²Φ0 + i·kick·I, which gives a beam its `width`."""
        return self.eps / self.width**2

    def begin(
        self, y: Array, medium: Medium, start: Start, cells: Cells, steps: Schedule
    ) -> tuple[Equations, Rays]:
        return start_beams(medium, start, steps, self.wavenumber(start), kick=self.kick)

    @abc.abstractmethod
    def superpose(self, fan: Fan, lattice: Lattice) -> Superposition:
        """Return the Gaussians of a fan.

        This must work on NumPy arrays too. Planning passes those, which saves a compilation.
        """

    @property
    @abc.abstractmethod
    def bytes_per_ray(self) -> int:
        """The memory that one ray needs at one output time in float64, as XLA counts it."""

    @property
    def separable(self) -> bool:
        """Whether every curvature is diagonal, so that a Gaussian is a product over the axes."""
        return False

    def with_images(self, medium: Medium, beams: Gaussians, fan: Fan) -> Gaussians:
        """Apply the reflection coefficients to the beams, and append their images as more rays."""
        return beams

    def modulate(self, medium: Medium, tiles: Tiles, field: Array) -> Array:
        """Return u, given the sum of the Gaussians at the points of the tiles."""
        return field

    def wavenumber(self, start: Start) -> Float[Array, " rays"]:
        """Return |p|/ε at the start of each ray."""
        return start.frequency / (start.speed * self.eps)

    def cell_weight(self, lattice: Lattice) -> Float[AnyArray, " rays"]:
        """Return dz/(2π·width²)^(n/2), the weight of each ray in the integral over the beams."""
        return (lattice.step / ((2 * math.pi) ** 0.5 * self.width)).prod(0)

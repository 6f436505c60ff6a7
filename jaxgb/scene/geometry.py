"""How a source's wave spreads: from a line, from a point, or from a point on a sea's axis.

Each class has the three formulas that depend on it. Far from caustics a ray's wave is c·a/√det Z,
where a is the `ray_amplitude`. With x = kR, the sum of a source's Gaussians in a constant medium is
the `gaussian_field`, whose closed form follows from their variance c²t/ω.
"""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..model.problem import ProblemSnapshot
from ..numerics.special import bessel, hankel, smooth_step
from ..runtime.pytrees import Module

# A point of a map that is closer to a source than this many radians of phase, a hundredth of a
# wavelength, gets the value at that distance.
MIN_SOURCE_PHASE = 0.06
# Past this many radians of phase, a source is in the far field.
FAR_FIELD_PHASE = 14.0
# The near field's formulas are not used beyond this phase, where a Bessel function could overflow.
_MAX_NEAR_PHASE = 2 * FAR_FIELD_PHASE
# A ray that comes back to the axis of a cylindrical sea is focused over this fraction of its blur.
_AXIS_FRACTION = 0.3

Points = Float[Array, "*points"]


class Geometry(Module):
    """The way in which the wave of a unit source spreads.

    Attributes:
        frequency_power: The power of ω that `ray_amplitude` leaves out.
        tube_dimensions: The number of directions in which neighbouring rays part.
    """

    frequency_power: ClassVar[float] = 0.0
    tube_dimensions: ClassVar[int] = 2

    def free_field(self, wavenumber: Points, distance: Points) -> Complex[Array, "*points"]:
        """Return the exact field u in a constant medium."""
        return jnp.exp(1j * wavenumber * distance) / (4 * np.pi * distance)

    @abc.abstractmethod
    def gaussian_field(self, wavenumber: Points, distance: Points) -> Complex[Array, "*points"]:
        """Return what the source's Gaussians sum to in a constant medium, near the source."""

    @abc.abstractmethod
    def ray_amplitude(
        self, source_speed: Any, cosine: Points, ranges: Points, spread: Points, blur: Any
    ) -> Complex[Array, "*points"]:
        """Return the amplitude a of each ray, without the factor ω to the `frequency_power`.

        Args:
            source_speed: The speed c₀ at the source.
            cosine: The cosine of the take-off angle θ.
            ranges: The range r that the ray has reached.
            spread: ∂q/∂θ across the ray.
            blur: The length below which a focus is not resolved.
        """


class LineGeometry(Geometry):
    """A point in a Cartesian plane, which is an infinite line in three dimensions."""

    frequency_power: ClassVar[float] = -0.5
    tube_dimensions: ClassVar[int] = 1

    def free_field(self, wavenumber: Points, distance: Points) -> Complex[Array, "*points"]:
        return 0.25j * hankel(wavenumber * distance)

    def gaussian_field(self, wavenumber: Points, distance: Points) -> Complex[Array, "*points"]:
        """Return (i(1 + i))^(1/2)·I₀((1 + i)x)·exp(−x)/2."""
        x = _near_phase(wavenumber, distance)
        return (1j * (1 + 1j)) ** 0.5 * bessel((1 - 1j) * x) * jnp.exp(-x) / 2

    def ray_amplitude(
        self, source_speed: Any, cosine: Points, ranges: Points, spread: Points, blur: Any
    ) -> Complex[Array, "*points"]:
        """Return exp(iπ/4)/√(8πω)."""
        return jnp.full(ranges.shape, np.sqrt(1j / (8 * np.pi)), complex)


class PointGeometry(Geometry):
    """A point in three Cartesian dimensions."""

    def gaussian_field(self, wavenumber: Points, distance: Points) -> Complex[Array, "*points"]:
        """Return exp(ix)·(1 − exp(−2(1 + i)x))/(4πR)."""
        x = _near_phase(wavenumber, distance)
        return -jnp.exp(1j * x) * jnp.expm1(-(2 + 2j) * x) / (4 * np.pi * distance)

    def ray_amplitude(
        self, source_speed: Any, cosine: Points, ranges: Points, spread: Points, blur: Any
    ) -> Complex[Array, "*points"]:
        """Return 1/(4π√c₀)."""
        return jnp.full(ranges.shape, 1 / (4 * np.pi), complex) / jnp.sqrt(source_speed)


class CylindricalGeometry(Geometry):
    """A point on the axis of a medium that is the same at every bearing."""

    def gaussian_field(self, wavenumber: Points, distance: Points) -> Complex[Array, "*points"]:
        """Return k·(1 + i)^(1/2)·I₀((1 + i)x)·K₀(x)/(2π), where K₀(x) = (iπ/2)·H₀⁽¹⁾(ix)."""
        x = _near_phase(wavenumber, distance)
        return wavenumber * (1 + 1j) ** 0.5 * bessel((1 - 1j) * x) * 0.25j * hankel(1j * x)

    def ray_amplitude(
        self, source_speed: Any, cosine: Points, ranges: Points, spread: Points, blur: Any
    ) -> Complex[Array, "*points"]:
        """Return √(cos θ/(c₀·r))/(4π)."""
        # The ratio is r/cos θ. For a vertical ray both vanish, and their ratio is ∂r/∂θ.
        is_slanted = abs(cosine) > np.sqrt(jnp.finfo(ranges.dtype).eps)
        safe_cosine = jnp.where(is_slanted, cosine, 1)
        ratio = jnp.where(is_slanted, ranges / safe_cosine, spread)
        # Past the axis the ratio is negative, so the root turns the phase by −π/2. Both that turn
        # and the infinite amplitude on the axis are smoothed over the width of the focus.
        focus_width = _AXIS_FRACTION * blur
        fraction_crossed = smooth_step((1 - ratio / focus_width) / 2)
        magnitude = (source_speed * jnp.hypot(ratio, focus_width)) ** -0.5 / (4 * np.pi)
        return magnitude * jnp.exp(-0.5j * np.pi * fraction_crossed)


def _near_phase(wavenumber: Points, distance: Points) -> Points:
    """Return x = kR, limited to the range in which the near field is used."""
    return jnp.minimum(wavenumber * distance, _MAX_NEAR_PHASE)


def geometry_of(problem: ProblemSnapshot) -> Geometry:
    """Return the geometry in which the problem's sources radiate."""
    if problem.cylindrical:
        return CylindricalGeometry()
    return LineGeometry() if problem.dim == 2 else PointGeometry()

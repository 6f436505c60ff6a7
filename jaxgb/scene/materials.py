"""How a boundary reflects a plane wave. Each kind of material is one `Reflector`."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..model.attenuation import DECIBELS
from ..model.materials import HalfSpaces, Material, MaterialsByRange, Mirror, ReflectionTable
from ..numerics.intervals import padded_edges, padded_rows, row_at
from ..numerics.matrices import principal_root, reciprocal
from ..numerics.special import smooth_step
from ..runtime.pytrees import Module

# At a critical angle a lossless coefficient has an infinite slope, which would show as spikes in
# an observable's derivatives. It is rounded over this much of cos², a hundredth of a degree or so.
_CRITICAL_ROUNDING = 1e-4
# A sine is kept this many machine epsilons short of 1, where the arcsine's slope is infinite.
_ARCSINE_MARGIN = 4


class Footprint(NamedTuple):
    """The stretch of a boundary that reflects a ray: its Fresnel zone, `range` ± `half_length`."""

    range: Float[Array, "*rays"]
    half_length: Float[Array, "*rays"]


class Reflector(Module):
    """A material at one y."""

    @abc.abstractmethod
    def __call__(
        self, sine: Float[Array, "*rays"], speed: Float[Array, "*rays"], footprint: Any = None
    ) -> Complex[Array, "*rays"]:
        """Return the plane-wave reflection coefficient of each ray.

        Args:
            sine: The sine of the grazing angle.
            speed: The speed of the water at the boundary.
            footprint: The ray's `Footprint`. Only a material that changes with range needs it.
        """


class ConstantReflector(Reflector):
    """A soft or a rigid boundary, whose coefficient is the same at every angle."""

    coefficient: float = eqx.field(static=True)

    def __call__(self, sine: Array, speed: Array, footprint: Any = None) -> Complex[Array, "*rays"]:
        return jnp.full(sine.shape, self.coefficient, complex)


class HalfSpaceReflector(Reflector):
    """A uniform fluid or solid beyond the boundary.

    Attributes:
        values: The arguments of a `HalfSpace`, either for all rays or for each.
    """

    values: Float[Array, "5 *rays"]

    def admittance(self, squared_slowness: Float[Array, "*rays"]) -> Complex[Array, "*rays"]:
        """Return Y in ∂u/∂ν = iωYu, for a wave with this `squared_slowness` along the boundary.

        With s = that slowness times the shear speed, and the normal slownesses p and p_s inside,

            Y = p/(density·((1 − 2s²)² + 4s²·shear_speed²·p·p_s)).
        """
        speed, density, attenuation, shear_speed, shear_attenuation = jnp.asarray(self.values)
        speed = _complex_speed(speed, attenuation)
        shear_speed = _complex_speed(shear_speed, shear_attenuation)
        p = _cosine(squared_slowness * speed**2) * reciprocal(speed)
        s_squared = squared_slowness * shear_speed**2
        # The last factor is shear_speed·p_s.
        stiffness = (1 - 2 * s_squared) ** 2 + 4 * s_squared * shear_speed * p * _cosine(s_squared)
        return p * reciprocal(density * stiffness)

    def __call__(self, sine: Array, speed: Array, footprint: Any = None) -> Complex[Array, "*rays"]:
        # R = (sin θ − cY)/(sin θ + cY), where the slowness along the boundary is cos θ/c.
        relative_admittance = speed * self.admittance((1 - sine**2) / speed**2)
        return (sine - relative_admittance) * reciprocal(sine + relative_admittance)


def _complex_speed(speed: Array, decibels_per_wavelength: Array) -> Complex[Array, "..."]:
    return speed * reciprocal(1 + 1j * (decibels_per_wavelength / DECIBELS))


def _cosine(squared_sine: Complex[Array, "..."]) -> Complex[Array, "..."]:
    """Return √(1 − sin²), on the branch of a wave that leaves the boundary or decays from it."""
    squared_cosine = 1 - squared_sine
    # A small imaginary part, confined to the critical angle, keeps the root off its branch point.
    rounding = _CRITICAL_ROUNDING / (1 + (squared_cosine.real / _CRITICAL_ROUNDING) ** 2)
    squared_cosine += 1j * rounding
    # The cut is turned to the negative imaginary axis, which no passive medium reaches.
    return np.sqrt(1j) * principal_root(-1j * squared_cosine)


class TabulatedReflector(Reflector):
    """A `ReflectionTable`, interpolated linearly. Outside its angles, nothing is reflected.

    Attributes:
        table: Rows of the grazing angle, and the coefficient's magnitude and phase.
    """

    table: Float[Array, "rows 3"]

    def __call__(self, sine: Array, speed: Array, footprint: Any = None) -> Complex[Array, "*rays"]:
        max_sine = 1 - _ARCSINE_MARGIN * jnp.finfo(sine.dtype).eps
        angle = jnp.arcsin(jnp.minimum(sine, max_sine))
        angles, magnitudes, phases = self.table.T
        phase = jnp.interp(angle, angles, phases, left=0, right=0)
        magnitude = jnp.interp(angle, angles, magnitudes, left=0, right=0)
        return magnitude * jnp.exp(1j * phase)


class SegmentedReflector(Reflector):
    """Materials that change with range. A footprint that spans a change gets a mean of the two.

    Attributes:
        changes: The ranges at which one segment ends and the next begins.
        midpoints: The `padded_edges` half way between those.
        max_half_lengths: The limit on a footprint at each change. It ends the blend before the
            middle of either segment, where the next blend begins.
        half_spaces: Each segment's values, if any is a half-space.
        choices: Each segment's index among the `others`, or −1 for a half-space.
        others: The distinct materials that are not half-spaces.
    """

    changes: Float[Array, " rows"]
    midpoints: Float[Array, " rows"]
    max_half_lengths: Float[Array, " rows"]
    half_spaces: Float[Array, "segments 5"] | None
    choices: Int[Array, " segments"]
    others: tuple[Reflector, ...]

    def __call__(self, sine: Array, speed: Array, footprint: Any = None) -> Complex[Array, "*rays"]:
        # Change k lies between the segments k and k + 1.
        nearest_change = row_at(self.midpoints, footprint.range)
        half_length = jnp.minimum(footprint.half_length, self.max_half_lengths[nearest_change])
        offset = footprint.range - self.changes[nearest_change]
        is_blended = abs(offset) < half_length
        safe_half_length = jnp.where(is_blended, half_length, 1)
        blend = smooth_step((1 + offset / safe_half_length) / 2)
        # Outside the blend, the weight of the later segment is 1 past the change and 0 before it.
        weight = jnp.where(is_blended, blend, offset >= 0)
        before, after = (
            self._segment_coefficient(sine, speed, nearest_change + side) for side in (0, 1)
        )
        return before + weight * (after - before)

    def _segment_coefficient(
        self, sine: Array, speed: Array, segment: Int[Array, "*rays"]
    ) -> Array:
        coefficient = jnp.zeros(sine.shape, complex)
        if self.half_spaces is not None:
            values = jnp.moveaxis(self.half_spaces[segment], -1, 0)
            coefficient = HalfSpaceReflector(values)(sine, speed)
        for index, other in enumerate(self.others):
            coefficient = jnp.where(self.choices[segment] == index, other(sine, speed), coefficient)
        return coefficient


def reflector_at(material: Material, y: Float[Array, " N"]) -> Reflector:
    """Return the `Reflector` of a material at the inputs y."""
    if isinstance(material, Mirror):
        return ConstantReflector(material.sign)
    if isinstance(material, HalfSpaces):
        return HalfSpaceReflector(material.values(y)[:, 0])
    if isinstance(material, ReflectionTable):
        columns = jnp.array([material.angles, material.sizes, material.phases], float)
        # Padding lets tables of nearby lengths share compiled code.
        return TabulatedReflector(padded_rows(columns.T))
    assert isinstance(material, MaterialsByRange)
    return _segmented_reflector(material, y)


def _segmented_reflector(material: MaterialsByRange, y: Float[Array, " N"]) -> SegmentedReflector:
    changes = jnp.asarray(material.changes, float)
    lengths = jnp.diff(changes, prepend=-np.inf, append=np.inf)
    # Each segment is either a `Material`, or the index of one of the half-spaces.
    segments = material.segments
    others = [segment for segment in dict.fromkeys(segments) if isinstance(segment, Material)]
    choices = np.array([others.index(segment) if segment in others else -1 for segment in segments])
    half_spaces = material.values(y)
    if half_spaces is not None:
        # The other segments get the first half-space's values, whose coefficient is discarded.
        indices = np.array([segment if isinstance(segment, int) else 0 for segment in segments])
        half_spaces = half_spaces.T[padded_rows(indices)]
    # Padding lets boundaries with nearby numbers of segments share compiled code.
    return SegmentedReflector(
        changes=padded_rows(changes),
        midpoints=padded_edges((changes[1:] + changes[:-1]) / 2),
        max_half_lengths=padded_rows(jnp.minimum(lengths[:-1], lengths[1:]) / 2),
        half_spaces=half_spaces,
        choices=jnp.asarray(padded_rows(choices), np.int32),
        others=tuple(reflector_at(other, y) for other in others),
    )


def is_physical(material: Material, y: Float[Array, " N"]) -> Bool[Array, ""]:
    """Return whether each half-space has a positive speed and density, and amplifies no wave."""
    values = material.values(y)
    if values is None:
        return jnp.array(True)
    speed_and_density = values[:2]
    return (speed_and_density > 0).all() & (values >= 0).all() & jnp.isfinite(values).all()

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
# Q's derivatives. It is rounded over this much of cos², a hundredth of a degree or so.
_ROUNDING = 1e-4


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
        """The coefficient, for the sine of the grazing angle and the speed of the water."""


class ConstantReflector(Reflector):
    coefficient: float = eqx.field(static=True)

    def __call__(self, sine: Array, speed: Array, footprint: Any = None) -> Complex[Array, "*rays"]:
        return jnp.full(sine.shape, self.coefficient, complex)


class HalfSpaceReflector(Reflector):
    """`values` are the arguments of a `HalfSpace`: for all rays, or for each."""

    values: Float[Array, "5 *rays"]

    def admittance(self, along: Float[Array, "*rays"]) -> Complex[Array, "*rays"]:
        """Y in ∂u/∂ν = iωYu, for a wave whose slowness along the boundary is √`along`.

        With s = that slowness times the shear speed, and the normal slownesses p and p_s inside,

            Y = p/(density·((1 − 2s²)² + 4s²·shear_speed²·p·p_s)).
        """
        speed, density, loss, shear, shear_loss = jnp.asarray(self.values)
        speed, shear = _damped(speed, loss), _damped(shear, shear_loss)
        normal, s2 = _cosine(along * speed**2) * reciprocal(speed), along * shear**2
        stiffness = (1 - 2 * s2) ** 2 + 4 * s2 * shear * normal * _cosine(s2)
        return normal * reciprocal(density * stiffness)

    def __call__(self, sine: Array, speed: Array, footprint: Any = None) -> Complex[Array, "*rays"]:
        relative = speed * self.admittance((1 - sine**2) / speed**2)
        return (sine - relative) * reciprocal(sine + relative)


def _damped(speed: Array, decibels_per_wavelength: Array) -> Complex[Array, "..."]:
    return speed * reciprocal(1 + 1j * (decibels_per_wavelength / DECIBELS))


def _cosine(squared_sine: Complex[Array, "..."]) -> Complex[Array, "..."]:
    """√(1 − sin²), of a wave that leaves the boundary or decays away from it."""
    square = 1 - squared_sine
    square += 1j * (_ROUNDING / (1 + (square.real / _ROUNDING) ** 2))
    # The cut is turned to the negative imaginary axis, which no passive medium reaches.
    return np.sqrt(1j) * principal_root(-1j * square)


class TabulatedReflector(Reflector):
    """The columns of a `ReflectionTable`. Outside its angles, nothing is reflected."""

    table: Float[Array, "rows 3"]

    def __call__(self, sine: Array, speed: Array, footprint: Any = None) -> Complex[Array, "*rays"]:
        # Just short of 1, where the arcsine's slope is infinite.
        angle = jnp.arcsin(jnp.minimum(sine, 1 - 4 * jnp.finfo(sine.dtype).eps))
        angles, sizes, phases = self.table.T
        phase = jnp.interp(angle, angles, phases, 0, 0)
        return jnp.interp(angle, angles, sizes, 0, 0) * jnp.exp(1j * phase)


class SegmentedReflector(Reflector):
    """Materials that change with range. A footprint that spans a change gets a mean of the two.

    Attributes:
        changes: The ranges at which one segment ends and the next begins.
        midpoints: The `padded_edges` half way between those.
        max_half_lengths: A blend ends before the middle of either segment, where the next begins.
        half_spaces: Each segment's values, if any is a half-space.
        choices: Each segment's index among the `others`, or −1 for a half-space.
    """

    changes: Float[Array, " rows"]
    midpoints: Float[Array, " rows"]
    max_half_lengths: Float[Array, " rows"]
    half_spaces: Float[Array, "segments 5"] | None
    choices: Int[Array, " segments"]
    others: tuple[Reflector, ...]

    def __call__(self, sine: Array, speed: Array, footprint: Any = None) -> Complex[Array, "*rays"]:
        nearest = row_at(self.midpoints, footprint.range)
        half_length = jnp.minimum(footprint.half_length, self.max_half_lengths[nearest])
        past = footprint.range - self.changes[nearest]
        is_blended = abs(past) < half_length
        weight = smooth_step((1 + past / jnp.where(is_blended, half_length, 1)) / 2)
        weight = jnp.where(is_blended, weight, past >= 0)
        before, after = (self._of_segment(sine, speed, nearest + side) for side in (0, 1))
        return before + weight * (after - before)

    def _of_segment(self, sine: Array, speed: Array, segment: Int[Array, "*rays"]) -> Array:
        coefficient = jnp.zeros(sine.shape, complex)
        if self.half_spaces is not None:
            values = jnp.moveaxis(self.half_spaces[segment], -1, 0)
            coefficient = HalfSpaceReflector(values)(sine, speed)
        for index, other in enumerate(self.others):
            coefficient = jnp.where(self.choices[segment] == index, other(sine, speed), coefficient)
        return coefficient


def reflector_at(material: Material, y: Float[Array, " N"]) -> Reflector:
    if isinstance(material, Mirror):
        return ConstantReflector(material.sign)
    if isinstance(material, HalfSpaces):
        return HalfSpaceReflector(material.values(y)[:, 0])
    if isinstance(material, ReflectionTable):
        columns = jnp.array([material.angles, material.sizes, material.phases], float)
        return TabulatedReflector(padded_rows(columns.T))
    assert isinstance(material, MaterialsByRange)
    return _segmented(material, y)


def _segmented(material: MaterialsByRange, y: Float[Array, " N"]) -> SegmentedReflector:
    changes, segments = jnp.asarray(material.changes, float), material.segments
    lengths = jnp.diff(changes, prepend=-np.inf, append=np.inf)
    others = [each for each in dict.fromkeys(segments) if isinstance(each, Material)]
    choices = np.array([others.index(each) if each in others else -1 for each in segments])
    if (half_spaces := material.values(y)) is not None:
        indices = np.array([each if isinstance(each, int) else 0 for each in segments])
        half_spaces = half_spaces.T[padded_rows(indices)]
    return SegmentedReflector(
        changes=padded_rows(changes),
        midpoints=padded_edges((changes[1:] + changes[:-1]) / 2),
        max_half_lengths=padded_rows(jnp.minimum(lengths[:-1], lengths[1:]) / 2),
        half_spaces=half_spaces,
        choices=jnp.asarray(padded_rows(choices), np.int32),
        others=tuple(reflector_at(each, y) for each in others),
    )


def is_physical(material: Material, y: Float[Array, " N"]) -> Bool[Array, ""]:
    """Whether each half-space has a positive speed and density, and amplifies no wave."""
    if (values := material.values(y)) is None:
        return jnp.array(True)
    return (values[:2] > 0).all() & (values >= 0).all() & jnp.isfinite(values).all()

"""What lies beyond a boundary, and how it reflects a plane wave."""

from dataclasses import dataclass, fields
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..runtime.checks import is_traced, number
from .attenuation import DECIBELS
from .functions import of_inputs

# At a critical angle a lossless coefficient has an infinite slope, which would show as spikes in
# Q's derivatives. It is rounded over this much of cos², a hundredth of a degree or so.
_ROUNDING = 1e-4


@dataclass(frozen=True, eq=False)
class HalfSpace:
    """A fluid or a solid that fills all the space beyond a boundary.

    Each argument is a number or a function of y.

    Args:
        speed: Of pressure waves.
        density: Relative to the water's.
        attenuation: Of pressure waves, in dB per wavelength.
        shear_speed: 0 for a fluid.
        shear_attenuation: In dB per wavelength.
    """

    speed: Any
    density: Any
    attenuation: Any = 0
    shear_speed: Any = 0
    shear_attenuation: Any = 0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if callable(value) or is_traced(value) or number(name, value) > 0:
                continue
            if value < 0 or name in ("speed", "density"):
                least = "positive" if name in ("speed", "density") else "0 or more"
                raise ValueError(f"A `HalfSpace`'s `{name}` must be {least}, but it is {value!r}.")
        if not (callable(self.density) or is_traced(self.density)) and self.density > 100:
            raise ValueError(
                f"A `HalfSpace`'s `density` is relative to the water's, as 1.8 for sand, but it is "
                f"{self.density!r}. Divide it by the water's."
            )

    def _current(self, inputs: int) -> "HalfSpaceSnapshot":
        names = [field.name for field in fields(self)]
        return HalfSpaceSnapshot(
            *(of_inputs(f"`{k}` of a `HalfSpace`", getattr(self, k), inputs, 1) for k in names)
        )


@dataclass(frozen=True)
class HalfSpaceSnapshot(HalfSpace):
    """Each of its numbers is a function of y."""

    def __post_init__(self) -> None:
        pass

    def values(self, y: Float[Array, " N"]) -> Float[Array, "5"]:
        return jnp.concatenate([getattr(self, field.name)(y) for field in fields(self)])

    def is_valid(self, y: Float[Array, " N"]) -> Array:
        values = self.values(y)
        return (values[:2] > 0).all() & (values >= 0).all() & jnp.isfinite(values).all()

    def admittance(self, y: Float[Array, " N"], along: Array) -> Complex[Array, "..."]:
        """Y in ∂u/∂ν = iωYu, for a wave whose slowness along the boundary is √`along`.

        With s = that slowness times the shear speed, and the normal slownesses p and p_s inside,

            Y = p/(density·((1 − 2s²)² + 4s²·shear_speed²·p·p_s)).
        """
        speed, density, loss, shear, shear_loss = self.values(y)
        speed, shear = speed / (1 + 1j * loss / DECIBELS), shear / (1 + 1j * shear_loss / DECIBELS)
        normal, s2 = _cosine(along * speed**2) / speed, along * shear**2
        return normal / (density * ((1 - 2 * s2) ** 2 + 4 * s2 * shear * normal * _cosine(s2)))

    def reflection(self, y: Float[Array, " N"], sine: Array, speed: Array) -> Complex[Array, "..."]:
        admittance = self.admittance(y, (1 - sine**2) / speed**2)
        return (sine / speed - admittance) / (sine / speed + admittance)


def _cosine(squared_sine: Complex[Array, "..."]) -> Complex[Array, "..."]:
    """√(1 − sin²), of a wave that leaves the boundary or decays away from it."""
    square = 1 - squared_sine
    square += 1j * _ROUNDING / (1 + (square.real / _ROUNDING) ** 2)
    # The cut is turned to the negative imaginary axis, which no passive medium reaches.
    return np.sqrt(1j) * jnp.sqrt(-1j * square)


@dataclass(frozen=True)
class Mirror:
    """A material that reflects all: with the `sign` −1 if it is soft, and +1 if it is rigid."""

    sign: float

    def reflection(self, y: Float[Array, " N"], sine: Array, speed: Array) -> Complex[Array, "..."]:
        return jnp.full(sine.shape, self.sign, complex)


@dataclass(frozen=True)
class ReflectionTable:
    """A coefficient whose size and phase are linear between grazing `angles`, in radians."""

    angles: tuple[float, ...]
    sizes: tuple[float, ...]
    phases: tuple[float, ...]

    def reflection(self, y: Float[Array, " N"], sine: Array, speed: Array) -> Complex[Array, "..."]:
        # Just short of 1, where the arcsine's slope is infinite.
        angle = jnp.arcsin(jnp.minimum(sine, 1 - 4 * jnp.finfo(sine.dtype).eps))
        size, phase = (
            jnp.interp(angle, jnp.array(self.angles), jnp.array(values), 0, 0)
            for values in (self.sizes, self.phases)
        )
        return size * jnp.exp(1j * phase)


Material = Mirror | HalfSpaceSnapshot | ReflectionTable
MIRRORS = {"soft": Mirror(-1.0), "rigid": Mirror(1.0)}

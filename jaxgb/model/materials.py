"""What lies beyond a boundary, and how it reflects a plane wave."""

import abc
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..numerics.special import smooth_step
from ..runtime.checks import is_traced, number
from ..runtime.tracing import Snapshot
from .attenuation import DECIBELS
from .functions import of_inputs

# At a critical angle a lossless coefficient has an infinite slope, which would show as spikes in
# Q's derivatives. It is rounded over this much of cos², a hundredth of a degree or so.
_ROUNDING = 1e-4
# No material is this many times as dense as water, so such a number is in kg/m³.
MAX_RELATIVE_DENSITY = 100


class Footprint(NamedTuple):
    """The stretch of a boundary that reflects a ray: its Fresnel zone, `range` ± `half_length`."""

    range: Float[Array, "*rays"]
    half_length: Float[Array, "*rays"]


class Material(abc.ABC):
    """A boundary's material, with all its functions of y fixed as what they compute now."""

    @abc.abstractmethod
    def reflection(
        self, y: Float[Array, " N"], sine: Array, speed: Array, footprint: Footprint | None = None
    ) -> Complex[Array, "..."]:
        """The coefficient, for the sine of the grazing angle and the speed of the water."""

    def values(self, y: Float[Array, " N"]) -> Float[Array, "5 *segments"] | None:
        """The arguments of each `HalfSpace` in it, if there are any."""
        return None

    def is_valid(self, y: Float[Array, " N"]) -> Bool[Array, ""]:
        if (values := self.values(y)) is None:
            return jnp.array(True)
        return (values[:2] > 0).all() & (values >= 0).all() & jnp.isfinite(values).all()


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
            if not _is_plain(value) or number(name, value) > 0:
                continue
            if value < 0 or name in ("speed", "density"):
                least = "positive" if name in ("speed", "density") else "0 or more"
                raise ValueError(f"A `HalfSpace`'s `{name}` must be {least}, but it is {value:g}.")
        if _is_plain(self.density) and self.density > MAX_RELATIVE_DENSITY:
            raise ValueError(
                f"A `HalfSpace`'s `density` is relative to the water's, as 1.8 for sand, but it is "
                f"{self.density:g}. Divide it by the water's."
            )

    def _current(self, inputs: int) -> "HalfSpaces":
        return HalfSpaces(_table_of([self], inputs))


def _is_plain(value: Any) -> bool:
    return not (callable(value) or is_traced(value))


def _table_of(half_spaces: Sequence[HalfSpace], inputs: int) -> Snapshot:
    """One function from y to the five arguments of each half-space in turn."""
    names = [each.name for each in fields(HalfSpace)]
    entries = [(name, getattr(each, name)) for each in half_spaces for name in names]
    constants = np.array([value if _is_plain(value) else 0 for _, value in entries], float)
    functions = {
        index: of_inputs(f"`{name}` of a `HalfSpace`", value, inputs, 1)
        for index, (name, value) in enumerate(entries)
        if not _is_plain(value)
    }

    def table(y: Float[Array, " N"]) -> Float[Array, " entries"]:
        if not functions:
            return jnp.asarray(constants)
        varying = jnp.concatenate([function(y) for function in functions.values()])
        return jnp.asarray(constants).at[np.array(list(functions))].set(varying)

    return of_inputs("A `HalfSpace`", table, inputs, len(entries))


@dataclass(frozen=True)
class HalfSpaces(Material):
    """One half-space or several, of which `index` picks one for each ray."""

    table: Snapshot

    def values(self, y: Float[Array, " N"]) -> Float[Array, "5 segments"]:
        return self.table(y).reshape(-1, 5).T

    def admittance(
        self, y: Float[Array, " N"], along: Array, index: Any = 0
    ) -> Complex[Array, "..."]:
        """Y in ∂u/∂ν = iωYu, for a wave whose slowness along the boundary is √`along`.

        With s = that slowness times the shear speed, and the normal slownesses p and p_s inside,

            Y = p/(density·((1 − 2s²)² + 4s²·shear_speed²·p·p_s)).
        """
        speed, density, loss, shear, shear_loss = jnp.asarray(self.values(y))[:, index]
        speed, shear = speed / (1 + 1j * loss / DECIBELS), shear / (1 + 1j * shear_loss / DECIBELS)
        normal, s2 = _cosine(along * speed**2) / speed, along * shear**2
        return normal / (density * ((1 - 2 * s2) ** 2 + 4 * s2 * shear * normal * _cosine(s2)))

    def reflection(
        self, y: Array, sine: Array, speed: Array, footprint: Any = None, index: Any = 0
    ) -> Complex[Array, "..."]:
        admittance = self.admittance(y, (1 - sine**2) / speed**2, index)
        return (sine / speed - admittance) / (sine / speed + admittance)


def _cosine(squared_sine: Complex[Array, "..."]) -> Complex[Array, "..."]:
    """√(1 − sin²), of a wave that leaves the boundary or decays away from it."""
    square = 1 - squared_sine
    square += 1j * _ROUNDING / (1 + (square.real / _ROUNDING) ** 2)
    # The cut is turned to the negative imaginary axis, which no passive medium reaches.
    return np.sqrt(1j) * jnp.sqrt(-1j * square)


@dataclass(frozen=True)
class Mirror(Material):
    """A coefficient that is the same at every angle: −1 is soft, +1 rigid, and 0 absorbs."""

    sign: float

    def reflection(
        self, y: Array, sine: Array, speed: Array, footprint: Any = None
    ) -> Complex[Array, "..."]:
        return jnp.full(sine.shape, self.sign, complex)


MIRRORS = {"soft": Mirror(-1.0), "rigid": Mirror(1.0)}
ABSORBING = Mirror(0.0)


@dataclass(frozen=True)
class ReflectionTable(Material):
    """A coefficient whose size and phase are linear between grazing `angles`, in radians."""

    angles: tuple[float, ...]
    sizes: tuple[float, ...]
    phases: tuple[float, ...]

    def reflection(
        self, y: Array, sine: Array, speed: Array, footprint: Any = None
    ) -> Complex[Array, "..."]:
        # Just short of 1, where the arcsine's slope is infinite.
        angle = jnp.arcsin(jnp.minimum(sine, 1 - 4 * jnp.finfo(sine.dtype).eps))
        size, phase = (
            jnp.interp(angle, jnp.array(self.angles), jnp.array(values), 0, 0)
            for values in (self.sizes, self.phases)
        )
        return size * jnp.exp(1j * phase)


@dataclass(frozen=True)
class MaterialsByRange(Material):
    """Segments of different materials. A ray whose footprint spans a change gets a mean of the two.

    Attributes:
        changes: The ranges at which one segment ends and the next begins.
        segments: Each one's material, or its index among the `half_spaces`.
    """

    changes: tuple[float, ...]
    segments: tuple[Material | int, ...]
    half_spaces: HalfSpaces | None = field(repr=False)

    def values(self, y: Float[Array, " N"]) -> Float[Array, "5 segments"] | None:
        return self.half_spaces and self.half_spaces.values(y)

    def reflection(
        self, y: Array, sine: Array, speed: Array, footprint: Footprint | None = None
    ) -> Complex[Array, "..."]:
        assert footprint is not None
        changes = np.array(self.changes)
        middles = jnp.asarray((changes[1:] + changes[:-1]) / 2, sine.dtype)
        nearest = jnp.sum(
            footprint.range[..., None] > jnp.expand_dims(middles, range(sine.ndim)), -1
        )
        # A blend ends before the middle of either segment, where the next one may begin.
        gaps = np.diff(changes, prepend=-np.inf, append=np.inf)
        room = jnp.asarray(np.minimum(gaps[:-1], gaps[1:]) / 2, sine.dtype)[nearest]
        half_length = jnp.minimum(footprint.half_length, room)
        past = footprint.range - jnp.asarray(changes, sine.dtype)[nearest]
        blended = abs(past) < half_length
        weight = smooth_step((1 + past / jnp.where(blended, half_length, 1)) / 2)
        weight = jnp.where(blended, weight, past >= 0)
        before, after = (self._of_segment(y, sine, speed, nearest + side) for side in (0, 1))
        return before + weight * (after - before)

    def _of_segment(self, y: Array, sine: Array, speed: Array, segment: Array) -> Array:
        coefficient = jnp.zeros(sine.shape, complex)
        if self.half_spaces is not None:
            indices = [each if isinstance(each, int) else 0 for each in self.segments]
            index = jnp.array(indices, np.int32)[segment]
            coefficient = self.half_spaces.reflection(y, sine, speed, index=index)
        for material in dict.fromkeys(self.segments):
            if isinstance(material, Material):
                applies = jnp.array([each == material for each in self.segments])[segment]
                coefficient = jnp.where(applies, material.reflection(y, sine, speed), coefficient)
        return coefficient


def as_segments(owner: str, material: Any) -> tuple[np.ndarray, list[Any]]:
    """The `material` of a boundary, checked: the ranges where it changes, and each segment's."""
    ranges, materials = [0], [material]
    if isinstance(material, list | tuple) and len(material) == 2 and np.ndim(material[0]) == 1:
        ranges, materials = material
        materials = (
            list(materials) if isinstance(materials, list | tuple | np.ndarray) else [materials]
        )
    if is_traced(ranges):
        raise TypeError(f"The ranges of a `{owner}`'s materials must be plain numbers.")
    for each in materials:
        if not (
            each in MIRRORS if isinstance(each, str) else isinstance(each, Material | HalfSpace)
        ):
            raise ValueError(
                f'A `{owner}`\'s `material` must be "soft", "rigid", a `HalfSpace`, or a pair '
                f"`(ranges, materials)`, but it holds {each!r}."
            )
    ranges = np.array([number("Each range of a material", each) for each in ranges])
    if len(ranges) != len(materials) or not len(ranges) or (np.diff(ranges) <= 0).any():
        raise ValueError(
            f"A `{owner}`'s `(ranges, materials)` needs ranges that ascend, and one material for "
            f"each, but it has the ranges {ranges.tolist()} and {len(materials)} materials."
        )
    starts = [k for k in range(1, len(ranges)) if not _same(materials[k - 1], materials[k])]
    return ranges[starts], [materials[k] for k in (0, *starts)]


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, HalfSpace) and isinstance(other, HalfSpace):
        pairs = zip(vars(one).values(), vars(other).values(), strict=True)
        return all(a is b or _is_plain(a) and _is_plain(b) and a == b for a, b in pairs)
    return one == other


def current_material(changes: np.ndarray, materials: list[Any], inputs: int) -> Material:
    """The result of `as_segments`, with its functions of y fixed as what they compute now."""
    materials = [MIRRORS[each] if isinstance(each, str) else each for each in materials]
    if not len(changes):
        only = materials[0]
        return only._current(inputs) if isinstance(only, HalfSpace) else only
    half_spaces = [each for each in materials if isinstance(each, HalfSpace)]
    indices = iter(range(len(half_spaces)))
    segments = tuple(next(indices) if isinstance(each, HalfSpace) else each for each in materials)
    table = HalfSpaces(_table_of(half_spaces, inputs)) if half_spaces else None
    return MaterialsByRange(tuple(changes.tolist()), segments, table)

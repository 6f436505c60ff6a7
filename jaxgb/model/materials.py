"""The materials that lie beyond a boundary. `scene/materials.py` computes how each reflects.

Users give "soft", "rigid" or a `HalfSpace`, or several of these by range. `as_segments` checks what
they give, and `current_material` turns that into the `Material` that compiled code takes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..runtime.checks import is_traced, number
from ..runtime.pytrees import numbers_as_data
from ..runtime.tracing import Snapshot
from .functions import of_inputs

# No material is this many times as dense as water, so a larger number must be in kg/m³.
MAX_RELATIVE_DENSITY = 100


class Material:
    """A snapshot of a boundary's material, whose functions of y have been traced."""

    def values(self, y: Float[Array, " N"]) -> Float[Array, "5 *segments"] | None:
        """Return the five arguments of each `HalfSpace` in it, or None if it has none."""
        return None


@dataclass(frozen=True, eq=False)
class HalfSpace:
    """A fluid or a solid that fills all the space beyond a boundary.

    Each argument is a number or a function of y.

    Args:
        speed: The speed of pressure waves.
        density: The density, relative to the water's.
        attenuation: The attenuation of pressure waves, in dB per wavelength.
        shear_speed: The speed of shear waves, or 0 for a fluid.
        shear_attenuation: The attenuation of shear waves, in dB per wavelength.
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
            must_be_positive = name in ("speed", "density")
            if value < 0 or must_be_positive:
                expected = "positive" if must_be_positive else "0 or more"
                raise ValueError(
                    f"A `HalfSpace`'s `{name}` must be {expected}, but it is {value:g}."
                )
        if _is_plain(self.density) and self.density > MAX_RELATIVE_DENSITY:
            raise ValueError(
                f"A `HalfSpace`'s `density` is relative to the water's, as 1.8 for sand, but it is "
                f"{self.density:g}. Divide it by the water's."
            )

    def _current(self, inputs: int) -> "HalfSpaces":
        return HalfSpaces(_trace_table([self], inputs))


def _is_plain(value: Any) -> bool:
    """Return whether a value is known now: neither a function of y nor traced."""
    return not (callable(value) or is_traced(value))


def _trace_table(half_spaces: Sequence[HalfSpace], input_count: int) -> Snapshot:
    """Return one function from y to the five arguments of each half-space in turn."""
    names = [argument.name for argument in fields(HalfSpace)]
    entries = [(name, getattr(half_space, name)) for half_space in half_spaces for name in names]
    # The zeros are placeholders, which `table` overwrites with the functions' values.
    constants = np.array([value if _is_plain(value) else 0 for _, value in entries], float)
    functions = {
        index: of_inputs(f"`{name}` of a `HalfSpace`", value, input_count, size=1)
        for index, (name, value) in enumerate(entries)
        if not _is_plain(value)
    }
    if not functions:
        return of_inputs("A `HalfSpace`", constants, input_count, size=len(entries))

    def table(y: Float[Array, " N"]) -> Float[Array, " entries"]:
        varying = jnp.concatenate([function(y) for function in functions.values()])
        indices = np.array(list(functions))
        return jnp.asarray(constants).at[indices].set(varying)

    return of_inputs("A `HalfSpace`", table, input_count, size=len(entries))


@numbers_as_data()
@dataclass(frozen=True)
class HalfSpaces(Material):
    """One half-space, or those of all the segments of a `MaterialsByRange`.

    Attributes:
        table: A function from y to the five arguments of each `HalfSpace` in turn.
    """

    table: Snapshot

    def values(self, y: Float[Array, " N"]) -> Float[Array, "5 segments"]:
        return self.table(y).reshape(-1, len(fields(HalfSpace))).T


@numbers_as_data(static=("sign",))
@dataclass(frozen=True)
class Mirror(Material):
    """The same reflection coefficient at every angle: −1 is soft, +1 rigid, and 0 absorbs."""

    sign: float


MIRRORS = {"soft": Mirror(-1.0), "rigid": Mirror(1.0)}
ABSORBING = Mirror(0.0)


@numbers_as_data()
@dataclass(frozen=True)
class ReflectionTable(Material):
    """A tabulated reflection coefficient, whose magnitude and phase are linear between its rows.

    Attributes:
        angles: The grazing angles, in radians.
        sizes: The magnitude at each angle.
        phases: The phase at each angle, in radians.
    """

    angles: tuple[float, ...]
    sizes: tuple[float, ...]
    phases: tuple[float, ...]


@numbers_as_data(static=("segments",))
@dataclass(frozen=True)
class MaterialsByRange(Material):
    """A boundary's material that changes with range, from segment to segment.

    Attributes:
        changes: The ranges at which one segment ends and the next begins.
        segments: Each segment's material, or its index among the `half_spaces`.
        half_spaces: The half-spaces of all the segments that have one.
    """

    changes: tuple[float, ...]
    segments: tuple[Material | int, ...]
    half_spaces: HalfSpaces | None = field(repr=False)

    def values(self, y: Float[Array, " N"]) -> Float[Array, "5 segments"] | None:
        return None if self.half_spaces is None else self.half_spaces.values(y)


def as_segments(owner: str, material: Any) -> tuple[np.ndarray, list[Any]]:
    """Check a boundary's `material`, and return the ranges where it changes and each segment's.

    Neighbouring segments of the same material are merged.

    Args:
        owner: "Surface" or "Seabed", for error messages.
        material: One material, or a pair `(ranges, materials)`.
    """
    if isinstance(material, list | tuple) and len(material) == 2 and np.ndim(material[0]) == 1:
        ranges, materials = material
        is_list = isinstance(materials, list | tuple | np.ndarray)
        materials = list(materials) if is_list else [materials]
    else:
        ranges = [0]
        materials = [material]

    if is_traced(ranges):
        raise TypeError(f"The ranges of a `{owner}`'s materials must be plain numbers.")
    for candidate in materials:
        if not _is_material(candidate):
            raise ValueError(
                f'A `{owner}`\'s `material` must be "soft", "rigid", a `HalfSpace`, or a pair '
                f"`(ranges, materials)`, but it holds {candidate!r}."
            )
    ranges = np.array([number("Each range of a material", start) for start in ranges])
    if len(ranges) != len(materials) or len(ranges) == 0 or (np.diff(ranges) <= 0).any():
        raise ValueError(
            f"A `{owner}`'s `(ranges, materials)` needs ranges that ascend, and one material for "
            f"each, but it has the ranges {ranges.tolist()} and {len(materials)} materials."
        )
    changes = [k for k in range(1, len(ranges)) if not _are_same(materials[k - 1], materials[k])]
    return ranges[changes], [materials[k] for k in (0, *changes)]


def _is_material(value: Any) -> bool:
    if isinstance(value, str):
        return value in MIRRORS
    return isinstance(value, Material | HalfSpace)


def _are_same(first: Any, second: Any) -> bool:
    """Return whether two materials are equal. Functions and traced values must be identical."""
    if isinstance(first, HalfSpace) and isinstance(second, HalfSpace):
        pairs = zip(vars(first).values(), vars(second).values(), strict=True)
        return all(a is b or (_is_plain(a) and _is_plain(b) and a == b) for a, b in pairs)
    return first == second


def current_material(changes: np.ndarray, materials: list[Any], input_count: int) -> Material:
    """Return a snapshot of the segments that `as_segments` gave, for a y of this length."""
    materials = [
        MIRRORS[material] if isinstance(material, str) else material for material in materials
    ]
    if len(changes) == 0:
        material = materials[0]
        return material._current(input_count) if isinstance(material, HalfSpace) else material

    half_spaces: list[HalfSpace] = []
    segments: list[Material | int] = []
    for material in materials:
        if isinstance(material, HalfSpace):
            segments.append(len(half_spaces))
            half_spaces.append(material)
        else:
            segments.append(material)
    return MaterialsByRange(
        changes=tuple(changes.tolist()),
        segments=tuple(segments),
        half_spaces=HalfSpaces(_trace_table(half_spaces, input_count)) if half_spaces else None,
    )

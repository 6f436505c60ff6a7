"""What lies beyond a boundary. `scene/materials.py` has how each material reflects."""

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

# No material is this many times as dense as water, so such a number is in kg/m³.
MAX_RELATIVE_DENSITY = 100


class Material:
    """A boundary's material, with all its functions of y fixed as what they compute now."""

    def values(self, y: Float[Array, " N"]) -> Float[Array, "5 *segments"] | None:
        """The arguments of each `HalfSpace` in it, if there are any."""
        return None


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
    if not functions:
        return of_inputs("A `HalfSpace`", constants, inputs, len(entries))

    def table(y: Float[Array, " N"]) -> Float[Array, " entries"]:
        varying = jnp.concatenate([function(y) for function in functions.values()])
        return jnp.asarray(constants).at[np.array(list(functions))].set(varying)

    return of_inputs("A `HalfSpace`", table, inputs, len(entries))


@numbers_as_data()
@dataclass(frozen=True)
class HalfSpaces(Material):
    """One half-space, or those of all the segments of a `MaterialsByRange`."""

    table: Snapshot

    def values(self, y: Float[Array, " N"]) -> Float[Array, "5 segments"]:
        return self.table(y).reshape(-1, 5).T


@numbers_as_data(static=("sign",))
@dataclass(frozen=True)
class Mirror(Material):
    """A coefficient that is the same at every angle: −1 is soft, +1 rigid, and 0 absorbs."""

    sign: float


MIRRORS = {"soft": Mirror(-1.0), "rigid": Mirror(1.0)}
ABSORBING = Mirror(0.0)


@numbers_as_data()
@dataclass(frozen=True)
class ReflectionTable(Material):
    """A coefficient whose size and phase are linear between grazing `angles`, in radians."""

    angles: tuple[float, ...]
    sizes: tuple[float, ...]
    phases: tuple[float, ...]


@numbers_as_data(static=("segments",))
@dataclass(frozen=True)
class MaterialsByRange(Material):
    """Segments of different materials.

    Attributes:
        changes: The ranges at which one segment ends and the next begins.
        segments: Each one's material, or its index among the `half_spaces`.
    """

    changes: tuple[float, ...]
    segments: tuple[Material | int, ...]
    half_spaces: HalfSpaces | None = field(repr=False)

    def values(self, y: Float[Array, " N"]) -> Float[Array, "5 segments"] | None:
        return self.half_spaces and self.half_spaces.values(y)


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

"""The row of six numbers in which Bellhop's files describe the water or a half-space."""

from typing import NamedTuple

from ..model.materials import MAX_RELATIVE_DENSITY
from .fortran import Records

KILOMETRE = 1000.0
ROW_VALUES = "a speed, a shear speed, a density and the losses of the two speeds"


class Row(NamedTuple):
    """In metres and seconds, with the losses in the file's own unit."""

    depth: float
    speed: float
    shear_speed: float
    density: float
    loss: float
    shear_loss: float


FIRST_ROW = Row(depth=0.0, speed=1500.0, shear_speed=0.0, density=1.0, loss=0.0, shear_loss=0.0)
"""What a row has where it says nothing. After the first, that is what the row before it had."""


def checked_half_space(file: Records, row: Row) -> Row:
    """The row that has just been read. A density of 0 is a vacuum."""
    if row.speed <= 0 or min(row[1:]) < 0:
        file.fail("a half-space with a positive speed, and nothing negative")
    return row


def require_same_unit(place: str, density: float, water_density: float) -> None:
    """Refuse a half-space whose density is in kg/m³ while the water's is not."""
    if density > MAX_RELATIVE_DENSITY * water_density:
        raise ValueError(
            f"{place}: the half-space has the density {density:g} and the water "
            f"{water_density:g}, so the first is probably in kg/m³. Give it in g/cm³, as "
            f"{density / 1000:g}."
        )

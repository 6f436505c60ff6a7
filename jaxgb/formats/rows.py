"""The row of six numbers in which Bellhop's files describe the water or a half-space."""

from typing import NamedTuple

from ..model.materials import MAX_RELATIVE_DENSITY
from .fortran import Records

KILOMETRE = 1000.0
"""In metres. Bellhop gives ranges in kilometres, and depths in metres."""

ROW_VALUES = "a speed, a shear speed, a density and the attenuations of the two waves"
"""What follows the depth in a row, in the words of an error."""


class Row(NamedTuple):
    """A material at one depth, in metres and seconds. The attenuations are in the file's unit."""

    depth: float
    speed: float
    shear_speed: float
    density: float
    attenuation: float
    shear_attenuation: float


FIRST_ROW = Row(
    depth=0.0, speed=1500.0, shear_speed=0.0, density=1.0, attenuation=0.0, shear_attenuation=0.0
)
"""The defaults of a file's first row. Those of any later row are the values of the one before."""


def checked_half_space(file: Records, row: Row) -> Row:
    """Check the half-space that has just been read, and return it. A density of 0 is a vacuum."""
    if row.speed <= 0 or min(row[1:]) < 0:
        file.fail("a half-space with a positive speed, and nothing negative")
    return row


def require_same_unit(location: str, density: float, water_density: float) -> None:
    """Refuse a half-space whose density is in kg/m³ while the water's is not."""
    if density > MAX_RELATIVE_DENSITY * water_density:
        raise ValueError(
            f"{location}: the half-space has the density {density:g} and the water "
            f"{water_density:g}, so the first is probably in kg/m³. Give it in g/cm³, as "
            f"{density / 1000:g}."
        )

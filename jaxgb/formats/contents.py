"""What a Bellhop `.env` file says, as plain values."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .absorption import FishLayer, PowerLaw
from .rows import Row


@dataclass(frozen=True)
class Side:
    """The top or the bottom.

    Attributes:
        kind: Its letter: vacuum, rigid, acoustic half-space, grain size, or a file of coefficients.
        shaped: Whether an `.ati` or `.bty` file gives its depth.
        half_space: For "A" and "G". For "G" the loss is a loss parameter, the unit "L".
        line: That of the half-space.
    """

    kind: str
    shaped: bool
    half_space: Row | None
    power_law: PowerLaw | None
    line: int = field(compare=False)


class Water(NamedTuple):
    """The profile, and the loss in it.

    Attributes:
        interpolation: Its letter. "A" is Bellhop's built-in formula.
        unit: Of the losses in the rows.
        absorption: The letter of the law that adds to them.
        chemistry: For Francois and Garrison's law: temperature, salinity, pH and depth.
    """

    interpolation: str
    rows: tuple[Row, ...]
    unit: str
    power_law: PowerLaw | None
    absorption: str
    chemistry: tuple[float, ...]
    fish: tuple[FishLayer, ...]

    @property
    def columns(self) -> Any:
        """A `Row` whose numbers are arrays over the rows."""
        return Row(*np.transpose(self.rows))


class Fan(NamedTuple):
    """The take-off angles in degrees, and the span of those that are traced."""

    angles: Float[np.ndarray, " angles"]
    span: tuple[float, float]


class EnvFile(NamedTuple):
    """In metres and degrees.

    Attributes:
        box: The range and the depth at which Bellhop ends a ray.
        ignored: What the file says, and has no effect here.
        notices: What its reader should be warned of.
    """

    path: Path
    title: str
    frequency: float
    water: Water
    top: Side
    bottom: Side
    source_depths: Float[np.ndarray, " sources"]
    depths: Float[np.ndarray, " depths"]
    ranges: Float[np.ndarray, " ranges"]
    run: str
    has_pattern: bool
    line_source: bool
    paired: bool
    fan: Fan
    box: tuple[float, float]
    ignored: tuple[str, ...]
    notices: tuple[str, ...]

"""What a Bellhop `.env` file says, as plain values in metres, seconds and degrees."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .absorption import FishLayer, PowerLaw
from .rows import Row


@dataclass(frozen=True)
class Side:
    """The top or the bottom of the water.

    Attributes:
        kind: "V" for a vacuum, "R" for a rigid boundary, "A" for an acoustic half-space, "G" for a
            grain size, or "F" for a file of reflection coefficients.
        shaped: Whether an `.ati` or `.bty` file gives its depth.
        half_space: The material for "A" and "G". For "G" its attenuation is in the unit "L".
        power_law: How the half-space's attenuation varies with frequency, for the unit "m".
        line: The line of the half-space in the file, for errors.
    """

    kind: str
    shaped: bool
    half_space: Row | None
    power_law: PowerLaw | None
    line: int = field(compare=False)


class Water(NamedTuple):
    """The sound speed profile, and the attenuation in the water.

    Attributes:
        interpolation: "C" for a linear speed, "N" for a linear 1/c², "S" for a spline, "P" for a
            monotone cubic, "Q" for a `.ssp` file, or "A" for Bellhop's built-in formula.
        rows: The profile, from the top down.
        unit: The letter of the unit of the rows' attenuations.
        power_law: How those vary with frequency, for the unit "m".
        absorption: What adds to them: "T" for Thorp's formula, "F" for Francois and Garrison's,
            "B" for layers of fish, or a blank for nothing.
        chemistry: For Francois and Garrison's formula: temperature, salinity, pH and depth.
        fish: The layers for "B".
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
    """The whole file.

    Attributes:
        depths: The receivers' depths.
        ranges: The receivers' ranges.
        run: The run type, as one of the values of `env_file.RUNS`.
        has_pattern: Whether a `.sbp` file gives the source's beam pattern.
        line_source: Whether the source is a line, and not a point.
        paired: Whether each range has one receiver depth, and not all of them.
        box: The range and the depth at which Bellhop ends a ray.
        ignored: The file's options that have no effect in jaxgb.
        notices: What the user should be warned of.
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

"""The files that a Bellhop `.env` file calls for, which share its name."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..model.materials import ReflectionTable
from .fortran import FormatError, Records
from .rows import FIRST_ROW, KILOMETRE, ROW_VALUES, Row, checked_half_space

# A tabulated reflection coefficient may exceed 1 by its rounding.
_MAX_MAGNITUDE = 1.01
# In decibels. A louder level is no source's, and its amplitude would overflow.
_MAX_LEVEL = 1000


class BoundaryTable(NamedTuple):
    """A `.bty` or `.ati` file, in metres. In the long format each row has a half-space too.

    With each of those comes its file and line, for the errors.
    """

    ranges: Float[np.ndarray, " rows"]
    depths: Float[np.ndarray, " rows"]
    curvilinear: bool = False
    half_spaces: tuple[tuple[Row, str], ...] = ()


def companion(env: Path, suffix: str, why: str) -> Records:
    for name in (suffix, suffix.upper()):
        if (path := env.with_suffix(name)).is_file():
            return Records(path)
    raise FileNotFoundError(
        f"{env} asks for {why}, so it needs {env.with_suffix(suffix)} beside it, which is missing."
    )


def read_boundary(env: Path, suffix: str, why: str, half_space: Row | None) -> BoundaryTable:
    """The `half_space` of the `.env` file fills in what a first row of the long format leaves out.

    Without one, the boundary is not a half-space, and the rows' materials are never used.
    """
    file = companion(env, suffix, why)
    kind = file.word("the kind of interpolation")[0].ljust(2)
    if kind[0] not in "LC" or kind[1] not in " SL":
        file.fail("the kind of interpolation, 'L' or 'C', and for the long format a second 'L'")
    is_long = kind[1] == "L"
    what = "a range in km and a depth in m" + f", and then {ROW_VALUES}" * is_long
    defaults = list((half_space or FIRST_ROW)[1:]) * is_long
    ranges, depths, half_spaces = [], [], []
    for _ in range(file.count(f"the number of rows of {what}")):
        kilometres, depth, *defaults = file.numbers(what, [None, None, *defaults])
        if ranges and KILOMETRE * kilometres <= ranges[-1]:
            file.fail("ranges that ascend")
        ranges.append(KILOMETRE * kilometres)
        depths.append(depth)
        if is_long and half_space is not None:
            row = checked_half_space(file, Row(depth, *defaults))
            half_spaces.append((row, f"{file.path}, line {file.line}"))
    # Bellhop interpolates the normals only if the word is this one letter.
    curvilinear = kind[:2] == "C " and len(ranges) > 1
    return BoundaryTable(np.array(ranges), np.array(depths), curvilinear, tuple(half_spaces))


def read_reflection(env: Path, suffix: str, why: str) -> ReflectionTable:
    """A `.brc` or `.trc` file. Its time factor is the opposite of ours, and so is its phase."""
    file = companion(env, suffix, why)
    what = "a grazing angle, a magnitude and a phase, in degrees"
    count = file.count(f"the number of rows of {what}", 2)
    first_line = file.line
    try:
        rows = [file.numbers(what, [None] * 3) for _ in range(count)]
    except FormatError:
        # Bellhop takes the whole table in one read, so a line may hold several rows.
        file.line = first_line
        rows = np.reshape(file.numbers(f"{count} rows of {what}", [None] * (3 * count)), (-1, 3))
    angles, sizes, phases = np.transpose(rows)
    if (descents := np.diff(angles) < 0).any():
        file.fail("angles that ascend", f"{angles[descents.argmax() + 1]:g}")
    if (sizes < 0).any() or (sizes > _MAX_MAGNITUDE).any():
        file.fail("magnitudes from 0 to 1", f"{sizes[np.argmax(abs(sizes - 0.5))]:g}")
    return ReflectionTable(
        *(tuple(a.tolist()) for a in (np.radians(angles), sizes, -np.radians(phases)))
    )


def read_pattern(env: Path) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, " rows"]]:
    """A `.sbp` file: angles in radians, and amplitudes."""
    file = companion(env, ".sbp", "a beam pattern")
    what, rows = "an angle in degrees and a level in dB", []
    for _ in range(file.count(f"the number of rows of {what}", 2)):
        angle, level = file.numbers(what, [None, None])
        if rows and angle <= rows[-1][0]:
            file.fail("angles that ascend")
        if level > _MAX_LEVEL:
            file.fail("levels in dB")
        rows.append((angle, level))
    angles, levels = np.transpose(rows)
    return np.radians(angles), 10 ** (levels / 20)


def read_speeds(
    env: Path, count: int
) -> tuple[Float[np.ndarray, " ranges"], Float[np.ndarray, "depths ranges"]]:
    """A `.ssp` file, which has a row of speeds for each of `count` depths."""
    file = companion(env, ".ssp", "a speed that varies with range")
    columns = file.count("the number of ranges", 2)

    def row(what: str, sound: Callable[[np.ndarray], Any]) -> np.ndarray:
        values = np.array(file.series(what, columns))
        return values if len(values) == columns and np.all(sound(values)) else file.fail(what)

    ranges = row(f"{columns} ranges in km that ascend", lambda r: np.diff(r) > 0)
    rows = [
        row(f"{columns} positive speeds, for depth {k + 1} of {count}", lambda c: c > 0)
        for k in range(count)
    ]
    return KILOMETRE * ranges, np.array(rows)

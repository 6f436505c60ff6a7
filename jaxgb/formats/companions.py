"""The companion files of a Bellhop `.env` file, which have its name and another suffix.

They hold the boundaries' shapes (`.bty`, `.ati`), their reflection coefficients (`.brc`, `.trc`),
the source's beam pattern (`.sbp`) and a range-dependent speed (`.ssp`).
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..model.materials import ReflectionTable
from .fortran import REQUIRED, FormatError, Records
from .rows import FIRST_ROW, KILOMETRE, ROW_VALUES, Row, checked_half_space

# A tabulated reflection coefficient may exceed 1 by its rounding.
_MAX_MAGNITUDE = 1.01
# No real source is louder than this, and the amplitude of a far higher level would overflow.
_MAX_LEVEL_DB = 1000


class BoundaryTable(NamedTuple):
    """A `.bty` or `.ati` file, in metres.

    Attributes:
        curvilinear: Whether Bellhop interpolates the normals between the rows.
        half_spaces: In the long format, each row's half-space, with its file and line for errors.
    """

    ranges: Float[np.ndarray, " rows"]
    depths: Float[np.ndarray, " rows"]
    curvilinear: bool = False
    half_spaces: tuple[tuple[Row, str], ...] = ()


def _open_companion(env_path: Path, suffix: str, purpose: str) -> Records:
    """Open the file with this suffix. If it is missing, the error names its `purpose`."""
    for spelling in (suffix, suffix.upper()):
        path = env_path.with_suffix(spelling)
        if path.is_file():
            return Records(path)
    raise FileNotFoundError(
        f"{env_path} asks for {purpose}, so it needs {env_path.with_suffix(suffix)} beside it, "
        "which is missing."
    )


def read_boundary(
    env_path: Path, suffix: str, purpose: str, half_space: Row | None
) -> BoundaryTable:
    """Read a `.bty` or `.ati` file.

    Args:
        env_path: The `.env` file.
        suffix: That of the companion file.
        purpose: What the file is for, in the error if it is missing.
        half_space: That of the `.env` file. It fills in what a first row of the long format leaves
            out. If it is None, the boundary is no half-space, and the rows' materials are unused.
    """
    file = _open_companion(env_path, suffix, purpose)
    kind = file.word("the kind of interpolation")[0].ljust(2)
    if kind[0] not in "LC" or kind[1] not in " SL":
        file.fail("the kind of interpolation, 'L' or 'C', and for the long format a second 'L'")
    is_long_format = kind[1] == "L"
    expected = "a range in km and a depth in m"
    material = []
    if is_long_format:
        expected += f", and then {ROW_VALUES}"
        material = list((half_space or FIRST_ROW)[1:])

    ranges = []
    depths = []
    half_spaces = []
    for _ in range(file.count(f"the number of rows of {expected}")):
        # Each row's material is the default for the next row's.
        kilometres, depth, *material = file.numbers(expected, [REQUIRED, REQUIRED, *material])
        if ranges and KILOMETRE * kilometres <= ranges[-1]:
            file.fail("ranges that ascend")
        ranges.append(KILOMETRE * kilometres)
        depths.append(depth)
        if is_long_format and half_space is not None:
            row = checked_half_space(file, Row(depth, *material))
            half_spaces.append((row, f"{file.path}, line {file.line}"))
    # Bellhop interpolates the normals only if the word is this one letter.
    curvilinear = kind[:2] == "C " and len(ranges) > 1
    return BoundaryTable(np.array(ranges), np.array(depths), curvilinear, tuple(half_spaces))


def read_reflection(env_path: Path, suffix: str) -> ReflectionTable:
    """Read a `.brc` or `.trc` file. Its time factor is the opposite of ours, and so its phase."""
    file = _open_companion(env_path, suffix, "a table of reflection coefficients")
    expected = "a grazing angle, a magnitude and a phase, in degrees"
    count = file.count(f"the number of rows of {expected}", minimum=2)
    first_line = file.line
    try:
        rows = [file.numbers(expected, [REQUIRED] * 3) for _ in range(count)]
    except FormatError:
        # Bellhop takes the whole table in one read, so a line may hold several rows.
        file.line = first_line
        values = file.numbers(f"{count} rows of {expected}", [REQUIRED] * (3 * count))
        rows = np.reshape(values, (-1, 3))

    angles, magnitudes, phases = np.transpose(rows)
    descends = np.diff(angles) < 0
    if descends.any():
        file.fail("angles that ascend", actual=f"{angles[descends.argmax() + 1]:g}")
    if (magnitudes < 0).any() or (magnitudes > _MAX_MAGNITUDE).any():
        furthest_outside = magnitudes[np.argmax(abs(magnitudes - 0.5))]
        file.fail("magnitudes from 0 to 1", actual=f"{furthest_outside:g}")
    columns = np.radians(angles), magnitudes, -np.radians(phases)
    return ReflectionTable(*(tuple(column.tolist()) for column in columns))


def read_pattern(env_path: Path) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, " rows"]]:
    """Return the angles of a `.sbp` file in radians, and the source's amplitude at each."""
    file = _open_companion(env_path, ".sbp", "a beam pattern")
    expected = "an angle in degrees and a level in dB"
    rows = []
    for _ in range(file.count(f"the number of rows of {expected}", minimum=2)):
        angle, level = file.numbers(expected, [REQUIRED, REQUIRED])
        if rows and angle <= rows[-1][0]:
            file.fail("angles that ascend")
        if level > _MAX_LEVEL_DB:
            file.fail("levels in dB")
        rows.append((angle, level))
    angles, levels = np.transpose(rows)
    return np.radians(angles), 10 ** (levels / 20)


def read_speeds(
    env_path: Path, depth_count: int
) -> tuple[Float[np.ndarray, " ranges"], Float[np.ndarray, "depths ranges"]]:
    """Return the ranges of a `.ssp` file in metres, and its row of speeds for each depth."""
    file = _open_companion(env_path, ".ssp", "a speed that varies with range")
    range_count = file.count("the number of ranges", minimum=2)

    def read_row(expected: str, is_valid: Callable[[np.ndarray], Any]) -> np.ndarray:
        values = np.array(file.series(expected, range_count))
        if len(values) != range_count or not np.all(is_valid(values)):
            file.fail(expected)
        return values

    kilometres = read_row(f"{range_count} ranges in km that ascend", lambda row: np.diff(row) > 0)
    speeds = []
    for index in range(depth_count):
        expected = f"{range_count} positive speeds, for depth {index + 1} of {depth_count}"
        speeds.append(read_row(expected, lambda row: row > 0))
    return KILOMETRE * kilometres, np.array(speeds)

"""The lines of a Bellhop `.env` file, as plain values. `environment` makes problems of them."""

from pathlib import Path
from typing import NamedTuple, NoReturn

import numpy as np
from jaxtyping import Float

from .absorption import UNITS
from .companions import KILOMETRE
from .fortran import MOST_COUNT, Records

RUNS = {
    "C": "coherent",
    "I": "incoherent",
    "S": "semicoherent",
    "R": "rays",
    "E": "eigenrays",
    "A": "arrivals",
    "a": "arrivals",
}
_ROW = "a depth, a speed, a shear speed, a density and their losses"
# What a row has where it says nothing, until another row has said it.
_FIRST_ROW = [None, 1500.0, 0.0, 1.0, 0.0, 0.0]


class Side(NamedTuple):
    """The top or the bottom. `values` are a half-space's row, or a depth and a grain size."""

    kind: str
    shaped: bool
    values: list[float]


class EnvFile(NamedTuple):
    """In metres and degrees. A row of `column` is depth, two speeds, density, two losses."""

    path: Path
    title: str
    frequency: float
    interpolation: str
    unit: str
    power: tuple[float, float, float]
    volume: str
    volume_values: list[float]
    column: Float[np.ndarray, "rows 6"]
    top: Side
    bottom: Side
    sources: Float[np.ndarray, " sources"]
    depths: Float[np.ndarray, " depths"]
    ranges: Float[np.ndarray, " ranges"]
    run: str
    shaded: bool
    line: bool
    paired: bool
    angles: Float[np.ndarray, " angles"]
    ignored: tuple[str, ...]


def _lacks(file: Records, what: str) -> NoReturn:
    raise ValueError(f"{file.path}, line {file.line}: it asks for {what}, which jaxgb lacks.")


def _letter(
    file: Records, word: str, place: int, allowed: str, what: str, lacking: dict[str, str]
) -> str:
    letter = word.ljust(place + 1)[place]
    if letter in lacking:
        _lacks(file, f"{lacking[letter]} ({letter!r})")
    if letter not in allowed:
        options = f", one of {', '.join(allowed.strip())}" if allowed.strip() else ""
        file.fail(f"{what} as letter {place + 1}{options}", word[:20])
    return letter


def _vector(file: Records, what: str, count: int | None = None) -> np.ndarray:
    """A count and then so many values, or the first and the last of that many even ones."""
    count = count or file.count(f"the number of {what}")
    values = file.series(f"{count} {what}, or the first and the last and a slash", count)
    if len(values) not in (1, 2, count):
        file.fail(f"{count} {what}, or the first and the last", f"{len(values)} of them")
    return np.sort(values if len(values) == count else np.linspace(values[0], values[-1], count))


def _half_space(file: Records, row: list, what: str) -> list[float]:
    values = file.numbers(f"{what}: {_ROW}", [row[0] or 0.0, *row[1:]], least=2)
    if min(values[1], values[3]) <= 0 or min(values[1:]) < 0:
        file.fail(f"{what}, with a positive speed and density, and nothing negative")
    return values


def _sediment(file: Records) -> list[float]:
    values = file.numbers("a depth and a grain size", [None] * 2)
    if not -1 <= values[1] <= 20:
        file.fail("a grain size in φ, from -1 to 20; for gravel or rock, give a half-space ('A')")
    return values


def _column(file: Records, row: list, bottom: float) -> np.ndarray:
    rows: list[list[float]] = []
    while not rows or rows[-1][0] < bottom - 1e-6 * abs(bottom):
        row = file.numbers(
            f"a row of the profile, down to {bottom:g} m: {_ROW}", [None, *row[1:]], least=2
        )
        if rows and row[0] <= rows[-1][0] or row[0] > bottom + 1e-6 * abs(bottom):
            file.fail(f"depths that ascend to the bottom's, {bottom:g} m")
        if min(row[1], row[3]) <= 0 or min(row[1:]) < 0:
            file.fail("a positive speed and density, and no negative loss")
        if row[2]:
            _lacks(file, "shear waves in the water")
        if rows and row[3] != rows[0][3]:
            _lacks(file, "a density that varies in the water")
        rows.append(row)
    if len(rows) < 2:
        file.fail("a profile of at least two depths")
    return np.array(rows)


def parse_env(path: Path) -> EnvFile:
    file, ignored = Records(path), []
    title = file.word("a title")[0]
    (frequency,) = file.numbers("the frequency in Hz", [None])
    if frequency <= 0:
        file.fail("a positive frequency")
    if file.count("the number of media") != 1:
        _lacks(file, "several media. Like Bellhop, it has one, over a half-space")

    # The top, and the water.
    word = file.word("the options of the top")[0]
    lacking = {"H": "a speed in three dimensions", "A": "Bellhop's built-in profile"}
    interpolation = _letter(file, word, 0, "CNPSQ", "the profile's interpolation", lacking)
    lacking = dict.fromkeys("SHTI", "Twersky's rough ice") | {
        "W": "a written coefficient",
        "P": "an .irc table",
    }
    top = _letter(file, word, 1, "VRAGF", "the kind of top", lacking)
    unit = _letter(file, word, 2, UNITS, "the unit of attenuation", {})
    volume = _letter(file, word, 3, " TF", "the added absorption", {"B": "absorption by fish"})
    waves = _letter(file, word, 4, " -_*~", "the mark of an .ati file", {}) in "*~"
    _letter(file, word, 5, " ", "nothing", {"B": "a list of frequencies", "I": "a single beam"})
    water = file.numbers("temperature, salinity, pH and depth", [None] * 4) if volume == "F" else []
    if water and not (
        -5 <= water[0] <= 100
        and 0 < water[1] <= 400
        and 0 <= water[2] <= 14
        and 0 <= water[3] < 2e4
    ):
        file.fail("a temperature in °C, a salinity in ppt, a pH and a depth in m")
    row: list = _half_space(file, _FIRST_ROW, "the upper half-space") if top == "A" else _FIRST_ROW
    above = row if top == "A" else _sediment(file) if top == "G" else []
    powered = [None, None] if unit == "m" else []
    _, roughness, depth, *power = file.numbers(
        "a mesh count, a roughness and the bottom's depth", [0, 0, None, *powered]
    )
    if roughness:
        _lacks(file, "a rough surface")
    if power and power[1] <= 0:
        file.fail("an exponent and a positive transition frequency after the depth")
    column = _column(file, row, depth)

    # The bottom.
    word, (roughness,) = file.word("the options of the bottom", [0])
    bottom = _letter(file, word, 0, "VRAGF", "the kind of bottom", lacking)
    shaped = _letter(file, word, 1, " -_*~", "the mark of a .bty file", {}) in "*~"
    if roughness:
        _lacks(file, "a rough bottom")
    below = _half_space(file, column[-1].tolist(), "the lower half-space") if bottom == "A" else []
    below = _sediment(file) if bottom == "G" else below

    # Who sends and who listens.
    sources, depths = _vector(file, "source depths"), _vector(file, "receiver depths")
    ranges = KILOMETRE * _vector(file, "receiver ranges")
    if len(depths) * len(ranges) > 10 * MOST_COUNT or len(sources) > 10_000:
        file.fail(
            "at most 10⁸ receivers and 10⁴ sources",
            f"{len(depths):,} × {len(ranges):,} and {len(sources):,}",
        )
    word = file.word("the run type")[0]
    run = RUNS[_letter(file, word, 0, "".join(RUNS), "the run type", {})]
    beam = _letter(file, word, 1, " GgBbCRS^", "the kind of beam", {})
    shaded = _letter(file, word, 2, " O*", "the mark of an .sbp file", {}) == "*"
    line = _letter(file, word, 3, " RX", "the kind of source", {}) == "X"
    paired = _letter(file, word, 4, " RI", "the kind of grid", {}) == "I"
    if paired and len(depths) != len(ranges):
        file.fail("as many receiver depths as ranges, for an irregular grid")
    _letter(file, word, 5, " 2", "the dimension", {"3": "three dimensions"})
    _letter(file, word, 6, " ", "nothing", {"S": "a beam shift at the bottom"})
    count = file.count("the number of beams", 0)
    angles = _vector(file, "take-off angles", count or 2)
    if abs(angles).max() > 360:
        file.fail("take-off angles in degrees")
    step, *box = file.numbers("the step, and the depth and the range of the box", [None] * 3)
    ignored += [f"the kind of beam, {beam!r}"] * (beam != " ")
    ignored += [f"the number of beams, {count}"] * (run != "rays")
    ignored += [f"the step, {step:g} m", f"the box, {box[0]:g} m by {box[1]:g} km"]
    if beam in "CR" and run in ("coherent", "incoherent", "semicoherent") and not file.ended:
        ignored.append("the width and the images of Červený's beams")
    if not count:
        angles = np.linspace(angles[0], angles[-1], 50)
    sides = Side(top, waves, above), Side(bottom, shaped, below)
    law = (power[0], frequency, power[1]) if power else (1, frequency, np.inf)
    head = path, title, frequency, interpolation, unit, law, volume, water, column, *sides
    return EnvFile(
        *head, sources, depths, ranges, run, shaded, line, paired, angles, tuple(ignored)
    )

"""The parser of a Bellhop `.env` file. `environment` makes problems of its `contents`."""

import contextlib
from pathlib import Path
from typing import NoReturn

import numpy as np

from . import absorption
from .absorption import FishLayer, PowerLaw
from .contents import EnvFile, Fan, Side, Water
from .fortran import MOST_COUNT, FormatError, Records
from .rows import FIRST_ROW, KILOMETRE, ROW_VALUES, Row, checked_half_space

RUNS = {
    "C": "coherent",
    "I": "incoherent",
    "S": "semicoherent",
    "R": "rays",
    "E": "eigenrays",
    "A": "arrivals",
    "a": "arrivals",
}
# Bellhop's own 2D program stops at each of these.
_UNSUPPORTED_BOUNDARIES = dict.fromkeys("SHTI", "Twersky's rough ice") | {
    "W": "a written coefficient",
    "P": "an .irc table",
}
# The profile's last row is the one within this many metres of the bottom, as in Bellhop, or within
# this fraction of its depth, which serves depths that were rounded to single precision.
_BOTTOM_ATOL = 1.2e-5
_BOTTOM_RTOL = 1e-6
# A grain size gives the sediment's speed relative to this, whatever the water's own is.
_GRAIN_REFERENCE_SPEED = 1500
# In φ. The fits start at coarse sand, and past the second size no grain exists.
_COARSEST_GRAIN, _FINEST_GRAIN = -1, 20
# The take-off angles of a file that leaves their number to Bellhop, as for its pictures of rays.
_DEFAULT_ANGLE_COUNT = 50
_MAX_SOURCES = 10_000


def parse_env(path: Path) -> EnvFile:
    """A short row ends with its line. Only if the file then makes no sense do its rows wrap."""
    errors = []
    for wrap in (False, True):
        try:
            return _Parser(Records(path, wrap=wrap)).parse()
        except FormatError as error:
            errors.append(error)
    # A wrapped row swallows the line after it, so reading that way must get well further to count.
    raise errors[errors[1].line > errors[0].line + len(FIRST_ROW)]


class _Parser:
    """One pass over a file, with one method for each of its parts."""

    def __init__(self, file: Records):
        self._file = file
        self._last_row = FIRST_ROW
        self._ignored: list[str] = []
        self._notices: list[str] = []

    def parse(self) -> EnvFile:
        file = self._file
        title = file.word("a title")[0]
        (frequency,) = file.numbers("the frequency in Hz", [None])
        if frequency <= 0:
            file.fail("a positive frequency")
        if file.count("the number of media") != 1:
            self._unsupported("several media. Like Bellhop, it has one, over a half-space")
        options = file.word("the options of the top")[0].ljust(6)
        top, water = self._top_and_water(options, frequency)
        bottom = self._bottom(water.unit, frequency)

        self._refuse_three_dimensions()
        source_depths = self._vector("source depths")
        depths = self._vector("receiver depths")
        ranges = KILOMETRE * self._vector("receiver ranges")
        if len(depths) * len(ranges) > 10 * MOST_COUNT or len(source_depths) > _MAX_SOURCES:
            file.fail(
                "at most 10⁸ receivers and 10⁴ sources",
                f"{len(depths):,} × {len(ranges):,} and {len(source_depths):,}",
            )
        run, letters = self._run_type()
        if letters[4] == "I" and len(depths) != len(ranges):
            file.fail("as many receiver depths as ranges, for an irregular grid")
        fan = self._fan(run, single_beam=options[5] == "I")
        box = self._step_and_box()
        if letters[1] in "CR" and run != "rays" and not file.ended:
            self._ignored.append("the width and the images of Červený's beams")
        return EnvFile(
            path=file.path,
            title=title,
            frequency=frequency,
            water=water,
            top=top,
            bottom=bottom,
            source_depths=source_depths,
            depths=depths,
            ranges=ranges,
            run=run,
            has_pattern=letters[2] == "*",
            line_source=letters[3] == "X",
            paired=letters[4] == "I",
            fan=fan,
            box=box,
            ignored=tuple(self._ignored),
            notices=tuple(self._notices),
        )

    def _unsupported(self, what: str) -> NoReturn:
        self._file.refuse(f"it asks for {what}, which jaxgb lacks.")

    def _letter(
        self, word: str, place: int, allowed: str, what: str, unsupported: dict | None = None
    ) -> str:
        letter = word.ljust(place + 1)[place]
        if unsupported and letter in unsupported:
            self._unsupported(f"{unsupported[letter]} ({letter!r})")
        if letter not in allowed:
            options = ", ".join(allowed.strip())
            self._file.fail(f"{what} as letter {place + 1}, one of {options}", word.rstrip()[:20])
        return letter

    def _top_and_water(self, options: str, frequency: float) -> tuple[Side, Water]:
        file = self._file
        if options[0] == "H":
            self._refuse_3d_file()
        interpolation = self._letter(options, 0, "CNPSQA", "the profile's interpolation")
        kind = self._letter(options, 1, "VRAGF", "the kind of top", _UNSUPPORTED_BOUNDARIES)
        unit = self._letter(options, 2, absorption.UNITS, "the unit of attenuation")
        law = self._letter(options, 3, " TFB", "the added absorption")
        shaped = self._letter(options, 4, " -_*~", "the mark of an .ati file") in "*~"
        self._letter(options, 5, " I", "the mark of a single beam", {"B": "a list of frequencies"})
        chemistry = self._chemistry() if law == "F" else ()
        fish = self._fish() if law == "B" else ()
        top = Side(kind, shaped, self._half_space(kind), power_law=None, line=file.line)

        _, roughness, bottom, *power_law = file.numbers(
            "a mesh count, a roughness and the bottom's depth",
            [0, 0, None] + [None, None] * (unit == "m"),
        )
        self._ignore_roughness("surface", roughness)
        rows = FIRST_ROW, FIRST_ROW._replace(depth=bottom)
        if interpolation == "A":
            if bottom <= 0:
                file.fail("a positive depth of the bottom")
            self._ignored += ["the absorption in the built-in profile"] * (law != " ")
        water = Water(
            power_law=self._power_law(power_law, frequency),
            rows=rows if interpolation == "A" else self._profile(bottom),
            interpolation=interpolation,
            unit=unit,
            absorption=law,
            chemistry=chemistry,
            fish=fish,
        )
        return top, water

    def _bottom(self, unit: str, frequency: float) -> Side:
        options, (roughness, *power_law) = self._file.word(
            "the options of the bottom", [0] + [1, np.inf] * (unit == "m")
        )
        kind = self._letter(options, 0, "VRAGF", "the kind of bottom", _UNSUPPORTED_BOUNDARIES)
        shaped = self._letter(options, 1, " -_*~", "the mark of a .bty file") in "*~"
        self._ignore_roughness("bottom", roughness)
        law = self._power_law(power_law, frequency)
        return Side(kind, shaped, self._half_space(kind), power_law=law, line=self._file.line)

    def _ignore_roughness(self, side: str, roughness: float) -> None:
        if roughness:
            self._ignored.append(f"the roughness of the {side}, {roughness:g} m")

    def _power_law(self, values: list[float], frequency: float) -> PowerLaw | None:
        if not values:
            return None
        exponent, transition = values
        if transition <= 0:
            self._file.fail("an exponent and a positive transition frequency at the line's end")
        return PowerLaw(exponent, frequency, transition)

    def _chemistry(self) -> tuple[float, ...]:
        values = self._file.numbers("temperature, salinity, pH and depth", [None] * 4)
        plausible = (-5, 100), (0, 400), (0, 14), (0, 2e4)
        if not all(low <= v <= high for v, (low, high) in zip(values, plausible, strict=True)):
            self._file.fail("a temperature in °C, a salinity in ppt, a pH and a depth in m")
        return tuple(values)

    def _fish(self) -> tuple[FishLayer, ...]:
        what, layers = "two depths, a resonance frequency, a quality factor and a loss", []
        for _ in range(self._file.count("the number of layers of fish", 0)):
            layers.append(FishLayer(*self._file.numbers(what, [None] * 5)))
            if layers[-1].quality <= 0 or layers[-1].strength < 0:
                self._file.fail("a positive quality factor, and no negative loss")
        return tuple(layers)

    def _row(self, what: str, depth: float | None) -> Row:
        """What it leaves out is what the last row had, be that a half-space's or the water's."""
        values = self._file.numbers(
            f"{what}: a depth, {ROW_VALUES}", [depth, *self._last_row[1:]], least=2
        )
        self._last_row = Row(*values)
        return self._last_row

    def _half_space(self, kind: str) -> Row | None:
        if kind == "A":
            return checked_half_space(self._file, self._row("a half-space", depth=0))
        if kind != "G":
            return None
        depth, size = self._file.numbers("a depth and a grain size", [None] * 2)
        if abs(size) > _FINEST_GRAIN:
            self._file.fail(f"a grain size in φ, up to {_FINEST_GRAIN}")
        if size < _COARSEST_GRAIN:
            self._notices.append(
                f"The grain size {size:g} is coarser than Bellhop's fits reach, and it reads that "
                "as mud. So does jaxgb. For gravel or rock, give a half-space ('A')."
            )
        ratio, density, decibels = absorption.sediment(size)
        speed = ratio * _GRAIN_REFERENCE_SPEED
        loss = absorption.per_wavelength(decibels, "F", speed, 1) / (2 * np.pi * absorption.NEPER)
        self._last_row = self._last_row._replace(speed=speed, density=density, loss=loss)
        return Row(depth, speed, shear_speed=0, density=density, loss=loss, shear_loss=0)

    def _profile(self, bottom: float) -> tuple[Row, ...]:
        file, tolerance = self._file, max(_BOTTOM_ATOL, _BOTTOM_RTOL * abs(bottom))
        rows: list[Row] = []
        while not rows or rows[-1].depth < bottom - tolerance:
            row = self._row(f"a row of the profile, down to {bottom:g} m", depth=None)
            if rows and row.depth <= rows[-1].depth or row.depth > bottom + tolerance:
                file.fail(f"depths that ascend to the bottom's, {bottom:g} m")
            if min(row.speed, row.density) <= 0 or min(row[1:]) < 0:
                file.fail("a positive speed and density, and no negative loss")
            rows.append(row)
        if len(rows) < 2:
            file.fail("a profile of at least two depths")
        if any(row.shear_speed for row in rows):
            self._ignored.append("the shear speed in the water")
        if len({row.density for row in rows}) > 1:
            self._ignored.append("the water's density, except where it meets a half-space")
        return tuple(rows)

    def _vector(self, what: str, count: int | None = None) -> np.ndarray:
        """A count and then so many values, or the first and the last of that many even ones."""
        file = self._file
        count = count or file.count(f"the number of {what}")
        values = file.series(f"{count} {what}, or the first and the last and a slash", count)
        if len(values) not in (1, 2, count):
            file.fail(f"{count} {what}, or the first and the last", f"{len(values)} of them")
        if len(values) == count:
            return np.sort(values)
        return np.sort(np.linspace(values[0], values[-1], count))

    def _refuse_three_dimensions(self) -> None:
        """Such a file has the sources' x and y and the receivers' bearings too: six lists."""
        first_line, is_3d = self._file.line, False
        with contextlib.suppress(FormatError):
            for _ in range(6):
                self._vector("positions")
            is_3d = self._file.word("the run type")[0][:1] in RUNS
        if is_3d:
            self._refuse_3d_file()
        self._file.line = first_line

    def _refuse_3d_file(self) -> NoReturn:
        self._file.refuse(
            "this is a file for BELLHOP3D, in three dimensions, and jaxgb reads those for two. "
            "Write a 2D file for each bearing."
        )

    def _run_type(self) -> tuple[str, str]:
        """The run, and all seven letters. Past the first, one that Bellhop lacks is a default."""
        letters = self._file.word("the run type")[0].ljust(7)
        run = RUNS[self._letter(letters, 0, "".join(RUNS), "the run type")]
        if letters[5] == "3":
            self._refuse_3d_file()
        if letters[1] != " ":
            self._ignored.append(f"the kind of beam, {letters[1]!r}")
        if letters[6] == "S":
            self._ignored.append("the beam shift")
            self._notices.append(
                "jaxgb does not shift its beams along a half-space, as this file asks. In a "
                "range-independent sea, `FullWave()` has that effect exactly."
            )
        return run, letters

    def _fan(self, run: str, single_beam: bool) -> Fan:
        file = self._file
        if single_beam:
            count, chosen = file.numbers("the number of beams, and which one to trace", [None] * 2)
            if count != int(count) or not 1 <= chosen <= count <= MOST_COUNT:
                file.fail("the number of beams, and one of them, counted from 1")
            count, chosen = int(count), int(chosen)
        else:
            count, chosen = file.count("the number of beams", 0), 0
        angles = self._vector("take-off angles", count or 2)
        if abs(angles).max() > 360:
            file.fail("take-off angles in degrees")
        if not count:
            angles = np.linspace(angles[0], angles[-1], _DEFAULT_ANGLE_COUNT)
        if single_beam:
            angle, half_step = angles[chosen - 1], np.ptp(angles) / max(count - 1, 1) / 2
            return Fan(np.array([angle]), (angle - half_step, angle + half_step))
        if run != "rays":
            self._ignored.append(f"the number of beams, {count}")
        return Fan(angles, (angles[0], angles[-1]))

    def _step_and_box(self) -> tuple[float, float]:
        step, depth, kilometres = self._file.numbers(
            "the step, and the depth and the range of the box", [None] * 3
        )
        self._ignored.append(f"the step, {step:g} m")
        # A side of no length would end every ray at once, and can only mean no limit.
        return KILOMETRE * kilometres if kilometres > 0 else np.inf, depth if depth > 0 else np.inf

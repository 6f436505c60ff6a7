"""The parser of a Bellhop `.env` file.

It turns the text into the plain values of `contents`, of which `environment` makes problems. Most
of a file's options are single letters at fixed positions in a quoted word.
"""

import contextlib
from pathlib import Path
from typing import NamedTuple, NoReturn

import numpy as np

from . import absorption
from .absorption import FishLayer, PowerLaw
from .contents import EnvFile, Fan, Side, Water
from .fortran import MAX_COUNT, REQUIRED, FormatError, Records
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
"""The run types, by their letters."""

# The letters of the kinds of boundary, which `Side.kind` explains.
_BOUNDARY_KINDS = "VRAGF"
# Bellhop's own 2D program stops at each of these.
_UNSUPPORTED_BOUNDARIES = dict.fromkeys("SHTI", "Twersky's rough ice") | {
    "W": "a written coefficient",
    "P": "an .irc table",
}
# These letters say that a boundary is flat,
_FLAT_MARKS = " -_"
# and these that a companion file gives its shape.
_SHAPED_MARKS = "*~"
# The profile's last row is the one within this many metres of the bottom, as in Bellhop,
_BOTTOM_ATOL = 1.2e-5
# or within this fraction of its depth, which allows for depths rounded to single precision.
_BOTTOM_RTOL = 1e-6
# A grain size gives the sediment's speed relative to this, whatever the water's own is.
_GRAIN_REFERENCE_SPEED = 1500
# In φ. The fits for sediments start here, at coarse sand.
_COARSEST_GRAIN = -1
# In φ. No real grain is finer than this.
_FINEST_GRAIN = 20
# Wide bounds on any real water's temperature in °C, salinity in ppt, pH and depth in metres. They
# catch a wrong unit, or a line that is out of place.
_CHEMISTRY_BOUNDS = (-5, 100), (0, 400), (0, 14), (0, 2e4)
# The take-off angles of a file that leaves their number to Bellhop, as for its pictures of rays.
_DEFAULT_ANGLE_COUNT = 50
# Each source becomes a problem of its own, so a mistyped count would take very long.
_MAX_SOURCES = 10_000
# A mistyped count of receivers would likewise exhaust the memory.
_MAX_RECEIVERS = 10 * MAX_COUNT
# A BELLHOP3D file lists the sources' x, y and depths, and the receivers' depths, ranges and
# bearings.
_POSITION_LISTS_IN_3D = 6
# An error quotes at most this many characters of a word of options.
_MAX_QUOTED_OPTIONS = 20


def parse_env(path: Path) -> EnvFile:
    """Return the contents of an `.env` file.

    A short row is first taken to end with its line. Only if the file then makes no sense is it read
    again with rows that wrap, as in Fortran.
    """
    errors = []
    for wrap in (False, True):
        try:
            return _Parser(Records(path, wrap=wrap)).parse()
        except FormatError as error:
            errors.append(error)
    unwrapped_error, wrapped_error = errors
    # A wrapped row swallows the lines after it, so that reading must get well further to count.
    if wrapped_error.line > unwrapped_error.line + len(FIRST_ROW):
        raise wrapped_error
    raise unwrapped_error


class _RunType(NamedTuple):
    """What the run type's letters say. `beam_kind` is a letter, and the others are `EnvFile`'s."""

    run: str
    beam_kind: str
    has_pattern: bool
    line_source: bool
    paired: bool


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
        (frequency,) = file.numbers("the frequency in Hz", [REQUIRED])
        if frequency <= 0:
            file.fail("a positive frequency")
        if file.count("the number of media") != 1:
            self._refuse_unsupported("several media. Like Bellhop, it has one, over a half-space")
        top_options = file.word("the options of the top")[0].ljust(6)
        top, water = self._read_top_and_water(top_options, frequency)
        bottom = self._read_bottom(water.unit, frequency)

        self._check_two_dimensional()
        source_depths = self._read_vector("source depths")
        depths = self._read_vector("receiver depths")
        ranges = KILOMETRE * self._read_vector("receiver ranges")
        if len(depths) * len(ranges) > _MAX_RECEIVERS or len(source_depths) > _MAX_SOURCES:
            file.fail(
                "at most 10⁸ receivers and 10⁴ sources",
                actual=f"{len(depths):,} × {len(ranges):,} and {len(source_depths):,}",
            )

        run_type = self._read_run_type()
        if run_type.paired and len(depths) != len(ranges):
            file.fail("as many receiver depths as ranges, for an irregular grid")
        fan = self._read_fan(run_type.run, single_beam=top_options[5] == "I")
        box = self._read_step_and_box()
        if run_type.beam_kind in "CR" and run_type.run != "rays" and not file.ended:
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
            run=run_type.run,
            has_pattern=run_type.has_pattern,
            line_source=run_type.line_source,
            paired=run_type.paired,
            fan=fan,
            box=box,
            ignored=tuple(self._ignored),
            notices=tuple(self._notices),
        )

    def _refuse_unsupported(self, feature: str) -> NoReturn:
        self._file.refuse(f"it asks for {feature}, which jaxgb lacks.")

    def _letter(
        self,
        word: str,
        meaning: str,
        *,
        index: int,
        allowed: str,
        unsupported: dict[str, str] | None = None,
    ) -> str:
        """Return one letter of a word of options, after checking that it is `allowed`.

        `unsupported` describes the letters that Bellhop's manual has, but jaxgb lacks.
        """
        letter = word.ljust(index + 1)[index]
        if unsupported and letter in unsupported:
            self._refuse_unsupported(f"{unsupported[letter]} ({letter!r})")
        if letter not in allowed:
            choices = ", ".join(allowed.strip())
            self._file.fail(
                f"{meaning} as letter {index + 1}, one of {choices}",
                actual=word.rstrip()[:_MAX_QUOTED_OPTIONS],
            )
        return letter

    def _boundary_kind(self, word: str, meaning: str, *, index: int) -> str:
        return self._letter(
            word, meaning, index=index, allowed=_BOUNDARY_KINDS, unsupported=_UNSUPPORTED_BOUNDARIES
        )

    def _is_shaped(self, word: str, meaning: str, *, index: int) -> bool:
        mark = self._letter(word, meaning, index=index, allowed=_FLAT_MARKS + _SHAPED_MARKS)
        return mark in _SHAPED_MARKS

    def _read_top_and_water(self, options: str, frequency: float) -> tuple[Side, Water]:
        """Read the top and the profile, whose letters are in the same word of `options`."""
        file = self._file
        # Only BELLHOP3D has hexahedral interpolation.
        if options[0] == "H":
            self._refuse_3d_file()
        interpolation = self._letter(
            options, "the profile's interpolation", index=0, allowed="CNPSQA"
        )
        kind = self._boundary_kind(options, "the kind of top", index=1)
        unit = self._letter(options, "the unit of attenuation", index=2, allowed=absorption.UNITS)
        added_absorption = self._letter(options, "the added absorption", index=3, allowed=" TFB")
        shaped = self._is_shaped(options, "the mark of an .ati file", index=4)
        self._letter(
            options,
            "the mark of a single beam",
            index=5,
            allowed=" I",
            unsupported={"B": "a list of frequencies"},
        )
        chemistry = self._read_chemistry() if added_absorption == "F" else ()
        fish = self._read_fish() if added_absorption == "B" else ()
        half_space = self._read_half_space(kind)
        top = Side(kind, shaped, half_space, power_law=None, line=file.line)

        power_law_defaults = [REQUIRED, REQUIRED] if unit == "m" else []
        _, roughness, bottom_depth, *power_law_values = file.numbers(
            "a mesh count, a roughness and the bottom's depth",
            [0, 0, REQUIRED, *power_law_defaults],
        )
        self._ignore_roughness("surface", roughness)
        is_built_in = interpolation == "A"
        if is_built_in and bottom_depth <= 0:
            file.fail("a positive depth of the bottom")
        if is_built_in and added_absorption != " ":
            self._ignored.append("the absorption in the built-in profile")
        power_law = self._power_law(power_law_values, frequency)
        if is_built_in:
            rows = FIRST_ROW, FIRST_ROW._replace(depth=bottom_depth)
        else:
            rows = self._read_profile(bottom_depth)
        water = Water(
            interpolation=interpolation,
            rows=rows,
            unit=unit,
            power_law=power_law,
            absorption=added_absorption,
            chemistry=chemistry,
            fish=fish,
        )
        return top, water

    def _read_bottom(self, unit: str, frequency: float) -> Side:
        # By default the attenuation is linear in the frequency, with no transition.
        power_law_defaults = [1, np.inf] if unit == "m" else []
        options, numbers = self._file.word("the options of the bottom", [0, *power_law_defaults])
        roughness, *power_law_values = numbers
        kind = self._boundary_kind(options, "the kind of bottom", index=0)
        shaped = self._is_shaped(options, "the mark of a .bty file", index=1)
        self._ignore_roughness("bottom", roughness)
        power_law = self._power_law(power_law_values, frequency)
        half_space = self._read_half_space(kind)
        return Side(kind, shaped, half_space, power_law=power_law, line=self._file.line)

    def _ignore_roughness(self, side: str, roughness: float) -> None:
        if roughness:
            self._ignored.append(f"the roughness of the {side}, {roughness:g} m")

    def _power_law(self, values: list[float], frequency: float) -> PowerLaw | None:
        if not values:
            return None
        exponent, transition = values
        if transition <= 0:
            self._file.fail("an exponent and a positive transition frequency at the line's end")
        return PowerLaw(exponent, reference=frequency, transition=transition)

    def _read_chemistry(self) -> tuple[float, ...]:
        values = self._file.numbers("temperature, salinity, pH and depth", [REQUIRED] * 4)
        for value, (low, high) in zip(values, _CHEMISTRY_BOUNDS, strict=True):
            if not low <= value <= high:
                self._file.fail("a temperature in °C, a salinity in ppt, a pH and a depth in m")
        return tuple(values)

    def _read_fish(self) -> tuple[FishLayer, ...]:
        expected = "two depths, a resonance frequency, a quality factor and an attenuation"
        layers = []
        for _ in range(self._file.count("the number of layers of fish", minimum=0)):
            layer = FishLayer(*self._file.numbers(expected, [REQUIRED] * 5))
            if layer.quality <= 0 or layer.strength < 0:
                self._file.fail("a positive quality factor, and no negative attenuation")
            layers.append(layer)
        return tuple(layers)

    def _read_row(self, meaning: str, default_depth: float | None) -> Row:
        """Read a row. It inherits what it omits from the last, of the water or a half-space."""
        defaults = [default_depth, *self._last_row[1:]]
        values = self._file.numbers(f"{meaning}: a depth, {ROW_VALUES}", defaults, min_count=2)
        self._last_row = Row(*values)
        return self._last_row

    def _read_half_space(self, kind: str) -> Row | None:
        """Read the material of a boundary of this `kind`, if it has one."""
        if kind == "A":
            return checked_half_space(self._file, self._read_row("a half-space", default_depth=0))
        if kind == "G":
            return self._read_sediment()
        return None

    def _read_sediment(self) -> Row:
        """Read a grain size, and return its half-space, with the attenuation in the unit "L"."""
        depth, grain_size = self._file.numbers("a depth and a grain size", [REQUIRED] * 2)
        if abs(grain_size) > _FINEST_GRAIN:
            self._file.fail(f"a grain size in φ, up to {_FINEST_GRAIN}")
        if grain_size < _COARSEST_GRAIN:
            self._notices.append(
                f"The grain size {grain_size:g} is coarser than Bellhop's fits reach, and it reads "
                "that as mud. So does jaxgb. For gravel or rock, give a half-space ('A')."
            )
        speed_ratio, density, db_per_metre_khz = absorption.sediment(grain_size)
        speed = speed_ratio * _GRAIN_REFERENCE_SPEED
        # The conversion from this unit is the same at any frequency.
        db_per_wavelength = absorption.per_wavelength(db_per_metre_khz, "F", speed, frequency=1)
        loss_parameter = db_per_wavelength / (2 * np.pi * absorption.NEPER)
        self._last_row = self._last_row._replace(
            speed=speed, density=density, attenuation=loss_parameter
        )
        return self._last_row._replace(depth=depth, shear_speed=0, shear_attenuation=0)

    def _read_profile(self, bottom_depth: float) -> tuple[Row, ...]:
        """Read the rows of the water. They have no count, and end at the bottom's depth."""
        file = self._file
        tolerance = max(_BOTTOM_ATOL, _BOTTOM_RTOL * abs(bottom_depth))
        rows: list[Row] = []
        while not rows or rows[-1].depth < bottom_depth - tolerance:
            row = self._read_row(
                f"a row of the profile, down to {bottom_depth:g} m", default_depth=REQUIRED
            )
            if (rows and row.depth <= rows[-1].depth) or row.depth > bottom_depth + tolerance:
                file.fail(f"depths that ascend to the bottom's, {bottom_depth:g} m")
            if min(row.speed, row.density) <= 0 or min(row[1:]) < 0:
                file.fail("a positive speed and density, and no negative attenuation")
            rows.append(row)
        if len(rows) < 2:
            file.fail("a profile of at least two depths")
        if any(row.shear_speed for row in rows):
            self._ignored.append("the shear speed in the water")
        if len({row.density for row in rows}) > 1:
            self._ignored.append("the water's density, except where it meets a half-space")
        return tuple(rows)

    def _read_vector(self, meaning: str, count: int | None = None) -> np.ndarray:
        """Read a count, unless it is known, and that many values. Return them in ascending order.

        For evenly spaced values, the file may give only the first and the last.
        """
        file = self._file
        count = count or file.count(f"the number of {meaning}")
        values = file.series(f"{count} {meaning}, or the first and the last and a slash", count)
        if len(values) not in (1, 2, count):
            file.fail(
                f"{count} {meaning}, or the first and the last", actual=f"{len(values)} of them"
            )
        if len(values) == count:
            return np.sort(values)
        return np.sort(np.linspace(values[0], values[-1], count))

    def _check_two_dimensional(self) -> None:
        """Look ahead, and refuse the file if its positions read as those of BELLHOP3D."""
        first_line = self._file.line
        is_3d = False
        with contextlib.suppress(FormatError):
            for _ in range(_POSITION_LISTS_IN_3D):
                self._read_vector("positions")
            is_3d = self._file.word("the run type")[0][:1] in RUNS
        if is_3d:
            self._refuse_3d_file()
        self._file.line = first_line

    def _refuse_3d_file(self) -> NoReturn:
        self._file.refuse(
            "this is a file for BELLHOP3D, in three dimensions, and jaxgb reads those for two. "
            "Write a 2D file for each bearing."
        )

    def _read_run_type(self) -> _RunType:
        """Read the seven letters of the run type. Past the first, unknown ones mean the default."""
        letters = self._file.word("the run type")[0].ljust(7)
        run = RUNS[self._letter(letters, "the run type", index=0, allowed="".join(RUNS))]
        beam_kind, pattern_mark, source_kind, grid_kind, dimensions, beam_shift = letters[1:7]
        if dimensions == "3":
            self._refuse_3d_file()
        if beam_kind != " ":
            self._ignored.append(f"the kind of beam, {beam_kind!r}")
        if beam_shift == "S":
            self._ignored.append("the beam shift")
            self._notices.append(
                "jaxgb does not shift its beams along a half-space, as this file asks. In a "
                "range-independent sea, `FullWave()` has that effect exactly."
            )
        return _RunType(
            run=run,
            beam_kind=beam_kind,
            has_pattern=pattern_mark == "*",
            line_source=source_kind == "X",
            paired=grid_kind == "I",
        )

    def _read_fan(self, run: str, *, single_beam: bool) -> Fan:
        """Read the take-off angles. With `single_beam`, the file also chooses one of them."""
        file = self._file
        if single_beam:
            count, beam_number = file.numbers(
                "the number of beams, and which one to trace", [REQUIRED] * 2
            )
            if count != int(count) or not 1 <= beam_number <= count <= MAX_COUNT:
                file.fail("the number of beams, and one of them, counted from 1")
            angles = self._read_angles(int(count))
            angle = angles[int(beam_number) - 1]
            half_step = np.ptp(angles) / max(int(count) - 1, 1) / 2
            return Fan(np.array([angle]), span=(angle - half_step, angle + half_step))

        count = file.count("the number of beams", minimum=0)
        # A count of 0 leaves the number to Bellhop, and only the first and last angles follow it.
        angles = self._read_angles(count or 2)
        if not count:
            angles = np.linspace(angles[0], angles[-1], _DEFAULT_ANGLE_COUNT)
        if run != "rays":
            self._ignored.append(f"the number of beams, {count}")
        return Fan(angles, span=(angles[0], angles[-1]))

    def _read_angles(self, count: int) -> np.ndarray:
        angles = self._read_vector("take-off angles", count)
        if abs(angles).max() > 360:
            self._file.fail("take-off angles in degrees")
        return angles

    def _read_step_and_box(self) -> tuple[float, float]:
        """Return the range and the depth of the box, in metres."""
        step, depth, kilometres = self._file.numbers(
            "the step, and the depth and the range of the box", [REQUIRED] * 3
        )
        self._ignored.append(f"the step, {step:g} m")
        # A side of no length would end every ray at once, and can only mean no limit.
        max_range = KILOMETRE * kilometres if kilometres > 0 else np.inf
        max_depth = depth if depth > 0 else np.inf
        return max_range, max_depth

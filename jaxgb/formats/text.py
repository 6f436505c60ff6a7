"""A text file of picks that a person or a spreadsheet wrote, and the numbers in it.

Both readers of picks use `Text`, so that every error names the file and the line.
"""

import codecs
import itertools
import math
import re
from pathlib import Path
from typing import NamedTuple, NoReturn

import numpy as np
from jaxtyping import Bool, Float

from ..model.picks import ZERO_TIME_RULE, are_dead
from ..runtime.checks import warn

# An error quotes at most this many characters of a word, so that a damaged file gets a short one.
MAX_QUOTED_WORD = 40
# The same for a whole line.
MAX_QUOTED_LINE = 80

# Python's `float` also takes "1_0" and "infinity". Fortran writes its exponents with a D.
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?", re.IGNORECASE | re.ASCII)
# No survey has a number this large, and the squares of far larger ones would overflow.
_MAX_MAGNITUDE = 1e100
# The ways in which programs write a missing value, in lower case.
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
# Old DOS editors end a file with this character.
_DOS_END_OF_FILE = "\x1a"


class Line(NamedTuple):
    """A line of a file, and its number from 1."""

    number: int
    text: str


class Text:
    """A file's lines, and the conversion of their words to numbers.

    Attributes:
        name: The file's name, for errors.
        lines: The lines that are not blank.
    """

    def __init__(self, path: Path):
        self.name = path.name
        self._decimal_marks: set[str] = set()
        content = _decode(path.read_bytes()).rstrip(_DOS_END_OF_FILE)
        numbered = enumerate(re.split(r"\r\n|\r|\n", content), start=1)
        self.lines = [Line(number, text) for number, text in numbered if text.strip()]
        if not self.lines:
            self.refuse(Line(1, ""), "the file is empty.")
        for line in self.lines:
            if "\0" in line.text:
                self.refuse(line, "this is not text. Save it as CSV, in UTF-8.")

    def refuse(self, line: Line, reason: str) -> NoReturn:
        """Raise an error that names the file and the line."""
        raise ValueError(f"{self.name}, line {line.number}: {reason}")

    def number(self, line: Line, word: str, meaning: str) -> float:
        """Return the value of a `word`, whose `meaning` an error names.

        The decimal mark may be a point or a comma, but must be the same throughout the file.
        """
        excerpt = word[:MAX_QUOTED_WORD]
        if not is_number(word):
            actual = repr(excerpt) if word else "empty"
            self.refuse(line, f"{meaning} must be a number, but it is {actual}.")
        self._decimal_marks |= {mark for mark in ".," if mark in word}
        if len(self._decimal_marks) > 1:
            self.refuse(
                line,
                f"{meaning} is {excerpt}, but other numbers have the other decimal mark, so one "
                "may mark thousands. Use one decimal mark, and none for thousands.",
            )
        value = float(word.lower().replace(",", ".").replace("d", "e"))
        if not (math.isfinite(value) and abs(value) < _MAX_MAGNITUDE):
            self.refuse(line, f"{meaning} is {excerpt}, which is too large to be real.")
        return value

    def time(self, line: Line, word: str) -> float:
        """Return a travel time, which must not be negative."""
        time = self.number(line, word, "the time")
        if time < 0:
            self.refuse(
                line, f"the time is negative: {word[:MAX_QUOTED_WORD]}. Leave out a missing pick."
            )
        return time

    def are_picked(
        self,
        lines: list[Line],
        ends: Float[np.ndarray, "2 rows n"],
        times: Float[np.ndarray, " rows"],
        *,
        blank_lines: list[Line],
    ) -> Bool[np.ndarray, " rows"]:
        """Return which rows are picks and not dead channels. Warn once of all that have no time.

        Args:
            lines: The lines whose time is a number.
            ends: Their sources and their receivers.
            times: Their times.
            blank_lines: The other lines, whose time is missing.
        """
        is_dead = are_dead(ends[0], ends[1], times)
        unpicked = [*blank_lines, *itertools.compress(lines, is_dead)]
        if unpicked:
            first = min(line.number for line in unpicked)
            more = f", and {len(unpicked) - 1:,} more lines," if len(unpicked) > 1 else ""
            message = f"{self.name}, line {first}{more} has no time. Such a row is left out."
            warn(f"{message} {ZERO_TIME_RULE}" if is_dead.any() else message)
        return ~is_dead

    def errors(
        self, cells: list[tuple[Line, str]], is_picked: Bool[np.ndarray, " rows"]
    ) -> list[float] | None:
        """Return the picked rows' standard deviations, or None if every one is zero or empty."""
        cells = list(itertools.compress(cells, is_picked))
        values = [
            0.0 if is_missing(word) else self.number(line, word, "the error")
            for line, word in cells
        ]
        if not any(values):
            return None
        for (line, word), value in zip(cells, values, strict=True):
            if value <= 0:
                self.refuse(
                    line,
                    f"the error must be positive, but it is {word[:MAX_QUOTED_WORD] or 'empty'}. "
                    "Give every pick an error, or none.",
                )
        return values


def _decode(data: bytes) -> str:
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        content = data.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError:
        # Every single-byte encoding has the same digits, and all else in the file is only names.
        content = data.decode("latin-1")
    # Word processors put these in place of a hyphen and of a space.
    return content.replace("\N{MINUS SIGN}", "-").replace("\N{NO-BREAK SPACE}", " ")


def is_number(word: str) -> bool:
    return _NUMBER.fullmatch(word) is not None


def is_missing(word: str) -> bool:
    return word.lower() in _MISSING

"""A text file that a person or a spreadsheet wrote, and the numbers in it."""

import codecs
import math
import re
from pathlib import Path
from typing import NamedTuple, NoReturn

from ..runtime.checks import warn

# Python's `float` also takes "1_0" and "infinity". Fortran writes its exponents with a D.
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?", re.IGNORECASE | re.ASCII)
# Beyond this a square overflows. No survey has such a number.
_LARGEST = 1e100
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}


class Line(NamedTuple):
    number: int
    text: str


class Text:
    """`lines` has those that are not blank."""

    def __init__(self, path: Path):
        self.name, raw = path.name, path.read_bytes()
        self._decimal_marks: set[str] = set()
        is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        try:
            content = raw.decode("utf-16" if is_utf16 else "utf-8-sig")
        except UnicodeDecodeError:
            # Any single-byte encoding has the same digits, and the rest is only names.
            content = raw.decode("latin-1")
        # Word processors make these of a minus sign and of a space.
        content = content.replace("\N{MINUS SIGN}", "-").replace("\N{NO-BREAK SPACE}", " ")
        numbered = enumerate(re.split(r"\r\n|\r|\n", content.rstrip("\x1a")), 1)
        self.lines = [Line(number, text) for number, text in numbered if text.strip()]
        if not self.lines:
            self.refuse(Line(1, ""), "the file is empty.")
        for line in self.lines:
            if "\0" in line.text:
                self.refuse(line, "this is not text. Save it as CSV, in UTF-8.")

    def refuse(self, line: Line, problem: str) -> NoReturn:
        raise ValueError(f"{self.name}, line {line.number}: {problem}")

    def number(self, line: Line, word: str, meaning: str) -> float:
        """A decimal comma counts as a point."""
        if not is_number(word):
            shown = repr(word[:40]) if word else "empty"
            self.refuse(line, f"{meaning} must be a number, but it is {shown}.")
        self._decimal_marks |= {mark for mark in ".," if mark in word}
        if len(self._decimal_marks) > 1:
            self.refuse(
                line,
                f"{meaning} is {word[:40]}, but other numbers have the other decimal mark, so one "
                "may mark thousands. Use one decimal mark, and none for thousands.",
            )
        value = float(word.lower().replace(",", ".").replace("d", "e"))
        if not (math.isfinite(value) and abs(value) < _LARGEST):
            self.refuse(line, f"{meaning} is {word[:40]}, which is too large to be real.")
        return value

    def time(self, line: Line, word: str) -> float:
        if (value := self.number(line, word, "the time")) < 0:
            self.refuse(line, f"the time is negative: {word[:40]}. Leave out a missing pick.")
        return value

    def warn_of_unpicked(self, lines: list[Line]) -> None:
        if lines:
            more = f", and {len(lines) - 1:,} more lines," * (len(lines) > 1)
            warn(f"{self.name}, line {lines[0].number}{more} has no time. Such a row is left out.")

    def errors(self, cells: list[tuple[Line, str]]) -> list[float] | None:
        """A column of standard deviations, or None if it is all zeros or all empty."""
        values = [
            0.0 if is_missing(word) else self.number(line, word, "the error")
            for line, word in cells
        ]
        for (line, word), value in zip(cells, values, strict=True):
            if value < 0 or (value == 0 and any(values)):
                self.refuse(
                    line,
                    f"the error must be positive, but it is {word[:40] or 'empty'}. Give every "
                    "pick an error, or none.",
                )
        return values if any(values) else None


def is_number(word: str) -> bool:
    return _NUMBER.fullmatch(word) is not None


def is_missing(word: str) -> bool:
    return word.lower() in _MISSING

"""Text that Fortran reads in its free format, as people save it."""

import codecs
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

# A quoted word, a separator, or anything up to the next of them.
_TOKEN = re.compile(r"""\s*(?:('(?:[^']|'')*'?|"(?:[^"]|"")*"?)|([,;/!])|([^\s,;/!]+))""")
_NUMBER = re.compile(
    r"([+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))(?:[edq]([+-]?[0-9]+)|([+-][0-9]+))?", re.I
)
_REPEAT = re.compile(r"([0-9]{1,9})\*(.*)")
# No file of this kind is larger, and no count in one. They are refused before any work.
_MOST_BYTES, MOST_COUNT = 2**28, 10**7
_MARKS = {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}


def _text(path: Path) -> str:
    if path.stat().st_size > _MOST_BYTES:
        raise ValueError(f"{path} has {path.stat().st_size / 1e9:.1f} GB, and is no such file.")
    data = path.read_bytes()
    try:
        return data.decode(_MARKS.get(data[:2], "utf-8-sig"))
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("latin-1")


class FormatError(ValueError):
    """A file is not as its format demands. `line` says how far it was read."""

    def __init__(self, message: str, line: int = 0):
        super().__init__(message)
        self.line = line


class Records:
    """Each read starts on a new line, takes the lines it needs, and drops the rest of the last.

    Values are parted by blanks or commas. A slash ends a read early, and so does a comment's `!`
    once the read has what it needs.

    Fortran goes on to the next line for every value that it lacks. People often leave out the
    slash after a short row, so a read does that for optional values only if rows `wrap`.
    """

    def __init__(self, path: Path, *, wrap: bool = False):
        self.path, self.line, self._wrap = path, 0, wrap
        self._lines = re.split(r"\r\n|\r|\n", _text(path).rstrip("\x1a"))

    def fail(self, expected: str, found: object = None) -> NoReturn:
        found = self._lines[self.line - 1].strip()[:60] if found is None else found
        self.refuse(f"expected {expected}, but found {found!r}.")

    def refuse(self, reason: str) -> NoReturn:
        raise FormatError(f"{self.path}, line {self.line}: {reason}", self.line)

    @property
    def ended(self) -> bool:
        return not any(line.strip() and line.strip()[0] != "!" for line in self._lines[self.line :])

    def _values(self, what: str, most: int, least: int) -> list[str | None]:
        """None stands for a value that is left as it was."""
        values: list[str | None] = []
        while len(values) < (most if self._wrap else least):
            if self.line >= len(self._lines):
                self.fail(what, "the end of the file")
            self.line += 1
            parted = not values
            for quoted, mark, word in _TOKEN.findall(self._lines[self.line - 1].rstrip()):
                if mark == "/":
                    return values[:most]
                if mark == "!" or len(values) >= most:
                    break
                if mark:
                    values += [None] * parted
                elif repeat := _REPEAT.fullmatch(word):
                    values += [repeat[2] or None] * min(int(repeat[1]), most)
                else:
                    values.append(quoted or word)
                parted = bool(mark)
        return values[:most]

    def _number(self, word: str, what: str) -> float:
        if not (match := _NUMBER.fullmatch(word)):
            self.fail(what, word[:40])
        if not math.isfinite(value := float(f"{match[1]}e{match[2] or match[3] or 0}")):
            self.fail(f"{what}, as a finite number", word[:40])
        return value

    def numbers(
        self, what: str, defaults: Sequence[float | None], least: int | None = None
    ) -> list[float]:
        """One number for each of the `defaults`. One that is None must be given.

        The read goes on to further lines until it has the `least` count, by default all.
        """
        words = self._values(what, len(defaults), len(defaults) if least is None else least)
        words += [None] * (len(defaults) - len(words))
        given = [
            d if w is None else self._number(w, what) for w, d in zip(words, defaults, strict=True)
        ]
        return [self.fail(what) if value is None else value for value in given]

    def series(self, what: str, count: int) -> list[float]:
        """Up to `count` numbers. Fewer are given if a slash ends them."""
        return [self._number(w or "", what) for w in self._values(what, count, count)]

    def count(self, what: str, least: int = 1) -> int:
        (value,) = self.numbers(what, [None])
        if value != int(value) or not least <= value <= MOST_COUNT:
            self.fail(f"{what}, as a whole number from {least} to {MOST_COUNT:,}", f"{value:g}")
        return int(value)

    def word(self, what: str, defaults: Sequence[float] = ()) -> tuple[str, list[float]]:
        """A word, quoted or not, and any numbers that follow it on its line."""
        first, *rest = self._values(what, 1 + len(defaults), 1) or [None]
        word = first or ""
        if word[:1] in ("'", '"'):
            word = word[1:].removesuffix(word[0]).replace(2 * word[0], word[0])
        given = [self._number(w or "0", f"a number after {what}") for w in rest]
        return word, given + list(defaults[len(given) :])

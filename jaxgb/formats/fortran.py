"""A reader of Fortran's free format (list-directed input), in files as people save them.

Every read takes `expected`, a phrase that says what should come next. An error quotes it.
"""

import codecs
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

REQUIRED = None
"""In the defaults of `Records.numbers`, this marks a number that the file must give."""

MAX_COUNT = 10**7
"""No real file has a larger count of anything. One is refused before any memory is spent on it."""

# No real file is larger than this. One is refused before it is read.
_MAX_BYTES = 2**28
# An error quotes at most this many characters of a line.
_MAX_QUOTED_LINE = 60
# The same for a single word.
_MAX_QUOTED_WORD = 40

# A quoted word, a separator, or anything up to the next separator.
_TOKEN = re.compile(r"""\s*(?:('(?:[^']|'')*'?|"(?:[^"]|"")*"?)|([,;/!])|([^\s,;/!]+))""")
# A mantissa, and then an exponent with a letter ("1.5D3") or with only a sign ("2.5+2").
_NUMBER = re.compile(
    r"([+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))(?:[edq]([+-]?[0-9]+)|([+-][0-9]+))?", re.I
)
# "3*0" stands for three zeros, and "3*" for three values that keep their defaults.
_REPEAT = re.compile(r"([0-9]{1,9})\*(.*)")
_ENCODINGS_BY_BOM = {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
# Old DOS editors end a file with this character.
_DOS_END_OF_FILE = "\x1a"


def _read_text(path: Path) -> str:
    """Return a file's text, from UTF-8, UTF-16 or else Latin-1."""
    size = path.stat().st_size
    if size > _MAX_BYTES:
        raise ValueError(
            f"{path} has {size / 1e9:.1f} GB, which is too large for one of Bellhop's input files."
        )
    data = path.read_bytes()
    try:
        return data.decode(_ENCODINGS_BY_BOM.get(data[:2], "utf-8-sig"))
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("latin-1")


class FormatError(ValueError):
    """A file is not as its format demands. `line` says how far it was read."""

    def __init__(self, message: str, line: int = 0):
        super().__init__(message)
        self.line = line


class Records:
    """A file that is read as Fortran reads it.

    Each read starts on a new line, takes the lines that it needs, and drops what remains of the
    last. Values are separated by blanks or commas. A slash ends a read early, and so does a
    comment's `!` once the read has what it needs.

    Fortran goes on to the next line for every value that it lacks. People often leave out the
    slash after a short row, so a read does that for optional values only if rows `wrap`.

    Attributes:
        path: The file.
        line: The number of the last line that was read, from 1. Set it back to read lines again.
    """

    def __init__(self, path: Path, *, wrap: bool = False):
        self.path = path
        self.line = 0
        self._wrap = wrap
        self._lines = re.split(r"\r\n|\r|\n", _read_text(path).rstrip(_DOS_END_OF_FILE))

    def fail(self, expected: str, actual: object = None) -> NoReturn:
        """Raise an error that quotes the `actual` value, or by default the current line."""
        if actual is None:
            actual = self._lines[self.line - 1].strip()[:_MAX_QUOTED_LINE]
        self.refuse(f"expected {expected}, but found {actual!r}.")

    def refuse(self, reason: str) -> NoReturn:
        """Raise an error that names the file and the current line."""
        raise FormatError(f"{self.path}, line {self.line}: {reason}", self.line)

    @property
    def ended(self) -> bool:
        """Whether only blank lines and comments remain."""
        return not any(line.strip() and line.strip()[0] != "!" for line in self._lines[self.line :])

    def numbers(
        self, expected: str, defaults: Sequence[float | None], min_count: int | None = None
    ) -> list[float]:
        """Read one number for each of the `defaults`, which fill in what the file leaves out.

        The read goes on to further lines until it has `min_count` values, by default all of them.
        """
        if min_count is None:
            min_count = len(defaults)
        words = self._read_words(expected, min_count=min_count, max_count=len(defaults))
        words += [None] * (len(defaults) - len(words))
        values = [
            default if word is None else self._to_number(word, expected)
            for word, default in zip(words, defaults, strict=True)
        ]
        return [self.fail(expected) if value is None else value for value in values]

    def series(self, expected: str, count: int) -> list[float]:
        """Read `count` numbers, or fewer if a slash ends them."""
        words = self._read_words(expected, min_count=count, max_count=count)
        return [self._to_number(word or "", expected) for word in words]

    def count(self, expected: str, *, minimum: int = 1) -> int:
        """Read one whole number."""
        (value,) = self.numbers(expected, [REQUIRED])
        if value != int(value) or not minimum <= value <= MAX_COUNT:
            self.fail(
                f"{expected}, as a whole number from {minimum} to {MAX_COUNT:,}",
                actual=f"{value:g}",
            )
        return int(value)

    def word(self, expected: str, defaults: Sequence[float] = ()) -> tuple[str, list[float]]:
        """Read a word, quoted or not, and after it one number for each of the `defaults`."""
        words = self._read_words(expected, min_count=1, max_count=1 + len(defaults)) or [None]
        word = words[0] or ""
        quote = word[:1]
        if quote in ("'", '"'):
            # Within quotes, a doubled quote stands for one.
            word = word[1:].removesuffix(quote).replace(2 * quote, quote)
        numbers = [self._to_number(text or "0", f"a number after {expected}") for text in words[1:]]
        return word, numbers + list(defaults[len(numbers) :])

    def _read_words(self, expected: str, *, min_count: int, max_count: int) -> list[str | None]:
        """Return the words of one read. None stands for an empty value, which keeps its default."""
        words: list[str | None] = []
        while len(words) < (max_count if self._wrap else min_count):
            if self.line >= len(self._lines):
                self.fail(expected, actual="the end of the file")
            self.line += 1
            # A comma marks an empty value if it starts the read, or follows another comma.
            follows_separator = not words
            for quoted, separator, word in _TOKEN.findall(self._lines[self.line - 1].rstrip()):
                if separator == "/":
                    return words[:max_count]
                if separator == "!" or len(words) >= max_count:
                    break
                if separator:
                    if follows_separator:
                        words.append(None)
                elif repeat := _REPEAT.fullmatch(word):
                    repetitions, value = repeat.groups()
                    words += [value or None] * min(int(repetitions), max_count)
                else:
                    words.append(quoted or word)
                follows_separator = bool(separator)
        return words[:max_count]

    def _to_number(self, word: str, expected: str) -> float:
        match = _NUMBER.fullmatch(word)
        if not match:
            self.fail(expected, actual=word[:_MAX_QUOTED_WORD])
        mantissa, exponent, bare_exponent = match.groups()
        value = float(f"{mantissa}e{exponent or bare_exponent or 0}")
        if not math.isfinite(value):
            self.fail(f"{expected}, as a finite number", actual=word[:_MAX_QUOTED_WORD])
        return value

"""Picks in a delimited table, whose header names its columns."""

import csv
import itertools
import re

import numpy as np

from ..model.picks import Picks
from .text import Line, Text, is_missing

_DELIMITERS = ",", ";", "\t", "|", " "
# The header is sought among so many lines.
_MAX_TITLE_LINES = 1000
_COMMENTS = "#", "%", "//"
_ENDS = {
    "s": ("s", "src", "source", "shot", "tx"),
    "r": ("r", "g", "rec", "rcv", "receiver", "geophone", "rx"),
}
_AXES = {"x": ("x",), "y": ("y",), "z": ("z", "depth"), "e": ("elevation", "elev")}
# By each name that a column may have, in lower case and with only its letters.
_MEANINGS = (
    {
        spelling: end + axis
        for end, prefixes in _ENDS.items()
        for axis, suffixes in _AXES.items()
        for prefix in prefixes
        for suffix in suffixes
        for spelling in (prefix + suffix, suffix + prefix)
    }
    | dict.fromkeys(["t", "time", "times", "tt", "traveltime", "pick"], "time")
    | dict.fromkeys(["error", "errors", "err", "sigma", "std", "uncertainty"], "error")
    | {"valid": "valid"}
)
# A unit follows a name in brackets, or after a slash or an underscore.
_UNIT = re.compile(r"\s*(?:[(\[]\s*(.*?)\s*[)\]]|[/_ ]\s*([kcm]?m|ft|[mnuµμ]?s))$")
_EXPECTED = "sx, sz, rx, rz and time, with sy and ry in 3D, and error if it is known"


def _cells(text: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        text = re.sub(r"\s+", " ", text.strip())
    try:
        return [
            cell.strip()
            for cell in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        ]
    except (csv.Error, StopIteration):
        return [text]


def _meaning(cell: str) -> tuple[str, str]:
    """What a column holds, or "" if that is nothing of ours, and its unit."""
    unit = _UNIT.search(cell := cell.lower())
    if unit and (meaning := _MEANINGS.get(re.sub(r"[\W_]", "", cell[: unit.start()]))):
        return meaning, unit[1] or unit[2] or ""
    return _MEANINGS.get(re.sub(r"[\W_]", "", cell), ""), ""


def _header(text: Text) -> tuple[int, str, list[tuple[str, str]]]:
    """Its place among the lines, its delimiter, and each column's meaning and unit."""
    best, most = text.lines[0], 0
    for (place, line), delimiter in itertools.product(
        enumerate(text.lines[:_MAX_TITLE_LINES]), _DELIMITERS
    ):
        columns = [_meaning(cell) for cell in _cells(line.text.lstrip("#%/ "), delimiter)]
        names = {name for name, _ in columns} - {""}
        if {"sx", "rx", "time"} <= names:
            return place, delimiter, columns
        if len(names) > most:
            best, most = line, len(names)
    text.refuse(
        best,
        f"a header must name the columns {_EXPECTED}. This line is {best.text.strip()[:80]!r}.",
    )


def _axes(text: Text, header: Line, columns: list[tuple[str, str]]) -> list[str]:
    """The letters of the coordinates, after the header has been checked."""
    names = [name for name, _ in columns if name]
    if twice := [name for name in names if names.count(name) > 1]:
        text.refuse(header, f"two columns both mean {twice[0]}. Remove one.")
    of_source, of_receiver = ([axis for axis in "xyze" if end + axis in names] for end in "sr")
    if of_source != of_receiver or "".join(of_source) not in ("xy", "xz", "xe", "xyz", "xye"):
        text.refuse(
            header, f"the columns must be {_EXPECTED}, but only {', '.join(names)} are here."
        )
    for group in ([name for name in names if len(name) == 2], ["time", "error"]):
        if len(units := {unit for name, unit in columns if name in group and unit}) > 1:
            text.refuse(
                header,
                f"{', '.join(group)} must have one unit, not {' and '.join(sorted(units))}.",
            )
    return of_source


def read_table(text: Text) -> Picks:
    place, delimiter, columns = _header(text)
    axes, names = _axes(text, text.lines[place], columns), [name for name, _ in columns]
    ends, times, errors, unpicked = [], [], [], []
    for line in text.lines[place + 1 :]:
        if line.text.lstrip().lstrip('"').startswith(_COMMENTS):
            continue
        cells = _cells(re.sub(r"\s+#(?!N/A).*", "", line.text), delimiter)
        if not any(cells):
            continue
        # Only empty cells may be cut off the end of a row, or added to it.
        is_short = len(cells) < len(names) and (delimiter == " " or any(names[len(cells) :]))
        if is_short or any(cells[len(names) :]):
            text.refuse(
                line,
                f"the header has {len(names)} columns, but this row has {len(cells)}."
                + " With decimal commas, part the columns by semicolons."
                * (delimiter == "," and not is_short),
            )
        row = dict(zip(names, cells, strict=False))
        if "valid" in row and not _is_valid(text, line, row["valid"]):
            continue
        if is_missing(row["time"]):
            unpicked.append(line)
            continue
        ends.append(
            [[text.number(line, row[end + axis], end + axis) for axis in axes] for end in "sr"]
        )
        times.append(text.time(line, row["time"]))
        errors += [(line, row["error"])] if "error" in row else []
    if not times:
        text.refuse(text.lines[place], "no pick follows this header.")
    text.warn_of_unpicked(unpicked)
    sources, receivers = np.swapaxes(ends, 0, 1) * np.where(np.array(axes) == "e", -1, 1)
    if len(axes) == 3 and not np.ptp(np.r_[sources[:, 1], receivers[:, 1]]):
        sources, receivers = sources[:, ::2], receivers[:, ::2]
    return Picks(sources, receivers, times, text.errors(errors))


def _is_valid(text: Text, line: Line, cell: str) -> bool:
    flags = {"true": True, "yes": True, "false": False, "no": False}
    return (
        flags[cell.lower()]
        if cell.lower() in flags
        else bool(text.number(line, cell, "the flag `valid`"))
    )

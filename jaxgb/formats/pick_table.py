"""Picks in a delimited table, whose header names its columns.

People name the columns in many ways, so each header cell is first reduced to a standard name:
"time", "error", "valid", or a coordinate such as "sx". A coordinate's first letter is "s" for the
source or "r" for the receiver, and its second is "x", "y", "z" for depth or "e" for elevation.
"""

import csv
import re
from typing import NamedTuple

import numpy as np

from ..model.picks import Picks
from .text import MAX_QUOTED_LINE, MAX_QUOTED_WORD, Line, Text, is_missing

_DELIMITERS = ",", ";", "\t", "|", " "
_COMMENT_MARKS = "#", "%", "//"
# A comment at the end of a row. A spreadsheet's "#N/A" is a missing value, and no comment.
_TRAILING_COMMENT = re.compile(r"\s+#(?!N/A).*")
# The label of a spreadsheet's row of sums, whose numbers would pass for a pick.
_TOTAL_LABEL = re.compile(r"((grand |sub)?totals?|sum):?", re.IGNORECASE)
# The header is sought only among this many lines, so that a large file without one fails quickly.
_MAX_TITLE_LINES = 1000

_STATION_SPELLINGS = {
    "s": ("s", "src", "source", "shot", "tx"),
    "r": ("r", "g", "rec", "rcv", "receiver", "geophone", "rx"),
}
_AXIS_SPELLINGS = {"x": ("x",), "y": ("y",), "z": ("z", "depth"), "e": ("elevation", "elev")}
# The standard name for each spelling of a column, in lower case and without punctuation.
_STANDARD_NAMES = (
    {
        spelling: station + axis
        for station, station_words in _STATION_SPELLINGS.items()
        for axis, axis_words in _AXIS_SPELLINGS.items()
        for station_word in station_words
        for axis_word in axis_words
        for spelling in (station_word + axis_word, axis_word + station_word)
    }
    | dict.fromkeys(["t", "time", "times", "tt", "traveltime", "pick"], "time")
    | dict.fromkeys(["error", "errors", "err", "sigma", "std", "uncertainty"], "error")
    | {"valid": "valid"}
)
# What each standard name means, for errors.
_MEANINGS = {
    station + axis: f"the {station_word}'s {axis_word}"
    for station, station_word in {"s": "source", "r": "receiver"}.items()
    for axis, axis_word in {
        "x": "x coordinate",
        "y": "y coordinate",
        "z": "depth",
        "e": "elevation",
    }.items()
} | {"time": "the travel time", "error": "the time's error", "valid": "whether a pick is used"}
# The coordinates that a station may have.
_SUPPORTED_AXES = "xy", "xz", "xe", "xyz", "xye"
# A unit follows a name in brackets, or after a slash, an underscore or a space.
_UNIT = re.compile(r"\s*(?:[(\[]\s*(.*?)\s*[)\]]|[/_ ]\s*([kcm]?m|ft|[mnuµμ]?s))$")
_FLAG_WORDS = {"true": True, "yes": True, "false": False, "no": False}
_EXPECTED_COLUMNS = "sx, sz, rx, rz and time, with sy and ry in 3D, and error if it is known"


class _Column(NamedTuple):
    """A column's standard name and its unit, or "" if unknown, and its cell of the header."""

    name: str
    unit: str
    heading: str


def read_table(text: Text) -> Picks:
    """Return the picks in the rows after the header."""
    header_index, delimiter, columns = _find_header(text)
    header = text.lines[header_index]
    axes = _check_header(text, header, columns)
    names = [column.name for column in columns]

    timed_lines = []
    positions = []
    times = []
    error_cells = []
    blank_lines = []
    for line in text.lines[header_index + 1 :]:
        row = _read_row(text, line, delimiter, names)
        if row is None or ("valid" in row and not _is_valid(text, line, row["valid"])):
            continue
        if is_missing(row["time"]):
            blank_lines.append(line)
            continue
        source = [text.number(line, row["s" + axis], "s" + axis) for axis in axes]
        receiver = [text.number(line, row["r" + axis], "r" + axis) for axis in axes]
        timed_lines.append(line)
        positions.append([source, receiver])
        times.append(text.time(line, row["time"]))
        if "error" in row:
            error_cells.append((line, row["error"]))
    if not times:
        text.refuse(header, "no pick follows this header.")

    # An elevation is a negative depth.
    signs = np.where(np.array(axes) == "e", -1, 1)
    # `positions` has the axes (pick, source or receiver, coordinate).
    ends = np.swapaxes(positions, 0, 1) * signs
    times = np.array(times)
    is_picked = text.are_picked(timed_lines, ends, times, blank_lines=blank_lines)
    sources, receivers = ends[:, is_picked]
    # A survey in which y never changes is a line, and so is in two dimensions.
    if len(axes) == 3 and not np.ptp(np.r_[sources[:, 1], receivers[:, 1]]):
        sources = sources[:, ::2]
        receivers = receivers[:, ::2]
    picks = Picks(sources, receivers, times[is_picked], text.errors(error_cells, is_picked))
    picks._is_xy_plane = axes == ["x", "y"]
    return picks


def _find_header(text: Text) -> tuple[int, str, list[_Column]]:
    """Return the header's index in `text.lines`, its delimiter, and its columns."""
    # If there is no header, the error quotes the line that names the most columns.
    best_line = text.lines[0]
    best_count = 0
    for index, line in enumerate(text.lines[:_MAX_TITLE_LINES]):
        for delimiter in _DELIMITERS:
            # The header may itself be a comment.
            cells = _split_cells(line.text.lstrip("#%/ "), delimiter)
            columns = [_parse_column(cell) for cell in cells]
            names = {column.name for column in columns} - {""}
            if {"sx", "rx", "time"} <= names:
                return index, delimiter, columns
            if len(names) > best_count:
                best_line = line
                best_count = len(names)
    excerpt = best_line.text.strip()[:MAX_QUOTED_LINE]
    text.refuse(
        best_line, f"a header must name the columns {_EXPECTED_COLUMNS}. This line is {excerpt!r}."
    )


def _split_cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = re.sub(r"\s+", " ", line.strip())
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except (csv.Error, StopIteration):
        return [line]
    return [cell.strip() for cell in cells]


def _parse_column(cell: str) -> _Column:
    """Return what a cell of the header means, such as ("sx", "m") for "Source X (m)"."""

    def standard_name(spelling: str) -> str:
        return _STANDARD_NAMES.get(re.sub(r"[\W_]", "", spelling), "")

    lowered = cell.lower()
    unit = _UNIT.search(lowered)
    if unit and (name := standard_name(lowered[: unit.start()])):
        return _Column(name, unit=unit[1] or unit[2] or "", heading=cell)
    return _Column(standard_name(lowered), unit="", heading=cell)


def _check_header(text: Text, header: Line, columns: list[_Column]) -> list[str]:
    """Check that the columns are complete and consistent, and return the letters of their axes."""
    names = [column.name for column in columns if column.name]
    repeated = [name for name in names if names.count(name) > 1]
    if repeated:
        name = repeated[0]
        first, second, *_ = (
            f"{column.heading[:MAX_QUOTED_WORD]!r} (column {number})"
            for number, column in enumerate(columns, start=1)
            if column.name == name
        )
        example = ", such as a channel number" if name == "rx" else ""
        text.refuse(
            header,
            f"two columns both mean {name}, which is {_MEANINGS[name]}: {first} and {second}. "
            f"Remove one, or rename it if it is something else{example}.",
        )

    source_axes = [axis for axis in "xyze" if "s" + axis in names]
    receiver_axes = [axis for axis in "xyze" if "r" + axis in names]
    if source_axes != receiver_axes or "".join(source_axes) not in _SUPPORTED_AXES:
        text.refuse(
            header,
            f"the columns must be {_EXPECTED_COLUMNS}, but only {', '.join(names)} are here.",
        )

    coordinates = [name for name in names if len(name) == 2]
    for group in (coordinates, ["time", "error"]):
        units = {unit for name, unit, _ in columns if name in group and unit}
        if len(units) > 1:
            text.refuse(
                header,
                f"{', '.join(group)} must have one unit, not {' and '.join(sorted(units))}.",
            )
    return source_axes


def _read_row(text: Text, line: Line, delimiter: str, names: list[str]) -> dict[str, str] | None:
    """Return a line's cells by their columns' `names`, or None if it is a comment or empty."""
    if line.text.lstrip().lstrip('"').startswith(_COMMENT_MARKS):
        return None
    cells = _split_cells(_TRAILING_COMMENT.sub("", line.text), delimiter)
    if not any(cells):
        return None
    if any(_TOTAL_LABEL.fullmatch(cell) for cell in cells):
        text.refuse(line, "this row is a total, and not a pick. Remove it.")
    # A row may end with extra cells that are empty, or lack last ones that we do not read. With
    # spaces for delimiters it may lack none, since there is no telling which one is missing.
    is_short = len(cells) < len(names) and (delimiter == " " or any(names[len(cells) :]))
    is_long = any(cells[len(names) :])
    if is_short or is_long:
        reason = f"the header has {len(names)} columns, but this row has {len(cells)}."
        if is_long and delimiter == ",":
            reason += " With decimal commas, separate the columns by semicolons."
        text.refuse(line, reason)
    return dict(zip(names, cells, strict=False))


def _is_valid(text: Text, line: Line, cell: str) -> bool:
    """Return the flag in the column `valid`, which is a word or a number."""
    if cell.lower() in _FLAG_WORDS:
        return _FLAG_WORDS[cell.lower()]
    return bool(text.number(line, cell, "the flag `valid`"))

"""pyGIMLi's unified data format, for travel times.

The file has up to three blocks: the stations, the picks and the topography. Each starts with its
count of rows, which a comment that names the columns may follow. Stations are numbered from 1.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..model.picks import Picks
from .text import MAX_QUOTED_LINE, MAX_QUOTED_WORD, Line, Text, is_missing, is_number

# The units that may follow a column's name after a slash, in metres or seconds.
_UNIT_SCALES = {"": 1.0, "m": 1.0, "mm": 1e-3, "s": 1.0, "ms": 1e-3}
_COLUMN_ALIASES = {"error": "err", "time": "t"}
# The columns of a block of points, if no comment names them.
_POINT_COLUMNS = ["x", "y", "z"]
# The same for the picks: shot, geophone, time and error.
_PICK_COLUMNS = ["s", "g", "t", "err"]
# A longer count is surely too large, and Python refuses to convert one of thousands of digits.
_MAX_COUNT_DIGITS = 18
# An error quotes at most this many characters of a unit.
_MAX_QUOTED_UNIT = 20
# Stations cover an area if none of this many cells by this many is empty. That is enough cells for
# a line, a pair of wells or a ring to leave one empty, and few enough for a small survey to fill.
_AREA_CELLS = 4


class _Block(NamedTuple):
    """One block of the file.

    Attributes:
        count_line: The line that gives the number of rows.
        names: The name and the unit of each column. It is empty if no comment names them.
        rows: Each row's line, and its words.
    """

    count_line: Line
    names: list[tuple[str, str]]
    rows: list[tuple[Line, list[str]]]


def read_sgt(text: Text) -> Picks:
    """Return the picks of a `.sgt` file, with its topography if it has any."""
    blocks = _split_blocks(text)
    station_block = next(blocks)
    pick_block = next(blocks, None)
    if not station_block.rows:
        text.refuse(station_block.count_line, "the file lists no stations.")
    stations = _read_points(text, station_block)
    if pick_block is None or not pick_block.rows:
        text.refuse(text.lines[-1], "the file lists no picks after its stations.")
    pairs, times, errors = _read_picks(text, pick_block, stations)
    has_z = "z" in _words_by_column(text, station_block, _POINT_COLUMNS)
    positions = _with_depth(stations, layout=stations, has_z=has_z)

    ground = None
    topography_block = next(blocks, None)
    if topography_block is not None and topography_block.rows:
        topography = _read_points(text, topography_block)
        is_3d = positions.shape[1] == 3
        # The topography of a line may keep its elevation in another column than the stations do.
        ground = _with_depth(topography, layout=stations if is_3d else topography, has_z=is_3d)

    extra_block = next(blocks, None)
    if extra_block is not None:
        text.refuse(
            extra_block.count_line, "a .sgt file ends with its topography. Is this a second survey?"
        )
    return Picks(positions[pairs[:, 0]], positions[pairs[:, 1]], times, errors, ground=ground)


def _split_words(content: str) -> list[str]:
    """Return the words of a line. Commas separate them only if nothing else does."""
    words = content.replace(";", " ").split()
    # Among other separators, a comma within a word is a decimal mark.
    words = words[0].split(",") if len(words) == 1 else [word.rstrip(",") for word in words]
    return [word.strip('"') for word in words if word]


def _split_blocks(text: Text) -> Iterator[_Block]:
    """Yield the blocks one by one, so that the first fault in the file is the one reported."""
    contents = [line.text.partition("#")[0] for line in text.lines]
    comments = [line.text.partition("#")[2] for line in text.lines]
    words = [_split_words(content) for content in contents]
    # The indices of the lines that are more than a comment. `cursor` runs through this list.
    data_lines = [index for index, line_words in enumerate(words) if line_words]
    # Lines of words before the first count are a title.
    cursor = next((k for k, index in enumerate(data_lines) if is_number(words[index][0])), None)
    if cursor is None:
        text.refuse(text.lines[0], "a .sgt file starts with the number of its stations.")

    while cursor < len(data_lines):
        count_index = data_lines[cursor]
        count_line = text.lines[count_index]
        remaining = len(data_lines) - cursor - 1
        count = _read_count(text, count_line, contents[count_index], remaining)
        row_indices = data_lines[cursor + 1 : cursor + 1 + count]
        # Of the comments between the count and the first row, the last that names columns applies.
        headings = comments[count_index + 1 : row_indices[0]] if row_indices else []
        names = next(filter(None, map(_column_names, reversed(headings))), [])
        yield _Block(count_line, names, [(text.lines[row], words[row]) for row in row_indices])
        cursor += 1 + count


def _read_count(text: Text, line: Line, content: str, remaining_rows: int) -> int:
    """Return the count of rows in a line's `content`, which is the part before any comment."""
    count, *later_words = _split_words(content)
    is_whole_number = count.isascii() and count.isdigit()
    # A second number means that this is a row, which the previous count has left out.
    if not is_whole_number or (later_words and is_number(later_words[0])):
        text.refuse(
            line,
            f"a count of rows should stand here, not {content.strip()[:MAX_QUOTED_WORD]!r}. Check "
            "the count before it.",
        )
    if len(count) > _MAX_COUNT_DIGITS or int(count) > remaining_rows:
        text.refuse(
            line,
            f"the count is {count[:MAX_QUOTED_WORD]}, but only {remaining_rows:,} rows follow. Is "
            "the file whole?",
        )
    return int(count)


def _column_names(comment: str) -> list[tuple[str, str]]:
    """Return the name and the unit of each column, or nothing if the comment is only a remark."""
    columns = []
    for word in _split_words(comment.lower().replace(",", " ").replace("#", " ")):
        name, _, unit = word.partition("/")
        columns.append((_COLUMN_ALIASES.get(name, name), unit))
    names = {name for name, _ in columns}
    describes_picks = {"s", "g"} <= names
    # A remark may mention x too, so at least half of the words must be coordinates.
    describes_points = "x" in names and len(names & {"x", "y", "z"}) >= len(names) / 2
    return columns if describes_picks or describes_points else []


def _words_by_column(text: Text, block: _Block, default_names: list[str]) -> dict[str, list[str]]:
    """Return each column's words by its name, after checking that every row has all of them."""
    _, first_row = block.rows[0]
    names = [name for name, _ in block.names] or default_names[: len(first_row)]
    listed_names = " ".join(names)[:MAX_QUOTED_LINE]
    if len(set(names)) < len(names):
        text.refuse(
            block.count_line, f"the comment after this line names a column twice: {listed_names}."
        )
    for line, words in block.rows:
        if len(words) != len(names):
            text.refuse(
                line,
                f"expected {len(names)} values ({listed_names}), but found {len(words)}. "
                "Check this row, the names of the columns, and the count on line "
                f"{block.count_line.number}.",
            )
    return {name: [words[index] for _, words in block.rows] for index, name in enumerate(names)}


def _unit_scale(text: Text, block: _Block, name: str) -> float:
    """Return the factor that converts a column to metres or seconds."""
    unit = dict(block.names).get(name, "")
    if unit not in _UNIT_SCALES:
        text.refuse(
            block.count_line,
            f"the unit of the column {name}/{unit[:_MAX_QUOTED_UNIT]} is not one of m, mm, s and "
            "ms.",
        )
    return _UNIT_SCALES[unit]


def _read_points(text: Text, block: _Block) -> Float[np.ndarray, "points 3"]:
    """Return the x, y and z of a block of points. A column that is missing is zero."""
    columns = _words_by_column(text, block, _POINT_COLUMNS)
    points = np.zeros((len(block.rows), 3))
    for axis, name in enumerate("xyz"):
        for row, word in enumerate(columns.get(name, [])):
            line, _ = block.rows[row]
            points[row, axis] = text.number(line, word, f"the coordinate {name}")
        points[:, axis] *= _unit_scale(text, block, name)
    return points


def _with_depth(
    points: Float[np.ndarray, "points 3"], *, layout: Float[np.ndarray, "stations 3"], has_z: bool
) -> Float[np.ndarray, "points n"]:
    """Return the points as (x, depth) for a line, or as (x, y, depth) for a survey in 3D.

    A line keeps its elevation in y or in z. Stations over an area are in 3D, even with z = 0.

    Args:
        points: The coordinates as the file gives them.
        layout: The points whose arrangement decides which column is the elevation.
        has_z: Whether the file has a third column, without which the survey is a line.
    """
    x, y, z = layout.T
    if not np.ptp(y) and z.any():
        return points[:, [0, 2]] * [1, -1]
    if has_z and (z.any() or _covers_area(x, y)):
        return points * [1, 1, -1]
    return points[:, :2] * [1, -1]


def _covers_area(x: np.ndarray, y: np.ndarray) -> bool:
    """Return whether y is a second horizontal axis, and not the elevation of a line or of wells.

    pyGIMLi writes z = 0 for both. Wells, lines and rings leave a part of their bounding box empty.
    """
    counts = np.histogram2d(x, y, _AREA_CELLS)[0]
    return bool(np.ptp(x) and np.ptp(y) and (counts > 0).all())


def _read_picks(
    text: Text, block: _Block, stations: Float[np.ndarray, "stations 3"]
) -> tuple[Int[np.ndarray, "picks 2"], Float[np.ndarray, " picks"], list[float] | None]:
    """Return the valid picks' pairs of stations, numbered from 0, their times and any errors."""
    columns = _words_by_column(text, block, _PICK_COLUMNS)
    if not {"s", "g", "t"} <= set(columns):
        first_line, _ = block.rows[0]
        text.refuse(first_line, "the picks need the columns s, g and t: shot, geophone and time.")

    station_count = len(stations)
    timed_lines = []
    pairs = []
    times = []
    error_cells = []
    blank_lines = []
    for row, (line, _) in enumerate(block.rows):
        if "valid" in columns and not text.number(line, columns["valid"][row], "the flag `valid`"):
            continue
        if is_missing(columns["t"][row]):
            blank_lines.append(line)
            continue
        pair = [text.number(line, columns[name][row], f"the station {name}") for name in "sg"]
        for station in pair:
            if not (station.is_integer() and 1 <= station <= station_count):
                text.refuse(
                    line,
                    f"there is no station {station:g}. They are numbered from 1 to "
                    f"{station_count}.",
                )
        timed_lines.append(line)
        pairs.append(pair)
        times.append(text.time(line, columns["t"][row]) * _unit_scale(text, block, "t"))
        if "err" in columns:
            error_cells.append((line, columns["err"][row]))
    if not times:
        text.refuse(block.count_line, "none of these picks is valid.")
    pairs = np.array(pairs, int) - 1
    times = np.array(times)
    is_picked = text.are_picked(timed_lines, stations[pairs.T], times, blank_lines=blank_lines)

    errors = text.errors(error_cells, is_picked)
    error_scale = _unit_scale(text, block, "err")
    if errors is not None:
        errors = [error_scale * error for error in errors]
    return pairs[is_picked], times[is_picked], errors

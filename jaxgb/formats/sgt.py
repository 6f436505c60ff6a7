"""pyGIMLi's unified data format, for travel times.

The file has up to three blocks: the stations, the picks and the topography. Each starts with its
count of rows, which a comment that names the columns may follow. Stations are numbered from 1.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..model.picks import Picks
from .text import Line, Text, is_missing, is_number

# What a column's name may say its unit is, after a slash.
_UNITS = {"": 1.0, "m": 1.0, "mm": 1e-3, "s": 1.0, "ms": 1e-3}
_ALIASES = {"error": "err", "time": "t"}


class _Block(NamedTuple):
    """`names` are those of the columns, each with its unit, or none if no comment names them."""

    count_line: Line
    names: list[tuple[str, str]]
    rows: list[tuple[Line, list[str]]]


def _words(text: str) -> list[str]:
    """Commas part the words only if nothing else does. Otherwise they are decimal."""
    words = text.replace(";", " ").split()
    words = words[0].split(",") if len(words) == 1 else [word.rstrip(",") for word in words]
    return [word.strip('"') for word in words if word]


def _blocks(text: Text) -> Iterator[_Block]:
    lines = [
        (line, line.text.partition("#")[0], line.text.partition("#")[2]) for line in text.lines
    ]
    contents = [k for k, (_, content, _) in enumerate(lines) if _words(content)]
    # Lines of words before the first count are a title.
    place = next((i for i, k in enumerate(contents) if is_number(_words(lines[k][1])[0])), None)
    if place is None:
        text.refuse(text.lines[0], "a .sgt file starts with the number of its stations.")
    while place < len(contents):
        line, content, _ = lines[start := contents[place]]
        words, left = _words(content), len(contents) - place - 1
        if not (words[0].isascii() and words[0].isdigit()) or any(map(is_number, words[1:2])):
            text.refuse(
                line,
                f"a count of rows should stand here, not {content.strip()[:40]!r}. Check the count "
                "before it.",
            )
        if len(words[0]) > 18 or (count := int(words[0])) > left:
            text.refuse(
                line,
                f"the count is {words[0][:40]}, but only {left:,} rows follow. Is the file whole?",
            )
        own = contents[place + 1 : place + 1 + count]
        comments = [lines[k][2] for k in range(start + 1, own[0] if own else start)]
        names = next(filter(None, map(_column_names, comments[::-1])), [])
        yield _Block(line, names, [(lines[k][0], _words(lines[k][1])) for k in own])
        place += 1 + count


def _column_names(comment: str) -> list[tuple[str, str]]:
    parts = [
        word.partition("/")[::2]
        for word in _words(comment.lower().replace(",", " ").replace("#", " "))
    ]
    names = [(_ALIASES.get(name, name), unit) for name, unit in parts]
    given = {name for name, _ in names}
    return (
        names
        if {"s", "g"} <= given or "x" in given and len(given & {"x", "y", "z"}) >= len(given) / 2
        else []
    )


def _columns(text: Text, block: _Block, default: list[str]) -> dict[str, list[str]]:
    line, first = block.rows[0]
    names = [name for name, _ in block.names] or default[: len(first)]
    if len(set(names)) < len(names):
        text.refuse(
            block.count_line,
            f"the comment after this line names a column twice: {' '.join(names)[:80]}.",
        )
    for line, words in block.rows:
        if len(words) != len(names):
            text.refuse(
                line,
                f"expected {len(names)} values ({' '.join(names)[:80]}), but found {len(words)}. "
                "Check this row, the names of the columns, and the count on line "
                f"{block.count_line.number}.",
            )
    return dict(
        zip(names, map(list, zip(*(words for _, words in block.rows), strict=True)), strict=True)
    )


def _unit(text: Text, block: _Block, name: str) -> float:
    if (unit := dict(block.names).get(name, "")) not in _UNITS:
        text.refuse(
            block.count_line,
            f"the unit of the column {name}/{unit[:20]} is not one of m, mm, s and ms.",
        )
    return _UNITS[unit]


def _points(text: Text, block: _Block) -> Float[np.ndarray, "points 3"]:
    columns, points = _columns(text, block, ["x", "y", "z"]), np.zeros((len(block.rows), 3))
    for axis, name in enumerate("xyz"):
        for row, word in enumerate(columns.get(name, [])):
            points[row, axis] = text.number(block.rows[row][0], word, f"the coordinate {name}")
        points[:, axis] *= _unit(text, block, name)
    return points


def _with_depth(
    points: Float[np.ndarray, "points 3"], stations: np.ndarray, has_z: bool
) -> np.ndarray:
    """A line keeps its elevation in y or in z. Stations over an area, with z = 0, are in 3D."""
    x, y, z = stations.T
    if not np.ptp(y) and z.any():
        return points[:, [0, 2]] * [1, -1]
    if has_z and (z.any() or _is_areal(x, y)):
        return points * [1, 1, -1]
    return points[:, :2] * [1, -1]


def _is_areal(x: np.ndarray, y: np.ndarray) -> bool:
    """Whether y is a second horizontal axis, and not the elevation of a line or of some wells.

    pyGIMLi writes z = 0 for both. Wells, lines and rings leave a part of their box empty.
    """
    cells = 4
    counts = np.histogram2d(x, y, cells)[0]
    return bool(np.ptp(x) and np.ptp(y) and (counts > 0).all())


def _picks(
    text: Text, block: _Block, stations: int
) -> tuple[np.ndarray, list[float], list[float] | None]:
    """The pairs of stations, from 0, the times and the errors of the picks that are valid."""
    columns = _columns(text, block, ["s", "g", "t", "err"])
    if not {"s", "g", "t"} <= set(columns):
        text.refuse(
            block.rows[0][0], "the picks need the columns s, g and t: shot, geophone and time."
        )
    pairs, times, errors, unpicked = [], [], [], []
    for row, (line, _) in enumerate(block.rows):
        if "valid" in columns and not text.number(line, columns["valid"][row], "the flag `valid`"):
            continue
        if is_missing(columns["t"][row]):
            unpicked.append(line)
            continue
        pair = [text.number(line, columns[name][row], f"the station {name}") for name in "sg"]
        for number in pair:
            if not (number.is_integer() and 1 <= number <= stations):
                text.refuse(
                    line, f"there is no station {number:g}. They are numbered from 1 to {stations}."
                )
        pairs.append(pair)
        times.append(text.time(line, columns["t"][row]) * _unit(text, block, "t"))
        errors += [(line, columns["err"][row])] if "err" in columns else []
    if not times:
        text.refuse(block.count_line, "none of these picks is valid.")
    text.warn_of_unpicked(unpicked)
    deviations = text.errors(errors)
    unit = _unit(text, block, "err")
    return np.array(pairs, int) - 1, times, deviations and [unit * error for error in deviations]


def read_sgt(text: Text) -> Picks:
    blocks = _blocks(text)
    first, second = next(blocks), next(blocks, None)
    if not first.rows:
        text.refuse(first.count_line, "the file lists no stations.")
    stations = _points(text, first)
    if second is None or not second.rows:
        text.refuse(text.lines[-1], "the file lists no picks after its stations.")
    pairs, times, errors = _picks(text, second, len(stations))
    has_z = "z" in _columns(text, first, ["x", "y", "z"])
    places, third, ground = _with_depth(stations, stations, has_z), next(blocks, None), None
    if third is not None and third.rows:
        ground = _points(text, third)
        # The topography of a line may keep its elevation in the other column.
        ground = _with_depth(
            ground, stations if places.shape[1] == 3 else ground, places.shape[1] == 3
        )
    if (extra := next(blocks, None)) is not None:
        text.refuse(
            extra.count_line, "a .sgt file ends with its topography. Is this a second survey?"
        )
    return Picks(places[pairs[:, 0]], places[pairs[:, 1]], times, errors, ground=ground)

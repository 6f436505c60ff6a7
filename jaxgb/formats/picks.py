"""Files of first-arrival picks: pyGIMLi's `.sgt`, and delimited tables."""

import os
from pathlib import Path

from ..model.picks import Picks
from .pick_table import read_table
from .sgt import read_sgt
from .text import Text


def read_picks(path: str | os.PathLike) -> Picks:
    """Read the first arrivals in a file. Anything wrong in it raises an error that names the line.

    A `.sgt` file lists the stations with their elevations, which become depths, and then the picks
    `s g t`, with `err` and `valid` if it has them. A last block of points is the topography.

    Any other file is a table whose columns are named `sx, sz, rx, rz, time`, in any order, and may
    have `error`. In 3D it also has `sy` and `ry`. z is depth, and points down. Commas, semicolons,
    tabs or spaces separate the columns. Titles, comments and other columns are skipped.

    A row whose time is missing, or is 0 away from its source, is left out with a warning.

    Args:
        path: The file.

    Returns:
        The picks, in the file's own units.
    """
    text = Text(Path(path))
    return read_sgt(text) if Path(path).suffix.lower() == ".sgt" else read_table(text)

"""Printing results in a terminal and in a notebook.

A result derives from `Report` and describes itself as a `Table`, which is rendered as text or HTML.
"""

import abc
import html
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.core
import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

# An array with more entries would not fit on a line, and is summarised.
_MAX_SHOWN_ENTRIES = 6
# A summary gives only the magnitude of the entries, for which this many digits are enough.
_MAX_SUMMARY_DIGITS = 4
# ε counts as the reciprocal of an integer within this relative error, which allows for rounding.
_RECIPROCAL_RTOL = 1e-9


class Table(NamedTuple):
    """What a result shows: rows of equal length, an optional header, and remarks below."""

    title: str
    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()
    notes: Sequence[str] = ()


def as_text(table: Table) -> str:
    """Render `table` as plain text, with its columns aligned on the left."""
    rows = [table.header, *table.rows] if table.header else table.rows
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join([table.title, *lines, *table.notes])


def show(value: Any, digits: int) -> str:
    """Format a number or a small array to `digits` significant digits. Summarise a larger one."""
    if isinstance(value, jax.core.Tracer):
        return "traced"
    array = np.asarray(value)
    if array.ndim == 0:
        return f"{array.item():.{digits}g}"
    if array.size <= _MAX_SHOWN_ENTRIES:
        return "[" + ", ".join(show(entry, digits) for entry in array) + "]"
    largest = np.abs(array).max()
    return f"shape {array.shape}, up to {largest:.{min(digits, _MAX_SUMMARY_DIGITS)}g} in size"


def show_error(error: Any, source: str) -> str:
    """Format the error of a statistic, and say that it comes from that one `source` only."""
    return f"{show(error, 2)} (of {source} alone; for Q's method, see `model_error`)"


def show_eps(eps: float) -> str:
    """Format ε as a fraction such as 1/40 where that is exact, and otherwise as a decimal."""
    inverse = round(1 / eps)
    if inverse > 1 and abs(inverse * eps - 1) < _RECIPROCAL_RTOL:
        return f"1/{inverse}"
    return f"{eps:.3g}"


class Report(abc.ABC):
    """A result that prints as a table, in a terminal and in a notebook."""

    @abc.abstractmethod
    def _table(self) -> Table: ...

    def __repr__(self) -> str:
        return as_text(self._table())

    def _repr_html_(self) -> str:
        title, rows, header, notes = self._table()

        def html_row(cells: Sequence[str], tag: str) -> str:
            content = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells)
            return f"<tr>{content}</tr>"

        head = html_row(header, "th") if header else ""
        body = "".join(html_row(row, "td") for row in rows)
        remarks = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
        return f"<b>{html.escape(title)}</b><table>{head}{body}</table>{remarks}"


def clipped_ends(image: Any, values: Any) -> str:
    """Return the `extend` of `image`'s colour bar: an arrow at each end that `values` go beyond."""
    low, high = image.get_clim()
    values = np.asarray(values)
    is_above = (values > high).any()
    if (values < low).any():
        return "both" if is_above else "min"
    return "max" if is_above else "neither"


def axes(ax: Axes | None) -> Axes:
    """Return `ax`, or the axes of a new figure if it is None."""
    # matplotlib is imported only when something is drawn.
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1] if ax is None else ax

"""The text and notebook forms of results."""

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


class Table(NamedTuple):
    """What a result shows: rows of equal length, an optional header, and remarks below."""

    title: str
    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()
    notes: Sequence[str] = ()


def as_text(table: Table) -> str:
    rows = [table.header, *table.rows] if table.header else table.rows
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join([table.title, *lines, *table.notes])


def show(value: Any, digits: int) -> str:
    """A number or a short vector in full, and a larger array by its shape and size."""
    if isinstance(value, jax.core.Tracer):
        return "traced"
    array = np.asarray(value)
    if array.ndim == 0:
        return f"{array.item():.{digits}g}"
    if array.size <= 6:
        return "[" + ", ".join(show(entry, digits) for entry in array) + "]"
    return f"shape {array.shape}, up to {np.abs(array).max():.{min(digits, 4)}g} in size"


def show_eps(eps: float) -> str:
    """As 1/40 where that is exact."""
    inverse = round(1 / eps)
    return f"1/{inverse}" if inverse > 1 and abs(inverse * eps - 1) < 1e-9 else f"{eps:.3g}"


class Report(abc.ABC):
    """A result that prints as a table, in a terminal and in a notebook."""

    @abc.abstractmethod
    def _table(self) -> Table: ...

    def __repr__(self) -> str:
        return as_text(self._table())

    def _repr_html_(self) -> str:
        title, rows, header, notes = self._table()

        def line(cells: Sequence[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        body = (line(header, "th") if header else "") + "".join(line(row, "td") for row in rows)
        remarks = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
        return f"<b>{html.escape(title)}</b><table>{body}</table>{remarks}"


def axes(ax: Axes | None) -> Axes:
    """The given axes, or new ones. matplotlib is imported only when something is drawn."""
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1] if ax is None else ax

"""The text and notebook forms of results."""

import abc
import html
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Table(NamedTuple):
    """What a result shows: rows of equal length, an optional header, and remarks below."""

    title: str
    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()
    notes: Sequence[str] = ()


class Report(abc.ABC):
    """A result that prints as a table, in a terminal and in a notebook."""

    @abc.abstractmethod
    def _table(self) -> Table: ...

    def __repr__(self) -> str:
        title, rows, header, notes = self._table()
        rows = [header, *rows] if header else rows
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([title, *lines, *notes])

    def _repr_html_(self) -> str:
        title, rows, header, notes = self._table()

        def line(cells: Sequence[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        body = (line(header, "th") if header else "") + "".join(line(row, "td") for row in rows)
        remarks = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
        return f"<b>{html.escape(title)}</b><table>{body}</table>{remarks}"


def axes(ax: "Axes | None") -> "Axes":
    """The given axes, or new ones. matplotlib is imported only when something is drawn."""
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1] if ax is None else ax

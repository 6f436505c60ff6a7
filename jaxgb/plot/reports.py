"""Pictures of studies, which draw themselves."""

from collections.abc import Sequence
from typing import Any

from ..runtime.display import Axes
from ..studies.convergence import Convergence
from ..studies.verdicts import Regularity


def regularity(report: Regularity, ax: Axes | Sequence[Axes] | None = None) -> Any:
    """The curves of `jaxgb.regularity`: one panel for each order, one line for each ε."""
    return report.plot(ax)


def convergence(report: Convergence, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """The errors of `jaxgb.convergence` against the number of points."""
    return report.plot(ax, label=label)

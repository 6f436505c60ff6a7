"""Pictures of studies. Each report draws itself, and these functions only call its `plot`."""

from collections.abc import Sequence
from typing import Any

from ..runtime.display import Axes
from ..stochastic.sensitivity import SobolIndices
from ..stochastic.surrogate import Surrogate
from ..studies.convergence import Convergence
from ..studies.verdicts import Regularity


def _require_report(name: str, report: Any, expected: str) -> None:
    """Raise a `TypeError` that says what is `expected`, unless `report` can draw itself."""
    if not hasattr(report, "plot"):
        raise TypeError(f"`{name}` must be {expected}, but its type is {type(report).__name__}.")


def regularity(report: Regularity, ax: Axes | Sequence[Axes] | None = None) -> Any:
    """Draw the derivatives along a line in y, with a panel for each order and a curve for each ε.

    Args:
        report: The result of `jaxgb.regularity`.
        ax: One axes for each order, or a single one, which gets the highest order.

    Returns:
        The axes.
    """
    _require_report("report", report, "the whole result of `gb.regularity`")
    return report.plot(ax)


def convergence(report: Convergence, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """Draw the errors of the mean against the number of points.

    Args:
        report: The result of `jaxgb.convergence`.
        ax: Where to draw. Several studies can share the same axes.
        label: The name of this study in the legend.

    Returns:
        The axes.
    """
    _require_report("report", report, "the whole result of `gb.convergence`")
    return report.plot(ax, label=label)


def sobol(
    indices: SobolIndices | Surrogate, ax: Axes | None = None, *, output: int | tuple[int, ...] = ()
) -> Axes:
    """Draw each input's first-order and total Sobol index as a pair of bars.

    Args:
        indices: The result of `jaxgb.collocate`, or of its method `sobol`.
        ax: Where to draw.
        output: If the function has several values, the index of the one to show.

    Returns:
        The axes.
    """
    if isinstance(indices, Surrogate):
        indices = indices.sobol()
    expected = (
        "the result `stats` of `gb.collocate`, or the whole of `stats.sobol()`, since both its "
        "`.first` and its `.total` are drawn"
    )
    _require_report("indices", indices, expected)
    return indices.plot(ax, output=output)

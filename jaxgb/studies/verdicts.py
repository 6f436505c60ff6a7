"""Reading sampled derivatives: are they resolved, and are they bounded uniformly in ε?"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Inexact

from ..runtime.display import Axes, Report, Table, show_eps

# A sine with five samples to its period has this defect.
_RESOLVED = 0.15
# The share of f, per unit of the inputs' range, below which a derivative is within the error.
_NEGLIGIBLE = 1e-4


def defect(values: Inexact[np.ndarray, "samples orders"]) -> Float[np.ndarray, " orders"]:
    """How far each derivative's trapezoid sums are from the steps of the one below it.

    For a sine that turns by θ between samples this is θ²/12. As the derivatives are exact, it
    also shows an oscillation that the samples alone would hide.
    """
    slopes = np.diff(values[:, :-1], axis=0) * (len(values) - 1)
    mismatch = abs(slopes - (values[1:, 1:] + values[:-1, 1:]) / 2).max(0)
    size = abs(values).max(0)
    result = mismatch / np.maximum(size[1:], _NEGLIGIBLE * size[0] + np.finfo(size.dtype).tiny)
    return np.concatenate([[result[0] * min(size[1] / max(size[0], 1e-30), 1)], result])


def _verdict(eps: np.ndarray, slopes: np.ndarray) -> str:
    """From the exponents of 1/ε between successive values of ε, largest ε first."""
    last = slopes[-1]
    if eps[0] < 1.5 * eps[-1]:
        return "undecided"
    if len(slopes) == 1:
        return "uniform" if last <= 0.2 else "grows" if last >= 0.7 else "undecided"
    before = slopes[-2]
    # On the way to a limit the exponent falls as ε, or at least as its cube root.
    fading = last <= before * (eps[-1] / eps[-3]) ** (1 / 6)
    if last <= 0.1 or (last <= 0.2 and last <= 1.4 * abs(before)) or (fading and last < 0.7):
        return "uniform"
    return "grows" if last >= (0.9 if fading else 0.7) or last >= max(before, 0.3) else "undecided"


class Regularity(Report):
    """The derivatives along a line in y, for several ε, and a verdict on each order.

    Attributes:
        eps: As given.
        curves: For each ε, the derivatives at even points of 0 ≤ r ≤ 1.
        sup: Their largest sizes.
        growth: Per order, the exponent of 1/ε in `sup`, between the two smallest ε.
        verdicts: Per order, "uniform", "grows", or "undecided" where these ε cannot tell.
        uniform: Where the verdict is "uniform". A derivative that rises to a limit is.
        resolved: Whether the samples follow each curve. If not, `sup` may be too low.
    """

    eps: Float[np.ndarray, " eps"]
    curves: tuple[Inexact[np.ndarray, "samples orders"], ...]
    sup: Float[np.ndarray, "eps orders"]
    growth: Float[np.ndarray, " orders"]
    verdicts: tuple[str, ...]
    uniform: Bool[np.ndarray, " orders"]
    resolved: Bool[np.ndarray, "eps orders"]

    def __init__(
        self, eps: np.ndarray, curves: Sequence[np.ndarray], order: int, name: str, length: float
    ):
        self.eps, self._name = eps, name
        self.curves = tuple(curve[:, : order + 1] for curve in curves)
        self.resolved = np.array([defect(curve)[: order + 1] < _RESOLVED for curve in curves])
        self.sup = np.array([abs(curve).max(0) for curve in self.curves], float)
        floor = _NEGLIGIBLE * self.sup[:, 0].max() * min(length, 1) ** np.arange(order + 1)
        falling = np.argsort(-eps)
        logs = np.log(np.maximum(self.sup[falling], floor + np.finfo(float).tiny))
        slopes = np.diff(logs, axis=0) / np.diff(-np.log(eps[falling]))[:, None]
        self.growth = slopes[-1]
        self.verdicts = tuple(_verdict(eps[falling], column) for column in slopes.T)
        # In float32, rounding alone makes the higher derivatives grow.
        self._single = np.finfo(curves[0].dtype).bits == 32 and not (
            name == "u" or set(self.verdicts[2:]) <= {"uniform"}
        )
        if self._single:
            later = ("undecided" if v == "grows" else v for v in self.verdicts[2:])
            self.verdicts = (*self.verdicts[:2], *later)
        self.uniform = np.array(self.verdicts) == "uniform"

    def _table(self) -> Table:
        rows = [
            [f"ε = {show_eps(eps)}"]
            + [f"{value:.5g}" + "*" * (not fine) for value, fine in zip(*row, strict=True)]
            for eps, *row in zip(self.eps, self.sup, self.resolved, strict=True)
        ]
        rows += [["growth", *(f"{g:.2f}" for g in self.growth)], ["verdict", *self.verdicts]]
        notes = ["Growth is the exponent of 1/ε between the two smallest ε."]
        if not self.resolved.all():
            notes.append(
                "* The samples cannot resolve the oscillation in y, so this may be too low. "
                "Raise `samples`, or shorten the line."
            )
        if self._single:
            notes.append(
                "float32 cannot tell growth from rounding beyond order 1. Turn on float64: "
                '`jax.config.update("jax_enable_x64", True)`.'
            )
        elif "undecided" in self.verdicts:
            notes.append(
                "This range of ε cannot decide between a rise to a limit and growth. Add a "
                "smaller ε: three or more, a factor of two apart."
            )
        header = ["", *(f"k = {k}" for k in range(len(self.growth)))]
        return Table(f"Largest |dᵏ{self._name}/drᵏ| along the line", rows, header, notes)

    def plot(self, ax: Axes | Sequence[Axes] | None = None) -> Any:
        """Draw each order's curves, one for each ε. Returns the axes.

        Args:
            ax: One axes for each order, or a single one, which gets the highest order.
        """
        import matplotlib.pyplot as plt

        count = len(self.growth)
        if ax is None:
            ax = plt.subplots(1, count, figsize=(3.6 * count, 3), layout="constrained")[1]
        panels = np.ravel(np.array(ax, object))
        if len(panels) not in (1, count):
            raise ValueError(f"`ax` must be one axes, or {count} of them, not {len(panels)}.")
        for k, panel in zip(range(count - len(panels), count), panels, strict=True):
            for eps, curve in zip(self.eps, self.curves, strict=True):
                r, label = np.linspace(0, 1, len(curve)), f"ε = {show_eps(eps)}"
                panel.plot(r, np.real(curve[:, k]), linewidth=1, label=label, zorder=2 + eps)
            name = "Re u" if self._name == "u" else "Q"
            power = f"^{k}" * (k > 1)
            title = rf"$d{power}${name}$/dr{power}$" if k else name
            panel.set(xlabel="r", title=f"{title}: {self.verdicts[k]}")
        panels[0].legend(fontsize="small")
        return ax

"""Judging sampled derivatives: are they resolved, and are they bounded uniformly in ε?

`sampling_defect` answers the first question. For the second, the largest size of each derivative is
compared between successive values of ε. If it were C·ε⁻ᵖ, then p is its *growth exponent*, and
`_verdict` reads the last two exponents. `Regularity` prints and plots the answers.

The derivatives are those that `regularity.py` takes along a line in the inputs y, of Q = ∫|u|²ψ dx
or of the field u at a point.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Inexact

from ..methods.base import Method
from ..methods.beams import Beams
from ..runtime.display import Axes, Report, Table, show_eps

# A curve is resolved if its defect is below this, which is about that of a sine with five samples
# to its period.
_MAX_RESOLVED_DEFECT = 0.15
# A derivative below this fraction of f, per unit of the inputs' range, is within the error of f.
_NEGLIGIBLE_FRACTION = 1e-4
# This keeps a curve that is zero everywhere from dividing by zero, in float32 too.
_MIN_CURVE_SIZE = 1e-30

# If the largest ε is less than this many times the smallest, the range is too short for a trend.
_MIN_EPS_RATIO = 1.5
# The next five are empirical. A bounded derivative has an exponent that tends to 0, and one that
# grows typically has 1 or more. Between these limits the verdict is "undecided".
# An exponent up to this counts as bounded, whatever came before it.
_FLAT_EXPONENT = 0.1
# An exponent up to this counts as bounded, unless it is rising.
_SMALL_EXPONENT = 0.2
# An exponent from this up counts as growth if it is no less than the one before it.
_MODERATE_EXPONENT = 0.3
# An exponent from this up counts as growth, unless it is fading.
_LARGE_EXPONENT = 0.7
# An exponent from this up counts as growth even if it is fading, since it may be falling to 1.
_NEARLY_LINEAR_EXPONENT = 0.9
# A small exponent is rising if it is over this many times the size of the one before it.
_RISING_FACTOR = 1.4
# On the way to a limit the exponent falls as ε, or at least as its cube root: it is then *fading*.
# The last two exponents belong to values of ε whose ratio is √(ε[−1]/ε[−3]), hence a sixth root.
_FADING_POWER = 1 / 6
# In float32, rounding alone can make the derivatives from this order up grow.
_FIRST_UNRELIABLE_ORDER = 2


def sampling_defect(values: Inexact[np.ndarray, "samples orders"]) -> Float[np.ndarray, " orders"]:
    """Return, for each order, how badly even samples of 0 ≤ r ≤ 1 follow the curve.

    The difference quotients of order k − 1 should match the trapezoid means of order k. The defect
    is their largest mismatch, relative to the size of order k. For a sine that turns by θ between
    samples this is θ²/12. As the derivatives are exact, it also shows an oscillation that the
    samples alone would hide.
    """
    quotients = np.diff(values[:, :-1], axis=0) * (len(values) - 1)
    trapezoid_means = (values[1:, 1:] + values[:-1, 1:]) / 2
    mismatch = abs(quotients - trapezoid_means).max(0)
    size = abs(values).max(0)
    floor = _NEGLIGIBLE_FRACTION * size[0] + np.finfo(size.dtype).tiny
    derivative_defects = mismatch / np.maximum(size[1:], floor)
    # Order 0 has no order below it. It takes the defect of order 1, scaled down if f varies little.
    relative_variation = min(size[1] / max(size[0], _MIN_CURVE_SIZE), 1)
    value_defect = derivative_defects[0] * relative_variation
    return np.concatenate([[value_defect], derivative_defects])


def _verdict(
    eps: Float[np.ndarray, " eps"], exponents: Float[np.ndarray, " eps-1"]
) -> tuple[str, str]:
    """Return "uniform", "grows" or "undecided" for one order, and the reason in a few words.

    Args:
        eps: The values of ε, the largest first.
        exponents: The growth exponents between successive values of ε.
    """
    if eps[0] < _MIN_EPS_RATIO * eps[-1]:
        return "undecided", "the values of ε are too close"
    last = exponents[-1]
    is_low = f"growth is only {last:.2f}"
    is_high = f"growth is as high as {last:.2f}"
    if len(exponents) == 1:
        if last <= _SMALL_EXPONENT:
            return "uniform", is_low
        if last >= _LARGE_EXPONENT:
            return "grows", is_high
        return "undecided", "two values of ε show no trend"

    previous = exponents[-2]
    both = f"{previous:.2f}, then {last:.2f}"
    is_fading = last <= previous * (eps[-1] / eps[-3]) ** _FADING_POWER
    if last <= _FLAT_EXPONENT:
        return "uniform", is_low
    if is_fading and last < _LARGE_EXPONENT:
        return "uniform", f"growth falls from {previous:.2f} to {last:.2f}"
    if last <= _SMALL_EXPONENT and last <= _RISING_FACTOR * abs(previous):
        return "uniform", f"growth stays small: {both}"
    if last >= (_NEARLY_LINEAR_EXPONENT if is_fading else _LARGE_EXPONENT):
        return "grows", is_high
    if last >= max(previous, _MODERATE_EXPONENT):
        return "grows", f"growth does not fall: {both}"
    return "undecided", f"no clear trend: {both}"


class Regularity(Report):
    """The derivatives along a line in y, for several ε, and a verdict on each order.

    Attributes:
        eps: The values of ε, in the order in which they were given.
        curves: For each ε, the derivatives at evenly spaced points of 0 ≤ r ≤ 1.
        sup: The largest absolute value of each curve.
        growth: For each order, the exponent of 1/ε in `sup`, between the two smallest ε.
        verdicts: For each order, "uniform", "grows", or "undecided" where these ε cannot tell.
        uniform: Whether each verdict is "uniform", as that of a derivative that rises to a limit
            is.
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
        self,
        eps: np.ndarray,
        curves: Sequence[np.ndarray],
        order: int,
        name: str,
        length: float,
        method: Method,
    ):
        """Judge the curves.

        Args:
            eps: The values of ε.
            curves: For each ε, the sampled derivatives, up to the first order at least.
            order: The highest order to report.
            name: What was differentiated: "Q", or "u" for the field at a point.
            length: The length of the line, as a fraction of the inputs' range.
            method: The method that computed the curves.
        """
        num_orders = order + 1
        self.eps = eps
        self._name = name
        self._method = method
        self.curves = tuple(curve[:, :num_orders] for curve in curves)
        self.resolved = np.array(
            [sampling_defect(curve)[:num_orders] < _MAX_RESOLVED_DEFECT for curve in curves]
        )
        self.sup = np.array([abs(curve).max(0) for curve in self.curves], float)

        # A negligible derivative is raised to a floor, so that its errors cannot pass for growth.
        # The derivative of order k in r is proportional to the kth power of the line's length.
        length_powers = min(length, 1) ** np.arange(num_orders)
        floor = _NEGLIGIBLE_FRACTION * self.sup[:, 0].max() * length_powers
        descending = np.argsort(-eps)
        log_sup = np.log(np.maximum(self.sup[descending], floor + np.finfo(float).tiny))
        # p = Δ log(sup) / Δ log(1/ε)
        exponents = np.diff(log_sup, axis=0) / np.diff(-np.log(eps[descending]))[:, None]
        self.growth = exponents[-1]
        judgements = [_verdict(eps[descending], column) for column in exponents.T]
        verdicts = [verdict for verdict, _ in judgements]
        self._reasons = [reason for _, reason in judgements]

        # In float32, rounding alone makes the higher derivatives of Q grow. Those of u truly do.
        is_float32 = np.finfo(curves[0].dtype).bits == 32
        are_higher_orders_uniform = set(verdicts[_FIRST_UNRELIABLE_ORDER:]) <= {"uniform"}
        self._is_limited_by_rounding = is_float32 and name != "u" and not are_higher_orders_uniform
        if self._is_limited_by_rounding:
            for k in range(_FIRST_UNRELIABLE_ORDER, len(verdicts)):
                if verdicts[k] == "grows":
                    verdicts[k] = "undecided"
                    self._reasons[k] = "the growth may be rounding"
        self.verdicts = tuple(verdicts)
        self.uniform = np.array(self.verdicts) == "uniform"

    def _table(self) -> Table:
        rows = []
        for eps, sups, are_resolved in zip(self.eps, self.sup, self.resolved, strict=True):
            cells = [
                f"{sup:.5g}" if is_resolved else f"{sup:.5g}*"
                for sup, is_resolved in zip(sups, are_resolved, strict=True)
            ]
            rows.append([f"ε = {show_eps(eps)}", *cells])
        rows.append(["growth", *(f"{exponent:.2f}" for exponent in self.growth)])
        rows.append(["verdict", *self.verdicts])

        header = ["", *(f"k = {k}" for k in range(len(self.growth)))]
        title = f"Largest |dᵏ{self._name}/drᵏ| along the line, by {type(self._method).__name__}"
        return Table(title, rows, header, self._notes())

    def _notes(self) -> list[str]:
        """Return the reason for each verdict, and what to do about any doubt."""
        notes = ["Growth is the exponent of 1/ε between the two smallest ε."]
        for k, (verdict, reason) in enumerate(zip(self.verdicts, self._reasons, strict=True)):
            notes.append(f"k = {k}: {verdict} ({reason}).")
        if not self.resolved.all():
            notes.append(
                "* The samples cannot resolve the oscillation in y, so this may be too low. "
                "Raise `samples`, or shorten the line."
            )
        if self._is_limited_by_rounding:
            notes.append(
                "float32 cannot tell growth from rounding beyond order 1. Turn on float64: "
                '`jax.config.update("jax_enable_x64", True)`.'
            )
        elif "undecided" in self.verdicts:
            next_eps = show_eps(self.eps.min() / 2)
            notes.append(
                "This range of ε cannot decide between a rise to a limit and growth. Add "
                f"ε = {next_eps}: it takes three or more, a factor of two apart."
            )
        # Order 0 is bounded, so if it changes with ε, the method's own error is the likely cause.
        has_first_order_error = isinstance(self._method, Beams) and self._method.order == 1
        if has_first_order_error and abs(self.growth[0]) > _FLAT_EXPONENT:
            notes.append(
                f"{self._name} itself drifts with ε, as the O(ε) error of `Beams()` makes it do. "
                "`method=FrozenBeams()` has far less of that error."
            )
        return notes

    def plot(self, ax: Axes | Sequence[Axes] | None = None) -> Any:
        """Draw each order in a panel of its own, with one curve for each ε.

        Args:
            ax: One axes for each order, or a single one, which gets the highest order.

        Returns:
            The axes.
        """
        import matplotlib.pyplot as plt

        num_orders = len(self.growth)
        if ax is None:
            figsize = (3.6 * num_orders, 3)
            _, ax = plt.subplots(nrows=1, ncols=num_orders, figsize=figsize, layout="constrained")
        panels = np.ravel(np.array(ax, object))
        if len(panels) not in (1, num_orders):
            raise ValueError(f"`ax` must be one axes, or {num_orders} of them, not {len(panels)}.")
        for order, panel in enumerate(panels, start=num_orders - len(panels)):
            self._plot_order(panel, order)
        panels[0].legend(
            fontsize="small", title=type(self._method).__name__, title_fontsize="small"
        )
        return ax

    def _plot_order(self, ax: Axes, order: int) -> None:
        for eps, curve in zip(self.eps, self.curves, strict=True):
            r = np.linspace(0, 1, len(curve))
            label = f"ε = {show_eps(eps)}"
            # A larger ε is drawn on top, where the faster oscillations cannot hide its curve.
            ax.plot(r, np.real(curve[:, order]), linewidth=1, label=label, zorder=2 + eps)
        name = "Re u" if self._name == "u" else "Q"
        power = f"^{order}" if order > 1 else ""
        title = rf"$d{power}${name}$/dr{power}$" if order > 0 else name
        ax.set_xlabel("r")
        ax.set_title(f"{title}: {self.verdicts[order]}\n{self._reasons[order]}", fontsize="medium")

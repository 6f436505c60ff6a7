"""A fit, and what it predicts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Inexact

from ...model.distributions import as_probability
from ...runtime.batches import Evaluator
from ...runtime.checks import explains_tracers, integer, warn
from ...runtime.display import Axes, Report, Table, axes, show
from ...stochastic.evaluations import StorePath, widen
from ...stochastic.sampling import generator
from .laplace import truncated_samples

# A fit of more inputs prints only the first few.
_MOST_ROWS, _FIRST_ROWS = 12, 5


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(Report):
    """The statistics of a function over the fitted uncertainty.

    Attributes:
        mean: Of the function's shape, as is `std`.
        std: The spread that the fitted inputs cause. It holds no noise and no model error.
        values: The function at each sample.
    """

    mean: Inexact[np.ndarray, "*shape"]
    std: Float[np.ndarray, "*shape"]
    values: Inexact[np.ndarray, "samples *shape"]

    @explains_tracers
    def quantile(self, p: Any) -> Float[np.ndarray, "..."]:
        """The values below which the function falls with the probabilities `p`."""
        return np.quantile(self.values, as_probability(p), axis=0)

    def _table(self) -> Table:
        rows = [("mean", show(self.mean, 5)), ("std", show(self.std, 3))]
        return Table(f"Prediction from {len(self.values):,} samples of the fit", rows)


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Report):
    """The most probable inputs, given the data. It prints what there is to know about the fit.

    Attributes:
        y: The estimate, in the inputs' order.
        covariance: Laplace's, capped at the prior's range. Fixed inputs have zeros. It is
            NaN if the noise is unknown and the measurements are too few to estimate it.
        converged: Whether y is a minimum within the bounds.
        history: χ² at the start and after each step.
        values: Q(y).
        residuals: data − Q(y), and NaN where the measurement is missing.
        noise: Each measurement's standard deviation, as given or as estimated.
        chi_square: The sum of (residuals/noise)².
        p_value: The chance of so large a χ² if the model is right. NaN if `noise` was not given.
        weak_directions: Unit vectors in y, one per row, along which the data says little.
        at_bounds: The names of the inputs that end on a bound.
        evaluations: How many times Q was evaluated with its derivatives, over all starts.
        outliers: The measurements whose residuals are over four standard deviations. Under
            `loss="huber"` they are left out of the fit and of χ².
    """

    y: Float[np.ndarray, " N"]
    covariance: Float[np.ndarray, "N N"]
    converged: bool
    history: Float[np.ndarray, " steps"]
    values: Float[np.ndarray, "*shape"]
    residuals: Float[np.ndarray, "*shape"]
    noise: Float[np.ndarray, "*shape"]
    chi_square: float
    p_value: float
    weak_directions: Float[np.ndarray, "weak N"]
    at_bounds: tuple[str, ...]
    evaluations: int
    outliers: Bool[np.ndarray, "*shape"]
    _is_used: Bool[np.ndarray, "*shape"]
    _remarks: dict[str, str]
    _notes: tuple[str, ...]
    _root: Float[np.ndarray, "N free"]
    _bounds: Float[np.ndarray, "2 N"]

    @property
    def std(self) -> Float[np.ndarray, " N"]:
        """The standard deviation of each input. y ± 1.96·std is a 95% interval."""
        return np.sqrt(self.covariance.diagonal())

    @explains_tracers
    def sample(self, count: int, *, key: Any = 0) -> Float[np.ndarray, "count N"]:
        """Values of y from the fitted Gaussian, cut off at the inputs' bounds."""
        if np.isnan(self._root).any():
            raise ValueError("This fit has no covariance. Give `calibrate` the `noise`.")
        if not self.converged:
            warn("The fit did not converge, so its uncertainty is centred on the wrong point.")
        count = integer("count", count, 1)
        return truncated_samples(self.y, self._root, self._bounds, count, generator(key))

    def predict(
        self,
        f: Callable[..., Any],
        samples: int = 256,
        *,
        key: Any = 0,
        store: StorePath = None,
        progress: bool | None = None,
    ) -> Prediction:
        """The statistics of another observable, over the fitted uncertainty with its correlations.

        Args:
            f: Any JAX function of the same y: a `Q`, or a surrogate of one, which is faster.
            samples: How many evaluations to spend. 256 give `std` to a few percent.
            key: A JAX key or an integer.
            store: A file that keeps finished evaluations.
            progress: Whether to show a bar. By default, long work does.
        """
        points = self.sample(integer("samples", samples, 2), key=key)
        values = widen(Evaluator(f, store, progress)(points))
        return Prediction(values.mean(0), values.std(0, ddof=1), values)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Each measurement's residual in units of its noise, against the 95% band."""
        from matplotlib.ticker import MaxNLocator

        ax, known = axes(ax), not np.isnan(self.noise).all()
        scaled = np.ravel(self.residuals / self.noise if known else self.residuals)
        if known:
            ax.axhspan(-1.96, 1.96, color="0.9", label="95% of the noise")
        ax.axhline(0, color="0.5", linewidth=0.8)
        ax.plot(scaled, "o", label="measurements")
        ax.set(xlabel="measurement", ylabel="(data − Q) / noise" if known else "data − Q")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.legend()
        return ax

    def _table(self) -> Table:
        columns = zip(self._remarks.items(), self.y, self.std, strict=True)
        rows = [(name, f"{y:.6g}", f"{std:.2g}", remark) for (name, remark), y, std in columns]
        if len(rows) > _MOST_ROWS:
            rows = [*rows[:_FIRST_ROWS], (f"and {len(rows) - _FIRST_ROWS:,} more", "", "", "")]
        state = "converged" if self.converged else "NOT converged"
        title = f"Calibration: {state} after {self.evaluations:,} evaluations"
        return Table(title, rows, ("input", "estimate", "std", ""), self._notes)

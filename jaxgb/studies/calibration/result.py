"""The results that a user gets: a `Calibration` from `calibrate`, and its `Prediction`s.

Q is the fitted function, from the inputs y to the predicted measurements.
"""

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

# A fit of more inputs than this would fill the screen, so its printed table is cut short.
_MAX_TABLE_ROWS = 12
# It then shows this many inputs.
_SHORT_TABLE_ROWS = 5
# 95% of a Gaussian lies within this many standard deviations of its mean.
_HALF_WIDTH_95 = 1.96


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(Report):
    """The statistics of a function over the fitted uncertainty.

    Attributes:
        mean: The mean, in the shape of the function's value.
        std: The standard deviation that the fitted inputs cause, in the same shape. It includes no
            noise and no model error.
        values: The function at each sample.
    """

    mean: Inexact[np.ndarray, "*shape"]
    std: Float[np.ndarray, "*shape"]
    values: Inexact[np.ndarray, "samples *shape"]

    @explains_tracers
    def quantile(self, p: Any) -> Float[np.ndarray, "..."]:
        """Return the values below which the function falls with the probabilities `p`.

        Args:
            p: One probability, or an array of them.

        Returns:
            An array with the axes of `p`, followed by those of the function's value.
        """
        return np.quantile(self.values, as_probability(p), axis=0)

    def _table(self) -> Table:
        rows = [("mean", show(self.mean, 5)), ("std", show(self.std, 3))]
        return Table(f"Prediction from {len(self.values):,} samples of the fit", rows)


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Report):
    """The most probable inputs, given the data. It prints what there is to know about the fit.

    Attributes:
        y: The estimate, in the inputs' order.
        covariance: The covariance of Laplace's approximation, capped at the prior's range. Fixed
            inputs have zeros. It is NaN if the noise is unknown and the measurements are too few to
            estimate it.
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
        outliers: Whether each residual is over four standard deviations. Under `loss="huber"`
            those measurements are left out of the fit and of χ².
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
    # Whether each measurement entered the fit, being neither missing nor left out.
    _is_used: Bool[np.ndarray, "*shape"]
    # The text beside each input in the printed table, by name.
    _remarks: dict[str, str]
    # The lines below that table.
    _notes: tuple[str, ...]
    # `_root @ _root.T` is the covariance.
    _root: Float[np.ndarray, "N free"]
    # The lower and the upper bounds. For a fixed input, both are its value.
    _bounds: Float[np.ndarray, "2 N"]

    @property
    def std(self) -> Float[np.ndarray, " N"]:
        """The standard deviation of each input. y ± 1.96·std is a 95% interval."""
        return np.sqrt(self.covariance.diagonal())

    @explains_tracers
    def sample(self, count: int, *, key: Any = 0) -> Float[np.ndarray, "count N"]:
        """Draw values of y from the fitted Gaussian, cut off at the inputs' bounds.

        Args:
            count: The number of samples.
            key: A JAX key or an integer.

        Returns:
            An array with one row for each sample.
        """
        if np.isnan(self._root).any():
            raise ValueError("This fit has no covariance. Give `calibrate` the `noise`.")
        if not self.converged:
            warn("The fit did not converge, so its uncertainty is centred on the wrong point.")
        count = integer("count", count, 1)
        return truncated_samples(
            mean=self.y, root=self._root, bounds=self._bounds, count=count, rng=generator(key)
        )

    def predict(
        self,
        f: Callable[..., Any],
        samples: int = 256,
        *,
        key: Any = 0,
        store: StorePath = None,
        progress: bool | None = None,
    ) -> Prediction:
        """Carry the fitted uncertainty, with its correlations, through another observable.

        Args:
            f: Any JAX function of the same y: a `Q`, or a surrogate of one, which is faster.
            samples: How many evaluations to spend. 256 give `std` to a few percent.
            key: A JAX key or an integer.
            store: A file that keeps finished evaluations.
            progress: Whether to show a bar. By default, long work does.

        Returns:
            A `Prediction`, with the mean, the standard deviation and the quantiles of f.
        """
        points = self.sample(integer("samples", samples, 2), key=key)
        values = widen(Evaluator(f, store, progress)(points))
        return Prediction(values.mean(0), values.std(0, ddof=1), values)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each measurement's residual in units of its noise, against the 95% band.

        Args:
            ax: Where to draw.

        Returns:
            The axes.
        """
        from matplotlib.ticker import MaxNLocator

        ax = axes(ax)
        has_noise = not np.isnan(self.noise).all()
        residuals = np.ravel(self.residuals / self.noise if has_noise else self.residuals)
        if has_noise:
            draw_noise_band(ax)
        ax.axhline(0, color="0.5", linewidth=0.8)
        ax.plot(residuals, "o", label="measurements")
        ax.set(xlabel="measurement", ylabel="(data − Q) / noise" if has_noise else "data − Q")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.legend()
        return ax

    def _table(self) -> Table:
        columns = zip(self._remarks.items(), self.y, self.std, strict=True)
        rows = [(name, f"{y:.6g}", f"{std:.2g}", remark) for (name, remark), y, std in columns]
        if len(rows) > _MAX_TABLE_ROWS:
            num_hidden = len(rows) - _SHORT_TABLE_ROWS
            rows = [*rows[:_SHORT_TABLE_ROWS], (f"and {num_hidden:,} more", "", "", "")]
        state = "converged" if self.converged else "NOT converged"
        title = f"Calibration: {state} after {self.evaluations:,} evaluations"
        return Table(title, rows, header=("input", "estimate", "std", ""), notes=self._notes)


def draw_noise_band(ax: Axes) -> None:
    """Shade the range in which 95% of the residuals should lie, in units of their noise."""
    ax.axhspan(-_HALF_WIDTH_95, _HALF_WIDTH_95, color="0.9", label="95% of the noise")

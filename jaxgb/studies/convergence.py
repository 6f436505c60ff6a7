"""The error of the mean against the number of points, for sparse grids and Monte Carlo.

`convergence` computes the mean of a function on sparse grids of rising level and in several Monte
Carlo runs, and compares them all with one reference. `Convergence` prints and plots the errors.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Int

from ..runtime.checks import explains_tracers, integer
from ..runtime.display import Axes, Report, Table, axes, show
from ..runtime.memory import require_memory
from ..stochastic.evaluations import Evaluations, StorePath
from ..stochastic.grid import SparseGrid
from ..stochastic.rules import check_resolution
from ..stochastic.sampling import draw, generator

# By default a Monte Carlo run has at least this many samples, however small the grids are, so that
# its rate is fitted over a fair range of sizes.
_MIN_DEFAULT_SAMPLES = 64
# A run is first read at this size.
_FIRST_SAMPLE_COUNT = 2
# The user may ask for as few samples as this, which leaves one doubling to fit a rate to.
_MIN_SAMPLES = 4
# A run is read at about this many sizes for each doubling, evenly spaced in the logarithm.
_SIZES_PER_DOUBLING = 1.5
# The allowance of host memory for one sample, whose point and value are kept to the end.
_BYTES_PER_SAMPLE = 256
# A mean within this many rounding errors of zero counts as zero. Errors are then absolute, since
# relative ones would be divided by noise.
_ZERO_MEAN_ROUNDING_ERRORS = 100


class _PowerLaw(NamedTuple):
    """The fit error ≈ coefficient · samples^−rate."""

    rate: float
    coefficient: float

    def error_at(self, samples: Any) -> Any:
        return self.coefficient * samples**-self.rate


@dataclass(frozen=True, eq=False, repr=False)
class Convergence(Report):
    """Errors of the mean, relative to the reference, in the largest entry of f.

    Where the reference is zero, the errors are absolute.

    Attributes:
        levels: The levels of the sparse grids.
        points: The number of points in each grid.
        errors: The error of each grid's mean.
        reference: The mean that counts as exact.
        samples: The sizes at which the Monte Carlo runs are read.
        monte_carlo_errors: The error of each run at each size.
        rate: The r of the fit samples^−r to the runs' root-mean-square error: 0.5 in theory. It is
            None if there are no runs, or they have no error.
        evaluations: How many values of f the whole study used.
    """

    levels: Int[np.ndarray, " level"]
    points: Int[np.ndarray, " level"]
    errors: Float[np.ndarray, " level"]
    reference: Any
    samples: Int[np.ndarray, " size"]
    monte_carlo_errors: Float[np.ndarray, "run size"]
    evaluations: int
    _reference_origin: str
    _error_label: str

    @property
    def rate(self) -> float | None:
        fit = self._monte_carlo_fit()
        return None if fit is None else fit.rate

    def _monte_carlo_fit(self) -> _PowerLaw | None:
        """Fit a power law to the runs' root-mean-square error, unless that is zero at some size."""
        if not self.monte_carlo_errors.any(0).all():
            return None
        rms = np.sqrt(np.mean(self.monte_carlo_errors**2, axis=0))
        slope, intercept = np.polyfit(np.log(self.samples), np.log(rms), deg=1)
        return _PowerLaw(rate=-float(slope), coefficient=float(np.exp(intercept)))

    def _table(self) -> Table:
        header = ["level", "points", self._error_label]
        rows = [
            [str(level), f"{count:,}", f"{error:.1e}"]
            for level, count, error in zip(self.levels, self.points, self.errors, strict=True)
        ]
        notes = [f"Reference: {show(self.reference, 9)}, {self._reference_origin}."]
        fit = self._monte_carlo_fit()
        if fit is not None:
            header.append("Monte Carlo fit")
            for row, count in zip(rows, self.points.tolist(), strict=True):
                row.append(f"{fit.error_at(count):.1e}")
            notes.append(
                f"Monte Carlo: rate {fit.rate:.2f} (0.5 in theory), from "
                f"{len(self.monte_carlo_errors)} runs of {self.samples[-1]:,} samples."
            )
        return Table("Convergence of the mean", rows, header, notes)

    def plot(self, ax: Axes | None = None, *, label: str | None = None) -> Axes:
        """Draw the errors against the number of points, in one colour.

        Args:
            ax: Where to draw. Several studies can share the same axes.
            label: The name of this study in the legend.

        Returns:
            The axes.
        """
        ax = axes(ax)
        prefix = f"{label}: " if label else ""
        # An exact result has no place on a logarithmic axis, so it is drawn at the rounding error.
        floor = np.finfo(np.float64).eps
        errors = np.maximum(self.errors, floor)
        (line,) = ax.loglog(self.points, errors, "o-", label=f"{prefix}sparse grid", zorder=3)
        fit = self._monte_carlo_fit()
        if fit is not None:
            colour = line.get_color()
            run_errors = np.maximum(self.monte_carlo_errors.T, floor)
            ax.loglog(self.samples, run_errors, color=colour, alpha=0.2, linewidth=0.7)
            fit_label = f"{prefix}Monte Carlo, rate {fit.rate:.2f}"
            span = np.array([self.samples[0], max(self.samples[-1], self.points[-1])])
            ax.loglog(span, fit.error_at(span), "--", color=colour, label=fit_label)
        ax.set(xlabel="number of points", ylabel=f"{self._error_label} of the mean")
        ax.legend(fontsize="small", loc="lower left")
        return ax


@explains_tracers
def convergence(
    f: Callable[..., Any],
    inputs: Any,
    *,
    levels: int | Iterable[int],
    key: Any,
    reference: Any = None,
    runs: int = 10,
    samples: int | None = None,
    store: StorePath = None,
    progress: bool | None = None,
    **grid_options: Any,
) -> Convergence:
    """Measure the error of the mean of f on sparse grids and by Monte Carlo, as the paper does.

    Points that several grids share are evaluated once.

    Args:
        f: A JAX function of the vector y, of any output shape, real or complex.
        inputs: A list of distributions, or a dict of named ones.
        levels: The levels of the sparse grids. An integer ℓ stands for 1, ..., ℓ.
        key: A JAX key or an integer, for Monte Carlo.
        reference: The true mean, or a `SparseGrid` that gives it. By default it comes from the
            grid one level above the last, which is the largest cost of the study.
        runs: The number of independent Monte Carlo runs, which may be 0.
        samples: The number of samples in each run. By default all runs together cost as much as
            the last level, with at least 64 samples each.
        store: A file that keeps finished evaluations, so that none is done twice.
        progress: Whether to show bars. By default, long work does.
        **grid_options: The `index_set`, `nodes`, `growth` and `anisotropy` of `SparseGrid`.

    Returns:
        A `Convergence`, which prints the errors as a table and can plot them.
    """
    levels = _as_levels(levels)
    runs = integer("runs", runs)
    rng = generator(key)
    if reference is None:
        reference = SparseGrid(inputs, levels[-1] + 1, **grid_options)
    grids = [SparseGrid(inputs, level, **grid_options) for level in levels]
    inputs = grids[0].inputs
    if isinstance(reference, SparseGrid) and repr(reference.inputs) != repr(inputs):
        raise ValueError(
            f"`reference` has the inputs {reference.inputs}, not {inputs}. Build it on the same "
            "`inputs`."
        )
    if samples is None:
        samples = max(_MIN_DEFAULT_SAMPLES, len(grids[-1]) // max(runs, 1))
    samples = integer("samples", samples, _MIN_SAMPLES)
    require_memory(
        _BYTES_PER_SAMPLE * runs * samples,
        f"{runs} runs of {samples:,} samples",
        "Use fewer.",
        host=True,
    )
    check_resolution(inputs)

    evaluations = Evaluations(f, store, progress)
    # One value reveals the shape of f, so that a bad `reference` is refused before any long work.
    evaluations(grids[0].points[:1])
    if isinstance(reference, SparseGrid):
        exact_mean = _grid_mean(evaluations, reference)
        reference_origin = f"from level {reference.level} ({len(reference):,} points)"
    else:
        exact_mean = _as_exact_mean(reference, evaluations.shape)
        reference_origin = "as given"
    grid_means = np.array([_grid_mean(evaluations, grid) for grid in grids])

    mean_size = np.abs(exact_mean).max()
    value_size = np.abs(evaluations(grids[-1].points)).mean(0).max()
    is_relative = bool(mean_size > _ZERO_MEAN_ROUNDING_ERRORS * evaluations.eps * value_size)
    error_unit = mean_size if is_relative else 1.0

    sample_counts = _sample_counts(samples)
    monte_carlo_errors = np.zeros((runs, len(sample_counts)))
    for run, run_rng in enumerate(rng.spawn(runs)):
        points = draw(inputs, run_rng.random((samples, len(inputs))))
        deviations = evaluations(points) - exact_mean
        # The axes are (sample count, entry of f), and an error is the largest over the entries.
        partial_sums = deviations.cumsum(0)[sample_counts - 1]
        monte_carlo_errors[run] = np.abs(partial_sums).max(1) / sample_counts

    return Convergence(
        levels=np.array(levels),
        points=np.array([len(grid) for grid in grids]),
        errors=np.abs(grid_means - exact_mean).max(1) / error_unit,
        reference=exact_mean.reshape(evaluations.shape)[()],
        samples=sample_counts,
        monte_carlo_errors=monte_carlo_errors / error_unit,
        evaluations=len(evaluations),
        _reference_origin=reference_origin,
        _error_label="relative error" if is_relative else "absolute error",
    )


def _as_levels(levels: int | Iterable[int]) -> list[int]:
    """Return the distinct levels, in rising order."""
    if not isinstance(levels, Iterable):
        levels = range(1, integer("levels", levels, 1) + 1)
    distinct_levels = sorted({integer("levels", level) for level in levels})
    if not distinct_levels:
        raise ValueError("`levels` is empty. Give a list such as [1, 2, 3].")
    return distinct_levels


def _as_exact_mean(reference: Any, shape: tuple[int, ...]) -> Inexact[np.ndarray, " outputs"]:
    """Check that `reference` is a finite array of f's `shape`, and return it flattened."""
    mean = np.asarray(reference)
    if mean.dtype.kind not in "iufc" or mean.shape != shape or not np.isfinite(mean).all():
        raise ValueError(
            f"`reference` must be a `SparseGrid`, or the true mean, of f's shape {shape}, but it "
            f"is {reference!r}."
        )
    return mean.ravel()


def _grid_mean(evaluations: Evaluations, grid: SparseGrid) -> Inexact[np.ndarray, " outputs"]:
    values = evaluations(grid.points)
    # The weights have both signs and sum to 1. Taking one value out of all the others first keeps
    # their common part from adding to the rounding error.
    offset = values[grid.weights.argmax()]
    return offset + grid.weights @ (values - offset)


def _sample_counts(samples: int) -> Int[np.ndarray, " size"]:
    """Return the sizes at which a Monte Carlo run of so many `samples` is read."""
    num_sizes = int(_SIZES_PER_DOUBLING * samples.bit_length())
    sizes = np.geomspace(_FIRST_SAMPLE_COUNT, samples, num_sizes)
    return np.unique(sizes.round().astype(int))

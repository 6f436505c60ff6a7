"""The error of the mean against the number of points, for sparse grids and Monte Carlo."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ..runtime.checks import explains_tracers, integer
from ..runtime.display import Axes, Report, Table, axes, show
from ..runtime.memory import require_memory
from ..stochastic.evaluations import Evaluations, StorePath
from ..stochastic.grid import SparseGrid
from ..stochastic.rules import check_resolution
from ..stochastic.sampling import draw, generator


@dataclass(frozen=True, eq=False, repr=False)
class Convergence(Report):
    """Errors of the mean, relative to the reference, in the largest entry of f.

    Where the reference is zero, the errors are absolute.

    Attributes:
        levels: Of the sparse grids.
        points: Their sizes.
        errors: Their errors.
        reference: The mean that counts as exact.
        samples: The sizes at which the Monte Carlo runs are read.
        monte_carlo_errors: Of each run at each size.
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
    _source: str
    _measure: str

    @property
    def rate(self) -> float | None:
        return None if (fit := self._fit()) is None else fit[0]

    def _fit(self) -> tuple[float, float] | None:
        """The rate, and the fitted error of one sample."""
        if not self.monte_carlo_errors.any(0).all():
            return None
        rms = np.sqrt(np.mean(self.monte_carlo_errors**2, axis=0))
        slope, height = np.polyfit(np.log(self.samples), np.log(rms), 1)
        return -float(slope), float(np.exp(height))

    def _table(self) -> Table:
        header = ["level", "points", self._measure]
        rows = [
            [str(level), f"{count:,}", f"{error:.1e}"]
            for level, count, error in zip(self.levels, self.points, self.errors, strict=True)
        ]
        notes = [f"Reference: {show(self.reference, 9)}, {self._source}."]
        if (fit := self._fit()) is not None:
            header.append("Monte Carlo fit")
            for row, count in zip(rows, self.points.tolist(), strict=True):
                row.append(f"{fit[1] * count ** -fit[0]:.1e}")
            notes.append(
                f"Monte Carlo: rate {fit[0]:.2f} (0.5 in theory), from "
                f"{len(self.monte_carlo_errors)} runs of {self.samples[-1]:,} samples."
            )
        return Table("Convergence of the mean", rows, header, notes)

    def plot(self, ax: Axes | None = None, *, label: str | None = None) -> Axes:
        """Draw the errors in one colour. Several studies can share `ax`, each with a `label`."""
        ax, prefix = axes(ax), f"{label}: " if label else ""
        # An exact result has no place on a logarithmic axis, so it is drawn at the rounding error.
        floor = np.finfo(np.float64).eps
        errors = np.maximum(self.errors, floor)
        (line,) = ax.loglog(self.points, errors, "o-", label=f"{prefix}sparse grid", zorder=3)
        if (fit := self._fit()) is not None:
            (rate, height), colour = fit, line.get_color()
            runs = np.maximum(self.monte_carlo_errors.T, floor)
            ax.loglog(self.samples, runs, color=colour, alpha=0.2, linewidth=0.7)
            name = f"{prefix}Monte Carlo, rate {rate:.2f}"
            span = np.array([self.samples[0], max(self.samples[-1], self.points[-1])])
            ax.loglog(span, height * span**-rate, "--", color=colour, label=name)
        ax.set(xlabel="number of points", ylabel=f"{self._measure} of the mean")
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
    """The paper's study of the error of the mean. Points that grids share are evaluated once.

    Args:
        f: A JAX function of the vector y, of any output shape, real or complex.
        inputs: A list of distributions, or a dict of named ones.
        levels: The levels of the sparse grids. An integer ℓ stands for 1, ..., ℓ.
        key: A JAX key or an integer, for Monte Carlo.
        reference: The true mean, or a `SparseGrid` that gives it. By default it comes from the
            grid one level above the last, which is the largest cost of the study.
        runs: The number of independent Monte Carlo runs, which may be 0.
        samples: In each run. By default all runs together cost as much as the last level, with
            at least 64 samples each.
        store: A file that keeps finished evaluations, so that none is done twice.
        progress: Whether to show bars. By default, long work does.
        **grid_options: The `index_set`, `nodes`, `growth` and `anisotropy` of `SparseGrid`.
    """
    listed = levels if isinstance(levels, Iterable) else range(1, integer("levels", levels, 1) + 1)
    levels = sorted({integer("levels", level) for level in listed})
    if not levels:
        raise ValueError("`levels` is empty. Give a list such as [1, 2, 3].")
    runs, streams = integer("runs", runs), generator(key)
    if reference is None:
        reference = SparseGrid(inputs, levels[-1] + 1, **grid_options)
    grids = [SparseGrid(inputs, level, **grid_options) for level in levels]
    inputs = grids[0].inputs
    if isinstance(reference, SparseGrid) and repr(reference.inputs) != repr(inputs):
        raise ValueError(f"`reference` has the inputs {reference.inputs}, not {inputs}.")
    samples = max(64, len(grids[-1]) // max(runs, 1)) if samples is None else samples
    samples = integer("samples", samples, 4)
    require_memory(
        256 * runs * samples, f"{runs} runs of {samples:,} samples", "Use fewer.", host=True
    )
    check_resolution(inputs)
    values = Evaluations(f, store, progress)

    def mean(grid: SparseGrid) -> np.ndarray:
        found = values(grid.points)
        offset = found[grid.weights.argmax()]
        return offset + grid.weights @ (found - offset)

    values(grids[0].points[:1])
    if isinstance(reference, SparseGrid):
        exact, source = mean(reference), f"from level {reference.level} ({len(reference):,} points)"
    else:
        exact, source = _given(reference, values.shape), "as given"
    means = np.array([mean(grid) for grid in grids])
    size = np.abs(exact).max()
    relative = bool(size > 100 * values.eps * np.abs(values(grids[-1].points)).mean(0).max())
    unit = size if relative else 1.0

    counts = np.unique(np.geomspace(2, samples, 3 * samples.bit_length() // 2).round().astype(int))
    sampled = np.zeros((runs, len(counts)))
    for run, rng in enumerate(streams.spawn(runs)):
        errors = values(draw(inputs, rng.random((samples, len(inputs))))) - exact
        sampled[run] = np.abs(errors.cumsum(0)[counts - 1]).max(1) / counts
    return Convergence(
        levels=np.array(levels),
        points=np.array([len(grid) for grid in grids]),
        errors=np.abs(means - exact).max(1) / unit,
        reference=exact.reshape(values.shape)[()],
        samples=counts,
        monte_carlo_errors=sampled / unit,
        evaluations=len(values),
        _source=source,
        _measure="relative error" if relative else "absolute error",
    )


def _given(reference: Any, shape: tuple[int, ...]) -> np.ndarray:
    exact = np.asarray(reference)
    if exact.dtype.kind not in "iufc" or exact.shape != shape or not np.isfinite(exact).all():
        raise ValueError(
            f"`reference` must be a `SparseGrid`, or the true mean, of f's shape {shape}, but it "
            f"is {reference!r}."
        )
    return exact.ravel()

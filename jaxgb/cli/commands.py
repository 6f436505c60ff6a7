"""The commands `run`, `regularity` and `convergence`, on an example or a Python file.

Each takes the loaded study and the parsed options, and returns an `Outcome` for `main` to print.

Q is the study's observable, a function of its uncertain inputs y: the intensity under a window,
time traces, or travel times.
"""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import plot
from ..methods.base import Method
from ..methods.beams import Beams
from ..methods.frozen_beams import FrozenBeams
from ..methods.full_wave import FullWave
from ..methods.limit import Rays
from ..methods.parabolic import Parabolic
from ..model.windows import AbstractWindow
from ..observables.defaults import FOR_SOURCES
from ..observables.observable import Observable
from ..observables.qoi import qoi
from ..observables.receivers import traces, travel_times
from ..runtime.display import Table, show, show_eps
from ..stochastic.collocation import collocate
from ..stochastic.grid import SparseGrid
from ..studies.calibration import calibrate
from ..studies.convergence import convergence as study_convergence
from ..studies.model_error import affordable_error
from ..studies.regularity import regularity as study_regularity
from .study import Study, has_sources

METHODS: dict[str, Method] = {
    "beams": Beams(),
    "beams2": Beams(order=2),
    "beams3": Beams(order=3),
    "frozen": FrozenBeams(),
    "rays": Rays(),
    "parabolic": Parabolic(),
    "full-wave": FullWave(),
}
"""The choices of `--method`."""

DEFAULT_EPS = 1 / 160
"""The ε of a study that gives none."""

# Each input is at this quantile in the centre of the inputs' range.
_MEDIAN = 0.5
# The model error takes a better and costlier method, so it is sampled at only three points: the
# centre of the inputs, and one on either side.
_MODEL_ERROR_QUANTILES = (_MEDIAN, 0.2, 0.8)
# The line of `regularity` joins the inputs' bounds. These quantiles stand in for infinite ones.
_UNBOUNDED_END_QUANTILES = (0.05, 0.95)
# By default `regularity` compares the study's wavelength with its half and its quarter.
_REFINEMENTS = (1, 2, 4)
# The distribution of Q is drawn at these probabilities. Its quantiles at 0 and 1 are only the
# extremes of a sample.
_PLOTTED_PROBABILITIES = np.linspace(0.005, 0.995, 100)


class Outcome(NamedTuple):
    """The result of a command.

    Attributes:
        table: The report that is printed.
        data: The same as plain values, for `--json`.
        draw: Draws the picture for `--plot`, and returns one or more of its axes.
    """

    table: Table
    data: dict[str, Any]
    draw: Callable[[], Any]


class _ModelErrorReport(NamedTuple):
    """What the model error adds to the JSON, to its row of the table, and to the notes below."""

    data: dict[str, Any]
    summary: str
    notes: list[str]


def run(study: Study, options: argparse.Namespace) -> Outcome:
    """Return the mean and the spread of Q, or if the study has `data`, the inputs that fit it."""
    if "data" in study and "receivers" in study and has_sources(study):
        return _fit(study, options)
    Q = _observable(study, options)
    eps = Q._job.eps
    stats = collocate(Q, SparseGrid(Q.problem.inputs, options.level), store=options.store)
    if options.model_error:
        model_error = _estimate_model_error(Q, stats.mean)
    else:
        model_error = _ModelErrorReport(data={}, summary="not estimated", notes=[])

    data = {
        "eps": eps,
        "level": options.level,
        "method": repr(Q.method),
        "mean": stats.mean,
        "std": stats.std,
        "error_estimate": stats.error_estimate,
        **model_error.data,
        "points": stats.evaluations,
        "beams": Q.beams,
    }
    rows = [
        ["mean", show(stats.mean, 7)],
        ["standard deviation", show(stats.std, 5)],
        ["error estimate", f"{show(stats.error_estimate, 2)} (collocation; --level lowers it)"],
        ["model error", model_error.summary],
        ["points", f"{stats.evaluations:,} (level {options.level})"],
        ["beams", f"{Q.beams:,}"],
    ]
    title = f"{options.study}: Q by {type(Q.method).__name__}"
    if not Q.problem._has_sources:
        title += f" at ε = {show_eps(eps)}"
    table = Table(title, rows, notes=model_error.notes)
    return Outcome(table, data, draw=lambda: _draw_statistics(study, Q, stats))


def regularity(study: Study, options: argparse.Namespace) -> Outcome:
    """Report whether Q's derivatives along a line in y stay bounded as the wavelength shrinks."""
    default_start = _corner_of_inputs(study, side=0)
    default_end = _corner_of_inputs(study, side=1)
    start = options.start or study.get("start", default_start)
    end = options.end or study.get("end", default_end)
    if "window" not in study:
        raise ValueError(f"`regularity` is for Q under a `window`, which {options.study} lacks.")

    coarsest_eps = study.get("eps", _REFINEMENTS[-1] * DEFAULT_EPS)
    eps = options.eps or [coarsest_eps / refinement for refinement in _REFINEMENTS]
    scales: dict[str, Any] = {"time": study.get("time"), "eps": eps}
    if has_sources(study):
        frequency = study["frequency"]
        frequencies = frequency if np.size(frequency) > 1 else np.ravel(frequency) * _REFINEMENTS
        scales = {"eps": options.eps, "frequency": frequencies}

    report = study_regularity(
        study["problem"],
        study["window"],
        **scales,
        start=start,
        end=end,
        order=options.order,
        method=_choose_method(study, options),
        samples=options.samples,
        store=options.store,
    )
    names = ("eps", "sup", "growth", "uniform", "verdicts", "resolved")
    data = {"start": start, "end": end} | {name: getattr(report, name) for name in names}
    return Outcome(report._table(), data, draw=lambda: report.plot())


def convergence(study: Study, options: argparse.Namespace) -> Outcome:
    """Report the error of Q's mean at each level of the sparse grid, beside Monte Carlo's."""
    Q = _observable(study, options)
    report = study_convergence(
        Q,
        Q.problem.inputs,
        levels=options.level,
        key=options.seed,
        runs=options.runs,
        store=options.store,
    )
    names = ("levels", "points", "errors", "reference", "rate", "evaluations")
    data = {name: getattr(report, name) for name in names}
    return Outcome(report._table(), data, draw=report.plot)


def _choose_method(study: Study, options: argparse.Namespace) -> Method | None:
    """Return the method that `--method` names, or else the study's, or None for the default."""
    study_method = study.get("method")
    if options.method is None:
        return study_method
    # If the flag names the study's method, keep the study's options, such as a width in metres.
    flag_method = METHODS[options.method]
    is_same_method = type(study_method) is type(flag_method) and getattr(
        study_method, "order", 1
    ) == getattr(flag_method, "order", 1)
    return study_method if is_same_method else flag_method


def _observable(study: Study, options: argparse.Namespace) -> Observable:
    """Return what the study asks for: Q under a window, time traces, or travel times."""
    problem = study["problem"]
    method = _choose_method(study, options)
    if not has_sources(study):
        eps = options.eps or study.get("eps", DEFAULT_EPS)
        return qoi(problem, study["window"], time=study["time"], eps=eps, method=method)
    if options.eps:
        raise ValueError("--eps is for initial data. For sources, define `frequency` in the file.")
    if "window" in study:
        return qoi(problem, study["window"], frequency=study["frequency"], method=method)
    if "wavelet" in study:
        return traces(
            problem,
            study["receivers"],
            method=FOR_SOURCES if method is None else method,
            wavelet=study["wavelet"],
            times=study["times"],
        )
    if options.method:
        raise ValueError("Travel times are those of rays, and take no --method.")
    return travel_times(problem, study["receivers"])


def _fit(study: Study, options: argparse.Namespace) -> Outcome:
    """Calibrate the inputs to the study's `data`, which is an array or a function that gives it."""
    if "window" in study:
        raise ValueError("`data` is fitted to the `receivers`, so leave out `window`, or `data`.")
    if options.store:
        raise ValueError("A fit keeps no evaluations. Leave out --store.")
    Q = _observable(study, options)
    measurements = study["data"]() if callable(study["data"]) else study["data"]
    fit = calibrate(Q, measurements, noise=study.get("noise"), check_model=options.model_error)
    data = {"inputs": list(Q.problem.inputs), "mean": fit.y, "std": fit.std}
    return Outcome(fit._table(), data, draw=fit.plot)


def _estimate_model_error(Q: Observable, mean: np.ndarray) -> _ModelErrorReport:
    """Compare Q with a more accurate method at a few values of y, if one is affordable."""
    distributions = Q.problem.inputs.values()
    quantiles = _MODEL_ERROR_QUANTILES if distributions else (_MEDIAN,)
    if Q.method.better is None:
        return _ModelErrorReport({"model_error": None}, "none: a direct solve", notes=[])
    ys = [[distribution.quantile(p) for distribution in distributions] for p in quantiles]
    estimate = affordable_error(Q, np.array(ys))
    # A string is the reason why there is no estimate.
    if isinstance(estimate, str):
        return _ModelErrorReport({"model_error": None}, f"unknown: {estimate}", notes=[])

    rms_error = np.sqrt(np.mean(estimate.difference**2, 0))
    relative_error = rms_error.max() / max(abs(mean).max(), np.finfo(float).tiny)
    reference = type(estimate.method).__name__
    flag = next(f"--method {name}" for name, method in METHODS.items() if method == estimate.method)
    return _ModelErrorReport(
        data={
            "model_error": rms_error,
            "model_error_method": reference,
            "model_error_option": flag,
        },
        summary=(
            f"{show(rms_error, 2)} ({100 * relative_error:.2g}% of the mean), against {reference} "
            f"at {len(quantiles)} points"
        ),
        notes=[f"The model error is the distance to the wave equation: {flag} lowers it."],
    )


def _draw_statistics(study: Study, Q: Observable, stats: Any) -> Any:
    """Draw the field or the mean travel times beside Q's distribution.

    For time traces, the two panels show the mean and the standard deviation instead.
    """
    import matplotlib.pyplot as plt

    _, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    if Q._job.recording is not None:
        plot.traces(stats.mean[0], study["times"], ax=left)
        return plot.traces(stats.std[0], study["times"], ax=right)

    if Q._job.windows:
        _draw_median_field(study, Q, left)
    else:
        left.plot(stats.mean.T, ".")
        left.set(xlabel="receiver", ylabel="mean travel time")
    quantiles = stats.quantile(_PLOTTED_PROBABILITIES)
    right.plot(np.reshape(quantiles, (len(_PLOTTED_PROBABILITIES), -1)), _PLOTTED_PROBABILITIES)
    right.set(xlabel="Q", ylabel="probability", title="Distribution of Q", ylim=(0, 1))
    return left


def _draw_median_field(study: Study, Q: Observable, ax: Any) -> None:
    """Draw the field with every input at its median, and the window over it."""
    y = [distribution.quantile(_MEDIAN) for distribution in Q.problem.inputs.values()]
    # The ray limit has no field to draw.
    method = FrozenBeams() if isinstance(Q.method, Rays) else Q.method
    snapshot: dict[str, Any]
    if Q.problem._has_sources:
        snapshot = {"frequency": max(Q._job.frequencies)}
    else:
        time = study["time"]
        time = np.mean(time.bounds) if isinstance(time, AbstractWindow) else np.max(time)
        snapshot = {"time": float(time), "eps": Q._job.eps}
    plot.field(Q.problem, y, ax=ax, method=method, window=study["window"], **snapshot)


def _corner_of_inputs(study: Study, side: int) -> list:
    """Return the y at which every input is at its low end (`side` 0) or its high end (1)."""
    problem = study["problem"]
    distributions = problem.inputs.values() if hasattr(problem, "inputs") else ()
    corner = []
    for distribution in distributions:
        bound = distribution.bounds[side]
        quantile = distribution.quantile(_UNBOUNDED_END_QUANTILES[side])
        corner.append(bound if np.isfinite(bound) else quantile)
    return corner

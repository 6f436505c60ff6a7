"""The work of each command. Each gives a report, the same as plain data, and a way to draw it."""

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
from ..observables.defaults import DEFAULT, FOR_SOURCES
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

METHODS: dict[str, Method] = {
    "beams": Beams(),
    "beams2": Beams(order=2),
    "beams3": Beams(order=3),
    "frozen": FrozenBeams(),
    "rays": Rays(),
    "parabolic": Parabolic(),
    "full-wave": FullWave(),
}
DEFAULT_EPS = 1 / 160

Study = dict[str, Any]


class Outcome(NamedTuple):
    table: Table
    data: dict[str, Any]
    draw: Callable[[], Any]


def _method(study: Study, options: argparse.Namespace) -> Method:
    own = study.get("method", DEFAULT)
    if options.method is None:
        return own
    # A study's own options, such as a width in metres, outlast a choice of the same method.
    chosen = METHODS[options.method]
    same = (
        own is not DEFAULT
        and type(own) is type(chosen)
        and getattr(own, "order", 1) == getattr(chosen, "order", 1)
    )
    return own if same else chosen


def _observable(study: Study, options: argparse.Namespace) -> Observable:
    problem, method = study["problem"], _method(study, options)
    if not getattr(problem, "_has_sources", False):
        eps = options.eps or study.get("eps", DEFAULT_EPS)
        return qoi(problem, study["window"], time=study["time"], eps=eps, method=method)
    if options.eps:
        raise ValueError("--eps is for initial data. For sources, define `frequency` in the file.")
    if "window" in study:
        return qoi(problem, study["window"], frequency=study["frequency"], method=method)
    if "wavelet" in study:
        signal = {name: study[name] for name in ("wavelet", "times")}
        method = FOR_SOURCES if method is DEFAULT else method
        return traces(problem, study["receivers"], method=method, **signal)
    if options.method:
        raise ValueError("Travel times are those of rays, and take no --method.")
    return travel_times(problem, study["receivers"])


def _fit(study: Study, options: argparse.Namespace) -> Outcome:
    if "window" in study:
        raise ValueError("`data` is fitted to the `receivers`, so leave out `window`, or `data`.")
    if options.store:
        raise ValueError("A fit keeps no evaluations. Leave out --store.")
    Q = _observable(study, options)
    data = study["data"]() if callable(study["data"]) else study["data"]
    fit = calibrate(Q, data, noise=study.get("noise"), check_model=options.model_error)
    return Outcome(
        fit._table(), {"inputs": list(Q.problem.inputs), "mean": fit.y, "std": fit.std}, fit.plot
    )


def _judge(Q: Observable, mean: np.ndarray) -> tuple[dict[str, Any], str, list[str]]:
    """The model error at the centre of the inputs and at two points either side of it."""
    laws = Q.problem.inputs.values()
    levels = (0.5, 0.2, 0.8) if laws else (0.5,)
    if Q.method.better is None:
        return {"model_error": None}, "none: a direct solve", []
    found = affordable_error(Q, np.array([[law.quantile(p) for law in laws] for p in levels]))
    if isinstance(found, str):
        return {"model_error": None}, f"unknown: {found}", []
    size = np.sqrt(np.mean(found.difference**2, 0))
    share = size.max() / max(abs(mean).max(), np.finfo(float).tiny)
    judge = type(found.method).__name__
    option = next(f"--method {k}" for k, method in METHODS.items() if method == found.method)
    data = {"model_error": size, "model_error_method": judge, "model_error_option": option}
    text = f"{show(size, 2)} ({100 * share:.2g}% of the mean), against {judge}"
    note = f"The model error is the distance to the wave equation: {option} lowers it."
    return data, f"{text} at {len(levels)} points", [note]


def run(study: Study, options: argparse.Namespace) -> Outcome:
    if {"data", "receivers"} <= set(study) and getattr(study["problem"], "_has_sources", False):
        return _fit(study, options)
    Q = _observable(study, options)
    eps, inputs = Q._job.eps, Q.problem.inputs
    stats = collocate(Q, SparseGrid(inputs, options.level), store=options.store)
    judged = _judge(Q, stats.mean) if options.model_error else ({}, "not estimated", [])
    data = {
        "eps": eps,
        "level": options.level,
        "method": repr(Q.method),
        "mean": stats.mean,
        "std": stats.std,
        "error_estimate": stats.error_estimate,
        **judged[0],
        "points": stats.evaluations,
        "beams": Q.beams,
    }
    rows = [
        ["mean", show(stats.mean, 7)],
        ["standard deviation", show(stats.std, 5)],
        ["error estimate", f"{show(stats.error_estimate, 2)} (collocation; --level lowers it)"],
        ["model error", judged[1]],
        ["points", f"{stats.evaluations:,} (level {options.level})"],
        ["beams", f"{Q.beams:,}"],
    ]

    def draw() -> Any:
        import matplotlib.pyplot as plt

        left, right = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")[1]
        centre = [law.quantile(0.5) for law in inputs.values()]
        method = FrozenBeams() if isinstance(Q.method, Rays) else Q.method
        if Q._job.recording is not None:
            plot.traces(stats.mean[0], study["times"], ax=left)
            return plot.traces(stats.std[0], study["times"], ax=right)
        if not Q._job.windows:
            left.plot(stats.mean.T, ".")
            left.set(xlabel="receiver", ylabel="mean travel time")
        elif Q.problem._has_sources:
            shown = {"frequency": max(Q._job.frequencies), "window": study["window"]}
            plot.field(Q.problem, centre, ax=left, method=method, **shown)
        else:
            time = study["time"]
            time = np.mean(time.bounds) if isinstance(time, AbstractWindow) else np.max(time)
            shown = {"time": float(time), "eps": eps, "window": study["window"]}
            plot.field(Q.problem, centre, ax=left, method=method, **shown)
        shares = np.linspace(0.005, 0.995, 100)
        right.plot(np.reshape(stats.quantile(shares), (len(shares), -1)), shares)
        right.set(xlabel="Q", ylabel="probability", title="Distribution of Q", ylim=(0, 1))
        return left

    title = f"{options.study}: Q by {type(Q.method).__name__}"
    title += "" if Q.problem._has_sources else f" at ε = {show_eps(eps)}"
    return Outcome(Table(title, rows, notes=judged[2]), data, draw)


def regularity(study: Study, options: argparse.Namespace) -> Outcome:
    laws = study["problem"].inputs.values() if hasattr(study["problem"], "inputs") else ()

    def corner(name: str, side: int) -> Any:
        ends = [(law.bounds[side], law.quantile((0.05, 0.95)[side])) for law in laws]
        default = [end if np.isfinite(end) else likely for end, likely in ends]
        return getattr(options, name) or study.get(name, default)

    start, end = corner("start", 0), corner("end", 1)
    if "window" not in study:
        raise ValueError(f"`regularity` is for Q under a `window`, which {options.study} lacks.")
    eps = options.eps or [study.get("eps", 4 * DEFAULT_EPS) / k for k in (1, 2, 4)]
    scales: dict[str, Any] = {"time": study.get("time"), "eps": eps}
    if getattr(study["problem"], "_has_sources", False):
        own = study["frequency"]
        scales = {
            "eps": options.eps,
            "frequency": own if np.size(own) > 1 else np.ravel(own) * [1, 2, 4],
        }
    report = study_regularity(
        study["problem"],
        study["window"],
        **scales,
        start=start,
        end=end,
        order=options.order,
        method=_method(study, options),
        samples=options.samples,
        store=options.store,
    )
    names = ("eps", "sup", "growth", "uniform", "verdicts", "resolved")
    data = {"start": start, "end": end} | {name: getattr(report, name) for name in names}
    return Outcome(report._table(), data, lambda: report.plot())


def convergence(study: Study, options: argparse.Namespace) -> Outcome:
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
    return Outcome(report._table(), {name: getattr(report, name) for name in names}, report.plot)

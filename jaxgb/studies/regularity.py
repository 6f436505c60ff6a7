"""The paper's central claim, put to the test: do Q's derivatives in y stay bounded as ε → 0?"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..methods.base import Method
from ..model.job import Job, as_points, as_windows, make_job
from ..model.problem import Problem, as_y
from ..model.windows import AbstractWindow
from ..numerics.matrices import AnyArray
from ..observables.defaults import DEFAULT, chosen
from ..observables.observable import Observable
from ..pipeline.plan import Cost, Plan, Result
from ..runtime.batches import Evaluator
from ..runtime.checks import as_leaf, explains_tracers, integer, positive
from ..runtime.store import Identity, StorePath, numbered
from .derivatives import along
from .verdicts import Regularity, defect

# Samples double, from 26, until the largest value is found to this share, or they reach the limit.
_SHARP = 0.004
_MOST_SAMPLES = {1: 401, 2: 101, 3: 51}
_PILOTS = {1: 33, 2: 9, 3: 5}


class _Jet(Plan):
    plan: Plan
    direction: Float[AnyArray, " N"]
    order: int = eqx.field(static=True)

    def __call__(self, y: Float[Array, " N"]) -> Result:
        return along(self.plan, y, self.direction, self.order)

    @property
    def cost(self) -> Cost:
        return Cost(self.plan.cost.memory * 2**self.order, self.plan.cost.beams)


class _Line(Observable):
    """The derivatives along one direction, as a function of the point."""

    def __init__(self, job: Job, method: Method, ys: np.ndarray, direction: np.ndarray):
        self._direction = as_leaf(direction)
        super().__init__(job, method, (job.derivatives + 1,), ys)

    def _make_plan(self, ys: np.ndarray, slack: float) -> Plan:
        return _Jet(super()._make_plan(ys, slack), self._direction, self._job.derivatives)

    def _first_identity(self) -> Identity:
        description, probes = super()._first_identity()
        return Identity(description, probes | {"direction": self._direction})


def _target(problem: Problem, window: Any) -> dict[str, Any]:
    if isinstance(window, AbstractWindow):
        return {"windows": as_windows(problem, window)[0]}
    if np.asarray(window).dtype.kind not in "iuf" or np.size(window) != problem.dim:
        raise TypeError(
            f"`window` must be one window, or one point with {problem.dim} coordinates to check u "
            f"itself there, but it is {window!r}."
        )
    return {"points": as_points(problem, np.reshape(window, (1, -1)))[0]}


def _trend(name: str, given: Any, example: str) -> list[float]:
    values = [positive(name, each) for each in (given if np.ndim(given) else [given])]
    if len(set(values)) < max(len(values), 2):
        raise ValueError(
            f"`{name}` must list at least two values, all different, to show a trend, such as "
            f"[{example}], but it is {given!r}."
        )
    return values


@explains_tracers
def regularity(
    problem: Problem,
    window: AbstractWindow | Sequence[float] | float,
    *,
    time: Any = None,
    eps: Sequence[float] | None = None,
    frequency: Sequence[float] | None = None,
    start: Any,
    end: Any,
    order: int = 2,
    method: Method = DEFAULT,
    samples: int | None = None,
    store: StorePath = None,
    progress: bool | None = None,
) -> Regularity:
    """Exact derivatives of Q along y(r) = start + r·(end − start), 0 ≤ r ≤ 1, for each ε.

    Args:
        problem: The medium, the waves and the inputs.
        window: ψ; or a point, to check u itself there.
        time: One time, or `Bump(t0, dt)` for a mean over time.
        eps: At least two wavelengths. Three, a factor of two apart, can tell a derivative that
            rises to a limit from one that grows.
        frequency: For sources, in place of `time` and `eps`: at least two. Then ε = 1/ω.
        start: The first y of the line.
        end: The last.
        order: The highest derivative.
        method: As in `qoi`. Its resolution rises with `order`.
        samples: Even points along the line. By default they double until the curves are resolved,
            up to 401 in 1D, 101 in 2D and 51 in 3D.
        store: A path such as "runs.db", which gives one file for each ε: "runs.0.db", ...
        progress: Whether to show bars. By default, long work does.
    """
    order, timed = integer("order", order), frequency is None
    scales = (
        _trend("eps", eps, "1/40, 1/80, 1/160")
        if timed
        else _trend("frequency", frequency, "10, 20, 40")
    )
    made = [make_job(problem, time, *((each,) if timed else (eps, each))) for each in scales]
    (job, axes), target = made[0], _target(problem, window)
    method, wavelengths = chosen(method, job), [each.eps for each, _ in made]
    if job.problem.gridded:
        raise ValueError(
            "`regularity` varies ε, which a `GriddedWave` does not follow. Give the data as a "
            "`Wave`, or call `derivatives` on a Q for each frequency."
        )
    if axes or ("points" in target and job.average is not None):
        raise ValueError(f"`time` must be one time, or with a window a `Bump`, not {time!r}.")
    first = np.asarray(as_y(problem, start, "start"), float)
    direction = np.asarray(as_y(problem, end, "end"), float) - first
    if not direction.any():
        raise ValueError(f"`start` and `end` are both {first}. Give the two ends of a line in y.")
    most = _MOST_SAMPLES[problem.dim] if samples is None else integer("samples", samples, 3)

    def line(count: int) -> Float[np.ndarray, "count N"]:
        return first + (np.arange(count) / (count - 1))[:, None] * direction

    # The check of the sampling needs a first derivative. Every plan is made before any long work.
    jobs = [dataclasses.replace(job, derivatives=max(order, 1), **target) for job, _ in made]
    functions = [_Line(each, method, line(_PILOTS[problem.dim]), direction) for each in jobs]
    curves = []
    for k, function in enumerate(functions):
        evaluate = Evaluator(function, numbered(store, k), progress)
        values = evaluate(line(samples or 26))
        while len(values) < most and defect(values).max() > _SHARP:
            between = evaluate(line(2 * len(values) - 1)[1::2])
            values = np.insert(values, range(1, len(values)), between, 0)
        curves.append(values)
    spreads = np.array([np.sqrt(12) * law.std or np.inf for law in problem.inputs.values()])
    name = "u" if "points" in target else "Q"
    return Regularity(
        np.array(wavelengths), curves, order, name, abs(direction / spreads).max() or 1
    )

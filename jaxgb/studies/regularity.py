"""The paper's central claim, put to the test: do Q's derivatives in y stay bounded as ε → 0?

Q(y) = ∫|u|²ψ dx is the wave's intensity under a window ψ, as a function of the uncertain inputs y.
For each ε, `regularity` makes an observable whose value is the stack of derivatives along a line in
y, and samples it along that line until the curves are resolved. `verdicts.py` judges the samples.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..methods.base import Method
from ..model.job import Job, as_points, as_windows, make_job
from ..model.problem import Problem, as_y
from ..model.windows import AbstractWindow
from ..numerics.matrices import AnyArray
from ..observables.defaults import method_or_default
from ..observables.observable import Observable
from ..pipeline.plan import Cost, Plan, Result
from ..planning.validity.reach import warn_if_unreached
from ..runtime.batches import Evaluator
from ..runtime.checks import as_leaf, explains_tracers, integer, positive
from ..runtime.store import Identity, StorePath, numbered
from .derivatives import directional_derivatives
from .verdicts import Regularity, sampling_defect

# By default the line starts with this many samples. Halving their spacing gives 51, 101, 201, ...
_INITIAL_SAMPLES = 26
# The spacing is halved until the `sampling_defect` is below this. The largest value of each curve
# is then known to about this fraction.
_TARGET_DEFECT = 0.004
# The limit on the default number of samples, by dimension. A sample costs more in more dimensions.
_MAX_SAMPLES = {1: 401, 2: 101, 3: 51}
# The user may ask for as few samples as this: the two ends and the middle.
_MIN_SAMPLES = 3
# The number of pilots, by dimension. They are the values of y on the line whose rays size the plan,
# which is the job (what is asked of the problem) with all its array sizes fixed.
_NUM_PILOTS = {1: 33, 2: 9, 3: 5}


class _DerivativePlan(Plan):
    """The derivatives of another `plan` along one `direction`, of the orders 0 to `order`."""

    plan: Plan
    direction: Float[AnyArray, " N"]
    order: int = eqx.field(static=True)

    def __call__(self, y: Float[Array, " N"]) -> Result:
        return directional_derivatives(self.plan, y, self.direction, self.order)

    @property
    def cost(self) -> Cost:
        # Each nested forward derivative doubles the arrays.
        return Cost(self.plan.cost.memory * 2**self.order, self.plan.cost.beams)


class _DerivativeObservable(Observable):
    """The derivatives along one direction, as a function of the point."""

    def __init__(self, job: Job, method: Method, ys: np.ndarray, direction: np.ndarray):
        self._direction = as_leaf(direction)
        super().__init__(job, method, (job.derivatives + 1,), ys)

    def _make_plan(self, ys: np.ndarray, safety_factor: float) -> Plan:
        plan = super()._make_plan(ys, safety_factor)
        return _DerivativePlan(plan, self._direction, self._job.derivatives)

    def _first_identity(self) -> Identity:
        description, probes = super()._first_identity()
        return Identity(description, probes | {"direction": self._direction})


@dataclasses.dataclass(frozen=True, eq=False)
class _Line:
    """The segment y(r) = start + r·direction, for 0 ≤ r ≤ 1."""

    start: Float[np.ndarray, " N"]
    direction: Float[np.ndarray, " N"]

    def points(self, count: int) -> Float[np.ndarray, "count N"]:
        """Return evenly spaced points, both ends included."""
        r = np.arange(count) / (count - 1)
        return self.start + r[:, None] * self.direction

    def relative_length(self, problem: Problem) -> float:
        """Return the largest fraction of an input's range that the line covers."""
        # A uniform distribution is √12 standard deviations wide. A constant input does not count.
        widths = np.array(
            [np.sqrt(12) * distribution.std or np.inf for distribution in problem.inputs.values()]
        )
        return abs(self.direction / widths).max() or 1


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
    method: Method | None = None,
    samples: int | None = None,
    store: StorePath = None,
    progress: bool | None = None,
) -> Regularity:
    """Sample Q's exact derivatives along y(r) = start + r·(end − start), 0 ≤ r ≤ 1, for each ε.

    Args:
        problem: The medium, the waves and the inputs.
        window: The window ψ, or a point at which to check u itself.
        time: One time, or `Bump(t0, dt)` for a mean over time.
        eps: At least two wavelengths. Three, a factor of two apart, can tell a derivative that
            rises to a limit from one that grows.
        frequency: For sources, at least two frequencies, in place of `time` and `eps`. Then
            ε = 1/ω.
        start: The first y of the line: an array, a list, or a dict by the inputs' names.
        end: The last y of the line. The verdicts cover this line only.
        order: The order of the highest derivative.
        method: As in `qoi`. Its resolution rises with `order`.
        samples: The number of evenly spaced points along the line. By default they double until
            the curves are resolved, up to 401 in 1D, 101 in 2D and 51 in 3D.
        store: A path such as "runs.db", which gives one file for each ε: "runs.0.db", ...
        progress: Whether to show bars. By default, long work does.

    Returns:
        A `Regularity`, with the curves and a verdict on whether each order is bounded.
    """
    order = integer("order", order)
    jobs, has_time_axis = _jobs_by_wavelength(problem, time, eps, frequency)
    target = _window_or_point(problem, window)
    is_at_point = "points" in target
    method = method_or_default(method, jobs[0])
    if jobs[0].problem.gridded:
        raise ValueError(
            "`regularity` varies ε, which a `GriddedWave` does not follow. Give the data as a "
            "`Wave`, or call `derivatives` on a Q for each frequency."
        )
    if has_time_axis or (is_at_point and jobs[0].average is not None):
        raise ValueError(f"`time` must be one time, or with a window a `Bump`, not {time!r}.")
    line = _line_between(problem, start, end)
    if samples is None:
        max_samples = _MAX_SAMPLES[problem.dim]
    else:
        max_samples = integer("samples", samples, _MIN_SAMPLES)

    # The check of the sampling needs a first derivative.
    jobs = [dataclasses.replace(job, derivatives=max(order, 1), **target) for job in jobs]
    # Every plan is made first, so that one which is refused does not waste long work on the others.
    observables = [
        _DerivativeObservable(job, method, line.points(_NUM_PILOTS[problem.dim]), line.direction)
        for job in jobs
    ]
    warn_if_unreached(*(observable._job for observable in observables))
    curves = []
    for index, observable in enumerate(observables):
        evaluate = Evaluator(observable, numbered(store, index), progress)
        curves.append(_sample_curves(evaluate, line, samples or _INITIAL_SAMPLES, max_samples))
    return Regularity(
        eps=np.array([job.eps for job in jobs]),
        curves=curves,
        order=order,
        name="u" if is_at_point else "Q",
        length=line.relative_length(problem),
        method=method,
    )


def _sample_curves(
    evaluate: Evaluator, line: _Line, initial_samples: int, max_samples: int
) -> Inexact[np.ndarray, "samples orders"]:
    """Sample the derivatives along the line, adding midpoints until the curves are resolved."""
    values = evaluate(line.points(initial_samples))
    while len(values) < max_samples and sampling_defect(values).max() > _TARGET_DEFECT:
        midpoints = line.points(2 * len(values) - 1)[1::2]
        values = np.insert(values, range(1, len(values)), evaluate(midpoints), axis=0)
    return values


def _jobs_by_wavelength(
    problem: Problem, time: Any, eps: Any, frequency: Any
) -> tuple[list[Job], bool]:
    """Return one job for each ε or frequency, and whether `time` was a list."""
    if frequency is None:
        wavelengths = _as_distinct_values("eps", eps, example="1/40, 1/80, 1/160")
        jobs_and_axes = [make_job(problem, time, wavelength) for wavelength in wavelengths]
    else:
        frequencies = _as_distinct_values("frequency", frequency, example="10, 20, 40")
        jobs_and_axes = [make_job(problem, time, eps, value) for value in frequencies]
    _, time_axes = jobs_and_axes[0]
    return [job for job, _ in jobs_and_axes], bool(time_axes)


def _as_distinct_values(name: str, argument: Any, example: str) -> list[float]:
    """Check that `argument` lists two or more different positive numbers, and return them."""
    entries = argument if np.ndim(argument) else [argument]
    values = [positive(name, entry) for entry in entries]
    if len(values) < 2 or len(set(values)) < len(values):
        raise ValueError(
            f"`{name}` must list at least two values, all different, to show a trend, such as "
            f"[{example}], but it is {argument!r}."
        )
    return values


def _window_or_point(problem: Problem, window: Any) -> dict[str, Any]:
    """Return the field of a `Job` that `window` stands for: its `windows` or its `points`."""
    if isinstance(window, AbstractWindow):
        windows, _ = as_windows(problem, window)
        return {"windows": windows}
    if np.asarray(window).dtype.kind not in "iuf" or np.size(window) != problem.dim:
        raise TypeError(
            f"`window` must be one window, or one point with {problem.dim} coordinates to check u "
            f"itself there, but it is {window!r}."
        )
    points, _ = as_points(problem, np.reshape(window, (1, -1)))
    return {"points": points}


def _line_between(problem: Problem, start: Any, end: Any) -> _Line:
    start = np.asarray(as_y(problem, start, "start"), float)
    end = np.asarray(as_y(problem, end, "end"), float)
    direction = end - start
    if not direction.any():
        raise ValueError(f"`start` and `end` are both {start}. Give the two ends of a line in y.")
    return _Line(start, direction)

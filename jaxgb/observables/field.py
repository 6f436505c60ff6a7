"""The wave field u itself."""

import dataclasses
import functools
from typing import Any

from jaxtyping import Array, ArrayLike, Complex, Float

from ..methods.base import Method
from ..methods.beams import Beams
from ..model.job import Job, as_points, make_job
from ..model.problem import Problem, as_y
from ..model.windows import Grid
from ..planning.pilots import in_range
from ..runtime.checks import AccuracyWarning, concrete, real_dtype, warnings_raised
from .observable import Observable, value_at

# The pictures of one notebook. Each plan holds about a megabyte, and its points.
_KEPT_PLANS = 8


def field(
    problem: Problem,
    y: Any,
    x: Grid | Float[ArrayLike, "*points n"],
    *,
    time: Any,
    eps: float,
    method: Method = Beams(),  # noqa: B008
) -> Complex[Array, "..."]:
    """The complex field u(time, x, y).

    The plan is made for the inputs' whole range and kept, so a call at another y is quick.

    Args:
        problem: The medium, the waves and the inputs.
        y: The inputs' values.
        x: A `Grid`, which is fastest, or points of shape (..., n).
        time: One time, or a list of them, which adds a first axis.
        eps: The wavelength parameter ε.
        method: `Beams()`, `FrozenBeams()` or `FullWave()`.
    """
    job, axes = make_job(problem, time, eps)
    if job.average is not None:
        raise ValueError("The field oscillates, and has no average over time. Give a time.")
    points, shape = as_points(problem, x)
    job, y = dataclasses.replace(job, points=points), as_y(problem, y)
    if isinstance(method, Method) and method._plans_ranges_cheaply and job.fixed:
        known, inputs = concrete(y), problem.inputs
        if known is not None and inputs and in_range(inputs, known):
            key = job.points if isinstance(points, Grid) else points.tobytes()
            settings = job.problem, repr(inputs), job.eps, job.times, key, real_dtype()
            if u := _over_range(_Keyed(settings, job), method, axes + shape):
                return u(y)
    return value_at(y, job, method, axes + shape)


@dataclasses.dataclass(frozen=True)
class _Keyed:
    settings: tuple
    job: Job = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=_KEPT_PLANS)
def _over_range(keyed: _Keyed, method: Method, shape: tuple[int, ...]) -> Observable | None:
    """The field for every y in the inputs' range, so that the next y needs no plan.

    None if any part of the range meets a warning or an error, which may not apply to the user's y.
    """
    try:
        with warnings_raised():
            return Observable(keyed.job, method, shape)
    except (AccuracyWarning, ValueError, MemoryError):
        return None

"""The wave field u itself."""

import dataclasses
import functools
from typing import Any

from jaxtyping import Array, ArrayLike, Float, Inexact

from ..methods.base import Method
from ..model.job import Job, as_points, make_job
from ..model.problem import Problem, as_y
from ..model.windows import Grid
from ..planning.pilots import in_range
from ..runtime.checks import concrete, held_warnings, real_dtype
from .defaults import DEFAULT, chosen
from .observable import Observable, value_at

# The pictures of one notebook. Each plan holds about a megabyte, and its points.
_KEPT_PLANS = 8


def field(
    problem: Problem,
    y: Any,
    x: Grid | Float[ArrayLike, "*points n"],
    *,
    time: Any,
    eps: float | None = None,
    method: Method = DEFAULT,
) -> Inexact[Array, "..."]:
    """The field u(time, x, y). It is complex, unless all the data is real arrays.

    The plan is made for the inputs' whole range and kept, so a call at another y is quick.

    Args:
        problem: The medium, the waves and the inputs.
        y: The inputs' values.
        x: A `Grid`, which is fastest, or points of shape (..., n).
        time: One time, or a list of them, which adds a first axis.
        eps: The wavelength parameter ε. It is not needed if every wave is a `GriddedWave`.
        method: `Beams()`, `FrozenBeams()` or `FullWave()`. By default `Beams()`, or
            `FrozenBeams()` if there is a `GriddedWave`.
    """
    job, axes = make_job(problem, time, eps)
    if job.average is not None:
        raise ValueError("The field oscillates, and has no average over time. Give a time.")
    points, shape = as_points(problem, x)
    job, y = dataclasses.replace(job, points=points), as_y(problem, y)
    method, known, u = chosen(method, job), concrete(y), None
    kept = isinstance(method, Method) and method._plans_ranges_cheaply and job.fixed
    if kept and known is not None and problem.inputs and in_range(problem.inputs, known):
        key = points if isinstance(points, Grid) else points.tobytes()
        settings = job.problem, repr(problem.inputs), job.eps, job.times, key, real_dtype()
        u = _over_range(_Keyed(settings, job), method, axes + shape)
    values = u(y) if u else value_at(y, job, method, axes + shape)
    return values.real if job.problem.is_real else values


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
        with held_warnings() as held:
            u = Observable(keyed.job, method, shape)
    except (ValueError, MemoryError):
        return None
    return None if held else u

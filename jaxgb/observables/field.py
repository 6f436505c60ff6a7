"""The wave field u itself."""

import collections
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.core
from jaxtyping import Array, ArrayLike, Float, Inexact

from ..methods.base import Method
from ..model.inputs import varying
from ..model.job import Job, as_points, make_job
from ..model.problem import Problem, as_y
from ..model.windows import Grid
from ..planning.pilots import in_range
from ..runtime.checks import concrete, held_warnings, real_dtype, warn
from .advice import advised
from .defaults import DEFAULT, chosen
from .observable import Observable, value_at

# The pictures of one notebook. Each plan holds a few megabytes, and its points.
_KEPT_PLANS = 8
_kept: collections.OrderedDict[tuple, Any] = collections.OrderedDict()


def field(
    problem: Problem,
    y: Any,
    x: Grid | Float[ArrayLike, "*points n"],
    *,
    time: Any = None,
    eps: float | None = None,
    frequency: Any = None,
    method: Method = DEFAULT,
) -> Inexact[Array, "..."]:
    """The field u(time, x, y), or the sources'. It is complex, unless all data is real arrays.

    Compiled code is kept, so a call at another y is quick. A point of a map that falls on a source
    gets the value a hundredth of a wavelength away.

    Args:
        problem: The medium, the waves and the inputs.
        y: The inputs' values.
        x: A `Grid`, which is fastest, or points of shape (..., n).
        time: One time, or a list of them, which adds a first axis.
        eps: The wavelength parameter ε. It is not needed if every wave is a `GriddedWave`.
        frequency: For sources, in place of `time` and `eps`. A list adds a first axis.
        method: `Beams()`, `FrozenBeams()`, `FullWave()` or, in a sea, `Parabolic()`. By default
            `Beams()` for `Wave`s in free space, and otherwise `FrozenBeams()`.
    """
    job, axes = make_job(problem, time, eps, frequency)
    if job.average is not None:
        raise ValueError("The field oscillates, and has no average over time. Give a time.")
    values = field_of(job, axes, y, x, method)
    return values.real if job.problem.is_real else values


def field_of(job: Job, axes: tuple[int, ...], y: Any, x: Any, method: Method) -> Array:
    """The job's values at the points `x`, by a plan that is kept."""
    (points, shape), y = as_points(job.problem, x), as_y(job.problem, y)
    job = dataclasses.replace(job, points=points, is_map=len(shape) > 1)
    method, shape = chosen(method, job), axes + shape
    inputs, known = job.problem.inputs, concrete(y)
    if job.problem._has_sources and isinstance(points, jax.core.Tracer):
        raise TypeError("The points of a source's field steer its rays, so `x` cannot be traced.")
    if not (isinstance(method, Method) and job.fixed) or known is None:
        return value_at(y, job, method, shape)
    place = points if isinstance(points, Grid) else points.tobytes()
    when = job.eps, job.times, job.frequencies, job.coherent, job.allows_source_points
    key = job.problem, repr(inputs), when, place, shape, method, real_dtype()
    # A source's pilots would cost many times the rays of this one y.
    ranges = method._plans_ranges_cheaply and not job.problem._has_sources
    ranges = ranges and any(varying(inputs)) and in_range(inputs, known)
    if ranges and (u := _remember(key, lambda: _over_range(job, method, shape))):
        return u(y)
    # A plan for this y alone is kept too, with its warnings.
    u, warnings = _remember(
        (key, known.tobytes()), lambda: _planned(job, method, shape, known[None])
    )
    for message in warnings:
        warn(message)
    return advised(u, is_map=True)(y)


def _remember(key: tuple, make: Callable[[], Any]) -> Any:
    _kept[key] = _kept[key] if key in _kept else make()
    _kept.move_to_end(key)
    while len(_kept) > _KEPT_PLANS:
        _kept.popitem(last=False)
    return _kept[key]


def _planned(job: Job, method: Method, shape: tuple[int, ...], ys: Any) -> tuple[Observable, list]:
    with held_warnings() as held:
        return Observable(job, method, shape, ys), held


def _over_range(job: Job, method: Method, shape: tuple[int, ...]) -> Observable | None:
    """The field for every y in the inputs' range, so that the next y needs no plan.

    None if any part of the range meets a warning or an error, which may not apply to the user's y.
    """
    try:
        u, held = _planned(job, method, shape, None)
    except (ValueError, MemoryError):
        return None
    return None if held else u

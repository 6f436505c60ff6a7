"""The wave field u itself, at one y.

`field` returns an array and not a function of y, so the caller has nothing in which to keep a plan
(the job with its array sizes fixed). The most recent plans are cached here instead.
"""

import collections
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from ..methods.base import Method
from ..model.inputs import varying
from ..model.job import Job, as_points, make_job
from ..model.problem import Problem, as_y
from ..model.windows import Grid
from ..planning.pilots import in_range
from ..runtime.checks import concrete, held_warnings, real_dtype, warn
from .advice import advised
from .defaults import method_or_default
from .observable import Observable, value_at

# This is enough for the pictures of one notebook. Each plan holds a few megabytes, and its points.
_MAX_CACHED_PLANS = 8
# The least recently used entry comes first.
_plan_cache: collections.OrderedDict[tuple, Any] = collections.OrderedDict()


def field(
    problem: Problem,
    y: Any,
    x: Grid | Float[ArrayLike, "*points n"],
    *,
    time: Any = None,
    eps: float | None = None,
    frequency: Any = None,
    method: Method | None = None,
) -> Inexact[Array, "..."]:
    """Return the field u(time, x, y) of initial data, or the field of sources at a frequency.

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

    Returns:
        u at the points, after any axis of times or frequencies. It is complex, unless all the
        initial data are real arrays.
    """
    job, axes = make_job(problem, time, eps, frequency)
    if job.average is not None:
        raise ValueError("The field oscillates, and has no average over time. Give a time.")
    values = field_of(job, axes, y=y, x=x, method=method)
    return values.real if job.problem.is_real else values


def field_of(job: Job, axes: tuple[int, ...], y: Any, x: Any, method: Method | None) -> Array:
    """Return the job's values at the points `x`, by a cached plan where that is possible.

    Args:
        job: The problem, with its times or frequencies but no points.
        axes: The leading axes that those times or frequencies add to the result.
        y: The inputs' values.
        x: A `Grid`, or points of shape (..., n).
        method: The user's method, or None for the default.
    """
    points, points_shape = as_points(job.problem, x)
    y = as_y(job.problem, y)
    job = dataclasses.replace(job, points=points, is_map=len(points_shape) > 1)
    method = method_or_default(method, job)
    shape = axes + points_shape
    concrete_y = concrete(y)
    if job.problem._has_sources and isinstance(points, jax.core.Tracer):
        raise TypeError("The points of a source's field steer its rays, so `x` cannot be traced.")
    # A plan that holds tracers cannot be cached. `value_at` also refuses a `method` of a bad type.
    if not (isinstance(method, Method) and job.fixed) or concrete_y is None:
        return value_at(y, job, method, shape)

    key = _cache_key(job, points, method, shape)
    if _should_plan_over_range(job, method, concrete_y):
        observable = _cached(key, lambda: _plan_over_range(job, method, shape))
        if observable is not None:
            return observable(y)
    # A plan for this y alone is cached with its warnings, so that every call issues them.
    observable, messages = _cached(
        (key, concrete_y.tobytes()),
        lambda: _plan_with_warnings(job, method, shape, ys=concrete_y[None]),
    )
    for message in messages:
        warn(message)
    return advised(observable, is_map=True)(y)


def _cache_key(job: Job, points: Any, method: Method, shape: tuple[int, ...]) -> tuple:
    """Return everything but y on which a plan depends, as a hashable tuple."""
    points_key = points if isinstance(points, Grid) else points.tobytes()
    settings = (job.eps, job.times, job.frequencies, job.coherent, job.allows_source_points)
    return job.problem, repr(job.problem.inputs), settings, points_key, shape, method, real_dtype()


def _cached(key: tuple, make: Callable[[], Any]) -> Any:
    """Return the cache's entry for `key`, calling `make` if there is none."""
    if key not in _plan_cache:
        _plan_cache[key] = make()
    _plan_cache.move_to_end(key)
    while len(_plan_cache) > _MAX_CACHED_PLANS:
        _plan_cache.popitem(last=False)
    return _plan_cache[key]


def _should_plan_over_range(job: Job, method: Method, y: np.ndarray) -> bool:
    """Return whether one plan for the inputs' whole range is cheap, and would include `y`."""
    # A range is planned from the rays of several pilot values of y. For a source, those would cost
    # many times the rays of this one y.
    if not method._plans_ranges_cheaply or job.problem._has_sources:
        return False
    inputs = job.problem.inputs
    return any(varying(inputs)) and in_range(inputs, y)


def _plan_with_warnings(
    job: Job, method: Method, shape: tuple[int, ...], ys: Any
) -> tuple[Observable, list[str]]:
    """Plan for the rows of `ys`, or for the inputs' range if it is None. Hold back the warnings."""
    with held_warnings() as messages:
        return Observable(job, method, shape, ys), messages


def _plan_over_range(job: Job, method: Method, shape: tuple[int, ...]) -> Observable | None:
    """Return the field for every y in the inputs' range, so that the next y needs no new plan.

    Return None if any part of the range meets a warning or an error, since that may not apply to
    the user's y.
    """
    try:
        observable, messages = _plan_with_warnings(job, method, shape, ys=None)
    except (ValueError, MemoryError):
        return None
    return None if messages else observable

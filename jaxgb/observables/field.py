"""The wave field u itself."""

import dataclasses
from typing import Any

from jaxtyping import Array, ArrayLike, Complex, Float

from ..methods.base import Method
from ..methods.beams import Beams
from ..model.job import as_points, make_job
from ..model.problem import Problem
from ..model.windows import Grid
from .observable import value_at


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
    return value_at(y, dataclasses.replace(job, points=points), method, axes + shape)

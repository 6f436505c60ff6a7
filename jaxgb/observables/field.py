"""The wave field u itself."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ..methods.base import Method
from ..methods.beams import Beams
from ..model.problem import Problem, as_y
from ..model.windows import Grid
from ..runtime.checks import concrete
from .solver import Solver, make_job


def as_points(problem: Problem, x: Any) -> tuple[Any, tuple[int, ...]]:
    """A `Grid` or an array (count, n), and the shape that u has on it."""
    n = problem.dim
    if isinstance(x, Grid):
        if len(x.shape) != n:
            raise ValueError(f"The grid has dimension {len(x.shape)}, but the problem has {n}.")
        return x, x.shape
    x = x if isinstance(x, Array) and not isinstance(x, np.ndarray) else np.asarray(x, float)
    if n == 1 and x.shape[-1:] != (1,):
        x = x[..., None]
    if x.shape[-1:] != (n,) or x.size == 0:
        raise ValueError(f"`x` must be a `Grid`, or points of shape (..., {n}), not {x.shape}.")
    flat = x.reshape(-1, n)
    try:
        flat = np.asarray(flat, float)
    except TypeError:
        return jnp.asarray(flat, float), x.shape[:-1]
    if not np.isfinite(flat).all():
        raise ValueError("`x` must be finite, but it holds NaN or infinity.")
    return flat, x.shape[:-1]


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
    y, (points, shape) = as_y(problem, y), as_points(problem, x)
    known = concrete(y)
    job = dataclasses.replace(job, points=points)
    return Solver(job, method, None if known is None else known[None])(y).reshape(axes + shape)

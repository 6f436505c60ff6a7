"""The error for a user's function that has a value, but no finite derivative.

`jnp.where(inside, jnp.sqrt(r), 0)` is the usual cause: the unused branch has the derivative NaN,
and zero times that is NaN. Such a function is refused only where its derivative is needed.
"""

import contextlib
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from ...model.failures import PlanError
from ...model.job import Job
from ...model.problem import Wave
from ...numerics.points import bounding_box, fill, sample
from ...runtime.checks import as_leaf
from ...runtime.tracing import Snapshot
from ...scene.samplers import has_bad_gradient
from .. import regions
from ..sources.domain import source_positions

# A function can hide a singular branch only if it has one of these operations,
_BRANCHING_OPERATIONS = {"select_n", "max", "min", "clamp", "cond"}
# and one of these.
_SINGULAR_OPERATIONS = {
    "sqrt",
    "rsqrt",
    "pow",
    "log",
    "log1p",
    "div",
    "acos",
    "asin",
    "atanh",
    "acosh",
    "cbrt",
}
# Points in each function's box. None of them falls on a lone singularity, which rays avoid too.
_SAMPLE_POINTS = 2048
# Only this many sample values of y are checked, since a bad branch seldom depends on y.
_MAX_PILOTS = 5

_CURE = (
    "A `jnp.where` is the usual cause: JAX differentiates the unused branch too. Make that "
    "branch's argument safe first, as in `s = jnp.where(r < 1, 1 - r, 1.0)` and then "
    "`jnp.where(r < 1, jnp.sqrt(s), 0)`."
)


class _UserFunction(NamedTuple):
    """A function of the job, its name in a message, and the box in which it is read."""

    role: Literal["speed", "data", "window"]
    name: str
    function: object
    box: np.ndarray


def _user_functions(job: Job, ys: np.ndarray) -> list[_UserFunction]:
    """Return the job's speed, data and windows, unless it is not known where they are read."""
    problem = job.problem
    if problem._has_sources:
        if job.points is None and not job.windows:
            return []
        known_boxes = [*regions.boxes(job), bounding_box(source_positions(problem, ys))]
    else:
        known_boxes = [wave.support for wave in problem.waves]
        known_boxes += [window.bounds for window in job.windows]
    functions = [
        _UserFunction("speed", "`speed`", problem.speed, bounding_box(np.hstack(known_boxes).T))
    ]
    for k, wave in enumerate(problem.waves):
        if isinstance(wave, Wave):
            support = np.array(wave.support)
            for field in ("phase", "amplitude", "velocity"):
                name = f"`{field}` of wave {k}"
                functions.append(_UserFunction("data", name, getattr(wave, field), support))
    for k, window in enumerate(job.windows):
        function = getattr(window, "function", None)
        functions.append(_UserFunction("window", f"window {k}", function, np.array(window.bounds)))
    return functions


def _may_hide_singularity(function: object) -> bool:
    if not isinstance(function, Snapshot):
        return False
    operations = function.program.operations
    return bool(operations & _BRANCHING_OPERATIONS and operations & _SINGULAR_OPERATIONS)


def require_derivatives(job: Job, ys: np.ndarray, *, in_y: bool, moves: bool = False) -> None:
    """Check that the derivatives of the user's functions are finite where they are needed.

    Args:
        job: The job whose functions are checked.
        ys: The pilots, which are the sample values of y that a plan is sized for.
        in_y: True to check what a derivative in y needs, and False for what the rays need.
        moves: Whether the windows are read where rays end, so that y moves their argument.
    """
    for role, name, function, box in _user_functions(job, ys):
        if not _may_hide_singularity(function):
            continue
        if in_y:
            # The speed is read on rays, which y moves. The data is read at points that stay.
            needs_x_derivative = moves if role == "window" else role == "speed"
        else:
            needs_x_derivative = role != "window"
        x = fill(box, _SAMPLE_POINTS)
        # A window does not take y.
        for y in [None] if role == "window" else as_leaf(ys[:_MAX_PILOTS]):
            bad_in_x, bad_in_y = sample(has_bad_gradient, (function, y), x)
            is_bad = (bad_in_x > 0) & needs_x_derivative
            if in_y:
                is_bad = is_bad | (bad_in_y > 0)
            if is_bad.any():
                location = f"x = {x[is_bad][0].round(6).tolist()}"
                if y is not None:
                    location += f" and y = {y.tolist()}"
                raise PlanError(
                    f"The derivative of {name} is not finite at {location}, though its value is. "
                    + _CURE
                )


@contextlib.contextmanager
def naming_bad_derivatives(job: Job, ys: np.ndarray) -> Iterator[None]:
    """Name a derivative that is not finite, if there is one, as the cause of any `PlanError`."""
    try:
        yield
    except PlanError as error:
        try:
            require_derivatives(job, ys, in_y=False)
        except PlanError as cause:
            raise PlanError(f"{cause} It led to this: {error}") from None
        raise

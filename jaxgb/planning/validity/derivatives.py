"""The error for a user's function that has a value, but no finite derivative.

`jnp.where(inside, jnp.sqrt(r), 0)` is the usual cause: the unused branch has the derivative NaN,
and zero times that is NaN. Such a function is refused only where its derivative is needed.
"""

import contextlib
from collections.abc import Iterator

import numpy as np

from ...model.failures import PlanError
from ...model.job import Job
from ...model.problem import Wave
from ...numerics.points import fill, hull, sample
from ...runtime.checks import as_leaf
from ...runtime.tracing import Snapshot
from ...scene.samplers import has_bad_gradient
from .. import regions
from ..sources.domain import source_places

# A function can hide a singular branch only if it has one of these, and one of these.
_CHOICES = {"select_n", "max", "min", "clamp", "cond"}
_SINGULAR = {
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
# Points in each box, and pilots. No such point falls on a lone singularity, which rays avoid too.
_POINTS, _PILOTS = 2048, 5

_CURE = (
    "A `jnp.where` is the usual cause: JAX differentiates the unused branch too. Make that "
    "branch's argument safe first, as in `s = jnp.where(r < 1, 1 - r, 1.0)` and then "
    "`jnp.where(r < 1, jnp.sqrt(s), 0)`."
)


def _suspects(job: Job, ys: np.ndarray) -> Iterator[tuple[str, Snapshot, np.ndarray]]:
    """Each function with its name, and the box where it is read."""
    if job.problem._has_sources and job.points is None and not job.windows:
        return
    if job.problem._has_sources:
        known = [*regions.boxes(job), hull(source_places(job.problem, ys))]
    else:
        known = [wave.support for wave in job.problem.waves] + [w.bounds for w in job.windows]
    near = hull(np.hstack(known).T)
    found: list[tuple[str, object, np.ndarray]] = [("`speed`", job.problem.speed, near)]
    for k, wave in enumerate(job.problem.waves):
        for name in ("phase", "amplitude", "velocity") if isinstance(wave, Wave) else ():
            found.append((f"`{name}` of wave {k}", getattr(wave, name), np.array(wave.support)))
    for k, window in enumerate(job.windows):
        found.append((f"window {k}", getattr(window, "function", None), np.array(window.bounds)))
    for name, function, box in found:
        if isinstance(function, Snapshot) and all(
            function.program.operations & kind for kind in (_CHOICES, _SINGULAR)
        ):
            yield name, function, box


def require_derivatives(job: Job, ys: np.ndarray, *, in_y: bool, moves: bool = False) -> None:
    """Raise if a derivative that the rays need, or else one `in_y` needs, is not finite.

    `moves` says that the windows are read where rays end, so that y moves their argument.
    """
    for name, function, box in _suspects(job, ys):
        x, window = fill(box, _POINTS), name.startswith("window")
        for y in [None] if window else as_leaf(ys[:_PILOTS]):
            by_x, by_y = (part > 0 for part in sample(has_bad_gradient, (function, y), x))
            # The speed is read on rays, which y moves. The data is read at points that stay.
            bad = (
                (by_x & (moves if window else name == "`speed`") | by_y)
                if in_y
                else by_x & (not window)
            )
            if bad.any():
                place = f"x = {x[bad][0].round(6).tolist()}" + (
                    f" and y = {y.tolist()}" if y is not None else ""
                )
                raise PlanError(
                    f"The derivative of {name} is not finite at {place}, though its value is. "
                    + _CURE
                )


@contextlib.contextmanager
def naming_bad_derivatives(job: Job, ys: np.ndarray) -> Iterator[None]:
    """If planning fails, and a derivative is not finite, give that as the cause."""
    try:
        yield
    except PlanError as error:
        try:
            require_derivatives(job, ys, in_y=False)
        except PlanError as cause:
            raise PlanError(f"{cause} It led to this: {error}") from None
        raise

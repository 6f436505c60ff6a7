"""A job as a function of y: its plan, and new plans for the values that the first cannot serve."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from ..methods.base import BAD_INPUT, Failure, Job, Method, Plan, PlanError
from ..model.problem import Problem
from ..model.windows import AbstractWindow
from ..runtime.checks import concrete, full_precision, number, positive, real_dtype
from ..runtime.jaxprs import untraced
from ..runtime.memory import require_memory
from .pilots import RADII, is_bounded, pilots

_ATTEMPTS = 4


def make_job(problem: Any, time: Any, eps: Any, **targets: Any) -> tuple[Job, tuple[int, ...]]:
    """The checked job, and the axes that `time` adds to its result."""
    if not isinstance(problem, Problem):
        raise TypeError(f"`problem` must be a `Problem`, not {problem!r}. Try its `.problem`.")
    problem, eps = problem._current(), positive("eps", eps)
    if isinstance(time, AbstractWindow):
        if time.dim != 1 or time.bounds[0][0] < 0:
            raise ValueError(
                f"An average over time must be one-dimensional and start at or after 0, but it "
                f"covers {list(time.bounds)}. In `Bump(t0, dt)`, keep dt ≤ t0."
            )
        return Job(problem, eps, (), time._current(), **targets), ()
    times, axes = as_times("time", time)
    return Job(problem, eps, times, **targets), axes


def as_times(name: str, time: Any) -> tuple[tuple[float, ...], tuple[int, ...]]:
    many = isinstance(time, Sequence) and not isinstance(time, str) or np.ndim(time) == 1
    times = tuple(number(name, t) for t in (time if many else [time]))
    if not times or min(times) < 0:
        raise ValueError(
            f"`{name}` must be one time or a list of them, none negative, but it is {time!r}. "
            "To go back in time, reverse the waves' `direction`."
        )
    return times, (len(times),) if many else ()


@eqx.filter_jit
def _run(plan: Plan, y: Float[Array, " N"]) -> tuple[Inexact[Array, "..."], Int[Array, ""]]:
    # JAX traces the derivative rules of a user's function apart from the function itself.
    with full_precision():
        value, failure = plan(y)
    # A product, not a choice, so that the derivatives are NaN too.
    return value * jnp.where(failure == 0, 1, jnp.nan).astype(value.real.dtype), failure


class Solver:
    """`job` by `method`, planned for `points`: by default, over the range of the inputs."""

    def __init__(
        self, job: Job, method: Method, points: Float[np.ndarray, "count N"] | None = None
    ):
        if not isinstance(method, Method):
            raise TypeError(
                "`method` must be `Beams()`, `FrozenBeams()`, `Rays()` or `FullWave()`, with the "
                f"parentheses, but it is {method!r}."
            )
        self.job, self.method, self._dtype = job, method, real_dtype()
        self._wider: Plan | None = None
        inputs = job.problem.inputs
        for radius in RADII:
            self._pilots = pilots(inputs, job.problem.dim, radius) if points is None else points
            try:
                self.plan = self._plan(self._pilots, 1.0)
                return
            except (PlanError, MemoryError):
                # The far tail of an unbounded input may be unphysical, and never asked for.
                if points is not None or is_bounded(inputs) or radius == RADII[-1]:
                    raise

    def _plan(self, points: np.ndarray, slack: float) -> Plan:
        with untraced():
            plan = self.method.plan(self.job, points, slack)
            cure = "Use a larger eps, a smaller window, fewer times or a larger `tol`."
            require_memory(plan.cost.memory, "One evaluation", cure)
            return jax.tree.map(lambda a: jnp.asarray(a) if isinstance(a, np.ndarray) else a, plan)

    def check_precision(self) -> None:
        if real_dtype() != self._dtype:
            raise RuntimeError(
                f"This function was planned in {self._dtype}, but JAX now uses {real_dtype()}. "
                "Set `jax_enable_x64` first, then call `qoi` again."
            )

    def attempt(self, y: Float[Array, " N"]) -> tuple[Inexact[Array, "..."], Int[Array, ""]]:
        """The value and the failures under the first plan."""
        self.check_precision()
        return _run(self.plan, y)

    def __call__(self, y: Float[Array, " N"]) -> Inexact[Array, "..."]:
        value, failure = self.attempt(y)
        return self.recover(y) if concrete(failure) else value

    def recover(self, y: Float[Array, " N"]) -> Inexact[Array, "..."]:
        """The value under a plan that has been widened to serve this y too."""
        point, failure = concrete(y), None
        assert point is not None
        if self._wider is not None:
            value, failure = _run(self._wider, y)
            if not concrete(failure):
                return value
        points = np.unique(np.concatenate([self._pilots, point[None]]), axis=0)
        for attempt in range(_ATTEMPTS):
            plan = self._plan(points, 1.5**attempt)
            value, failure = _run(plan, y)
            if not (failure := Failure(int(concrete(failure) or 0))):
                self._wider, self._pilots = plan, points
                return value
            if failure & BAD_INPUT and attempt > 0:
                break
        raise PlanError(Failure(failure), point)

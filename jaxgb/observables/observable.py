"""Any function of y that has a plan: its calls, its batches, and new plans where one fails."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

from ..methods.base import Method
from ..model.failures import BAD_INPUT, Failure, PlanError
from ..model.job import Choices, Job
from ..model.problem import Problem, as_y
from ..pipeline.plan import Plan
from ..planning.pilots import RADII, is_bounded, pilots
from ..planning.slack import with_more_slack
from ..planning.validity.derivatives import naming_bad_derivatives, require_derivatives
from ..planning.validity.precision import require_precise_data
from ..runtime.batches import Batched, Evaluator
from ..runtime.checks import concrete, explains_tracers, is_traced, real_dtype, warn
from ..runtime.display import Report, Table, show
from ..runtime.jaxprs import untraced
from ..runtime.memory import require_memory
from ..runtime.progress import waiting
from ..runtime.runner import Runner, map_points
from ..runtime.store import Identity, StorePath
from .evaluation import Evaluation
from .identity import identity, second_version

# A store's first version may have been made by an earlier method, or for a function that differs
# where it was not sampled. So this many of its values are computed again.
_COMPARED_POINTS = 2
# They may differ by the loosest default `tol`.
_STORED_RTOL = 3e-3


class Status(eqx.Module):
    """Whether an evaluation held. It is true if so, and prints as the reason if not."""

    code: Int[Array, "..."]

    @property
    def ok(self) -> Bool[Array, "..."]:
        return self.code == 0

    @property
    @explains_tracers
    def message(self) -> str:
        failure = Failure(int(np.bitwise_or.reduce(self.code, axis=None)))
        if not failure or failure & BAD_INPUT or failure == Failure.PATH:
            return failure.reason or "ok"
        return (
            f"{failure.reason} Under `jit` or `vmap`, Q is NaN here. A direct call or `Q.batch` "
            "plans again; so does a new `qoi` whose inputs' range includes this y."
        )

    @explains_tracers
    def __bool__(self) -> bool:
        return bool(self.ok.all())

    def __repr__(self) -> str:
        return "Status(traced)" if isinstance(self.code, jax.core.Tracer) else self.message


class Observable(Batched, Report):
    """A pure function of y, from `qoi`, `travel_times`, `traces`, `receiver_loss` and the like.

    Any nesting of JAX's transformations applies. Its arrays are sized for the range of the inputs.
    For a y that needs more, a direct call plans again, and a call under `jit` or `vmap` gives NaN,
    for which `status` has the reason.
    """

    _title = "Q(y) = ∫|u|²ψ dx"

    def __init__(
        self,
        job: Job,
        method: Method,
        shape: tuple[int, ...],
        ys: Any = None,
        *,
        choices: Choices | None = None,
    ):
        """Plan for the rows of `ys`, or without them, over the range of the inputs.

        With the `choices` of another observable, it has the same model of the wave.
        """
        if not isinstance(method, Method):
            raise TypeError(
                "`method` must be `Beams()`, `FrozenBeams()`, `Rays()`, `Parabolic()` or "
                f"`FullWave()`, with the parentheses, but it is {method!r}."
            )
        self._job = job = dataclasses.replace(job, choices=Choices(choices or {}))
        self._method, self._shape, self._dtype = method, shape, real_dtype()
        self._variants: dict[int, Observable] = {}
        self._unchecked = True
        self._compared: set[str] = set()
        self._wider: Evaluation | None = None
        inputs = job.problem.inputs
        for radius in RADII:
            self._pilots = pilots(inputs, job.problem.dim, radius) if ys is None else ys
            try:
                self._first = self._plan(self._pilots, 1.0)
                return
            except (PlanError, MemoryError) as error:
                # The far tail of an unbounded input may be unphysical, and never asked for.
                if ys is not None or is_bounded(inputs) or radius == RADII[-1]:
                    raise
                # The widths must not depend on the machine's memory. The launch may have to.
                job.choices.pop("phase_space", None)
                if isinstance(error, PlanError):
                    job.choices.clear()
                job.choices.update(choices or {})

    def _make_plan(self, ys: np.ndarray, slack: float) -> Plan:
        """A subclass changes this, and `_first_identity`, to be another function of y."""
        return self.method.plan(self._job, ys, slack)

    def _plan(self, ys: np.ndarray, slack: float) -> Evaluation:
        with waiting("Planning"), untraced(), naming_bad_derivatives(self._job, ys):
            if not self._job.problem._has_sources:
                require_precise_data(self._job, ys[0])
            plan = self._make_plan(ys, slack)
        lower = "a lower frequency" if self._job.problem._has_sources else "a larger eps"
        cure = f"Use {lower}, a smaller window, fewer times or a larger `tol`."
        require_memory(plan.cost.memory, "One evaluation", cure)
        return Evaluation(plan, self._shape, ys.shape[1], self._job.fixed)

    @property
    def problem(self) -> Problem:
        return self._job.problem.original

    @property
    def method(self) -> Method:
        return self._method

    @property
    def beams(self) -> int:
        """How many beams or rays one evaluation traces."""
        return self._first.plan.cost.beams

    def __call__(self, y: Any = ()) -> Float[Array, "..."]:
        value, failure = self._evaluation()(y := self._watched(as_y(self.problem, y)))
        return self._repair(y) if concrete(failure) else value

    def _watched(self, y: Float[Array, " N"]) -> Float[Array, " N"]:
        """y, whose first derivative has the user's functions checked for NaN in theirs."""
        if not isinstance(y, jax.core.Tracer) or not self._unchecked:
            return y

        def rule(primals: tuple, tangents: tuple) -> tuple:
            with untraced():
                moves = self._first.plan.reads_windows_on_rays
                require_derivatives(self._job, self._pilots, in_y=True, moves=moves)
            self._unchecked = False
            return primals[0], tangents[0]

        (watched := jax.custom_jvp(lambda y: y)).defjvp(rule)
        return watched(y)

    def status(self, y: Any = ()) -> Status:
        """Whether the planned sizes and the inputs held at y, as `.ok` and `.message`."""
        return Status(self._evaluation()(as_y(self.problem, y))[1])

    def batch(
        self,
        ys: Float[ArrayLike, "count N"] | Sequence[Sequence[float]],
        *,
        store: StorePath = None,
        progress: bool | None = None,
    ) -> Float[Array, "count ..."]:
        """Q at many points, in chunks sized to memory, over all devices and processes.

        Args:
            ys: One point per row.
            store: A file that keeps the finished evaluations, so that the call can resume.
            progress: Whether to show a bar. By default, long work does.
        """
        if is_traced(ys):
            return jax.vmap(self)(jnp.asarray(ys))
        if hasattr(ys, "columns") and set(getattr(ys, "columns")) == set(self.problem.inputs):  # noqa: B009
            ys = ys[list(self.problem.inputs)]  # pyright: ignore
        return jax.device_put(Evaluator(self, store, progress).with_derivatives(np.asarray(ys)))

    def _variant(self, derivatives: int) -> "Observable":
        """The same observable, resolved for that many derivatives."""
        if derivatives not in self._variants:
            job = dataclasses.replace(self._job, derivatives=derivatives)
            self._variants[derivatives] = self._like(job, self.method)
        return self._variants[derivatives]

    def _like(self, job: Job, method: Method, ys: Any = None) -> "Observable":
        """The same function of y, for a changed job or by another method."""
        choices = self._job.choices if method == self.method else None
        return type(self)(job, method, self._shape, ys, choices=choices)

    def _evaluation(self) -> Evaluation:
        if real_dtype() != self._dtype:
            raise RuntimeError(
                f"This function was planned in {self._dtype}, but JAX now uses {real_dtype()}. "
                "Set `jax_enable_x64` first, then call `qoi` again."
            )
        return self._first

    def _linearise(self, y: Float[np.ndarray, " N"]) -> tuple[np.ndarray, np.ndarray]:
        """See `Evaluation.linearise`. It is by the widest plan so far."""
        return (self._wider or self._evaluation()).linearise(y)

    def _memory(self) -> float:
        return self._first.plan.cost.memory

    def _runner(self, width: int, count: float) -> Runner:
        as_y(self.problem, np.zeros(width), "Each point")
        return self._evaluation().runner(count)

    @property
    def _is_traced(self) -> bool:
        return not self._job.fixed

    def _traced_values(self, points: np.ndarray, progress: bool | None) -> Array:
        as_y(self.problem, np.zeros(points.shape[1]), "Each point")
        return map_points(self._evaluation().kernel, points)

    def _repair(self, y: Float[ArrayLike, " N"]) -> Inexact[Array, "..."]:
        """The value under a plan that has been widened to serve this y too."""
        point = np.asarray(concrete(y := as_y(self.problem, y)))
        if self._wider is not None:
            value, failure = self._wider(y)
            if not concrete(failure):
                return value
        # The first pilot stays the centre of the inputs.
        is_new = not (self._pilots == point).all(1).any()
        ys = np.concatenate([self._pilots, point[None]]) if is_new else self._pilots

        def attempt(slack: float) -> tuple[tuple[Evaluation, Array], Failure]:
            value, failure = (wider := self._plan(ys, slack))(y)
            return (wider, value), Failure(int(concrete(failure) or 0))

        (wider, value), failure = with_more_slack(attempt)
        if not failure:
            self._wider, self._pilots = wider, ys
            return value
        with untraced(), naming_bad_derivatives(self._job, point[None]):
            raise PlanError.at(failure, point)

    def _identity(self) -> Identity:
        with untraced():
            return second_version(self._first_identity(), self._job, self.method)

    def _first_identity(self) -> Identity:
        job = dataclasses.replace(self._job, problem=self._job.problem.with_rounded_tables())
        return identity(job, self.method, self._shape)

    def _opened(self, path: str, oldest: Callable[[int], list[np.ndarray]]) -> None:
        """Warn, once, if an earlier release stored other values. They are returned all the same."""
        if path in self._compared:
            return
        self._compared.add(path)
        for y, stored in zip(*oldest(_COMPARED_POINTS), strict=True):
            value, failure = self._first(as_y(self.problem, y))
            gap = abs(value - stored).max() / max(abs(stored).max(), np.finfo(stored.dtype).tiny)
            if not failure and gap > _STORED_RTOL:
                return warn(
                    f"The store {path} holds values of an earlier {type(self.method).__name__}, "
                    "or of a problem that differs where that release did not look. They "
                    f"differ from today's by {100 * gap:.2g}% at y = {y.tolist()}. They are "
                    "returned as stored, beside new ones. Give another path to compute all afresh."
                )

    def _table(self) -> Table:
        job = self._job
        gridded = len(job.problem.gridded) == len(self.problem.waves)
        scale = [["eps", "the arrays' own" if gridded else f"{job.eps:.4g}"]]
        if job.problem._has_sources:
            scale = [["frequency", show(np.squeeze(job.frequencies), 4)]] * bool(job.frequencies)
        rows = [
            ["inputs", ", ".join(self.problem.inputs) or "none"],
            ["shape", str(self._shape)],
            *scale,
            ["method", repr(self.method)],
        ]
        return Table(self._title, rows + [["beams", f"{self.beams:,}"]] * (self.beams > 0))


def value_at(y: Any, job: Job, method: Method, shape: tuple[int, ...]) -> Inexact[Array, "..."]:
    """One value, planned for this y alone, or if it is traced, over the range of the inputs."""
    known = concrete(y := as_y(job.problem, y))
    return Observable(job, method, shape, None if known is None else known[None])(y)

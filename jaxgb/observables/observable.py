"""Any function of y that has a plan: its calls, its batches, and new plans where one fails.

A *job* says what is asked of a problem. A method turns it into a *plan*, a function of y with every
array size fixed. The sizes come from the *pilots*, a few values of y that stand for the inputs'
range. An `Observable` keeps the plan in an `Evaluation`, which runs it. If the plan fails at a
known y, that y joins the pilots of a wider plan.
"""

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
from ..model.job import Choices, Findings, Job
from ..model.problem import Problem, as_y
from ..pipeline.plan import Plan
from ..planning.pilots import RADII, is_bounded, pilots
from ..planning.safety_factor import with_growing_safety_factor
from ..planning.validity.derivatives import naming_bad_derivatives, require_derivatives
from ..planning.validity.precision import require_precise_data
from ..runtime.batches import OBSERVABLE_RTOL, Batched, Evaluator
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
_NUM_COMPARED_POINTS = 2


class Status(eqx.Module):
    """Whether an evaluation is valid. It is true if so, and prints as the reason if not.

    Attributes:
        code: The failure flags, which are 0 for a valid evaluation. Under `vmap` it is an array.
    """

    code: Int[Array, "..."]

    @property
    def ok(self) -> Bool[Array, "..."]:
        """Whether each evaluation is valid, as an array that can be used under `jit`."""
        return self.code == 0

    @property
    @explains_tracers
    def message(self) -> str:
        """The reason for the failure and its cure, or "ok" if there is no failure."""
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
        """Make the first plan.

        Args:
            job: What is asked of the problem.
            method: The method that plans it.
            shape: The shape of one value.
            ys: The pilots, one in each row. By default they cover the range of the inputs.
            choices: Another observable's choices, to have the same model of the wave as it has.
        """
        if not isinstance(method, Method):
            raise TypeError(
                "`method` must be `Beams()`, `FrozenBeams()`, `Rays()`, `Parabolic()` or "
                f"`FullWave()`, with the parentheses, but it is {method!r}."
            )
        # Planning adds to the choices and the findings, so the job gets its own.
        job = dataclasses.replace(job, choices=Choices(choices or {}), findings=Findings())
        self._job = job
        self._method = method
        self._shape = shape
        self._dtype = real_dtype()
        self._variants: dict[int, Observable] = {}
        self._has_checked_derivatives = False
        self._compared_stores: set[str] = set()
        # Every call tries the `_first` plan. This one is for the values of y at which that fails.
        self._wider: Evaluation | None = None

        inputs = job.problem.inputs
        for radius in RADII:
            self._pilots = pilots(inputs, job.problem.dim, radius) if ys is None else ys
            try:
                self._first = self._make_evaluation(self._pilots, safety_factor=1.0)
                return
            except (PlanError, MemoryError) as error:
                # The far tail of an unbounded input may be unphysical, and never asked for. So
                # such an input is tried again with a smaller radius.
                if ys is not None or is_bounded(inputs) or radius == RADII[-1]:
                    raise
                # The beams' widths must not depend on the machine's memory, so a `MemoryError`
                # keeps them. The way in which rays are launched may have to depend on it.
                job.choices.pop("phase_space", None)
                if isinstance(error, PlanError):
                    job.choices.clear()
                job.choices.update(choices or {})

    def _make_plan(self, ys: np.ndarray, safety_factor: float) -> Plan:
        """Return the plan for the pilots `ys`, with this safety factor on its sizes.

        A subclass overrides this, and `_first_identity`, to be another function of y.
        """
        return self.method.plan(self._job, ys, safety_factor)

    def _make_evaluation(self, ys: np.ndarray, safety_factor: float) -> Evaluation:
        """Make a plan, check that it fits in memory, and return it ready to be called."""
        job = self._job
        with waiting("Planning"), untraced(), naming_bad_derivatives(job, ys):
            if not job.problem._has_sources:
                require_precise_data(job, ys[0])
            plan = self._make_plan(ys, safety_factor)
        longer_waves = "a lower frequency" if job.problem._has_sources else "a larger eps"
        cure = f"Use {longer_waves}, a smaller window, fewer times or a larger `tol`."
        require_memory(plan.cost.memory, "One evaluation", cure)
        return Evaluation(plan, self._shape, num_inputs=ys.shape[1], is_concrete=job.fixed)

    @property
    def problem(self) -> Problem:
        """The problem, as it was given."""
        return self._job.problem.original

    @property
    def method(self) -> Method:
        """The method that computes the values."""
        return self._method

    @property
    def beams(self) -> int:
        """How many beams or rays one evaluation traces."""
        return self._first.plan.cost.beams

    def __call__(self, y: Any = ()) -> Float[Array, "..."]:
        """Return the value at y.

        Args:
            y: The inputs' values: an array, a list, or a dict by their names. Leave it out if the
                problem has no inputs.
        """
        evaluation = self._evaluation()
        y = self._with_derivative_check(as_y(self.problem, y))
        value, failure = evaluation(y)
        return self._repair(y) if concrete(failure) else value

    def _with_derivative_check(self, y: Float[Array, " N"]) -> Float[Array, " N"]:
        """Return y, with a check that runs the first time that it is differentiated.

        The check is that the derivatives of the user's functions are not NaN.
        """
        if not isinstance(y, jax.core.Tracer) or self._has_checked_derivatives:
            return y

        def rule(primals: tuple, tangents: tuple) -> tuple:
            with untraced():
                moves_windows = self._first.plan.reads_windows_on_rays
                require_derivatives(self._job, self._pilots, in_y=True, moves=moves_windows)
            self._has_checked_derivatives = True
            return primals[0], tangents[0]

        checked_identity = jax.custom_jvp(lambda y: y)
        checked_identity.defjvp(rule)
        return checked_identity(y)

    def status(self, y: Any = ()) -> Status:
        """Return whether the planned sizes and the inputs are valid at y, without planning again.

        Args:
            y: The inputs' values, as for a call.

        Returns:
            A `Status`, with `.ok` and `.message`. It tells what a call under `jit` will give.
        """
        evaluation = self._evaluation()
        _, failure = evaluation(as_y(self.problem, y))
        return Status(failure)

    def batch(
        self,
        ys: Float[ArrayLike, "count N"] | Sequence[Sequence[float]],
        *,
        store: StorePath = None,
        progress: bool | None = None,
    ) -> Float[Array, "count ..."]:
        """Evaluate at many points, in chunks sized to memory, over all devices and processes.

        Args:
            ys: One point per row. A data frame whose columns are the inputs' names may have them
                in any order.
            store: A file that keeps the finished evaluations, so that the call can resume.
            progress: Whether to show a bar. By default, long work does.

        Returns:
            The values, with the points on the first axis.
        """
        if is_traced(ys):
            return jax.vmap(self)(jnp.asarray(ys))
        if hasattr(ys, "columns") and set(getattr(ys, "columns")) == set(self.problem.inputs):  # noqa: B009
            ys = ys[list(self.problem.inputs)]  # pyright: ignore
        values = Evaluator(self, store, progress).with_derivatives(np.asarray(ys))
        return jax.device_put(values)

    def _variant(self, derivatives: int) -> "Observable":
        """Return the same observable, resolved finely enough for that many derivatives."""
        if derivatives not in self._variants:
            job = dataclasses.replace(self._job, derivatives=derivatives)
            self._variants[derivatives] = self._like(job, self.method)
        return self._variants[derivatives]

    def _like(self, job: Job, method: Method, ys: Any = None) -> "Observable":
        """Return the same function of y, for a changed job, by another method or at other `ys`."""
        choices = self._job.choices if method == self.method else None
        return type(self)(job, method, self._shape, ys, choices=choices)

    def _evaluation(self) -> Evaluation:
        """Return the first plan's evaluation, after checking that JAX's precision is the same."""
        if real_dtype() != self._dtype:
            raise RuntimeError(
                f"This function was planned in {self._dtype}, but JAX now uses {real_dtype()}. "
                "Set `jax_enable_x64` first, then call `qoi` again."
            )
        return self._first

    def _linearise(self, y: Float[np.ndarray, " N"]) -> tuple[np.ndarray, np.ndarray]:
        """Return `Evaluation.linearise` of the widest plan so far."""
        evaluation = self._wider or self._evaluation()
        return evaluation.linearise(y)

    def _memory(self) -> float:
        """Return the bytes that one evaluation needs."""
        return self._first.plan.cost.memory

    def _runner(self, width: int, count: float) -> Runner:
        # This raises an error if the points have the wrong length.
        as_y(self.problem, np.zeros(width), "Each point")
        return self._evaluation().runner(count)

    @property
    def _is_traced(self) -> bool:
        return not self._job.fixed

    def _traced_values(self, points: np.ndarray, progress: bool | None) -> Array:
        # This raises an error if the points have the wrong length.
        as_y(self.problem, np.zeros(points.shape[1]), "Each point")
        return map_points(self._evaluation().kernel, points)

    def _repair(self, y: Float[ArrayLike, " N"]) -> Inexact[Array, "..."]:
        """Return the value under a plan that has been widened to support this y too."""
        y = as_y(self.problem, y)
        point = np.asarray(concrete(y))
        if self._wider is not None:
            value, failure = self._wider(y)
            if not concrete(failure):
                return value
        # The new pilot goes last, since the first must stay the centre of the inputs.
        is_pilot = (self._pilots == point).all(axis=1).any()
        ys = self._pilots if is_pilot else np.concatenate([self._pilots, point[None]])

        def attempt(safety_factor: float) -> tuple[tuple[Evaluation, Array], Failure]:
            wider = self._make_evaluation(ys, safety_factor)
            value, failure = wider(y)
            return (wider, value), Failure(int(concrete(failure) or 0))

        (wider, value), failure = with_growing_safety_factor(attempt)
        if not failure:
            self._wider = wider
            self._pilots = ys
            return value
        with untraced(), naming_bad_derivatives(self._job, point[None]):
            raise PlanError.at(failure, point)

    def _identity(self) -> Identity:
        with untraced():
            return second_version(self._first_identity(), self._job, self.method)

    def _first_identity(self) -> Identity:
        # A store's first version sampled the tables with every corner rounded.
        job = dataclasses.replace(self._job, problem=self._job.problem.with_rounded_tables())
        return identity(job, self.method, self._shape)

    def _opened(self, path: str, oldest: Callable[[int], list[np.ndarray]]) -> None:
        """Warn, once, if an earlier release stored other values. They are returned all the same."""
        if path in self._compared_stores:
            return
        self._compared_stores.add(path)
        for y, stored in zip(*oldest(_NUM_COMPARED_POINTS), strict=True):
            value, failure = self._first(as_y(self.problem, y))
            scale = max(abs(stored).max(), np.finfo(stored.dtype).tiny)
            difference = abs(value - stored).max() / scale
            if not failure and difference > OBSERVABLE_RTOL:
                warn(
                    f"The store {path} holds values of an earlier {type(self.method).__name__}, "
                    "or of a problem that differs where that release did not look. They "
                    f"differ from today's by {100 * difference:.2g}% at y = {y.tolist()}. They are "
                    "returned as stored, beside new ones. Give another path to compute all afresh."
                )
                return

    def _table(self) -> Table:
        job = self._job
        rows = [
            ["inputs", ", ".join(self.problem.inputs) or "none"],
            ["shape", str(self._shape)],
        ]
        if not job.problem._has_sources:
            is_all_gridded = len(job.problem.gridded) == len(self.problem.waves)
            rows.append(["eps", "the arrays' own" if is_all_gridded else f"{job.eps:.4g}"])
        elif job.frequencies:
            rows.append(["frequency", show(np.squeeze(job.frequencies), 4)])
        rows.append(["method", repr(self.method)])
        if self.beams > 0:
            rows.append(["beams", f"{self.beams:,}"])
        return Table(self._title, rows)


def value_at(y: Any, job: Job, method: Method, shape: tuple[int, ...]) -> Inexact[Array, "..."]:
    """Return one value, planned for this y alone, or if y is traced, over the inputs' range."""
    y = as_y(job.problem, y)
    known_y = concrete(y)
    ys = None if known_y is None else known_y[None]
    return Observable(job, method, shape, ys)(y)

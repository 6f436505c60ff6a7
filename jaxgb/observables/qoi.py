"""The observable Q(y) = ∫|u|²ψ dx."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..methods.base import BAD_INPUT, Failure, Job, Method, Plan
from ..methods.beams import Beams
from ..model.problem import Problem, as_y
from ..model.windows import AbstractWindow
from ..runtime.batches import Batched, Evaluator
from ..runtime.display import Report, Table
from ..runtime.store import Identity
from .identity import identity
from .solver import Solver, make_job


class Status(eqx.Module):
    """Whether an evaluation held. It is true if so, and prints as the reason if not."""

    code: Int[Array, "..."]

    @property
    def ok(self) -> Bool[Array, "..."]:
        return self.code == 0

    @property
    def message(self) -> str:
        failure = Failure(int(np.bitwise_or.reduce(self.code, axis=None)))
        if not failure or failure & BAD_INPUT:
            return failure.reason or "ok"
        return (
            f"{failure.reason} Under `jit` or `vmap`, Q is NaN here. A direct call or `Q.batch` "
            "plans again; so does a new `qoi` whose inputs' range includes this y."
        )

    def __bool__(self) -> bool:
        return bool(self.ok.all())

    def __repr__(self) -> str:
        return "Status(traced)" if isinstance(self.code, jax.core.Tracer) else self.message


class _Shaped(eqx.Module):
    plan: Plan
    shape: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, y: Float[Array, " N"]) -> tuple[Array, Int[Array, ""]]:
        value, failure = self.plan(y)
        return value.reshape(self.shape), failure


class Observable(Batched, Report):
    """Q as a pure function of y, made by `qoi`. Any nesting of JAX's transformations applies.

    Its arrays are sized for the range of the inputs. For a y that needs more, a direct call plans
    again, and a call under `jit` or `vmap` gives NaN, for which `status` has the reason.
    """

    def __init__(self, solver: Solver, shape: tuple[int, ...]):
        self._solver, self._shape = solver, shape
        self._variants: dict[tuple[Method, int], Observable] = {}

    @property
    def problem(self) -> Problem:
        return self._solver.job.problem

    @property
    def method(self) -> Method:
        return self._solver.method

    @property
    def beams(self) -> int:
        """How many beams or rays one evaluation traces."""
        return self._solver.plan.cost.beams

    def __call__(self, y: Any = ()) -> Float[Array, "..."]:
        return self._solver(as_y(self.problem, y)).reshape(self._shape)

    def status(self, y: Any = ()) -> Status:
        """Whether the planned sizes and the inputs held at y, as `.ok` and `.message`."""
        return Status(self._solver.attempt(as_y(self.problem, y))[1])

    def batch(
        self,
        ys: Float[ArrayLike, "count N"] | Sequence[Sequence[float]],
        *,
        store: str | os.PathLike[str] | None = None,
        progress: bool | None = None,
    ) -> Float[Array, "count ..."]:
        """Q at many points, in chunks sized to memory, over all devices and processes.

        Args:
            ys: One point per row.
            store: A file that keeps the finished evaluations, so that the call can resume.
            progress: Whether to show a bar. By default, long work does.
        """
        if isinstance(ys, jax.core.Tracer):
            return jax.vmap(self)(ys)
        if hasattr(ys, "columns") and set(getattr(ys, "columns")) == set(self.problem.inputs):  # noqa: B009
            ys = ys[list(self.problem.inputs)]  # pyright: ignore
        return jax.device_put(Evaluator(self, store, progress)(np.asarray(ys)))

    def _variant(self, method: Method | None = None, derivatives: int = 0) -> "Observable":
        """The same observable by another method, or resolved for that many derivatives."""
        if (key := (method or self.method, derivatives)) not in self._variants:
            job: Job = dataclasses.replace(self._solver.job, derivatives=derivatives)
            self._variants[key] = Observable(Solver(job, key[0]), self._shape)
        return self._variants[key]

    def _kernel(self) -> _Shaped:
        self._solver.check_precision()
        return _Shaped(self._solver.plan, self._shape)

    def _memory(self) -> float:
        return self._solver.plan.cost.memory

    def _check(self, points: Float[np.ndarray, "count N"]) -> None:
        as_y(self.problem, np.zeros(points.shape[1]), "Each point")

    def _repair(self, y: Float[np.ndarray, " N"]) -> Float[Array, "..."]:
        return self._solver.recover(as_y(self.problem, y)).reshape(self._shape)

    def _identity(self) -> Identity:
        return identity(self._solver.job, self.method, self._shape)

    def _table(self) -> Table:
        job = self._solver.job
        rows = [
            ["inputs", ", ".join(self.problem.inputs) or "none"],
            ["shape", str(self._shape)],
            ["eps", f"{job.eps:.4g}"],
            ["method", repr(self.method)],
        ]
        return Table("Q(y) = ∫|u|²ψ dx", rows + [["beams", f"{self.beams:,}"]] * (self.beams > 0))


def as_windows(problem: Problem, window: Any) -> tuple[tuple[AbstractWindow, ...], tuple[int, ...]]:
    """The checked windows, and the axes that they add to Q."""
    many = isinstance(window, Sequence)
    windows = tuple(window) if many else (window,)
    if not windows or not all(isinstance(each, AbstractWindow) for each in windows):
        raise TypeError(
            "`window` must be a `Bump`, a `Box`, a `Window(function, support)` or a list of them, "
            f"but it is {window!r}."
        )
    for each in windows:
        if each.dim != problem.dim:
            raise ValueError(
                f"The window {each!r} has dimension {each.dim}, but the problem has dimension "
                f"{problem.dim}. Give it one coordinate for each axis."
            )
    return tuple(each._current() for each in windows), (len(windows),) if many else ()


def qoi(
    problem: Problem,
    window: AbstractWindow | Sequence[AbstractWindow],
    *,
    time: Any,
    eps: float,
    method: Method = Beams(),  # noqa: B008
) -> Observable:
    """Q(y) = ∫|u(time, x, y)|²ψ(x) dx, as a function of y.

    Args:
        problem: The medium, the waves and the inputs.
        window: ψ, or a list of windows, which adds an axis to Q.
        time: One time; a list of them, which adds an axis before the windows'; or `Bump(t0, dt)`,
            for a weighted mean over t0 ± dt.
        eps: The wavelength parameter ε.
        method: `Beams()`, `FrozenBeams()`, `Rays()` or `FullWave()`.
    """
    job, axes = make_job(problem, time, eps)
    windows, more = as_windows(problem, window)
    return Observable(Solver(dataclasses.replace(job, windows=windows), method), axes + more)

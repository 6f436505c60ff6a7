"""How far a method is from the wave equation, judged by a better one at a few points."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.core
import numpy as np
from jaxtyping import Float

from ..methods.base import Method
from ..methods.parabolic import Parabolic
from ..model.failures import Unsupported
from ..model.problem import as_y
from ..observables.observable import Observable
from ..runtime.checks import explains_tracers, held_warnings, warn
from ..runtime.display import Report, Table

# A judge that needs more than this would take longer than the study that it judges.
_AFFORDABLE_BYTES, _AFFORDABLE_SWEEPS = 2e9, 2e9
# One that the user asks for is announced if it will take minutes.
_LONG_SWEEPS = 2e10


@dataclass(frozen=True, eq=False, repr=False)
class ModelError(Report):
    """The distance from Q to the same observable by a better method.

    Attributes:
        relative: The largest `difference`, over the largest entry of Q.
        method: The method that judged.
        difference: Q by that method, less Q.
    """

    relative: float
    method: Method
    difference: Float[np.ndarray, "..."]

    @property
    def _cure(self) -> str:
        return f"`method={type(self.method).__name__}()` lowers it."

    def _table(self) -> Table:
        rows = [
            ["relative", f"{self.relative:.2g}"],
            ["largest difference", f"{abs(self.difference).max():.2g}"],
            ["judged by", type(self.method).__name__],
        ]
        return Table("Model error of Q", rows)


@explains_tracers
def model_error(Q: Observable, y: Any = ()) -> ModelError:
    """How far Q is from the wave equation at y, which its `tol` says nothing of.

    First-order beams are judged by `FrozenBeams()`, and the other methods by `FullWave()`, or in a
    sea that varies with range, by `Parabolic()`. That is one solve, which is refused if it does not
    fit in memory.

    Args:
        Q: An observable from `qoi`, `traces` or `receiver_loss`.
        y: The inputs' values.
    """
    if not isinstance(Q, Observable):
        raise TypeError(
            f"`Q` must be an observable from `qoi`, `traces` or `receiver_loss`, but it is {Q!r}. "
            "For a field, compute it with `method=FullWave()` too."
        )
    if Q.method.better is None:
        raise ValueError(
            f"{type(Q.method).__name__} solves its equation itself, so it has no model error: "
            "it is within its `tol`."
        )
    if isinstance(y := as_y(Q.problem, y), jax.core.Tracer):
        raise TypeError("`model_error` plans a solve for its y, so that cannot be traced.")
    ys = np.asarray(y, float)[None]
    judge = _first_judge(Q, ys)
    if Q.problem._has_sources and (sweeps := judge._first.plan.cost.sweeps) > _LONG_SWEEPS:
        warn(
            "`model_error` solves once for each source and frequency, and may take long: it "
            f"updates {sweeps:.0e} values. Fewer sources and nearer receivers are quicker."
        )
    error = _compare(Q, judge, ys)
    return ModelError(error.relative, error.method, error.difference[0])


def _judges(Q: Observable) -> list[Method]:
    """The methods that are better than Q's, the best first."""
    assert Q.method.better is not None
    is_sea = Q.problem._has_sources and Q.problem.boundaries and Q._job.coherent
    return [Q.method.better] + [Parabolic()] * bool(is_sea and not isinstance(Q.method, Parabolic))


def _first_judge(Q: Observable, ys: np.ndarray) -> Observable:
    reasons = []
    for method in _judges(Q):
        try:
            return Q._like(Q._job, method, ys)
        except Unsupported as refusal:
            reasons.append(str(refusal))
    if len(reasons) == 1 and not isinstance(Q.method, Parabolic):
        raise Unsupported(reasons[0])
    causes = " ".join(reason.partition(" Use `")[0] for reason in reasons)
    raise Unsupported(
        f"No better method can judge {type(Q.method).__name__} here. {causes} Compare it with "
        "another solver, or judge a simpler sea that is like this one."
    )


def affordable_error(Q: Observable, ys: Float[np.ndarray, "count N"]) -> ModelError | str:
    """The same for the rows of `ys`, if a better method is cheap enough, or else why none is."""
    verdict = "no better method serves this problem"
    for method in _judges(Q):
        try:
            with held_warnings() as warnings:
                judge = Q._like(Q._job, method, ys)
            # The parabolic equation warns where its own model fails, and is then no judge.
            if warnings and isinstance(method, Parabolic):
                continue
            cost, verdict = judge._first.plan.cost, "too large to judge"
            if cost.memory <= _AFFORDABLE_BYTES and cost.sweeps * len(ys) <= _AFFORDABLE_SWEEPS:
                for message in warnings:
                    warn(message)
                return _compare(Q, judge, ys)
        except MemoryError:
            verdict = "too large to judge"
        except Unsupported:
            continue
        except ValueError as refusal:
            return f"the better method failed: {str(refusal).rstrip('.')}"
    return verdict


def _compare(Q: Observable, judge: Observable, ys: np.ndarray) -> ModelError:
    own, better = (np.array([f(y) for y in ys], float) for f in (Q, judge))
    largest = abs(better - own).max()
    relative = largest / abs(own).max() if own.any() else np.inf if largest else 0.0
    return ModelError(float(relative), judge.method, better - own)

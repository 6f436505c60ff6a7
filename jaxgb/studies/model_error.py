"""How far a method is from the wave equation, judged by a better one at a few points."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.core
import numpy as np
from jaxtyping import Float

from ..methods.base import Method
from ..model.failures import Unsupported
from ..model.problem import as_y
from ..observables.observable import Observable
from ..runtime.checks import explains_tracers, warn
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

    First-order beams are judged by `FrozenBeams()`, and the other methods by `FullWave()`. That is
    one solve, which is refused if it does not fit in memory.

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
    judge = Q._like(Q._job, Q.method.better, ys)
    if Q.problem._has_sources and (sweeps := judge._first.plan.cost.sweeps) > _LONG_SWEEPS:
        warn(
            "`model_error` solves once for each source and frequency, and may take long: it "
            f"updates {sweeps:.0e} values. Fewer sources and nearer receivers are quicker."
        )
    error = _compare(Q, judge, ys)
    return ModelError(error.relative, error.method, error.difference[0])


def affordable_error(Q: Observable, ys: Float[np.ndarray, "count N"]) -> ModelError | str:
    """The same for the rows of `ys`, if a better method is cheap enough, or else why none is."""
    assert Q.method.better is not None
    try:
        judge = Q._like(Q._job, Q.method.better, ys)
        cost = judge._first.plan.cost
        if cost.memory <= _AFFORDABLE_BYTES and cost.sweeps * len(ys) <= _AFFORDABLE_SWEEPS:
            return _compare(Q, judge, ys)
    except MemoryError:
        pass
    except Unsupported:
        return "no better method serves this problem"
    except ValueError as refusal:
        return f"the better method failed: {str(refusal).rstrip('.')}"
    return "too large to judge"


def _compare(Q: Observable, judge: Observable, ys: np.ndarray) -> ModelError:
    own, better = (np.array([f(y) for y in ys], float) for f in (Q, judge))
    largest = abs(better - own).max()
    relative = largest / abs(own).max() if own.any() else np.inf if largest else 0.0
    return ModelError(float(relative), judge.method, better - own)

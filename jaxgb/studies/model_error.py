"""How far a method is from the wave equation, judged by a better method at a few points.

The *reference* is the same observable, computed by the better method. `model_error` computes it on
request, whatever it costs. `affordable_error` is for the checks that `calibrate` and the command
make unasked, and gives up where the reference would be expensive.

Q is the observable that is judged, a function of the inputs y. Its plan is its computation with
every array size fixed.
"""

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
from ..runtime.display import Report, Table, show

# A reference that needs more memory than this would take longer than the study that it judges.
_MAX_AFFORDABLE_BYTES = 2e9
# So would one whose solves update more values than this in all, which is a plan's `cost.sweeps`.
_MAX_AFFORDABLE_SWEEPS = 2e9
# A solve that updates more values than this takes minutes, so `model_error` warns before it starts.
_SLOW_SOLVE_SWEEPS = 2e10


@dataclass(frozen=True, eq=False, repr=False)
class ModelError(Report):
    """The distance from Q to the same observable by a better method.

    Attributes:
        relative: The largest `difference`, divided by the largest entry of Q.
        method: The better method.
        difference: The value by that method, minus Q.
    """

    relative: float
    method: Method
    difference: Float[np.ndarray, "..."]
    _values: Float[np.ndarray, "..."]

    @property
    def _cure(self) -> str:
        return f"`method={type(self.method).__name__}()` lowers it."

    def _table(self) -> Table:
        denominator = "Q" if self._values.size == 1 else "the largest Q"
        rows = [
            ["Q", show(self._values, 5)],
            [f"Q by {type(self.method).__name__}", show(self._values + self.difference, 5)],
            ["largest difference", f"{abs(self.difference).max():.2g}"],
            [f"relative to {denominator}", f"{self.relative:.2g}"],
        ]
        return Table("Model error of Q", rows)


@explains_tracers
def model_error(Q: Observable, y: Any = ()) -> ModelError:
    """Measure how far Q is from the wave equation at y. The method's `tol` does not bound that.

    First-order beams are judged by `FrozenBeams()`, and the other methods by `FullWave()`, or in a
    sea that varies with range, by `Parabolic()`. That is one solve, which is refused if it does not
    fit in memory.

    Args:
        Q: An observable from `qoi`, `traces` or `receiver_loss`.
        y: The inputs' values.

    Returns:
        A `ModelError`, with the difference and the method that it was measured against.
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
    y = as_y(Q.problem, y)
    if isinstance(y, jax.core.Tracer):
        raise TypeError("`model_error` plans a solve for its y, so that cannot be traced.")
    ys = np.asarray(y, float)[None]
    reference = _best_reference(Q, ys)
    if Q.problem._has_sources:
        sweeps = reference._first.plan.cost.sweeps
        if sweeps > _SLOW_SOLVE_SWEEPS:
            warn(
                "`model_error` solves once for each source and frequency, and may take long: it "
                f"updates {sweeps:.0e} values. Fewer sources and nearer receivers are quicker."
            )
    error = _compare(Q, reference, ys)
    return ModelError(error.relative, error.method, error.difference[0], error._values[0])


def affordable_error(Q: Observable, ys: Float[np.ndarray, "count N"]) -> ModelError | str:
    """Return the model error at the rows of `ys`, or the reason why it cannot be had cheaply."""
    reason = "no better method supports this problem"
    for method in _better_methods(Q):
        try:
            with held_warnings() as warnings:
                reference = Q._like(Q._job, method, ys)
            # The parabolic equation warns where its own model fails, and is then no reference.
            if warnings and isinstance(method, Parabolic):
                continue
            cost = reference._first.plan.cost
            total_sweeps = cost.sweeps * len(ys)
            reason = "too large to judge"
            if cost.memory <= _MAX_AFFORDABLE_BYTES and total_sweeps <= _MAX_AFFORDABLE_SWEEPS:
                for message in warnings:
                    warn(message)
                return _compare(Q, reference, ys)
        except MemoryError:
            reason = "too large to judge"
        except Unsupported:
            continue
        except ValueError as error:
            return f"the better method failed: {str(error).rstrip('.')}"
    return reason


def _better_methods(Q: Observable) -> list[Method]:
    """Return the methods that are better than Q's, the best first."""
    assert Q.method.better is not None
    methods: list[Method] = [Q.method.better]
    is_coherent_sea = Q.problem._has_sources and Q.problem.boundaries and Q._job.coherent
    if is_coherent_sea and not isinstance(Q.method, Parabolic):
        methods.append(Parabolic())
    return methods


def _best_reference(Q: Observable, ys: Float[np.ndarray, "count N"]) -> Observable:
    """Return Q by the best method that supports its problem, planned for the rows of `ys`."""
    refusals = []
    for method in _better_methods(Q):
        try:
            return Q._like(Q._job, method, ys)
        except Unsupported as error:
            refusals.append(str(error))
    if len(refusals) == 1 and not isinstance(Q.method, Parabolic):
        raise Unsupported(refusals[0])
    # Each refusal ends by advising another method, which is no help here, so that part is cut off.
    causes = " ".join(refusal.partition(" Use `")[0] for refusal in refusals)
    raise Unsupported(
        f"No better method can judge {type(Q.method).__name__} here. {causes} Compare it with "
        "another solver, or judge a simpler sea that is like this one."
    )


def _compare(Q: Observable, reference: Observable, ys: Float[np.ndarray, "count N"]) -> ModelError:
    """Return the model error, with one row of its `difference` for each row of `ys`."""
    values = np.array([Q(y) for y in ys], float)
    reference_values = np.array([reference(y) for y in ys], float)
    difference = reference_values - values
    max_difference = abs(difference).max()
    if values.any():
        relative = max_difference / abs(values).max()
    else:
        relative = np.inf if max_difference else 0.0
    return ModelError(float(relative), reference.method, difference, values)

"""What a user must be told about a fit."""

import weakref
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ...observables.observable import Observable
from ..model_error import ModelError, affordable_error
from .descent import Outcome
from .laplace import WIDE, Direction, Laplace
from .objective import Objective, Point

_MOST_NAMED = 3
# Weak directions among more inputs than this are counted, and not named.
_FEW_INPUTS = 12
# The better method costs more than the fit, so its verdict serves all fits that end with values
# of Q this close together.
_SAME_VALUES = 0.05
_verdicts: weakref.WeakKeyDictionary[Observable, tuple[np.ndarray, ModelError | str]] = (
    weakref.WeakKeyDictionary()
)


def describe_weak(
    posterior: Laplace, objective: Objective, names: Sequence[str]
) -> tuple[list[str], list[str]]:
    """The inputs that are weakly determined, and remarks on them."""
    if len(names) <= _FEW_INPUTS or not objective.has_prior:
        leading = [names[int(abs(direction.shares).argmax())] for direction in posterior.weak]
        return leading, _name_directions(posterior.weak, names, objective.has_prior)
    # Among many inputs, a direction that is wider than the best one may still be narrow.
    widths = np.linalg.norm(posterior.root, axis=1) / objective.scale
    weak = [name for name, width in zip(names, widths, strict=True) if width > WIDE]
    fitted, count = posterior.fitted, len(names)
    note = f"The data determines about {fitted:,.0f} combinations of the {count:,} inputs."
    return weak, [
        note + f" {len(weak):,} inputs keep over half of their prior deviation." * bool(weak)
    ]


def _name_directions(
    directions: Sequence[Direction], names: Sequence[str], prior: bool
) -> list[str]:
    notes = []
    for direction in directions[:_MOST_NAMED]:
        order = np.argsort(-abs(direction.shares))
        main = [k for k in order if abs(direction.shares[k]) > 0.3 * abs(direction.shares).max()]
        name = names[main[0]]
        if len(main) > 1:
            terms = [f"{direction.vector[k]:+.2g} {names[k]}" for k in main[:4]]
            name = f"the direction ({', '.join(terms + ['...'] * (len(main) > 4))})"
        if direction.width >= 1 or not prior:
            source = " better than the prior does" if prior else ""
            notes.append(f"The data cannot determine {name}{source}. Add other measurements.")
        else:
            notes.append(
                f"The data determines {name} only weakly: to {100 * direction.width:.2g}% of its "
                f"prior deviation, {direction.contrast:.0f} times less well than the best one."
            )
    if (more := len(directions) - _MOST_NAMED) > 0:
        notes.append(f"{more:,} more directions are as weak: see `weak_directions`.")
    return notes


def describe_rival(
    objective: Objective, best: Point, others: Sequence[Outcome], variance: float
) -> str:
    """Another minimum that fits about as well, which the covariance knows nothing of."""
    hessian = best.hessian(variance)
    for other in sorted(others, key=lambda other: other.point.loss(variance)):
        apart = (other.point.y - best.y) / objective.scale
        close = other.point.loss(variance) < best.loss(variance) + 3
        if not other.trouble and close and apart @ hessian @ apart > 25:
            y = np.array2string(objective.whole(other.point.y), precision=4, threshold=12)
            return (
                f"Another start ended at y = {y}, which fits about as well, and the error bars do "
                "not cover it. Add measurements, or narrow the inputs' range."
            )
    return ""


def describe_model_error(
    Q: Observable, objective: Objective, point: Point, variance: float, posterior: Laplace
) -> tuple[str, bool]:
    """A remark on the method's error at the fit, and whether that spoils the fit."""
    if Q.method.better is None:
        return "", False
    error = _judge(Q, objective.whole(point.y), point.values)
    if isinstance(error, str):
        return f"The model error was not checked: {error}.", False
    assert point.jacobian is not None
    difference = error.difference.ravel()[objective.rows] / objective.noise
    ratio = np.sqrt(np.mean(difference**2) / variance)
    share = np.linalg.norm(difference) / (np.linalg.norm(objective.data / objective.noise) or 1)
    pull = point.jacobian.T @ difference / variance / objective.scale
    shift = posterior.root @ (posterior.root.T @ pull)
    errors = abs(shift) / np.linalg.norm(posterior.root, axis=1)
    judge = f"against {type(error.method).__name__}"
    if objective.known:
        text, spoils = f"The model error, {judge}, is {ratio:.2g} times the noise", ratio > 1
    else:
        # Noise that is estimated from the residuals is as small as the fit can hide the error.
        text = f"The model error, {judge}, is {share:.2%} of the data"
        serious = (errors > 2) & (abs(shift) > 0.25 * objective.scale)
        spoils = share > 0.01 and (ratio > 1 or serious.any())
    if not spoils:
        return f"{text}.", False
    k = errors.argmax()
    bias = f"{list(Q.problem.inputs)[objective.free[k]]} by about {shift[k]:+.2g}"
    return f"{text}. It exceeds the noise and biases the fit: {bias}. {error._cure}", True


def _judge(
    Q: Observable, y: Float[np.ndarray, " N"], values: Float[np.ndarray, " M"]
) -> ModelError | str:
    if Q in _verdicts:
        earlier, verdict = _verdicts[Q]
        if np.all(abs(values - earlier) <= _SAME_VALUES * (abs(earlier) + abs(earlier).mean())):
            return verdict
    _verdicts[Q] = values, affordable_error(Q, y[None])
    return _verdicts[Q][1]

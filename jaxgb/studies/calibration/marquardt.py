"""Damped Gauss-Newton steps, for a Q whose Jacobian comes with each value.

That is a first arrival, which has a kink in y wherever another ray becomes the first. A fit of
hundreds of inputs ends on such kinks, where the Gauss-Newton model still promises a gain that no
step gets. So its distance from the optimum is measured as a root mean square over the inputs.
"""

import numpy as np

from .descent import BLOCKED, CLOSE, NO_START, STALLED, Outcome, exhausted, expand, finish
from .model import Task
from .objective import Objective, Vector

# A fit of more inputs than this has many.
_FEW_INPUTS = 50
# Such a fit has converged if a Gauss-Newton step would move it by this, in posterior deviations.
_CLOSE_RMS = 0.02
# It has too if that is under the first of these, and the last few evaluations have together gained
# no more than a move by the second would.
_CLOSE_ENOUGH_RMS, _STALLED_RMS, _LAST_FEW = 0.4, 0.06, 3
# The damping is in units of the prior's precision. After a step that gained under a quarter of what
# it promised, it rises by this factor, to at least 1. After one that gained three quarters, it falls.
_DAMPING_RISE, _DAMPING_FALL = 6, 3


def levenberg_marquardt(objective: Objective, start: Vector, steps: int) -> Task[Outcome]:
    point = yield from objective.at(start)
    history, gains, damping, count = [point.misfit], [], 0.0, len(start)
    if not point.finite:
        return Outcome(point, 1.0, history, NO_START)

    def is_within(gain: float, rms: float) -> bool:
        return count > _FEW_INPUTS and gain <= count * rms**2 / 2

    while True:
        local = yield from expand(objective, point)
        (low, high), before, blocked = objective.room(point), point, False
        remaining = local.gain(undamped := local.best_step(low, high))
        import os

        os.environ.get("DBG") and print(
            f"loss {point.loss(local.variance):.2f} misfit {point.misfit:.1f} remaining {remaining:.2f} damping {damping:.2g} evals {len(gains)}"
        )
        converged = Outcome(before, local.variance, history, "")
        if local.negligible(remaining, CLOSE) or is_within(remaining, _CLOSE_RMS):
            return converged
        while point is before or gains[-1] == 0:
            has_stalled = len(gains) >= _LAST_FEW and is_within(
                sum(gains[-_LAST_FEW:]), _STALLED_RMS
            )
            if has_stalled and is_within(remaining, _CLOSE_ENOUGH_RMS):
                return converged
            if len(history) > steps:
                return finish(objective, local, history, exhausted(steps))
            damped = local._replace(hessian=local.hessian + damping * np.eye(count))
            step = damped.best_step(low, high) if damping else undamped
            if local.negligible(promised := local.gain(step), CLOSE / 10):
                return finish(objective, local, history, BLOCKED if blocked else STALLED)
            point = yield from objective.step(before, step)
            gains.append(max(before.loss(local.variance) - point.loss(local.variance), 0))
            blocked |= not point.finite
            if gains[-1] < promised / 4:
                damping = max(_DAMPING_RISE * damping, 1)
            elif gains[-1] > 3 * promised / 4:
                damping /= _DAMPING_FALL
        history.append(point.misfit)

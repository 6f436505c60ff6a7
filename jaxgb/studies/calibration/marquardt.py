"""Damped Gauss-Newton steps, for a Q whose Jacobian comes with each value.

That is a first arrival, which has a kink in y wherever another ray becomes the first. A fit of
hundreds of inputs ends on such kinks, where the Gauss-Newton model still promises a gain that no
step gets. So its distance from the optimum is measured as a root mean square over the inputs.
"""

import numpy as np

from .descent import (
    BLOCKED,
    CLOSE,
    NO_START,
    STALLED,
    Outcome,
    Quadratic,
    exhausted,
    expand,
    finish,
)
from .model import Task
from .objective import Objective, Vector

# A fit of more inputs than this has many.
_FEW_INPUTS = 50
# Such a fit has converged if a Gauss-Newton step would move it by this, in posterior deviations.
_CLOSE_RMS = 0.03
# It has too if that is under the first of these, and the last few evaluations have together gained
# no more than a move by the second would, with steps that promised little more.
_CLOSE_ENOUGH_RMS, _STALLED_RMS, _LAST_FEW = 0.4, 0.06, 3
# The damping is in units of the prior's precision, and changes by this factor. It falls after a
# step that gained three quarters of what it promised. After one that gained under a quarter, it
# rises until the next step is at most this fraction as long.
_DAMPING_FACTOR, _SHORTER = 3, 0.5


def _damped_step(
    local: Quadratic, room: tuple[Vector, Vector], damping: float, longest: float
) -> tuple[Vector, float]:
    """The step within the bounds, under the least damping from this one up that keeps it short."""
    while True:
        hessian = local.hessian + np.diag(np.full(len(local.hessian), damping))
        step = local._replace(hessian=hessian).best_step(*room)
        if not (length := float(np.linalg.norm(step))) > longest:
            return step, damping
        damping = max(damping, 1) * max(_DAMPING_FACTOR, length / longest)


def levenberg_marquardt(objective: Objective, start: Vector, steps: int) -> Task[Outcome]:
    point = yield from objective.at(start)
    history, gains, damping, longest, promised = [point.misfit], [], 0.0, np.inf, np.inf
    if not point.finite:
        return Outcome(point, 1.0, history, NO_START)

    def is_within(gain: float, rms: float) -> bool:
        return len(start) > _FEW_INPUTS and gain <= len(start) * rms**2 / 2

    while True:
        local = yield from expand(objective, point)
        room, before, is_blocked = objective.room(point), point, False
        remaining = local.gain(local.best_step(*room))
        converged = Outcome(before, local.variance, history, "")
        if local.negligible(remaining, CLOSE) or is_within(remaining, _CLOSE_RMS):
            return converged
        while point is before or gains[-1] == 0:
            progress = max(sum(gains[-_LAST_FEW:]), promised / 2)
            is_slow = len(gains) >= _LAST_FEW and is_within(progress, _STALLED_RMS)
            if is_slow and is_within(remaining, _CLOSE_ENOUGH_RMS):
                return converged
            if len(history) > steps:
                return finish(objective, local, history, exhausted(steps))
            step, damping = _damped_step(local, room, damping, longest)
            if local.negligible(promised := local.gain(step), CLOSE / 10):
                return finish(objective, local, history, BLOCKED if is_blocked else STALLED)
            point = yield from objective.step(before, step)
            gains.append(max(before.loss(local.variance) - point.loss(local.variance), 0))
            is_blocked |= not point.finite
            longest = _SHORTER * float(np.linalg.norm(step)) if gains[-1] < promised / 4 else np.inf
            damping /= _DAMPING_FACTOR if gains[-1] > 3 * promised / 4 else 1
        history.append(point.misfit)

"""The Levenberg-Marquardt search, for a Q whose whole Jacobian comes with each value.

Such a Q is a first arrival, which has a kink in y wherever another ray becomes the first. A fit of
hundreds of inputs ends on such kinks, where the Gauss-Newton model still predicts a gain that no
step achieves. So its distance from the optimum is measured as a root mean square over the inputs,
in posterior standard deviations.

A `Task` is a generator that yields its requests for Q, the fitted function of the inputs y, so that
`model.py` can evaluate those of all starts in one batch.
"""

import numpy as np

from .descent import (
    BLOCKED,
    GOOD_GAIN_RATIO,
    MIN_STEP_DISTANCE,
    POOR_GAIN_RATIO,
    STALLED,
    TARGET_DISTANCE,
    Outcome,
    Quadratic,
    finish,
    non_finite_start,
    out_of_steps,
    quadratic_at,
)
from .model import Task
from .objective import Objective, Vector

# A fit of up to this many inputs must pass the strict test of `descent.py`. A larger one may pass
# by its root-mean-square distance instead.
_MAX_INPUTS_FOR_STRICT_TEST = 50
# It has converged if a Gauss-Newton step would move it by no more than this.
_TARGET_RMS_DISTANCE = 0.03
# If it has stalled on kinks, it passes within this distance, which is still inside its error bars.
_ACCEPTABLE_RMS_DISTANCE = 0.4
# It has stalled if its recent steps have together gained no more than a move by this would.
_STALLED_RMS_DISTANCE = 0.06
# The number of those recent steps, whether they were accepted or not.
_NUM_RECENT_STEPS = 3
# This fraction of the last step's predicted gain counts as progress too. A long step that fails
# does not show that a shorter one would.
_PREDICTED_GAIN_WEIGHT = 0.5

# The damping, which is in units of the prior's precision, falls by this factor after a good step.
# When it rises, it does so by at least this factor.
_DAMPING_FACTOR = 3
# After a poor step, the damping rises until the next step is at most this fraction as long.
_STEP_SHRINK_FACTOR = 0.5


def levenberg_marquardt(objective: Objective, start: Vector, max_steps: int) -> Task[Outcome]:
    """Minimise the objective from `start`, in at most `max_steps` accepted steps."""
    point = yield from objective.evaluate(start)
    if not point.is_finite:
        return non_finite_start(point)
    history = [point.misfit]
    gains = []
    damping = 0.0
    max_length = np.inf
    predicted_gain = np.inf
    num_inputs = len(start)

    def is_within(gain: float, rms_distance: float) -> bool:
        has_many_inputs = num_inputs > _MAX_INPUTS_FOR_STRICT_TEST
        return has_many_inputs and gain <= num_inputs * rms_distance**2 / 2

    def has_stalled() -> bool:
        if len(gains) < _NUM_RECENT_STEPS:
            return False
        progress = max(sum(gains[-_NUM_RECENT_STEPS:]), _PREDICTED_GAIN_WEIGHT * predicted_gain)
        return is_within(progress, _STALLED_RMS_DISTANCE)

    while True:
        quadratic = yield from quadratic_at(objective, point)
        step_bounds = objective.step_bounds(point)
        remaining_gain = quadratic.predicted_gain(quadratic.best_step(*step_bounds))
        passes_strict_test = quadratic.is_negligible(remaining_gain, TARGET_DISTANCE)
        if passes_strict_test or is_within(remaining_gain, _TARGET_RMS_DISTANCE):
            return Outcome(point, quadratic.variance, history, failure="")

        # Raise the damping until a step lowers the loss.
        is_blocked = False
        while True:
            if has_stalled() and is_within(remaining_gain, _ACCEPTABLE_RMS_DISTANCE):
                return Outcome(point, quadratic.variance, history, failure="")
            if len(history) > max_steps:
                return finish(objective, quadratic, history, out_of_steps(max_steps))
            step, damping = _damped_step(quadratic, step_bounds, damping, max_length)
            predicted_gain = quadratic.predicted_gain(step)
            if quadratic.is_negligible(predicted_gain, MIN_STEP_DISTANCE):
                # Rounding may hide the gain of a short step before `has_stalled` can tell, as in
                # float32. That is the same stall, and it is judged by the same distance.
                if not is_blocked and is_within(remaining_gain, _ACCEPTABLE_RMS_DISTANCE):
                    return Outcome(point, quadratic.variance, history, failure="")
                return finish(objective, quadratic, history, BLOCKED if is_blocked else STALLED)

            trial = yield from objective.take_step(point, step)
            gain = max(point.loss(quadratic.variance) - trial.loss(quadratic.variance), 0)
            gains.append(gain)
            is_blocked = is_blocked or not trial.is_finite
            if gain < POOR_GAIN_RATIO * predicted_gain:
                max_length = _STEP_SHRINK_FACTOR * float(np.linalg.norm(step))
            else:
                max_length = np.inf
            if gain > GOOD_GAIN_RATIO * predicted_gain:
                damping /= _DAMPING_FACTOR
            if gain != 0:
                break
        point = trial
        history.append(point.misfit)


def _damped_step(
    quadratic: Quadratic, step_bounds: tuple[Vector, Vector], damping: float, max_length: float
) -> tuple[Vector, float]:
    """Raise `damping` until the step within the bounds is short enough, and return both."""
    while True:
        hessian = quadratic.hessian + np.diag(np.full(len(quadratic.hessian), damping))
        step = quadratic._replace(hessian=hessian).best_step(*step_bounds)
        length = float(np.linalg.norm(step))
        # In this form, a length that is NaN ends the loop too.
        if not length > max_length:
            return step, damping
        damping = max(damping, 1) * max(_DAMPING_FACTOR, length / max_length)

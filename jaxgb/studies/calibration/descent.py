"""What the searches share: the Gauss-Newton model of the loss, and the test of convergence.

A search minimises the objective from one start, and returns an `Outcome`. There are three, in
`quasi_newton.py`, `marquardt.py` and `optax_search.py`. The *gain* of a step is the fall of the
loss. A point that is d posterior standard deviations from the optimum has d²/2 left to gain, which
is how distances are measured here.

Whatever the search, a fit has converged only if a Gauss-Newton step within the bounds would gain
next to nothing. A search that is blocked by NaN, or merely slow, cannot pass that test.

A `Task` is a generator that yields its requests for Q, the fitted function of the inputs y, so that
`model.py` can evaluate those of all starts in one batch.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float

from ...runtime.checks import real_dtype
from .model import Task
from .objective import Objective, Point, Vector

# A search aims to end within this many posterior standard deviations of the optimum.
TARGET_DISTANCE = 1e-3
# A search that can get no further still passes within this distance, far inside its error bars.
_ACCEPTABLE_DISTANCE = 0.2
# A search has stalled once its steps are cut down to this distance, well below its target.
MIN_STEP_DISTANCE = TARGET_DISTANCE / 10

# As usual in trust-region methods, a step is poor if it gains under this fraction of what the model
# predicted, and the next one must be shorter.
POOR_GAIN_RATIO = 0.25
# A step is good if it gains over this fraction, and the next one may be longer.
GOOD_GAIN_RATIO = 0.75
# In reverse mode a Jacobian costs one pass for each measurement. A search that can do without it
# takes that many steps before it renews it, and at least this many.
MIN_STEPS_PER_JACOBIAN = 10

# Exact data has no noise against which to measure a distance. Data counts as exact if its mean
# squared residual, relative to its own mean square, is below this.
_EXACT_DATA_MISFIT = 1e-6
# A fit to exact data passes if no scaled input would move by as much as this.
_EXACT_DATA_MAX_STEP = 1e-3

# A ridge on the Hessian keeps rounding errors from moving what the data does not determine.
# Relative to the diagonal it is this times √inputs, for the rounding of a float64 factorisation.
_FACTORISATION_RIDGE = 1e-13
# It is at least this many machine epsilons, for the rounding of a Jacobian from float32.
_RIDGE_EPSILONS = 1e-3
# A uniform prior has no curvature, so this much is added, in units of the prior's precision.
_ABSOLUTE_RIDGE_WITH_PRIOR = 1e-6
# Without a prior the inputs have no natural unit, so this only keeps the diagonal from being zero.
_ABSOLUTE_RIDGE_WITHOUT_PRIOR = 1e-100

# The projected Newton method may need two iterations for each input, one to reach a bound and one
# to leave it. It gets this many more.
_EXTRA_PROJECTED_ITERATIONS = 4
# Each iteration factorises the Hessian, so with many inputs they are limited to this number.
_MAX_PROJECTED_ITERATIONS = 60
# The fractions of a Newton step that it tries.
_PROJECTED_STEP_LENGTHS = 0.5 ** np.arange(8)
# A factor just above rounding. A step is lengthened by it, so that it surely reaches its bound, and
# a gain must rise by more than it to count.
_ABOVE_ROUNDING = 1 + 1e-12

NON_FINITE_START = "Q or its gradient is not finite at the start. Give another `start`."
BLOCKED = "Q or its gradient is NaN where the search must go. Narrow the inputs' range."
STALLED = (
    "No step lowers the misfit as the gradient promises: Q has kinks, or errors larger than the "
    "noise. Give the true `noise`, lower the method's `tol`, or try more `starts`."
)


def out_of_steps(max_steps: int) -> str:
    return f"It reached max_steps={max_steps}. Raise that, or go on with `start=fit.y`."


class Outcome(NamedTuple):
    """The result of a search from one start.

    Attributes:
        point: Where it ended.
        variance: The variance of the residuals there.
        history: The misfit at the start and after each step.
        failure: Why it did not converge, as a message for the user. It is empty if it did.
    """

    point: Point
    variance: float
    history: list[float]
    failure: str


class Quadratic(NamedTuple):
    """The Gauss-Newton model of the loss at a point: loss + gradient·step + step·hessian·step/2.

    A gain below `rounding_error` cannot be told from none.
    """

    point: Point
    variance: float
    gradient: Vector
    hessian: Float[np.ndarray, "free free"]
    rounding_error: float

    def predicted_gain(self, step: Vector) -> float:
        return -float(step @ (self.gradient + self.hessian @ step / 2))

    def is_negligible(self, gain: float, distance: float) -> bool:
        """Return whether `gain` is no more than what is left at this `distance` from an optimum."""
        return gain <= distance**2 / 2 + self.rounding_error

    def best_step(self, low: Vector, high: Vector) -> Vector:
        """Return the step between `low` and `high` that gains most, by projected Newton steps."""
        step = self._unconstrained_step()
        if ((low <= step) & (step <= high)).all():
            return step

        step = np.zeros_like(low)
        max_iterations = min(2 * len(low) + _EXTRA_PROJECTED_ITERATIONS, _MAX_PROJECTED_ITERATIONS)
        for _ in range(max_iterations):
            gradient = self.gradient + self.hessian @ step
            direction = self._feasible_direction(gradient, low - step, high - step)
            is_moving = direction != 0
            gaps = np.where(direction > 0, high, low)[is_moving] - step[is_moving]
            length_to_bound = np.min(gaps / direction[is_moving], initial=1) * _ABOVE_ROUNDING
            trials = [
                np.clip(step + length * direction, low, high)
                for length in (length_to_bound, *_PROJECTED_STEP_LENGTHS)
            ]
            best_trial = max(trials, key=self.predicted_gain)
            if self.predicted_gain(best_trial) <= self.predicted_gain(step) * _ABOVE_ROUNDING:
                break
            step = best_trial
        return step

    def _unconstrained_step(self) -> Vector:
        # NumPy factorises, since SciPy has other threads, and the two sets would fight for cores.
        lower = np.linalg.cholesky(self.hessian)
        return -scipy.linalg.cho_solve((lower, True), self.gradient, check_finite=False)

    def _feasible_direction(self, gradient: Vector, low: Vector, high: Vector) -> Vector:
        """Return the Newton direction, with every input held still that it would push out."""
        is_movable = are_movable(gradient, low, high)
        while is_movable.any():
            factor = scipy.linalg.cho_factor(self.hessian[np.ix_(is_movable, is_movable)])
            direction = np.zeros_like(low)
            direction[is_movable] = -scipy.linalg.cho_solve(factor, gradient[is_movable])
            is_pushed_out = is_movable & ~are_movable(-direction, low, high)
            if not is_pushed_out.any():
                return direction
            is_movable = is_movable & ~is_pushed_out
        return np.zeros_like(low)


def are_movable(gradient: Vector, low: Vector, high: Vector) -> Bool[np.ndarray, " free"]:
    """Return which inputs a step along −gradient does not press against a bound.

    `low` and `high` are the steps to the bounds, so they are 0 for an input that is on one.
    """
    is_pressed_down = (low >= 0) & (gradient > 0)
    is_pressed_up = (high <= 0) & (gradient < 0)
    return ~(is_pressed_down | is_pressed_up)


def quadratic_at(objective: Objective, point: Point) -> Task[Quadratic]:
    """Return the Gauss-Newton model at `point`, with a ridge that makes it positive definite."""
    point = yield from objective.linearise(point)
    variance = objective.variance(point)
    hessian = point.hessian(variance)
    relative_ridge = max(
        _FACTORISATION_RIDGE * np.sqrt(len(hessian)), _RIDGE_EPSILONS * np.finfo(real_dtype()).eps
    )
    absolute_ridge = (
        _ABSOLUTE_RIDGE_WITH_PRIOR if objective.has_prior else _ABSOLUTE_RIDGE_WITHOUT_PRIOR
    )
    return Quadratic(
        point=point,
        variance=variance,
        gradient=point.gradient(variance),
        hessian=hessian + np.diag(relative_ridge * hessian.diagonal() + absolute_ridge),
        rounding_error=objective.rounding_error(point, variance),
    )


def is_near_optimum(objective: Objective, quadratic: Quadratic, distance: float) -> bool:
    """Return whether the model's minimum within the bounds is at most `distance` away."""
    step = quadratic.best_step(*objective.step_bounds(quadratic.point))
    return quadratic.is_negligible(quadratic.predicted_gain(step), distance)


def non_finite_start(point: Point) -> Outcome:
    """Return the outcome of a search that could not begin."""
    return Outcome(point, variance=1.0, history=[point.misfit], failure=NON_FINITE_START)


def finish(
    objective: Objective, quadratic: Quadratic, history: list[float], failure: str
) -> Outcome:
    """End a search at the model's point. `failure` is reported only if that is no optimum."""
    point = quadratic.point
    converged = is_near_optimum(objective, quadratic, _ACCEPTABLE_DISTANCE)
    if not converged and not objective.is_noise_known:
        is_data_exact = point.misfit < _EXACT_DATA_MISFIT * len(objective.rows)
        if is_data_exact:
            step = quadratic.best_step(*objective.step_bounds(point))
            converged = abs(step).max() < _EXACT_DATA_MAX_STEP
    return Outcome(point, quadratic.variance, history, failure="" if converged else failure)

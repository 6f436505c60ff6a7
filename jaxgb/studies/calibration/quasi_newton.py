"""The default search: L-BFGS, in inputs that make the Gauss-Newton Hessian the identity.

Each round builds a Gauss-Newton model, and takes one step of it in a trust region, which also finds
the active bounds. While such steps work well and the Jacobian comes with each value, the next round
begins at once, as in Fletcher and Xu's hybrid method. Otherwise L-BFGS goes on from there, with the
model's Hessian as its preconditioner.

A `Task` is a generator that yields its requests for evaluations, which `model.py` answers.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy

from ...runtime.checks import real_dtype
from .descent import (
    BLOCKED,
    GOOD_GAIN_RATIO,
    MIN_STEP_DISTANCE,
    MIN_STEPS_PER_JACOBIAN,
    POOR_GAIN_RATIO,
    STALLED,
    TARGET_DISTANCE,
    Outcome,
    Quadratic,
    are_movable,
    finish,
    is_near_optimum,
    non_finite_start,
    out_of_steps,
    quadratic_at,
)
from .model import Task
from .objective import Objective, Point, Vector

# The first trust region lets each input move by this many prior standard deviations, which is most
# of the way from the middle of a uniform prior to its ends.
_INITIAL_RADIUS = 1.5
# The radius becomes a poor step's length divided by this, or a good step's length times this.
_RADIUS_FACTOR = 3
# A step is accepted if it gains this fraction of the prediction: the usual Armijo constant.
_MIN_GAIN_RATIO = 1e-4
# Gauss-Newton is slow if a step leaves more than this fraction of the misfit. That is the sign of
# large residuals, whose curvature its Hessian lacks.
_SLOW_MISFIT_RATIO = 0.8
# A slow step hands over to L-BFGS only if its gain also missed the prediction by this fraction.
_MAX_PREDICTION_ERROR = 0.3
# L-BFGS stops a little inside the target distance, so that the next test of convergence passes.
_LBFGS_DISTANCE = TARGET_DISTANCE / 2
# The fractions of its step that L-BFGS tries. If both fail, a new model takes over.
_LBFGS_STEP_LENGTHS = (1, 0.25)


def quasi_newton(objective: Objective, start: Vector, max_steps: int) -> Task[Outcome]:
    """Minimise the objective from `start`, in at most `max_steps` accepted steps."""
    point = yield from objective.evaluate(start)
    if not point.is_finite:
        return non_finite_start(point)
    history = [point.misfit]
    radius = _INITIAL_RADIUS
    has_jacobian = point.jacobian is not None

    while True:
        quadratic = yield from quadratic_at(objective, point)
        if len(history) > max_steps or is_near_optimum(objective, quadratic, TARGET_DISTANCE):
            return finish(objective, quadratic, history, out_of_steps(max_steps))

        # Shrink the trust region until a Gauss-Newton step lowers the loss.
        previous = point
        low, high = objective.step_bounds(previous)
        is_blocked = False
        while True:
            step = quadratic.best_step(np.maximum(low, -radius), np.minimum(high, radius))
            predicted_gain = quadratic.predicted_gain(step)
            if quadratic.is_negligible(predicted_gain, MIN_STEP_DISTANCE):
                return finish(objective, quadratic, history, BLOCKED if is_blocked else STALLED)
            point = yield from objective.take_step(previous, step)
            gain = previous.loss(quadratic.variance) - point.loss(quadratic.variance)
            if gain < POOR_GAIN_RATIO * predicted_gain:
                radius = abs(step).max() / _RADIUS_FACTOR
                is_blocked = is_blocked or not point.is_finite
            elif gain > GOOD_GAIN_RATIO * predicted_gain:
                radius = max(radius, _RADIUS_FACTOR * abs(step).max())
            if gain > _MIN_GAIN_RATIO * predicted_gain:
                break
        history.append(point.misfit)

        if not has_jacobian or (
            point.misfit > _SLOW_MISFIT_RATIO * previous.misfit
            and abs(gain / predicted_gain - 1) > _MAX_PREDICTION_ERROR
        ):
            steps_per_round = max(MIN_STEPS_PER_JACOBIAN, len(objective.rows))
            steps_left = max_steps + 1 - len(history)
            point = yield from _lbfgs(
                objective,
                quadratic,
                point,
                radius=radius,
                max_steps=min(steps_per_round, steps_left),
                history=history,
            )


@functools.cache
def _compiled_lbfgs() -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Return the `init` and the `update` of optax's L-BFGS, starting from the identity."""
    import optax

    transformation = optax.scale_by_lbfgs(scale_init_precond=False)
    return jax.jit(transformation.init), jax.jit(transformation.update)


def _lbfgs(
    objective: Objective,
    quadratic: Quadratic,
    point: Point,
    *,
    radius: float,
    max_steps: int,
    history: list[float],
) -> Task[Point]:
    """Take L-BFGS steps while they succeed and meet no bound, and return the last point.

    Args:
        objective: What is minimised.
        quadratic: The model at the point before `point`. Its Hessian is the preconditioner.
        point: Where to begin.
        radius: The largest change of a scaled input in one step.
        max_steps: The largest number of steps.
        history: The search's misfits, to which those of these steps are appended.
    """
    init, update = _compiled_lbfgs()
    variance = quadratic.variance
    is_movable = are_movable(point.gradient(variance), *objective.step_bounds(point))
    if not is_movable.any():
        return point
    # With the Hessian RᵀR, L-BFGS works on z = R·displacement, where the gradient is R⁻ᵀ·gradient.
    root = scipy.linalg.cholesky(quadratic.hessian[np.ix_(is_movable, is_movable)])

    def propose_step(current: Point, state: Any) -> tuple[Vector, Any]:
        displacement = (current.y - quadratic.point.y) / objective.scale
        gradient = current.gradient(variance)
        # The inputs on bounds stay in as zeros, so that only one length is ever compiled.
        z = np.zeros(len(is_movable), real_dtype())
        z_gradient = np.zeros(len(is_movable), real_dtype())
        z[is_movable] = root @ displacement[is_movable]
        z_gradient[is_movable] = scipy.linalg.solve_triangular(root, gradient[is_movable], trans=1)
        if state is None:
            state = init(z)
        z_ascent, state = update(z_gradient, state, z)
        step = np.zeros(len(is_movable))
        step[is_movable] = -scipy.linalg.solve_triangular(root, np.nan_to_num(z_ascent)[is_movable])
        return step, state

    # Showing L-BFGS the model's own point first lets it learn from the Gauss-Newton step.
    _, state = propose_step(quadratic.point, state=None)
    for _ in range(max_steps):
        step, state = propose_step(point, state)
        step *= radius / max(abs(step).max(), radius)
        clipped_step = np.clip(step, *objective.step_bounds(point))
        predicted_gain = -point.gradient(variance) @ clipped_step
        if quadratic.is_negligible(predicted_gain, _LBFGS_DISTANCE):
            break
        for length in _LBFGS_STEP_LENGTHS:
            trial = yield from objective.take_step(point, length * clipped_step)
            gain = point.loss(variance) - trial.loss(variance)
            if gain > _MIN_GAIN_RATIO * length * predicted_gain:
                break
        else:
            return point
        point = trial
        history.append(point.misfit)
        has_met_bound = (clipped_step != step).any()
        if has_met_bound:
            break
    return point

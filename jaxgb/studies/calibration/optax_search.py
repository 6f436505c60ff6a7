"""A search by the user's own optax optimizer, projected on the bounds.

The optimizer sees u, the displacement from the start in prior standard deviations, and a loss that
is scaled so that its largest curvature starts at 1. So a learning rate means the same in any units.
The Gauss-Newton model of `descent.py` gives that scale, and decides when to stop. Without priors,
an input's unit is the largest size of its starts, or 1 if they are all 0. The learning rate then
depends on the starts, and for an input that starts at 0, on its units.

A `Task` is a generator that yields its requests for Q, the fitted function of the inputs y, so that
`model.py` can evaluate those of all starts in one batch.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...runtime.checks import as_leaf, real_dtype
from .descent import (
    BLOCKED,
    MIN_STEPS_PER_JACOBIAN,
    TARGET_DISTANCE,
    Outcome,
    are_movable,
    finish,
    is_near_optimum,
    non_finite_start,
    out_of_steps,
    quadratic_at,
)
from .model import Task
from .objective import Objective, Point, Vector
from .prior import Prior

# First-order optimizers close in slowly, so they stop further from the optimum than the others.
_STOPPING_DISTANCE = 10 * TARGET_DISTANCE
# The loss is divided by its curvature, but by no less than this, in case it is flat at the start.
_MIN_CURVATURE = 1e-30
# A step that ends where Q is not finite is tried again at these fractions of its length.
_STEP_LENGTHS = 0.25 ** np.arange(12)

_NON_FINITE_STEP = "The optimizer's step is not finite. Lower its learning rate."


class _ScaledLoss(eqx.Module):
    """The scaled loss as a JAX function of u, for optimizers whose line search evaluates it.

    Attributes:
        values_at: Q as a vector, as a function of all the inputs.
        start: All the inputs, at u = 0.
        curvature: The largest curvature of variance·loss at the start.

    The other attributes are those of the `Objective`.
    """

    values_at: Callable[[Array], Array]
    start: Float[Array, " N"]
    free: Int[Array, " free"]
    scale: Float[Array, " free"]
    low: Float[Array, " free"]
    high: Float[Array, " free"]
    rows: Int[Array, " rows"]
    data: Float[Array, " rows"]
    noise: Float[Array, " rows"]
    prior: Prior
    curvature: Float[np.ndarray, ""]
    variance: Float[np.ndarray, ""]

    def __call__(self, u: Float[Array, " free"]) -> Float[Array, ""]:
        y = self.start[self.free] + u * self.scale
        # `clip` would halve the gradient on a bound.
        y = jnp.where(y < self.low, self.low, jnp.where(y > self.high, self.high, y))
        values = self.values_at(self.start.at[self.free].set(y))
        residuals = (values[self.rows] - self.data) / self.noise
        return (jnp.sum(residuals**2) / 2 + self.variance * self.prior(y).sum()) / self.curvature


@eqx.filter_jit
def _update(
    optimizer: Any, state: Any, u: Any, *, value: Any, gradient: Any, loss: _ScaledLoss
) -> tuple[Any, Any]:
    """Return the optimizer's next step in u, and its new state."""
    import optax

    return optax.with_extra_args_support(optimizer).update(
        gradient, state, u, value=value, grad=gradient, value_fn=lambda u: loss(u)
    )


def optax_search(
    objective: Objective,
    start: Vector,
    max_steps: int,
    *,
    optimizer: Any,
    values_at: Callable[[Array], Array],
) -> Task[Outcome]:
    """Minimise the objective by an optax `optimizer`, and end at the best point that it visits.

    Args:
        objective: What is minimised.
        start: The first values of the free inputs.
        max_steps: The largest number of steps.
        optimizer: Any optax gradient transformation.
        values_at: Q as a JAX function from all the inputs to a vector, for line searches.
    """
    point = yield from objective.evaluate(start)
    if not point.is_finite:
        return non_finite_start(point)
    best = point
    history = [point.misfit]
    origin = point.y
    # A check of convergence needs the Jacobian. If that comes with each value, every step can be
    # checked. Otherwise it costs one reverse pass for each measurement, so the checks are spaced to
    # cost no more than the steps between them.
    if point.jacobian is not None:
        steps_per_check = 1
    else:
        steps_per_check = max(MIN_STEPS_PER_JACOBIAN, len(objective.rows))

    quadratic = yield from quadratic_at(objective, point)
    largest_eigenvalue = np.linalg.eigvalsh(quadratic.hessian)[-1]
    curvature = max(largest_eigenvalue * quadratic.variance, _MIN_CURVATURE)
    make_loss = functools.partial(
        _ScaledLoss,
        values_at=values_at,
        start=jnp.asarray(objective.with_fixed_inputs(origin)),
        free=jnp.asarray(objective.free),
        scale=jnp.asarray(objective.scale),
        low=jnp.asarray(objective.low),
        high=jnp.asarray(objective.high),
        rows=jnp.asarray(objective.rows),
        data=jnp.asarray(objective.data),
        noise=jnp.asarray(objective.noise),
        prior=objective.prior,
        curvature=as_leaf(curvature),
    )
    state = _initial_state(optimizer, len(origin))

    # `finish` clears any failure if the best point is an optimum, as after the first `break` below.
    failure = out_of_steps(max_steps)
    for step_index in range(max_steps):
        if step_index % steps_per_check == 0 and best is point:
            if step_index > 0:
                quadratic = yield from quadratic_at(objective, point)
            if is_near_optimum(objective, quadratic, _STOPPING_DISTANCE):
                break

        variance = quadratic.variance
        gradient = point.gradient(variance)
        # The mask zeroes the gradient of the inputs that are pressed against a bound.
        projected_gradient = gradient * are_movable(gradient, *objective.step_bounds(point))
        u = (point.y - origin) / objective.scale
        step, state = _update(
            optimizer,
            state,
            as_leaf(u),
            value=as_leaf(point.loss(variance) * variance / curvature),
            gradient=as_leaf(projected_gradient * variance / curvature),
            loss=make_loss(variance=as_leaf(variance)),
        )
        step = np.asarray(step, np.float64)
        if not np.isfinite(step).all():
            failure = _NON_FINITE_STEP
            break
        next_point = yield from _first_finite_point(objective, point, step)
        if next_point is None:
            failure = BLOCKED
            break
        point = next_point
        if point.loss(variance) <= best.loss(variance):
            best = point
        history.append(point.misfit)

    # Adding the Jacobian makes a new `Point`, but keeps the same array y.
    if best.y is not quadratic.point.y:
        quadratic = yield from quadratic_at(objective, best)
    return finish(objective, quadratic, history, failure)


def _initial_state(optimizer: Any, num_free: int) -> Any:
    state = optimizer.init(jnp.zeros(num_free, real_dtype()))

    # A weak type in the first state would compile the update twice.
    def without_weak_type(leaf: Any) -> Any:
        return np.asarray(leaf) if getattr(leaf, "weak_type", False) else leaf

    return jax.tree.map(without_weak_type, state)


def _first_finite_point(objective: Objective, point: Point, step: Vector) -> Task[Point | None]:
    """Shorten `step` until the objective is finite at its end. Return None if it never is."""
    for length in _STEP_LENGTHS:
        trial = yield from objective.take_step(point, length * step)
        if trial.is_finite:
            return trial
    return None

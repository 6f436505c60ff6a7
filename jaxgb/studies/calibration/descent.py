"""Minimising the objective from one start.

Whatever the optimizer, a fit has converged only if a Gauss-Newton step within the bounds would
gain next to nothing. A search that is blocked by NaN, or merely slow, cannot pass that test.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from ...runtime.checks import as_leaf, real_dtype
from .model import Task
from .objective import Objective, Point, Vector

# The distance to the optimum, in posterior deviations: what is sought, and what still passes if
# the search can get no further.
CLOSE, CLOSE_ENOUGH = 1e-3, 0.2
_ROUND = 10


class Outcome(NamedTuple):
    """`trouble` is empty if the search converged. `history` holds each step's misfit."""

    point: Point
    variance: float
    history: list[float]
    trouble: str


class Quadratic(NamedTuple):
    """The Gauss-Newton model of the loss at a point."""

    point: Point
    variance: float
    gradient: Vector
    hessian: Float[np.ndarray, "free free"]
    rounding: float

    def gain(self, step: Vector) -> float:
        return -float(step @ (self.gradient + self.hessian @ step / 2))

    def negligible(self, gain: float, distance: float) -> bool:
        return gain <= distance**2 / 2 + self.rounding

    def newton_step(self) -> Vector:
        # NumPy's, since SciPy has other threads, and the two sets would fight for the cores.
        lower = np.linalg.cholesky(self.hessian)
        return -scipy.linalg.cho_solve((lower, True), self.gradient, check_finite=False)

    def best_step(self, low: Vector, high: Vector) -> Vector:
        """The minimum on a box, by projected Newton steps."""
        step = self.newton_step()
        if ((low <= step) & (step <= high)).all():
            return step
        step = np.zeros_like(low)
        for _ in range(min(2 * len(low) + 4, 60)):
            slope = self.gradient + self.hessian @ step
            loose, move = _loose(slope, low - step, high - step), np.zeros_like(low)
            while loose.any():
                factor = scipy.linalg.cho_factor(self.hessian[np.ix_(loose, loose)])
                move[loose] = -scipy.linalg.cho_solve(factor, slope[loose])
                if not (pushing := loose & ~_loose(-move, low - step, high - step)).any():
                    break
                loose, move = loose & ~pushing, np.zeros_like(low)
            room = np.where(move > 0, high, low)[move != 0] - step[move != 0]
            first = np.min(room / move[move != 0], initial=1) * (1 + 1e-12)
            trials = [np.clip(step + t * move, low, high) for t in (first, *0.5 ** np.arange(8))]
            best = max(trials, key=self.gain)
            if self.gain(best) <= self.gain(step) * (1 + 1e-12):
                break
            step = best
        return step


def _loose(gradient: Vector, low: Vector, high: Vector) -> np.ndarray:
    """The inputs that descent does not press against a bound."""
    return ~(((low >= 0) & (gradient > 0)) | ((high <= 0) & (gradient < 0)))


def expand(objective: Objective, point: Point) -> Task[Quadratic]:
    point = yield from objective.linearise(point)
    variance = objective.variance(point)
    hessian = point.hessian(variance)
    # The ridge keeps rounding errors from moving what the data does not determine.
    ridge = (
        max(1e-13 * np.sqrt(len(hessian)), 1e-3 * np.finfo(real_dtype()).eps) * hessian.diagonal()
    )
    hessian = hessian + np.diag(ridge + (1e-6 if objective.has_prior else 1e-100))
    rounding = objective.rounding(point, variance)
    return Quadratic(point, variance, point.gradient(variance), hessian, rounding)


def _within(objective: Objective, local: Quadratic, distance: float) -> bool:
    return local.negligible(local.gain(local.best_step(*objective.room(local.point))), distance)


def finish(objective: Objective, local: Quadratic, history: list[float], why: str) -> Outcome:
    settled = _within(objective, local, CLOSE_ENOUGH)
    if not (settled or objective.known):
        # Exact data has no noise against which to measure the distance.
        exact = local.point.misfit < 1e-6 * len(objective.rows)
        settled = exact and abs(local.best_step(*objective.room(local.point))).max() < 1e-3
    return Outcome(local.point, local.variance, history, "" if settled else why)


NO_START = "Q or its gradient is not finite at the start. Give another `start`."
BLOCKED = "Q or its gradient is NaN where the search must go. Narrow the inputs' range."
STALLED = (
    "No step lowers the misfit as the gradient promises: Q has kinks, or errors larger than the "
    "noise. Give the true `noise`, lower the method's `tol`, or try more `starts`."
)


def exhausted(steps: int) -> str:
    return f"It reached max_steps={steps}. Raise that, or go on with `start=fit.y`."


def quasi_newton(objective: Objective, start: Vector, steps: int) -> Task[Outcome]:
    """L-BFGS, on inputs that are scaled so that the Gauss-Newton Hessian is the identity.

    Each scaling begins with a Gauss-Newton step in a trust region, which also finds the active
    bounds. While that works well and the Jacobian is free, it is renewed at once, as in Fletcher
    and Xu's hybrid method.
    """
    point = yield from objective.at(start)
    history, radius = [point.misfit], 1.5
    if not point.finite:
        return Outcome(point, 1.0, history, NO_START)
    free_jacobian = point.jacobian is not None
    while True:
        local = yield from expand(objective, point)
        if len(history) > steps or _within(objective, local, CLOSE):
            return finish(objective, local, history, exhausted(steps))
        (low, high), before, blocked = objective.room(point), point, False
        while True:
            step = local.best_step(np.maximum(low, -radius), np.minimum(high, radius))
            if local.negligible(promised := local.gain(step), CLOSE / 10):
                return finish(objective, local, history, BLOCKED if blocked else STALLED)
            point = yield from objective.step(before, step)
            gain = before.loss(local.variance) - point.loss(local.variance)
            if gain < 0.25 * promised:
                radius, blocked = abs(step).max() / 3, blocked or not point.finite
            elif gain > 0.75 * promised:
                radius = max(radius, 3 * abs(step).max())
            if gain > 1e-4 * promised:
                break
        history.append(point.misfit)
        if not free_jacobian or (
            point.misfit > 0.8 * before.misfit and abs(gain / promised - 1) > 0.3
        ):
            count = min(max(_ROUND, len(objective.rows)), steps + 1 - len(history))
            point = yield from _lbfgs(objective, local, point, radius, count, history)


@functools.cache
def _lbfgs_rule() -> tuple[Callable[..., Any], Callable[..., Any]]:
    import optax

    rule = optax.scale_by_lbfgs(scale_init_precond=False)
    return jax.jit(rule.init), jax.jit(rule.update)


def _lbfgs(
    objective: Objective,
    local: Quadratic,
    point: Point,
    radius: float,
    count: int,
    history: list[float],
) -> Task[Point]:
    """Up to `count` steps under the scaling of `local`, while they succeed and meet no bound."""
    (init, update), variance = _lbfgs_rule(), local.variance
    loose = _loose(point.gradient(variance), *objective.room(point))
    if not loose.any():
        return point
    root = scipy.linalg.cholesky(local.hessian[np.ix_(loose, loose)])

    def direction(at: Point, state: Any) -> tuple[Vector, Any]:
        # Padded to one length, which is then compiled once.
        z, slope = np.zeros((2, len(loose)), real_dtype())
        z[loose] = root @ ((at.y - local.point.y) / objective.scale)[loose]
        slope[loose] = scipy.linalg.solve_triangular(root, at.gradient(variance)[loose], trans=1)
        move, state = update(slope, init(z) if state is None else state, z)
        step = np.zeros(len(loose))
        step[loose] = -scipy.linalg.solve_triangular(root, np.nan_to_num(move)[loose])
        return step, state

    state = direction(local.point, None)[1]
    for _ in range(count):
        step, state = direction(point, state)
        step *= radius / max(abs(step).max(), radius)
        inside = np.clip(step, *objective.room(point))
        promised = -point.gradient(variance) @ inside
        if local.negligible(promised, CLOSE / 2):
            break
        for length in 1, 0.25:
            trial = yield from objective.step(point, length * inside)
            if point.loss(variance) - trial.loss(variance) > 1e-4 * length * promised:
                break
        else:
            break
        point = trial
        history.append(point.misfit)
        if (inside != step).any():
            break
    return point


class _Loss(eqx.Module):
    """The scaled loss in JAX, for optimizers whose line search evaluates it themselves."""

    values: Callable[[Array], Array]
    arrays: dict[str, Any]
    prior: Any

    def __call__(self, u: Float[Array, " free"]) -> Float[Array, ""]:
        a = self.arrays
        y = a["y"][a["free"]] + u * a["scale"]
        # `clip` would halve the gradient on a bound.
        y = jnp.where(y < a["low"], a["low"], jnp.where(y > a["high"], a["high"], y))
        residuals = (self.values(a["y"].at[a["free"]].set(y))[a["rows"]] - a["data"]) / a["noise"]
        return (jnp.sum(residuals**2) / 2 + a["variance"] * self.prior(y).sum()) / a["size"]


@eqx.filter_jit
def _update(optimizer: Any, state: Any, u: Array, value: Array, gradient: Array, loss: _Loss):
    import optax

    extra = {"value": value, "grad": gradient, "value_fn": lambda u: loss(u)}
    return optax.with_extra_args_support(optimizer).update(gradient, state, u, **extra)


def follow(
    optimizer: Any,
    values: Callable[[Array], Array],
    objective: Objective,
    start: Vector,
    steps: int,
) -> Task[Outcome]:
    """Any optax optimizer, projected on the bounds.

    It sees inputs in prior deviations, and a loss whose largest curvature starts at 1, so that a
    learning rate means the same in any units.
    """
    best = point = yield from objective.at(start)
    history, origin, dtype = [point.misfit], point.y, real_dtype()
    if not point.finite:
        return Outcome(point, 1.0, history, NO_START)
    interval = 1 if point.jacobian is not None else max(_ROUND, len(objective.rows))
    local = yield from expand(objective, point)
    size = max(np.linalg.eigvalsh(local.hessian)[-1] * local.variance, 1e-30)
    names = "free", "scale", "low", "high", "rows", "data", "noise"
    arrays = {name: jnp.asarray(getattr(objective, name)) for name in names}
    arrays |= {"y": jnp.asarray(objective.whole(origin)), "size": np.asarray(size, dtype)}
    state, why = optimizer.init(jnp.zeros(len(origin), dtype)), exhausted(steps)
    # A weak type in the first state would compile the update twice.
    state = jax.tree.map(lambda a: np.asarray(a) if getattr(a, "weak_type", 0) else a, state)
    for k in range(steps):
        if k % interval == 0 and best is point:
            local = local if k == 0 else (yield from expand(objective, point))
            if _within(objective, local, 10 * CLOSE):
                break
        variance, gradient = local.variance, point.gradient(local.variance)
        gradient = gradient * _loose(gradient, *objective.room(point)) * variance / size
        u = (point.y - origin) / objective.scale
        given = u, point.loss(variance) * variance / size, gradient
        loss = _Loss(values, arrays | {"variance": np.asarray(variance, dtype)}, objective.prior)
        step, state = _update(optimizer, state, *map(as_leaf, given), loss)
        if not np.isfinite(step := np.asarray(step, np.float64)).all():
            why = "The optimizer's step is not finite. Lower its learning rate."
            break
        for length in 0.25 ** np.arange(12):
            if (trial := (yield from objective.step(point, length * step))).finite:
                break
        else:
            why = BLOCKED
            break
        point = trial
        best = point if point.loss(variance) <= best.loss(variance) else best
        history.append(point.misfit)
    local = local if best.y is local.point.y else (yield from expand(objective, best))
    return finish(objective, local, history, why)

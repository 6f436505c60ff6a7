"""The posterior density of a fit, for samplers such as BlackJAX and NumPyro.

A sampler runs under `jit`, where the fitted observable Q cannot make a new plan: the program whose
array sizes are fixed for a range of y. So Q is first planned again, for a wide region round the
fit.
"""

import contextlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...model.distributions import Normal
from ...model.failures import PlanError
from ...model.inputs import as_inputs
from ...observables.observable import Observable
from ...planning.pilots import pilots
from ...runtime.checks import warn
from .prior import Prior
from .result import Calibration

# How far out Q is planned, in standard deviations of the fitted Gaussian. The first radius that can
# be planned is used. A chain of any length stays within the largest, if the posterior is at all
# like that Gaussian.
_PLANNING_RADII = (8.0, 5.0, 3.0)


def log_posterior(Q: Observable, fit: Calibration) -> Callable[[Array], Float[Array, ""]]:
    """Return the log of the posterior density, up to a constant, as a JAX function.

    Under `jit`, Q itself is NaN outside the range that it was planned for, where a chain sticks.
    This plans Q again round the fit, wherever that lies.

    Args:
        Q: The observable that was fitted. Its problem's inputs are the prior, even if `calibrate`
            was given other `inputs`. The bounds are those of the fit.
        fit: The result of `calibrate`, which has the data and the noise. Inputs that were fixed
            keep their values, and are left out of the function's argument. Start a chain at its
            `y`.

    Returns:
        A compiled function of the vector of fitted inputs. It is −∞ outside the inputs' bounds.
        Where Q still has no value it is −∞ too, with one `AccuracyWarning`.
    """
    if not (isinstance(Q, Observable) and isinstance(fit, Calibration)):
        raise TypeError("Give the `Q` from `qoi`, and the result of `calibrate(Q, data)`.")
    inputs = Q.problem.inputs
    if len(inputs) != len(fit.y) or Q._shape != fit.values.shape:
        raise ValueError("`fit` is not a fit of this Q: their inputs or their shapes differ.")
    if np.isnan(fit._root).any():
        raise ValueError(
            "This fit has no noise to weigh the data by. Give `calibrate` the `noise`."
        )
    free = np.flatnonzero(fit._root.any(1))
    low, high = fit._bounds
    prior = Prior(inputs, fit.y, free)
    evaluate = _replan_around(Q, fit)._evaluation()
    is_used = fit._is_used
    data = (fit.values + fit.residuals)[is_used]
    noise = fit.noise[is_used]
    has_warned = False

    def warn_once(has_failed: np.ndarray, y: np.ndarray) -> None:
        nonlocal has_warned
        if has_failed and not has_warned:
            has_warned = True
            warn(
                f"Q has no value at y = {y.tolist()}, so the posterior is cut off there. That is "
                "harmless while a sampler tunes its steps. If samples pile up near such a y, the "
                "posterior is far wider than its fit: narrow the priors, or add data."
            )

    def density(point: Float[Array, " free"]) -> Float[Array, ""]:
        point = jnp.asarray(point, float)
        if point.shape != free.shape:
            raise ValueError(
                f"Give the {len(free)} fitted inputs, not an array of shape {point.shape}."
            )
        is_inside = jnp.all((low[free] <= point) & (point <= high[free]))
        # Outside the bounds Q may be undefined, so the fit stands in, and the result is discarded.
        y = jnp.asarray(fit.y, float).at[free].set(jnp.where(is_inside, point, fit.y[free]))
        values, failure = evaluate(y)
        jax.debug.callback(warn_once, failure != 0, jax.lax.stop_gradient(y))
        log_likelihood = -jnp.sum(((values[is_used] - data) / noise) ** 2) / 2
        log_density = log_likelihood - prior(y[free]).sum()
        return jnp.where(is_inside & (failure == 0), log_density, -jnp.inf)

    return jax.jit(density)


def _replan_around(Q: Observable, fit: Calibration) -> Observable:
    """Return Q, planned for as wide a region of the fitted Gaussian as is possible."""
    standard_normals = as_inputs([Normal(0, 1)] * fit._root.shape[1])
    low, high = fit._bounds

    def plan_within(radius: float) -> Observable:
        # Pilots are the few values of y in a region from whose rays a plan is sized.
        standard_pilots = pilots(standard_normals, Q.problem.dim, radius)
        ys = np.clip(fit.y + standard_pilots @ fit._root.T, low, high)
        return Q._like(Q._job, Q.method, ys)

    for radius in _PLANNING_RADII[:-1]:
        # So far out, the inputs may be unphysical.
        with contextlib.suppress(PlanError, MemoryError):
            return plan_within(radius)
    return plan_within(_PLANNING_RADII[-1])

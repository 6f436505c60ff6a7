"""The posterior density of a fit, for samplers such as BlackJAX and NumPyro."""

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

# In deviations of the fitted Gaussian, how far out Q is planned: the first that works. A chain of
# any length stays within the first, if the posterior is at all like that Gaussian.
_RADII = (8.0, 5.0, 3.0)


def log_posterior(Q: Observable, fit: Calibration) -> Callable[[Array], Float[Array, ""]]:
    """The log of the posterior density, up to a constant, as a JAX function of the fitted inputs.

    Under `jit`, Q itself is NaN outside the range that it was planned for, where a chain sticks.
    This plans Q again round the fit, wherever that lies. It is −∞ outside the inputs' bounds. Where
    Q still has no value it is −∞ too, with one `AccuracyWarning`.

    Args:
        Q: The observable that was fitted. Its problem's inputs are the prior.
        fit: From `calibrate`. It has the data and the noise. Inputs that it held fixed keep their
            values, and are left out of the function's argument. Start a chain at its `y`.
    """
    if not (isinstance(Q, Observable) and isinstance(fit, Calibration)):
        raise TypeError("Give the `Q` from `qoi`, and the result of `calibrate(Q, data)`.")
    inputs, used = Q.problem.inputs, fit._is_used
    if (len(inputs), Q._shape) != (len(fit.y), fit.values.shape):
        raise ValueError("`fit` is not a fit of this Q: their inputs or their shapes differ.")
    if np.isnan(fit._root).any():
        raise ValueError(
            "This fit has no noise to weigh the data by. Give `calibrate` the `noise`."
        )
    free, (low, high) = np.flatnonzero(fit._root.any(1)), fit._bounds
    prior, planned = Prior(inputs, fit.y, free), _planned_round(Q, fit)._evaluation()
    data, noise, failed = (fit.values + fit.residuals)[used], fit.noise[used], []

    def report(bad: np.ndarray, y: np.ndarray) -> None:
        if bad and not failed:
            failed.append(y)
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
        inside = jnp.all((low[free] <= point) & (point <= high[free]))
        y = jnp.asarray(fit.y, float).at[free].set(jnp.where(inside, point, fit.y[free]))
        values, failure = planned(y)
        jax.debug.callback(report, failure != 0, jax.lax.stop_gradient(y))
        total = -jnp.sum(((values[used] - data) / noise) ** 2) / 2 - prior(y[free]).sum()
        return jnp.where(inside & (failure == 0), total, -jnp.inf)

    return jax.jit(density)


def _planned_round(Q: Observable, fit: Calibration) -> Observable:
    scores = as_inputs([Normal(0, 1)] * fit._root.shape[1])

    def within(radius: float) -> Observable:
        ys = np.clip(fit.y + pilots(scores, Q.problem.dim, radius) @ fit._root.T, *fit._bounds)
        return Q._like(Q._job, Q.method, ys)

    for radius in _RADII[:-1]:
        # So far out, the inputs may be unphysical.
        with contextlib.suppress(PlanError, MemoryError):
            return within(radius)
    return within(_RADII[-1])

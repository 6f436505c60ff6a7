"""The loss that a fit minimises: the negative logarithm of the posterior density.

    loss(y) = Σ r²/(2·variance) − log prior(y),  with the residuals r = (Q(y) − data)/noise.

The variance is 1 if the user gave the noise, and is estimated otherwise. Steps and derivatives are
in *scaled* inputs: the free inputs, each divided by its prior standard deviation. An `Objective`
has the data and the priors, and evaluates `Point`s, which have all that is known at one y.

A `Task` is a generator that yields its requests for Q, the fitted function of the inputs y, so that
`model.py` can evaluate those of all starts in one batch.
"""

import copy
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...model.distributions import Distribution, Inputs, Normal, Uniform
from ...runtime.checks import real_dtype
from .model import Request, Task
from .prior import Prior, Vector

# Q has numerical errors of its own, so an estimated noise is at least this fraction of the data.
_MIN_RELATIVE_NOISE = 1e-6
# It is also at least this many machine epsilons, which is the larger limit in float32.
_MIN_NOISE_EPSILONS = 1e3
# With no more measurements than inputs, the data can be met exactly. This variance is small enough
# that it is met, and that the prior only chooses how.
_EXACT_FIT_VARIANCE = 1e-6
# Beyond this size the squares of the residuals or of the gradient come close to overflow.
_OVERFLOW_LIMIT = 1e100
# A step that ends this close to a bound, in scaled inputs, missed it by rounding and is put on it.
_SNAP_TO_BOUND = 1e-12
# The relative rounding error that is allowed for in Q and in y, in machine epsilons.
_ROUNDING_EPSILONS = 4
# A density may be zero or infinite on a bound, so the search stays this many standard deviations
# inside it.
_BOUND_MARGIN = 1e-9


class Point(NamedTuple):
    """One evaluation of the objective. Derivatives are in the scaled inputs.

    Attributes:
        y: The free inputs, not scaled.
        values: Q(y), flattened.
        residuals: (Q − data)/noise, with one row for each measurement that is not missing.
        misfit_gradient: The gradient of half the residuals' sum of squares.
        prior_terms: Each input's term of −log prior.
        prior_gradient: The gradient of the sum of those terms.
        prior_curvature: The diagonal of the Hessian of that sum.
        prior_coupling: The other entries of that Hessian, or 0.0 if no inputs are correlated.
        jacobian: The Jacobian of the residuals, or None if it has not been computed.
    """

    y: Vector
    values: Float[np.ndarray, " M"]
    residuals: Float[np.ndarray, " rows"]
    misfit_gradient: Vector
    prior_terms: Vector
    prior_gradient: Vector
    prior_curvature: Vector
    prior_coupling: Float[np.ndarray, "free free"] | float
    jacobian: Float[np.ndarray, "rows free"] | None

    @property
    def is_finite(self) -> bool:
        parts = (
            self.residuals,
            self.misfit_gradient,
            self.prior_terms,
            self.prior_gradient,
            self.prior_curvature,
        )
        return all(np.isfinite(part).all() for part in parts)

    @property
    def misfit(self) -> float:
        """The residuals' sum of squares."""
        return float(self.residuals @ self.residuals)

    def loss(self, variance: float) -> float:
        if not self.is_finite:
            return np.inf
        return self.misfit / (2 * variance) + self.prior_terms.sum()

    def gradient(self, variance: float) -> Vector:
        return self.misfit_gradient / variance + self.prior_gradient

    def hessian(self, variance: float) -> Float[np.ndarray, "free free"]:
        """Return the Gauss-Newton Hessian of the loss, which is never indefinite."""
        assert self.jacobian is not None
        return self.jacobian.T @ self.jacobian / variance + self.prior_hessian

    @property
    def prior_hessian(self) -> Float[np.ndarray, "free free"]:
        """The Hessian of −log prior, with any negative curvature left out."""
        return np.diag(np.maximum(self.prior_curvature, 0)) + self.prior_coupling


class Objective:
    """The data and the priors of a fit.

    Attributes:
        rows: The indices in the flattened Q of the measurements that are not missing.
        data: Those measurements.
        noise: What their residuals are divided by. If the noise is unknown, this is the data's
            root mean square, and all the residuals share one unknown variance.
        is_noise_known: Whether the user gave the noise.
        free: The indices in y of the inputs that are fitted.
        has_prior: Whether the inputs have distributions.
        prior: The terms of −log prior, which are zero if they have none.
        scale: The unit of each scaled input: its prior standard deviation, or without a prior, the
            size of its starts.
        low: The lower bound of each free input.
        high: The upper bound of each free input.
    """

    def __init__(
        self,
        *,
        data: Float[np.ndarray, " M"],
        noise: Float[np.ndarray, " M"] | None,
        priors: Inputs | None,
        starts: Float[np.ndarray, "starts N"],
        free: Int[np.ndarray, " free"],
    ):
        self.rows = np.flatnonzero(~np.isnan(data))
        self.data = data[self.rows]
        self.free = free
        self._first_start = starts[0]
        self._num_outputs = len(data)

        self.is_noise_known = noise is not None
        # Residuals of order one keep float32 from overflowing.
        data_rms = np.sqrt(np.mean(self.data**2)) or 1.0
        self._set_noise(np.full(len(self.rows), data_rms) if noise is None else noise[self.rows])

        self.has_prior = priors is not None
        self.prior = Prior(priors, starts[0], free)
        if priors is None:
            start_size = abs(starts[:, free]).max(0)
            self.scale = np.where(start_size > 0, start_size, 1.0)
            self.low = np.full(len(free), -np.inf)
            self.high = np.full(len(free), np.inf)
        else:
            distributions = list(priors.values())
            self.scale = np.array([distributions[k].std for k in free])
            self.low, self.high = np.array([_inner_bounds(distributions[k]) for k in free]).T
        if self.prior.coupling is None:
            self._scaled_coupling = 0.0
        else:
            self._scaled_coupling = self.prior.coupling * np.outer(self.scale, self.scale)

    def _set_noise(self, noise: Float[np.ndarray, " rows"]) -> None:
        self.noise = noise
        # The gradient of half the misfit is Jᵀ(Q − data)/noise², or Jᵀ(weight·Q + offset).
        self._weight = np.zeros(self._num_outputs)
        self._offset = np.zeros(self._num_outputs)
        self._weight[self.rows] = noise**-2
        self._offset[self.rows] = -self.data / noise**2

    def with_noise(self, noise: Float[np.ndarray, " rows"]) -> "Objective":
        """Return a copy that divides the residuals by another `noise`."""
        reweighted = copy.copy(self)
        reweighted._set_noise(noise)
        return reweighted

    @property
    def min_deviation(self) -> float:
        """The smallest standard deviation that the residuals are believed to have.

        If the noise is unknown, it is that of Q's own rounding and numerical errors.
        """
        if self.is_noise_known:
            return 1.0
        return max(_MIN_RELATIVE_NOISE, _MIN_NOISE_EPSILONS * _machine_epsilon())

    def with_fixed_inputs(self, y: Vector) -> Float[np.ndarray, " N"]:
        """Return the vector of all inputs, given the free ones."""
        full_y = self._first_start.copy()
        full_y[self.free] = y
        return full_y

    def evaluate(self, y: Vector) -> Task[Point]:
        """Evaluate the objective at y, which is first clipped to the bounds."""
        y = np.clip(y, self.low, self.high)
        values, derivative = yield Request(self.with_fixed_inputs(y), self._weight, self._offset)
        with np.errstate(all="ignore"):
            residuals = (values[self.rows] - self.data) / self.noise
            if derivative.ndim == 2:
                jacobian = derivative[self.rows] * self.scale / self.noise[:, None]
                misfit_gradient = residuals @ jacobian
            else:
                jacobian = None
                misfit_gradient = derivative * self.scale
            # A NaN makes the search treat a point that would overflow as one where Q failed.
            largest = max(abs(residuals).max(), abs(misfit_gradient).max())
            misfit_gradient = np.where(largest < _OVERFLOW_LIMIT, misfit_gradient, np.nan)
        # In scaled inputs, the derivative of order k gains the factor scaleᵏ.
        scale_powers = self.scale ** np.arange(3)[:, None]
        prior_terms, prior_gradient, prior_curvature = self.prior.expand(y) * scale_powers
        return Point(
            y=y,
            values=values,
            residuals=residuals,
            misfit_gradient=misfit_gradient,
            prior_terms=prior_terms,
            prior_gradient=prior_gradient,
            prior_curvature=prior_curvature,
            prior_coupling=self._scaled_coupling,
            jacobian=jacobian,
        )

    def take_step(self, point: Point, step: Vector) -> Task[Point]:
        """Evaluate the objective a scaled `step` away from `point`."""
        y = point.y + step * self.scale
        margin = _SNAP_TO_BOUND * self.scale
        is_at_low = y < self.low + margin
        is_at_high = y > self.high - margin
        return self.evaluate(np.where(is_at_low, self.low, np.where(is_at_high, self.high, y)))

    def step_bounds(self, point: Point) -> tuple[Vector, Vector]:
        """Return the scaled steps from `point` to the lower bounds, and to the upper ones."""
        return (self.low - point.y) / self.scale, (self.high - point.y) / self.scale

    def linearise(self, point: Point) -> Task[Point]:
        """Return the point with its Jacobian, which in reverse mode takes one pass for each row."""
        if point.jacobian is not None:
            return point
        no_weight = np.zeros_like(self._weight)
        jacobian_rows = []
        for row, noise in zip(self.rows, self.noise, strict=True):
            offset = np.zeros(self._num_outputs)
            offset[row] = 1 / noise
            reply = yield Request(self.with_fixed_inputs(point.y), no_weight, offset)
            jacobian_rows.append(reply.derivative * self.scale)
        return point._replace(jacobian=np.array(jacobian_rows))

    def variance(self, point: Point) -> float:
        """Return the variance of the residuals.

        If the noise is unknown, it is estimated from the part of them that no step could remove.
        """
        assert point.jacobian is not None
        if self.is_noise_known:
            return 1.0
        degrees_of_freedom = len(self.rows) - len(self.free)
        if degrees_of_freedom <= 0:
            return _EXACT_FIT_VARIANCE
        step = np.linalg.lstsq(point.jacobian, point.residuals)[0]
        unexplained = point.residuals - point.jacobian @ step
        return max(float(unexplained @ unexplained) / degrees_of_freedom, self.min_deviation**2)

    def rounding_error(self, point: Point, variance: float) -> float:
        """Return the change of the loss that rounding errors in Q and in y could cause."""
        assert point.jacobian is not None
        # A residual r may be off by δ ~ ε·(|Q|/noise + |J|·|y|), and so r²/2 by (|r| + δ)·δ.
        size_of_values = abs(point.values[self.rows]) / self.noise
        size_through_y = abs(point.jacobian) @ abs(point.y / self.scale)
        error = _ROUNDING_EPSILONS * _machine_epsilon() * (size_of_values + size_through_y)
        return float((abs(point.residuals) + error) @ error / variance)


def _machine_epsilon() -> float:
    return float(np.finfo(real_dtype()).eps)


def _inner_bounds(distribution: Distribution) -> tuple[float, float]:
    """Return the bounds, moved inward unless the density is surely finite and positive on them."""
    low, high = distribution.bounds
    if isinstance(distribution, Normal | Uniform):
        return low, high

    def margin(bound: float) -> float:
        if not np.isfinite(bound):
            return 0
        rounding = _ROUNDING_EPSILONS * _machine_epsilon() * abs(bound)
        return max(_BOUND_MARGIN * distribution.std, rounding)

    return low + margin(low), high - margin(high)

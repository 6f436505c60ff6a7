"""The negative logarithm of the posterior, in inputs that are scaled by their prior deviations."""

import copy
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...model.distributions import Distribution, Inputs, Normal, Uniform
from ...runtime.checks import real_dtype
from .model import Request, Task
from .prior import Prior, Vector


class Point(NamedTuple):
    """One evaluation. Derivatives are in the scaled free inputs, and rows are the measurements.

    Attributes:
        residuals: (Q − data)/noise.
        slope: The gradient of half their sum of squares.
        prior: The prior's terms, with their first and second derivatives.
        coupling: The mixed derivatives of the prior.
        jacobian: Of the residuals, once it is known.
    """

    y: Vector
    values: Float[np.ndarray, " M"]
    residuals: Float[np.ndarray, " rows"]
    slope: Vector
    prior: Float[np.ndarray, "3 free"]
    coupling: Float[np.ndarray, "free free"] | float
    jacobian: Float[np.ndarray, "rows free"] | None

    @property
    def finite(self) -> bool:
        return all(np.isfinite(part).all() for part in (self.residuals, self.slope, self.prior))

    @property
    def misfit(self) -> float:
        return float(self.residuals @ self.residuals)

    def loss(self, variance: float) -> float:
        return self.misfit / (2 * variance) + self.prior[0].sum() if self.finite else np.inf

    def gradient(self, variance: float) -> Vector:
        return self.slope / variance + self.prior[1]

    def hessian(self, variance: float) -> Float[np.ndarray, "free free"]:
        """Gauss-Newton's, which is never indefinite."""
        assert self.jacobian is not None
        return self.jacobian.T @ self.jacobian / variance + self.prior_hessian

    @property
    def prior_hessian(self) -> Float[np.ndarray, "free free"]:
        return np.diag(np.maximum(self.prior[2], 0)) + self.coupling


class Objective:
    """The data and the priors. Without `noise`, all measurements share one unknown variance."""

    def __init__(
        self,
        data: Float[np.ndarray, " M"],
        noise: Float[np.ndarray, " M"] | None,
        priors: Inputs | None,
        starts: Float[np.ndarray, "starts N"],
        free: np.ndarray,
    ):
        self.rows, self.known = np.flatnonzero(~np.isnan(data)), noise is not None
        self.data, self.free, self._start = data[self.rows], free, starts[0]
        # Residuals of order one keep float32 from overflowing.
        typical = np.sqrt(np.mean(self.data**2)) or 1.0
        self._count = len(data)
        self._set_noise(np.full(len(self.rows), typical) if noise is None else noise[self.rows])
        self.has_prior, self.prior = priors is not None, Prior(priors, starts[0], free)
        self.scale = np.where((size := abs(starts[:, free]).max(0)) > 0, size, 1.0)
        self.low, self.high = np.full(len(free), -np.inf), np.full(len(free), np.inf)
        if priors is not None:
            laws = [list(priors.values())[k] for k in free]
            self.scale = np.array([law.std for law in laws])
            self.low, self.high = np.array([_inner_bounds(law) for law in laws]).T
        coupling = self.prior.coupling
        self._coupling = 0.0 if coupling is None else coupling * np.outer(self.scale, self.scale)

    def _set_noise(self, noise: Float[np.ndarray, " rows"]) -> None:
        self.noise, (self._weight, self._offset) = noise, np.zeros((2, self._count))
        self._weight[self.rows], self._offset[self.rows] = noise**-2, -self.data / noise**2

    def with_noise(self, noise: Float[np.ndarray, " rows"]) -> "Objective":
        (other := copy.copy(self))._set_noise(noise)
        return other

    @property
    def least_deviation(self) -> float:
        """Of the residuals. With unknown noise, it is that of Q's own rounding and errors."""
        return 1.0 if self.known else max(1e-6, 1e3 * float(np.finfo(real_dtype()).eps))

    def whole(self, y: Vector) -> Float[np.ndarray, " N"]:
        """y with the fixed inputs put back."""
        whole = self._start.copy()
        whole[self.free] = y
        return whole

    def at(self, y: Vector) -> Task[Point]:
        y = np.clip(y, self.low, self.high)
        values, derivative = yield Request(self.whole(y), self._weight, self._offset)
        with np.errstate(all="ignore"):
            residuals, jacobian = (values[self.rows] - self.data) / self.noise, None
            if derivative.ndim == 2:
                jacobian = derivative[self.rows] * self.scale / self.noise[:, None]
            slope = derivative * self.scale if jacobian is None else residuals @ jacobian
            # Beyond this, the squares overflow.
            slope = np.where(max(abs(residuals).max(), abs(slope).max()) < 1e100, slope, np.nan)
        prior = self.prior.expand(y) * self.scale ** np.arange(3)[:, None]
        return Point(y, values, residuals, slope, prior, self._coupling, jacobian)

    def step(self, point: Point, step: Vector) -> Task[Point]:
        """The point a scaled step away. What lands within rounding of a bound lands on it."""
        y, near = point.y + step * self.scale, 1e-12 * self.scale
        y = np.where(y < self.low + near, self.low, np.where(y > self.high - near, self.high, y))
        return self.at(y)

    def room(self, point: Point) -> tuple[Vector, Vector]:
        """The scaled steps to the bounds."""
        return (self.low - point.y) / self.scale, (self.high - point.y) / self.scale

    def linearise(self, point: Point) -> Task[Point]:
        """The point with its Jacobian, which in reverse mode takes one pass for each row."""
        if point.jacobian is not None:
            return point
        rows, zero = [], np.zeros_like(self._weight)
        for row, noise in zip(self.rows, self.noise, strict=True):
            offset = (np.arange(len(zero)) == row) / noise
            rows.append((yield Request(self.whole(point.y), zero, offset)).derivative * self.scale)
        return point._replace(jacobian=np.array(rows))

    def variance(self, point: Point) -> float:
        """Of the residuals. An unknown one is that of the part that no step could remove."""
        assert point.jacobian is not None
        if self.known:
            return 1.0
        if (spare := len(self.rows) - len(self.free)) <= 0:
            # The data can be met exactly, and the prior only chooses how.
            return 1e-6
        step = np.linalg.lstsq(point.jacobian, point.residuals)[0]
        rest = point.residuals - point.jacobian @ step
        return max(float(rest @ rest) / spare, self.least_deviation**2)

    def rounding(self, point: Point, variance: float) -> float:
        """Changes of the loss below this may be rounding errors of Q or of y."""
        assert point.jacobian is not None
        size = abs(point.values[self.rows]) / self.noise
        size = size + abs(point.jacobian) @ abs(point.y / self.scale)
        error = 4 * float(np.finfo(real_dtype()).eps) * size
        return float((abs(point.residuals) + error) @ error / variance)


def _inner_bounds(law: Distribution) -> tuple[float, float]:
    """The bounds, moved in a little unless the density is surely finite and positive on them."""
    low, high = law.bounds
    if isinstance(law, Normal | Uniform):
        return low, high
    eps = float(np.finfo(real_dtype()).eps)
    margins = [max(1e-9 * law.std, 4 * eps * abs(b)) if np.isfinite(b) else 0 for b in law.bounds]
    return low + margins[0], high - margins[1]

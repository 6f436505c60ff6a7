"""The distributions of the random inputs y.

Each gives its quantiles in NumPy, for grids and samples, and its log density in JAX, as a prior.
`scipy_distributions.py` adapts SciPy's distributions, and `inputs.py` reads a user's list of
inputs.
"""

import abc
import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike, Float

from ..runtime.checks import is_traced, number, positive

# exp overflows in float64 just above 709, so a log-normal's moments must stay below this exponent.
_MAX_EXPONENT = 700


class Distribution(abc.ABC):
    """A continuous distribution on the interval `bounds`, whose ends may be infinite."""

    mean: float
    std: float
    bounds: tuple[float, float]

    @abc.abstractmethod
    def _quantile(self, p: np.ndarray) -> np.ndarray:
        """Return the quantiles at probabilities that are already checked."""

    @abc.abstractmethod
    def _log_density(self, y: Array) -> Array:
        """Return the log density, up to a constant, at values inside `bounds`."""

    def quantile(self, p: Any) -> Float[np.ndarray, "..."]:
        """Return the values below which the input falls with the probabilities `p`.

        Args:
            p: One probability or an array of them, from 0 to 1. It cannot be traced.
        """
        return np.clip(self._quantile(as_probability(p)), *self.bounds)

    def log_density(self, y: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """Return the logarithm of the density, up to a constant. It is −∞ outside `bounds`.

        Args:
            y: One value of the input or an array of them. It may be traced.
        """
        y = jnp.asarray(y, float)
        outside = (y < self.bounds[0]) | (y > self.bounds[1])
        # The inner `where` keeps NaN out of the gradient.
        return jnp.where(outside, -jnp.inf, self._log_density(jnp.where(outside, self.mean, y)))


Inputs = dict[str, Distribution]


def as_probability(p: Any) -> Float[np.ndarray, "..."]:
    """Return `p` as a checked array of numbers from 0 to 1."""
    if is_traced(p):
        raise TypeError("Quantiles are found on the host, so `p` cannot be traced.")
    probabilities = np.asarray(p, np.float64)
    if not np.all((probabilities >= 0) & (probabilities <= 1)):
        raise ValueError(f"`p` must lie between 0 and 1 (0.95 for 95%), but it is {p!r}.")
    return probabilities


def _as_interval(low: Any, high: Any) -> tuple[float, float]:
    low = number("low", low)
    high = number("high", high)
    if not low < high:
        raise ValueError(
            f"`low` must be below `high`, but they are {low} and {high}. To hold an input fixed, "
            "give the plain number."
        )
    return low, high


@dataclass(frozen=True)
class Uniform(Distribution):
    """The uniform distribution on [low, high].

    Args:
        low: The lower end of the interval.
        high: The upper end, which must be above `low`.
    """

    low: float
    high: float

    def __post_init__(self):
        low, high = _as_interval(self.low, self.high)
        mean = (low + high) / 2
        std = (high - low) / math.sqrt(12)
        vars(self).update(low=low, high=high, bounds=(low, high), mean=mean, std=std)

    def _quantile(self, p):
        return (1 - p) * self.low + p * self.high

    def _log_density(self, y):
        return 0 * y


@dataclass(frozen=True)
class Normal(Distribution):
    """The normal distribution.

    Args:
        mean: The mean.
        std: The standard deviation, which must be positive.
    """

    mean: float
    std: float

    def __post_init__(self):
        mean = number("mean", self.mean)
        std = positive("std", self.std)
        vars(self).update(mean=mean, std=std, bounds=(-math.inf, math.inf))

    def _quantile(self, p):
        return self.mean + self.std * scipy.special.ndtri(p)

    def _log_density(self, y):
        return -0.5 * ((y - self.mean) / self.std) ** 2


@dataclass(frozen=True)
class Beta(Distribution):
    """The beta distribution, whose density is proportional to (y − low)^(a−1)·(high − y)^(b−1).

    Args:
        a: The positive shape parameter of the lower end.
        b: The positive shape parameter of the upper end.
        low: The lower end of the interval.
        high: The upper end, which must be above `low`.
    """

    a: float
    b: float
    low: float = 0.0
    high: float = 1.0

    def __post_init__(self):
        a = positive("a", self.a)
        b = positive("b", self.b)
        low, high = _as_interval(self.low, self.high)
        mean = low + (high - low) * a / (a + b)
        std = (high - low) * math.sqrt(a * b / (a + b + 1)) / (a + b)
        vars(self).update(a=a, b=b, low=low, high=high, bounds=(low, high), mean=mean, std=std)

    def _quantile(self, p):
        return self.low + (self.high - self.low) * scipy.special.betaincinv(self.a, self.b, p)

    def _log_density(self, y):
        factors = [(self.a - 1, y - self.low), (self.b - 1, self.high - y)]
        log_density = 0 * y
        for exponent, base in factors:
            # A zero exponent is skipped, because 0·log(0) would be NaN at that end.
            if exponent != 0:
                log_density = log_density + exponent * jnp.log(base)
        return log_density


@dataclass(frozen=True)
class LogNormal(Distribution):
    """The distribution of exp(z), where z is normal.

    Args:
        mu: The mean of z.
        sigma: The standard deviation of z, which must be positive.
    """

    mu: float
    sigma: float

    def __post_init__(self):
        mu = number("mu", self.mu)
        sigma = positive("sigma", self.sigma)
        if abs(mu) + sigma**2 > _MAX_EXPONENT:
            raise ValueError(
                f"LogNormal({mu}, {sigma}) overflows: `mu` and `sigma` are the mean and the "
                "standard deviation of log y, not of y."
            )
        mean = math.exp(mu + sigma**2 / 2)
        std = mean * math.sqrt(math.expm1(sigma**2))
        vars(self).update(mu=mu, sigma=sigma, bounds=(0.0, math.inf), mean=mean, std=std)

    def _quantile(self, p):
        return np.exp(self.mu + self.sigma * scipy.special.ndtri(p))

    def _log_density(self, y):
        # The inner `where` keeps NaN out of the gradient at y = 0.
        log_y = jnp.log(jnp.where(y == 0, 1, y))
        return jnp.where(y == 0, -jnp.inf, -0.5 * ((log_y - self.mu) / self.sigma) ** 2 - log_y)


@dataclass(frozen=True)
class Fixed(Distribution):
    """An input that is held at one value."""

    value: float

    def __post_init__(self):
        value = number("A fixed input", self.value)
        vars(self).update(value=value, bounds=(value, value), mean=value, std=0.0)

    def _quantile(self, p):
        return np.full_like(p, self.value)

    def _log_density(self, y):
        return 0 * y


@dataclass(frozen=True)
class Correlated(Normal):
    """One of several consecutive, jointly normal inputs. `mean` and `std` are its marginal's.

    Attributes:
        factors: Its row of the Cholesky factor of the group's correlation matrix, up to the
            diagonal. Its standard score is `factors`·z, for independent standard normals z that
            belong to the group's earlier inputs and to itself.
    """

    factors: tuple[float, ...]

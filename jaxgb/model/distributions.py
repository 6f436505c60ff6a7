"""The distributions of the random inputs y."""

import abc
import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy import special

from ..runtime.checks import is_traced, number, positive


class Distribution(abc.ABC):
    """A continuous distribution on the interval `bounds`, whose ends may be infinite."""

    mean: float
    std: float
    bounds: tuple[float, float]

    @abc.abstractmethod
    def _quantile(self, p: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def _log_density(self, y: Array) -> Array: ...

    def quantile(self, p: Any) -> Float[np.ndarray, "..."]:
        """The values below which the input falls with the probabilities `p`."""
        return np.clip(self._quantile(as_probability(p)), *self.bounds)

    def log_density(self, y: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The logarithm of the density, up to a constant, in JAX. It is −∞ outside `bounds`."""
        y = jnp.asarray(y, float)
        outside = (y < self.bounds[0]) | (y > self.bounds[1])
        # The inner `where` keeps NaN out of the gradient.
        return jnp.where(outside, -jnp.inf, self._log_density(jnp.where(outside, self.mean, y)))


Inputs = dict[str, Distribution]


def as_probability(p: Any) -> Float[np.ndarray, "..."]:
    """`p` as an array of numbers from 0 to 1."""
    if is_traced(p):
        raise TypeError("Quantiles are found on the host, so `p` cannot be traced.")
    result = np.asarray(p, np.float64)
    if not np.all((result >= 0) & (result <= 1)):
        raise ValueError(f"`p` must lie between 0 and 1 (0.95 for 95%), but it is {p!r}.")
    return result


def _interval(low: Any, high: Any) -> tuple[float, float]:
    low, high = number("low", low), number("high", high)
    if not low < high:
        raise ValueError(
            f"`low` must be below `high`, but they are {low} and {high}. To hold an input fixed, "
            "give the plain number."
        )
    return low, high


@dataclass(frozen=True)
class Uniform(Distribution):
    """The uniform distribution on [low, high]."""

    low: float
    high: float

    def __post_init__(self):
        low, high = bounds = _interval(self.low, self.high)
        mean, std = (low + high) / 2, (high - low) / math.sqrt(12)
        vars(self).update(low=low, high=high, bounds=bounds, mean=mean, std=std)

    def _quantile(self, p):
        return (1 - p) * self.low + p * self.high

    def _log_density(self, y):
        return 0 * y


@dataclass(frozen=True)
class Normal(Distribution):
    """The normal distribution, by its mean and its standard deviation."""

    mean: float
    std: float

    def __post_init__(self):
        mean, std = number("mean", self.mean), positive("std", self.std)
        vars(self).update(mean=mean, std=std, bounds=(-math.inf, math.inf))

    def _quantile(self, p):
        return self.mean + self.std * special.ndtri(p)

    def _log_density(self, y):
        return -0.5 * ((y - self.mean) / self.std) ** 2


@dataclass(frozen=True)
class Beta(Distribution):
    """The density proportional to (y − low)^(a−1)·(high − y)^(b−1) on [low, high]."""

    a: float
    b: float
    low: float = 0.0
    high: float = 1.0

    def __post_init__(self):
        a, b = positive("a", self.a), positive("b", self.b)
        low, high = bounds = _interval(self.low, self.high)
        mean = low + (high - low) * a / (a + b)
        std = (high - low) * math.sqrt(a * b / (a + b + 1)) / (a + b)
        vars(self).update(a=a, b=b, low=low, high=high, bounds=bounds, mean=mean, std=std)

    def _quantile(self, p):
        return self.low + (self.high - self.low) * special.betaincinv(self.a, self.b, p)

    def _log_density(self, y):
        factors = (self.a - 1, y - self.low), (self.b - 1, self.high - y)
        return sum((power * jnp.log(base) for power, base in factors if power), 0 * y)


@dataclass(frozen=True)
class LogNormal(Distribution):
    """The distribution of exp(z), where z is normal with mean `mu` and deviation `sigma`."""

    mu: float
    sigma: float

    def __post_init__(self):
        mu, sigma = number("mu", self.mu), positive("sigma", self.sigma)
        if abs(mu) + sigma**2 > 700:
            raise ValueError(
                f"LogNormal({mu}, {sigma}) overflows: `mu` and `sigma` are the mean and the "
                "standard deviation of log y, not of y."
            )
        mean = math.exp(mu + sigma**2 / 2)
        std = mean * math.sqrt(math.expm1(sigma**2))
        vars(self).update(mu=mu, sigma=sigma, bounds=(0.0, math.inf), mean=mean, std=std)

    def _quantile(self, p):
        return np.exp(self.mu + self.sigma * special.ndtri(p))

    def _log_density(self, y):
        log = jnp.log(jnp.where(y == 0, 1, y))
        return jnp.where(y == 0, -jnp.inf, -0.5 * ((log - self.mu) / self.sigma) ** 2 - log)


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
    """One of several jointly normal inputs, which stand in a row. Alone, it has this normal law.

    Its standard score is `factors`·z, for independent standard normals z that belong to the inputs
    before it and to itself: its row of the Cholesky factor of their correlation.
    """

    factors: tuple[float, ...]

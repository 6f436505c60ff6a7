"""The distributions of the independent random inputs y."""

import abc
import functools
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy import special

from ..numerics.tabulation import tabulate
from ..runtime.checks import number, positive

# The families whose `logpdf` takes the same arguments in `jax.scipy.stats` as in `scipy.stats`.
_JAX_FAMILIES = ("chi2", "expon", "gamma", "laplace", "logistic", "pareto", "t")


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
    result = np.asarray(p, np.float64)
    if not np.all((result >= 0) & (result <= 1)):
        raise ValueError(f"`p` must lie between 0 and 1 (0.95 for 95%), but it is {p!r}.")
    return result


def _interval(low: Any, high: Any) -> tuple[float, float]:
    low, high = number("low", low), number("high", high)
    if not low < high:
        raise ValueError(
            f"`low` must be below `high`, but they are {low} and {high}. A fixed value is not an "
            "input: write it into the functions."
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


@dataclass(frozen=True, repr=False)
class ScipyDistribution(Distribution):
    """A frozen continuous distribution of `scipy.stats`, with finite variance."""

    frozen: Any

    def __post_init__(self):
        low, high = self.frozen.support()
        if np.ndim(low) != 0 or not low < high:
            raise ValueError(f"{self!r} needs one valid number for each of its parameters.")
        mean, std = float(self.frozen.mean()), float(self.frozen.std())
        if not math.isfinite(mean + std):
            raise ValueError(f"{self!r} has no finite variance: use a law with lighter tails.")
        vars(self).update(bounds=(float(low), float(high)), mean=mean, std=std)

    def __repr__(self) -> str:
        given = (f"{name}={value}" for name, value in _parameters(self.frozen).items())
        return f"scipy.stats.{self.frozen.dist.name}({', '.join(given)})"

    def _quantile(self, p):
        return self.frozen.ppf(p)

    def _log_density(self, y):
        if (family := _family(self.frozen)) not in _JAX_FAMILIES:
            return self._tabulated(y)
        from jax.scipy import stats

        return getattr(stats, family).logpdf(y, *map(float, _parameters(self.frozen).values()))

    @functools.cached_property
    def _tabulated(self) -> Callable[[Array], Array]:
        return tabulate(self.frozen.logpdf, self.frozen)


def _parameters(frozen: Any) -> dict[str, Any]:
    """The shapes, `loc` and `scale` in SciPy's order, however they were passed."""
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1, **dict(zip(names, frozen.args, strict=False)), **frozen.kwds}
    return {name: given[name] for name in names}


def _family(frozen: Any) -> str:
    """SciPy's name for the law, or "" for a user's own, which may bear any name."""
    from scipy import stats

    name = frozen.dist.name
    return name if type(getattr(stats, name, None)) is type(frozen.dist) else ""


def _as_distribution(name: str, value: Any) -> Distribution:
    if isinstance(value, Distribution):
        return value
    from scipy import stats

    if isinstance(value, stats.rv_histogram):
        value = value.freeze()
    if not isinstance(getattr(value, "dist", None), stats.rv_continuous):
        raise TypeError(
            f"Input {name!r} must be a distribution such as `Uniform(0, 1)`, or a frozen "
            f"continuous one of SciPy such as `scipy.stats.gamma(3)`, but it is {value!r}."
        )
    wrapped, given = ScipyDistribution(value), _parameters(value)
    # These four have closed forms for their nodes and weights.
    match _family(value):
        case "uniform":
            return Uniform(*wrapped.bounds)
        case "norm":
            return Normal(given["loc"], given["scale"])
        case "beta":
            return Beta(given["a"], given["b"], *wrapped.bounds)
        case "lognorm" if given["loc"] == 0:
            return LogNormal(math.log(given["scale"]), given["s"])
    return wrapped


def as_inputs(inputs: Any) -> Inputs:
    """A dict of named distributions, from one, from a list (named y0, y1, ...) or from a dict."""
    if isinstance(inputs, set | frozenset):
        raise TypeError("`inputs` gives the order of y's entries, so it cannot be a set.")
    if not isinstance(inputs, Mapping):
        listed = inputs if isinstance(inputs, Iterable) else [inputs]
        inputs = {f"y{n}": value for n, value in enumerate(listed)}
    if not all(isinstance(name, str) for name in inputs):
        raise TypeError(f"The names of `inputs` must be strings, but they are {list(inputs)}.")
    return {name: _as_distribution(name, value) for name, value in inputs.items()}

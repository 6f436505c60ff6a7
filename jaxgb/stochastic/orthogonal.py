"""Each input as a function of a standard variable t, and the orthonormal polynomials of t."""

import abc
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from ..model.distributions import Beta, Distribution, Fixed, LogNormal, Normal, Uniform
from ..model.scipy_laws import ScipyDistribution
from ..numerics.tabulation import tabulate

Vector = Float[np.ndarray, " count"]


class Family(abc.ABC):
    """The law of t. Its orthonormal polynomials obey t·p_k = b_k·p_k+1 + a_k·p_k + b_k−1·p_k−1."""

    @property
    @abc.abstractmethod
    def bounds(self) -> tuple[float, float]: ...

    @abc.abstractmethod
    def recurrence(self, count: int) -> tuple[Vector, Vector]:
        """The first `count` of a and of b. The mean of t is a_0, and its deviation b_0."""

    @abc.abstractmethod
    def log_weight(self, t: Vector) -> Vector:
        """The logarithm of the density, up to a constant."""

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.bounds).all())

    def vandermonde(self, t: Vector) -> Float[np.ndarray, "count degree"]:
        """As many polynomials as there are points."""
        a, b = self.recurrence(len(t))
        p = np.zeros((len(t), len(t)))
        p[0] = 1
        for k in range(len(t) - 1):
            p[k + 1] = ((t - a[k]) * p[k] - b[k - 1] * p[k - 1]) / b[k]
        return p.T


@dataclass(frozen=True)
class Hermite(Family):
    """The standard normal law."""

    @property
    def bounds(self):
        return -np.inf, np.inf

    def recurrence(self, count):
        return np.zeros(count), np.sqrt(np.arange(1.0, count + 1))

    def log_weight(self, t):
        return -(t**2) / 2


@dataclass(frozen=True)
class Jacobi(Family):
    """The density (1 + t)^(a−1)·(1 − t)^(b−1)."""

    a: float
    b: float

    @property
    def bounds(self):
        return -1.0, 1.0

    def recurrence(self, count):
        a, b, k = self.a, self.b, np.arange(1.0, count)
        s = 2 * k + a + b
        centres = (a - b) * (a + b - 2) / (s * (s - 2))
        squares = 4 * (k + 1) * (k + a) * (k + b) * (k + a + b - 1) / (s**2 * (s**2 - 1))
        # The general terms are 0/0 at k = 0 for some a and b.
        mean, variance = (a - b) / (a + b), 4 * a * b / ((a + b) ** 2 * (a + b + 1))
        return np.append(mean, centres), np.sqrt(np.append(variance, squares))

    def log_weight(self, t):
        return special.xlog1py(self.a - 1, t) + special.xlog1py(self.b - 1, -t)


LEGENDRE = Jacobi(1.0, 1.0)


@dataclass(frozen=True)
class Numerical(Family):
    """The law of (y − centre)/scale for a SciPy distribution, by the Stieltjes procedure."""

    distribution: ScipyDistribution
    centre: float
    scale: float

    @property
    def bounds(self):
        low, high = ((end - self.centre) / self.scale for end in self.distribution.bounds)
        return (-1.0, 1.0) if np.isfinite(high - low) else (low, high)

    def recurrence(self, count):
        # A few fixed sizes, so that a rule's nodes do not depend on what was asked before.
        a, b = _stieltjes(self, max(128, 1 << (max(count, 2) - 2).bit_length()) + 1)
        return a[:count], b[:count]

    def log_weight(self, t):
        with np.errstate(all="ignore"):
            return self.distribution.frozen.logpdf(self.centre + self.scale * t)


@functools.lru_cache(maxsize=256)
def _stieltjes(family: Numerical, count: int) -> tuple[Vector, Vector]:
    with np.errstate(all="ignore"):
        y, mass = _discretise(family, count)
    t = (y - family.centre) / family.scale
    a, b = np.zeros(count), np.zeros(count)
    previous, current = np.zeros_like(t), np.sqrt(mass / mass.sum())
    for k in range(count):
        a[k] = t @ current**2
        following = (t - a[k]) * current - b[k - 1] * previous
        b[k] = np.linalg.norm(following)
        previous, current = current, following / b[k]
    law = family.distribution
    found = family.centre + family.scale * a[0], family.scale * b[0]
    if not np.allclose(found, (law.mean, law.std), rtol=1e-12, atol=1e-5 * law.std):
        raise ValueError(
            f"The density of {law!r} could not be integrated accurately. Use a smoother "
            "distribution, or `monte_carlo`."
        )
    # The rules of a symmetric law must share their centre exactly.
    return (np.zeros(count) if np.abs(a[:16]).max() < 1e-11 else a), b


def _discretise(family: Numerical, count: int) -> tuple[Vector, Vector]:
    """Points and masses of Lobatto panels, halved at the density's kinks, jumps and poles."""
    law, order = family.distribution, 16
    x = np.concatenate([[-1], special.roots_jacobi(order - 2, 1, 1)[0], [1]])
    w = 1 / (order * (order - 1) * special.eval_legendre(order - 1, x) ** 2)

    def panels(left: Vector, right: Vector) -> tuple[np.ndarray, np.ndarray]:
        y = left[:, None] + np.outer(right - left, (x + 1) / 2)
        return y, np.nan_to_num(law.frozen.pdf(y), posinf=0) * np.outer(right - left, w)

    edges = law.mean + law.std * np.sinh(np.linspace(-8, 8, 801))
    if family.bounded:
        edges = np.append(
            edges, family.centre + family.scale * np.cos(np.linspace(0, np.pi, count))
        )
    edges = np.unique(np.clip(edges, *law.bounds))
    left, right, parts = edges[:-1], edges[1:], []
    while len(left):
        middle = (left + right) / 2
        y, mass = panels(left, right)
        halves = panels(left, middle)[1].sum(1) + panels(middle, right)[1].sum(1)
        rough = (np.abs(mass.sum(1) - halves) > 1e-13) & (len(left) < 2**15)
        parts.append((y[~rough].ravel(), mass[~rough].ravel()))
        tiny = rough & (right - left < 1e-9 * law.std + 1e-14 * np.abs(middle))
        if tiny.any():
            parts.append((middle[tiny], law.frozen.cdf(right[tiny]) - law.frozen.cdf(left[tiny])))
        split = rough & ~tiny
        left, right = np.append(left[split], middle[split]), np.append(middle[split], right[split])
    y, mass = map(np.concatenate, zip(*parts, strict=True))
    return y[mass > 0], mass[mass > 0]


class Variable(NamedTuple):
    """An input y, with t = (unwarp(y) − centre)/scale. `warp` is in NumPy, `unwarp` in JAX."""

    family: Family
    bounds: tuple[float, float]
    centre: float
    scale: float
    warp: Callable[[Vector], Vector] | None = None
    unwarp: Callable[[Array], Array] | None = None

    def to_input(self, t: Vector) -> Vector:
        y = self.centre + self.scale * t
        y = np.clip(y if self.warp is None else self.warp(y), *self.bounds)
        return np.select([t == end for end in self.family.bounds], self.bounds, y)


@functools.lru_cache(maxsize=1024)
def variable(law: Distribution) -> Variable:
    """The standard variable of a distribution.

    Polynomials in y cannot approximate functions under a tail heavier than exponential. Such an
    input is written as a function of a normal variable.
    """
    low, high = bounds = law.bounds
    bounded = np.isfinite(high - low)
    centre, scale = ((low + high) / 2, (high - low) / 2) if bounded else (law.mean, law.std)
    match law:
        case Fixed():
            return Variable(LEGENDRE, bounds, law.value, 1.0)
        case Uniform():
            return Variable(LEGENDRE, bounds, centre, scale)
        case Beta():
            return Variable(Jacobi(law.a, law.b), bounds, centre, scale)
        case Normal():
            return Variable(Hermite(), bounds, centre, scale)
        case LogNormal():
            return Variable(Hermite(), bounds, law.mu, law.sigma, np.exp, jnp.log)
        case ScipyDistribution() if bounded or not _heavy_tailed(law):
            return Variable(Numerical(law, centre, scale), bounds, centre, scale)
        case ScipyDistribution():
            unwarp = tabulate(functools.partial(_to_normal, law.frozen), law.frozen)
            warp = functools.partial(_from_normal, law.frozen)
            return Variable(Hermite(), bounds, 0.0, 1.0, warp, unwarp)
    raise TypeError(f"There are no nodes for {law!r}: pass a frozen `scipy.stats` distribution.")


def _heavy_tailed(law: ScipyDistribution) -> bool:
    """Whether the log density, far out, falls ever more slowly."""
    with np.errstate(all="ignore"):
        logs = law.frozen.logpdf(law.mean + law.std * np.outer([100, 200, 400], [-1, 1]))
        near, far = -np.diff(logs, axis=0)
        return bool(np.any(far < 1.9 * near))


def _to_normal(frozen: Any, y: Vector) -> Vector:
    below = frozen.cdf(y)
    return np.where(below < 0.5, special.ndtri(below), -special.ndtri(frozen.sf(y)))


def _from_normal(frozen: Any, t: Vector) -> Vector:
    tail = special.ndtr(-np.abs(t))
    with np.errstate(all="ignore"):
        return np.where(t < 0, frozen.ppf(tail), frozen.isf(tail))

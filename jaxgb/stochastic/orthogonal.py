"""Each input as a function of a standard variable t, and the orthonormal polynomials of t.

`standard_variable` gives a distribution its `StandardVariable`: the map between y and t, and the
`Family` of t. A family defines its polynomials by their three-term recurrence. `Hermite` and
`Jacobi` know theirs in closed form, and `Numerical` computes it from a SciPy density.
"""

import abc
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from ..model.distributions import Beta, Distribution, Fixed, LogNormal, Normal, Uniform
from ..model.scipy_distributions import ScipyDistribution
from ..numerics.tabulation import tabulate

Vector = Float[np.ndarray, " count"]

# A numerical recurrence has at least this many terms, which covers every unbounded rule.
_MIN_RECURRENCE_LENGTH = 129
# The discretised density must give the mean and the deviation to this fraction of the deviation.
_MOMENT_TOLERANCE = 1e-5
# This relative tolerance is added, for the rounding of a mean that is far above the deviation.
_MOMENT_RTOL = 1e-12
# Symmetry is judged on this many of the first aₖ, which are the most accurate.
_SYMMETRY_TERMS = 16
# If those are all below this, they are errors of integration, and the density is symmetric.
_SYMMETRY_TOLERANCE = 1e-11

# The nodes in each panel of a density. A high order lets smooth stretches pass without halving.
_LOBATTO_NODES = 16
# The first panels reach sinh(8) ≈ 1,500 deviations from the mean, past any exponential tail.
_PANEL_SINH_RANGE = 8
# With this many edges, the first panels are 0.02 deviations wide near the mean.
_INITIAL_EDGES = 801
# A panel is halved if that changes its probability by more than this, which is just above rounding.
_PANEL_MASS_TOLERANCE = 1e-13
# Halving stops at this many panels, or a noisy density would double them without end.
_MAX_PANELS = 2**15
# No width resolves a jump or a pole. A panel below this many deviations becomes a point mass.
_MIN_PANEL_WIDTH = 1e-9
# This fraction of |y| is added to that width, so that a panel's ends stay distinct floats.
_MIN_RELATIVE_PANEL_WIDTH = 1e-14

# A tail is judged at these doubling numbers of deviations from the mean, far beyond the bulk.
_TAIL_DISTANCES = (100, 200, 400)
# Over the second interval, an exponential tail's log density falls twice as far as over the first.
# The margin below 2 admits a power as a factor, as in the gamma distribution.
_MIN_LIGHT_TAIL_RATIO = 1.9


class Family(abc.ABC):
    """The distribution of a standard variable t, and its orthonormal polynomials.

    These obey the recurrence t·pₖ = bₖ·pₖ₊₁ + aₖ·pₖ + bₖ₋₁·pₖ₋₁, with p₀ = 1.
    """

    @property
    @abc.abstractmethod
    def bounds(self) -> tuple[float, float]:
        """The ends of the support of t."""

    @abc.abstractmethod
    def recurrence(self, count: int) -> tuple[Vector, Vector]:
        """Return the first `count` of a and of b. The mean of t is a₀, and its deviation b₀."""

    @abc.abstractmethod
    def log_weight(self, t: Vector) -> Vector:
        """Return the logarithm of the density, up to a constant."""

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.bounds).all())

    def vandermonde(self, t: Vector) -> Float[np.ndarray, "count degree"]:
        """Return the square matrix of the first polynomials at the points t."""
        a, b = self.recurrence(len(t))
        p = np.zeros((len(t), len(t)))
        p[0] = 1
        # At k = 0, the row p[-1] is still zero, as p₋₁ should be.
        for k in range(len(t) - 1):
            p[k + 1] = ((t - a[k]) * p[k] - b[k - 1] * p[k - 1]) / b[k]
        return p.T


@dataclass(frozen=True)
class Hermite(Family):
    """The standard normal distribution."""

    @property
    def bounds(self):
        return -np.inf, np.inf

    def recurrence(self, count):
        return np.zeros(count), np.sqrt(np.arange(1.0, count + 1))

    def log_weight(self, t):
        return -(t**2) / 2


@dataclass(frozen=True)
class Jacobi(Family):
    """The density (1 + t)^(a−1)·(1 − t)^(b−1) on [−1, 1]: a beta distribution."""

    a: float
    b: float

    @property
    def bounds(self):
        return -1.0, 1.0

    def recurrence(self, count):
        # Here a and b are the density's parameters. The recurrence is the diagonal and the
        # off-diagonal of the Jacobi matrix.
        a = self.a
        b = self.b
        k = np.arange(1.0, count)
        s = 2 * k + a + b
        diagonal = (a - b) * (a + b - 2) / (s * (s - 2))
        off_diagonal_squared = (
            4 * (k + 1) * (k + a) * (k + b) * (k + a + b - 1) / (s**2 * (s**2 - 1))
        )
        # The general terms are 0/0 at k = 0 for some a and b.
        mean = (a - b) / (a + b)
        variance = 4 * a * b / ((a + b) ** 2 * (a + b + 1))
        return np.append(mean, diagonal), np.sqrt(np.append(variance, off_diagonal_squared))

    def log_weight(self, t):
        return scipy.special.xlog1py(self.a - 1, t) + scipy.special.xlog1py(self.b - 1, -t)


LEGENDRE = Jacobi(1.0, 1.0)


@dataclass(frozen=True)
class Numerical(Family):
    """The distribution of t = (y − centre)/scale, where y follows a SciPy distribution."""

    distribution: ScipyDistribution
    centre: float
    scale: float

    @property
    def bounds(self):
        low, high = ((end - self.centre) / self.scale for end in self.distribution.bounds)
        return (-1.0, 1.0) if np.isfinite(high - low) else (low, high)

    def recurrence(self, count):
        # Only a few lengths are computed, so that a rule's nodes do not depend on earlier calls.
        a, b = _stieltjes(self, max(_MIN_RECURRENCE_LENGTH, next_nested_size(count)))
        return a[:count], b[:count]

    def log_weight(self, t):
        with np.errstate(all="ignore"):
            return self.distribution.frozen.logpdf(self.centre + self.scale * t)


def next_nested_size(count: int) -> int:
    """Return the smallest number 2ᵏ + 1 that is at least `count`."""
    return (1 << (max(count, 2) - 2).bit_length()) + 1


@functools.lru_cache(maxsize=256)
def _stieltjes(family: Numerical, count: int) -> tuple[Vector, Vector]:
    """Return the first `count` of the recurrence's a and b, by the Stieltjes procedure."""
    with np.errstate(all="ignore"):
        y, mass = _discretise(family, count)
    t = (y - family.centre) / family.scale
    a = np.zeros(count)
    b = np.zeros(count)
    # These vectors hold pₖ(t)·√mass, so that their dot products are expectations.
    previous = np.zeros_like(t)
    current = np.sqrt(mass / mass.sum())
    for k in range(count):
        a[k] = t @ current**2
        following = (t - a[k]) * current - b[k - 1] * previous
        b[k] = np.linalg.norm(following)
        previous = current
        current = following / b[k]

    distribution = family.distribution
    computed_moments = (family.centre + family.scale * a[0], family.scale * b[0])
    exact_moments = (distribution.mean, distribution.std)
    atol = _MOMENT_TOLERANCE * distribution.std
    if not np.allclose(computed_moments, exact_moments, rtol=_MOMENT_RTOL, atol=atol):
        raise ValueError(
            f"The density of {distribution!r} could not be integrated accurately. Use a smoother "
            "distribution, or `monte_carlo`."
        )
    # The rules of a symmetric distribution must share their centre exactly.
    if np.abs(a[:_SYMMETRY_TERMS]).max() < _SYMMETRY_TOLERANCE:
        a = np.zeros(count)
    return a, b


def _discretise(family: Numerical, count: int) -> tuple[Vector, Vector]:
    """Return points y and their probabilities, which integrate the first `count` polynomials.

    They come from Gauss-Lobatto panels, which are halved at the density's kinks, jumps and poles.
    """
    distribution = family.distribution
    nodes, weights = _lobatto_rule(_LOBATTO_NODES)

    def panels(left: Vector, right: Vector) -> tuple[np.ndarray, np.ndarray]:
        y = left[:, None] + np.outer(right - left, (nodes + 1) / 2)
        density = np.nan_to_num(distribution.frozen.pdf(y), posinf=0)
        return y, density * np.outer(right - left, weights)

    edges = _initial_edges(family, count)
    left = edges[:-1]
    right = edges[1:]
    point_parts = []
    mass_parts = []
    while len(left):
        middle = (left + right) / 2
        y, mass = panels(left, right)
        _, left_mass = panels(left, middle)
        _, right_mass = panels(middle, right)
        mass_error = np.abs(mass.sum(1) - (left_mass.sum(1) + right_mass.sum(1)))
        is_rough = (mass_error > _PANEL_MASS_TOLERANCE) & (len(left) < _MAX_PANELS)
        point_parts.append(y[~is_rough].ravel())
        mass_parts.append(mass[~is_rough].ravel())

        min_width = _MIN_PANEL_WIDTH * distribution.std + _MIN_RELATIVE_PANEL_WIDTH * np.abs(middle)
        is_point_mass = is_rough & (right - left < min_width)
        if is_point_mass.any():
            cdf = distribution.frozen.cdf
            point_parts.append(middle[is_point_mass])
            mass_parts.append(cdf(right[is_point_mass]) - cdf(left[is_point_mass]))

        is_halved = is_rough & ~is_point_mass
        left = np.append(left[is_halved], middle[is_halved])
        right = np.append(middle[is_halved], right[is_halved])
    y = np.concatenate(point_parts)
    mass = np.concatenate(mass_parts)
    return y[mass > 0], mass[mass > 0]


def _lobatto_rule(count: int) -> tuple[Vector, Vector]:
    """Return the Gauss-Lobatto nodes on [−1, 1], and weights that sum to 1."""
    nodes = np.concatenate([[-1], scipy.special.roots_jacobi(count - 2, 1, 1)[0], [1]])
    weights = 1 / (count * (count - 1) * scipy.special.eval_legendre(count - 1, nodes) ** 2)
    return nodes, weights


def _initial_edges(family: Numerical, count: int) -> Vector:
    """Return the edges of panels that are narrow near the mean, and widen into the tails."""
    distribution = family.distribution
    deviations = np.sinh(np.linspace(-_PANEL_SINH_RANGE, _PANEL_SINH_RANGE, _INITIAL_EDGES))
    edges = distribution.mean + distribution.std * deviations
    if family.bounded:
        # The polynomials' zeros crowd towards the ends of an interval, as Chebyshev points do.
        chebyshev_points = np.cos(np.linspace(0, np.pi, count))
        edges = np.append(edges, family.centre + family.scale * chebyshev_points)
    return np.unique(np.clip(edges, *distribution.bounds))


class StandardVariable(NamedTuple):
    """The variable t = (unwarp(y) − centre)/scale of an input y.

    Attributes:
        family: The distribution of t.
        bounds: The ends of the support of y.
        centre: The value of unwarp(y) at t = 0.
        scale: Its change per unit of t.
        warp: The inverse of `unwarp`, in NumPy. None stands for the identity.
        unwarp: A JAX function, such as the logarithm. None stands for the identity.
    """

    family: Family
    bounds: tuple[float, float]
    centre: float
    scale: float
    warp: Callable[[Vector], Vector] | None = None
    unwarp: Callable[[Array], Array] | None = None

    def to_input(self, t: Vector) -> Vector:
        """Return y at these t. Whatever the rounding, the bounds of t give exactly those of y."""
        y = self.centre + self.scale * t
        if self.warp is not None:
            y = self.warp(y)
        y = np.clip(y, *self.bounds)
        return np.select([t == end for end in self.family.bounds], self.bounds, y)


@functools.lru_cache(maxsize=1024)
def standard_variable(distribution: Distribution) -> StandardVariable:
    """Return the standard variable of a distribution.

    Polynomials in y cannot approximate functions under a tail heavier than exponential. Such an
    input is written as a function of a normal variable.
    """
    bounds = distribution.bounds
    low, high = bounds
    is_bounded = np.isfinite(high - low)
    centre = (low + high) / 2 if is_bounded else distribution.mean
    scale = (high - low) / 2 if is_bounded else distribution.std
    match distribution:
        case Fixed():
            return StandardVariable(LEGENDRE, bounds, centre=distribution.value, scale=1.0)
        case Uniform():
            return StandardVariable(LEGENDRE, bounds, centre, scale)
        case Beta():
            return StandardVariable(Jacobi(distribution.a, distribution.b), bounds, centre, scale)
        case Normal():
            return StandardVariable(Hermite(), bounds, centre, scale)
        case LogNormal():
            return StandardVariable(
                Hermite(),
                bounds,
                centre=distribution.mu,
                scale=distribution.sigma,
                warp=np.exp,
                unwarp=jnp.log,
            )
        case ScipyDistribution() if is_bounded or not _is_heavy_tailed(distribution):
            return StandardVariable(Numerical(distribution, centre, scale), bounds, centre, scale)
        case ScipyDistribution():
            frozen = distribution.frozen
            return StandardVariable(
                Hermite(),
                bounds,
                centre=0.0,
                scale=1.0,
                warp=functools.partial(_from_normal_score, frozen),
                unwarp=tabulate(functools.partial(_to_normal_score, frozen), frozen),
            )
    raise TypeError(
        f"There are no nodes for {distribution!r}: pass a frozen `scipy.stats` distribution."
    )


def _is_heavy_tailed(distribution: ScipyDistribution) -> bool:
    """Return whether the log density falls ever more slowly, far out in either tail."""
    with np.errstate(all="ignore"):
        y = distribution.mean + distribution.std * np.outer(_TAIL_DISTANCES, [-1, 1])
        near_fall, far_fall = -np.diff(distribution.frozen.logpdf(y), axis=0)
        return bool(np.any(far_fall < _MIN_LIGHT_TAIL_RATIO * near_fall))


def _to_normal_score(frozen: Any, y: Vector) -> Vector:
    """Return Φ⁻¹(F(y)), from the nearer tail, whose probability is not rounded to 1."""
    lower_tail = frozen.cdf(y)
    return np.where(
        lower_tail < 0.5, scipy.special.ndtri(lower_tail), -scipy.special.ndtri(frozen.sf(y))
    )


def _from_normal_score(frozen: Any, t: Vector) -> Vector:
    """Return F⁻¹(Φ(t)), also from the nearer tail."""
    tail = scipy.special.ndtr(-np.abs(t))
    with np.errstate(all="ignore"):
        return np.where(t < 0, frozen.ppf(tail), frozen.isf(tail))

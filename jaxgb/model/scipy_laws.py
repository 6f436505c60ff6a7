"""SciPy's continuous distributions, old-style and new, as inputs."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
from jaxtyping import Array

from ..numerics.tabulation import tabulate
from .distributions import Beta, Distribution, LogNormal, Normal, Uniform

# The families whose `logpdf` takes the same arguments in `jax.scipy.stats` as in `scipy.stats`.
_JAX_FAMILIES = ("chi2", "expon", "gamma", "laplace", "logistic", "pareto", "t")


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
        if isinstance(self.frozen, _NewStyle):
            return f"scipy.stats.{self.frozen.dist.name}"
        given = (f"{name}={value}" for name, value in parameters(self.frozen).items())
        return f"scipy.stats.{self.frozen.dist.name}({', '.join(given)})"

    def _quantile(self, p):
        return self.frozen.ppf(p)

    def _log_density(self, y):
        if (family := family_of(self.frozen)) not in _JAX_FAMILIES:
            return self._tabulated(y)
        from jax.scipy import stats

        return getattr(stats, family).logpdf(y, *map(float, parameters(self.frozen).values()))

    @functools.cached_property
    def _tabulated(self) -> Callable[[Array], Array]:
        return tabulate(self.frozen.logpdf, self.frozen)


def parameters(frozen: Any) -> dict[str, Any]:
    """The shapes, `loc` and `scale` in SciPy's order, however they were passed."""
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1, **dict(zip(names, frozen.args, strict=False)), **frozen.kwds}
    return {name: given[name] for name in names}


def family_of(frozen: Any) -> str:
    """SciPy's name for the law, or "" for a user's own, which may bear any name."""
    from scipy import stats

    name = frozen.dist.name
    return name if type(getattr(stats, name, None)) is type(frozen.dist) else ""


class _NewStyle:
    """A random variable such as `scipy.stats.Logistic()`, under a frozen distribution's names."""

    def __init__(self, variable: Any):
        self.dist = SimpleNamespace(name=str(variable), shapes="")
        self.support, self.mean, self.std = (
            variable.support,
            variable.mean,
            variable.standard_deviation,
        )
        self.pdf, self.logpdf, self.cdf = variable.pdf, variable.logpdf, variable.cdf
        self.sf, self.ppf, self.isf = variable.ccdf, variable.icdf, variable.iccdf


def from_scipy(value: Any) -> Distribution | None:
    """The input for a continuous distribution of SciPy's, or None if `value` is not one."""
    from scipy import stats

    # SciPy does not export the base classes of its new style.
    kinds = {kind.__name__ for kind in type(value).__mro__}
    if kinds & {"ContinuousDistribution", "Mixture"}:
        wrapped = ScipyDistribution(_NewStyle(value))
        if isinstance(value, stats.Normal):
            return Normal(wrapped.mean, wrapped.std)
        return Uniform(*wrapped.bounds) if isinstance(value, stats.Uniform) else wrapped
    if isinstance(value, stats.rv_histogram):
        value = value.freeze()
    if not isinstance(getattr(value, "dist", None), stats.rv_continuous):
        return None
    wrapped, given = ScipyDistribution(value), parameters(value)
    # These four have closed forms for their nodes and weights.
    match family_of(value):
        case "uniform":
            return Uniform(*wrapped.bounds)
        case "norm":
            return Normal(given["loc"], given["scale"])
        case "beta":
            return Beta(given["a"], given["b"], *wrapped.bounds)
        case "lognorm" if given["loc"] == 0:
            return LogNormal(math.log(given["scale"]), given["s"])
    return wrapped

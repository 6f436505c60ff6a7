"""SciPy's continuous distributions as inputs.

SciPy has two interfaces: frozen distributions such as `stats.gamma(3)`, and the new-style random
variables such as `stats.Logistic()`. `from_scipy` takes both. It returns one of this library's own
distributions where there is one, and otherwise a `ScipyDistribution`.
"""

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
        mean = float(self.frozen.mean())
        std = float(self.frozen.std())
        if not math.isfinite(mean + std):
            raise ValueError(
                f"{self!r} has no finite variance: use a distribution with lighter tails."
            )
        vars(self).update(bounds=(float(low), float(high)), mean=mean, std=std)

    def __repr__(self) -> str:
        if isinstance(self.frozen, _NewStyle):
            return f"scipy.stats.{self.frozen.dist.name}"
        arguments = (f"{name}={value}" for name, value in parameters(self.frozen).items())
        return f"scipy.stats.{self.frozen.dist.name}({', '.join(arguments)})"

    def _quantile(self, p):
        return self.frozen.ppf(p)

    def _log_density(self, y):
        family = family_of(self.frozen)
        if family not in _JAX_FAMILIES:
            return self._tabulated(y)
        from jax.scipy import stats

        arguments = [float(value) for value in parameters(self.frozen).values()]
        return getattr(stats, family).logpdf(y, *arguments)

    @functools.cached_property
    def _tabulated(self) -> Callable[[Array], Array]:
        """The log density as a table that JAX can trace, for a family that JAX lacks."""
        return tabulate(self.frozen.logpdf, self.frozen)


def parameters(frozen: Any) -> dict[str, Any]:
    """Return the shapes, `loc` and `scale` in SciPy's order, however they were passed."""
    shape_names = (frozen.dist.shapes or "").replace(",", " ").split()
    names = [*shape_names, "loc", "scale"]
    positional = dict(zip(names, frozen.args, strict=False))
    values = {"loc": 0, "scale": 1, **positional, **frozen.kwds}
    return {name: values[name] for name in names}


def family_of(frozen: Any) -> str:
    """Return SciPy's name for the distribution, or "" for a user's, which may have any name."""
    from scipy import stats

    name = frozen.dist.name
    is_built_in = type(getattr(stats, name, None)) is type(frozen.dist)
    return name if is_built_in else ""


class _NewStyle:
    """A random variable such as `scipy.stats.Logistic()`, under a frozen distribution's names."""

    def __init__(self, variable: Any):
        self.dist = SimpleNamespace(name=str(variable), shapes="")
        self.support = variable.support
        self.mean = variable.mean
        self.std = variable.standard_deviation
        self.pdf = variable.pdf
        self.logpdf = variable.logpdf
        self.cdf = variable.cdf
        self.sf = variable.ccdf
        self.ppf = variable.icdf
        self.isf = variable.iccdf


def from_scipy(value: Any) -> Distribution | None:
    """Return the input for a continuous distribution of SciPy's, or None if `value` is not one."""
    from scipy import stats

    # SciPy does not export the base classes of its new style.
    class_names = {base.__name__ for base in type(value).__mro__}
    if class_names & {"ContinuousDistribution", "Mixture"}:
        wrapped = ScipyDistribution(_NewStyle(value))
        if isinstance(value, stats.Normal):
            return Normal(wrapped.mean, wrapped.std)
        return Uniform(*wrapped.bounds) if isinstance(value, stats.Uniform) else wrapped

    if isinstance(value, stats.rv_histogram):
        value = value.freeze()
    if not isinstance(getattr(value, "dist", None), stats.rv_continuous):
        return None
    wrapped = ScipyDistribution(value)
    arguments = parameters(value)
    # These four have closed forms for their quadrature nodes and weights.
    match family_of(value):
        case "uniform":
            return Uniform(*wrapped.bounds)
        case "norm":
            return Normal(arguments["loc"], arguments["scale"])
        case "beta":
            return Beta(arguments["a"], arguments["b"], *wrapped.bounds)
        case "lognorm" if arguments["loc"] == 0:
            return LogNormal(math.log(arguments["scale"]), arguments["s"])
    return wrapped

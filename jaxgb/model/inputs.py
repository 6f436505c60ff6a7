"""The uncertain inputs as users list them, and the map that correlates some of them.

`as_inputs` turns a user's list or dict into one named distribution for each entry of y.

Grids, samples and pilots (the few values of y from which a plan is sized) are made as if all inputs
were independent. `correlate` then turns those points into y, so that y always holds the physical
values.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from ..runtime.checks import is_traced
from .distributions import Correlated, Distribution, Fixed, Inputs, Normal
from .scipy_distributions import from_scipy

# A covariance that was computed in float64 is symmetric only up to rounding, which this allows for.
_SYMMETRY_RTOL = 1e-9


def as_inputs(inputs: Any) -> Inputs:
    """Return a dict of named distributions, from one, from a dict, or from a list.

    Inputs without names are called y0, y1 and so on.
    """
    if isinstance(inputs, set | frozenset):
        raise TypeError("`inputs` gives the order of y's entries, so it cannot be a set.")
    if is_traced(list(inputs.values()) if isinstance(inputs, Mapping) else inputs):
        raise TypeError("`inputs` fix the plan and the points, so they cannot be traced.")

    named: list[tuple[str, Distribution]] = []
    if isinstance(inputs, Mapping):
        for key, value in inputs.items():
            named += _named_distributions(key, value)
    else:
        entries = inputs if isinstance(inputs, Iterable) else [inputs]
        distributions = []
        for index, value in enumerate(entries):
            distributions += _as_distributions(f"y{index}", value)
        named = [(f"y{index}", distribution) for index, distribution in enumerate(distributions)]

    by_name = dict(named)
    if len(by_name) < len(named):
        names = [name for name, _ in named]
        raise ValueError(f"The names of `inputs` must differ, but they are {names}.")
    _check_correlated_groups(by_name)
    return by_name


def _check_correlated_groups(inputs: Inputs) -> None:
    """Check that each group of correlated inputs is consecutive, and in its original order."""
    previous_position = 0
    for name, distribution in inputs.items():
        # A group's k-th input has k factors. An independent input counts as position 0.
        position = len(distribution.factors) if isinstance(distribution, Correlated) else 0
        if position > 1 and position != previous_position + 1:
            raise ValueError(
                f"Input {name!r} is correlated with those that stood before it, so they must stay "
                "together and in order. For some of them, give a smaller `multivariate_normal`."
            )
        previous_position = position


def _named_distributions(key: Any, value: Any) -> list[tuple[str, Distribution]]:
    """Return the named distributions of one item of a user's dict.

    Correlated inputs take a tuple of names, or one name that is then numbered.
    """
    names = list(key) if isinstance(key, tuple) else [key]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"The names of `inputs` must be strings, but one is {key!r}.")
    distributions = _as_distributions(key, value)
    count = len(distributions)
    if isinstance(key, str) and count > 1:
        names = [f"{key}{index}" for index in range(count)]
    if len(names) != count:
        raise ValueError(f"{key!r} must hold one name for each of its {count} inputs.")
    return list(zip(names, distributions, strict=True))


def _as_distributions(name: Any, value: Any) -> list[Distribution]:
    """Return the distributions of one entry: several for a multivariate normal, otherwise one."""
    if isinstance(value, Distribution):
        return [value]
    is_scalar = isinstance(value, int | float) or getattr(value, "shape", None) == ()
    if is_scalar and np.asarray(value).dtype.kind in "iuf":
        return [Fixed(value)]
    # SciPy does not export this class.
    if type(value).__name__ == "multivariate_normal_frozen":
        return _from_multivariate_normal(name, value)
    distribution = from_scipy(value)
    if distribution is None:
        raise TypeError(
            f"Input {name!r} must be a distribution such as `Uniform(0, 1)`, a frozen continuous "
            f"one of SciPy such as `scipy.stats.gamma(3)`, or a number, but it is {value!r}."
        )
    return [distribution]


def _from_multivariate_normal(name: Any, frozen: Any) -> list[Distribution]:
    """Return one distribution for each component of SciPy's frozen multivariate normal."""
    means = frozen.mean
    covariance = frozen.cov
    if not np.allclose(covariance, covariance.T, rtol=_SYMMETRY_RTOL, atol=0):
        raise ValueError(f"The covariance of {name!r} is not symmetric: {covariance.tolist()}.")
    try:
        cholesky = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"The covariance of {name!r} is singular, so some of its inputs follow from others. "
            "Keep the independent ones, and compute the rest inside your functions."
        ) from None
    stds = np.sqrt(covariance.diagonal())
    is_diagonal = not np.tril(cholesky, -1).any()
    if is_diagonal:
        return [Normal(mean, std) for mean, std in zip(means, stds, strict=True)]
    correlation_cholesky = cholesky / stds[:, None]
    return [
        Correlated(means[k], stds[k], factors=tuple(row[: k + 1].tolist()))
        for k, row in enumerate(correlation_cholesky)
    ]


def are_correlated(inputs: Inputs) -> bool:
    """Return whether any of the inputs are correlated."""
    return any(isinstance(distribution, Correlated) for distribution in inputs.values())


def varying(inputs: Inputs) -> list[bool]:
    """Return, for each input, whether it is random rather than fixed."""
    return [not isinstance(distribution, Fixed) for distribution in inputs.values()]


def mixing(inputs: Inputs) -> Float[np.ndarray, "N N"]:
    """Return the matrix that takes independent deviations from the means to correlated ones."""
    matrix = np.eye(len(inputs))
    distributions = list(inputs.values())
    for n, distribution in enumerate(distributions):
        if isinstance(distribution, Correlated):
            # M[n, k] = σₙ·L[n, k]/σₖ, where L is the Cholesky factor of the group's correlation.
            group = slice(n + 1 - len(distribution.factors), n + 1)
            group_stds = [member.std for member in distributions[group]]
            matrix[n, group] = distribution.std * np.divide(distribution.factors, group_stds)
    return matrix


def correlate(inputs: Inputs, points: Float[np.ndarray, "count N"]) -> Float[np.ndarray, "count N"]:
    """Return y, from points at which each input follows its marginal distribution independently."""
    if not are_correlated(inputs):
        return points
    means = np.array([distribution.mean for distribution in inputs.values()])
    ys = points.copy()
    for n, (distribution, row) in enumerate(zip(inputs.values(), mixing(inputs), strict=True)):
        if isinstance(distribution, Correlated):
            # A store knows a point by its bytes. So this sums term by term, because the rounding
            # of a matrix product could depend on the batch that the point came in.
            deviation = sum(row[k] * (points[:, k] - means[k]) for k in row.nonzero()[0])
            ys[:, n] = distribution.mean + deviation
    return ys

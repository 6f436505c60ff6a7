"""The inputs as users list them, and the map that correlates some of them.

Grids, samples and pilots are made as if all inputs were independent. `correlate` then turns those
points into y, so that y always holds the physical values.
"""

import operator
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from ..runtime.checks import is_traced
from .distributions import Correlated, Distribution, Fixed, Inputs, Normal
from .scipy_laws import from_scipy


def as_inputs(inputs: Any) -> Inputs:
    """A dict of named distributions, from one, from a list (named y0, y1, ...) or from a dict."""
    if isinstance(inputs, set | frozenset):
        raise TypeError("`inputs` gives the order of y's entries, so it cannot be a set.")
    if is_traced(list(inputs.values()) if isinstance(inputs, Mapping) else inputs):
        raise TypeError("`inputs` fix the plan and the points, so they cannot be traced.")
    if isinstance(inputs, Mapping):
        pairs = [pair for key, value in inputs.items() for pair in _named(key, value)]
    else:
        listed = inputs if isinstance(inputs, Iterable) else [inputs]
        laws = [law for n, value in enumerate(listed) for law in _laws(f"y{n}", value)]
        pairs = [(f"y{n}", law) for n, law in enumerate(laws)]
    if len(result := dict(pairs)) < len(pairs):
        raise ValueError(
            f"The names of `inputs` must differ, but they are {[k for k, _ in pairs]}."
        )
    row = 0
    for name, law in pairs:
        before, row = row, len(law.factors) if isinstance(law, Correlated) else 0
        if row > 1 and row != before + 1:
            raise ValueError(
                f"Input {name!r} is correlated with those that stood before it, so they must stay "
                "together and in order. For some of them, give a smaller `multivariate_normal`."
            )
    return result


def _named(key: Any, value: Any) -> list[tuple[str, Distribution]]:
    """Correlated inputs take a tuple of names, or one name that is then numbered."""
    names = list(key) if isinstance(key, tuple) else [key]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"The names of `inputs` must be strings, but one is {key!r}.")
    laws = _laws(key, value)
    if isinstance(key, str) and len(laws) > 1:
        names = [f"{key}{n}" for n in range(len(laws))]
    if len(names) != len(laws):
        raise ValueError(f"{key!r} must hold one name for each of its {len(laws)} inputs.")
    return list(zip(names, laws, strict=True))


def _laws(name: Any, value: Any) -> list[Distribution]:
    if isinstance(value, Distribution):
        return [value]
    numeric = isinstance(value, int | float) or getattr(value, "shape", None) == ()
    if numeric and np.asarray(value).dtype.kind in "iuf":
        return [Fixed(value)]
    if type(value).__name__ == "multivariate_normal_frozen":
        return _joint(name, *operator.attrgetter("mean", "cov")(value))
    if (law := from_scipy(value)) is None:
        raise TypeError(
            f"Input {name!r} must be a distribution such as `Uniform(0, 1)`, a frozen continuous "
            f"one of SciPy such as `scipy.stats.gamma(3)`, or a number, but it is {value!r}."
        )
    return [law]


def _joint(name: Any, mean: np.ndarray, covariance: np.ndarray) -> list[Distribution]:
    if not np.allclose(covariance, covariance.T, rtol=1e-9, atol=0):
        raise ValueError(f"The covariance of {name!r} is not symmetric: {covariance.tolist()}.")
    try:
        root = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"The covariance of {name!r} is singular, so some of its inputs follow from others. "
            "Keep the independent ones, and compute the rest inside your functions."
        ) from None
    std = np.sqrt(covariance.diagonal())
    if not np.tril(root, -1).any():
        return list(map(Normal, mean, std))
    rows = (tuple(row[: k + 1].tolist()) for k, row in enumerate(root / std[:, None]))
    return list(map(Correlated, mean, std, rows))


def are_correlated(inputs: Inputs) -> bool:
    return any(isinstance(law, Correlated) for law in inputs.values())


def varying(inputs: Inputs) -> list[bool]:
    return [not isinstance(law, Fixed) for law in inputs.values()]


def mixing(inputs: Inputs) -> Float[np.ndarray, "N N"]:
    """The matrix that takes independent deviations from the means to correlated ones."""
    matrix, laws = np.eye(len(inputs)), list(inputs.values())
    for n, law in enumerate(laws):
        if isinstance(law, Correlated):
            group = slice(n + 1 - len(law.factors), n + 1)
            matrix[n, group] = law.std * np.divide(law.factors, [each.std for each in laws[group]])
    return matrix


def correlate(inputs: Inputs, points: Float[np.ndarray, "count N"]) -> Float[np.ndarray, "count N"]:
    """y, from points at which each input follows its own law independently."""
    if not are_correlated(inputs):
        return points
    means, result = np.array([law.mean for law in inputs.values()]), points.copy()
    for n, (law, row) in enumerate(zip(inputs.values(), mixing(inputs), strict=True)):
        if isinstance(law, Correlated):
            # Term by term, as a store knows a point by its bytes, whatever batch it came in.
            result[:, n] = law.mean + sum(
                row[k] * (points[:, k] - means[k]) for k in row.nonzero()[0]
            )
    return result

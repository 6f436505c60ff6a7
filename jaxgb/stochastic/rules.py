"""Sequences of one-dimensional rules: the nodes of each level, and interpolation on them.

A `Rule` gives the nodes of one input at each level, and the matrix that takes values at those nodes
to orthonormal coefficients. `choose_rules` makes the rules from a user's options.
"""

import functools
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy
from jaxtyping import Float, Int

from ..model.distributions import Inputs
from ..runtime.checks import choose, real_dtype, warn
from .orthogonal import LEGENDRE, Family, Vector, next_nested_size, standard_variable

Nodes = Literal["clenshaw_curtis", "gauss", "leja"]
Growth = Literal["linear", "odd", "nested"]

# With more nodes on an unbounded input, the polynomials overflow in the tails.
_MAX_UNBOUNDED_NODES = 129
# Each Leja node takes a search, so a longer sequence is slow to build.
_MAX_LEJA_NODES = 257
# The dense matrix of a larger rule takes minutes to build.
_MAX_NODES = 4097

# A Leja sequence is computed to at least this length, so that the first levels share one search.
_MIN_LEJA_LENGTH = 9
# The candidates for a Leja node reach sinh(7.5) ≈ 900 deviations, far into an exponential tail.
_LEJA_SINH_RANGE = 7.5
# There are far more candidates than nodes, so that every gap between two nodes holds some.
_LEJA_CANDIDATES = 2**13
# A bounded input gets these Chebyshev points too, since its nodes crowd towards its ends.
_LEJA_CHEBYSHEV_CANDIDATES = 2**14
# A density may be infinite at an end of its support, so it is read at least this far inside.
_END_MARGIN = 1e-12
# Scores this close are tied, so of two mirror images the left is taken, whatever the rounding.
_LEJA_TIE_TOLERANCE = 1e-9
# The best candidate is improved this many times, by a finer search between its neighbours.
_LEJA_ZOOM_STEPS = 2
# Each of those searches has this many points, and so is 32 times finer than the one before.
_LEJA_ZOOM_POINTS = 65

# Rounding y by more than this fraction of its deviation visibly distorts its distribution.
_MAX_ROUNDING_FRACTION = 1e-2


@dataclass(frozen=True)
class Rule:
    """The nodes of one input in its standard variable t, for the levels 0, 1, 2, ...

    Attributes:
        family: The distribution of t.
        kind: How the nodes are placed.
        growth: How their number grows with the level.
        fixed: Whether the input is a constant, whose rule has level 0 alone.
    """

    family: Family
    kind: Nodes
    growth: Growth
    fixed: bool = False

    def size(self, level: int) -> int:
        """Return the number of nodes of a level."""
        if self.growth == "nested":
            return 2**level + 1 if level else 1
        if self.growth == "odd":
            return 2 * level + 1
        return level + 1

    def new_nodes(self, level: int) -> int:
        """Return how many nodes a level adds. If the rule is not nested, all count as new."""
        if self.nested and level > 0:
            return self.size(level) - self.size(level - 1)
        return self.size(level)

    @property
    def nested(self) -> bool:
        """Whether each level reuses all the nodes of the one before."""
        return self.kind == "leja" or (self.kind, self.growth) == ("clenshaw_curtis", "nested")

    @property
    def max_nodes(self) -> int:
        """The largest number of nodes that a level may have."""
        if not self.family.bounded:
            return _MAX_UNBOUNDED_NODES
        return _MAX_LEJA_NODES if self.kind == "leja" else _MAX_NODES

    @property
    def lookback(self) -> int:
        """The number of levels that it takes to see a change of the mean.

        It is 2 where a level adds one Leja or Clenshaw-Curtis node, which may get the weight zero.
        """
        if self.fixed:
            return 0
        return 2 if self.growth == "linear" and self.kind != "gauss" else 1

    def nodes(self, level: int) -> Vector:
        return _nodes(self.family, self.kind, self.size(level))

    def transform(self, level: int) -> Float[np.ndarray, "degree node"]:
        """Return the matrix from values at the nodes to their interpolant's coefficients.

        The basis is orthonormal, so row 0 holds the quadrature weights.
        """
        return _transform(self.family, self.kind, self.size(level))

    def numbering(self, max_level: int) -> tuple[Vector, list[Int[np.ndarray, " node"]]]:
        """Return the distinct nodes up to `max_level`, and each level's positions among them.

        Nodes that are equal in theory are computed to be equal, so no tolerance is needed.
        """
        positions: dict[float, int] = {}
        level_positions = [
            np.array([positions.setdefault(t, len(positions)) for t in self.nodes(level).tolist()])
            for level in range(max_level + 1)
        ]
        return np.array(list(positions)), level_positions


@functools.lru_cache(maxsize=4096)
def _nodes(family: Family, kind: Nodes, count: int) -> Vector:
    if kind == "leja":
        return _leja_sequence(family, max(_MIN_LEJA_LENGTH, next_nested_size(count)))[:count]
    if kind == "clenshaw_curtis":
        # Equal fractions round to equal floats, which makes shared nodes identical.
        fractions = np.arange(1 - count, count, 2) / max(count - 1, 1)
        return np.sin(np.pi / 2 * fractions)
    # The Gauss nodes are the eigenvalues of the Jacobi matrix, after Golub and Welsch.
    a, b = family.recurrence(count)
    t = np.asarray(scipy.linalg.eigvalsh_tridiagonal(a, b[:-1]))
    if a.any():
        return t
    # A symmetric density gets exactly symmetric nodes, so that odd rules share the node 0.
    return (t - t[::-1]) / 2


@functools.lru_cache(maxsize=256)
def _leja_sequence(family: Family, count: int) -> Vector:
    """Return weighted Leja nodes.

    The first is the mean. Each later one maximises √density times the product of its distances to
    the earlier ones. A point's score is the logarithm of that.
    """
    (mean,), (std,) = family.recurrence(1)
    low, high = family.bounds
    deviations = np.sinh(np.linspace(-_LEJA_SINH_RANGE, _LEJA_SINH_RANGE, _LEJA_CANDIDATES))
    candidates = mean + std * deviations
    if family.bounded:
        chebyshev_points = np.cos(np.linspace(0, np.pi, _LEJA_CHEBYSHEV_CANDIDATES))
        candidates = np.append(candidates, chebyshev_points)
    candidates = np.unique(np.clip(candidates, low, high))

    def log_root_density(t: Vector) -> Vector:
        inside = np.clip(t, low + _END_MARGIN, high - _END_MARGIN)
        return np.nan_to_num(family.log_weight(inside), nan=-np.inf, neginf=-np.inf) / 2

    nodes = [mean]
    scores = log_root_density(candidates)
    with np.errstate(divide="ignore"):
        while len(nodes) < count:
            scores += np.log(np.abs(candidates - nodes[-1]))
            t = candidates
            best = int(np.argmax(scores > scores.max() - _LEJA_TIE_TOLERANCE))
            for _ in range(_LEJA_ZOOM_STEPS):
                left = t[max(best - 1, 0)]
                right = t[min(best + 1, len(t) - 1)]
                t = np.linspace(left, right, _LEJA_ZOOM_POINTS)
                zoom_scores = log_root_density(t) + np.log(np.abs(t[:, None] - nodes)).sum(1)
                best = int(np.argmax(zoom_scores))
            nodes.append(t[best])
    return np.array(nodes)


@functools.lru_cache(maxsize=1024)
def _transform(family: Family, kind: Nodes, count: int) -> Float[np.ndarray, "degree node"]:
    """Return the inverse of the Vandermonde matrix of the nodes."""
    if kind == "clenshaw_curtis" and family != LEGENDRE:
        # These nodes ignore the density, so only Legendre's matrix is well conditioned on them.
        return _from_legendre(family, count) @ _transform(LEGENDRE, kind, count)
    with np.errstate(all="ignore"):
        vandermonde = family.vandermonde(_nodes(family, kind, count))
        norms = np.linalg.norm(vandermonde, axis=1, keepdims=True)
    if not np.isfinite(norms).all():
        raise ValueError(f"A rule of {count} nodes overflows in an input's tails. Lower the level.")
    # The rows are scaled to unit length first. On Gauss nodes that makes the matrix orthogonal.
    if kind == "gauss":
        return vandermonde.T / norms.T / norms.T
    return np.linalg.inv(vandermonde / norms) / norms.T


def _from_legendre(family: Family, count: int) -> Float[np.ndarray, "degree legendre"]:
    """Return the matrix from Legendre coefficients to those in the basis of `family`.

    Legendre's recurrence is run on vectors of coefficients in that basis, on which the product with
    t is the family's tridiagonal Jacobi matrix.
    """
    a, b = family.recurrence(count)
    _, legendre_b = LEGENDRE.recurrence(count)
    rows = np.zeros((count, count))
    rows[0, 0] = 1
    for k in range(count - 1):
        times_t = a * rows[k] + np.roll(b * rows[k], 1) + b * np.append(rows[k, 1:], 0)
        rows[k + 1] = (times_t - legendre_b[k - 1] * rows[k - 1]) / legendre_b[k]
    return rows.T


def per_input(name: str, value: Any, inputs: Inputs, default: Any = None) -> list[Any]:
    """Return an option's value for each input.

    Args:
        name: The option's name, for error messages.
        value: One value for all inputs, a list, or a dict by name.
        inputs: The distributions, by name.
        default: The value for an input that a dict leaves out.
    """
    if hasattr(value, "keys"):
        by_name = dict(value)
        if unknown := [key for key in by_name if key not in inputs]:
            raise ValueError(f"`{name}` names {unknown}, but the inputs are {list(inputs)}.")
        return [by_name.get(key, default) for key in inputs]
    if np.ndim(value) == 0:
        return [value] * len(inputs)
    if len(value) != len(inputs):
        raise ValueError(f"`{name}` has {len(value)} entries, but the inputs are {list(inputs)}.")
    return list(value)


def choose_rules(inputs: Inputs, nodes: Any, growth: Any, *, adaptive: bool = False) -> list[Rule]:
    """Return the rule of each input, from the user's `nodes` and `growth`.

    With `adaptive`, the defaults are those of `collocate_adaptive` and not those of `SparseGrid`.
    """
    kinds = per_input("nodes", nodes, inputs)
    growths = per_input("growth", growth, inputs)
    default_unbounded_kind = "leja" if adaptive else "gauss"
    default_growths = {
        "clenshaw_curtis": "nested",
        "gauss": "linear",
        "leja": "odd" if adaptive else "linear",
    }
    rules = []
    for (name, distribution), kind, rule_growth in zip(inputs.items(), kinds, growths, strict=True):
        family = standard_variable(distribution).family
        if kind is None:
            kind = "clenshaw_curtis" if family.bounded else default_unbounded_kind
        if choose("nodes", kind, Nodes) == "clenshaw_curtis" and not family.bounded:
            raise ValueError(
                f"Clenshaw-Curtis nodes need a bounded input, but {name!r} is {distribution!r}. "
                'Use nodes="gauss" or nodes="leja", or leave `nodes` out.'
            )
        if rule_growth is None:
            rule_growth = default_growths[kind]
        rule_growth = choose("growth", rule_growth, Growth)
        rules.append(Rule(family, kind, rule_growth, fixed=distribution.std == 0))
    return rules


def check_resolution(inputs: Inputs) -> None:
    """Warn if rounding y to JAX's precision would distort an input."""
    for name, distribution in inputs.items():
        rounding_error = np.finfo(real_dtype()).eps * abs(distribution.mean)
        if rounding_error > _MAX_ROUNDING_FRACTION * distribution.std > 0:
            warn(
                f"Input {name!r}, {distribution!r}, varies too little for {real_dtype()} to "
                "resolve. Make its offset the input, or use "
                '`jax.config.update("jax_enable_x64", True)`.'
            )

"""Sequences of one-dimensional rules: the nodes of each level, and interpolation on them."""

import functools
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg

from ..model.distributions import Inputs
from ..runtime.checks import choose, real_dtype, warn
from .orthogonal import LEGENDRE, Family, Vector, variable

Nodes = Literal["clenshaw_curtis", "gauss", "leja"]
Growth = Literal["linear", "odd", "nested"]


@dataclass(frozen=True)
class Rule:
    """The nodes in the standard variable t, for the levels 0, 1, 2, ...

    The rule of a `fixed` input has level 0 alone.
    """

    family: Family
    kind: Nodes
    growth: Growth
    fixed: bool = False

    def size(self, level: int) -> int:
        if self.growth == "nested":
            return 2**level + 1 if level else 1
        return level * (2 if self.growth == "odd" else 1) + 1

    @property
    def nested(self) -> bool:
        return self.kind == "leja" or (self.kind, self.growth) == ("clenshaw_curtis", "nested")

    @property
    def most_nodes(self) -> int:
        """Beyond this, polynomials overflow in the tails, or a rule takes minutes to build."""
        return 129 if not self.family.bounded else 257 if self.kind == "leja" else 4097

    @property
    def lookback(self) -> int:
        """How many levels it takes to see a change: one more node may get the weight zero."""
        if self.fixed:
            return 0
        return 2 if self.growth == "linear" and self.kind != "gauss" else 1

    def nodes(self, level: int) -> Vector:
        return _nodes(self.family, self.kind, self.size(level))

    def transform(self, level: int) -> Float[np.ndarray, "degree node"]:
        """From values to their interpolant's orthonormal coefficients. Row 0 holds the weights."""
        return _transform(self.family, self.kind, self.size(level))

    def numbering(self, top: int) -> tuple[Vector, list[Int[np.ndarray, " node"]]]:
        """The distinct nodes up to level `top`, and each level's places among them.

        Nodes that are equal in theory are computed to be equal, so no tolerance is needed.
        """
        places: dict[float, int] = {}
        levels = [
            np.array([places.setdefault(t, len(places)) for t in self.nodes(level).tolist()])
            for level in range(top + 1)
        ]
        return np.array(list(places)), levels


@functools.lru_cache(maxsize=4096)
def _nodes(family: Family, kind: Nodes, count: int) -> Vector:
    if kind == "leja":
        return _leja(family, max(8, 1 << (max(count, 2) - 2).bit_length()) + 1)[:count]
    if kind == "clenshaw_curtis":
        # Equal fractions round to equal floats, which makes shared nodes identical.
        fractions = np.arange(1 - count, count, 2) / max(count - 1, 1)
        return np.sin(np.pi / 2 * fractions)
    a, b = family.recurrence(count)
    t = np.asarray(linalg.eigvalsh_tridiagonal(a, b[:-1]))
    return t if a.any() else (t - t[::-1]) / 2


@functools.lru_cache(maxsize=256)
def _leja(family: Family, count: int) -> Vector:
    """From the mean on, each node maximises √density times its distances to the earlier ones."""
    (mean,), (std,) = family.recurrence(1)
    low, high = family.bounds
    candidates = mean + std * np.sinh(np.linspace(-7.5, 7.5, 2**13))
    if family.bounded:
        candidates = np.append(candidates, np.cos(np.linspace(0, np.pi, 2**14)))
    candidates = np.unique(np.clip(candidates, low, high))

    def weight(t: Vector) -> Vector:
        # A density may be infinite at an end.
        inside = np.clip(t, low + 1e-12, high - 1e-12)
        return np.nan_to_num(family.log_weight(inside), nan=-np.inf, neginf=-np.inf) / 2

    nodes, score = [mean], weight(candidates)
    with np.errstate(divide="ignore"):
        while len(nodes) < count:
            score += np.log(np.abs(candidates - nodes[-1]))
            # Of two mirror images the left is taken, whatever the rounding.
            t, best = candidates, int(np.argmax(score > score.max() - 1e-9))
            for _ in range(2):
                t = np.linspace(t[max(best - 1, 0)], t[min(best + 1, len(t) - 1)], 65)
                best = int(np.argmax(weight(t) + np.log(np.abs(t[:, None] - nodes)).sum(1)))
            nodes.append(t[best])
    return np.array(nodes)


@functools.lru_cache(maxsize=1024)
def _transform(family: Family, kind: Nodes, count: int) -> Float[np.ndarray, "degree node"]:
    if kind == "clenshaw_curtis" and family != LEGENDRE:
        # These nodes ignore the density, so only Legendre's matrix is well conditioned on them.
        return _from_legendre(family, count) @ _transform(LEGENDRE, kind, count)
    with np.errstate(all="ignore"):
        matrix = family.vandermonde(_nodes(family, kind, count))
        norms = np.linalg.norm(matrix, axis=1, keepdims=True)
    if not np.isfinite(norms).all():
        raise ValueError(f"A rule of {count} nodes overflows in an input's tails. Lower the level.")
    return (matrix.T / norms.T if kind == "gauss" else np.linalg.inv(matrix / norms)) / norms.T


def _from_legendre(family: Family, count: int) -> Float[np.ndarray, "degree legendre"]:
    """Legendre's recurrence, run on coefficient vectors in the family's own basis."""
    (a, b), (_, c) = family.recurrence(count), LEGENDRE.recurrence(count)
    rows = np.zeros((count, count))
    rows[0, 0] = 1
    for k in range(count - 1):
        times_t = a * rows[k] + np.roll(b * rows[k], 1) + b * np.append(rows[k, 1:], 0)
        rows[k + 1] = (times_t - c[k - 1] * rows[k - 1]) / c[k]
    return rows.T


def per_input(name: str, value: Any, inputs: Inputs, default: Any = None) -> list[Any]:
    """An option for each input, from one value, a list, or a dict by name."""
    if hasattr(value, "keys"):
        if unknown := [key for key in dict(value) if key not in inputs]:
            raise ValueError(f"`{name}` names {unknown}, but the inputs are {list(inputs)}.")
        return [dict(value).get(key, default) for key in inputs]
    if np.ndim(value) == 0:
        return [value] * len(inputs)
    if len(value) != len(inputs):
        raise ValueError(f"`{name}` has {len(value)} entries, but the inputs are {list(inputs)}.")
    return list(value)


def choose_rules(inputs: Inputs, nodes: Any, growth: Any, *, adaptive: bool = False) -> list[Rule]:
    """The rule of each input, from the user's options."""
    rules = []
    options = per_input("nodes", nodes, inputs), per_input("growth", growth, inputs)
    for (name, law), kind, step in zip(inputs.items(), *options, strict=True):
        family = variable(law).family
        if kind is None:
            kind = "clenshaw_curtis" if family.bounded else "leja" if adaptive else "gauss"
        if choose("nodes", kind, Nodes) == "clenshaw_curtis" and not family.bounded:
            raise ValueError(
                f"Clenshaw-Curtis nodes need a bounded input, but {name!r} is {law!r}. Use "
                'nodes="gauss" or nodes="leja", or leave `nodes` out.'
            )
        if step is None:
            leja = "odd" if adaptive else "linear"
            step = {"clenshaw_curtis": "nested", "gauss": "linear", "leja": leja}[kind]
        rules.append(Rule(family, kind, choose("growth", step, Growth), law.std == 0))
    return rules


def check_resolution(inputs: Inputs) -> None:
    """Warn if rounding y to JAX's precision would distort an input."""
    for name, law in inputs.items():
        if np.finfo(real_dtype()).eps * abs(law.mean) > 1e-2 * law.std > 0:
            warn(
                f"Input {name!r}, {law!r}, varies too little for {real_dtype()} to resolve. Make "
                'its offset the input, or use `jax.config.update("jax_enable_x64", True)`.'
            )

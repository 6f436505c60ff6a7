"""Sparse grids, by the combination technique."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float

from ..model.distributions import Inputs
from ..model.inputs import as_inputs, varying
from ..runtime.checks import choose, explains_tracers, integer, positive
from ..runtime.display import Report, Table
from ..runtime.memory import require_memory
from .index_sets import Index, Kind, LowerSet, Shape
from .rules import Growth, Nodes, Rule, choose_rules, per_input
from .tensors import Tensors

T = TypeVar("T")
PerInput = T | Sequence[T] | Mapping[str, T] | None

# The cost of a level of a fixed input, which thus has one node.
_UNAFFORDABLE = 1e9
_CURE = 'Lower `level`, or use `anisotropy`, growth="linear" or `collocate_adaptive`.'


class SparseGrid(Report):
    """Points and weights for the expectation over the inputs.

    Args:
        inputs: A list of distributions, or a dict of named ones.
        level: ℓ ≥ 0. Level 0 is one point.
        index_set: The levels j of the tensor grids that are combined: "total_degree" (Σ jₙ ≤ ℓ),
            "hyperbolic_cross" (Π (jₙ + 1) ≤ ℓ + 1) or "full_tensor" (max jₙ ≤ ℓ).
        nodes: "clenshaw_curtis" (the default on bounded inputs), "gauss" (the default on the
            others) or "leja". This and the next two may be a list, or a dict by name.
        growth: The nodes at level j: "linear" (j + 1), "odd" (2j + 1) or "nested" (1, 3, 5, 9,
            17, ...). The default is "nested" for Clenshaw-Curtis nodes, and else "linear".
        anisotropy: The cost aₙ of a level of each input, relative to the cheapest, as in
            Σ aₙjₙ ≤ ℓ. An input of higher cost gets fewer nodes.

    Attributes:
        points: The distinct points, in float64.
        weights: They sum to 1, and some are negative.
    """

    inputs: Inputs
    level: int
    points: Float[np.ndarray, "point N"]
    weights: Float[np.ndarray, " point"]

    @explains_tracers
    def __init__(
        self,
        inputs: Any,
        level: int,
        *,
        index_set: Kind = "total_degree",
        nodes: PerInput[Nodes] = None,
        growth: PerInput[Growth] = None,
        anisotropy: PerInput[float] = None,
    ):
        self.inputs, self.level = as_inputs(inputs), integer("level", level)
        self._rules = choose_rules(self.inputs, nodes, growth)
        costs = per_input("anisotropy", 1 if anisotropy is None else anisotropy, self.inputs, 1)
        costs = [positive("anisotropy", cost) for cost in costs]
        kind = choose("index_set", index_set, Kind)
        pairs = list(zip(costs, varying(self.inputs), strict=True))
        least = min((cost for cost, varies in pairs if varies), default=1)
        costs = tuple(cost / least if varies else _UNAFFORDABLE for cost, varies in pairs)
        self._shape = Shape(kind, self.level, costs)
        _check_size(self._shape, self._rules, list(self.inputs))
        if kind == "full_tensor":
            # Its lower indices all cancel, and there are at least 2^N of them.
            self._set = None
            indices, coefficients = [as_index(self._shape.tops)], np.ones(1, np.int64)
        else:
            self._set = LowerSet(self._shape.indices())
            indices, coefficients = self._set.indices, self._set.coefficients()
        kept = np.flatnonzero(coefficients)
        tensors = Tensors(self.inputs, self._rules, [indices[k] for k in kept])
        self.points, self.weights = tensors.points, tensors.weights(coefficients[kept])
        self.points.flags.writeable = self.weights.flags.writeable = False

    def __len__(self) -> int:
        return len(self.points)

    def _table(self) -> Table:
        rows = [
            (name, repr(law), rule.kind, rule.growth, str(rule.size(top)))
            for (name, law), rule, top in zip(
                self.inputs.items(), self._rules, self._shape.tops, strict=True
            )
        ]
        title = f"Sparse grid of {len(self):,} points: {self._shape.kind}, level {self.level}"
        return Table(title, rows, ("input", "distribution", "nodes", "growth", "finest rule"))


def as_index(levels: Sequence[int]) -> Index:
    return tuple((axis, level) for axis, level in enumerate(levels) if level > 0)


def _check_size(shape: Shape, rules: Sequence[Rule], names: Sequence[str]) -> None:
    """Refuse a grid that cannot be built, from counts alone."""
    tops = shape.tops
    if max(tops, default=0) > 4096:
        raise ValueError(f"Level {shape.level} needs too many points for any rule. {_CURE}")

    def added(n: int, j: int) -> int:
        return rules[n].size(j) - (rules[n].size(j - 1) if j and rules[n].nested else 0)

    if shape.kind == "full_tensor":
        points = entries = math.prod(rule.size(j) for rule, j in zip(rules, tops, strict=True))
    else:
        points, entries = shape.total(added), shape.total(lambda n, j: rules[n].size(j))
    exact = shape.kind == "full_tensor" or all(rule.nested for rule in rules)
    about = (
        "about "
        if len({*shape.anisotropy} - {_UNAFFORDABLE}) > 1 and shape.kind != "full_tensor"
        else ""
    )
    count = f"{points:,}" if points < 1e24 else f"1e{math.log10(points):.0f}"
    what = f"A grid of {about if exact else 'up to '}{count} points"
    size = 16 * (len(rules) + 8) * points + 16 * (4 + len(rules) // 16) * entries
    require_memory(size if size < 1e30 else math.inf, what, _CURE, host=True)
    for name, rule, top in zip(names, rules, tops, strict=True):
        if rule.size(top) > rule.most_nodes:
            raise ValueError(
                f"{what} needs {rule.size(top):,} nodes along input {name!r}, whose rule allows "
                f"{rule.most_nodes:,}. {_CURE}"
            )

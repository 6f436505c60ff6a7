"""Sparse grids, by the combination technique.

A sparse grid is a signed sum of small tensor grids. `rules.py` gives each input its nodes,
`index_sets.py` chooses the tensor grids and their coefficients, and `tensors.py` merges their
points. This module checks the options, and refuses a grid that is too large before it is built.
"""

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
from .index_sets import Index, IndexSetShape, Kind, LowerSet
from .rules import Growth, Nodes, Rule, choose_rules, per_input
from .tensors import TensorGrids

T = TypeVar("T")
PerInput = T | Sequence[T] | Mapping[str, T] | None
"""An option that is given once for all inputs, as a list, or as a dict by name."""

# The cost of a level of a fixed input. No grid can afford it, so that input has one node.
_FIXED_INPUT_COST = 1e9
# Every level adds a node, so no rule has a level above this. Even counting the points is slow then.
_MAX_LEVEL = 4096
# A larger number of points is shown as a power of ten, since its digits would be unreadable.
_MAX_COUNT_IN_DIGITS = 1e24
# A larger number of bytes is reported as infinite, since the integer may not fit in a float.
_MAX_REPORTED_BYTES = 1e30
_SMALLER_GRID_ADVICE = (
    'Lower `level`, or use `anisotropy`, growth="linear" or `collocate_adaptive`.'
)


class SparseGrid(Report):
    """Points and weights for the expectation over the inputs.

    Args:
        inputs: A list of distributions, or a dict of named ones.
        level: The level ℓ ≥ 0. Level 0 is one point.
        index_set: The levels j of the tensor grids that are combined: "total_degree" (Σ jₙ ≤ ℓ),
            "hyperbolic_cross" (Π (jₙ + 1) ≤ ℓ + 1) or "full_tensor" (max jₙ ≤ ℓ).
        nodes: "clenshaw_curtis" (the default on bounded inputs), "gauss" (the default on the
            others) or "leja". This and the next two may be a list, or a dict by name.
        growth: The nodes at level j: "linear" (j + 1), "odd" (2j + 1) or "nested" (1, 3, 5, 9,
            17, ...). The default is "nested" for Clenshaw-Curtis nodes, and else "linear".
        anisotropy: The cost aₙ of a level of each input, relative to the cheapest, as in
            Σ aₙjₙ ≤ ℓ. An input of higher cost gets fewer nodes.

    Attributes:
        inputs: The distributions, by name.
        level: The level ℓ.
        points: The distinct points, in float64.
        weights: The quadrature weight of each point. They sum to 1, and some are negative.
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
        self.inputs = as_inputs(inputs)
        self.level = integer("level", level)
        self._rules = choose_rules(self.inputs, nodes, growth)
        costs = _level_costs(anisotropy, self.inputs)
        kind = choose("index_set", index_set, Kind)
        self._index_shape = IndexSetShape(kind, self.level, costs)
        _check_size(self._index_shape, self._rules, list(self.inputs))

        if kind == "full_tensor":
            # Its lower indices all cancel, and there are at least 2^N of them.
            self._lower_set = None
            indices = [as_index(self._index_shape.max_levels)]
            coefficients = np.ones(1, np.int64)
        else:
            self._lower_set = LowerSet(self._index_shape.indices())
            indices = self._lower_set.indices
            coefficients = self._lower_set.coefficients()
        nonzero = np.flatnonzero(coefficients)
        tensors = TensorGrids(self.inputs, self._rules, [indices[k] for k in nonzero])
        self.points = tensors.points
        self.weights = tensors.weights(coefficients[nonzero])
        self.points.flags.writeable = False
        self.weights.flags.writeable = False

    def __len__(self) -> int:
        return len(self.points)

    def _table(self) -> Table:
        shape = self._index_shape
        per_axis = zip(self.inputs.items(), self._rules, shape.max_levels, strict=True)
        rows = [
            (name, repr(distribution), rule.kind, rule.growth, str(rule.size(max_level)))
            for (name, distribution), rule, max_level in per_axis
        ]
        title = f"Sparse grid of {len(self):,} points: {shape.kind}, level {self.level}"
        return Table(title, rows, ("input", "distribution", "nodes", "growth", "finest rule"))


def as_index(levels: Sequence[int]) -> Index:
    """Return the sparse form of a multi-index that lists the level of every input."""
    return tuple((axis, level) for axis, level in enumerate(levels) if level > 0)


def _level_costs(anisotropy: PerInput[float], inputs: Inputs) -> tuple[float, ...]:
    """Return the cost of a level of each input, relative to the cheapest one that varies."""
    costs = per_input("anisotropy", 1 if anisotropy is None else anisotropy, inputs, default=1)
    costs = [positive("anisotropy", cost) for cost in costs]
    pairs = list(zip(costs, varying(inputs), strict=True))
    min_cost = min((cost for cost, varies in pairs if varies), default=1)
    return tuple(cost / min_cost if varies else _FIXED_INPUT_COST for cost, varies in pairs)


def _check_size(shape: IndexSetShape, rules: Sequence[Rule], names: Sequence[str]) -> None:
    """Check, from counts alone, that the grid fits in memory and that its rules exist."""
    max_levels = shape.max_levels
    if max(max_levels, default=0) > _MAX_LEVEL:
        raise ValueError(
            f"Level {shape.level} needs too many points for any rule. {_SMALLER_GRID_ADVICE}"
        )

    # An entry is a point of one tensor grid, so a point that several grids share is several.
    if shape.kind == "full_tensor":
        points = math.prod(rule.size(level) for rule, level in zip(rules, max_levels, strict=True))
        entries = points
    else:
        points = shape.total(lambda axis, level: rules[axis].new_nodes(level))
        entries = shape.total(lambda axis, level: rules[axis].size(level))
    description = _describe_size(shape, rules, points)
    require_memory(
        _bytes_to_build(len(rules), points, entries), description, _SMALLER_GRID_ADVICE, host=True
    )

    for name, rule, level in zip(names, rules, max_levels, strict=True):
        if rule.size(level) > rule.max_nodes:
            raise ValueError(
                f"{description} needs {rule.size(level):,} nodes along input {name!r}, whose rule "
                f"allows {rule.max_nodes:,}. {_SMALLER_GRID_ADVICE}"
            )


def _bytes_to_build(input_count: int, points: int, entries: int) -> float:
    """Estimate the peak memory of `TensorGrids`."""
    # A point has its coordinates and their labels. An entry has a few indices, and a sort key that
    # grows by a word for every several inputs.
    bytes_per_point = 16 * (input_count + 8)
    bytes_per_entry = 16 * (4 + input_count // 16)
    size = bytes_per_point * points + bytes_per_entry * entries
    return size if size < _MAX_REPORTED_BYTES else math.inf


def _describe_size(shape: IndexSetShape, rules: Sequence[Rule], points: int) -> str:
    """Return a phrase such as "A grid of up to 1,000 points", for an error message."""
    if shape.kind == "full_tensor":
        qualifier = ""
    elif not all(rule.nested for rule in rules):
        qualifier = "up to "
    elif len(set(shape.anisotropy) - {_FIXED_INPUT_COST}) > 1:
        qualifier = "about "
    else:
        qualifier = ""
    count = f"{points:,}" if points < _MAX_COUNT_IN_DIGITS else f"1e{math.log10(points):.0f}"
    return f"A grid of {qualifier}{count} points"

"""Downward-closed sets of multi-indices, and the sums and differences over them.

A multi-index j gives each input n a level jₙ, and so names a tensor grid. `IndexSetShape` defines a
set by an inequality, and counts or lists its members. `LowerSet` takes that list, and computes the
coefficients of the combination technique and the hierarchical surpluses.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from jaxtyping import Bool, Inexact, Int

Kind = Literal["total_degree", "hyperbolic_cross", "full_tensor"]

# A multi-index, as the pairs (input, level) whose level is not zero, sorted by input. Their number
# is at most the grid's level, so that nothing here grows as 2^N.
Index = tuple[tuple[int, int], ...]

# This keeps rounding from excluding an index whose cost equals the budget.
_BUDGET_TOLERANCE = 1e-9
# In counting a set, costs are rounded to multiples of this, which merges those equal in theory.
_FINE_COST_SPACING = 2.0**-40
# With this many sums of costs for one input, an exact count would be slow.
_MAX_EXACT_SUMS = 20_000
# The budget is then cut into this many bins, which bounds the work and gives a rough count.
_COARSE_COST_BINS = 200


def shift(index: Index, axis: int, step: int) -> Index:
    """Return `index` with `step` added to the level of one input."""
    levels = dict(index)
    levels[axis] = levels.get(axis, 0) + step
    return tuple(sorted((n, level) for n, level in levels.items() if level != 0))


@dataclass(frozen=True)
class IndexSetShape:
    """The set Σ aₙjₙ ≤ level, Π (jₙ + 1)^aₙ ≤ level + 1, or max aₙjₙ ≤ level, by its `kind`.

    The logarithm makes the product a sum too. So in the first two, each input's level has a cost,
    and the sum of the costs must stay within a budget. `anisotropy` holds the aₙ.
    """

    kind: Kind
    level: int
    anisotropy: tuple[float, ...]

    def _cost(self, axis: int, level: int) -> float:
        unweighted = math.log1p(level) if self.kind == "hyperbolic_cross" else level
        return self.anisotropy[axis] * unweighted

    @property
    def _budget(self) -> float:
        budget = math.log1p(self.level) if self.kind == "hyperbolic_cross" else self.level
        return budget + _BUDGET_TOLERANCE

    @property
    def max_levels(self) -> list[int]:
        """The highest level of each input."""
        level_at_cost = math.expm1 if self.kind == "hyperbolic_cross" else float
        return [int(level_at_cost(self._budget / weight)) for weight in self.anisotropy]

    def total(self, factor: Callable[[int, int], int]) -> int:
        """Return Σⱼ Πₙ factor(n, jₙ) over the set, without listing it.

        The result is approximate if there are many different aₙ.
        """
        if self.kind == "full_tensor":
            return math.prod(
                sum(factor(axis, level) for level in range(max_level + 1))
                for axis, max_level in enumerate(self.max_levels)
            )
        # Add one input at a time, and keep one subtotal for all the indices of the same cost.
        budget = self._budget
        subtotals = {0.0: 1}
        for axis, max_level in enumerate(self.max_levels):
            options = [(self._cost(axis, j), factor(axis, j)) for j in range(max_level + 1)]
            is_exact = len(subtotals) * len(options) < _MAX_EXACT_SUMS
            spacing = _FINE_COST_SPACING if is_exact else budget / _COARSE_COST_BINS
            next_subtotals: dict[float, int] = defaultdict(int)
            for spent, subtotal in subtotals.items():
                for cost, multiplier in options:
                    if spent + cost > budget:
                        break
                    rounded_cost = min(round((spent + cost) / spacing) * spacing, budget)
                    next_subtotals[rounded_cost] += subtotal * multiplier
            subtotals = next_subtotals
        return sum(subtotals.values())

    def indices(self) -> list[Index]:
        """Return the members of a set that is not a full tensor."""
        members: list[Index] = [()]
        # The members that can still afford a level of another input, with their remaining budgets.
        extendable: list[tuple[Index, float]] = [((), self._budget)]
        min_cost = min((self._cost(axis, 1) for axis in range(len(self.anisotropy))), default=0)
        for axis, max_level in enumerate(self.max_levels):
            costs = [(level, self._cost(axis, level)) for level in range(1, max_level + 1)]
            extended = [
                ((*index, (axis, level)), remaining - cost)
                for index, remaining in extendable
                for level, cost in costs
                if cost <= remaining
            ]
            members += [index for index, _ in extended]
            extendable += [
                (index, remaining) for index, remaining in extended if remaining >= min_cost
            ]
        return members


class LowerSet:
    """A downward-closed set, whose mixed differences are taken one input at a time.

    The methods take and return arrays with one entry for each of the `indices`, in their order.
    """

    def __init__(self, indices: Iterable[Index]):
        self.indices = list(indices)
        position = {index: k for k, index in enumerate(self.indices)}
        links = defaultdict(list)
        for k, index in enumerate(self.indices):
            for i, (axis, level) in enumerate(index):
                lowered = ((axis, level - 1),) if level > 1 else ()
                parent = index[:i] + lowered + index[i + 1 :]
                links[axis].append((k, position[parent]))
        # For each input, two rows of positions: indices, and their parents one level lower in it.
        self._links = {axis: np.array(pairs).T for axis, pairs in links.items()}

    def coefficients(self) -> Int[np.ndarray, " index"]:
        """Return the combination coefficients cⱼ = Σ (−1)^|e|.

        The sum is over the e in {0, 1}^N for which j + e is in the set.
        """
        coefficients = np.ones(len(self.indices), np.int64)
        for children, parents in self._links.values():
            coefficients[parents] -= coefficients[children]
        return coefficients

    def surpluses(self, values: Inexact[np.ndarray, "index ..."]) -> np.ndarray:
        """Return Σ (−1)^|e|·values[j − e] over e in {0, 1}^N, for each j."""
        surpluses = values.copy()
        for children, parents in self._links.values():
            surpluses[children] -= surpluses[parents]
        return surpluses

    def needed_for_surpluses(
        self, chosen: Bool[np.ndarray, " index"]
    ) -> Bool[np.ndarray, " index"]:
        """Return which indices enter the surpluses of the `chosen` ones."""
        needed = chosen.copy()
        for children, parents in self._links.values():
            needed[parents] |= needed[children]
        return needed

    def boundary(self, depths: Sequence[int]) -> Bool[np.ndarray, " index"]:
        """Return which indices leave the set within `depths[n]` steps up along some input n."""
        on_boundary = np.zeros(len(self.indices), bool)
        for axis, (children, parents) in self._links.items():
            # Each pass peels off a layer: an index stays interior only if its child was.
            interior = np.ones(len(self.indices), bool)
            for _ in range(depths[axis]):
                still_interior = parents[interior[children]]
                interior = np.zeros_like(interior)
                interior[still_interior] = True
            on_boundary |= ~interior
        return on_boundary

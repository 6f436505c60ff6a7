"""Downward-closed sets of multi-indices, and the sums and differences over them."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from jaxtyping import Bool, Inexact, Int

Kind = Literal["total_degree", "hyperbolic_cross", "full_tensor"]

# The pairs (input, level) whose level is not zero, by input. Their number is at most the grid's
# level, so that nothing here grows as 2^N.
Index = tuple[tuple[int, int], ...]

_SLACK = 1e-9


def shift(index: Index, axis: int, step: int) -> Index:
    """`index` with `step` added to the level of one input."""
    levels = dict(index)
    levels[axis] = levels.get(axis, 0) + step
    return tuple(sorted(pair for pair in levels.items() if pair[1]))


@dataclass(frozen=True)
class Shape:
    """The set Σ aₙjₙ ≤ level, Π (jₙ + 1)^aₙ ≤ level + 1, or max aₙjₙ ≤ level."""

    kind: Kind
    level: int
    anisotropy: tuple[float, ...]

    def _cost(self, axis: int, level: int) -> float:
        steps = math.log1p(level) if self.kind == "hyperbolic_cross" else level
        return self.anisotropy[axis] * steps

    @property
    def _budget(self) -> float:
        return (math.log1p(self.level) if self.kind == "hyperbolic_cross" else self.level) + _SLACK

    @property
    def tops(self) -> list[int]:
        """The highest level of each input."""
        invert = math.expm1 if self.kind == "hyperbolic_cross" else float
        return [int(invert(self._budget / a)) for a in self.anisotropy]

    def total(self, factor: Callable[[int, int], int]) -> int:
        """Σ_j Π_n factor(n, jₙ) without listing the set; approximate for many unlike aₙ."""
        if self.kind == "full_tensor":
            return math.prod(
                sum(factor(n, j) for j in range(top + 1)) for n, top in enumerate(self.tops)
            )
        sums, budget = {0.0: 1}, self._budget
        for n, top in enumerate(self.tops):
            steps = [(self._cost(n, j), factor(n, j)) for j in range(top + 1)]
            grain = 2.0**-40 if len(sums) * len(steps) < 20_000 else budget / 200
            grown: dict[float, int] = defaultdict(int)
            for spent, count in sums.items():
                for cost, times in steps:
                    if spent + cost > budget:
                        break
                    grown[min(round((spent + cost) / grain) * grain, budget)] += count * times
            sums = grown
        return sum(sums.values())

    def indices(self) -> list[Index]:
        """The members of a set that is not a full tensor."""
        found: list[Index] = [()]
        unspent: list[tuple[Index, float]] = [((), self._budget)]
        cheapest = min((self._cost(n, 1) for n in range(len(self.anisotropy))), default=0)
        for n, top in enumerate(self.tops):
            costs = [(j, self._cost(n, j)) for j in range(1, top + 1)]
            new = [
                ((*index, (n, j)), left - cost)
                for index, left in unspent
                for j, cost in costs
                if cost <= left
            ]
            found += [index for index, _ in new]
            unspent += [pair for pair in new if pair[1] >= cheapest]
        return found


class LowerSet:
    """A downward-closed set, whose mixed differences are taken one input at a time."""

    def __init__(self, indices: Iterable[Index]):
        self.indices = list(indices)
        place = {index: k for k, index in enumerate(self.indices)}
        links = defaultdict(list)
        for k, index in enumerate(self.indices):
            for i, (axis, level) in enumerate(index):
                lowered = ((axis, level - 1),) if level > 1 else ()
                links[axis].append((k, place[index[:i] + lowered + index[i + 1 :]]))
        self._links = {axis: np.array(pairs).T for axis, pairs in links.items()}

    def coefficients(self) -> Int[np.ndarray, " index"]:
        """The combination technique's c_j = Σ (−1)^|e| over e in {0, 1}^N with j + e in the set."""
        result = np.ones(len(self.indices), np.int64)
        for upper, lower in self._links.values():
            result[lower] -= result[upper]
        return result

    def surpluses(self, values: Inexact[np.ndarray, "index ..."]) -> np.ndarray:
        """Σ (−1)^|e|·values[j − e], for each j."""
        result = values.copy()
        for upper, lower in self._links.values():
            result[upper] -= result[lower]
        return result

    def beneath(self, chosen: Bool[np.ndarray, " index"]) -> Bool[np.ndarray, " index"]:
        """The indices that enter the surpluses of the chosen ones."""
        result = chosen.copy()
        for upper, lower in self._links.values():
            result[lower] |= result[upper]
        return result

    def rim(self, depths: Sequence[int]) -> Bool[np.ndarray, " index"]:
        """The indices within `depths` steps of the outside, along some input."""
        result = np.zeros(len(self.indices), bool)
        for axis, (upper, lower) in self._links.items():
            inner = np.ones(len(self.indices), bool)
            for _ in range(depths[axis]):
                reached = lower[inner[upper]]
                inner = np.zeros_like(inner)
                inner[reached] = True
            result |= ~inner
        return result

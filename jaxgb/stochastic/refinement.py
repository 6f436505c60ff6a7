"""An interpolant that grows by one hierarchical surplus at a time."""

import functools
import itertools
from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from ..model.distributions import Inputs
from ..model.inputs import correlate
from .evaluations import Evaluations
from .expansion import Expansion
from .index_sets import Index, shift
from .orthogonal import Vector, variable
from .rules import Rule


class Surplus(NamedTuple):
    """The sizes of what one index added to the interpolant, for each entry of f."""

    mean: Float[np.ndarray, " out"]
    norm: Float[np.ndarray, " out"]
    cost: int


@functools.lru_cache(maxsize=256)
def _difference(rule: Rule, level: int) -> tuple[Vector, Float[np.ndarray, "degree node"]]:
    """The nodes and the matrix of the interpolant of `level` minus that of the level before."""
    fine, coarse = rule.nodes(level), rule.nodes(level - 1)
    nodes = np.union1d(fine, coarse)
    matrix = np.zeros((len(fine), len(nodes)))
    matrix[:, np.searchsorted(nodes, fine)] = rule.transform(level)
    matrix[: len(coarse), np.searchsorted(nodes, coarse)] -= rule.transform(level - 1)
    return nodes, matrix


class Refinement:
    """The sum of the surpluses of a downward-closed set, which starts as the central point.

    Attributes:
        surpluses: Of every index in the set.
        active: The indices whose successors have not been sought. Their surpluses stand for
            those beyond the set. It is a dict for its order, which makes runs repeatable.
    """

    def __init__(self, values: Evaluations, inputs: Inputs, rules: Sequence[Rule]):
        self._values, self._inputs, self._rules = values, inputs, rules
        self._variables = [variable(law) for law in inputs.values()]
        pairs = zip(self._variables, rules, strict=True)
        self._centre = np.array([v.to_input(rule.nodes(0))[0] for v, rule in pairs])
        self._offset = values(self._centre[None])[0]
        self._rows: dict[Index, int] = {(): 0}
        self._terms = self._offset[None].copy()
        nothing = np.zeros(len(self._offset))
        self.surpluses: dict[Index, Surplus] = {(): Surplus(nothing, nothing, 1)}
        self.active: dict[Index, None] = {(): None}

    @property
    def mean(self) -> Inexact[np.ndarray, " out"]:
        return self._terms[0]

    @property
    def variance(self) -> Float[np.ndarray, " out"]:
        return np.sum(np.abs(self._terms[1:]) ** 2, axis=0)

    def expansion(self) -> Expansion:
        degrees = np.zeros((len(self._rows), len(self._rules)), np.int32)
        for row, term in enumerate(self._rows):
            for axis, degree in term:
                degrees[row, axis] = degree
        return Expansion.sum([Expansion(self._inputs, degrees, self._terms)])

    def remainder(self, index: Index) -> Float[np.ndarray, " out"]:
        """The error of the mean that an active index stands for.

        Where a level does not double the nodes, one surplus says little about all that follow, so
        the last third of the levels count too.
        """
        recent = [
            shift(index, n, -step)
            for n, level in index
            if self._rules[n].growth != "nested"
            for step in range(1, 1 + (level - 1) // 3)
        ]
        return sum((self.surpluses[k].mean for k in recent), self.surpluses[index].mean)

    def exhausted(self, index: Index) -> bool:
        """Whether a rule of this index has no next level."""
        return any(self._rules[n].size(j + 1) > self._rules[n].most_nodes for n, j in index)

    def successors(
        self, index: Index, refined: set[Index], planned: Container[Index]
    ) -> list[Index]:
        """The indices to add when `index` is refined along with `refined`, besides `planned`.

        A successor waits until all its parents are refined, as it should be smaller than each. That
        reason fails for an index that is larger than a parent, so its successors do not wait.
        """
        norm = self.surpluses[index].norm
        parents = [shift(index, n, -1) for n, _ in index]
        urgent = any((norm > 4 * self.surpluses[p].norm).any() for p in parents if p)
        found: dict[Index, None] = {}

        def ready(parent: Index) -> bool:
            done = parent in self.surpluses and parent not in self.active
            return done or parent == index or parent in refined

        for axis in (n for n, rule in enumerate(self._rules) if not rule.fixed):
            child = shift(index, axis, 1)
            if urgent or all(ready(shift(child, n, -1)) for n, _ in child):
                stack = [child]
                while stack:
                    if not ((k := stack.pop()) in self.surpluses or k in planned or k in found):
                        found[k] = None
                        stack += [shift(k, n, -1) for n, _ in k]
        return list(found)

    def points(self, index: Index) -> Float[np.ndarray, "point N"]:
        """Where the surplus of `index` needs f."""
        axes = [self._variables[n].to_input(_difference(self._rules[n], j)[0]) for n, j in index]
        mesh = np.meshgrid(*axes, indexing="ij")
        points = np.tile(self._centre, (mesh[0].size, 1))
        for (n, _), column in zip(index, mesh, strict=True):
            points[:, n] = column.ravel()
        return correlate(self._inputs, points)

    def grow(self, refined: set[Index], new: dict[Index, Float[np.ndarray, "point N"]]) -> None:
        """Evaluate the points of the `new` indices in one batch, and add their surpluses."""
        if new:
            self._values(np.concatenate(list(new.values())))
        for index in refined:
            del self.active[index]
        parts = [self._add(index, self._values(points)) for index, points in new.items()]
        self._terms = np.pad(self._terms, ((0, len(self._rows) - len(self._terms)), (0, 0)))
        for rows, terms in parts:
            self._terms[rows] += terms

    def _add(
        self, index: Index, values: Inexact[np.ndarray, "point out"]
    ) -> tuple[list[int], Inexact[np.ndarray, "term out"]]:
        matrices = [_difference(self._rules[n], j)[1] for n, j in index]
        block = (values - self._offset).reshape(*(m.shape[1] for m in matrices), -1)
        for axis, matrix in enumerate(matrices):
            block = np.moveaxis(np.tensordot(matrix, block, (1, axis)), 0, axis)
        terms = block.reshape(-1, values.shape[1])
        # No refinement lowers what the rounding of f's values causes.
        weights = functools.reduce(np.multiply.outer, (np.abs(m[0]) for m in matrices)).ravel()
        noise = self._values.eps * (weights @ np.abs(values))
        mean, norm = np.abs(terms[0]), np.linalg.norm(terms, axis=0)
        rules = [(self._rules[n], j) for n, j in index]
        cost = np.prod([rule.size(j) - rule.nested * rule.size(j - 1) for rule, j in rules])
        self.surpluses[index] = Surplus(mean * (mean > noise), norm * (norm > 8 * noise), int(cost))
        self.active[index] = None
        keys = (
            tuple((n, degree) for (n, _), degree in zip(index, degrees, strict=True) if degree)
            for degrees in itertools.product(*(range(len(m)) for m in matrices))
        )
        return [self._rows.setdefault(key, len(self._rows)) for key in keys], terms

"""An interpolant that grows by one hierarchical surplus at a time.

The surplus of a multi-index j is the tensor product, over the inputs, of the interpolant of level
jₙ minus that of level jₙ − 1. The parents of j are one level lower in one input, and its successors
one level higher. To refine an index is to add its successors. `adaptive.py` chooses which.
"""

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
from .orthogonal import Vector, standard_variable
from .rules import Rule

# Where a level does not double the nodes, one surplus says little about all that follow. So one in
# this many of the levels below it, the most recent ones, count towards the error too.
_LEVELS_PER_RECENT_LEVEL = 3
# A surplus that is this many times a parent's shows that the surpluses do not decay there yet.
_GROWING_SURPLUS_RATIO = 4
# A surplus's norm collects the rounding errors of all its coefficients. Up to this many times the
# rounding error of its mean, it counts as zero.
_NORM_NOISE_FACTOR = 8


class Surplus(NamedTuple):
    """The size of what one index added to the interpolant.

    Attributes:
        mean: The absolute change of the mean, for each entry of f.
        norm: The root mean square of the change, for each entry of f.
        cost: The number of points that the index added.
    """

    mean: Float[np.ndarray, " out"]
    norm: Float[np.ndarray, " out"]
    cost: int


class _Difference(NamedTuple):
    """One input's interpolant of a level minus that of the level before.

    Attributes:
        nodes: The nodes of both levels.
        matrix: The map from the values at those nodes to the orthonormal coefficients.
    """

    nodes: Vector
    matrix: Float[np.ndarray, "degree node"]


@functools.lru_cache(maxsize=256)
def _difference(rule: Rule, level: int) -> _Difference:
    fine = rule.nodes(level)
    coarse = rule.nodes(level - 1)
    nodes = np.union1d(fine, coarse)
    matrix = np.zeros((len(fine), len(nodes)))
    matrix[:, np.searchsorted(nodes, fine)] = rule.transform(level)
    matrix[: len(coarse), np.searchsorted(nodes, coarse)] -= rule.transform(level - 1)
    return _Difference(nodes, matrix)


def _parents(index: Index) -> list[Index]:
    return [shift(index, axis, step=-1) for axis, _ in index]


class Refinement:
    """The sum of the surpluses of a downward-closed set, which starts as the central point.

    Args:
        evaluations: The function f. It is evaluated at the centre at once.
        inputs: The distributions, by name.
        rules: The rule of each input.

    Attributes:
        surpluses: The size of the surplus of every index in the set.
        active: The indices that have not been refined. Their surpluses stand for those beyond the
            set. It is a dict for its order, which makes runs repeatable.
    """

    def __init__(self, evaluations: Evaluations, inputs: Inputs, rules: Sequence[Rule]):
        self._evaluations = evaluations
        self._inputs = inputs
        self._rules = rules
        self._variables = [standard_variable(distribution) for distribution in inputs.values()]
        pairs = zip(self._variables, rules, strict=True)
        self._centre = np.array([variable.to_input(rule.nodes(0))[0] for variable, rule in pairs])
        self._centre_value = evaluations(self._centre[None])[0]
        # Each term has a row of coefficients. Its key lists its degrees as an `Index` lists levels.
        self._term_rows: dict[Index, int] = {(): 0}
        self._coefficients = self._centre_value[None].copy()
        zeros = np.zeros(len(self._centre_value))
        self.surpluses: dict[Index, Surplus] = {(): Surplus(mean=zeros, norm=zeros, cost=1)}
        self.active: dict[Index, None] = {(): None}

    @property
    def mean(self) -> Inexact[np.ndarray, " out"]:
        return self._coefficients[0]

    @property
    def variance(self) -> Float[np.ndarray, " out"]:
        return np.sum(np.abs(self._coefficients[1:]) ** 2, axis=0)

    def expansion(self) -> Expansion:
        """Return the interpolant as it is now."""
        degrees = np.zeros((len(self._term_rows), len(self._rules)), np.int32)
        for row, term in enumerate(self._term_rows):
            for axis, degree in term:
                degrees[row, axis] = degree
        return Expansion.sum([Expansion(self._inputs, degrees, self._coefficients)])

    def remainder(self, index: Index) -> Float[np.ndarray, " out"]:
        """Return the error of the mean that an active index stands for."""
        recent_indices = [
            shift(index, axis, -step)
            for axis, level in index
            if self._rules[axis].growth != "nested"
            for step in range(1, 1 + (level - 1) // _LEVELS_PER_RECENT_LEVEL)
        ]
        recent_means = (self.surpluses[recent].mean for recent in recent_indices)
        return sum(recent_means, self.surpluses[index].mean)

    def exhausted(self, index: Index) -> bool:
        """Return whether one of the rules of this index has no next level."""
        return any(
            self._rules[axis].size(level + 1) > self._rules[axis].max_nodes for axis, level in index
        )

    def successors(
        self, index: Index, refined: set[Index], planned: Container[Index]
    ) -> list[Index]:
        """Return the indices to add to the set when `index` is refined.

        A successor waits until all its parents are refined, as it should be smaller than each. That
        reason fails for an index that is larger than a parent, so its successors do not wait. They
        bring their missing ancestors with them, which keeps the set downward closed.

        Args:
            index: An active index.
            refined: The other indices that the same batch refines.
            planned: The indices that the batch already adds, which are left out of the result.
        """
        norm = self.surpluses[index].norm
        # The centre, whose index is empty, has no surplus to compare with.
        is_growing = any(
            (norm > _GROWING_SURPLUS_RATIO * self.surpluses[parent].norm).any()
            for parent in _parents(index)
            if parent
        )
        additions: dict[Index, None] = {}

        def is_refined(parent: Index) -> bool:
            refined_earlier = parent in self.surpluses and parent not in self.active
            return refined_earlier or parent == index or parent in refined

        def add_with_ancestors(successor: Index) -> None:
            stack = [successor]
            while stack:
                candidate = stack.pop()
                if candidate in self.surpluses or candidate in planned or candidate in additions:
                    continue
                additions[candidate] = None
                stack += _parents(candidate)

        for axis, rule in enumerate(self._rules):
            if rule.fixed:
                continue
            successor = shift(index, axis, step=1)
            if is_growing or all(is_refined(parent) for parent in _parents(successor)):
                add_with_ancestors(successor)
        return list(additions)

    def points(self, index: Index) -> Float[np.ndarray, "point N"]:
        """Return the points at which the surplus of `index` needs f."""
        axis_nodes = [
            self._variables[axis].to_input(_difference(self._rules[axis], level).nodes)
            for axis, level in index
        ]
        mesh = np.meshgrid(*axis_nodes, indexing="ij")
        points = np.tile(self._centre, (mesh[0].size, 1))
        for (axis, _), column in zip(index, mesh, strict=True):
            points[:, axis] = column.ravel()
        return correlate(self._inputs, points)

    def grow(
        self, refined: set[Index], new_points: dict[Index, Float[np.ndarray, "point N"]]
    ) -> None:
        """Add the surpluses of new indices, whose points are evaluated in one batch.

        Args:
            refined: The indices that stop being active.
            new_points: The `points` of each index to add.
        """
        if new_points:
            self._evaluations(np.concatenate(list(new_points.values())))
        for index in refined:
            del self.active[index]
        updates = [
            self._add_index(index, self._evaluations(points))
            for index, points in new_points.items()
        ]
        new_term_count = len(self._term_rows) - len(self._coefficients)
        self._coefficients = np.pad(self._coefficients, ((0, new_term_count), (0, 0)))
        for rows, coefficients in updates:
            self._coefficients[rows] += coefficients

    def _add_index(
        self, index: Index, values: Inexact[np.ndarray, "point out"]
    ) -> tuple[list[int], Inexact[np.ndarray, "term out"]]:
        """Record a new active index, and return the rows and the coefficients of its surplus."""
        factors = [(self._rules[axis], level) for axis, level in index]
        matrices = [_difference(rule, level).matrix for rule, level in factors]
        node_counts = [matrix.shape[1] for matrix in matrices]
        # The axes are (each factor's nodes..., out). Each pass applies one factor's matrix.
        block = (values - self._centre_value).reshape(*node_counts, -1)
        for axis, matrix in enumerate(matrices):
            block = np.moveaxis(np.tensordot(matrix, block, (1, axis)), 0, axis)
        coefficients = block.reshape(-1, values.shape[1])

        # No refinement lowers what the rounding of f's values causes, so that counts as zero.
        axis_weights = (np.abs(matrix[0]) for matrix in matrices)
        weight_sizes = functools.reduce(np.multiply.outer, axis_weights).ravel()
        noise = self._evaluations.eps * (weight_sizes @ np.abs(values))
        mean = np.abs(coefficients[0])
        norm = np.linalg.norm(coefficients, axis=0)
        self.surpluses[index] = Surplus(
            mean=mean * (mean > noise),
            norm=norm * (norm > _NORM_NOISE_FACTOR * noise),
            cost=int(np.prod([rule.new_nodes(level) for rule, level in factors])),
        )
        self.active[index] = None

        axes = [axis for axis, _ in index]
        rows = []
        for degrees in itertools.product(*(range(len(matrix)) for matrix in matrices)):
            term = tuple((n, degree) for n, degree in zip(axes, degrees, strict=True) if degree)
            rows.append(self._term_rows.setdefault(term, len(self._term_rows)))
        return rows, coefficients

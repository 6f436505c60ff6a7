"""Many tensor grids on one list of distinct points: the work of the combination technique.

An *entry* is one point of one tensor grid, so a point that several grids share has several entries.
Entries are listed group by group, then grid by grid, and then in C order over the grid's factors.
The same list numbers the terms of the grids' interpolants, as a rule has as many degrees as nodes.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Inexact, Int

from ..model.distributions import Inputs
from ..model.inputs import correlate
from .index_sets import Index
from .orthogonal import standard_variable
from .rules import Rule

# Wide outputs are handled a few columns at a time, in arrays of about this size, to bound memory.
_BLOCK_ENTRIES = 2**23
# A word of a sort key is an int64, so it must stay below this.
_WORD_LIMIT = 2**63


class _Group(NamedTuple):
    """Tensor grids that differ only in which inputs they vary, and so share their matrices.

    Attributes:
        factors: The rule and the level along each input that the grids vary.
        members: The position of each grid among all the indices.
        axes: The input to which each grid applies each factor.
    """

    factors: list[tuple[Rule, int]]
    members: Int[np.ndarray, " member"]
    axes: Int[np.ndarray, "member factor"]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the group's entries: the grids, and then the nodes of each factor."""
        return len(self.members), *(rule.size(level) for rule, level in self.factors)


def _group_grids(rules: Sequence[Rule], indices: Sequence[Index]) -> list[_Group]:
    distinct_rules = list(dict.fromkeys(rules))
    rule_numbers = [distinct_rules.index(rule) for rule in rules]
    # For each sorted tuple of (rule number, level), the rows [member, axis, axis, ...].
    rows_by_key = defaultdict(list)
    for member, index in enumerate(indices):
        sorted_factors = sorted((rule_numbers[axis], level, axis) for axis, level in index)
        key = tuple((number, level) for number, level, _ in sorted_factors)
        axes = [axis for _, _, axis in sorted_factors]
        rows_by_key[key].append([member, *axes])
    groups = []
    for key, rows in rows_by_key.items():
        factors = [(distinct_rules[number], level) for number, level in key]
        table = np.array(rows)
        groups.append(_Group(factors, members=table[:, 0], axes=table[:, 1:]))
    return groups


def _key_layout(radices: Sequence[int]) -> tuple[list[int], list[int], int]:
    """Lay out one digit for each radix in as few words as will hold them.

    Returns:
        The word of each digit, its place value in that word, and the number of words.
    """
    words = []
    strides = []
    word = 0
    stride = 1
    for radix in map(int, radices):
        if stride * radix >= _WORD_LIMIT:
            word += 1
            stride = 1
        words.append(word)
        strides.append(stride)
        stride *= radix
    return words, strides, word + 1


class TensorGrids:
    """The tensor grids of some multi-indices.

    Args:
        inputs: The distributions, by name.
        rules: The rule of each input.
        indices: The levels of each grid.

    Attributes:
        points: The union of the grids' points.
    """

    points: Float[np.ndarray, "point N"]

    def __init__(self, inputs: Inputs, rules: Sequence[Rule], indices: Sequence[Index]):
        self._groups = _group_grids(rules, indices)
        max_levels = [0] * len(rules)
        for index in indices:
            for axis, level in index:
                max_levels[axis] = max(max_levels[axis], level)
        finest = list(zip(rules, max_levels, strict=True))
        self._degree_counts = [rule.size(max_level) for rule, max_level in finest]

        # Label each input's distinct nodes with integers, so that a point is a tuple of labels.
        axis_nodes = []
        node_labels = {}
        for rule, max_level in finest:
            distinct_nodes, level_labels = rule.numbering(max_level)
            axis_nodes.append(distinct_nodes)
            for level, labels in enumerate(level_labels):
                node_labels[rule, level] = labels
        point_labels, self._entry_points = self._merge(
            [len(nodes) for nodes in axis_nodes], lambda rule, level: node_labels[rule, level]
        )

        points = np.empty(point_labels.shape)
        for axis, distribution in enumerate(inputs.values()):
            y = standard_variable(distribution).to_input(axis_nodes[axis])
            points[:, axis] = y[point_labels[:, axis]]
        self.points = correlate(inputs, points)
        if not np.isfinite(self.points).all():
            raise ValueError("Nodes lie beyond the reach of an input's quantiles. Lower the level.")

    def _merge(
        self, radices: Sequence[int], labels: Callable[[Rule, int], np.ndarray]
    ) -> tuple[Int[np.ndarray, "distinct N"], Int[np.ndarray, " entry"]]:
        """Return the distinct tuples of labels over all entries, and each entry's row among them.

        A tuple is packed into the digits of a few integers, which sort far faster than rows.

        Args:
            radices: The number of different labels of each input.
            labels: A function from a rule and a level to the labels of its nodes. An input that a
                grid does not vary has the label 0.
        """
        words, strides, word_count = _key_layout(radices)
        place_values = np.zeros((word_count, len(radices)), np.int64)
        place_values[words, np.arange(len(radices))] = strides
        group_keys = []
        for group in self._groups:
            # The axes are (word, member, entry), and each factor multiplies the entries.
            keys = np.zeros((word_count, len(group.members), 1), np.int64)
            for (rule, level), axes in zip(group.factors, group.axes.T, strict=True):
                # `digits` is (word, member, node), and the sum below is (word, member, entry,
                # node).
                digits = np.multiply.outer(place_values[:, axes], labels(rule, level))
                keys = (keys[..., None] + digits[:, :, None]).reshape(*keys.shape[:2], -1)
            group_keys.append(keys.reshape(word_count, -1))
        keys = np.concatenate(group_keys, axis=1)

        order = np.lexsort(keys) if word_count > 1 else np.argsort(keys[0])
        keys = keys[:, order]
        is_first = np.append(True, (keys[:, 1:] != keys[:, :-1]).any(0))
        entry_rows = np.empty_like(order)
        entry_rows[order] = np.cumsum(is_first) - 1
        keys = keys[:, is_first]

        tuples = np.empty((len(radices), keys.shape[1]), np.int32)
        for axis, radix in enumerate(radices):
            tuples[axis] = keys[words[axis]] // strides[axis] % radix
        return tuples.T, entry_rows

    def _entry_weights(self) -> Float[np.ndarray, " entry"]:
        """Return the quadrature weight of each entry in its grid."""
        parts = []
        for group in self._groups:
            factor_weights = (rule.transform(level)[0] for rule, level in group.factors)
            weights = functools.reduce(np.multiply.outer, factor_weights, np.ones(()))
            parts.append(np.tile(weights.ravel(), len(group.members)))
        return np.concatenate(parts)

    def _entry_grids(self) -> Int[np.ndarray, " entry"]:
        """Return the grid to which each entry belongs."""
        parts = [np.repeat(group.members, math.prod(group.shape[1:])) for group in self._groups]
        return np.concatenate(parts)

    def weights(self, coefficients: Int[np.ndarray, " index"]) -> Float[np.ndarray, " point"]:
        """Return the quadrature weights of the combination of the grids with these coefficients."""
        entry_weights = self._entry_weights() * coefficients[self._entry_grids()]
        return np.bincount(self._entry_points, entry_weights)

    def means(self, values: Inexact[np.ndarray, "point out"]) -> Inexact[np.ndarray, "index out"]:
        """Return the quadrature of the values on each grid by itself."""
        positions = (self._entry_grids(), self._entry_points)
        return scipy.sparse.csr_array((self._entry_weights(), positions)) @ values

    def expand(
        self, coefficients: Int[np.ndarray, " index"], values: Inexact[np.ndarray, "point out"]
    ) -> tuple[Int[np.ndarray, "term N"], Inexact[np.ndarray, "term out"]]:
        """Expand a combination of the grids' interpolants in orthonormal polynomials.

        Args:
            coefficients: The factor of each grid in the combination.
            values: The values to interpolate, at the `points`.

        Returns:
            The degrees of the terms, of which the first is the constant, and their coefficients.
        """
        degrees, entry_terms = self._merge(
            self._degree_counts, lambda rule, level: np.arange(rule.size(level))
        )
        entry_factors = coefficients[self._entry_grids()].astype(float)
        combine = scipy.sparse.csr_array(
            (entry_factors, (entry_terms, np.arange(len(entry_terms))))
        )
        term_coefficients = np.empty((len(degrees), values.shape[1]), values.dtype)
        block_width = max(1, _BLOCK_ENTRIES // len(entry_terms))
        for start in range(0, values.shape[1], block_width):
            columns = slice(start, start + block_width)
            term_coefficients[:, columns] = combine @ np.concatenate(
                list(self._interpolate_groups(values[:, columns]))
            )
        return degrees, term_coefficients

    def _interpolate_groups(self, values: Inexact[np.ndarray, "point out"]) -> Iterator[np.ndarray]:
        """Yield the coefficients of each grid's interpolant, by entry, one group at a time."""
        width = values.shape[1]
        start = 0
        for group in self._groups:
            stop = start + math.prod(group.shape)
            # The axes are (member, each factor's nodes..., out). Each pass turns one factor's nodes
            # into coefficients.
            block = values[self._entry_points[start:stop]].reshape(*group.shape, width)
            for axis, (rule, level) in enumerate(group.factors, 1):
                block = np.moveaxis(np.tensordot(rule.transform(level), block, (1, axis)), 0, axis)
            yield block.reshape(-1, width)
            start = stop

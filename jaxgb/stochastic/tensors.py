"""Many tensor grids on one list of distinct points: the work of the combination technique."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Int
from scipy import sparse

from ..model.distributions import Inputs
from ..model.inputs import correlate
from .index_sets import Index
from .orthogonal import variable
from .rules import Rule

# Wide outputs are handled a few columns at a time, in arrays of about this many entries.
_BLOCK = 2**23


class _Group(NamedTuple):
    """Tensor grids that differ only in which inputs they vary, and so share their matrices."""

    factors: list[tuple[Rule, int]]
    members: Int[np.ndarray, " member"]
    axes: Int[np.ndarray, "member factor"]

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.members), *(rule.size(level) for rule, level in self.factors)


class Tensors:
    """The tensor grids of the given multi-indices. `points` is their union."""

    def __init__(self, inputs: Inputs, rules: Sequence[Rule], indices: Sequence[Index]):
        distinct = list(dict.fromkeys(rules))
        kinds = [distinct.index(rule) for rule in rules]
        grouped, tops = defaultdict(list), [0] * len(rules)
        for k, index in enumerate(indices):
            order = sorted((kinds[axis], level, axis) for axis, level in index)
            grouped[tuple(entry[:2] for entry in order)].append([k, *(e[2] for e in order)])
            for axis, level in index:
                tops[axis] = max(tops[axis], level)
        self._groups: list[_Group] = []
        for key, rows in grouped.items():
            factors, table = [(distinct[kind], level) for kind, level in key], np.array(rows)
            self._groups.append(_Group(factors, table[:, 0], table[:, 1:]))
        self._sizes = [rule.size(top) for rule, top in zip(rules, tops, strict=True)]

        nodes, labels = [], {}
        for rule, top in zip(rules, tops, strict=True):
            distinct_nodes, levels = rule.numbering(top)
            nodes.append(distinct_nodes)
            labels.update({(rule, level): ids for level, ids in enumerate(levels)})
        ids, self._rows = self._merge([len(t) for t in nodes], lambda *factor: labels[factor])
        self.points: Float[np.ndarray, "point N"] = np.empty(ids.shape)
        for n, law in enumerate(inputs.values()):
            self.points[:, n] = variable(law).to_input(nodes[n])[ids[:, n]]
        self.points = correlate(inputs, self.points)
        if not np.isfinite(self.points).all():
            raise ValueError("Nodes lie beyond the reach of an input's quantiles. Lower the level.")

    def _merge(
        self, radices: Sequence[int], labels: Callable[[Rule, int], np.ndarray]
    ) -> tuple[Int[np.ndarray, "distinct N"], Int[np.ndarray, " entry"]]:
        """The distinct tuples of labels over all grids, and each entry's place among them.

        A tuple is packed into the digits of a few integers, which sort far faster than rows.
        """
        words, strides, word, stride = [], [], 0, 1
        for radix in map(int, radices):
            if stride * radix >= 2**63:
                word, stride = word + 1, 1
            words.append(word)
            strides.append(stride)
            stride *= radix
        units = np.zeros((word + 1, len(radices)), np.int64)
        units[words, np.arange(len(radices))] = strides
        parts = []
        for group in self._groups:
            keys = np.zeros((word + 1, len(group.members), 1), np.int64)
            for factor, axes in zip(group.factors, group.axes.T, strict=True):
                digits = np.multiply.outer(units[:, axes], labels(*factor))
                keys = (keys[..., None] + digits[:, :, None]).reshape(*keys.shape[:2], -1)
            parts.append(keys.reshape(word + 1, -1))
        keys = np.concatenate(parts, axis=1)
        order = np.lexsort(keys) if word else np.argsort(keys[0])
        keys = keys[:, order]
        first = np.append(True, (keys[:, 1:] != keys[:, :-1]).any(0))
        places = np.empty_like(order)
        places[order] = np.cumsum(first) - 1
        keys = keys[:, first]
        tuples = np.empty((len(radices), keys.shape[1]), np.int32)
        for n, radix in enumerate(radices):
            tuples[n] = keys[words[n]] // strides[n] % radix
        return tuples.T, places

    def _entry_weights(self) -> Float[np.ndarray, " entry"]:
        parts = []
        for group in self._groups:
            rows = (rule.transform(level)[0] for rule, level in group.factors)
            weights = functools.reduce(np.multiply.outer, rows, np.ones(()))
            parts.append(np.tile(weights.ravel(), len(group.members)))
        return np.concatenate(parts)

    def _owners(self) -> Int[np.ndarray, " entry"]:
        return np.concatenate([np.repeat(g.members, math.prod(g.shape[1:])) for g in self._groups])

    def weights(self, coefficients: Int[np.ndarray, " index"]) -> Float[np.ndarray, " point"]:
        """The quadrature weights of a combination of the grids."""
        return np.bincount(self._rows, self._entry_weights() * coefficients[self._owners()])

    def means(self, values: Inexact[np.ndarray, "point out"]) -> Inexact[np.ndarray, "index out"]:
        """Each grid's own quadrature of the values."""
        return sparse.csr_array((self._entry_weights(), (self._owners(), self._rows))) @ values

    def expand(
        self, coefficients: Int[np.ndarray, " index"], values: Inexact[np.ndarray, "point out"]
    ) -> tuple[Int[np.ndarray, "term N"], Inexact[np.ndarray, "term out"]]:
        """Degrees and orthonormal coefficients of a combination of the grids' interpolants."""
        degrees, slots = self._merge(self._sizes, lambda rule, level: np.arange(rule.size(level)))
        factors = coefficients[self._owners()].astype(float)
        gather = sparse.csr_array((factors, (slots, np.arange(len(slots)))))
        result = np.empty((len(degrees), values.shape[1]), values.dtype)
        step = max(1, _BLOCK // len(slots))
        for start in range(0, values.shape[1], step):
            part = slice(start, start + step)
            result[:, part] = gather @ np.concatenate(list(self._transform(values[:, part])))
        return degrees, result

    def _transform(self, values: Inexact[np.ndarray, "point out"]) -> Iterator[np.ndarray]:
        start, width = 0, values.shape[1]
        for group in self._groups:
            rows = self._rows[start : (start := start + math.prod(group.shape))]
            block = values[rows].reshape(*group.shape, width)
            for axis, (rule, level) in enumerate(group.factors, 1):
                block = np.moveaxis(np.tensordot(rule.transform(level), block, (1, axis)), 0, axis)
            yield block.reshape(-1, width)

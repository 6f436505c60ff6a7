"""Values with their derivatives in y, carried from one compiled stage to the next by the host.

A `Jet` stands in for an array that depends on y, and is a pytree of arrays of that shape. So
`jax.tree.map` applies any linear operation, such as indexing, to a value and to its derivatives.
An array that does not depend on y stays plain, and a stage that gets no jets is not differentiated.
For second derivatives, the parts of a jet are jets themselves.
"""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float

from .checks import is_traced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Jet:
    """A `value`, and its derivative in each input."""

    value: Any
    slopes: tuple[Any, ...]

    # NumPy then leaves `array * jet` to the jet.
    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    def __getitem__(self, index: Any) -> "Jet":
        return jax.tree.map(lambda part: part[index], self)

    def __add__(self, other: Any) -> "Jet":
        return jax.tree.map(np.add, *alike([self, other]))

    def __mul__(self, other: Any) -> "Jet":
        if not is_jet(other):
            return jax.tree.map(lambda part: part * other, self)
        pairs = zip(self.slopes, other.slopes, strict=True)
        return Jet(
            self.value * other.value, tuple(a * other.value + self.value * b for a, b in pairs)
        )

    def __sub__(self, other: Any) -> "Jet":
        return jax.tree.map(np.subtract, *alike([self, other]))

    def __rsub__(self, other: Any) -> "Jet":
        return jax.tree.map(np.subtract, *alike([other, self]))

    __radd__ = __add__
    __rmul__ = __mul__


def is_jet(value: Any) -> bool:
    return isinstance(value, Jet)


def seed(y: Float[Any, " N"], order: int) -> Any:
    """y itself, with `order` derivatives."""
    if order == 0:
        return y
    lower = seed(y, order - 1)
    return Jet(lower, tuple(_constant(unit, lower) for unit in np.eye(len(y), dtype=y.dtype)))


def _constant(value: Any, example: Any) -> Any:
    """`value` as a jet like the `example`, whose derivatives are zero."""
    if is_jet(value) or not is_jet(example):
        return value
    zero = _constant(np.zeros(np.shape(value), getattr(value, "dtype", float)), example.value)
    return Jet(_constant(value, example.value), (zero,) * len(example.slopes))


def as_jets(tree: Any, example: Any) -> Any:
    """The tree with each inexact array as a jet, if the tree `example` holds any jet."""
    first = next(filter(is_jet, jax.tree.leaves(example, is_jet)), None)

    def promoted(leaf: Any) -> Any:
        return _constant(leaf, first) if is_jet(leaf) or leaf.dtype.kind in "fc" else leaf

    return tree if first is None else jax.tree.map(promoted, tree, is_leaf=is_jet)


def alike(trees: Sequence[Any]) -> list[Any]:
    """The trees with one structure: where any has a jet, all do."""
    flat, structures = zip(*(jax.tree.flatten(tree, is_jet) for tree in trees), strict=True)
    examples = [next(filter(is_jet, column), None) for column in zip(*flat, strict=True)]
    return [structures[0].unflatten(map(_constant, leaves, examples)) for leaves in flat]


def detached(tree: Any) -> Any:
    """The values without their derivatives, whether those are in jets or in JAX's tracers."""

    def value_of(leaf: Any) -> Any:
        while is_jet(leaf):
            leaf = leaf.value
        return jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf

    return jax.tree.map(value_of, tree, is_leaf=is_jet)


def cumulative_product(table: Any) -> Any:
    """Along the first axis."""
    if not is_jet(table):
        return table.cumprod(0)
    rows = itertools.accumulate((table[k] for k in range(table.shape[0])), operator.mul)
    return jax.tree.map(lambda *parts: np.stack(parts), *rows)


def as_nested_pairs(jet: Any, example: Any) -> Any:
    """(value, slopes), where the slopes have the inputs on a new first axis, for each order."""
    if not is_jet(example):
        return jet
    jet = _constant(jet, example)
    value, *slopes = (as_nested_pairs(part, example.value) for part in (jet.value, *jet.slopes))
    stack = jnp.stack if is_traced(slopes) else np.stack
    return value, jax.tree.map(lambda *parts: stack(parts), *slopes)


def with_jets(function: Callable[..., Any], *, in_turn: bool = False) -> Callable[..., Any]:
    """`function` for arguments that may hold jets, by forward mode, for JAX to trace.

    The inputs are taken all at once, or `in_turn`, which repeats the work on the value for each.
    """

    @functools.wraps(function)
    def differentiated(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments, is_jet)
        if not (moving := list(filter(is_jet, leaves))):
            return function(*arguments)
        result_structures = []

        def of_values(values: list) -> tuple[list, list]:
            """The results that move, and the others, each with None in place of the rest."""
            rest = iter(values)
            lower = structure.unflatten(next(rest) if is_jet(leaf) else leaf for leaf in leaves)
            results, result_structure = jax.tree.flatten(differentiated(*lower), is_jet)
            result_structures.append(result_structure)
            moves = list(map(is_jet, results)) if is_jet(values[0]) else _have_tangents(results)
            pairs = [(r, None) if m else (None, r) for r, m in zip(results, moves, strict=True)]
            return [pair[0] for pair in pairs], [pair[1] for pair in pairs]

        def along(direction: list) -> tuple[list, list, list]:
            return jax.jvp(of_values, ([jet.value for jet in moving],), (direction,), has_aux=True)

        directions = [list(each) for each in zip(*(jet.slopes for jet in moving), strict=True)]
        values, slopes, constants = _along_each(along, directions, in_turn)
        results = [
            constant if value is None else Jet(value, tuple(parts))
            for value, constant, *parts in zip(values, constants, *slopes, strict=True)
        ]
        return result_structures[0].unflatten(results)

    return differentiated


def _along_each(along: Callable, directions: list, in_turn: bool) -> tuple[list, list, list]:
    """The values, a list of the slopes along each direction, and the constants."""
    if len(directions) == 1:
        values, slopes, constants = along(directions[0])
        return values, [slopes], constants

    def row(tree: Any, index: int) -> Any:
        return jax.tree.map(lambda rows: rows[index], tree)

    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *directions)
    if in_turn:
        values, slopes, constants = jax.lax.map(along, stacked)
        values, constants = row((values, constants), 0)
    else:
        values, slopes, constants = jax.vmap(along, out_axes=(None, 0, None))(stacked)
    return values, [row(slopes, index) for index in range(len(directions))], constants


def _have_tangents(values: list) -> list[bool]:
    """Which of the values the innermost `jax.jvp` moves."""
    moves = [False] * len(values)

    def record(primals: tuple, tangents: tuple) -> tuple:
        moves[:] = [
            not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
            for tangent in tangents
        ]
        return (), ()

    probe = jax.custom_jvp(lambda *values: ())
    probe.defjvp(record, symbolic_zeros=True)
    probe(*values)
    return moves

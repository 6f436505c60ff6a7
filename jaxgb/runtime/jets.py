"""Values with their derivatives in y, carried from one compiled stage to the next by the host.

A `Jet` stands in for an array that depends on y, and is a pytree of arrays of that shape. So
`jax.tree.map` applies any linear operation, such as indexing, to a value and to its derivatives.
An array that does not depend on y stays plain, and a stage that gets no jets is not differentiated.
For second derivatives, the parts of a jet are jets themselves.

`seed` makes y a jet, `with_jets` lets a function take and return jets, and `as_nested_pairs` turns
the final jet into arrays.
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
    """An array with its derivatives. It supports indexing, addition, subtraction and products.

    Attributes:
        value: The array, or for a higher order, a jet of one order less.
        slopes: The derivative of `value` in each input.
    """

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
        # (uv)′ = u′v + uv′.
        value = self.value * other.value
        slopes = tuple(
            slope * other.value + self.value * other_slope
            for slope, other_slope in zip(self.slopes, other.slopes, strict=True)
        )
        return Jet(value, slopes)

    def __sub__(self, other: Any) -> "Jet":
        return jax.tree.map(np.subtract, *alike([self, other]))

    def __rsub__(self, other: Any) -> "Jet":
        return jax.tree.map(np.subtract, *alike([other, self]))

    __radd__ = __add__
    __rmul__ = __mul__


def is_jet(value: Any) -> bool:
    return isinstance(value, Jet)


def seed(y: Float[Any, " N"], order: int) -> Any:
    """Return y as a jet with `order` derivatives in y itself. For order 0, that is plain y."""
    if order == 0:
        return y
    lower_jet = seed(y, order - 1)
    unit_vectors = np.eye(len(y), dtype=y.dtype)
    return Jet(lower_jet, tuple(_promote(vector, lower_jet) for vector in unit_vectors))


def _promote(value: Any, example: Any) -> Any:
    """Return a plain `value` as a jet like the `example`, with derivatives of zero.

    It is returned unchanged if it is a jet already, or if the example is not one.
    """
    if is_jet(value) or not is_jet(example):
        return value
    zeros = np.zeros(np.shape(value), getattr(value, "dtype", float))
    zero_slope = _promote(zeros, example.value)
    return Jet(_promote(value, example.value), (zero_slope,) * len(example.slopes))


def as_jets(tree: Any, example: Any) -> Any:
    """Return `tree` with each inexact array as a jet, if the pytree `example` holds any jet."""
    example_jet = next(filter(is_jet, jax.tree.leaves(example, is_leaf=is_jet)), None)
    if example_jet is None:
        return tree

    def promote_if_inexact(leaf: Any) -> Any:
        return _promote(leaf, example_jet) if is_jet(leaf) or leaf.dtype.kind in "fc" else leaf

    return jax.tree.map(promote_if_inexact, tree, is_leaf=is_jet)


def alike(trees: Sequence[Any]) -> list[Any]:
    """Return the trees with one structure: where any of them has a jet, all do."""
    flattened = (jax.tree.flatten(tree, is_leaf=is_jet) for tree in trees)
    leaves_by_tree, structures = zip(*flattened, strict=True)
    leaves_by_position = zip(*leaves_by_tree, strict=True)
    examples = [next(filter(is_jet, leaves), None) for leaves in leaves_by_position]
    return [structures[0].unflatten(map(_promote, leaves, examples)) for leaves in leaves_by_tree]


def detached(tree: Any) -> Any:
    """Return the values without their derivatives, whether those are in jets or in tracers."""

    def value_of(leaf: Any) -> Any:
        while is_jet(leaf):
            leaf = leaf.value
        return jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf

    return jax.tree.map(value_of, tree, is_leaf=is_jet)


def cumulative_product(table: Any) -> Any:
    """Return the cumulative product of an array or a jet along its first axis."""
    if not is_jet(table):
        return table.cumprod(0)
    rows = (table[index] for index in range(table.shape[0]))
    products = itertools.accumulate(rows, operator.mul)
    return jax.tree.map(lambda *parts: np.stack(parts), *products)


def as_nested_pairs(jet: Any, example: Any) -> Any:
    """Return a jet as the pair (value, slopes), with the inputs on a new first axis of the slopes.

    For a higher order, both are such pairs themselves.

    Args:
        jet: A jet, or a plain array if it does not depend on y.
        example: A jet of the order that is required, such as the `seed`. If it is a plain array,
            `jet` is returned unchanged.
    """
    if not is_jet(example):
        return jet
    jet = _promote(jet, example)
    value = as_nested_pairs(jet.value, example.value)
    slopes = [as_nested_pairs(slope, example.value) for slope in jet.slopes]
    stack = jnp.stack if is_traced(slopes) else np.stack
    return value, jax.tree.map(lambda *parts: stack(parts), *slopes)


def with_jets(function: Callable[..., Any], *, in_turn: bool = False) -> Callable[..., Any]:
    """Extend `function` to arguments that may hold jets, by forward mode, for JAX to trace.

    Only those results that depend on a jet become jets.

    Args:
        function: A function of pytrees.
        in_turn: Whether to differentiate in one input at a time, and not in all at once. That
            repeats the work on the value for each input.
    """

    @functools.wraps(function)
    def differentiated(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments, is_leaf=is_jet)
        input_jets = list(filter(is_jet, leaves))
        if not input_jets:
            return function(*arguments)
        # Tracing leaves the structure of the results here.
        result_structures = []

        def at_values(values: list) -> tuple[list, list]:
            """Evaluate one order lower, with these `values` in place of the input jets."""
            remaining_values = iter(values)
            lower_arguments = structure.unflatten(
                next(remaining_values) if is_jet(leaf) else leaf for leaf in leaves
            )
            lower_results = differentiated(*lower_arguments)
            results, result_structure = jax.tree.flatten(lower_results, is_leaf=is_jet)
            result_structures.append(result_structure)
            # Above the first order, the lower order has made a jet of each result that varies.
            is_higher_order = is_jet(values[0])
            varies = list(map(is_jet, results)) if is_higher_order else _have_tangents(results)
            return _partition(results, varies)

        def jvp_along(direction: list) -> tuple[list, list, list]:
            values = [jet.value for jet in input_jets]
            return jax.jvp(at_values, (values,), (direction,), has_aux=True)

        # The direction for one input is the list of every jet's slope in that input.
        slopes_by_input = zip(*(jet.slopes for jet in input_jets), strict=True)
        directions = [list(slopes) for slopes in slopes_by_input]
        values, slopes, constants = _jvp_along_each(jvp_along, directions, in_turn)
        results = [
            constant if value is None else Jet(value, tuple(result_slopes))
            for value, constant, *result_slopes in zip(values, constants, *slopes, strict=True)
        ]
        return result_structures[0].unflatten(results)

    return differentiated


def _partition(results: list, varies: list[bool]) -> tuple[list, list]:
    """Return the results that vary and the constant ones, each with None in place of the others."""
    pairs = list(zip(results, varies, strict=True))
    varying = [result if is_varying else None for result, is_varying in pairs]
    constants = [None if is_varying else result for result, is_varying in pairs]
    return varying, constants


def _jvp_along_each(
    jvp_along: Callable, directions: list, in_turn: bool
) -> tuple[list, list, list]:
    """Return the varying results, a list of their slopes for each direction, and the constants."""
    if len(directions) == 1:
        values, slopes, constants = jvp_along(directions[0])
        return values, [slopes], constants

    def row(tree: Any, index: int) -> Any:
        return jax.tree.map(lambda rows: rows[index], tree)

    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *directions)
    if in_turn:
        values, slopes, constants = jax.lax.map(jvp_along, stacked)
        # Every direction gave the same values and constants.
        values, constants = row((values, constants), 0)
    else:
        values, slopes, constants = jax.vmap(jvp_along, out_axes=(None, 0, None))(stacked)
    return values, [row(slopes, index) for index in range(len(directions))], constants


def _have_tangents(values: list) -> list[bool]:
    """Return, for each value, whether the innermost `jax.jvp` gives it a tangent."""
    # A custom derivative rule is told which tangents are symbolic zeros. If all are, it is never
    # called.
    has_tangent = [False] * len(values)

    def record(primals: tuple, tangents: tuple) -> tuple:
        has_tangent[:] = [
            not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
            for tangent in tangents
        ]
        return (), ()

    probe = jax.custom_jvp(lambda *values: ())
    probe.defjvp(record, symbolic_zeros=True)
    probe(*values)
    return has_tangent

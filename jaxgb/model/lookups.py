"""Finding the tables in the trace of a user's function, so that each method reads them its way.

A `Profile`, a file's casts and a boundary's rows are piecewise polynomials. Each is read through a
`Lookup`, which leaves one named call in the trace of whatever function uses it. So a method can
step from row to row, or smooth the rows to its wavelength, however the user has wrapped the table.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..numerics.intervals import row_at
from ..runtime.checks import real_dtype
from ..runtime.jaxprs import library_function
from ..runtime.tracing import Snapshot, Trace

# The number of reachable corners is kept for this many programs, since counting needs a new trace.
_CORNER_CACHE_SIZE = 64

# Every subclass of `Lookup`, by the name of the call that it leaves in a trace.
_LOOKUP_CLASSES: dict[str, type["Lookup"]] = {}


class Axis(NamedTuple):
    """The `padded_edges` between a table's pieces, and the coordinate at which it is read."""

    edges: Float[Array, " rows"]
    coordinate: Float[Array, "*points"]


@dataclasses.dataclass(frozen=True)
class Lookup(abc.ABC):
    """A table and the point at which it is read. A subclass's fields are all arrays.

    Attributes:
        has_corners: Whether the slope of its `value` jumps from piece to piece.
    """

    has_corners: ClassVar[bool] = False
    _named_call: ClassVar[Callable[..., Array]]

    def __init_subclass__(cls) -> None:
        """Give the subclass its own named call, and register it as a pytree of its fields."""

        def call(*fields: Array) -> Array:
            return cls(*fields).value()

        call.__name__ = f"_{cls.__name__}"
        cls._named_call = staticmethod(library_function(call))
        _LOOKUP_CLASSES[call.__name__] = cls

        def flatten(lookup: "Lookup") -> tuple[list, None]:
            return list(vars(lookup).values()), None

        def unflatten(_: None, fields: Any) -> "Lookup":
            return cls(*fields)

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def __call__(self) -> Float[Array, "*points"]:
        """Return the `value`, through the named call that `read_tables` looks for."""
        return self._named_call(*vars(self).values())

    @property
    @abc.abstractmethod
    def axes(self) -> tuple[Axis, ...]:
        """The axes along which the table is divided into pieces."""

    @property
    def rows(self) -> list[Int[Array, "*points"]]:
        """On each axis, the index of the piece that contains the point."""
        return [row_at(*axis) for axis in self.axes]

    @abc.abstractmethod
    def in_piece(self, rows: Sequence[Int[Array, "*points"]]) -> Float[Array, "*points"]:
        """Return the polynomial of one piece, which continues smoothly past the piece's edges."""

    @abc.abstractmethod
    def rounded(self) -> Float[Array, "*points"]:
        """Return the value with each corner rounded over a fraction of the pieces beside it."""

    def value(self) -> Float[Array, "*points"]:
        """Return the value that the user's function has when no method intervenes."""
        return self.in_piece(self.rows) if self.has_corners else self.rounded()


# A method's own way to read a table.
Reader = Callable[[Lookup], Array]


def _as_replacement(read: Reader) -> Callable[[str, list], Array | None]:
    """Return the rule that replaces a lookup's named call by `read`. None leaves a call alone."""

    def replacement(name: str, arguments: list) -> Array | None:
        lookup_class = _LOOKUP_CLASSES.get(name)
        if lookup_class is None:
            return None
        field_count = len(dataclasses.fields(lookup_class))
        lookup = lookup_class(*arguments[-field_count:])
        # A table that is read at several points at once has no single current piece.
        is_one_point = all(jnp.size(axis.coordinate) == 1 for axis in lookup.axes)
        return read(lookup) if is_one_point else None

    return replacement


def read_tables(function: Snapshot, read: Reader, *arguments: Array) -> Array:
    """Return `function(*arguments)`, with each table that it reads giving `read(lookup)`."""
    return function.replacing(_as_replacement(read), *arguments)


def with_tables_read(function: Snapshot, read: Reader) -> Snapshot:
    """Return a new function, in which each table that `function` reads gives `read(lookup)`."""
    return function.rewritten(_as_replacement(read)) if kinds_read(function) else function


def lookups_at(function: Snapshot, *arguments: Array) -> list[Any]:
    """Return the lookups that `read_tables` would meet at these arguments, in order."""
    lookups = []

    def record(lookup: Lookup) -> Array:
        lookups.append(lookup)
        return lookup()

    read_tables(function, record, *arguments)
    return lookups


def kinds_read(function: Snapshot) -> list[type[Lookup]]:
    """Return the class of every lookup in the trace, even of one inside a loop or a branch."""
    call_names = function.program.library_calls
    return [_LOOKUP_CLASSES[name] for name in call_names if name in _LOOKUP_CLASSES]


def hides_corners(function: Snapshot, *sizes: int) -> bool:
    """Return whether the function reads a table with corners that `read_tables` cannot reach.

    Args:
        function: A function of vectors.
        sizes: The length of each vector.
    """
    with_corners = [kind for kind in kinds_read(function) if kind.has_corners]
    if not with_corners:
        return False
    return _count_reachable_corners(function.program, sizes) < len(with_corners)


@functools.lru_cache(maxsize=_CORNER_CACHE_SIZE)
def _count_reachable_corners(program: Trace, sizes: tuple[int, ...]) -> int:
    """Return how many of the lookups that `read_tables` meets have corners."""

    # `eval_shape` computes nothing and returns only structure, so the count is a list's length.
    def placeholders(constants: list, *arguments: Array) -> list:
        lookups = lookups_at(Snapshot(program, constants), *arguments)
        return [0 for lookup in lookups if lookup.has_corners]

    vectors = (jax.ShapeDtypeStruct((size,), real_dtype()) for size in sizes)
    return len(jax.eval_shape(placeholders, program.constant_shapes, *vectors))

"""The tables that a user's function reads, found in its trace so that a method can read them anew.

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

_KINDS: dict[str, type["Lookup"]] = {}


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
        def call(*fields: Array) -> Array:
            return cls(*fields).value()

        call.__name__ = f"_{cls.__name__}"
        cls._named_call = staticmethod(library_function(call))
        _KINDS[call.__name__] = cls
        jax.tree_util.register_pytree_node(
            cls, lambda self: (list(vars(self).values()), None), lambda _, fields: cls(*fields)
        )

    def __call__(self) -> Float[Array, "*points"]:
        """The `value`, by the call that `read_tables` finds."""
        return self._named_call(*vars(self).values())

    @property
    @abc.abstractmethod
    def axes(self) -> tuple[Axis, ...]: ...

    @property
    def rows(self) -> list[Int[Array, "*points"]]:
        """On each axis, the piece that holds the point."""
        return [row_at(*axis) for axis in self.axes]

    @abc.abstractmethod
    def in_piece(self, rows: Sequence[Int[Array, "*points"]]) -> Float[Array, "*points"]:
        """The polynomial of one piece, which goes on smoothly past the piece's edges."""

    @abc.abstractmethod
    def rounded(self) -> Float[Array, "*points"]:
        """The value with each corner rounded over a fraction of the pieces beside it."""

    def value(self) -> Float[Array, "*points"]:
        return self.in_piece(self.rows) if self.has_corners else self.rounded()


Reader = Callable[[Lookup], Array]


def _as_replacement(read: Reader) -> Callable[[str, list], Array | None]:
    def replacement(name: str, arguments: list) -> Array | None:
        if (kind := _KINDS.get(name)) is None:
            return None
        lookup = kind(*arguments[-len(dataclasses.fields(kind)) :])
        # A table that is read at several points at once has no one piece.
        is_one_point = all(jnp.size(axis.coordinate) == 1 for axis in lookup.axes)
        return read(lookup) if is_one_point else None

    return replacement


def read_tables(function: Snapshot, read: Reader, *arguments: Array) -> Array:
    """The function's value, if each table that it reads gives `read(lookup)`."""
    return function.replacing(_as_replacement(read), *arguments)


def with_tables_read(function: Snapshot, read: Reader) -> Snapshot:
    """The same as a new function."""
    return function.rewritten(_as_replacement(read)) if kinds_read(function) else function


def lookups_at(function: Snapshot, *arguments: Array) -> list[Any]:
    """Those that `read_tables` would meet, in order."""
    lookups = []

    def record(lookup: Lookup) -> Array:
        lookups.append(lookup)
        return lookup()

    read_tables(function, record, *arguments)
    return lookups


def kinds_read(function: Snapshot) -> list[type[Lookup]]:
    """That of every table in the trace, even one inside a loop or a branch."""
    return [_KINDS[name] for name in function.program.library_calls if name in _KINDS]


def hides_corners(function: Snapshot, *sizes: int) -> bool:
    """Whether a function of vectors of these sizes has corners that `read_tables` cannot reach."""
    if not (count := sum(kind.has_corners for kind in kinds_read(function))):
        return False
    return _reachable_corners(function.program, sizes) < count


@functools.lru_cache(maxsize=64)
def _reachable_corners(program: Trace, sizes: tuple[int, ...]) -> int:
    def corners(constants: list, *arguments: Array) -> list:
        lookups = lookups_at(Snapshot(program, constants), *arguments)
        return [0 for lookup in lookups if lookup.has_corners]

    vectors = (jax.ShapeDtypeStruct((size,), real_dtype()) for size in sizes)
    return len(jax.eval_shape(corners, program.constant_shapes, *vectors))

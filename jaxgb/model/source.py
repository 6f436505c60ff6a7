"""A point source of sound, as users describe it and as the snapshot that compiled code takes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..runtime.checks import is_traced, number
from ..runtime.pytrees import numbers_as_data
from ..runtime.tracing import Snapshot
from .functions import checked_snapshot, of_inputs


@dataclass(frozen=True, eq=False, init=False)
class Source:
    """A point source: Δu + (ω/c)²u = −strength·δ(x − position), with the time factor exp(−iωt).

    In a constant medium u = exp(ikR)/(4πR) in three dimensions, and (i/4)·H₀⁽¹⁾(kR) in two.

    Args:
        position: Two or three coordinates, or a function of y that returns them.
        strength: A real or complex number, or a function of y.
        pattern: A weight for each unit direction e in which a ray takes off, as `pattern(e)`.
    """

    position: Any
    strength: Any
    pattern: Callable[..., Any] | None

    def __init__(
        self, position: Any, *, strength: Any = 1, pattern: Callable[..., Any] | None = None
    ):
        if pattern is not None and not callable(pattern):
            raise TypeError(f"`pattern` must be a function of the direction e, not {pattern!r}.")
        if not (callable(position) or is_traced(position)):
            coordinates = np.atleast_1d(position).tolist()
            position = tuple(number("position", coordinate) for coordinate in coordinates)
            _check_dimension(len(position))
        vars(self).update(position=position, strength=strength, pattern=pattern)

    def _current(self, index: int, inputs: int) -> "SourceSnapshot":
        """Check this source, and return its snapshot.

        Args:
            index: Its index among the problem's sources, for error messages.
            inputs: The length of y.
        """
        position = of_inputs(f"`position` of source {index}", self.position, inputs, size=None)
        dim = position.output.size
        _check_dimension(dim)
        strength = of_inputs(
            f"`strength` of source {index}", self.strength, inputs, size=1, real=False
        )
        pattern = None
        if self.pattern is not None:
            pattern = _trace_pattern(f"`pattern` of source {index}", self.pattern, dim)
        return SourceSnapshot(position, strength, pattern)


@numbers_as_data()
@dataclass(frozen=True)
class SourceSnapshot(Source):
    """A `Source` whose position and strength are traced functions of y."""

    @property
    def dim(self) -> int:
        return self.position.output.size


def _check_dimension(dim: int) -> None:
    if dim not in (2, 3):
        raise ValueError(
            f"A `Source` needs 2 or 3 dimensions, but its `position` has {dim}. In one dimension, "
            "give the pulse as a `Wave`."
        )


def _trace_pattern(name: str, pattern: Callable[..., Any], dim: int) -> Snapshot:
    """Check that a pattern gives one weight for a direction, and return its snapshot."""
    traced = checked_snapshot(
        name, pattern, sizes=(dim,), signature="(e)", shapes_text=f"e has shape ({dim},)"
    )
    if traced.output.size != 1 or not traced.fixed:
        raise ValueError(
            f"{name} must return one number for one direction, and close over nothing that JAX "
            f"traces, but it returns the shape {traced.output.shape}."
        )
    return traced

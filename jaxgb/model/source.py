"""A point source of sound."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..runtime.checks import is_traced, number
from ..runtime.pytrees import numbers_as_data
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
            position = tuple(number("position", x) for x in np.atleast_1d(position).tolist())
            _check_dimension(len(position))
        vars(self).update(position=position, strength=strength, pattern=pattern)

    def _current(self, index: int, inputs: int) -> "SourceSnapshot":
        position = of_inputs(f"`position` of source {index}", self.position, inputs, None)
        _check_dimension(dim := position.output.size)
        name = f"`strength` of source {index}"
        strength, pattern = of_inputs(name, self.strength, inputs, 1, real=False), None
        if self.pattern is not None:
            name, given = f"`pattern` of source {index}", f"e has shape ({dim},)"
            pattern = checked_snapshot(name, self.pattern, (dim,), "(e)", given)
            if pattern.output.size != 1 or not pattern.fixed:
                raise ValueError(
                    f"{name} must return one number for one direction, and close over nothing "
                    f"that JAX traces, but it returns the shape {pattern.output.shape}."
                )
        return SourceSnapshot(position, strength, pattern)


@numbers_as_data()
@dataclass(frozen=True)
class SourceSnapshot(Source):
    """Its position and its strength are functions of y."""

    @property
    def dim(self) -> int:
        return self.position.output.size


def _check_dimension(dim: int) -> None:
    if dim not in (2, 3):
        raise ValueError(
            f"A `Source` needs 2 or 3 dimensions, but its `position` has {dim}. In one dimension, "
            "give the pulse as a `Wave`."
        )

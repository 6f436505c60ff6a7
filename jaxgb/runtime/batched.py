"""The interface through which an observable tells an `Evaluator` how to evaluate it in batches."""

import abc
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from .runner import Runner
from .store import Identity

NOT_FINITE = "The value is NaN or infinite. Check the inputs' ranges."
TRACED_FUNCTION = (
    "The function closes over a value that `grad`, `jit` or `vmap` traces, but this call decides "
    "on the host what to do next, so it cannot be traced. `collocate` and `monte_carlo` can."
)


class Batched(abc.ABC):
    """A function of y that knows its own cost, and how to recover from a failed evaluation.

    The methods start with an underscore because users hold instances of the subclasses. They are
    meant to be called by `Evaluator`.
    """

    # Why a sparse grid may fail on this function, if it is not smooth uniformly in the frequency.
    _roughness = ""

    @abc.abstractmethod
    def _runner(self, width: int, count: float) -> Runner:
        """Return a runner for about `count` points on each device.

        It raises an error if `width`, the length of each point, is not the number of inputs.
        """

    @abc.abstractmethod
    def _repair(self, y: Float[np.ndarray, " N"]) -> Inexact[ArrayLike, "..."]:
        """Return the value at a y where the runner's status was not 0, or raise `ValueError`.

        In a distributed run, every process calls this.
        """

    @abc.abstractmethod
    def _identity(self) -> Identity:
        """Return the record that a store must match to be used for this function."""

    def _first_identity(self) -> Identity:
        """Return version 1 of that record, for stores whose record names no version."""
        return self._identity()

    @property
    def _is_padding(self) -> Any:
        """A mask of the entries of a value that are NaN at every y, and are not failures."""
        return False

    def _explain(self, value: np.ndarray) -> str:
        """Return the reason why `value` is not finite, although its status is 0."""
        return NOT_FINITE

    @property
    def _is_traced(self) -> bool:
        """Whether the function closes over a value that JAX traces."""
        return False

    def _traced_values(self, points: np.ndarray, progress: bool | None) -> Array:
        """Return the values of a function that `_is_traced`. They are NaN where it fails."""
        raise TypeError(TRACED_FUNCTION)

    def _opened(self, path: str, oldest: Callable[[int], list[np.ndarray]]) -> None:  # noqa: B027
        """React to the use of a store whose record is of version 1.

        Args:
            path: The store's file.
            oldest: `oldest(count)` returns the first `count` stored points and their values.
        """

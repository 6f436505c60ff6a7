"""A job with all its sizes fixed."""

import abc
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from ..model.failures import BAD_INPUT, Failure
from ..numerics.matrices import AnyArray, total
from ..rays.flow import Schedule, flow_bytes
from ..rays.lattice import Lattice
from ..rays.transport import Fan, Transport
from ..runtime.memory import in_precision
from ..runtime.programs import WARM, Options
from .checks import ray_failures

T = TypeVar("T")
Result = tuple[Inexact[Array, "..."], Int[Array, ""]]
"""A value, and the sum of the `Failure`s that spoil it."""


Share = Int[AnyArray, "3"]
"""The tiles that one thread takes: the first, the stride, and how many."""

# Rays are read in arrays whose length is a power of two. Fewer than these, by dimension, take too
# little time to be worth a program of their own.
_LEAST_RAYS = {1: 128, 2: 4096, 3: 4096}
# The slack of each try at a plan. Most that fail pass the first, with their y as one more pilot.
_SLACKS = 1.0, 1.5, 1.5**2, 1.5**3


def with_more_slack(attempt: Callable[[float], tuple[T, Failure]]) -> tuple[T, Failure]:
    """The result of the first `attempt(slack)` that holds, or else of the last that might have."""
    for slack in _SLACKS[:-1]:
        result, failure = attempt(slack)
        if not failure or failure & BAD_INPUT and slack > 1:
            return result, failure
    return attempt(_SLACKS[-1])


def added(results: Sequence[tuple]) -> tuple:
    """The values of threads that shared one evaluation, added up, and all their failures."""
    values, failures = zip(*results, strict=True)
    return jax.tree.map(lambda *parts: total(parts), *values), np.bitwise_or.reduce(failures)


def tightened(error: float, slack: float) -> float:
    """An allowed error, under `slack`. Each retry has 1.5 times that, and a fifth of the error."""
    return error / slack**4


class Cost(NamedTuple):
    """Bytes for one evaluation, and the number of beams or rays.

    `sweeps` counts the values that a solve updates in all, where its memory says little of its
    time.
    """

    memory: float
    beams: int
    sweeps: float = 0


class Plan(eqx.Module):
    """A function of y. Its arrays are leaves, so plans of equal sizes share compiled code."""

    @abc.abstractmethod
    def __call__(self, y: Float[Array, " N"]) -> Result:
        """Any JAX transformation applies."""

    @property
    @abc.abstractmethod
    def cost(self) -> Cost: ...

    def shared(self, threads: int) -> list["Plan"]:
        """Plans of one shape, for up to so many threads, whose values add up to this one's."""
        return [self]

    @property
    def options(self) -> Options:
        """How to compile it whole. The quicker code generator halves the wait for long programs."""
        return WARM

    @property
    def reads_windows_on_rays(self) -> bool:
        """Whether y moves the windows' argument, so that its derivatives need theirs."""
        return False


class Weights(eqx.Module):
    """A factor on each ray's amplitude that needs the data as a whole, and the data's failures."""

    @abc.abstractmethod
    def __call__(self, y: Float[Array, " N"]) -> Result: ...

    @property
    @abc.abstractmethod
    def memory(self) -> float:
        """Bytes in float64."""


class RayPlan(Plan):
    """Shoot a ray from each point of the lattice, then read the result off them."""

    transport: Transport
    lattice: Lattice
    steps: Schedule
    weights: Weights | None = eqx.field(default=None, kw_only=True)

    @abc.abstractmethod
    def read(self, y: Float[Array, " N"], fan: Fan, share: Share | None = None) -> Result:
        """With a `share`, in a `rounded` plan, one of several results that add up to the whole."""

    @abc.abstractmethod
    def rounded(self, size: int) -> "RayPlan":
        """A plan that only reads, from `size` rays, and whose shapes nearby jobs share."""

    @property
    @abc.abstractmethod
    def reading_bytes(self) -> float:
        """What `read` needs in float64, as XLA counts it."""

    @property
    def rounded_sizes(self) -> tuple[int, ...]:
        """The numbers of rays that `rounded` takes, best first."""
        size = max(1 << (self.lattice.size - 1).bit_length(), _LEAST_RAYS[self.transport.dim])
        return size, 2 * size

    @property
    def tile_count(self) -> int:
        """How many parts of `read` threads can share."""
        return 1

    def __call__(self, y: Float[Array, " N"]) -> Result:
        weights, unsound = (None, 0) if self.weights is None else self.weights(y)
        fan = self.transport.shoot(y, self.lattice, self.steps).weighed(weights)
        value, failure = self.read(y, fan)
        return value, failure | unsound | ray_failures(self.transport.launch, fan)

    @property
    def cost(self) -> Cost:
        # The steps' memory is free again before the reading starts.
        stepping = flow_bytes(self.transport.state_size, self.lattice.size)
        stages = stepping, self.reading_bytes, self.weights.memory if self.weights else 0
        return Cost(in_precision(max(stages)), self.lattice.size)

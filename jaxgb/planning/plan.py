"""A job with all its sizes fixed."""

import abc
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, Inexact, Int

from ..rays.flow import Schedule, flow_bytes
from ..rays.lattice import Lattice
from ..rays.transport import Fan, Transport
from ..runtime.memory import in_precision
from .checks import ray_failures

Result = tuple[Inexact[Array, "..."], Int[Array, ""]]
"""A value, and the sum of the `Failure`s that spoil it."""


class Cost(NamedTuple):
    """Bytes for one evaluation, and the number of beams or rays."""

    memory: float
    beams: int


class Plan(eqx.Module):
    """A function of y. Its arrays are leaves, so plans of equal sizes share compiled code."""

    @abc.abstractmethod
    def __call__(self, y: Float[Array, " N"]) -> Result:
        """Any JAX transformation applies."""

    @property
    @abc.abstractmethod
    def cost(self) -> Cost: ...


class RayPlan(Plan):
    """Shoot a ray from each point of the lattice, then read the result off them."""

    transport: Transport
    lattice: Lattice
    steps: Schedule

    @abc.abstractmethod
    def read(self, y: Float[Array, " N"], fan: Fan) -> Result: ...

    @property
    @abc.abstractmethod
    def reading_bytes(self) -> float:
        """What `read` needs in float64, as XLA counts it."""

    def __call__(self, y: Float[Array, " N"]) -> Result:
        fan = self.transport.shoot(y, self.lattice, self.steps)
        value, failure = self.read(y, fan)
        return value, failure | ray_failures(self.transport.launch, fan)

    @property
    def cost(self) -> Cost:
        # The steps' memory is free again before the reading starts.
        stepping = flow_bytes(self.transport.state_size, self.lattice.size)
        return Cost(in_precision(max(stepping, self.reading_bytes)), self.lattice.size)

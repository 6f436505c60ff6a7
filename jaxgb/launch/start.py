"""How rays start. Each way to start them is a file beside this one."""

import abc
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Complex, Float, Int

from ..model.problem import ProblemSnapshot
from ..numerics.matrices import AnyArray, dot, namespace
from ..runtime.pytrees import Module
from .lattice import Cells


class Start(NamedTuple):
    """The rays at time zero. A ray that is not `alive` is a weightless copy of one that is."""

    position: Float[Array, "n rays"]
    slowness: Float[Array, "n rays"]
    hessian: Float[Array, "n n rays"]
    phase: Float[Array, " rays"]
    speed: Float[Array, " rays"]
    amplitude: Complex[Array, " rays"]
    sign: Float[Array, " rays"]
    alive: Bool[Array, " rays"]

    @property
    def frequency(self) -> Float[Array, " rays"]:
        """The paper's ω = c|p|, which is constant along a ray."""
        return self.speed * namespace(self.speed).sqrt(dot(self.slowness, self.slowness))


class Launch(Module):
    """A way to start rays. `tol` is relative to `peak`, the largest amplitude over the inputs."""

    problem: ProblemSnapshot
    tol: float = eqx.field(static=True)
    peak: Float[AnyArray, ""]

    @abc.abstractmethod
    def __call__(self, y: Float[Array, " N"], cells: Cells) -> tuple[Start, Int[Array, ""]]:
        """One ray for each cell, and the `Failure`s of the data."""


class Weights(Module):
    """A factor on each ray's amplitude that needs the data as a whole, and the data's failures."""

    @abc.abstractmethod
    def __call__(self, y: Float[Array, " N"]) -> tuple[Complex[Array, " rays"], Int[Array, ""]]: ...

    @property
    @abc.abstractmethod
    def memory(self) -> float:
        """Bytes in float64."""

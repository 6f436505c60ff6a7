"""The interface for starting rays. Each way to start them has a file beside this one."""

import abc
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Complex, Float, Int

from ..model.problem import ProblemSnapshot
from ..numerics.matrices import AnyArray, dot, namespace
from ..runtime.pytrees import Module
from .lattice import Cells


class Start(NamedTuple):
    """The rays at time zero.

    Attributes:
        position: The point at which each ray starts.
        slowness: The gradient p of the phase there.
        hessian: The second derivatives of the phase.
        phase: The initial phase Φ0.
        speed: The wave speed c.
        amplitude: The initial amplitude.
        sign: +1 if the ray moves along its slowness, and −1 if it moves against it.
        alive: Whether the ray contributes. One that does not has zero amplitude and starts from
            a valid point, so that tracing it makes no NaN.
    """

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
    """A way to start rays.

    Attributes:
        problem: The problem whose waves the rays follow.
        tol: The tolerance on amplitudes, relative to `peak`.
        peak: The maximum amplitude over the inputs.
    """

    problem: ProblemSnapshot
    tol: float = eqx.field(static=True)
    peak: Float[AnyArray, ""]

    @abc.abstractmethod
    def __call__(self, y: Float[Array, " N"], cells: Cells) -> tuple[Start, Int[Array, ""]]:
        """Return one ray for each cell, and the `Failure` flags of the initial data."""


class Weights(Module):
    """A factor on each ray's amplitude that depends on the initial data as a whole."""

    @abc.abstractmethod
    def __call__(self, y: Float[Array, " N"]) -> tuple[Complex[Array, " rays"], Int[Array, ""]]:
        """Return the factor for each ray, and the `Failure` flags of the initial data."""

    @property
    @abc.abstractmethod
    def memory(self) -> float:
        """The bytes that one evaluation needs in float64."""

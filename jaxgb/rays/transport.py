"""What a method carries along the rays."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Complex, Float, Int

from ..numerics.matrices import AnyArray
from .flow import Schedule, state_size
from .lattice import Cells
from .medium import Medium, material_failures, medium_at
from .start import Launch, Start
from .tracer import Bundle


class Fan(NamedTuple):
    """The rays of one y. Every array but `failure`, the launch's, has the rays on its last axis."""

    start: Start
    rays: Bundle
    carried: Any
    failure: Int[Array, ""]

    def weighed(self, weights: Complex[AnyArray, " rays"] | None = None) -> "Fan":
        """With each ray's amplitude times its weight. Weights past the last ray are padding."""
        if weights is None:
            return self
        amplitude = self.start.amplitude * weights[: len(self.start.amplitude)]
        return self._replace(start=self.start._replace(amplitude=amplitude))


class Transport(eqx.Module):
    """Each ray is followed by itself, so any set of cells can be shot apart from the rest."""

    launch: Launch

    @abc.abstractmethod
    def carry(self, y: Array, start: Start, cells: Cells, steps: Schedule) -> tuple[Bundle, Any]:
        """The rays at the wanted times, and what they carry there."""

    @property
    def dim(self) -> int:
        return self.launch.problem.dim

    @property
    def state_size(self) -> int:
        """How many numbers are integrated along a ray."""
        return state_size(self.dim, frame=True)

    def shift(self, a: Bundle, b: Bundle, eps: float) -> Float[AnyArray, "times rays"]:
        """How far apart two sets of rays are, in the units of their error: radians of phase."""
        return abs(((a.position - b.position) * a.slowness).sum(0)) / eps

    def image_count(self, job: Any, ys: AnyArray) -> int:
        """How many images in a row, from wall to wall, can reach back into the water."""
        return 1

    def medium(self, y: Float[Array, " N"]) -> Medium:
        return medium_at(self.launch.problem, y)

    def shoot(self, y: Float[Array, " N"], cells: Cells, steps: Schedule) -> Fan:
        start, failure = self.launch(y, cells)
        failure |= material_failures(self.launch.problem, y)
        return Fan(start, *self.carry(y, start, cells, steps), failure)

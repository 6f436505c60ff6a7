"""The interface between a method and the ray tracer.

A `Transport` gives the tracer its equations and initial state in `begin`. In `carry` it reads what
the method needs from the states at the output times. The result is a `Fan`.
"""

import abc
from typing import Any, NamedTuple

from jaxtyping import Array, Complex, Float, Int

from ..launch.lattice import Cells
from ..launch.start import Launch, Start
from ..numerics.matrices import AnyArray
from ..rays.adaptive_steps import Limits
from ..rays.equations import Equations, Rays, state_size
from ..rays.even_steps import Schedule
from ..runtime.pytrees import Module
from ..scene.medium import Medium, medium_at
from .frames import Bundle, RaysAtTimes


class Fan(NamedTuple):
    """The rays of one y. Every array but `failure` has the rays on its last axis.

    Attributes:
        start: The rays at time zero.
        rays: The rays at the output times.
        carried: The second result of `Transport.carry`, a pytree that differs between transports.
        failure: The `Failure` flags of the launch.
    """

    start: Start
    rays: Bundle
    carried: Any
    failure: Int[Array, ""]

    def with_weights(self, weights: Complex[AnyArray, " rays"] | None = None) -> "Fan":
        """Multiply each ray's amplitude by its weight. Weights past the last ray are padding."""
        if weights is None:
            return self
        amplitude = self.start.amplitude * weights[: len(self.start.amplitude)]
        return self._replace(start=self.start._replace(amplitude=amplitude))


class Transport(Module):
    """What a method carries along the rays of a `launch`.

    Rays are independent, so any subset of their starting cells (`launch.lattice`) can be traced by
    itself.
    """

    launch: Launch

    @abc.abstractmethod
    def begin(
        self, y: Array, medium: Medium, start: Start, cells: Cells, steps: Schedule
    ) -> tuple[Equations, Rays]:
        """Return the equations to integrate along the rays, and their initial state.

        Args:
            y: The uncertain inputs.
            medium: The medium at y.
            start: The rays at time zero, as the launch made them.
            cells: The cells of the lattice from which they start.
            steps: The output times, and the steps to them.
        """

    @abc.abstractmethod
    def carry(
        self, y: Array, medium: Medium, start: Start, cells: Cells, rays: RaysAtTimes
    ) -> tuple[Bundle, Any]:
        """Return the rays at the output times, and a pytree of what they carry there.

        `rays` holds the integrated states. The other arguments are those of `begin`.
        """

    @property
    def dim(self) -> int:
        return self.launch.problem.dim

    @property
    def state_size(self) -> int:
        """How many numbers are integrated along a ray."""
        return state_size(self.dim, frame=True)

    @property
    def reach(self) -> float:
        """How far to its side a ray contributes, which decides how many images it needs."""
        return 0.0

    @property
    def reads_boundaries(self) -> bool:
        """Whether `carry` needs `RaysAtTimes.bounced`, the effect of the boundaries."""
        return True

    def limits(self, steps: Schedule) -> Limits:
        """Return the tolerance and the stopping rules for adaptive steps."""
        return Limits(steps.step_error)

    def shift(self, a: Bundle, b: Bundle, eps: float) -> Float[AnyArray, "times rays"]:
        """Return how far apart two sets of rays are, in the unit of their error: here radians."""
        return abs(((a.position - b.position) * a.slowness).sum(0)) / eps

    def medium(self, y: Float[Array, " N"]) -> Medium:
        return medium_at(self.launch.problem, y)

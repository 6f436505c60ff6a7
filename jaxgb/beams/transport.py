"""What a method carries along the rays."""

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


class Transport(Module):
    """What a method carries along the rays of a `launch`.

    Each ray is followed by itself, so any set of cells can be shot apart from the rest.
    """

    launch: Launch

    @abc.abstractmethod
    def begin(
        self, y: Array, medium: Medium, start: Start, cells: Cells, steps: Schedule
    ) -> tuple[Equations, Rays]:
        """What is integrated along the rays."""

    @abc.abstractmethod
    def carry(
        self, y: Array, medium: Medium, start: Start, cells: Cells, rays: RaysAtTimes
    ) -> tuple[Bundle, Any]:
        """The rays at the wanted times, and what they carry there."""

    @property
    def dim(self) -> int:
        return self.launch.problem.dim

    @property
    def state_size(self) -> int:
        """How many numbers are integrated along a ray."""
        return state_size(self.dim, frame=True)

    @property
    def reach(self) -> float:
        """How far from its ray it matters, which decides how many images it needs."""
        return 0.0

    @property
    def reads_boundaries(self) -> bool:
        """Whether `carry` needs what the boundaries have done."""
        return True

    def limits(self, steps: Schedule) -> Limits:
        """Those of adaptive steps."""
        return Limits(steps.step_error)

    def shift(self, a: Bundle, b: Bundle, eps: float) -> Float[AnyArray, "times rays"]:
        """How far apart two sets of rays are, in the units of their error: radians of phase."""
        return abs(((a.position - b.position) * a.slowness).sum(0)) / eps

    def medium(self, y: Float[Array, " N"]) -> Medium:
        return medium_at(self.launch.problem, y)

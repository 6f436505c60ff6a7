"""What waves move through at one y: the speed, the attenuation and the boundaries."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..model.attenuation import DECIBELS
from ..model.failures import Failure
from ..model.problem import ProblemSnapshot
from ..runtime import jets
from ..runtime.pytrees import Module
from ..runtime.tracing import Snapshot
from .boundaries import Boundary, boundary_at
from .materials import is_physical

# A point counts as on a boundary if it is beyond it by no more than this many machine epsilons,
# relative to its coordinates. Rounding may put a point that was meant for the boundary outside.
EDGE_ROUNDINGS = 16


class Medium(Module):
    """The medium at one y. Calling it with one point gives the speed there.

    Attributes:
        speed: The speed, as a function of one point.
        boundaries: The surface and the seabed, where the problem has them.
        attenuation: In dB per wavelength: a number, or a function of (x, frequency).
    """

    speed: Callable[[Float[Array, " n"]], Array]
    boundaries: tuple[Boundary, ...]
    attenuation: Snapshot | Float[Array, ""]

    def __call__(self, x: Float[Array, " n"]) -> Float[Array, ""]:
        return self.speed(x).reshape(())

    def speeds(self, x: Float[Array, "n *points"]) -> Float[Array, "*points"]:
        """Return the speed at each point."""
        return jax.vmap(self.__call__, in_axes=1)(x.reshape(len(x), -1)).reshape(x.shape[1:])

    def speeds_or_zero(self, x: Float[Array, "n *points"]) -> Float[Array, "*points"]:
        """Return the speeds, with zero where they are undefined, as may be where no wave goes."""
        frozen_medium, frozen_x = jax.lax.stop_gradient((self, x))
        is_defined = jnp.isfinite(Medium.speeds(frozen_medium, frozen_x))
        # Masking the result alone would leave NaN in the gradient. So each point where the speed is
        # undefined is first replaced by one where it is defined.
        valid_point = x.reshape(len(x), -1)[:, jnp.argmax(is_defined)]
        valid_point = jnp.expand_dims(valid_point, range(1, x.ndim))
        safe_x = jnp.where(is_defined[None], x, valid_point)
        return jnp.where(is_defined, self.speeds(safe_x), 0)

    def with_gradient(self, x: Float[Array, "n *points"]) -> tuple[Array, Array]:
        """Return the speed c and its gradient ∇c at each point."""
        at_points = jax.vmap(jax.value_and_grad(self.__call__), in_axes=1, out_axes=(0, 1))
        speed, gradient = at_points(x.reshape(len(x), -1))
        return speed.reshape(x.shape[1:]), gradient.reshape(x.shape)

    @property
    def has_uniform_attenuation(self) -> bool:
        """Whether the attenuation per wavelength is the same at every point and frequency."""
        return not callable(self.attenuation)

    def loss_tangents(
        self, x: Float[Array, "n points"], frequencies: Float[Array, " frequencies"]
    ) -> Float[Array, "frequencies points"]:
        """Return the attenuation as Im k/Re k, at each frequency and each point."""
        attenuation = self.attenuation
        if not callable(attenuation):
            return jnp.full((len(frequencies), x.shape[1]), attenuation / DECIBELS)

        def at_point(point: Float[Array, " n"], frequency: Float[Array, ""]) -> Float[Array, ""]:
            return attenuation(point, frequency[None]).reshape(())

        at_points = jax.vmap(at_point, in_axes=(1, None))
        return jax.vmap(at_points, in_axes=(None, 0))(x, frequencies) / DECIBELS

    def is_in_water(self, x: Float[Array, "n *points"]) -> Bool[Array, "*points"]:
        """Return whether each point is in the water, or on a boundary."""
        tolerance = EDGE_ROUNDINGS * jnp.finfo(x.dtype).eps * abs(x).max(0)
        is_in_water = jnp.ones(x.shape[1:], bool)
        for boundary in self.boundaries:
            is_in_water &= boundary.side * (boundary.depths(x[0]) - x[1]) >= -tolerance
        return is_in_water

    def into_water(self, x: Float[Array, "n *points"]) -> Float[Array, "n *points"]:
        """Return the points, with any that is beyond a boundary moved vertically onto it."""
        for boundary in self.boundaries:
            clamp = jnp.minimum if boundary.side > 0 else jnp.maximum
            x = x.at[-1].set(clamp(x[-1], boundary.depths_under(x)))
        return x

    def clearance(self, x: Float[Array, "n *points"]) -> tuple[Array, Int[Array, "*points"]]:
        """Return the vertical distance to the nearest boundary, and that boundary's `side`."""
        min_gap = jnp.full(x.shape[1:], jnp.inf, x.dtype)
        nearest_side = jnp.zeros(x.shape[1:], jnp.int32)
        for boundary in self.boundaries:
            gap = boundary.side * (boundary.depths_under(x) - x[-1])
            is_nearer = gap < min_gap
            min_gap = jnp.where(is_nearer, gap, min_gap)
            nearest_side = jnp.where(is_nearer, boundary.side, nearest_side)
        return min_gap, nearest_side

    def onto_boundaries(
        self, x: Float[Array, "n *points"], contact: Int[Array, "*points"]
    ) -> Float[Array, "n *points"]:
        """Move each point vertically onto the boundary whose `side` is its `contact`, if any."""
        for boundary in self.boundaries:
            is_in_contact = contact == boundary.side
            x = x.at[-1].set(jnp.where(is_in_contact, boundary.depths_under(x), x[-1]))
        return x

    def with_fixed_materials(self) -> "Medium":
        """Return the medium without its materials' derivatives, on which no ray's path depends."""
        boundaries = tuple(
            dataclasses.replace(boundary, reflection=jets.detached(boundary.reflection))
            for boundary in self.boundaries
        )
        return dataclasses.replace(self, boundaries=boundaries)


def medium_at(problem: ProblemSnapshot, y: Float[Array, " N"]) -> Medium:
    """Return the problem's medium at the inputs y."""
    speed = problem.speed.at_inputs(y)
    boundaries = tuple(boundary_at(boundary, y) for boundary in problem.boundaries)
    if isinstance(problem.attenuation, Snapshot):
        attenuation = problem.attenuation.at_inputs(y)
    else:
        attenuation = jnp.asarray(problem.attenuation)
    return Medium(speed=speed, boundaries=boundaries, attenuation=attenuation)


def material_failures(problem: ProblemSnapshot, y: Float[Array, " N"]) -> Int[Array, ""]:
    """Return the flag `Failure.MATERIAL` if any `HalfSpace` is unphysical at y, and otherwise 0."""
    are_physical = [is_physical(boundary.material, y) for boundary in problem.boundaries]
    return Failure.MATERIAL.unless(jnp.array(are_physical, bool))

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

# A point this many roundings of its coordinates outside the water is on the water's edge.
EDGE_ROUNDINGS = 16


class Medium(Module):
    """Called at one point, it gives the speed.

    Attributes:
        attenuation: In dB per wavelength: a number, or a function of (x, frequency).
    """

    speed: Callable[[Float[Array, " n"]], Array]
    boundaries: tuple[Boundary, ...]
    attenuation: Snapshot | Float[Array, ""]

    def __call__(self, x: Float[Array, " n"]) -> Float[Array, ""]:
        return self.speed(x).reshape(())

    def speeds(self, x: Float[Array, "n *points"]) -> Float[Array, "*points"]:
        return jax.vmap(self.__call__, 1)(x.reshape(len(x), -1)).reshape(x.shape[1:])

    def speeds_or_zero(self, x: Float[Array, "n *points"]) -> Float[Array, "*points"]:
        """Zero where the speed is undefined, as it may be where no wave goes."""
        is_defined = jnp.isfinite(Medium.speeds(*jax.lax.stop_gradient((self, x))))
        # Masking the result alone would leave NaN in the gradient.
        stand_in = x.reshape(len(x), -1)[:, jnp.argmax(is_defined)]
        stand_in = jnp.expand_dims(stand_in, range(1, x.ndim))
        return jnp.where(is_defined, self.speeds(jnp.where(is_defined[None], x, stand_in)), 0)

    def with_gradient(self, x: Float[Array, "n *points"]) -> tuple[Array, Array]:
        """c and ∇c."""
        both = jax.vmap(jax.value_and_grad(self.__call__), 1, (0, 1))
        speed, gradient = both(x.reshape(len(x), -1))
        return speed.reshape(x.shape[1:]), gradient.reshape(x.shape)

    @property
    def has_uniform_loss(self) -> bool:
        return not callable(self.attenuation)

    def losses(
        self, x: Float[Array, "n points"], frequencies: Float[Array, " frequencies"]
    ) -> Float[Array, "frequencies points"]:
        """Im k/Re k."""
        if not callable(attenuation := self.attenuation):
            return jnp.full((len(frequencies), x.shape[1]), attenuation / DECIBELS)
        at_points = jax.vmap(lambda x, f: attenuation(x, f[None]).reshape(()), (1, None))
        return jax.vmap(at_points, (None, 0))(x, frequencies) / DECIBELS

    def is_wet(self, x: Float[Array, "n *points"]) -> Bool[Array, "*points"]:
        """Whether each point is in the water, or on its edge."""
        tolerance = EDGE_ROUNDINGS * jnp.finfo(x.dtype).eps * abs(x).max(0)
        is_wet = jnp.ones(x.shape[1:], bool)
        for each in self.boundaries:
            is_wet &= each.side * (each.depths(x[0]) - x[1]) >= -tolerance
        return is_wet

    def into_water(self, x: Float[Array, "n *points"]) -> Float[Array, "n *points"]:
        """Points beyond a boundary are moved vertically onto it."""
        for each in self.boundaries:
            nearest = jnp.minimum if each.side > 0 else jnp.maximum
            x = x.at[-1].set(nearest(x[-1], each.depths_under(x)))
        return x

    def clearance(self, x: Float[Array, "n *points"]) -> tuple[Array, Int[Array, "*points"]]:
        """The vertical distance to the nearest boundary, and that boundary's `side`."""
        gap, side = jnp.full(x.shape[1:], jnp.inf, x.dtype), jnp.zeros(x.shape[1:], jnp.int32)
        for each in self.boundaries:
            own = each.side * (each.depths_under(x) - x[-1])
            gap, side = jnp.where(own < gap, own, gap), jnp.where(own < gap, each.side, side)
        return gap, side

    def onto_boundaries(
        self, x: Float[Array, "n *points"], contact: Int[Array, "*points"]
    ) -> Float[Array, "n *points"]:
        """Each point is moved vertically onto the boundary whose `side` is its `contact`."""
        for each in self.boundaries:
            x = x.at[-1].set(jnp.where(contact == each.side, each.depths_under(x), x[-1]))
        return x

    def with_fixed_materials(self) -> "Medium":
        """Without the materials' derivatives, on which the rays' paths do not depend."""
        boundaries = tuple(
            dataclasses.replace(each, reflection=jets.detached(each.reflection))
            for each in self.boundaries
        )
        return dataclasses.replace(self, boundaries=boundaries)


def medium_at(problem: ProblemSnapshot, y: Float[Array, " N"]) -> Medium:
    loss = problem.attenuation
    return Medium(
        speed=problem.speed.at_inputs(y),
        boundaries=tuple(boundary_at(wall, y) for wall in problem.boundaries),
        attenuation=loss.at_inputs(y) if isinstance(loss, Snapshot) else jnp.asarray(loss),
    )


def material_failures(problem: ProblemSnapshot, y: Float[Array, " N"]) -> Int[Array, ""]:
    """Whether each `HalfSpace` makes sense at y."""
    are_physical = [is_physical(wall.material, y) for wall in problem.boundaries]
    return Failure.MATERIAL.unless(jnp.array(are_physical, bool))

"""What rays move through at one y: the speed, and the walls that they bounce off."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from ..model.failures import Failure
from ..model.materials import Footprint
from ..model.problem import Problem, at_inputs


class Plane(NamedTuple):
    """A wall's tangent at the range of some points, with the wall's curvature there.

    Attributes:
        gap: From the points to the tangent. It is positive in the water.
        normal: The unit vector ν out of the water.
        curvature: Positive where the wall bulges into the water.
    """

    gap: Float[Array, "*points"]
    normal: Float[Array, "2 *points"]
    curvature: Float[Array, "*points"]


class Barrier(NamedTuple):
    """A `Wall` at one y. `reflection` is its material's."""

    side: int
    depth: Callable[[Float[Array, "1"]], Float[Array, ""]]
    reflection: Callable[[Array, Array, Footprint], Complex[Array, "..."]]
    mirror_slope: Callable[[Float[Array, "1"]], Float[Array, ""]] | None

    def depths(self, ranges: Float[Array, "*points"]) -> Float[Array, "*points"]:
        return _at_ranges(self.depth, ranges)

    def plane(self, q: Float[Array, "2 *points"]) -> Plane:
        def with_slope(r: Array) -> tuple[Array, Array]:
            return jax.jvp(self.depths, (r,), (jnp.ones_like(r),))

        return self._plane(with_slope, q)

    def mirror(self, q: Float[Array, "2 *points"]) -> Plane:
        """The plane in which rays are mirrored. Without a `mirror_slope` it is the tangent."""
        if (slope := self.mirror_slope) is None:
            return self.plane(q)
        return self._plane(lambda r: (self.depths(r), _at_ranges(slope, r)), q)

    def _plane(self, with_slope: Callable, q: Float[Array, "2 *points"]) -> Plane:
        (depth, slope), (_, bend) = jax.jvp(with_slope, (q[0],), (jnp.ones_like(q[0]),))
        cosine = self.side * jax.lax.rsqrt(1 + slope**2)
        return Plane(
            (depth - q[1]) * cosine, jnp.stack([-slope * cosine, cosine]), bend * cosine**3
        )


def _at_ranges(function: Callable, ranges: Float[Array, "*points"]) -> Float[Array, "*points"]:
    return jax.vmap(function)(ranges.reshape(-1, 1)).reshape(ranges.shape)


class Medium(NamedTuple):
    """Called at one point, it gives the speed."""

    speed: Callable[[Float[Array, " n"]], Float[Array, ""]]
    walls: tuple[Barrier, ...]

    def __call__(self, x: Float[Array, " n"]) -> Float[Array, ""]:
        return self.speed(x)

    def with_gradient(self, q: Float[Array, "n *points"]) -> tuple[Array, Array]:
        """c and ∇c at many points."""
        c, gradient = jax.vmap(jax.value_and_grad(self.speed), 1, (0, 1))(q.reshape(len(q), -1))
        return c.reshape(q.shape[1:]), gradient.reshape(q.shape)

    def reflection(
        self, wall: Array, sine: Array, speed: Array, footprint: Footprint
    ) -> Complex[Array, "..."]:
        """The coefficient of the wall of each index, or 1 where that is no wall's."""
        found = jnp.ones(sine.shape, complex)
        for k, each in enumerate(self.walls):
            found = jnp.where(wall == k, each.reflection(sine, speed, footprint), found)
        return found


def medium_at(problem: Problem, y: Float[Array, " N"]) -> Medium:
    walls = (
        Barrier(
            side=wall.side,
            depth=at_inputs(wall.depth, y, 1),
            reflection=functools.partial(wall.material.reflection, y),
            mirror_slope=wall.mirror_slope and at_inputs(wall.mirror_slope, y, 1),
        )
        for wall in problem.boundaries
    )
    return Medium(at_inputs(problem.speed, y, problem.dim), tuple(walls))


def material_failures(problem: Problem, y: Float[Array, " N"]) -> Int[Array, ""]:
    """Whether each `HalfSpace` makes sense at y."""
    valid = [wall.material.is_valid(y) for wall in problem.boundaries]
    return Failure.MATERIAL.unless(jnp.array(valid, bool))


def is_wet(medium: Medium, x: Float[Array, "2 *points"]) -> Array:
    """Whether each point is in the water, or on its edge."""
    slack = 16 * jnp.finfo(x.dtype).eps * abs(x).max(0)
    gaps = [wall.side * (wall.depths(x[0]) - x[1]) for wall in medium.walls]
    return (
        jnp.stack([gap >= -slack for gap in gaps]).all(0) if gaps else jnp.ones(x.shape[1:], bool)
    )

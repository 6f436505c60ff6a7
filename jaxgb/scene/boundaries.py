"""The shape of a boundary at one y."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..model.boundaries import Wall
from ..runtime.pytrees import Module
from ..runtime.tracing import Snapshot
from .materials import Footprint, Reflector, reflector_at


class Plane(NamedTuple):
    """A boundary's tangent at the range of some points, with the boundary's curvature there.

    Attributes:
        gap: From the points to the tangent. It is positive in the water.
        normal: The unit vector ν out of the water.
        curvature: Positive where the boundary bulges into the water.
    """

    gap: Float[Array, "*points"]
    normal: Float[Array, "2 *points"]
    curvature: Float[Array, "*points"]


class Boundary(Module):
    """The water is where side·(depth − z) ≥ 0. `depth` and `mirror_slope` take a range."""

    side: int = eqx.field(static=True)
    depth: Snapshot
    reflection: Reflector
    mirror_slope: Snapshot | None

    def depths(self, ranges: Float[Array, "*points"]) -> Float[Array, "*points"]:
        return _at_ranges(self.depth, ranges)

    def depths_under(self, x: Float[Array, "n *points"]) -> Float[Array, "*points"]:
        """At the points' horizontal coordinates, of which the ground of a 3D survey takes two."""
        return jax.vmap(self.depth, 1)(x[:-1].reshape(len(x) - 1, -1)).reshape(x.shape[1:])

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


def boundary_at(wall: Wall, y: Float[Array, " N"]) -> Boundary:
    return Boundary(
        side=wall.side,
        depth=wall.depth.at_inputs(y),
        reflection=reflector_at(wall.material, y),
        mirror_slope=wall.mirror_slope and wall.mirror_slope.at_inputs(y),
    )


def reflection_of(
    boundaries: tuple[Boundary, ...], index: Array, sine: Array, speed: Array, footprint: Footprint
) -> Complex[Array, "*points"]:
    """The coefficient of the boundary of each `index`, or 1 where that is no boundary's."""
    coefficient = jnp.ones(sine.shape, complex)
    for k, boundary in enumerate(boundaries):
        reflection = boundary.reflection(sine, speed, footprint)
        coefficient = jnp.where(index == k, reflection, coefficient)
    return coefficient

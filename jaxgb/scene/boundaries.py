"""A boundary at one y: its depth, its tangent planes and its reflection coefficient."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..model.boundaries import BoundarySnapshot
from ..runtime.pytrees import Module
from ..runtime.tracing import Snapshot
from .materials import Footprint, Reflector, reflector_at


class Plane(NamedTuple):
    """A boundary's tangent at the range of some points, with the boundary's curvature there.

    Attributes:
        gap: The distance from the points to the tangent. It is positive in the water.
        normal: The unit vector ν out of the water.
        curvature: Positive where the boundary bulges into the water.
    """

    gap: Float[Array, "*points"]
    normal: Float[Array, "2 *points"]
    curvature: Float[Array, "*points"]


class Boundary(Module):
    """A surface or a seabed. The water is where side·(depth − z) ≥ 0.

    Attributes:
        side: 1 for a seabed, and −1 for a surface.
        depth: The depth, as a function of the range.
        reflection: The boundary's material.
        mirror_slope: If not None, rays reflect as if this function of the range were the slope.
    """

    side: int = eqx.field(static=True)
    depth: Snapshot
    reflection: Reflector
    mirror_slope: Snapshot | None

    def depths(self, ranges: Float[Array, "*points"]) -> Float[Array, "*points"]:
        """Return the boundary's depth at each range."""
        return _at_ranges(self.depth, ranges)

    def depths_under(self, x: Float[Array, "n *points"]) -> Float[Array, "*points"]:
        """Return the depth at the points' horizontal coordinates, of which a 3D survey has two."""
        horizontal = x[:-1].reshape(len(x) - 1, -1)
        return jax.vmap(self.depth, in_axes=1)(horizontal).reshape(x.shape[1:])

    def plane(self, q: Float[Array, "2 *points"]) -> Plane:
        """Return the boundary's tangent at the range of each point q."""

        def depth_and_slope(ranges: Array) -> tuple[Array, Array]:
            return jax.jvp(self.depths, (ranges,), (jnp.ones_like(ranges),))

        return self._plane(depth_and_slope, q)

    def mirror(self, q: Float[Array, "2 *points"]) -> Plane:
        """Return the plane in which rays are mirrored: without a `mirror_slope`, the tangent."""
        mirror_slope = self.mirror_slope
        if mirror_slope is None:
            return self.plane(q)

        def depth_and_slope(ranges: Array) -> tuple[Array, Array]:
            return self.depths(ranges), _at_ranges(mirror_slope, ranges)

        return self._plane(depth_and_slope, q)

    def _plane(self, depth_and_slope: Callable, q: Float[Array, "2 *points"]) -> Plane:
        # For a depth d(r), and with cosine = side/√(1 + d′²):
        #     gap = (d − z)·cosine,   normal = (−d′, 1)·cosine,   curvature = d″·cosine³.
        values, derivatives = jax.jvp(depth_and_slope, (q[0],), (jnp.ones_like(q[0]),))
        depth, slope = values
        _, slope_derivative = derivatives
        cosine = self.side * jax.lax.rsqrt(1 + slope**2)
        return Plane(
            gap=(depth - q[1]) * cosine,
            normal=jnp.stack([-slope * cosine, cosine]),
            curvature=slope_derivative * cosine**3,
        )


def _at_ranges(function: Callable, ranges: Float[Array, "*points"]) -> Float[Array, "*points"]:
    return jax.vmap(function)(ranges.reshape(-1, 1)).reshape(ranges.shape)


def boundary_at(boundary: BoundarySnapshot, y: Float[Array, " N"]) -> Boundary:
    """Return a problem's boundary at the inputs y."""
    mirror_slope = boundary.mirror_slope
    return Boundary(
        side=boundary.side,
        depth=boundary.depth.at_inputs(y),
        reflection=reflector_at(boundary.material, y),
        mirror_slope=None if mirror_slope is None else mirror_slope.at_inputs(y),
    )


def reflection_of(
    boundaries: tuple[Boundary, ...], index: Array, sine: Array, speed: Array, footprint: Footprint
) -> Complex[Array, "*points"]:
    """Return the reflection coefficient of each ray, off the boundary that it meets.

    Args:
        boundaries: All the boundaries of the medium.
        index: The index of each ray's boundary. Any other number gives the coefficient 1.
        sine: The sine of each ray's grazing angle.
        speed: The speed of the water where each ray reflects.
        footprint: The stretch of the boundary that reflects each ray.
    """
    coefficient = jnp.ones(sine.shape, complex)
    for boundary_index, boundary in enumerate(boundaries):
        reflection = boundary.reflection(sine, speed, footprint)
        coefficient = jnp.where(index == boundary_index, reflection, coefficient)
    return coefficient

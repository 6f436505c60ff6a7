"""The time along a ray that is already known, as a function of the medium and the source.

Let A(θ, u) be the time along the path whose points are offset by u, where θ stands for the medium
and the source. The ray has ∂A/∂u = 0, so the first derivative of its time is ∂A/∂θ: an integral
along the ray as it is. Higher derivatives need the ray's response, du = −(∂²A/∂u²)⁻¹·∂²A/∂u∂θ·dθ.

`time_along` is A, `_response` is u(θ), and `least_time` is A(θ, u(θ)).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...numerics.loops import in_blocks
from ...numerics.matrices import AnyArray, dot
from ...runtime import devices
from ...scene.medium import Medium
from . import quadratic, spans
from .quadratic import Normals, Offsets
from .spans import Points

# A CPU takes paths with this many points in all at once. Reverse mode keeps the medium's work on
# these points, so this bounds its memory.
_CPU_POINTS = 2**13
# A GPU needs more points at once to keep it busy.
_GPU_POINTS = 2**19


class Rays(NamedTuple):
    """The ray of each pair.

    Attributes:
        points: The points of its spans. It was found for a source at the first of them.
        contact: For each point, the `side` of the boundary that holds it, or 0.
    """

    points: Float[AnyArray, "n points pairs"]
    contact: Int[AnyArray, "points pairs"]


Parameters = tuple[Medium, Float[Array, "n pairs"]]
"""θ: the medium, and each pair's source."""


def _moved_path(
    medium: Medium, source: Array, rays: Rays, offsets: Offsets
) -> tuple[Points, Normals]:
    """Return the points of the path at θ and u, and the normals along which u moves them."""
    points = jnp.asarray(rays.points)
    contact = jnp.asarray(rays.contact)
    # A point on a boundary follows the boundary, so it has no offset in the vertical plane.
    normals = quadratic.normals_along(medium, points).at[0].multiply((contact == 0)[None])
    # The whole path follows the source, by a weight that falls from 1 there to 0 at the receiver.
    # That keeps its spans in shape.
    distances = spans.distances_along(points)
    source_weight = 1 - distances / jnp.where(distances[-1:] > 0, distances[-1:], 1)
    source_shift = source[:, None] - points[:, :1]
    points += source_shift * source_weight[None] + dot(normals, offsets[:, None])
    return medium.onto_boundaries(points, contact), normals


def time_along(
    medium: Medium, source: Float[Array, "n pairs"], rays: Rays, offsets: Offsets | None = None
) -> Float[Array, " pairs"]:
    """Return A(θ, u). At u = 0, the default, its first derivatives are the first arrival's."""
    if offsets is None:
        offsets = _zero_offsets(rays)
    points, _ = _moved_path(medium, source, rays, offsets)
    return spans.span_times(spans.slowness(medium, points), points).sum(0)


def _expansion(medium: Medium, source: Array, rays: Rays, offsets: Offsets) -> quadratic.Expansion:
    """Return A(θ, u) with its gradient and its Hessian in u."""
    points, normals = _moved_path(medium, source, rays, offsets)
    return quadratic.expand(medium, points, normals)


def _zero_offsets(rays: Rays) -> Offsets:
    return jnp.zeros_like(rays.points[1:])


def _map_over_pairs(function: Callable, parameters: Parameters, rays: Rays, offsets: Array) -> Any:
    """Return `function(medium, source, rays, offsets)`, computed on blocks of pairs in turn.

    This loop must be inside the derivative rules below, since JAX drops a rule that it splits in a
    loop.
    """
    medium, source = parameters
    max_points = _GPU_POINTS if devices.is_gpu() else _CPU_POINTS
    points_per_ray = len(rays.contact)
    max_pairs = max(max_points // points_per_ray, 1)
    on_block = jax.checkpoint(lambda block: function(medium, *block))
    return in_blocks(on_block, (source, rays, offsets), max_pairs)


@eqx.filter_custom_jvp
def _response(parameters: Parameters, rays: Rays) -> Offsets:
    """Return u(θ), which is zero at the θ for which the rays were found."""
    # Should a user's own loop drop the rule below, plain zeros would give wrong derivatives in
    # silence. These zeros depend on θ through `nextafter`, which has no derivative and so raises.
    leaves = jax.tree.leaves(eqx.filter(parameters, eqx.is_inexact_array))
    probe = sum(leaf.ravel()[:1].real.sum().astype(rays.points.dtype) for leaf in leaves)
    return jnp.where(jax.lax.nextafter(probe, probe) > 0, 0 * jnp.tanh(probe), _zero_offsets(rays))


@_response.def_jvp
def _response_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    parameters, rays = primals
    offsets = _response(parameters, rays)
    hessian = _map_over_pairs(_expansion, parameters, rays, offsets).hessian

    def gradient_at(parameters: Parameters) -> Array:
        return _map_over_pairs(_expansion, parameters, rays, offsets).gradient

    _, gradient_tangent = eqx.filter_jvp(gradient_at, (parameters,), tangents[:1])
    solution, _ = quadratic.solve(hessian, gradient_tangent)
    return offsets, -solution


@eqx.filter_custom_jvp
def least_time(parameters: Parameters, rays: Rays) -> Float[Array, " pairs"]:
    """Return the time of each pair's first arrival, with derivatives in θ of any order.

    Args:
        parameters: The medium, and each pair's source.
        rays: The rays that were found for them, which must carry no derivatives.
    """
    return _map_over_pairs(time_along, parameters, rays, _zero_offsets(rays))


@least_time.def_jvp
def _least_time_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    parameters, rays = primals
    # The offsets are held fixed in this derivative, but a derivative of this rule sees them move.
    offsets = _response(parameters, rays)

    def time_at(parameters: Parameters) -> Array:
        return _map_over_pairs(time_along, parameters, rays, offsets)

    return eqx.filter_jvp(time_at, (parameters,), tangents[:1])

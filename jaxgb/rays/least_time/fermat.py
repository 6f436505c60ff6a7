"""The time along a ray that is known, as a function of the medium and the source.

Let A(θ, u) be the time along the path whose points are offset by u, in the medium and from the
source θ. The ray has ∂A/∂u = 0, so the first derivative of its time is ∂A/∂θ: an integral along the
ray as it is. Higher derivatives need the ray's response, du = −(∂²A/∂u²)⁻¹·∂²A/∂u∂θ·dθ.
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

# Points of all the paths that are taken at once. Reverse mode keeps the medium's work on these.
_CPU_POINTS, _GPU_POINTS = 2**13, 2**19


class Rays(NamedTuple):
    """Each ray was found for a source at its first point."""

    points: Float[AnyArray, "n points pairs"]
    contact: Int[AnyArray, "points pairs"]


Setting = tuple[Medium, Float[Array, "n pairs"]]
"""θ: the medium, and each pair's source."""


def _moved(medium: Medium, source: Array, rays: Rays, offsets: Array) -> tuple[Array, Array]:
    """The points, and the normals along which the offsets move them."""
    points, contact = jnp.asarray(rays.points), jnp.asarray(rays.contact)
    # A point on a boundary follows the boundary.
    normals = quadratic.normals_along(medium, points).at[0].multiply((contact == 0)[None])
    # The whole path follows the source, which keeps its spans in shape.
    distances = spans.distances_along(points)
    share = 1 - distances / jnp.where(distances[-1:] > 0, distances[-1:], 1)
    points += (source[:, None] - points[:, :1]) * share[None] + dot(normals, offsets[:, None])
    return medium.onto_boundaries(points, contact), normals


def time_along(medium: Medium, source: Array, rays: Rays, offsets: Array | None = None) -> Array:
    """A(θ, u). At u = 0 its first derivatives are those of the first arrival."""
    points = _moved(medium, source, rays, _no_offsets(rays) if offsets is None else offsets)[0]
    return spans.span_times(spans.slowness(medium, points), points).sum(0)


def _expansion(medium: Medium, source: Array, rays: Rays, offsets: Array) -> quadratic.Expansion:
    return quadratic.expand(medium, *_moved(medium, source, rays, offsets))


def _no_offsets(rays: Rays) -> Array:
    return jnp.zeros_like(rays.points[1:])


def _over_pairs(function: Callable, setting: Setting, rays: Rays, offsets: Array) -> Any:
    """The loop is inside the rules below, since JAX drops a rule that it splits in a loop."""
    medium, source = setting
    width = max((_GPU_POINTS if devices.is_gpu() else _CPU_POINTS) // len(rays.contact), 1)
    work = jax.checkpoint(lambda items: function(medium, *items))
    return in_blocks(work, (source, rays, offsets), width)


@eqx.filter_custom_jvp
def _response(setting: Setting, rays: Rays) -> Array:
    """u(θ), which is zero at the θ for which the rays were found."""
    # Should a user's own loop drop the rule, this fails loudly, as `nextafter` has no derivative.
    leaves = jax.tree.leaves(eqx.filter(setting, eqx.is_inexact_array))
    probe = sum(leaf.ravel()[:1].real.sum().astype(rays.points.dtype) for leaf in leaves)
    return jnp.where(jax.lax.nextafter(probe, probe) > 0, 0 * jnp.tanh(probe), _no_offsets(rays))


@_response.def_jvp
def _response_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    setting, rays = primals
    offsets = _response(setting, rays)
    hessian = _over_pairs(_expansion, setting, rays, offsets).hessian
    _, force = eqx.filter_jvp(
        lambda s: _over_pairs(_expansion, s, rays, offsets).gradient, (setting,), tangents[:1]
    )
    return offsets, -quadratic.solve(hessian, force)[0]


@eqx.filter_custom_jvp
def least_time(setting: Setting, rays: Rays) -> Float[Array, " pairs"]:
    """With derivatives of any order. The `rays` must have none."""
    return _over_pairs(time_along, setting, rays, _no_offsets(rays))


@least_time.def_jvp
def _least_time_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    setting, rays = primals
    offsets = _response(setting, rays)
    return eqx.filter_jvp(
        lambda s: _over_pairs(time_along, s, rays, offsets), (setting,), tangents[:1]
    )

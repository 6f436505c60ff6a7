"""The field within two wavelengths of a source, where it is singular and Gaussians are not.

There the speed is nearly linear. With g = |∇c| at the source and z² = g²R²/(4c·c₀), the travel time
is then T = (2/g)·asinh z, and u is the free field at the phase ωT, over √(1 + z²) for a point. Each
boundary adds an image.

The Gaussians' own sum has a closed form there too, the `Geometry`'s `gaussian_field`. So the
difference is added, which leaves alone the waves that come back past the source. Rays with offsets,
and intensities, have no such form, and no lattice resolves it within half a wavelength. There the
sum is replaced instead.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..numerics.loops import largest, map_blocks
from ..numerics.matrices import AnyArray, dot, namespace, square, total
from ..numerics.special import smooth_step
from ..runtime import devices, jets
from ..runtime.engines import Engine, HostEngine, assign, stage, take
from ..runtime.programs import COLD
from ..runtime.pytrees import Module
from ..scene.geometry import FAR_FIELD_PHASE, MIN_SOURCE_PHASE, Geometry
from ..scene.materials import Footprint
from ..scene.medium import Medium
from ..scene.sources import Patterns, pattern_at

# In radians of phase, the closed form starts to give way at the first of these, and is gone at the
# second.
_CORRECTED = 6.0, FAR_FIELD_PHASE
# Any sum is replaced up to the first of these, and less and less up to the second.
_REPLACED = 1.5, 3.0
# Points that are corrected together.
_BLOCK = 512


class FieldPoints(NamedTuple):
    """Where and at which frequency a sum was taken. `basis` is that of `loss_nodes`."""

    position: Float[AnyArray, "n points"]
    omega: Float[AnyArray, " points"]
    basis: Float[AnyArray, "frequencies points"]


class NearField(Module):
    """That of the source of this `index`, which is at `origin`, for a unit strength."""

    geometry: Geometry
    medium: Medium
    patterns: Patterns
    index: Int[AnyArray, ""]
    origin: Float[AnyArray, " n"]
    source_speed: Float[AnyArray, ""]
    loss_frequencies: Float[AnyArray, " frequencies"]
    coherent: bool = eqx.field(static=True)
    has_offsets: bool = eqx.field(static=True)

    def correct(self, engine: Engine, points: FieldPoints, sums: Any) -> Complex[Array, " points"]:
        """The Gaussians' `sums`, which are u/c or the intensity, made right near the source."""
        if isinstance(engine, HostEngine):
            if not len(near := engine.where(jets.detached(self)._is_near(points))):
                return sums
            corrected = engine.map(_corrected, (self,), take((points, sums), near))
            sums = jax.tree.map(np.array, jets.alike([sums, corrected])[0])
            assign(sums, (near,), corrected)
            return sums
        # A GPU would wait on the host to take a branch.
        if devices.is_gpu():
            return _corrected(self, (points, sums))

        @jax.checkpoint
        def correct_if_near(block: tuple[FieldPoints, Array]) -> Array:
            count = jnp.sum(jets.detached(self)._is_near(block[0]), dtype=np.int32)
            return jax.lax.cond(
                largest(count) > 0, lambda: _corrected(self, block), lambda: block[1]
            )

        width = min(_BLOCK, len(sums))
        return map_blocks(correct_if_near, (points, sums), -(-len(sums) // width), width)

    def _is_near(self, points: FieldPoints) -> Bool[AnyArray, " points"]:
        return self._weight(points.position - self.origin[:, None], points.omega) > 0

    def _weight(self, path: AnyArray, omega: AnyArray, ends: tuple = _CORRECTED) -> AnyArray:
        """1 up to the first of the `ends`, in radians along the `path`, and 0 past the second."""
        xp = namespace(path)
        squared = total(path**2) * xp.broadcast_to(omega / self.source_speed, path.shape[1:]) ** 2
        return smooth_step((ends[1] - xp.sqrt(xp.maximum(squared, 1))) / (ends[1] - ends[0]))

    def _waves(self, x: Float[Array, "n points"], omega: Array) -> tuple[Array, Array]:
        """From the source and from each image: the path to x, and the factor on its wave."""
        origin = self.origin[:, None]

        def direction(path: Array) -> Array:
            # On the source itself, any direction serves.
            path = jnp.where(path.any(0)[None], path, np.eye(len(path))[:, :1])
            return path * jax.lax.rsqrt(total(path**2))[None]

        waves = [(x - origin, direction(x - origin), jnp.ones(x.shape[1], complex))]
        for boundary in self.medium.boundaries:
            gap, normal, _ = boundary.plane(origin)
            heading = direction(path := x - origin - 2 * gap[None] * normal)
            sine, speed = -dot(heading, normal), jnp.broadcast_to(self.source_speed, omega.shape)
            footprint = Footprint((x[0] + origin[0]) / 2, speed / omega)
            reflection = boundary.reflection(abs(sine), speed, footprint)
            waves.append((path, heading + 2 * sine[None] * normal, reflection))
        paths, take_offs, factors = (jnp.stack(parts, -2) for parts in zip(*waves, strict=True))
        pattern = pattern_at(self.patterns, self.index, take_offs.reshape(len(x), -1))
        return paths, factors * pattern.reshape(factors.shape)


@stage("Compiling the near field", COLD, block=_BLOCK)
def _corrected(near: NearField, items: tuple[FieldPoints, Array]) -> Complex[Array, " points"]:
    ((x, omega, basis), sums), origin, geometry = items, near.origin[:, None], near.geometry
    weight = near._weight(x - origin, omega)
    # Points that are not near may be anywhere, and must not spoil the gradient.
    inside = jnp.where(weight[None] > 0, x, origin)
    paths, factors = near._waves(inside, omega)
    speed, gradient = near.medium.speeds_or_zero(inside), near.medium.with_gradient(origin)[1][:, 0]
    weight, speed = jnp.where(speed > 0, weight, 0), jnp.where(speed > 0, speed, near.source_speed)

    closest = MIN_SOURCE_PHASE * near.source_speed / omega[None]
    distance = jnp.sqrt(jnp.maximum(total(paths**2), closest**2))
    z2 = dot(gradient, gradient) * distance**2 / (4 * speed * near.source_speed)[None]
    # asinh(z)/z, to within z⁴/30.
    shortened, spreading = jax.lax.rsqrt(1 + z2 / 3), jax.lax.rsqrt(1 + z2)
    k = (omega * jax.lax.rsqrt(speed * near.source_speed))[None] * shortened
    loss = dot(basis, near.medium.losses(origin, near.loss_frequencies))
    factors *= jnp.exp(-loss[None] * k * distance)
    factors *= spreading if geometry.tube_dimensions == 2 else jnp.sqrt(shortened * spreading)
    exact = geometry.free_field(k, distance)
    if not near.coherent:
        return sums + weight * (total(square(factors * exact)) - sums)
    if not near.has_offsets:
        missing = factors * (exact - geometry.gaussian_field(k, distance))
        sums += jnp.where(weight > 0, total(missing * near._weight(paths, omega)) / speed, 0)
        weight = jnp.where(weight > 0, near._weight(x - origin, omega, _REPLACED), 0)
    return sums + weight * (total(factors * exact) / speed - sums)

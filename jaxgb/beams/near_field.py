"""Correct the field within two wavelengths of a source, where it is singular and Gaussians are not.

There the speed c is nearly linear. Let R be the distance from the source, and c₀ and g the values
of c and |∇c| at the source. With z² = g²R²/(4c·c₀), the travel time is T = (2/g)·asinh z, and u is
the free field at the phase ωT, over √(1 + z²) for a point. Each boundary adds an image.

The Gaussians' own sum has a closed form there too, the `Geometry`'s `gaussian_field`. So the
difference is added, which leaves alone the waves that come back past the source. Within half a
wavelength the Gaussians are too far apart to match that form, so the sum is blended into u instead.
Intensities, and sums with offsets (rays that start beside the source), have no such form. They are
blended into |u|² or u over the whole two wavelengths.

An `Engine` runs stages, the functions marked `@stage`, inline or one by one on the host
(`runtime.engines`). `jets.detached` drops a value's derivatives in y.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..numerics.loops import map_blocks, max_over_vmap
from ..numerics.matrices import AnyArray, dot, namespace, squared_modulus, total
from ..numerics.special import smooth_step
from ..runtime import devices, jets
from ..runtime.engines import Engine, HostEngine, stage
from ..runtime.indexing import assign, take
from ..runtime.programs import COLD
from ..runtime.pytrees import Module
from ..scene.geometry import FAR_FIELD_PHASE, MIN_SOURCE_PHASE, Geometry
from ..scene.materials import Footprint
from ..scene.medium import Medium
from ..scene.sources import Patterns, pattern_at


class _Taper(NamedTuple):
    """A weight that falls smoothly from 1 to 0 between two distances, in radians of phase."""

    start: float
    end: float


# The closed form applies in full for about a wavelength, and is gone in the far field.
_CORRECTION_TAPER = _Taper(start=6.0, end=FAR_FIELD_PHASE)
# Any sum is replaced in full within a quarter of a wavelength, and not at all beyond a half.
_REPLACEMENT_TAPER = _Taper(start=1.5, end=3.0)
# The number of points that are corrected together.
_BLOCK_SIZE = 512


class FieldPoints(NamedTuple):
    """Where and at which frequency each sum of Gaussians was taken.

    Attributes:
        position: The receiver's position.
        omega: The angular frequency.
        basis: The weights that interpolate the attenuation to it from the loss frequencies. See
            `loss_nodes`.
    """

    position: Float[AnyArray, "n points"]
    omega: Float[AnyArray, " points"]
    basis: Float[AnyArray, "frequencies points"]


class NearField(Module):
    """The near field of one source of unit strength.

    Attributes:
        geometry: How the source's wave spreads.
        medium: The medium at y.
        patterns: The directivity patterns of all the sources.
        index: Which of those sources this is.
        origin: Its position.
        source_speed: The speed c₀ there.
        loss_frequencies: The frequencies at which the attenuation is evaluated.
        coherent: Whether the sums are u/c, or else the intensity.
        has_offsets: Whether rays also start to the side of the source.
    """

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
        """Return the Gaussians' `sums` at the `points`, corrected near the source."""
        if isinstance(engine, HostEngine):
            return self._correct_on_host(engine, points, sums)
        # A GPU would wait on the host to take a branch, so it corrects every point.
        if devices.is_gpu():
            return _corrected(self, (points, sums))
        return self._correct_in_blocks(points, sums)

    def _correct_on_host(self, engine: HostEngine, points: FieldPoints, sums: Any) -> Any:
        """Pick out the points that are near, and correct only those."""
        near_indices = engine.where(jets.detached(self)._is_near(points))
        if not len(near_indices):
            return sums
        corrected = engine.map(_corrected, (self,), take((points, sums), near_indices))
        # This is a writable copy, with a jet (a value with its derivatives in y) wherever the
        # corrected values have one.
        sums = jax.tree.map(np.array, jets.alike([sums, corrected])[0])
        assign(sums, (near_indices,), corrected)
        return sums

    def _correct_in_blocks(self, points: FieldPoints, sums: Array) -> Complex[Array, " points"]:
        """Loop over blocks of points in traced code, and skip the blocks with no near point."""

        @jax.checkpoint
        def correct_if_near(block: tuple[FieldPoints, Array]) -> Array:
            block_points, block_sums = block
            near_count = jnp.sum(jets.detached(self)._is_near(block_points), dtype=np.int32)
            return jax.lax.cond(
                max_over_vmap(near_count) > 0, lambda: _corrected(self, block), lambda: block_sums
            )

        block_size = min(_BLOCK_SIZE, len(sums))
        block_count = -(-len(sums) // block_size)
        return map_blocks(correct_if_near, (points, sums), block_count, block_size)

    def _is_near(self, points: FieldPoints) -> Bool[AnyArray, " points"]:
        return self._weight(points.position - self.origin[:, None], points.omega) > 0

    def _weight(
        self, path: AnyArray, omega: AnyArray, taper: _Taper = _CORRECTION_TAPER
    ) -> AnyArray:
        """Return the weight of the `taper` at the end of `path`, a vector from the source."""
        xp = namespace(path)
        squared_length = total(path**2)
        wavenumber = xp.broadcast_to(omega / self.source_speed, path.shape[1:])
        # The root has no derivative at zero. Every taper is still flat at one radian.
        phase = xp.sqrt(xp.maximum(squared_length * wavenumber**2, 1))
        return smooth_step((taper.end - phase) / (taper.end - taper.start))

    def _waves(
        self, x: Float[Array, "n points"], omega: Array
    ) -> tuple[Float[Array, "n waves points"], Complex[Array, "waves points"]]:
        """Return the vector to x from the source and from each image, and each wave's factor.

        The factor is the source's pattern, times the reflection coefficient for an image.
        """
        origin = self.origin[:, None]
        paths = [x - origin]
        take_offs = [_unit_vector(x - origin)]
        reflections = [jnp.ones(x.shape[1], complex)]
        for boundary in self.medium.boundaries:
            gap, normal, _ = boundary.plane(origin)
            path = x - origin - 2 * gap[None] * normal
            heading = _unit_vector(path)
            sine = -dot(heading, normal)
            speed = jnp.broadcast_to(self.source_speed, omega.shape)
            # The bounce is taken half way in range, on a patch that reaches 1/wavenumber each way.
            footprint = Footprint((x[0] + origin[0]) / 2, speed / omega)
            reflections.append(boundary.reflection(abs(sine), speed, footprint))
            paths.append(path)
            # The ray left the source along the mirror image of its final heading.
            take_offs.append(heading + 2 * sine[None] * normal)
        paths = jnp.stack(paths, -2)
        take_offs = jnp.stack(take_offs, -2)
        reflections = jnp.stack(reflections, -2)
        pattern = pattern_at(self.patterns, self.index, take_offs.reshape(len(x), -1))
        return paths, reflections * pattern.reshape(reflections.shape)


def _unit_vector(path: Float[Array, "n points"]) -> Float[Array, "n points"]:
    # On the source itself the path is zero, and any direction will do.
    path = jnp.where(path.any(0)[None], path, np.eye(len(path))[:, :1])
    return path * jax.lax.rsqrt(total(path**2))[None]


@stage("Compiling the near field", COLD, block=_BLOCK_SIZE)
def _corrected(
    near_field: NearField, items: tuple[FieldPoints, Array]
) -> Complex[Array, " points"]:
    """Return the corrected sums, given points and the sums there. Far points are left unchanged."""
    points, sums = items
    x, omega, basis = points
    origin = near_field.origin[:, None]
    geometry = near_field.geometry
    medium = near_field.medium
    source_speed = near_field.source_speed

    weight = near_field._weight(x - origin, omega)
    # Points that are not near may be anywhere, and must not spoil the gradient.
    safe_x = jnp.where(weight[None] > 0, x, origin)
    paths, factors = near_field._waves(safe_x, omega)
    speed = medium.speeds_or_zero(safe_x)
    gradient = medium.with_gradient(origin)[1][:, 0]
    # A point without a valid speed is not corrected.
    weight = jnp.where(speed > 0, weight, 0)
    speed = jnp.where(speed > 0, speed, source_speed)

    # The field in a linear speed is the free field at the wavenumber ωT/R = ω·asinh(z)/(z·√(c·c₀)).
    min_distance = MIN_SOURCE_PHASE * source_speed / omega[None]
    distance = jnp.sqrt(jnp.maximum(total(paths**2), min_distance**2))
    z_squared = dot(gradient, gradient) * distance**2 / (4 * speed * source_speed)[None]
    # This is asinh(z)/z, to within z⁴/30.
    time_ratio = jax.lax.rsqrt(1 + z_squared / 3)
    spreading = jax.lax.rsqrt(1 + z_squared)
    wavenumber = (omega * jax.lax.rsqrt(speed * source_speed))[None] * time_ratio
    attenuation = dot(basis, medium.loss_tangents(origin, near_field.loss_frequencies))
    factors *= jnp.exp(-attenuation[None] * wavenumber * distance)
    # The second branch is a line source, whose field falls as the root of a point's: as 1/√(kR).
    # Its `time_ratio` cancels the one that `wavenumber` brings into that root.
    factors *= spreading if geometry.tube_dimensions == 2 else jnp.sqrt(time_ratio * spreading)
    free_field = geometry.free_field(wavenumber, distance)

    if not near_field.coherent:
        return sums + weight * (total(squared_modulus(factors * free_field)) - sums)
    if not near_field.has_offsets:
        # Add what the Gaussians miss. The sum then needs replacing only very close to the source.
        missing = factors * (free_field - geometry.gaussian_field(wavenumber, distance))
        sums += jnp.where(weight > 0, total(missing * near_field._weight(paths, omega)) / speed, 0)
        weight = jnp.where(weight > 0, near_field._weight(x - origin, omega, _REPLACEMENT_TAPER), 0)
    return sums + weight * (total(factors * free_field) / speed - sums)

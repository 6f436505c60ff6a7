"""The field within two wavelengths of a source, where it is singular and Gaussians are not.

There the speed is nearly linear. With g = |∇c| at the source and z² = g²R²/(4c·c₀), the travel time
is then T = (2/g)·asinh z, and u is the free field at the phase ωT, over √(1 + z²) for a point. Each
wall adds an image.

The Gaussians' own sum has a closed form there too, as their variance is c²t/ω. With x = kR it is

| a line              | (i(1 + i))^(1/2)·I₀((1 + i)x)·exp(−x)/2   |
| a point             | exp(ix)·(1 − exp(−2(1 + i)x))/(4πR)      |
| a point, on an axis | k·(1 + i)^(1/2)·I₀((1 + i)x)·K₀(x)/(2π)   |

So the difference is added, which leaves alone the waves that come back past the source. Rays with
offsets, and intensities, have no such form, and no lattice resolves it within half a wavelength.
There the sum is replaced instead.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ....model.materials import Footprint
from ....model.problem import ProblemSnapshot
from ....numerics.loops import largest
from ....numerics.matrices import dot, square, total
from ....numerics.special import bessel, hankel, smooth_step
from ....rays.amplitude import CLOSEST, FAR, free_field, is_line
from ....rays.medium import Medium
from ....rays.point import pattern_at
from ....runtime import devices

# In radians of phase, the closed form starts to give way here, and is gone at `FAR`.
_NEAR = 6.0
# Any sum is replaced up to the first of these, and less and less up to the second.
_CORE = 1.5, 3.0


def _summed(problem: ProblemSnapshot, wavenumber: Array, distance: Array) -> Complex[Array, "..."]:
    x = jnp.minimum(wavenumber * distance, 2 * FAR)
    if problem.dim == 3:
        return -jnp.exp(1j * x) * jnp.expm1(-(2 + 2j) * x) / (4 * np.pi * distance)
    shared = (1 + 1j) ** 0.5 * bessel((1 - 1j) * x)
    if is_line(problem):
        return 1j**0.5 * shared * jnp.exp(-x) / 2
    # K₀(x) = (iπ/2)·H₀⁽¹⁾(ix).
    return wavenumber * shared * 0.25j * hankel(1j * x)


class NearField(NamedTuple):
    """That of one `source`. `loss` is Im k/Re k there."""

    problem: ProblemSnapshot
    medium: Medium
    source: Int[Array, ""]
    origin: Float[Array, " n"]
    omega: Float[Array, ""]
    loss: Float[Array, ""]
    coherent: bool
    offsets: bool

    def _share(self, way: Float[Array, "n ..."], ends: tuple = (_NEAR, FAR)) -> Float[Array, "..."]:
        squared = total(way**2) * (self.omega / self.medium(self.origin)) ** 2
        return smooth_step((ends[1] - jnp.sqrt(jnp.maximum(squared, 1))) / (ends[1] - ends[0]))

    def _waves(self, x: Float[Array, "n points"]) -> tuple[Array, Array, Array]:
        """From the source and each image: the way to x, the take-off direction, and R."""
        origin, first = self.origin[:, None], self.medium(self.origin)

        def unit(way: Array) -> Array:
            # On the source itself, any direction serves.
            way = jnp.where(way.any(0)[None], way, np.eye(len(way))[:, :1])
            return way * jax.lax.rsqrt(total(way**2))[None]

        found = [(x - origin, unit(x - origin), jnp.ones(x.shape[1], complex))]
        for wall in self.medium.walls:
            gap, normal, _ = wall.plane(origin)
            e = unit(way := x - origin - 2 * gap[None] * normal)
            sine = -dot(e, normal)
            footprint = Footprint((x[0] + origin[0]) / 2, jnp.full_like(sine, first / self.omega))
            factor = wall.reflection(abs(sine), jnp.broadcast_to(first, sine.shape), footprint)
            found.append((way, e + 2 * sine[None] * normal, factor))
        way, e, factor = (jnp.stack(parts, -2) for parts in zip(*found, strict=True))
        return way, e, factor

    def _mended(self, x: Float[Array, "n points"], speed: Array, far: Array) -> Array:
        share = self._share(x - self.origin[:, None])
        # Points that it does not serve may be anywhere, and must not spoil the gradient.
        way, e, factor = self._waves(jnp.where(share[None] > 0, x, self.origin[:, None]))
        first, gradient = (part[..., 0] for part in self.medium.with_gradient(self.origin[:, None]))
        product = (jnp.where((share > 0) & (speed > 0), speed, first) * first)[None]
        distance = jnp.sqrt(jnp.maximum(total(way**2), (CLOSEST * first / self.omega) ** 2))
        z2 = dot(gradient, gradient) * distance**2 / (4 * product)
        # asinh(z)/z, to within z⁴/30.
        shortened, spread = jax.lax.rsqrt(1 + z2 / 3), jax.lax.rsqrt(1 + z2)
        k = self.omega * jax.lax.rsqrt(product) * shortened
        pattern = pattern_at(self.problem, self.source, e.reshape(len(e), -1)) + 0 * factor.ravel()
        factor *= pattern.reshape(factor.shape) * jnp.exp(-self.loss * k * distance)
        factor *= jnp.sqrt(shortened * spread) if is_line(self.problem) else spread
        exact = free_field(self.problem, k, distance)
        whole = total(factor * exact if self.coherent else square(factor * exact))
        if self.coherent and not self.offsets:
            missing = factor * (exact - _summed(self.problem, k, distance)) * self._share(way)
            far += jnp.where(share > 0, total(missing), 0)
            share = self._share(x - self.origin[:, None], _CORE)
        return far + share * (whole - far)

    def mend(self, x: Float[Array, "n points"], speed: Array, far: Array) -> Array:
        """The Gaussians' sum `far`, or their intensity, made right near the source."""
        if devices.is_gpu():
            return self._mended(x, speed, far)
        near = jax.lax.stop_gradient(self._share(x - self.origin[:, None])) > 0
        needed = largest(jnp.sum(near, dtype=np.int32)) > 0
        return jax.lax.cond(needed, lambda: self._mended(x, speed, far), lambda: far)

    def on_tiles(self, x: Array, speed: Array, far: Array) -> Array:
        """The same, for arrays whose first axis, after x's own, is that of the tiles."""
        count = 1 if devices.is_gpu() else len(far)
        values = (part.reshape(count, -1) for part in (speed, far))
        items = x.reshape(len(x), count, -1).swapaxes(0, 1), *values
        return jax.lax.map(jax.checkpoint(lambda item: self.mend(*item)), items).reshape(far.shape)

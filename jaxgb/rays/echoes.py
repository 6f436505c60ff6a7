"""What the walls have done to a ray by some time, and the images that it has in them.

A plain bounce multiplies the amplitude by the reflection coefficient R. That fails for a ray that
grazes a wall from which it curves away, with the curvature κ. Within the Airy length
ℓ = (2k²κ)^(−1/3) the wave is a pair of Airy functions, whose argument on the wall is x = gap/ℓ for
a ray that turns, and x = −(kℓ·sine)² for one that bounces. With L the boundary condition, it leaves
with the factor

    F(x) = L(Bi − i·Ai)/L(Bi + i·Ai),

where a ray that turns has 1, and one that bounces has R·i·exp(−(4i/3)|x|^(3/2)). Each ray takes the
ratio of the two. Those with x near 0 part abruptly from their neighbours, and are faded out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..model.materials import Footprint
from ..numerics.loops import last_at_most
from ..numerics.matrices import dot, square
from ..numerics.special import airy_wave, smooth_step
from .medium import Medium
from .reflection import GRAZING_LENGTHS, LEAST_SINE, Touch

# Rays fade within this much of x = 0. More would cost accuracy, and less leave spikes in ∂Q/∂y.
_FADE = 0.12
# Below this x the ratio is taken to approach 1 as |x|^(−3/2), which is its asymptote.
_STEEPEST = -6.0
# A quotient of two coefficients tends to 1 where their squares are both below this.
_TINY_REFLECTION = 1e-3
# A grazing ray takes its factor over this many blurs, and has all of it one blur before the wall.
_LEAD = 2.0


def _quotient(top: Array, bottom: Array) -> Array:
    return (top * bottom.conj() + _TINY_REFLECTION) / (square(bottom) + _TINY_REFLECTION)


class Echoes(NamedTuple):
    """The last touches of a ray, the latest first.

    Attributes:
        gains: The product of the R's: now, and before each of those touches.
        reflections: Their own R.
        walls: The walls of those that were bounces, else −1.
        footprints: Where they were.
        blur: That of the `Passage`.
    """

    gains: Complex[Array, "more *points"]
    reflections: Complex[Array, "past *points"]
    walls: Float[Array, "past *points"]
    footprints: Footprint
    blur: Float[Array, "*points"]


class Bounced(NamedTuple):
    """A `Passage` for rays of one frequency. `parity` is −1 after an odd count of bounces."""

    echoes: Echoes
    grazing: Complex[Array, "*points"]
    energy: Float[Array, "*points"]
    parity: Float[Array, "*points"]


class Passage(NamedTuple):
    """Points on rays, each after its `last` touch. The first and the last of `touches` are none.

    A lattice cannot resolve a jump, so what a touch changes is spread over the time ± `blur`.
    """

    touches: Touch
    reflections: Complex[Array, "touches rays"]
    ray: Int[Array, " points"]
    last: Int[Array, " points"]
    time: Float[Array, " points"]
    blur: Float[Array, " points"]

    def _of(self, values: Array, later: int = 0) -> Array:
        return values[jnp.clip(self.last + later, 0, len(values) - 1), self.ray]

    def _since(self, later: int) -> Float[Array, " points"]:
        return (self.time - self._of(self.touches.time, later)) / self.blur

    def _blurred(self, jumps: Array) -> Array:
        """What to add to a value with these jumps at the touches, to make it smooth."""
        past, coming = (smooth_step((self._since(k) + 1) / 2) for k in (0, 1))
        return self._of(jumps) * (past - 1) + self._of(jumps, 1) * coming

    def bounces(self, wall: int | None = None) -> Int[Array, " points"]:
        """The bounces so far, off one wall or off all."""
        own = self.touches.bounces & (wall is None or self.touches.wall == wall)
        return self._of(jnp.cumsum(own, 0, dtype=np.int32))

    @property
    def focusing(self) -> Float[Array, " points"]:
        """What to add to the frame's η/ξ, so that it is smooth through a bounce."""
        return self._blurred(self.touches.focusing)

    @property
    def energy(self) -> Float[Array, " points"]:
        """The product of the |R|², smooth through a bounce."""
        total = jnp.cumprod(square(self.reflections), 0)
        return self._of(total) + self._blurred(jnp.diff(total, axis=0, prepend=total[:1]))

    def echoes(self, count: int) -> Echoes:
        gains = jnp.cumprod(self.reflections, 0)
        walls = jnp.where(self.touches.bounces, self.touches.wall, -1)

        def latest(table: Array, size: int = count) -> Array:
            return jnp.stack([self._of(table, -k) for k in range(size)])

        return Echoes(
            gains=latest(gains, count + 1),
            reflections=latest(self.reflections),
            walls=latest(walls),
            footprints=jax.tree.map(latest, self.touches.footprint),
            blur=self.blur,
        )

    def grazing(self, medium: Medium, omega: Float[Array, "*rays"]) -> Complex[Array, " points"]:
        """The factor for the rays that have grazed a wall, or are about to."""
        factors = _airy_factors(
            medium, self.touches, jnp.broadcast_to(omega, self.touches.gap.shape)
        )
        coming = smooth_step((self._since(1) + 1) / _LEAD + 1)
        return self._of(jnp.cumprod(factors, 0)) * (1 + (self._of(factors, 1) - 1) * coming)


def passage(
    medium: Medium, touch: Touch, most: int, ray: Array, knot: Array, time: Array, blur: Array
) -> tuple[Passage, Int[Array, ""]]:
    """From the `touch` of every knot, with room for the `most` on a ray; and how many there are."""
    counts = jnp.cumsum(touch.wall >= 0, 0, dtype=np.int32)
    rank, column = jnp.indices((most + 2, counts.shape[1]), np.int32)
    index = jnp.minimum(last_at_most(counts, column, rank - 1) + 1, len(counts) - 1)
    real = (rank > 0) & (rank <= jnp.minimum(counts[-1:], most))
    touches = jax.tree.map(
        lambda values, none: jnp.where(real, values[index, column], none),
        touch,
        Touch.none(jnp.zeros((), time.dtype)),
    )
    wall = jnp.where(touches.bounces, touches.wall, -1)
    sine = jnp.where(wall < 0, 1, touches.sine)
    reflections = medium.reflection(wall, sine, touches.speed, touches.footprint)
    # A ray turns between two knots.
    last = counts[knot, ray]
    following = jnp.minimum(last + 1, most + 1), ray
    last += real[following] & (touches.time[following] < time) & ~touches.bounces[following]
    return Passage(touches, reflections, ray, last, time, blur), counts[-1].max()


def _airy_factors(medium: Medium, touches: Touch, omega: Array) -> Complex[Array, "touches rays"]:
    k, bounces = omega / touches.speed, touches.bounces
    grazes = (touches.wall >= 0) & (touches.curvature > jnp.finfo(k.dtype).eps ** 1.5 * k)
    scale = jnp.where(grazes, 2 * touches.curvature / k, 1) ** (1 / 3)  # 1/(kℓ)
    x = jnp.where(bounces, -((touches.sine / scale) ** 2), touches.gap * k * scale)
    x = jnp.where(grazes, x, -1)
    near = jnp.clip(x, _STEEPEST, GRAZING_LENGTHS)
    # A boundary whose R is this at the normal wavenumber m/ℓ has L = (1 + R)·∂ − i·m·(1 − R).
    m = jnp.sqrt(jnp.where(near < 0, -near, 1))
    sine = jnp.where(bounces, touches.sine, jnp.minimum(scale, 1))
    plain = medium.reflection(touches.wall, sine, touches.speed, touches.footprint)
    angle, slope = airy_wave(near)
    down, up = ((1 + plain) * s - 1j * m * (1 - plain) for s in (slope.conj(), slope))
    exact = jnp.exp(-2j * angle) * down / up
    ratio = jnp.where(bounces, _quotient(exact * jnp.exp(4j / 3 * m**3) / 1j, plain), exact)
    # Each end of the fitted range joins on to 1.
    share = (_STEEPEST / jnp.minimum(x, _STEEPEST)) ** 1.5 * smooth_step(GRAZING_LENGTHS - x)
    return jnp.where(grazes, (1 + (ratio - 1) * share) * -jnp.expm1(-((near / _FADE) ** 2)), 1)


class Images(NamedTuple):
    """Points on rays, and then their images.

    Attributes:
        vectors: Directions at the points, mirrored alike.
        gain: What the walls make of the amplitude.
        beyond: From the water's edge to an image. It is zero for the point itself.
    """

    position: Float[Array, "2 images *points"]
    vectors: Float[Array, "vectors 2 images *points"]
    gain: Complex[Array, "images *points"]
    beyond: Float[Array, "2 images *points"]


def images(medium: Medium, q: Array, vectors: Array, speed: Array, echoes: Echoes) -> Images:
    """The images in the walls' tangents, and theirs in turn, as far back as the `echoes` go.

    `vectors[0]` is the direction of motion. On the way to a wall, the image is the wave that it
    will reflect, and has the factor R. On the way back, it is the wave that came in, and has 1/R.
    As R may vanish, that is taken from the gain before the bounce.
    """
    planes, count = [wall.mirror(q) for wall in medium.walls], len(medium.walls)
    found = [Images(q, vectors, echoes.gains[0], jnp.zeros_like(q))]
    for first in range(count):
        place, own, gain, _ = found[0]
        factor, retraces = jnp.ones_like(gain), jnp.ones(gain.shape, bool)
        for back in range(len(echoes.walls) if count > 1 else 1):
            index = (first + back) % count
            gap, normal, _ = planes[index]
            gap, sine = gap - dot(place - q, normal), dot(own[0], normal)
            retraces &= (sine < 0) & (echoes.walls[back] == index)
            here = Footprint(q[0], speed * echoes.blur / jnp.maximum(abs(sine), LEAST_SINE))
            footprint = jax.tree.map(
                lambda past, now, k=back, r=retraces: jnp.where(r, past[k], now),
                echoes.footprints,
                here,
            )
            local = medium.walls[index].reflection(abs(sine), speed, footprint)
            # With no bounce behind it, 1/R is replaced by conj R, which is the same if |R| = 1.
            gain = jnp.where(retraces, echoes.gains[back + 1], gain)
            ahead = jnp.where(sine < 0, local.conj(), local)
            factor *= jnp.where(retraces, _quotient(echoes.reflections[back], local), ahead)
            # In a wedge the row of images goes round the apex, and ends opposite the point.
            factor = jnp.where(gap > 0, factor, 0) if back else factor
            place = place + 2 * gap[None] * normal
            own = jnp.stack([v - 2 * dot(v, normal)[None] * normal for v in own])
            found.append(Images(place, own, gain * factor, jnp.maximum(gap, 0)[None] * normal))
    return jax.tree.map(lambda *parts: jnp.stack(parts, parts[0].ndim - speed.ndim), *found)

"""The images of points on rays in the boundaries' tangents, and those images' own in turn.

On the way to a boundary, the image is the wave that it will reflect, and has the factor R. On the
way back, it is the wave that came in, and has 1/R. As R may vanish, that is taken from the gain
before the bounce.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..numerics.matrices import dot, namespace
from ..rays.echoes import Echo, quotient
from ..rays.reflection import LEAST_SINE
from ..runtime import jets
from ..runtime.engines import Engine, stage
from ..scene.boundaries import Boundary
from ..scene.materials import Footprint
from ..scene.medium import Medium

# Points in one call from the host.
_BLOCK = 4096


class Images(NamedTuple):
    """Points on rays, and then their images.

    Attributes:
        vectors: Directions at the points, mirrored alike. The first is the direction of motion.
        gain: What the boundaries make of the amplitude.
        beyond: From the water's edge to an image. It is zero for the point itself.
    """

    position: Float[Array, "n images *points"]
    vectors: Float[Array, "vectors n images *points"]
    gain: Complex[Array, "images *points"]
    beyond: Float[Array, "n images *points"]


class Original(NamedTuple):
    """Points on rays. `blur` is the time over which a bounce is spread there."""

    position: Float[Array, "n *points"]
    speed: Float[Array, "*points"]
    blur: Float[Array, "*points"]


class _Chain(NamedTuple):
    """The latest of a row of images, whose gain is `gain` times `factor`.

    While the row `retraces` the ray's own bounces, `gain` is the ray's before the earliest of them.
    """

    position: Float[Array, "n *points"]
    vectors: Float[Array, "vectors n *points"]
    gain: Complex[Array, "*points"]
    factor: Complex[Array, "*points"]
    retraces: Bool[Array, "*points"]


def with_images(
    engine: Engine,
    medium: Medium,
    points: Original,
    vectors: Float[Array, "vectors n *points"],
    gain: Complex[Array, "*points"],
    echoes: Sequence[Echo],
) -> Images:
    """With one row of images from each boundary, as far back as the `echoes` go, latest first."""
    position, plain_gain = jets.detached((points.position, gain))
    xp, shape = namespace(position), plain_gain.shape
    found = [Images(points.position, vectors, gain, xp.zeros_like(position))]
    # Every round must find jets in the same places, or it would compile again.
    factor = jets.as_jets(xp.ones_like(plain_gain), example=gain)
    first = _Chain(points.position, vectors, gain, factor, xp.ones(shape, bool))
    chains = (first,) * len(medium.boundaries)
    for back, echo in enumerate(echoes[: len(echoes) if len(chains) > 1 else len(chains)]):
        shared = medium.boundaries, np.array(back == 0)
        chains, images = engine.map(_mirror, shared, (points, echo, chains))
        found += images
        # Each row goes on in the other boundary.
        chains = chains[::-1]
    return jax.tree.map(lambda *parts: xp.stack(parts, -1 - len(shape)), *jets.alike(found))


@stage("Compiling the images", block=_BLOCK)
def _mirror(boundaries: tuple[Boundary, ...], is_first: Array, items: tuple) -> tuple[tuple, tuple]:
    """Each chain's next image, in the boundary of its own index."""
    (points, echo, chains), mirrored, images = items, [], []
    for index, (boundary, chain) in enumerate(zip(boundaries, chains, strict=True)):
        gap, normal, _ = boundary.mirror(points.position)
        gap -= dot(chain.position - points.position, normal)
        sine = dot(chain.vectors[0], normal)
        retraces = chain.retraces & (sine < 0) & (echo.wall == index)
        half_length = points.speed * points.blur / jnp.maximum(abs(sine), LEAST_SINE)
        footprint = Footprint(
            jnp.where(retraces, echo.footprint.range, points.position[0]),
            jnp.where(retraces, echo.footprint.half_length, half_length),
        )
        local = boundary.reflection(abs(sine), points.speed, footprint)
        # With no bounce behind it, 1/R is replaced by conj R, which is the same if |R| = 1.
        ahead = jnp.where(sine < 0, local.conj(), local)
        factor = chain.factor * jnp.where(retraces, quotient(echo.reflection, local), ahead)
        # In a wedge the row of images goes round the apex, and ends opposite the point.
        factor = jnp.where(is_first | (gap > 0), factor, 0)
        gain = jnp.where(retraces, echo.previous_gain, chain.gain)
        position = chain.position + 2 * gap[None] * normal
        vectors = jnp.stack([v - 2 * dot(v, normal)[None] * normal for v in chain.vectors])
        mirrored.append(_Chain(position, vectors, gain, factor, retraces))
        images.append(Images(position, vectors, gain * factor, jnp.maximum(gap, 0)[None] * normal))
    return tuple(mirrored), tuple(images)

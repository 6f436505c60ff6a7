"""Mirror images of points on rays, in the tangent planes of the boundaries.

A Gaussian that overlaps a boundary needs an image in it. Between two boundaries each image has an
image in turn, so each boundary starts a chain of images that alternates between the two.

On the way to a boundary, the image is the wave that will be reflected, and has the factor R. On the
way back, it is the wave that came in, and has 1/R. As R may vanish, that image takes the ray's gain
from before the bounce instead. The record of such an earlier bounce is an `Echo`.

An `Engine` runs stages, the functions marked `@stage`, inline or one by one on the host
(`runtime.engines`). `jets.detached` drops a value's derivatives in y.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..numerics.matrices import dot, namespace
from ..rays.echoes import Echo, quotient
from ..rays.reflection import MIN_SINE
from ..runtime import jets
from ..runtime.engines import Engine, stage
from ..scene.boundaries import Boundary
from ..scene.materials import Footprint
from ..scene.medium import Medium

# The number of points in one call from the host.
_BLOCK_SIZE = 4096


class Images(NamedTuple):
    """Points on rays and their images. The first entry on the `images` axis is the point itself.

    Attributes:
        position: Where each image is.
        vectors: Directions at the points, mirrored alike. The first is the direction of motion.
        gain: The factor that the boundaries put on the amplitude.
        beyond: The vector from the water's edge to an image. It is zero for the point itself.
    """

    position: Float[Array, "n images *points"]
    vectors: Float[Array, "vectors n images *points"]
    gain: Complex[Array, "images *points"]
    beyond: Float[Array, "n images *points"]


class Original(NamedTuple):
    """The points on rays that are to be mirrored.

    Attributes:
        position: Where each point is.
        speed: The speed there.
        blur: The time over which a bounce is spread there.
    """

    position: Float[Array, "n *points"]
    speed: Float[Array, "*points"]
    blur: Float[Array, "*points"]


class _Chain(NamedTuple):
    """The latest image of a chain. Its amplitude has the factor `gain` times `factor`.

    Attributes:
        gain: The ray's gain before the earliest of its bounces that the chain has retraced.
        factor: The product of the chain's own factors, one for each mirroring.
        retraces: Whether every mirroring so far has undone one of the ray's own bounces.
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
    """Return the points, followed by one chain of images from each boundary.

    Args:
        engine: What runs the stage that mirrors them.
        medium: The medium, of which only the boundaries are read.
        points: The points to mirror.
        vectors: Directions to mirror with them. The first must be the direction of motion.
        gain: The product of each ray's reflection coefficients so far.
        echoes: The rays' last bounces, the latest first. A chain has one image for each.
    """
    plain_position, plain_gain = jets.detached((points.position, gain))
    xp = namespace(plain_position)
    shape = plain_gain.shape
    all_images = [Images(points.position, vectors, gain, beyond=xp.zeros_like(plain_position))]
    # Every round must have jets (derivatives in y) in the same places, or it would compile again.
    factor = jets.as_jets(xp.ones_like(plain_gain), example=gain)
    unmirrored = _Chain(points.position, vectors, gain, factor, retraces=xp.ones(shape, bool))
    chains = (unmirrored,) * len(medium.boundaries)
    # A lone boundary makes one image, which has no other boundary to be mirrored in.
    rounds = len(echoes) if len(chains) > 1 else len(chains)
    for round_index, echo in enumerate(echoes[:rounds]):
        is_first = np.array(round_index == 0)
        chains, images = engine.map(_mirror, (medium.boundaries, is_first), (points, echo, chains))
        all_images += images
        # Each chain goes on in the other boundary.
        chains = chains[::-1]
    image_axis = -1 - len(shape)
    return jax.tree.map(lambda *parts: xp.stack(parts, image_axis), *jets.alike(all_images))


@stage("Compiling the images", block=_BLOCK_SIZE)
def _mirror(boundaries: tuple[Boundary, ...], is_first: Array, items: tuple) -> tuple[tuple, tuple]:
    """Mirror each chain in the boundary of the same index. Return the chains and the new images."""
    points, echo, chains = items
    next_chains = []
    images = []
    for index, (boundary, chain) in enumerate(zip(boundaries, chains, strict=True)):
        # The tangent plane is taken by the original point, and the gap from the chain's last image.
        gap, normal, _ = boundary.mirror(points.position)
        gap -= dot(chain.position - points.position, normal)
        # The sine of the grazing angle is negative on the way back from the boundary.
        sine = dot(chain.vectors[0], normal)
        retraces = chain.retraces & (sine < 0) & (echo.boundary == index)

        half_length = points.speed * points.blur / jnp.maximum(abs(sine), MIN_SINE)
        footprint = Footprint(
            jnp.where(retraces, echo.footprint.range, points.position[0]),
            jnp.where(retraces, echo.footprint.half_length, half_length),
        )
        reflection = boundary.reflection(abs(sine), points.speed, footprint)
        # With no bounce behind it, 1/R is replaced by conj R, which is the same if |R| = 1.
        factor_without_echo = jnp.where(sine < 0, reflection.conj(), reflection)
        factor_with_echo = quotient(echo.reflection, reflection)
        factor = chain.factor * jnp.where(retraces, factor_with_echo, factor_without_echo)
        # In a wedge the chain of images goes round the apex, and ends opposite the point.
        factor = jnp.where(is_first | (gap > 0), factor, 0)
        gain = jnp.where(retraces, echo.previous_gain, chain.gain)

        position = chain.position + 2 * gap[None] * normal
        vectors = jnp.stack(
            [vector - 2 * dot(vector, normal)[None] * normal for vector in chain.vectors]
        )
        next_chains.append(_Chain(position, vectors, gain=gain, factor=factor, retraces=retraces))
        images.append(
            Images(position, vectors, gain=gain * factor, beyond=jnp.maximum(gap, 0)[None] * normal)
        )
    return tuple(next_chains), tuple(images)

"""What the boundaries have done to a ray by some time.

A plain bounce multiplies the amplitude by the reflection coefficient R. That fails for a ray that
grazes a wall from which it curves away, with the curvature κ. Within the Airy length
ℓ = (2k²κ)^(−1/3) the wave is a pair of Airy functions, whose argument on the wall is x = gap/ℓ for
a ray that turns, and x = −(kℓ·sine)² for one that bounces. With L the boundary condition, it leaves
with the factor

    F(x) = L(Bi − i·Ai)/L(Bi + i·Ai),

where a ray that turns has 1, and one that bounces has R·i·exp(−(4i/3)|x|^(3/2)). Each ray takes the
ratio of the two. Those with x near 0 part abruptly from their neighbours, and are faded out.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..numerics.loops import last_at_most
from ..numerics.matrices import AnyArray, namespace, reciprocal, square
from ..numerics.special import airy_wave, smooth_step
from ..runtime import jets
from ..runtime.engines import Engine, Stage, concatenated, stage, take, take_from_table
from ..scene.boundaries import Boundary, reflection_of
from ..scene.materials import Footprint
from ..scene.medium import Medium
from .reflection import GRAZING_LENGTHS, Touch

# Rays fade within this much of x = 0. More would cost accuracy, and less leave spikes in ∂Q/∂y.
_FADE = 0.12
# Below this x the ratio is taken to approach 1 as |x|^(−3/2), which is its asymptote.
_STEEPEST = -6.0
# A quotient of two coefficients tends to 1 where their squares are both below this.
_TINY_REFLECTION = 1e-3
# A grazing ray takes its factor over this many blurs, and has all of it one blur before the wall.
_LEAD = 2.0
# Touches in one call from the host.
_BLOCK = 2048


def quotient(top: Array, bottom: Array) -> Array:
    """Of two reflection coefficients."""
    return (top * bottom.conj() + _TINY_REFLECTION) * (1 / (square(bottom) + _TINY_REFLECTION))


class Echo(NamedTuple):
    """A touch of a boundary, as the images of the ray need it.

    Attributes:
        wall: That of a bounce, and otherwise −1.
        reflection: Its coefficient R.
        previous_gain: The product of the R's before it.
    """

    wall: Float[Array, "*points"]
    footprint: Footprint
    reflection: Complex[Array, "*points"]
    previous_gain: Complex[Array, "*points"]


class History(NamedTuple):
    """Each ray's touches in turn. The first row and the last are no touch.

    Attributes:
        reflection: R.
        gain: The product of the R's so far.
        energy: That of the |R|².
    """

    touches: Touch
    reflection: Complex[Array, "touches rays"]
    gain: Complex[Array, "touches rays"]
    energy: Float[Array, "touches rays"]


class Blend(NamedTuple):
    """A lattice cannot resolve a jump, so what a touch changes is spread over the time ± a blur.

    Attributes:
        previous: How much of the last touch's change has yet to happen, as a negative number.
        following: How much of the next one's has happened already.
        grazing: The same for the next one's grazing factor, which leads it.
    """

    previous: Float[Array, " points"]
    following: Float[Array, " points"]
    grazing: Float[Array, " points"]

    @classmethod
    def at(cls, time: Array, blur: Array, previous_time: Array, following_time: Array) -> "Blend":
        since, until = (time - previous_time) / blur, (following_time - time) / blur
        return cls(
            previous=smooth_step((1 + since) / 2) - 1,
            following=smooth_step((1 - until) / 2),
            grazing=smooth_step((1 - until) / _LEAD + 1),
        )


class Passage(NamedTuple):
    """Points on rays, each after its `last` touch. Its methods serve either engine."""

    history: History
    ray: Int[AnyArray, " points"]
    last: Int[AnyArray, " points"]
    blend: Blend

    def take(self, points: Int[AnyArray, " chosen"]) -> "Passage":
        return Passage(self.history, *take((self.ray, self.last, self.blend), points))

    def _at(self, tables: Any, later: int = 0) -> Any:
        return at_touch(tables, self.ray, self.last + later)

    def bounces(self, wall: int | None = None) -> Int[AnyArray, " points"]:
        """The bounces so far, off one boundary or off all."""
        touches = jets.detached(self.history.touches)
        counted = touches.bounces & (wall is None or touches.wall == wall)
        return self._at(counted.cumsum(0, dtype=np.int32))

    @property
    def gain(self) -> Complex[Array, " points"]:
        return self._at(self.history.gain)

    @property
    def energy(self) -> Float[Array, " points"]:
        """The product of the |R|², smooth through a bounce."""
        before, now, after = (self._at(self.history.energy, later) for later in (-1, 0, 1))
        last_jump, next_jump = now - before, after - now
        return now + last_jump * self.blend.previous + next_jump * self.blend.following

    def echo(self, back: int) -> Echo:
        """The last touch, or one so many before it."""
        touches = self.history.touches
        tables = jets.detached(touches).bounce_wall, touches.footprint, self.history.reflection
        wall, footprint, reflection = self._at(tables, -back)
        return Echo(wall, footprint, reflection, self._at(self.history.gain, -back - 1))

    def grazing(self, engine: Engine, medium: Medium, omega: Any) -> Complex[Array, " points"]:
        """The factor for the rays that have grazed a boundary, or are about to.

        `omega` is one number, or one for each ray.
        """
        touches = self.history.touches
        walls = jets.detached(touches.wall)
        omega = jax.tree.map(lambda a: namespace(walls).broadcast_to(a, walls.shape), omega)
        factors = _on_table(engine, _airy_factors, medium, (touches, omega))
        coming = (self._at(factors, 1) - 1) * self.blend.grazing
        return self._at(jets.cumulative_product(factors)) * (1 + coming)


class FreePassage(NamedTuple):
    """The `Passage` of points in a medium that has no boundaries."""

    energy: Float[AnyArray, " points"]

    def take(self, points: Int[AnyArray, " chosen"]) -> "FreePassage":
        return take(self, points)

    def bounces(self, wall: int | None = None) -> Int[AnyArray, " points"]:
        return (0 * self.energy).astype(np.int32)

    @property
    def gain(self) -> Complex[Array, " points"]:
        return self.energy + 0j

    def grazing(self, engine: Engine, medium: Medium, omega: Any) -> Complex[Array, " points"]:
        return self.gain


def joined_passages(parts: Sequence[Passage | FreePassage]) -> Passage | FreePassage:
    """That of all the points of the `parts`, which are on the same rays."""
    if isinstance(first := parts[0], FreePassage):
        return concatenated(parts)
    return Passage(first.history, *concatenated([part[1:] for part in parts]))


def at_touch(tables: Any, ray: Int[AnyArray, " points"], touch: Int[AnyArray, " points"]) -> Any:
    """Entries of a `History`'s tables. Past either end there is no touch."""
    rows = len(jax.tree.leaves(tables)[0])
    return take_from_table(tables, touch.clip(0, rows - 1), ray)


def history_of(
    engine: Engine, medium: Medium, touch: Touch, counts: Int[AnyArray, "steps rays"], room: int
) -> History:
    """From the `touch` of every step, and their `counts` so far, with `room` for so many."""
    xp = namespace(counts)
    rank, ray = xp.indices((room + 2, counts.shape[1]), np.int32)
    step = xp.minimum(last_at_most(counts, ray, rank - 1) + 1, len(counts) - 1)
    # The first step is the ray's start, where it touches nothing.
    step = xp.where((rank > 0) & (rank <= xp.minimum(counts[-1:], room)), step, 0)
    touches = take_from_table(touch, step, ray)
    reflection, energy = _on_table(engine, _reflections, medium, touches)
    gain, energy = jets.cumulative_product(reflection), jets.cumulative_product(energy)
    return History(touches, reflection, gain, energy)


def _on_table(engine: Engine, stage: Stage, medium: Medium, tables: Any) -> Any:
    shape = jax.tree.leaves(tables)[0].shape
    results = engine.map(stage, (medium.boundaries,), jax.tree.map(lambda a: a.ravel(), tables))
    return jax.tree.map(lambda values: values.reshape(shape), results)


@stage("Compiling the reflections", block=_BLOCK)
def _reflections(boundaries: tuple[Boundary, ...], touches: Touch) -> tuple[Array, Array]:
    sine = jnp.where(touches.bounces, touches.sine, 1)
    arguments = touches.bounce_wall, sine, touches.speed, touches.footprint
    reflection = reflection_of(boundaries, *arguments)
    return reflection, square(reflection)


@stage("Compiling the reflections", block=_BLOCK)
def _airy_factors(boundaries: tuple[Boundary, ...], items: tuple[Touch, Array]) -> Array:
    touches, omega = items
    k, bounces = omega / touches.speed, touches.bounces
    grazes = (touches.wall >= 0) & (touches.curvature > jnp.finfo(k.dtype).eps ** 1.5 * k)
    scale = jnp.where(grazes, 2 * touches.curvature / k, 1) ** (1 / 3)  # 1/(kℓ)
    x = jnp.where(bounces, -((touches.sine / scale) ** 2), touches.gap * k * scale)
    x = jnp.where(grazes, x, -1)
    near = jnp.clip(x, _STEEPEST, GRAZING_LENGTHS)
    # A boundary whose R is this at the normal wavenumber m/ℓ has L = (1 + R)·∂ − i·m·(1 − R).
    m = jnp.sqrt(jnp.where(near < 0, -near, 1))
    sine = jnp.where(bounces, touches.sine, jnp.minimum(scale, 1))
    plain = reflection_of(boundaries, touches.wall, sine, touches.speed, touches.footprint)
    angle, slope = airy_wave(near)
    down, up = ((1 + plain) * s - 1j * m * (1 - plain) for s in (slope.conj(), slope))
    exact = jnp.exp(-2j * angle) * down * reciprocal(up)
    ratio = jnp.where(bounces, quotient(-1j * exact * jnp.exp(4j / 3 * m**3), plain), exact)
    # Each end of the fitted range joins on to 1.
    share = (_STEEPEST / jnp.minimum(x, _STEEPEST)) ** 1.5 * smooth_step(GRAZING_LENGTHS - x)
    return jnp.where(grazes, (1 + (ratio - 1) * share) * -jnp.expm1(-((near / _FADE) ** 2)), 1)

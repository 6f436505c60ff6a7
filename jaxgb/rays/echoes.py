"""What the boundaries have done to a ray by some time.

A *touch* is a bounce, or a turn just short of a boundary. `history_of` lists each ray's touches. A
`Passage` places points of the rays in that history, and gives each point's product of reflection
coefficients and its `Echo`s: the earlier bounces, from which its images get their amplitudes.

A plain bounce multiplies the amplitude by the reflection coefficient R. That fails for a ray that
grazes a boundary from which it curves away, with the curvature κ. Within the Airy length
ℓ = (2k²κ)^(−1/3) the wave is a pair of Airy functions, whose argument on the boundary is x = gap/ℓ
for a ray that turns, and x = −(kℓ·sine)² for one that bounces. With L the boundary condition, it
leaves with the factor

    F(x) = L(Bi − i·Ai)/L(Bi + i·Ai),

where a ray that turns has 1, and one that bounces has R·i·exp(−(4i/3)|x|^(3/2)). Each ray takes the
ratio of the two. Those with x near 0 part abruptly from their neighbours, and are faded out.

An `Engine` runs stages, the functions marked `@stage`, inline or one by one on the host
(`runtime.engines`). `jets.detached` drops a value's derivatives in y.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..numerics.loops import last_at_most
from ..numerics.matrices import AnyArray, namespace, reciprocal, squared_modulus
from ..numerics.special import airy_wave, smooth_step
from ..runtime import jets
from ..runtime.engines import Engine, Stage, stage
from ..runtime.indexing import concatenated, take, take_from_table
from ..scene.boundaries import Boundary, reflection_of
from ..scene.materials import Footprint
from ..scene.medium import Medium
from .reflection import GRAZING_LENGTHS, Touch

# Rays fade within this much of x = 0. More would cost accuracy, and less leave spikes in an
# observable's derivatives in y.
_FADE_WIDTH = 0.12
# Below this x the ratio is taken to approach 1 as |x|^(−3/2), which is its asymptote.
_MIN_AIRY_ARGUMENT = -6.0
# A curvature below k times this power of the machine epsilon is rounding, and counts as none.
_FLAT_CURVATURE_POWER = 1.5
# A quotient of two coefficients tends to 1 where their squares are both below this.
_QUOTIENT_REGULARISATION = 1e-3
# A grazing ray takes its factor over this many blurs (the time over which a bounce is spread), and
# has all of it one blur before the touch.
_GRAZING_RAMP_BLURS = 2.0
# The host takes this many touches in one call, which hides the call's own cost.
_TOUCHES_PER_BLOCK = 2048


def quotient(top: Array, bottom: Array) -> Array:
    """Return `top`/`bottom` for two reflection coefficients, regularised to 1 where both vanish."""
    numerator = top * bottom.conj() + _QUOTIENT_REGULARISATION
    return numerator * (1 / (squared_modulus(bottom) + _QUOTIENT_REGULARISATION))


class Echo(NamedTuple):
    """A touch of a boundary, as the images of the ray need it.

    Attributes:
        boundary: The index of the boundary if the touch is a bounce, and otherwise −1.
        footprint: The stretch of the boundary that reflects.
        reflection: Its coefficient R.
        previous_gain: The product of the coefficients before it.
    """

    boundary: Float[Array, "*points"]
    footprint: Footprint
    reflection: Complex[Array, "*points"]
    previous_gain: Complex[Array, "*points"]


class History(NamedTuple):
    """Each ray's touches in turn. The first row and the last are padding, with no touch.

    Attributes:
        touches: Where and how the ray met each boundary.
        reflection: Each touch's coefficient R.
        gain: The product of the coefficients so far.
        energy: The product of their |R|² so far.
    """

    touches: Touch
    reflection: Complex[Array, "touches rays"]
    gain: Complex[Array, "touches rays"]
    energy: Float[Array, "touches rays"]


class Blend(NamedTuple):
    """Weights that spread what a touch changes over a short time, the *blur*, on either side of it.

    The points on a ray that carry Gaussians cannot resolve a jump, so each change is made smooth.

    Attributes:
        previous: The fraction of the last touch's change that has yet to happen, negated.
        following: The fraction of the next touch's change that has happened already.
        grazing: The same for the next touch's grazing factor, which comes earlier.
    """

    previous: Float[Array, " points"]
    following: Float[Array, " points"]
    grazing: Float[Array, " points"]

    @classmethod
    def at(cls, time: Array, blur: Array, previous_time: Array, following_time: Array) -> "Blend":
        """Return the weights at a `time` between the times of two touches."""
        blurs_since = (time - previous_time) / blur
        blurs_until = (following_time - time) / blur
        return cls(
            previous=smooth_step((1 + blurs_since) / 2) - 1,
            following=smooth_step((1 - blurs_until) / 2),
            grazing=smooth_step((1 - blurs_until) / _GRAZING_RAMP_BLURS + 1),
        )


class Passage(NamedTuple):
    """Points on rays, each placed in its ray's history. The methods work on either engine.

    Attributes:
        history: The touches of all the rays.
        ray: The index of each point's ray.
        last: The row in the history of the last touch before the point.
        blend: How far the point is through the changes at that touch and at the next.
    """

    history: History
    ray: Int[AnyArray, " points"]
    last: Int[AnyArray, " points"]
    blend: Blend

    def take(self, points: Int[AnyArray, " chosen"]) -> "Passage":
        """Return the passage of some of the points."""
        return Passage(self.history, *take((self.ray, self.last, self.blend), points))

    def _look_up(self, tables: Any, offset: int = 0) -> Any:
        """Return the entries at each point's last touch, or `offset` touches after it."""
        return at_touch(tables, self.ray, self.last + offset)

    def bounces(self, boundary: int | None = None) -> Int[AnyArray, " points"]:
        """Return the number of bounces so far, off the boundary with this index or off all."""
        touches = jets.detached(self.history.touches)
        is_counted = touches.bounces & (boundary is None or touches.boundary == boundary)
        return self._look_up(is_counted.cumsum(0, dtype=np.int32))

    @property
    def gain(self) -> Complex[Array, " points"]:
        """The product of the reflection coefficients so far."""
        return self._look_up(self.history.gain)

    @property
    def energy(self) -> Float[Array, " points"]:
        """The product of the |R|² so far, which is smooth through a bounce."""
        previous = self._look_up(self.history.energy, offset=-1)
        current = self._look_up(self.history.energy)
        following = self._look_up(self.history.energy, offset=1)
        last_jump = current - previous
        next_jump = following - current
        return current + last_jump * self.blend.previous + next_jump * self.blend.following

    def echo(self, back: int) -> Echo:
        """Return the last touch, or the one that is `back` touches before it."""
        touches = self.history.touches
        tables = jets.detached(touches).bounce_boundary, touches.footprint, self.history.reflection
        boundary, footprint, reflection = self._look_up(tables, offset=-back)
        previous_gain = self._look_up(self.history.gain, offset=-back - 1)
        return Echo(boundary, footprint, reflection, previous_gain)

    def grazing(self, engine: Engine, medium: Medium, omega: Any) -> Complex[Array, " points"]:
        """Return the Airy factor for the rays that have grazed a boundary, or are about to.

        The angular frequency `omega` is one number, or one for each ray.
        """
        touches = self.history.touches
        boundaries = jets.detached(touches.boundary)
        xp = namespace(boundaries)
        omega = jax.tree.map(lambda values: xp.broadcast_to(values, boundaries.shape), omega)
        factors = _map_over_touches(engine, _airy_factors, medium, (touches, omega))
        next_change = (self._look_up(factors, offset=1) - 1) * self.blend.grazing
        return self._look_up(jets.cumulative_product(factors)) * (1 + next_change)


class FreePassage(NamedTuple):
    """The `Passage` of points in a medium that has no boundaries. Every `energy` is 1."""

    energy: Float[AnyArray, " points"]

    def take(self, points: Int[AnyArray, " chosen"]) -> "FreePassage":
        return take(self, points)

    def bounces(self, boundary: int | None = None) -> Int[AnyArray, " points"]:
        return (0 * self.energy).astype(np.int32)

    @property
    def gain(self) -> Complex[Array, " points"]:
        return self.energy + 0j

    def grazing(self, engine: Engine, medium: Medium, omega: Any) -> Complex[Array, " points"]:
        return self.gain


def joined_passages(parts: Sequence[Passage | FreePassage]) -> Passage | FreePassage:
    """Return one passage for all the points of the `parts`, which are on the same rays."""
    first = parts[0]
    if isinstance(first, FreePassage):
        return concatenated(parts)
    # The parts share their history. All their other fields have an entry for each point.
    return Passage(first.history, *concatenated([part[1:] for part in parts]))


def at_touch(tables: Any, ray: Int[AnyArray, " points"], touch: Int[AnyArray, " points"]) -> Any:
    """Return entries of a `History`'s tables. A `touch` past either end gets the padding there."""
    row_count = len(jax.tree.leaves(tables)[0])
    return take_from_table(tables, touch.clip(0, row_count - 1), ray)


def history_of(
    engine: Engine,
    medium: Medium,
    touch: Touch,
    counts: Int[AnyArray, "steps rays"],
    *,
    max_touches: int,
) -> History:
    """Gather the steps that touched a boundary into a history.

    Args:
        touch: What every step of every ray touched, which is mostly nothing.
        counts: The number of touches up to and including each step.
        max_touches: The number of rows for each ray. Any later touches are dropped.
    """
    xp = namespace(counts)
    row, ray = xp.indices((max_touches + 2, counts.shape[1]), np.int32)
    # Touch number `row` is at the step after the last one that has fewer touches.
    step = xp.minimum(last_at_most(counts, ray, row - 1) + 1, len(counts) - 1)
    # The padding copies step 0, which is the ray's start and touches nothing.
    is_touch = (row > 0) & (row <= xp.minimum(counts[-1:], max_touches))
    touches = take_from_table(touch, xp.where(is_touch, step, 0), ray)
    reflection, reflected_energy = _map_over_touches(engine, _reflections, medium, touches)
    return History(
        touches=touches,
        reflection=reflection,
        gain=jets.cumulative_product(reflection),
        energy=jets.cumulative_product(reflected_energy),
    )


def _map_over_touches(engine: Engine, stage: Stage, medium: Medium, tables: Any) -> Any:
    """Apply a stage to every entry of `tables` with the shape (touches, rays)."""
    shape = jax.tree.leaves(tables)[0].shape
    entries = jax.tree.map(lambda table: table.ravel(), tables)
    results = engine.map(stage, (medium.boundaries,), entries)
    return jax.tree.map(lambda values: values.reshape(shape), results)


@stage("Compiling the reflections", block=_TOUCHES_PER_BLOCK)
def _reflections(boundaries: tuple[Boundary, ...], touches: Touch) -> tuple[Array, Array]:
    """Return R and |R|². Both are 1 for a touch that is no bounce."""
    sine = jnp.where(touches.bounces, touches.sine, 1)
    reflection = reflection_of(
        boundaries, touches.bounce_boundary, sine, touches.speed, touches.footprint
    )
    return reflection, squared_modulus(reflection)


@stage("Compiling the reflections", block=_TOUCHES_PER_BLOCK)
def _airy_factors(boundaries: tuple[Boundary, ...], items: tuple[Touch, Array]) -> Array:
    """Return the ratio of F(x) to the ray's own factor at each touch, as the module explains."""
    touches, omega = items
    k = omega / touches.speed
    bounces = touches.bounces
    flat_curvature = jnp.finfo(k.dtype).eps ** _FLAT_CURVATURE_POWER
    grazes = (touches.boundary >= 0) & (touches.curvature > flat_curvature * k)
    # 1/(kℓ) is the sine of the grazing angle at which x = −1.
    airy_sine = jnp.where(grazes, 2 * touches.curvature / k, 1) ** (1 / 3)
    x = jnp.where(bounces, -((touches.sine / airy_sine) ** 2), touches.gap * k * airy_sine)
    x = jnp.where(grazes, x, -1)
    clipped_x = jnp.clip(x, _MIN_AIRY_ARGUMENT, GRAZING_LENGTHS)

    # A boundary with the coefficient R at the normal wavenumber m/ℓ has the condition
    # L = (1 + R)·∂ − i·m·(1 − R).
    m = jnp.sqrt(jnp.where(clipped_x < 0, -clipped_x, 1))
    sine = jnp.where(bounces, touches.sine, jnp.minimum(airy_sine, 1))
    reflection = reflection_of(boundaries, touches.boundary, sine, touches.speed, touches.footprint)

    def boundary_condition(log_derivative: Array) -> Array:
        return (1 + reflection) * log_derivative - 1j * m * (1 - reflection)

    # These are the argument and the logarithmic derivative of Bi + i·Ai.
    angle, log_derivative = airy_wave(clipped_x)
    numerator = boundary_condition(log_derivative.conj())
    denominator = boundary_condition(log_derivative)
    exact_factor = jnp.exp(-2j * angle) * numerator * reciprocal(denominator)
    bounce_ratio = quotient(-1j * exact_factor * jnp.exp(4j / 3 * m**3), reflection)
    ratio = jnp.where(bounces, bounce_ratio, exact_factor)

    # Beyond each end of the clipped range, the ratio goes on smoothly to 1.
    steep_decay = (_MIN_AIRY_ARGUMENT / jnp.minimum(x, _MIN_AIRY_ARGUMENT)) ** 1.5
    weight = steep_decay * smooth_step(GRAZING_LENGTHS - x)
    ratio = 1 + (ratio - 1) * weight
    fade = -jnp.expm1(-((clipped_x / _FADE_WIDTH) ** 2))
    return jnp.where(grazes, ratio * fade, 1)

"""A sum of beams with fixed sizes, and the checks that those sizes held."""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from ...runtime.memory import in_precision
from ..base import Cost, Failure, Plan
from ..rays.flow import Schedule, flow_bytes
from ..rays.lattice import Lattice
from ..rays.launch import Start
from ..rays.pilot import Carrier
from ..rays.tracer import state_size
from ..small import AnyArray, dot, namespace, total
from .gaussians import (
    Aliasing,
    Envelope,
    Gaussians,
    Superposition,
    bending,
    envelope,
    level_in,
    wavenumbers,
)
from .kernel import Blocks, fast_sum, map_in_batches, table_size
from .targets import BYTES_PER_POINT, Target
from .tiles import Tiles

# An exponent's two parts, and one table of values at a time.
_BYTES_PER_TERM = 26


class BeamCarrier(Carrier):
    """A carrier whose cargo is a `Superposition`."""

    eps: Float[AnyArray, ""]

    @property
    @abc.abstractmethod
    def narrowest(self) -> float:
        """The least initial width of a beam."""

    @property
    @abc.abstractmethod
    def bytes_per_ray(self) -> int:
        """For one time."""

    @property
    def state_size(self) -> int:
        """How many numbers are integrated along a ray."""
        return state_size(self.problem.dim, frame=True)

    @property
    def separable(self) -> bool:
        """Whether every curvature is diagonal."""
        return False

    def modulate(self, y: Float[Array, " N"], tiles: Tiles, field: Array) -> Array:
        """u, from the sum of the Gaussians on the tiles."""
        return field

    def wavenumber(self, start: Start) -> Float[Array, " rays"]:
        return jnp.sqrt(dot(start.slowness, start.slowness)) / self.eps


class Regions(eqx.Module):
    """Boxes round the windows or points, and the log of the usual |u| in each."""

    center: Float[AnyArray, "n regions"]
    half: Float[AnyArray, "n regions"]
    level: Float[AnyArray, "regions times"]

    def felt(self, beams: Envelope, cell: AnyArray = 0) -> Float[AnyArray, "regions times rays"]:
        """The log of each beam's largest height in each region, over the usual |u| there."""
        spread = jax.tree.map(lambda a: a[..., None, :, :], beams)
        center, half = (a[:, :, None, None] for a in (self.center, self.half))
        return level_in(spread, center, half + cell) - self.level[:, :, None]

    def aliasing(
        self, beams: Superposition, lattice: Lattice, amplitude: AnyArray, felt: AnyArray
    ) -> Aliasing:
        """`amplitude` is the bandwidth of each ray's wave, per axis."""
        xp, gaussians = namespace(felt), beams.gaussians
        apart = abs(gaussians.center[:, None] - self.center[:, :, None, None])
        return Aliasing(
            xp.hypot(beams.sharpness, amplitude[:, None])[:, None],
            *bending(beams, lattice, apart + self.half[:, :, None, None]),
            gaussians.height[None] * xp.exp(-self.level[:, :, None]),
            xp.exp(felt),
        )


def frequency_range(start: Start, used: AnyArray) -> AnyArray:
    """The spread of s·c·|p|, which is constant along a ray."""
    xp = namespace(start.speed)
    frequency = start.sign * start.speed * xp.sqrt(dot(start.slowness, start.slowness))
    return xp.max(frequency, where=used, initial=-np.inf) - xp.min(
        frequency, where=used, initial=np.inf
    )


class LatticeCheck(eqx.Module):
    """The aliasing that the lattice was planned for, per unit of `volume` of rays."""

    amplitude: Float[AnyArray, "n rays"]
    volume: Float[AnyArray, "regions times"]
    allowed: Float[AnyArray, ""]

    def holds(self, bound: Aliasing, lattice: Lattice) -> Array:
        errors = (bound.error(j, step[None, None]) for j, step in enumerate(lattice.step))
        return jnp.sum(total(errors) * lattice.volume[None, None], 2) <= self.allowed * self.volume


class Average(eqx.Module):
    """Weights in time, good for frequencies s·c·|p| that spread over no more than `limit`."""

    weights: Float[AnyArray, " times"]
    limit: Float[AnyArray, ""]


class SumPlan(Plan):
    """Trace the rays, make Gaussians of them, and sum those on the target's tiles.

    Attributes:
        cutoff: The log of the height, over the usual |u|, below which a beam is left out.
        window, blur: As in `wavenumbers`.
    """

    carrier: BeamCarrier
    lattice: Lattice
    steps: Schedule
    regions: Regions
    target: Target
    cutoff: Float[AnyArray, ""]
    window: Float[AnyArray, "regions n"]
    blur: Float[AnyArray, ""]
    check: LatticeCheck | None
    average: Average | None
    sizes: Blocks = eqx.field(static=True)

    def __call__(self, y: Float[Array, " N"]) -> tuple[Inexact[Array, "times ..."], Int[Array, ""]]:
        flight = self.carrier.fly(y, self.lattice, self.steps)
        tiles, owner = self.target.layout()

        def at_time(item: tuple[Gaussians, Array]) -> tuple[Array, Array]:
            beams, level = item
            fixed, cutoff = jax.lax.stop_gradient(beams), level + self.cutoff
            spans = jax.vmap(wavenumbers, (None, 0, None, 0))(
                fixed,
                envelope(fixed).level[None] - cutoff[:, None],
                self.blur,
                self.window[..., None],
            )
            result = fast_sum(
                beams, tiles, owner, cutoff, spans, self.sizes, self.steps.derivatives
            )
            failure = Failure.CAPACITY.unless(result.crowd <= self.sizes.capacity)
            failure |= Failure.BANDWIDTH.unless(self.target.resolves(result.bandwidth))
            return self.target.finish(self.carrier.modulate(y, tiles, result.field)), failure

        by_time = jax.tree.map(lambda a: jnp.moveaxis(a, -2, 0), flight.cargo.gaussians)
        many = len(self.steps.ends) > 4
        values, failures = map_in_batches(
            jax.checkpoint(at_time) if many else at_time,
            (by_time, self.regions.level.T),
            self.sizes.times,
        )
        if self.average is not None:
            values = jnp.sum(self.average.weights[:, None] * values, 0, keepdims=True)
        failure = flight.failure | jnp.bitwise_or.reduce(failures)
        return values, failure | self._audit(*jax.lax.stop_gradient((flight.cargo, flight.start)))

    def _audit(self, beams: Superposition, start: Start) -> Int[Array, ""]:
        outline = envelope(beams.gaussians)
        felt = self.regions.felt(outline)
        excess = felt.max((0, 1)) - self.cutoff
        failure = Failure.REACH.unless(~self.lattice.sentinel | (excess < 2))
        if self.check is not None:
            bound = self.regions.aliasing(beams, self.lattice, self.check.amplitude, felt)
            failure |= Failure.LATTICE.unless(self.check.holds(bound, self.lattice))
            failure |= Failure.LATTICE.unless(self.lattice.resolves(start.amplitude))
        if self.average is not None:
            failure |= Failure.BANDWIDTH.unless(
                frequency_range(start, excess > 0) <= self.average.limit
            )
        return failure

    @property
    def cost(self) -> Cost:
        tiles, rays, sizes = jax.eval_shape(self.target.layout)[0], self.lattice.size, self.sizes
        shape = jnp.broadcast_shapes(*(offset.shape for offset in tiles.offsets))
        terms = sizes.times * sizes.tiles * sizes.beams * table_size(shape[1:], sizes.separable)
        stages = (
            flow_bytes(self.carrier.state_size, rays),
            rays * (len(self.steps.ends) + 1) * self.carrier.bytes_per_ray,
            _BYTES_PER_TERM * terms + BYTES_PER_POINT * sizes.times * math.prod(shape),
        )
        return Cost(in_precision(max(stages)), rays)

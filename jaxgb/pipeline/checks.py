"""What the compiled code checks at every y, to know that the planned sizes held."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..beams.superposition import Superposition
from ..beams.transport import Fan
from ..launch.lattice import Lattice
from ..launch.start import Launch, Start
from ..model.failures import Failure
from ..numerics.matrices import AnyArray, modulus, namespace, square, total
from ..runtime.checks import real_dtype
from ..runtime.pytrees import Module
from ..summation.gaussians import envelope
from ..summation.regions import Regions
from .aliasing import beam_aliasing, packet_aliasing

# The embedded estimate is of an order lower than the solution, and errs high by more than this.
_STEP_ALLOWANCE = 10.0
# Rounding adds about this many units in the last place to that estimate, and hides smaller errors.
_ROUNDING_UNITS = 100
# A ray never crosses a zero of the speed: it stalls before it, at this share of its first speed.
_STALLED = 1e-3
# The longest step of a lattice, in scales σ of the amplitude. The mean square difference between
# neighbours on a Gaussian is 2 − 2·exp(−step²/4σ²), so the check passes up to 1.5 scales.
LONGEST_STEP, _MOST_DIFFERENCE = 1.3, 0.85
# A Gaussian is left out where it is below this share of `tol`, as the tails of many add up.
CUTOFF = 0.2
# What the plan left out may exceed that by this much in the log: e² times 0.2·tol is about `tol`.
SENTINEL_EXCESS = 2


def lost_rays(fan: Fan) -> Bool[AnyArray, " rays"]:
    xp, speed = namespace(fan.rays.speed), fan.rays.speed
    moving = (speed > _STALLED * fan.start.speed[None]) & xp.isfinite(speed)
    return fan.start.alive & ~(moving.all(0) & xp.isfinite(fan.rays.error))


def allowed_step_error(launch: Launch) -> float:
    return _STEP_ALLOWANCE * max(launch.tol, _ROUNDING_UNITS * float(np.finfo(real_dtype()).eps))


def step_error(launch: Launch, fan: Fan) -> Float[AnyArray, ""]:
    """The largest error of a ray, weighed by its amplitude, over what is allowed."""
    errors = modulus(fan.start.amplitude) / launch.peak * fan.rays.error
    return namespace(errors).max(errors, where=fan.start.alive, initial=0) / allowed_step_error(
        launch
    )


def ray_failures(launch: Launch, fan: Fan) -> Int[Array, ""]:
    """Whether the data was sound, no ray was lost, and the time steps were short enough."""
    fan = jax.lax.stop_gradient(fan)
    failure = fan.failure | Failure.SPEED.unless(~lost_rays(fan))
    return failure | Failure.STEPS.unless(step_error(launch, fan) <= 1)


def amplitude_failure(lattice: Lattice, start: Start) -> Int[Array, ""]:
    """Whether the lattice resolves the amplitude, whose bandwidth the pilots measured."""
    change = square(start.amplitude[lattice.neighbours[0]] - start.amplitude[None]).sum(1)
    return Failure.LATTICE.unless(change <= _MOST_DIFFERENCE * square(start.amplitude).sum())


def frequency_range(start: Start, used: AnyArray) -> AnyArray:
    """The spread of s·c·|p| among the rays that are `used`."""
    xp, signed = namespace(start.speed), start.sign * start.frequency
    return xp.max(signed, where=used, initial=-np.inf) - xp.min(signed, where=used, initial=np.inf)


class BeamChecks(Module):
    """The limits that a sum of beams was planned for. Those that are None do not apply.

    Attributes:
        capacity: The most beams that a tile may want.
        amplitude_bandwidth: That of each ray's wave, from which the aliasing follows.
        aliasing: The most that the lattice may alias in each region.
        bandwidth: The most, of |u|²ψ, that each region's nodes resolve.
        frequencies: The widest `frequency_range` that the average over time resolves.
        packet_aliasing: The same as `aliasing`, for a lattice in phase space.
    """

    capacity: Float[AnyArray, ""]
    bandwidth: Float[AnyArray, "regions n"] | None
    frequencies: Float[AnyArray, ""] | None
    amplitude_bandwidth: Float[AnyArray, "n rays"] | None = None
    aliasing: Float[AnyArray, "regions times"] | None = None
    packet_aliasing: Float[AnyArray, ""] | None = None

    def on_tiles(self, counts: Array, found: Array, regions: AnyArray) -> Array:
        """Whether each tile held all its beams, and resolved the bandwidth `found` on it."""
        limit = np.inf if self.bandwidth is None else jnp.asarray(self.bandwidth)[regions]
        failure = Failure.CAPACITY.unless(counts <= self.capacity)
        return failure | Failure.BANDWIDTH.unless(self.bandwidth is None or found <= limit)

    def on_rays(
        self, beams: Superposition, start: Start, lattice: Lattice, regions: Regions, cutoff: Array
    ) -> Int[Array, ""]:
        """Whether the rays left out stayed away, and the lattice and the instants sufficed."""
        levels = regions.levels(envelope(beams.gaussians))
        excess = levels.max((0, 1)) - cutoff
        failure = Failure.REACH.unless(~lattice.sentinel | (excess < SENTINEL_EXCESS))
        if self.aliasing is not None:
            bound = beam_aliasing(beams, lattice, regions, self.amplitude_bandwidth, levels)
            errors = total(bound.error(j, step[None, None]) for j, step in enumerate(lattice.step))
            aliased = jnp.sum(errors * lattice.volume[None, None], 2)
            failure |= Failure.LATTICE.unless(aliased <= self.aliasing)
            failure |= amplitude_failure(lattice, start)
        if self.packet_aliasing is not None:
            aliased = packet_aliasing(beams, start, lattice.step[0, 0])
            failure |= Failure.LATTICE.unless(aliased <= self.packet_aliasing)
        if self.frequencies is not None:
            spread = frequency_range(start, excess > 0)
            failure |= Failure.BANDWIDTH.unless(spread <= self.frequencies)
        return failure

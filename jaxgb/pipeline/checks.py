"""The checks that the compiled code makes at every y, to know that the planned sizes are valid.

A plan's arrays are sized from a few sample values of y, the pilots, so another y may need more.
Each check returns `Failure` flags, which are zero if it passes. `ray_failures` applies to every
plan for initial data, and `BeamChecks` to those that sum beams. The planner uses the same functions
and limits.

The lattice is the set of points from which the rays start (`launch.lattice`).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..beams.superposition import Superposition
from ..beams.transport import Fan
from ..launch.lattice import Lattice
from ..launch.start import Launch, Start
from ..model.failures import Failure
from ..numerics.matrices import AnyArray, modulus, namespace, squared_modulus, total
from ..runtime.checks import real_dtype
from ..runtime.pytrees import Module
from ..summation.gaussians import envelope
from ..summation.regions import Regions
from .aliasing import beam_aliasing, packet_aliasing

# The steps' embedded error estimate is one order lower than the solution, and overestimates the
# error by more than this factor.
_STEP_ERROR_ALLOWANCE = 10.0
# Rounding adds about this many units in the last place to that estimate, and hides smaller errors.
_ROUNDING_UNITS = 100
# A ray never crosses a zero of the speed. It counts as stalled at this fraction of its first speed.
_STALLED_SPEED_FRACTION = 1e-3
# The longest step of a lattice, in scales σ of the amplitude. It leaves a margin to the next limit.
LONGEST_STEP = 1.3
# The maximum of the amplitude's relative mean square difference between neighbours. On a Gaussian
# that is 2 − 2·exp(−step²/4σ²), so the check passes up to a step of 1.5 scales.
_MAX_NEIGHBOUR_DIFFERENCE = 0.85
# A Gaussian is left out where it is below this fraction of `tol`, as the tails of many add up.
CUTOFF = 0.2
# The logarithm of the factor by which a ray that the plan left out may exceed that cut-off.
# e² times 0.2·tol is about `tol`.
SENTINEL_EXCESS = 2


def lost_rays(fan: Fan) -> Bool[AnyArray, " rays"]:
    """Return which rays started alive, but have stalled or are no longer finite."""
    speed = fan.rays.speed
    xp = namespace(speed)
    is_moving = (speed > _STALLED_SPEED_FRACTION * fan.start.speed[None]) & xp.isfinite(speed)
    is_valid = is_moving.all(0) & xp.isfinite(fan.rays.error)
    return fan.start.alive & ~is_valid


def allowed_step_error(launch: Launch) -> float:
    """Return the limit on the estimated error of a ray at the peak amplitude."""
    rounding_error = _ROUNDING_UNITS * float(np.finfo(real_dtype()).eps)
    return _STEP_ERROR_ALLOWANCE * max(launch.tol, rounding_error)


def step_error(launch: Launch, fan: Fan) -> Float[AnyArray, ""]:
    """Return the maximum error of a ray, weighted by its amplitude, over the allowed error."""
    errors = modulus(fan.start.amplitude) / launch.peak * fan.rays.error
    max_error = namespace(errors).max(errors, where=fan.start.alive, initial=0)
    return max_error / allowed_step_error(launch)


def ray_failures(launch: Launch, fan: Fan) -> Int[Array, ""]:
    """Check that the data was valid, no ray was lost, and the time steps were short enough."""
    fan = jax.lax.stop_gradient(fan)
    failure = fan.failure | Failure.SPEED.unless(~lost_rays(fan))
    return failure | Failure.STEPS.unless(step_error(launch, fan) <= 1)


def amplitude_failure(lattice: Lattice, start: Start) -> Int[Array, ""]:
    """Check that the lattice resolves the amplitude, whose bandwidth the pilots measured."""
    next_amplitude = start.amplitude[lattice.neighbours[0]]
    difference_by_axis = squared_modulus(next_amplitude - start.amplitude[None]).sum(1)
    energy = squared_modulus(start.amplitude).sum()
    return Failure.LATTICE.unless(difference_by_axis <= _MAX_NEIGHBOUR_DIFFERENCE * energy)


def frequency_range(start: Start, is_used: AnyArray) -> AnyArray:
    """Return the range of the signed frequency ±c·|p| among the rays that are used."""
    xp = namespace(start.speed)
    signed_frequency = start.sign * start.frequency
    highest = xp.max(signed_frequency, where=is_used, initial=-np.inf)
    lowest = xp.min(signed_frequency, where=is_used, initial=np.inf)
    return highest - lowest


class BeamChecks(Module):
    """The limits that a sum of beams was planned for. Those that are None do not apply.

    Attributes:
        capacity: The maximum number of beams that a tile may need.
        bandwidth: The maximum bandwidth of |u|²ψ that each region's quadrature nodes resolve.
        frequencies: The maximum `frequency_range` that the average over time resolves.
        amplitude_bandwidth: The bandwidth of the amplitude of each ray's wave. It is not a limit,
            but an input to the bound on the aliasing.
        aliasing: The maximum error that the lattice may make in each region.
        packet_aliasing: The same as `aliasing`, for a lattice in phase space.
    """

    capacity: Float[AnyArray, ""]
    bandwidth: Float[AnyArray, "regions n"] | None
    frequencies: Float[AnyArray, ""] | None
    amplitude_bandwidth: Float[AnyArray, "n rays"] | None = None
    aliasing: Float[AnyArray, "regions times"] | None = None
    packet_aliasing: Float[AnyArray, ""] | None = None

    def on_tiles(
        self,
        counts: Int[Array, " tiles"],
        bandwidth: Float[Array, "tiles n"],
        regions: Int[AnyArray, " tiles"],
    ) -> Int[Array, ""]:
        """Check that each tile had room for all its beams, and resolved their bandwidth.

        Args:
            counts: The number of beams that each tile needed.
            bandwidth: The bandwidth of |u|²ψ on each tile.
            regions: The index of each tile's region.
        """
        limit = None if self.bandwidth is None else jnp.asarray(self.bandwidth)[regions]
        failure = Failure.CAPACITY.unless(counts <= self.capacity)
        is_resolved = limit is None or bandwidth <= limit
        return failure | Failure.BANDWIDTH.unless(is_resolved)

    def on_rays(
        self, beams: Superposition, start: Start, lattice: Lattice, regions: Regions, cutoff: Array
    ) -> Int[Array, ""]:
        """Check that the lattice is wide and fine enough, and that so are the times of an average.

        Args:
            beams: The Gaussians on the lattice.
            start: The rays at time zero.
            lattice: Their starting points. Its sentinels stand for the rays that were left out, and
                must stay away from the regions.
            regions: The boxes in which the result is needed.
            cutoff: The level (log amplitude), over the typical |u|, below which a beam is left
                out.
        """
        levels = regions.levels(envelope(beams.gaussians))
        excess = levels.max((0, 1)) - cutoff
        failure = Failure.REACH.unless(~lattice.sentinel | (excess < SENTINEL_EXCESS))

        if self.aliasing is not None:
            bound = beam_aliasing(
                beams, lattice, regions, bandwidth=self.amplitude_bandwidth, levels=levels
            )
            errors = total(
                bound.error(axis, step[None, None]) for axis, step in enumerate(lattice.step)
            )
            aliased = jnp.sum(errors * lattice.volume[None, None], 2)
            failure |= Failure.LATTICE.unless(aliased <= self.aliasing)
            failure |= amplitude_failure(lattice, start)

        if self.packet_aliasing is not None:
            aliased = packet_aliasing(beams, start, lattice.step[0, 0])
            failure |= Failure.LATTICE.unless(aliased <= self.packet_aliasing)

        if self.frequencies is not None:
            spread = frequency_range(start, is_used=excess > 0)
            failure |= Failure.BANDWIDTH.unless(spread <= self.frequencies)
        return failure

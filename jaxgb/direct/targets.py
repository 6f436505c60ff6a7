"""Where a direct solve is read, and how its fields become Q, u or traces."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..beams.widths import Widths
from ..model.failures import Failure
from ..model.job import Job
from ..model.problem import ProblemSnapshot, speed_on
from ..model.wavelets import Synthesis
from ..numerics.loops import recomputed
from ..numerics.matrices import AnyArray
from ..pipeline.plan import Plan, Result
from ..pipeline.water_mask import water_fraction
from ..planning import tiling
from ..planning.sources.domain import Domain
from ..planning.sources.sizing import given_up
from ..planning.sources.survey import GUESSED_SHARE, survey_rays
from ..scene.geometry import FAR_FIELD_PHASE
from ..scene.medium import medium_at
from ..scene.sources import scene_at
from ..summation.readouts import Readout
from ..summation.tiles import Tiles

# The bandwidth of |u|² is twice the wavenumber, and this much more where the speed varies.
_BAND_MARGIN = 2.2
# A trace needs the frequencies at which the wavelet has this share of its peak, by octave, and
# the echoes that are as loud. Except between two walls, they end in this many crossings.
_HEARD, _CROSSINGS = 1e-3, 2.0
# Radians of error in a step of a ray whose phase is not used.
_ROUGH_ERROR = 1e-2
# The fraction of an input's spread by which y is moved, to see what a derivative would meet.
_NUDGE = 0.1


class Targets(eqx.Module):
    """Each tile is a tensor grid, or if the readout is not `separable`, a list of points."""

    readout: Readout
    separable: bool = eqx.field(static=True)
    synthesis: Synthesis | None


def last_echo(job: Job, domain: Domain) -> float:
    """The latest travel time that matters. A later echo would wrap round into the record."""
    direct = _CROSSINGS * domain.size / domain.speeds.min()
    if len(job.problem.boundaries) < 2:
        return direct
    omega, cutoff = 1 / job.eps, np.log(_HEARD)
    rays, samples, pilot_fans, near = rough_survey(domain, omega, cutoff, _HEARD)
    # For its warning, if the echoes outlast the rays.
    given_up(domain, rays, samples, near, pilot_fans, np.inf)
    times = [each.times[own.any(1)].max(initial=0) for each, own in zip(samples, near, strict=True)]
    return max(direct, *times)


def rough_survey(domain: Domain, omega: float, cutoff: float, faint: float) -> tuple:
    """Rays that only size a direct solve: their limits, survey and knots, and which are heard."""
    rays = domain.rays(np.array([omega]), _ROUGH_ERROR, faint)
    samples, pilot_fans = survey_rays(domain, rays, omega, cutoff, np.inf, 1.0)
    widths = Widths(np.full(domain.problem.dim, GUESSED_SHARE * domain.size / domain.speed))
    return rays, samples, pilot_fans, [each.near(domain, widths, omega, cutoff) for each in samples]


def frequencies_of(
    job: Job, last_delay: Callable[[], float]
) -> tuple[Float[np.ndarray, " count"], Synthesis | None]:
    """The angular frequencies to solve at, and for traces how they are put together.

    Only traces ask for the `last_delay` of any wave that matters.
    """
    if job.recording is None:
        return job.omegas, None
    frequencies, matrix = job.recording.synthesis(last_delay())
    sizes = abs(matrix[:, 0]) * frequencies
    kept = sizes > _HEARD * sizes.max()
    return 2 * np.pi * frequencies[kept], Synthesis.of(matrix[kept])


def least_size(job: Job) -> float:
    """Of a domain, as a time."""
    return FAR_FIELD_PHASE / (job.omegas.min() if job.recording is None else 1 / job.eps)


def nudged(problem: ProblemSnapshot, y: Float[np.ndarray, " N"]) -> Float[np.ndarray, " N"]:
    """A y close by. The inputs move by unequal fractions, so that two of them cannot cancel."""
    spreads = [distribution.std or 1 for distribution in problem.inputs.values()]
    return y + _NUDGE * np.multiply(spreads, np.sqrt(1 + np.arange(len(y)) / (1 + len(y))))


def targets_of(
    job: Job,
    domain: Domain,
    wavenumber: float | Float[np.ndarray, " n"],
    tol: float,
    synthesis: Synthesis | None,
) -> Targets:
    """|u|² has twice the `wavenumber`, which may be given for each axis."""
    # A boundary's cut through a window needs twice the nodes.
    factors = np.array([1, 2]) if domain.water else np.ones(job.problem.dim)
    bandwidth = np.tile(_BAND_MARGIN * wavenumber * factors, (len(job.windows), 1))
    sides = np.full(job.problem.dim, np.inf)
    return Targets(*tiling.lay_out_tiles(job, tol, sides=sides, bandwidth=bandwidth), synthesis)


def axes_of(tile: Tiles) -> list[Float[Array, " count"]]:
    """One tile's coordinates on each axis."""
    return [
        center + offset.ravel() for center, offset in zip(tile.center, tile.offsets, strict=True)
    ]


class DirectSolve(Plan):
    """One solve for each frequency and each source."""

    problem: ProblemSnapshot
    omegas: Float[AnyArray, " frequencies"]
    targets: Targets

    def _squares(self, y: Array, omega: Array, x: Float[Array, "n ..."]) -> Complex[Array, "..."]:
        """k²."""
        loss = medium_at(self.problem, y).losses(x.reshape(len(x), -1), omega[None] / (2 * np.pi))
        return (omega * (1 + 1j * loss.reshape(x.shape[1:])) / speed_on(self.problem, y, x)) ** 2

    def _medium_failures(self, squares: Complex[Array, "..."]) -> Int[Array, ""]:
        """Whether these values of k² are finite, and amplify no wave."""
        gains = Failure.MATERIAL.unless(~(squares.imag < 0))
        return gains | Failure.SPEED.unless(jnp.isfinite(squares))

    @abc.abstractmethod
    def solve(
        self, y: Array, omega: Array, source: Int[Array, ""]
    ) -> tuple[Complex[Array, "tiles ..."], Array]:
        """The field of a unit source on the tiles, and its failures."""

    def __call__(self, y: Float[Array, " N"]) -> Result:
        readout, count = self.targets.readout, len(self.problem.waves)
        scene = scene_at(self.problem, y)
        share = water_fraction(scene.medium, readout)
        weights = scene.sources.strength.reshape(-1, *[1] * len(readout.tiles.shape))

        def at_frequency(omega: Array) -> Result:
            solve = recomputed(lambda k: self.solve(y, omega, k), count * len(self.omegas))
            fields, failures = jax.lax.map(solve, jnp.arange(count, dtype=np.int32))
            fields = (
                fields * weights if self.targets.synthesis else jnp.sum(fields * weights, 0)[None]
            )
            values = jax.vmap(lambda u: readout.join(readout.on_tiles(u, share)))(fields)
            return values, jnp.bitwise_or.reduce(failures)

        values, failures = jax.lax.map(at_frequency, jnp.asarray(self.omegas))
        if self.targets.synthesis:
            values = self.targets.synthesis.traces(jnp.moveaxis(values, 0, -1))
        return values, scene.failure | jnp.bitwise_or.reduce(failures)

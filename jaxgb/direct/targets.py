"""Where a direct solve is read, and how its fields become Q, u or traces."""

import abc
from collections.abc import Callable
from typing import Any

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
from ..numerics.matrices import AnyArray
from ..pipeline.plan import Result, StagedPlan, any_failure
from ..pipeline.water_mask import water_fraction
from ..planning import tiling
from ..planning.sources.domain import Domain
from ..planning.sources.sizing import given_up
from ..planning.sources.survey import GUESSED_SHARE, survey_rays
from ..runtime.engines import Engine, stage
from ..runtime.programs import MILD
from ..scene.geometry import FAR_FIELD_PHASE
from ..scene.medium import medium_at
from ..scene.sources import Scene, scene_at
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


class DirectSolve(StagedPlan):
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

    @property
    def has_stages(self) -> bool:
        return False

    @abc.abstractmethod
    def solve(self, y: Any, frequency: Any, source: Any, engine: Engine) -> Result:
        """The field of a unit source on the tiles, and its failures, for these two indices."""

    def evaluate(self, y: Any, engine: Engine) -> Result:
        scene = engine.run(scene_at, self.problem, y)
        pairs = np.indices((len(self.omegas), len(self.problem.waves)), np.int32).reshape(2, -1)
        fields, failures = engine.each(
            lambda pair: self.solve(y, pair[0], pair[1], engine), pairs.T
        )
        values = engine.run(_read_out, self.targets, scene, fields)
        return values, scene.failure | any_failure(failures)


@stage("Compiling the result", MILD)
def _read_out(targets: Targets, scene: Scene, fields: Complex[Array, "solves tiles ..."]) -> Array:
    """Q or u at each frequency, or the traces of each source."""
    readout, strengths = targets.readout, scene.sources.strength
    fields = fields.reshape(-1, len(strengths), *fields.shape[1:])
    fields *= jnp.expand_dims(strengths, (0, *range(2, fields.ndim)))
    fields = fields if targets.synthesis else fields.sum(1, keepdims=True)
    fraction = water_fraction(scene.medium, readout)
    values = jax.vmap(jax.vmap(lambda u: readout.join(readout.on_tiles(u, fraction))))(fields)
    return targets.synthesis.traces(jnp.moveaxis(values, 0, -1)) if targets.synthesis else values

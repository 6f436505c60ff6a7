"""What the direct solvers for sources share.

The functions here choose the frequencies to solve at, and the `Targets`: the points at which the
field is read, in small groups called tiles. `DirectSolve` is the base of the solvers' plans. A
subclass gives the field of one source at one frequency, and the base turns those fields into Q, u
or traces.

A plan fixes its array sizes from the pilots, a few sample values of y. Q is the observable
∫|u|²ψ dx, for a window ψ.
"""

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
from ..planning.sources.sizing import trapped_ray_end_time
from ..planning.sources.survey import GUESSED_PLATEAU_FRACTION, survey_rays
from ..runtime.engines import Engine, stage
from ..runtime.programs import MILD
from ..scene.geometry import FAR_FIELD_PHASE
from ..scene.medium import medium_at
from ..scene.sources import Scene, scene_at
from ..summation.readouts import Readout
from ..summation.tiles import Tiles

# The bandwidth of |u|², in wavenumbers. It is 2 in a uniform medium, and more if the speed varies.
_BANDWIDTH_FACTOR = 2.2
# A boundary's cut through a window needs this many times the quadrature nodes in depth.
_DEPTH_REFINEMENT = 2
# Frequencies and echoes below this fraction of the peak amplitude do not contribute to a trace.
# For a frequency, the amplitude is that of the wavelet per octave.
_MIN_AMPLITUDE = 1e-3
# Unless they are trapped between two boundaries, echoes end within this many crossings of the
# domain.
_ECHO_CROSSINGS = 2.0
# The phase error in a step, in radians, for rays that only size a solve. Their phase is not used.
_SURVEY_STEP_ERROR = 1e-2
# The fraction of an input's spread by which y is moved, to see what a derivative would meet.
_NUDGE_FRACTION = 0.1


class Targets(eqx.Module):
    """Where a direct solve is read, and what is made of the values.

    Attributes:
        readout: It has the tiles, and turns the field on them into u or Q.
        separable: Whether each tile is a tensor grid. Otherwise it is a list of points.
        synthesis: For traces, how the frequencies are combined. Otherwise it is None.
    """

    readout: Readout
    separable: bool = eqx.field(static=True)
    synthesis: Synthesis | None


def last_echo(job: Job, domain: Domain) -> float:
    """Return the latest travel time that contributes to a trace.

    The step in frequency must allow for it, or a late echo would wrap round into the record.
    """
    crossing_time = _ECHO_CROSSINGS * domain.size / domain.speeds.min()
    if len(job.problem.boundaries) < 2:
        return crossing_time
    rays, samples, pilot_fans, contributes = rough_survey(
        domain, omega=1 / job.eps, cutoff=np.log(_MIN_AMPLITUDE), min_amplitude=_MIN_AMPLITUDE
    )
    # This is called for its warning, which it gives if the echoes outlast the rays.
    trapped_ray_end_time(domain, rays, samples, contributes, pilot_fans, np.inf)
    last_times = [
        source_samples.times[mask.any(1)].max(initial=0)
        for source_samples, mask in zip(samples, contributes, strict=True)
    ]
    return max(crossing_time, *last_times)


def rough_survey(domain: Domain, omega: float, cutoff: float, min_amplitude: float) -> tuple:
    """Trace coarse rays from the sources, only to size a direct solve.

    Args:
        domain: The sources and the receivers at each pilot.
        omega: The angular frequency, which sets the width of the rays' Gaussians.
        cutoff: The logarithm of the minimum amplitude at which a Gaussian contributes.
        min_amplitude: A ray stops once its reflections have reduced its amplitude to this.

    Returns:
        The rays' settings, each source's samples of its rays, the traced fans, and for each source
        a mask over (times, rays) of the samples that contribute at a receiver.
    """
    rays = domain.rays(np.array([omega]), _SURVEY_STEP_ERROR, min_amplitude)
    end_time = np.inf
    safety_factor = 1.0
    samples, pilot_fans = survey_rays(domain, rays, omega, cutoff, end_time, safety_factor)
    widths = Widths(
        # The plateau is the time that caps a Gaussian's width.
        np.full(domain.problem.dim, GUESSED_PLATEAU_FRACTION * domain.size / domain.speed)
    )
    contributes = [source_samples.near(domain, widths, omega, cutoff) for source_samples in samples]
    return rays, samples, pilot_fans, contributes


def frequencies_of(
    job: Job, last_delay: Callable[[], float]
) -> tuple[Float[np.ndarray, " count"], Synthesis | None]:
    """Return the angular frequencies to solve at, and for traces how they are combined.

    Args:
        job: What is asked of the problem.
        last_delay: It returns the latest travel time that contributes. That can be costly, so it
            is called only for traces.
    """
    if job.recording is None:
        return job.omegas, None
    frequencies, matrix = job.recording.synthesis(last_delay())
    amplitude_per_octave = abs(matrix[:, 0]) * frequencies
    keep = amplitude_per_octave > _MIN_AMPLITUDE * amplitude_per_octave.max()
    return 2 * np.pi * frequencies[keep], Synthesis.of(matrix[keep])


def min_domain_time(job: Job) -> float:
    """Return the minimum size of a domain, as a travel time: that to a source's far field."""
    omega = job.omegas.min() if job.recording is None else 1 / job.eps
    return FAR_FIELD_PHASE / omega


def nudged(problem: ProblemSnapshot, y: Float[np.ndarray, " N"]) -> Float[np.ndarray, " N"]:
    """Return a value of the inputs that is close to `y`."""
    spreads = [distribution.std or 1 for distribution in problem.inputs.values()]
    # The inputs move by unequal fractions, so that the effects of two of them cannot cancel.
    factors = np.sqrt(1 + np.arange(len(y)) / (1 + len(y)))
    return y + _NUDGE_FRACTION * np.multiply(spreads, factors)


def targets_of(
    job: Job,
    domain: Domain,
    wavenumber: float | Float[np.ndarray, " n"],
    tol: float,
    synthesis: Synthesis | None,
) -> Targets:
    """Return the targets of `job`: its points, or quadrature nodes that resolve |u|² in windows.

    Args:
        job: What is asked of the problem.
        domain: The sources and the receivers at each pilot.
        wavenumber: The maximum wavenumber of u, either one for all axes or one for each.
        tol: The tolerance of the quadrature.
        synthesis: For traces, how the frequencies are combined.
    """
    refinement = np.array([1, _DEPTH_REFINEMENT]) if domain.water else np.ones(job.problem.dim)
    bandwidth = np.tile(_BANDWIDTH_FACTOR * wavenumber * refinement, (len(job.windows), 1))
    # Tiles are kept small only to skip distant Gaussians, so here their size has no limit.
    sides = np.full(job.problem.dim, np.inf)
    readout, separable = tiling.lay_out_tiles(job, tol, sides=sides, bandwidth=bandwidth)
    return Targets(readout, separable, synthesis)


def axes_of(tile: Tiles) -> list[Float[Array, " count"]]:
    """Return the coordinates of one tile's points along each axis."""
    return [
        center + offset.ravel() for center, offset in zip(tile.center, tile.offsets, strict=True)
    ]


class DirectSolve(StagedPlan):
    """A plan that makes one solve for each frequency and each source.

    Attributes:
        problem: The problem to solve.
        omegas: The angular frequencies.
        targets: Where the field is read, and what is made of it.
    """

    problem: ProblemSnapshot
    omegas: Float[AnyArray, " frequencies"]
    targets: Targets

    def _k_squared(self, y: Array, omega: Array, x: Float[Array, "n ..."]) -> Complex[Array, "..."]:
        """Return the squared wavenumber at the points `x`, whose imaginary part attenuates."""
        medium = medium_at(self.problem, y)
        # This is Im k/Re k.
        loss = medium.loss_tangents(x.reshape(len(x), -1), omega[None] / (2 * np.pi))
        return (omega * (1 + 1j * loss.reshape(x.shape[1:])) / speed_on(self.problem, y, x)) ** 2

    def _medium_failures(self, k_squared: Complex[Array, "..."]) -> Int[Array, ""]:
        """Return the `Failure` flags for values of k² that amplify waves or are not finite."""
        # The negation lets a NaN pass, since that has its own flag.
        failure = Failure.MATERIAL.unless(~(k_squared.imag < 0))
        return failure | Failure.SPEED.unless(jnp.isfinite(k_squared))

    @property
    def has_stages(self) -> bool:
        return False

    @abc.abstractmethod
    def solve(self, y: Any, frequency: Any, source: Any, engine: Engine) -> Result:
        """Return the field of a source of unit strength on the tiles, and the `Failure` flags.

        Args:
            y: The uncertain inputs.
            frequency: An index into `omegas`.
            source: An index into the problem's sources.
            engine: What runs any stages, the separately compiled parts (`runtime/engines.py`).
        """

    def evaluate(self, y: Any, engine: Engine) -> Result:
        scene = engine.run(scene_at, self.problem, y)
        pairs = np.indices((len(self.omegas), len(self.problem.waves)), np.int32).reshape(2, -1)

        def solve_pair(pair: Int[AnyArray, "2"]) -> Result:
            frequency = pair[0]
            source = pair[1]
            return self.solve(y, frequency, source, engine)

        fields, failures = engine.each(solve_pair, pairs.T)
        values = engine.run(_read_out, self.targets, scene, fields)
        return values, scene.failure | any_failure(failures)


@stage("Compiling the result", MILD)
def _read_out(targets: Targets, scene: Scene, fields: Complex[Array, "solves tiles ..."]) -> Array:
    """Return Q or u at each frequency, or the traces of each source."""
    readout = targets.readout
    strengths = scene.sources.strength
    # From here on, the first two axes run over the frequencies and the sources.
    fields = fields.reshape(-1, len(strengths), *fields.shape[1:])
    fields *= jnp.expand_dims(strengths, (0, *range(2, fields.ndim)))
    if not targets.synthesis:
        fields = fields.sum(1, keepdims=True)
    fraction = water_fraction(scene.medium, readout)
    values = jax.vmap(jax.vmap(lambda u: readout.join(readout.on_tiles(u, fraction))))(fields)
    if targets.synthesis:
        return targets.synthesis.traces(jnp.moveaxis(values, 0, -1))
    return values

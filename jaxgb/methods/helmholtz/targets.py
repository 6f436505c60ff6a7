"""Where a direct solve is read, and how its fields become Q, u or traces."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ...model.failures import Failure
from ...model.job import Job
from ...model.problem import speed_on
from ...model.wavelets import Synthesis
from ...model.windows import tensor_axes
from ...numerics.loops import recomputed
from ...numerics.matrices import AnyArray
from ...planning import tiling
from ...planning.nodes import window_bandwidth
from ...planning.plan import Plan, Result
from ...planning.regions import Regions
from ...planning.sources.scene import Scene
from ...planning.sources.sizing import given_up
from ...planning.sources.survey import GUESSED_SHARE, survey_rays
from ...planning.sources.widths import Widths
from ...planning.water_share import water_share
from ...rays.amplitude import FAR
from ...rays.medium import medium_at
from ...rays.point import input_failures, losses, strengths
from ...runtime.checks import as_leaf
from ...summation.readouts import Readout
from ...summation.tiles import Tiles

# The bandwidth of |u|² is twice the wavenumber, and this much more where the speed varies.
_BAND_MARGIN = 2.2
# A trace needs the frequencies at which the wavelet has this share of its peak, by octave, and
# the echoes that are as loud. Except between two walls, they end in this many crossings.
_HEARD, _CROSSINGS = 1e-3, 2.0
# Radians of error in a step of a ray whose phase is not used.
_ROUGH_ERROR = 1e-2


class Targets(eqx.Module):
    """Each tile is a tensor grid, or if the readout is not `separable`, a list of points."""

    readout: Readout
    regions: Regions
    separable: bool = eqx.field(static=True)
    synthesis: Synthesis | None


def _last_echo(job: Job, scene: Scene) -> float:
    """The latest travel time that matters. A later echo would wrap round into the record."""
    direct = _CROSSINGS * scene.size / scene.speeds.min()
    if len(job.problem.boundaries) < 2:
        return direct
    omega, cutoff = 1 / job.eps, np.log(_HEARD)
    rays, heard, shot, near = rough_survey(scene, omega, cutoff, _HEARD)
    # For its warning, if the echoes outlast the rays.
    given_up(scene, rays, heard, near, shot, np.inf)
    times = [each.times[own.any(1)].max(initial=0) for each, own in zip(heard, near, strict=True)]
    return max(direct, *times)


def rough_survey(scene: Scene, omega: float, cutoff: float, faint: float) -> tuple:
    """Rays that only size a direct solve: their limits, survey and knots, and which are heard."""
    rays = scene.rays(np.array([omega]), _ROUGH_ERROR, faint)
    heard, shot = survey_rays(scene, rays, omega, cutoff, np.inf, 1.0)
    widths = Widths(np.full(scene.problem.dim, GUESSED_SHARE * scene.size / scene.speed))
    return rays, heard, shot, [each.near(scene, widths, omega, cutoff) for each in heard]


def frequencies_of(job: Job, scene: Scene) -> tuple[Float[np.ndarray, " count"], Synthesis | None]:
    """The angular frequencies to solve at, and for traces how they are put together."""
    if job.recording is None:
        return job.omegas, None
    frequencies, matrix = job.recording.synthesis(_last_echo(job, scene))
    sizes = abs(matrix[:, 0]) * frequencies
    kept = sizes > _HEARD * sizes.max()
    return 2 * np.pi * frequencies[kept], Synthesis.of(matrix[kept])


def least_size(job: Job) -> float:
    """Of a scene, as a time."""
    return FAR / (job.omegas.min() if job.recording is None else 1 / job.eps)


def targets_of(
    job: Job, scene: Scene, wavenumber: float, tol: float, synthesis: Synthesis | None
) -> Targets:
    regions = jax.tree.map(as_leaf, Regions.of(scene.regions))
    if job.windows:
        own = [window_bandwidth(window, tol) for window in job.windows]
        # A wall's cut through a window needs twice the nodes.
        factors = np.array([1, 2]) if scene.water else np.ones(job.problem.dim)
        bands = np.array(
            [_BAND_MARGIN * wavenumber * factors + (0 if k is None else k) for k in own]
        )
        nodes = bands * np.ptp(scene.regions, axis=2) / (2 * np.pi)
        tiling.require_points(nodes.prod(1).sum(), "Use a smaller window.")
        readout = tiling.integrals(job.windows, np.ones(bands.shape), bands, tol)[0]
        return Targets(readout, regions, True, None)
    if job.recording is None and (axes := tensor_axes(job.points)):
        return Targets(
            tiling.grid_values(axes, np.array([len(x) for x in axes])), regions, True, None
        )
    return Targets(tiling.point_values(np.asarray(job.points)), regions, False, synthesis)


def axes_of(tile: Tiles) -> list[Float[Array, " count"]]:
    """One tile's coordinates on each axis."""
    return [
        center + offset.ravel() for center, offset in zip(tile.center, tile.offsets, strict=True)
    ]


class DirectSolve(Plan):
    """One solve for each frequency and each source."""

    problem: Any = eqx.field(static=True)
    omegas: Float[AnyArray, " frequencies"]
    targets: Targets

    def _squares(self, y: Array, omega: Array, x: Float[Array, "n ..."]) -> Complex[Array, "..."]:
        """k²."""
        loss = losses(self.problem, y, x.reshape(len(x), -1), omega[None] / (2 * np.pi))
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
        share = water_share(medium_at(self.problem, y), readout, self.targets.regions)
        weights = strengths(self.problem, y).reshape(-1, *[1] * len(readout.tiles.shape))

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
        return values, input_failures(self.problem, y) | jnp.bitwise_or.reduce(failures)

"""The time of the first arrival, for each listed pair of a source and a receiver."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..model.failures import Failure
from ..model.problem import ProblemSnapshot
from ..numerics.loops import in_blocks
from ..numerics.matrices import AnyArray
from ..rays.least_time.contest import Accuracy, FirstPaths, quickest
from ..rays.least_time.fermat import Rays, least_time, time_along
from ..rays.least_time.search import Routes, SearchSize, find_routes
from ..rays.least_time.spans import DEGREE
from ..runtime import devices, jets
from ..runtime.engines import Engine, HostEngine, stage, take
from ..runtime.memory import in_precision
from ..runtime.programs import COLD, MILD
from ..scene.medium import Medium, material_failures, medium_at
from ..scene.sources import positions
from .plan import Cost, Result, StagedPlan

# Pairs that a CPU takes at once: in the search, whose lattices then fit its cache; in the contest,
# which then has enough routes to fill its batches; and in the integrals along the rays.
_SEARCH_PAIRS, _CONTEST_PAIRS, _TIME_PAIRS = 8, 16, 64
# A GPU takes as many pairs as fit in so many bytes.
_GPU_BYTES = 2**29
# The work on one node of a lattice, and on one point of a path.
_BYTES_PER_NODE, _BYTES_PER_POINT = 100, 700
# Speeds that differ by this fraction bend no ray out of its plane.
_SAME_SPEED = 1e-9


class Stations(NamedTuple):
    """Where the pairs are.

    Attributes:
        sources: Their places, or None if the problem's sources must be asked, as they move with y.
        probes: Points at which the highest speed is sought.
        allowance: How far a station may be outside the water.
    """

    sources: Float[AnyArray, "n sources"] | None
    receivers: Float[AnyArray, "n receivers"]
    probes: Float[AnyArray, "n probes"]
    allowance: Float[AnyArray, ""]

    def sources_at(self, problem: ProblemSnapshot, y: Array) -> Float[Array, "n sources"]:
        return positions(problem, y) if self.sources is None else jnp.asarray(self.sources)


class Survey(NamedTuple):
    """The problem at one y. Its stations are the sources, and then the receivers.

    Attributes:
        heights: How far each station is below the water, or with a minus sign above it.
        is_planar: Whether every ray stays in a vertical plane: in 2D, or in level layers.
    """

    medium: Medium
    sources: Float[AnyArray, "n sources"]
    speeds: Float[AnyArray, " stations"]
    heights: Float[AnyArray, " stations"]
    max_speed: Float[AnyArray, ""]
    is_planar: Bool[AnyArray, ""]
    failure: Int[AnyArray, ""]


class FirstTimes(StagedPlan):
    """
    Attributes:
        pairs: The source's index and the receiver's, for each distinct path.
        order: The path of each result.
        lattice_tol: The relative difference that the search's time may have from the ray's.
    """

    problem: ProblemSnapshot
    stations: Stations
    pairs: Int[AnyArray, "2 paths"]
    order: Int[AnyArray, " results"]
    accuracy: Accuracy
    lattice_tol: Float[AnyArray, ""]
    search: SearchSize = eqx.field(static=True)
    spans: int = eqx.field(static=True)

    def evaluate(self, y: Any, engine: Engine) -> Result:
        survey = engine.run(survey_at, self.problem, self.stations, y)
        paths, failure = self.paths(engine, survey)
        rays = take(survey.sources, self.pairs[0]), Rays(paths.points, paths.contact)
        return engine.map(_times, (survey.medium,), rays)[self.order], failure

    def paths(self, engine: Engine, survey: Survey) -> tuple[FirstPaths, Int[AnyArray, ""]]:
        """They have no derivatives."""
        medium, sources, _, _, max_speed, is_planar, failure = jets.detached(survey)
        ends = sources[:, self.pairs[0]], self.stations.receivers[:, self.pairs[1]]
        routes = engine.map(_routes, (medium, self.search, max_speed), ends)
        paths = engine.map(
            _contest, (medium, self.spans, self.search.directions, self.accuracy), routes
        )
        failure = failure | Failure.LATTICE.unless(is_planar | (self.search.directions > 1))
        failure |= Failure.SPEED.unless(paths.time < np.inf)
        failure |= Failure.SPANS.unless(paths.error <= self.accuracy.tol * paths.time)
        gap = abs(paths.lattice_time - paths.time)
        return paths, failure | Failure.LATTICE.unless(gap / self.lattice_tol <= paths.time)

    @property
    def has_jacobian(self) -> bool:
        return True

    def linearise(self, y: Float[np.ndarray, " N"], engine: HostEngine) -> tuple[Any, Any, Any]:
        paths, failure = self.paths(engine, engine.run(survey_at, self.problem, self.stations, y))
        items = self.pairs[0], Rays(paths.points, paths.contact)
        times, gradients = engine.map(_gradients, (self.problem, self.stations, y), items)
        return times[self.order], gradients.T[self.order], failure

    @property
    def cost(self) -> Cost:
        (n, _), count, routes = (
            self.stations.receivers.shape,
            self.pairs.shape[1],
            self.search.routes,
        )
        points = DEGREE * self.spans + 1
        kept = 8 * count * (n * routes * (self.search.columns + 1) + 2 * (n + 1) * points)
        searching, bending = (
            _search_bytes(self.search),
            _contest_bytes(self.search.directions, routes, self.spans),
        )
        work = max(
            min(_at_once(_SEARCH_PAIRS, searching), count) * searching,
            min(_at_once(_CONTEST_PAIRS, bending), count) * bending,
        )
        return Cost(in_precision(kept + work), count)


def _search_bytes(size: SearchSize) -> int:
    return _BYTES_PER_NODE * size.nodes


def _contest_bytes(directions: int, routes: int, spans: int) -> int:
    """A CPU bends few of the routes at once."""
    return _BYTES_PER_POINT * directions**2 * DEGREE * spans * (routes if devices.is_gpu() else 1)


def _at_once(cpu_pairs: int, pair_bytes: int) -> int:
    return max(_GPU_BYTES // pair_bytes, 1) if devices.is_gpu() else cpu_pairs


@stage("Compiling the survey", COLD)
def survey_at(problem: ProblemSnapshot, stations: Stations, y: Float[Array, " N"]) -> Survey:
    medium, sources = medium_at(problem, y), stations.sources_at(problem, y)
    fixed, x = jets.detached((medium, jnp.concatenate([sources, stations.receivers], 1)))
    count = x.shape[1]
    wet = fixed.into_water(jnp.concatenate([x, stations.probes], 1))
    speeds, heights = fixed.speeds(wet), x[-1] - wet[-1, :count]
    is_physical = (speeds > 0) & (speeds < np.inf)
    is_off_axis = problem.cylindrical & sources[0].any()
    failure = Failure.PLACE.unless((abs(heights) <= stations.allowance) & ~is_off_axis)
    failure |= Failure.SPEED.unless(is_physical[:count]) | material_failures(problem, y)
    max_speed = jnp.where(is_physical, speeds, 0).max()
    is_planar = jnp.array(len(x) == 2)
    if len(x) == 3 and not fixed.boundaries:
        elsewhere = fixed.speeds(wet.at[:2].set(wet[:2, ::-1]))
        is_planar = jnp.allclose(elsewhere, speeds, _SAME_SPEED, 0, equal_nan=True)
    return Survey(medium, sources, speeds[:count], heights, max_speed, is_planar, failure)


@stage("Compiling the search", MILD, block=_SEARCH_PAIRS)
def _routes(medium: Medium, size: SearchSize, max_speed: Array, ends: tuple) -> Routes:
    width = _at_once(_SEARCH_PAIRS, _search_bytes(size))
    return in_blocks(lambda ends: find_routes(medium, size, max_speed, *ends), ends, width)


@stage("Compiling the rays", MILD, block=_CONTEST_PAIRS)
def _contest(
    medium: Medium, spans: int, directions: int, accuracy: Accuracy, routes: Routes
) -> FirstPaths:
    width = _at_once(_CONTEST_PAIRS, _contest_bytes(directions, len(routes.delay), spans))
    return in_blocks(
        lambda routes: quickest(medium, spans, directions, accuracy, routes), routes, width
    )


@stage("Compiling the times", MILD, block=_TIME_PAIRS)
def _times(medium: Medium, items: tuple[Array, Rays]) -> Float[Array, " pairs"]:
    return least_time((medium, items[0]), items[1])


@stage("Compiling the derivatives", MILD, block=_TIME_PAIRS)
def _gradients(
    problem: ProblemSnapshot, stations: Stations, y: Array, items: tuple[Array, Rays]
) -> tuple[Float[Array, " pairs"], Float[Array, "N pairs"]]:
    """Reverse mode along each ray by itself, so that a row costs one ray, whatever N is."""

    def time_of(y: Array, source: Array, ray: Rays) -> Array:
        place, rays = stations.sources_at(problem, y)[:, source], take(ray, None)
        return time_along(medium_at(problem, y), place[:, None], rays)[0]

    return jax.vmap(jax.value_and_grad(time_of), (None, 0, -1), -1)(y, *items)

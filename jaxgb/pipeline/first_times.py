"""Find the time of the first arrival, for each listed pair of a source and a receiver.

By Fermat's principle it is the least time of any path. The plan `FirstTimes` joins four stages,
whose mathematics is in `rays.least_time`.

1. `survey_at` takes y to the medium, and checks the stations (the sources and the receivers).
2. `_routes` searches a lattice between each pair for a few candidate routes.
3. `_contest` bends those routes into rays, and keeps the quickest.
4. `_times` integrates along that ray. Only this stage carries derivatives to the result.

A plan is a function of y with fixed array sizes (`plan`), and an `Engine` runs its separately
compiled stages (`runtime.engines`). `jets.detached` drops a value's derivatives in y.
"""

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
from ..runtime.engines import Engine, HostEngine, stage
from ..runtime.indexing import take
from ..runtime.memory import in_precision
from ..runtime.programs import COLD, MILD
from ..scene.medium import Medium, material_failures, medium_at
from ..scene.sources import positions
from .plan import Cost, Result, StagedPlan

# A CPU searches this many pairs at once, so that their lattices fit its cache.
_SEARCH_PAIRS = 8
# It bends the routes of this many pairs at once, which is enough to fill the contest's batches.
_CONTEST_PAIRS = 16
# It integrates along the rays of this many pairs at once, since each takes little work.
_TIME_PAIRS = 64
# A GPU takes as many pairs at once as fit in this many bytes.
_GPU_BYTES = 2**29
# The working memory for one node of the search's lattice.
_BYTES_PER_NODE = 100
# The working memory for one point of a path that is being bent.
_BYTES_PER_POINT = 700
_FLOAT64_BYTES = 8
# Speeds that differ by no more than this fraction bend no ray out of its plane.
_SAME_SPEED_RTOL = 1e-9


class Stations(NamedTuple):
    """Where the sources and the receivers are.

    Attributes:
        sources: The sources' positions, or None if they move with y and so come from the problem.
        receivers: The receivers' positions.
        probes: Points at which the maximum speed is sought.
        allowance: How far a station may be outside the water.
    """

    sources: Float[AnyArray, "n sources"] | None
    receivers: Float[AnyArray, "n receivers"]
    probes: Float[AnyArray, "n probes"]
    allowance: Float[AnyArray, ""]

    def sources_at(self, problem: ProblemSnapshot, y: Array) -> Float[Array, "n sources"]:
        """Return the sources' positions at y."""
        return positions(problem, y) if self.sources is None else jnp.asarray(self.sources)


class Survey(NamedTuple):
    """The problem at one y. Its stations are the sources, and then the receivers.

    Attributes:
        medium: The medium and its boundaries.
        sources: The sources' positions.
        speeds: The speed at each station.
        depths_outside_water: How far each station is below the water. It is negative above it.
        max_speed: The maximum speed at the stations and the probes.
        is_planar: Whether every ray stays in a vertical plane. That is so in 2D, and in a
            range-independent medium.
        failure: The flags for a misplaced station, or for an unphysical speed or material.
    """

    medium: Medium
    sources: Float[AnyArray, "n sources"]
    speeds: Float[AnyArray, " stations"]
    depths_outside_water: Float[AnyArray, " stations"]
    max_speed: Float[AnyArray, ""]
    is_planar: Bool[AnyArray, ""]
    failure: Int[AnyArray, ""]


class FirstTimes(StagedPlan):
    """The plan for the times of first arrivals.

    Attributes:
        problem: The medium, and the sources if they move with y.
        stations: Where the sources and the receivers are.
        pairs: The source's index and the receiver's, for each distinct path.
        order: The index of each result's path.
        accuracy: The relative errors that are allowed in the bending.
        lattice_tol: The relative difference that the search's time may have from the ray's.
        search: The sizes of the search.
        spans: The number of cubic spans that make up a ray.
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
        sources = take(survey.sources, self.pairs[0])
        rays = Rays(paths.points, paths.contact)
        times = engine.map(_times, (survey.medium,), (sources, rays))
        return times[self.order], failure

    def paths(self, engine: Engine, survey: Survey) -> tuple[FirstPaths, Int[AnyArray, ""]]:
        """Return the quickest path of each pair, without derivatives, and the failures."""
        survey = jets.detached(survey)
        sources = survey.sources[:, self.pairs[0]]
        receivers = self.stations.receivers[:, self.pairs[1]]
        shared = (survey.medium, self.search, survey.max_speed)
        routes = engine.map(_routes, shared, (sources, receivers))
        shared = (survey.medium, self.spans, self.search.directions, self.accuracy)
        paths = engine.map(_contest, shared, routes)

        # A search in one vertical plane is valid only if the rays stay in it.
        search_covers_rays = survey.is_planar | (self.search.directions > 1)
        failure = survey.failure | Failure.LATTICE.unless(search_covers_rays)
        failure |= Failure.SPEED.unless(paths.time < np.inf)
        failure |= Failure.SPANS.unless(paths.error <= self.accuracy.tol * paths.time)
        lattice_error = abs(paths.lattice_time - paths.time)
        failure |= Failure.LATTICE.unless(lattice_error / self.lattice_tol <= paths.time)
        return paths, failure

    @property
    def has_jacobian(self) -> bool:
        return True

    def linearise(self, y: Float[np.ndarray, " N"], engine: HostEngine) -> tuple[Any, Any, Any]:
        survey = engine.run(survey_at, self.problem, self.stations, y)
        paths, failure = self.paths(engine, survey)
        items = (self.pairs[0], Rays(paths.points, paths.contact))
        times, gradients = engine.map(_gradients, (self.problem, self.stations, y), items)
        return times[self.order], gradients.T[self.order], failure

    @property
    def cost(self) -> Cost:
        dim = self.stations.receivers.shape[0]
        pair_count = self.pairs.shape[1]
        search = self.search

        # Every pair keeps its routes and its ray.
        route_numbers = dim * search.routes * (search.columns + 1)
        points_per_ray = DEGREE * self.spans + 1
        ray_numbers = 2 * (dim + 1) * points_per_ray
        kept_bytes = _FLOAT64_BYTES * pair_count * (route_numbers + ray_numbers)

        # The search and the contest run in turn, each on a few pairs at once.
        search_bytes = _search_bytes(search)
        contest_bytes = _contest_bytes(search.directions, search.routes, self.spans)
        working_bytes = max(
            min(_pairs_at_once(_SEARCH_PAIRS, search_bytes), pair_count) * search_bytes,
            min(_pairs_at_once(_CONTEST_PAIRS, contest_bytes), pair_count) * contest_bytes,
        )
        return Cost(in_precision(kept_bytes + working_bytes), pair_count)


def _search_bytes(size: SearchSize) -> int:
    """Return the working memory for the search between one pair."""
    return _BYTES_PER_NODE * size.nodes


def _contest_bytes(directions: int, routes: int, spans: int) -> int:
    """Return the working memory for bending one pair's routes."""
    # A CPU bends few of the routes at once.
    routes_at_once = routes if devices.is_gpu() else 1
    return _BYTES_PER_POINT * directions**2 * DEGREE * spans * routes_at_once


def _pairs_at_once(cpu_pairs: int, bytes_per_pair: int) -> int:
    return max(_GPU_BYTES // bytes_per_pair, 1) if devices.is_gpu() else cpu_pairs


@stage("Compiling the survey", COLD)
def survey_at(problem: ProblemSnapshot, stations: Stations, y: Float[Array, " N"]) -> Survey:
    """Return the medium and the sources at y, and check the stations there."""
    medium = medium_at(problem, y)
    sources = stations.sources_at(problem, y)

    # The checks need no derivatives.
    station_positions = jnp.concatenate([sources, stations.receivers], 1)
    fixed_medium, station_positions = jets.detached((medium, station_positions))
    dim, station_count = station_positions.shape
    in_water = fixed_medium.into_water(jnp.concatenate([station_positions, stations.probes], 1))
    speeds = fixed_medium.speeds(in_water)
    depths_outside_water = station_positions[-1] - in_water[-1, :station_count]

    is_physical = (speeds > 0) & (speeds < np.inf)
    is_off_axis = problem.cylindrical & sources[0].any()
    failure = Failure.PLACE.unless((abs(depths_outside_water) <= stations.allowance) & ~is_off_axis)
    failure |= Failure.SPEED.unless(is_physical[:station_count]) | material_failures(problem, y)
    max_speed = jnp.where(is_physical, speeds, 0).max()

    is_planar = jnp.array(dim == 2)
    if dim == 3 and not fixed_medium.boundaries:
        # In a range-independent medium, the points can swap their horizontal positions without a
        # change in their speeds.
        swapped = in_water.at[:2].set(in_water[:2, ::-1])
        is_planar = jnp.allclose(
            fixed_medium.speeds(swapped), speeds, rtol=_SAME_SPEED_RTOL, atol=0, equal_nan=True
        )
    return Survey(
        medium=medium,
        sources=sources,
        speeds=speeds[:station_count],
        depths_outside_water=depths_outside_water,
        max_speed=max_speed,
        is_planar=is_planar,
        failure=failure,
    )


@stage("Compiling the search", MILD, block=_SEARCH_PAIRS)
def _routes(
    medium: Medium, size: SearchSize, max_speed: Array, ends: tuple[Array, Array]
) -> Routes:
    """Return the candidate routes between the `ends`, which are the sources and the receivers."""

    def search_block(block: tuple[Array, Array]) -> Routes:
        sources, receivers = block
        return find_routes(medium, size, max_speed, sources, receivers)

    return in_blocks(search_block, ends, _pairs_at_once(_SEARCH_PAIRS, _search_bytes(size)))


@stage("Compiling the rays", MILD, block=_CONTEST_PAIRS)
def _contest(
    medium: Medium, spans: int, directions: int, accuracy: Accuracy, routes: Routes
) -> FirstPaths:
    """Bend each pair's routes into rays, and return the quickest."""

    def bend_block(block: Routes) -> FirstPaths:
        return quickest(medium, spans, directions, accuracy, block)

    bytes_per_pair = _contest_bytes(directions, len(routes.delay), spans)
    return in_blocks(bend_block, routes, _pairs_at_once(_CONTEST_PAIRS, bytes_per_pair))


@stage("Compiling the times", MILD, block=_TIME_PAIRS)
def _times(medium: Medium, items: tuple[Array, Rays]) -> Float[Array, " pairs"]:
    """Return the time along each ray. The `items` are the sources' positions and the rays."""
    sources, rays = items
    return least_time((medium, sources), rays)


@stage("Compiling the derivatives", MILD, block=_TIME_PAIRS)
def _gradients(
    problem: ProblemSnapshot, stations: Stations, y: Array, items: tuple[Array, Rays]
) -> tuple[Float[Array, " pairs"], Float[Array, "N pairs"]]:
    """Return each ray's time and its gradient. The `items` are the sources' indices and the rays.

    Reverse mode runs along each ray by itself, so that a row of the Jacobian costs one ray for any
    number of inputs.
    """

    def time_of(y: Array, source_index: Array, ray: Rays) -> Array:
        source = stations.sources_at(problem, y)[:, source_index]
        batch_of_one = take(ray, None)
        return time_along(medium_at(problem, y), source[:, None], batch_of_one)[0]

    source_indices, rays = items
    for_all_rays = jax.vmap(jax.value_and_grad(time_of), in_axes=(None, 0, -1), out_axes=-1)
    return for_all_rays(y, source_indices, rays)

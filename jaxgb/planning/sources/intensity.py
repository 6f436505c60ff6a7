"""Plan the incoherent transmission loss of a long sea from the flux of its rays.

A sum of Gaussians costs more as the frequency rises, and the flux of rays does not. So past a
number of wavelengths, `plan_ray_intensity` takes over from the Gaussians. Its rays march from gate
to gate, where a gate is a vertical line on which receivers lie. A coarse fan is marched first, at a
few pilots (values of y that stand for the inputs' range). It shows which directions carry the
energy, whether rays come back, and how many legs of the march they need.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
import scipy
from jaxtyping import Float

from ...model.job import Job
from ...model.source import Source
from ...model.windows import Grid
from ...numerics.loops import occurrences
from ...numerics.matrices import squared_modulus
from ...numerics.packing import pad_to, rounded_count
from ...pipeline.ray_intensity import MAX_RETURNED_ENERGY, Bundle, RayIntensity
from ...rays.marching.course import Departure, Gates, Status
from ...rays.marching.follow import LEG_STRIDES, STRIDE, HostMarch
from ...runtime.checks import as_leaf
from ...runtime.engines import HostEngine, on_host
from ...scene.sources import scene_on_host
from ..tolerances import tolerance
from . import directions
from .attenuation import loss_nodes
from .directions import Directions
from .domain import Domain, survey_domain
from .marching import marching_bounds

# Gaussians need about thirty points for each wavelength of range. Past this many, rays take over.
_MIN_WAVELENGTHS = 4000
# The default `tol` is that of the Gaussians' field in a sea.
_DEFAULT_TOL = 3e-3
# Each source has about this many rays at the default `tol`. The number goes as 1/√tol.
_DEFAULT_RAYS = 1024
# No two rays are further apart than this, in radians, even where the pilots carried no energy.
_MAX_ANGULAR_STEP = 0.02
# To keep planning cheap, the coarse fan has this many rays for each source,
_PILOT_RAYS = 256
# and is marched at no more than this many pilots.
_MAX_PILOTS = 5
# The density of rays is the maximum over this many pilot rays, so that it covers the directions
# between them.
_DENSITY_FILTER_RAYS = 5
# Rays go in bundles of this size, so that compiled code does not depend on their number.
_BUNDLE_SIZE = 256
# For the same reason, the receivers' depths on a gate are padded to a multiple of this.
_DEPTHS_MULTIPLE = 8
# An intensity needs no phase, so its rays' steps may have this large an error.
_STEP_ERROR = 1e-6
# A ray stops once its reflections leave it an amplitude of `tol` over this, which adds nothing.
_AMPLITUDE_MARGIN = 10
# Rays run along a gate that is at a source's own range. So a gate is at least this fraction of the
# water's depth from the sources.
_MIN_GATE_GAP_FRACTION = 0.02
# Rays between the pilots may bring back this many times more energy to a gate.
_RETURNED_MARGIN = 2
# They may also need this many times more legs,
_LEGS_MARGIN = 1.5
# and short ones, which that margin hardly helps, this many more.
_SPARE_LEGS = 8


class _PilotSurvey(NamedTuple):
    """What a march of the coarse fan shows.

    Attributes:
        energy_fractions: Each ray's largest fraction of the energy at any gate.
        returned_energy: The maximum energy that passes a gate for the second time.
        trapped_energy: The maximum energy that passes a gate for the third time.
        legs: The maximum number of legs that a ray needs.
    """

    energy_fractions: Float[np.ndarray, "bundles rays"]
    returned_energy: float
    trapped_energy: float
    legs: float


def plan_ray_intensity(
    job: Job, ys: np.ndarray, safety_factor: float, tol: float | None
) -> RayIntensity | None:
    """Return a plan from the flux of rays, or None if the job should be left to Gaussians.

    That choice and the fans are made once for a job, so that a later plan has the same model.

    Args:
        job: The problem, its frequencies and its receivers.
        ys: The pilots.
        safety_factor: 1 at first, and larger after a plan has failed its checks.
        tol: The tolerance, or None for the default.
    """
    if job.coherent or job.points is None or len(job.problem.boundaries) < 2:
        return None
    domain = survey_domain(job, ys)
    wavelengths = np.ptp(domain.hull[0]) * max(job.frequencies) / domain.speed
    if not job.choices.once("ray_intensity", lambda: bool(wavelengths > _MIN_WAVELENGTHS)):
        return None
    tol = tolerance(tol, _DEFAULT_TOL)

    sources = job.problem.waves
    pilot_fans = [directions.even_fan(source, dim=2, count=_PILOT_RAYS) for source in sources]
    pilot_plan = _plan_for_fans(job, domain, pilot_fans, tol)
    pilots = np.unique(np.linspace(0, len(ys) - 1, _MAX_PILOTS).astype(int))
    surveys = [_survey(pilot_plan, y) for y in domain.ys[pilots]]
    # Each field takes its maximum over the pilots.
    worst = _PilotSurvey(*(np.max(values, 0) for values in zip(*surveys, strict=True)))
    # The plan has room for one pass of each gate in each direction.
    if job.choices.once(
        "rays_are_trapped", lambda: bool(worst.trapped_energy > MAX_RETURNED_ENERGY)
    ):
        return None

    def graded_fans() -> list[Directions]:
        ray_count = _DEFAULT_RAYS * np.sqrt(_DEFAULT_TOL / tol)
        source_of_bundle = np.asarray(pilot_plan.bundles.source)
        fans = []
        for index, (source, pilot_fan) in enumerate(zip(sources, pilot_fans, strict=True)):
            energy_fractions = worst.energy_fractions[source_of_bundle == index].ravel()
            fans.append(_graded_fan(source, pilot_fan, energy_fractions, ray_count))
        return fans

    plan = _plan_for_fans(job, domain, job.choices.once("intensity_fans", graded_fans), tol)
    rays_may_return = (
        worst.returned_energy > MAX_RETURNED_ENERGY / _RETURNED_MARGIN or safety_factor > 1
    )
    max_legs = rounded_count(int(_LEGS_MARGIN * safety_factor**2 * worst.legs) + _SPARE_LEGS)
    return dataclasses.replace(plan, ways=2 if rays_may_return else 1, max_legs=max_legs)


def _graded_fan(
    source: Source, pilot_fan: Directions, energy_fractions: np.ndarray, ray_count: float
) -> Directions:
    """Return about `ray_count` rays, whose density goes as the root of the `energy_fractions`."""
    # The fractions are padded to whole bundles.
    pilot_density = np.sqrt(energy_fractions[: len(pilot_fan.step)])
    pilot_density = scipy.ndimage.maximum_filter1d(pilot_density, _DENSITY_FILTER_RAYS)
    pilot_density *= ray_count / (pilot_density @ pilot_fan.step or 1)
    angles = directions.circle_angles()
    density = np.interp(angles, pilot_fan.angles, pilot_density, period=2 * np.pi)
    density[directions.pattern_of(source, directions.on_circle(angles)) == 0] = 0
    fan = directions.graded_circle(1 / np.maximum(density, 1 / _MAX_ANGULAR_STEP))
    return fan.take(directions.pattern_of(source, fan.vectors) != 0)


def _plan_for_fans(job: Job, domain: Domain, fans: list[Directions], tol: float) -> RayIntensity:
    """Return a plan with one fan for each source. Its `ways` and `max_legs` are not yet sized."""
    assert domain.water is not None
    points = job.points.points if isinstance(job.points, Grid) else np.asarray(job.points)
    points = points.reshape(-1, 2)

    # A receiver that is too close in range to a source is read at a gate beside it.
    gap = _MIN_GATE_GAP_FRACTION * domain.water.depth
    read_ranges = points[:, 0]
    for source_range in domain.positions[0, 0]:
        is_too_close = abs(read_ranges - source_range) < gap
        beside_source = source_range + np.where(read_ranges < source_range, -gap, gap)
        read_ranges = np.where(is_too_close, beside_source, read_ranges)
    # Each receiver has its gate, and its rank among that gate's receivers.
    gate_ranges, gate = np.unique(as_leaf(read_ranges), return_inverse=True)
    rank = occurrences(gate)
    depth_count = _DEPTHS_MULTIPLE * (rank.max() // _DEPTHS_MULTIPLE + 1)
    depths = np.zeros((depth_count, len(gate_ranges)))
    depths[rank, gate] = points[:, 1]

    bounds = marching_bounds(domain, min_amplitude=tol / _AMPLITUDE_MARGIN, step_error=_STEP_ERROR)
    nodes, basis = loss_nodes(job.problem, np.array(job.frequencies))
    return RayIntensity(
        problem=job.problem,
        bounds=bounds._replace(escape_ranges=bounds.escape_ranges + as_leaf([-gap, gap])),
        bundles=_bundles(job, fans),
        gates=Gates.at(gate_ranges),
        ranges=gate_ranges,
        depths=as_leaf(depths),
        places=(rank * len(gate_ranges) + gate).astype(np.int32),
        receivers=as_leaf(points.T),
        omegas=as_leaf(job.omegas),
        loss_frequencies=nodes,
        basis=basis,
        ways=2,
        max_legs=1,
    )


def _bundles(job: Job, fans: list[Directions]) -> Bundle:
    """Cut each source's fan into bundles of one size, and stack them. Padding has no weight."""
    bundles = []
    for index, (source, fan) in enumerate(zip(job.problem.waves, fans, strict=True)):
        weights = squared_modulus(directions.pattern_of(source, fan.vectors))
        for first in range(0, len(weights), _BUNDLE_SIZE):
            rays = slice(first, first + _BUNDLE_SIZE)
            bundle = Bundle(
                source=np.int32(index),
                direction=as_leaf(pad_to(fan.vectors[..., rays], (_BUNDLE_SIZE,), last=True)),
                cell=as_leaf(pad_to(fan.measure[rays], (_BUNDLE_SIZE,), last=True)),
                weight=as_leaf(pad_to(weights[rays], (_BUNDLE_SIZE,), "constant")),
            )
            bundles.append(bundle)
    return jax.tree.map(lambda *arrays: np.stack(arrays), *bundles)


def _survey(plan: RayIntensity, y: Float[np.ndarray, " N"]) -> _PilotSurvey:
    """March the plan's rays at one y, and measure their passes through the gates."""
    scene = scene_on_host(plan.problem, y)
    bundles = plan.bundles
    ray_count = bundles.cell.size
    weight = bundles.weight.ravel()
    departure = Departure(
        origin=scene.sources.position[:, np.repeat(bundles.source, _BUNDLE_SIZE)],
        direction=np.concatenate(bundles.direction, 1),
        # The rays of the padding never move.
        end_time=as_leaf(np.where(weight > 0, np.inf, 0)),
    )

    def march_and_record(engine: HostEngine) -> tuple:
        """Return the rays at their ends, and for each round, the passes through a gate."""
        march = HostMarch(engine, plan.course(scene.medium), departure)
        passes = []
        for running, rays in march.rounds():
            is_at_gate = rays.status == Status.AT_GATE
            # The sum broadcasts the indices of the running rays to the shape of their states.
            ray_index = running + 0 * rays.gate
            passes.append(
                (
                    ray_index[is_at_gate],
                    rays.gate[is_at_gate],
                    squared_modulus(rays.gain)[is_at_gate],
                )
            )
        return march.rays, passes

    final_rays, passes = on_host(march_and_record)
    # Each of these has one entry for each pass of a ray through a gate.
    ray, gate, squared_gain = map(np.concatenate, zip(*passes, strict=True))
    earlier_passes = occurrences(ray * len(plan.ranges) + gate)

    # Each source is counted apart, or the limits would tighten as sources are added.
    source_and_gate = bundles.source[ray // _BUNDLE_SIZE] * len(plan.ranges) + gate

    def max_energy_at_a_gate(is_counted: np.ndarray) -> float:
        energies = np.bincount(source_and_gate, squared_gain * is_counted, minlength=1)
        return energies.max() / _BUNDLE_SIZE

    energy = squared_gain * weight[ray] * bundles.cell.ravel()[ray]
    gate_energy = np.bincount(gate, energy).clip(np.finfo(float).tiny)
    energy_fractions = np.zeros(ray_count)
    np.maximum.at(energy_fractions, ray, energy / gate_energy[gate])
    # A leg ends at each gate, and a bounce waits for the end of its stride.
    attempts = final_rays.tally.attempts + STRIDE * sum(final_rays.bounces)
    legs = attempts / (STRIDE * LEG_STRIDES) + np.bincount(ray, minlength=ray_count)
    return _PilotSurvey(
        energy_fractions=energy_fractions.reshape(bundles.cell.shape),
        returned_energy=max_energy_at_a_gate(earlier_passes == 1),
        trapped_energy=max_energy_at_a_gate(earlier_passes == 2),
        legs=legs.max(),
    )

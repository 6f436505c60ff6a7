"""Size the lattice of all the sources, and set the limits that it is checked against at each y.

The lattice is the set of points (direction, time) on the rays, each of which carries one Gaussian.
`layout` makes that of one source. This module finds what the sources share, which is when trapped
rays are given up and which offsets the rays have, and joins the layouts into a `SourceLattice`.

Offsets are small steps across a ray, by which further rays start beside the source. The length
`SourceRays.side` sets how far they spread, and is 0 if there are none.

Pilot rays are a coarse fan at each pilot, a sample value of y from which array sizes are planned.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ...beams.sources import SourceModel
from ...beams.widths import Widths
from ...launch.point import Layout, Nodes, SourceRays, TakeOff
from ...numerics.packing import rounded_count
from ...numerics.points import mesh
from ...pipeline.source_rays import SourceLattice
from ...runtime.checks import as_leaf, warn
from ...scene.geometry import geometry_of
from ...summation.regions import Regions
from .band import Band
from .domain import Domain
from .lattice_spec import LatticeSpec
from .layout import lay_out, stack_layouts
from .pilots import ATTEMPTS_MARGIN, PilotFan, attempts_for
from .regimes import regime_of
from .survey import PilotSamples, visited_box

# A ray has room for this many touches of the boundaries, beyond the margin on the pilots' count.
_SPARE_TOUCHES = 4
# Rays between the pilots go further. So they end this fraction of the domain beyond the furthest
# place that a pilot ray reached before its last contribution.
_BOX_MARGIN = 0.15
# The chords between a ray's steps fall short of its path. So it counts as given up if they add up
# to this fraction of the maximum length.
_GIVEN_UP_LENGTH_FRACTION = 0.98

# The check at each y allows this many times the amplitude that the pilots alias,
_ALIASING_MARGIN = 2
# and in any case this many times `tol`.
_ALLOWED_TOL_MULTIPLE = 100
# This fraction of the energy may be unresolved, or given up, without a warning.
_MAX_LOST_ENERGY = 0.05

# Offsets reach this many standard deviations, past which lies 3e-4 of their weight in 2D and 1.5e-3
# in 3D.
_OFFSET_DEVIATIONS = 3.6
# Their step is at least this many standard deviations, which bounds their number.
_MIN_OFFSET_STEP = 0.55
# A sum with offsets is itself some percent off, so no smaller `tol` than this spaces them.
_MIN_OFFSET_TOL = 1e-3
# They resolve this fraction of the pilots' points. The other points have stretched far more.
_RESOLVED_FRACTION = 0.9


class SizedLattice(NamedTuple):
    """The lattice, and how it relates to the points of each source's pilot rays.

    Attributes:
        lattice: The lattice of all the sources.
        near: Whether a pilot point contributes to any window or receiver.
        counts: How many points of the lattice it stands for.
    """

    lattice: SourceLattice
    near: list[Bool[np.ndarray, "times rays"]]
    counts: list[Float[np.ndarray, "times rays"]]


def size_lattice(
    domain: Domain,
    rays: SourceRays,
    pilots: tuple[list[PilotSamples], list[PilotFan]],
    widths: Widths,
    band: Band,
    safety_factor: float,
    until: float = np.inf,
) -> SizedLattice:
    """Return a lattice that resolves all the pilot rays that contribute.

    Args:
        domain: The sources and the receivers.
        rays: How the rays start and stop. If it has a `side`, each direction gets offsets.
        pilots: The result of `survey_rays`.
        widths: The Gaussians' widths.
        band: The frequencies and the tolerance.
        safety_factor: 1 at first, and larger after a plan has failed its checks.
        until: The latest travel time that is needed.
    """
    samples, pilot_fans = pilots
    regime = regime_of(domain.problem)
    # Gaussians whose log amplitude is below `cutoff` are left out. A retry keeps fainter ones.
    cutoff = band.cutoff - np.log(safety_factor)
    near = [
        source_samples.near(domain, widths, omega=band.lowest, cutoff=cutoff, side=float(rays.side))
        for source_samples in samples
    ]
    given_up_time = trapped_ray_end_time(
        domain, rays, samples, near=near, pilot_fans=pilot_fans, until=until
    )
    until = min(until, given_up_time)
    offsets, offset_measure = _offsets(rays, samples, near, widths=widths, band=band)
    spec = LatticeSpec(
        widths=widths,
        band=band,
        safety_factor=safety_factor,
        until=until,
        offsets=offsets,
        offset_measure=offset_measure,
        max_fans=regime.max_fans,
    )
    by_source = [
        lay_out(index, source, samples=samples[index], near=near[index], spec=spec)
        for index, source in enumerate(domain.problem.waves)
    ]

    unresolved = max(source.unresolved_energy for source in by_source)
    if unresolved > _MAX_LOST_ENERGY:
        warn(
            f"The rays are too tangled for any affordable lattice: {unresolved:.0%} of the energy "
            "that arrives is left out. Smooth the medium or the boundaries, or shorten the range."
        )
    # These are fractions of the energy, so the margins on the amplitude are squared.
    max_aliased = max(_ALIASING_MARGIN**2 * unresolved, (_ALLOWED_TOL_MULTIPLE * band.tol) ** 2)
    max_aliased = safety_factor**2 * (max_aliased + regime.unresolved_energy)

    # The rays need go no further than those that contributed.
    # `reach` is how far the widest Gaussian stays above the cut-off on each axis. Its variance is
    # c²·plateau/ω, where `plateau` is the time that caps its growth (`beams.widths`).
    reach = np.sqrt(-2 * band.cutoff * widths.plateau / band.lowest) * domain.speeds.max()
    margin = _BOX_MARGIN * safety_factor * domain.size + reach
    box = visited_box(domain, samples, near) + np.outer(margin, [-1, 1])
    outer_box = np.asarray(rays.limits.box)
    box = np.clip(box, outer_box[:, :1], outer_box[:, 1:])

    pilot_touches = max(fan.touches.max() for fan in pilot_fans)
    max_touches = int(ATTEMPTS_MARGIN * safety_factor * pilot_touches) + _SPARE_TOUCHES
    pilot_attempts = max(fan.attempts.max() for fan in pilot_fans)
    lattice = SourceLattice(
        rays=dataclasses.replace(rays, limits=rays.limits._replace(box=as_leaf(box))),
        model=_source_model(domain, rays, widths, band),
        regions=jax.tree.map(as_leaf, Regions.of(domain.regions)),
        layouts=stack_layouts([source.layout for source in by_source], short_time=1 / band.highest),
        cutoff=as_leaf(band.cutoff),
        until=as_leaf(until),
        max_aliased=as_leaf(max_aliased),
        max_attempts=rounded_count(attempts_for(pilot_attempts, safety_factor)),
        max_touches=max_touches if domain.water else 0,
    )
    return SizedLattice(lattice, near, counts=[source.counts for source in by_source])


def _source_model(domain: Domain, rays: SourceRays, widths: Widths, band: Band) -> SourceModel:
    return SourceModel(
        geometry=geometry_of(domain.problem),
        widths=jax.tree.map(as_leaf, widths),
        omegas=as_leaf((band.lowest, band.highest)),
        side=rays.side,
        loss_frequencies=rays.loss_frequencies,
    )


def stand_in_lattice(domain: Domain, rays: SourceRays, band: Band) -> SourceLattice:
    """Return a lattice of one ray with one point, whose numbers mean nothing.

    A rehearsal on it compiles the sum while the real lattice is being sized.
    """
    dim = domain.problem.dim
    one = np.ones(1)
    index = np.zeros(1, int)
    layout = Layout(
        take_off=TakeOff(index, direction=np.eye(dim)[:, :1], offset=np.zeros((dim - 1, 1))),
        measure=one,
        pattern=np.ones(1, complex),
        # A height is an amplitude: that of the source's pattern, relative to its maximum.
        height=one,
        step=one,
        span=np.ones((2, 1)),
        end_time=one,
        nodes=Nodes(ray=index, time=one, duration=one, weight=one, edge=np.zeros(1, bool)),
    )
    return SourceLattice(
        rays=rays,
        model=_source_model(domain, rays, Widths(np.ones(dim)), band),
        regions=jax.tree.map(as_leaf, Regions.of(domain.regions)),
        layouts=stack_layouts([layout], short_time=1),
        cutoff=as_leaf(band.cutoff),
        until=as_leaf(np.inf),
        max_aliased=as_leaf(1),
        max_attempts=1,
        max_touches=1,
    )


def trapped_ray_end_time(
    domain: Domain,
    rays: SourceRays,
    samples: list[PilotSamples],
    near: list[Bool[np.ndarray, "times rays"]],
    pilot_fans: list[PilotFan],
    until: float,
) -> float:
    """Return the time at which trapped rays are faded out, and warn if they carry much energy.

    A ray is trapped if it reaches the maximum length while it is still by the domain. The time is
    infinite if no trapped ray contributes.

    Args:
        domain: The sources and the receivers.
        rays: The limits with which the pilot rays were traced.
        samples: Each source's pilot rays at even times.
        near: Which of those points contribute.
        pilot_fans: The rays of all the sources at each pilot.
        until: The latest travel time that is needed. Rays that outlast it cause no warning.
    """
    dim = domain.problem.dim
    # Each ray's amplitude at take-off, relative to the strongest of its source.
    heights = np.concatenate([source_samples.height for source_samples in samples])
    contributes = np.concatenate([source_near.any(0) for source_near in near])
    margin = _BOX_MARGIN * domain.size
    low = domain.hull[:, 0] - margin
    high = domain.hull[:, 1] + margin
    trapped_fraction = 0.0
    end_times = [np.inf]
    for fan in pilot_fans:
        positions = fan.paths.state[:dim]
        path_length = np.linalg.norm(np.diff(positions, axis=1), axis=0).sum(0)
        ends = positions[:, -1].T
        ends_inside = ((low <= ends) & (ends <= high)).all(1)
        is_too_long = path_length > _GIVEN_UP_LENGTH_FRACTION * rays.limits.max_length
        is_trapped = is_too_long & ends_inside
        end_times += fan.paths.time[-1, is_trapped & contributes].tolist()
        energy = (fan.paths.strength[-1] * heights) ** 2
        # In a shadow, the trapped energy is compared with that of one ray at full strength.
        total_energy = max(energy[contributes | is_trapped].sum(), 1)
        trapped_fraction = max(trapped_fraction, energy[is_trapped].sum() / total_energy)
    end_time = min(end_times)
    if trapped_fraction > _MAX_LOST_ENERGY and end_time < until:
        warn(
            f"{trapped_fraction:.0%} of the energy is still bouncing when its rays are given up, "
            f"at t = {end_time:.3g}. Give the boundaries some loss, or the source a `pattern` that "
            "leaves out its steepest rays."
        )
    return end_time


def _offsets(
    rays: SourceRays,
    samples: list[PilotSamples],
    near: list[Bool[np.ndarray, "times rays"]],
    *,
    widths: Widths,
    band: Band,
) -> tuple[Float[np.ndarray, "across count"], float]:
    """Return the offsets σ at which rays start to the side of a source, and the measure of each.

    They are an even grid under a Gaussian weight of variance side/(speed·ω).
    """
    dim = len(rays.hull)
    if not rays.side:
        return np.zeros((dim - 1, 1)), 1.0
    # The variance of σ at ω = 1, which is a time.
    variance = float(rays.side / rays.speed)
    stretches = [np.zeros(1)]
    for source_samples, source_near in zip(samples, near, strict=True):
        for paths in source_samples.paths:
            # The stretch is how many widths a Gaussian moves for each unit of offset.
            stretch = widths.stretch(paths.time, paths.speed, paths.rows(dim), side=True)
            # Times before `variance` are skipped. The Gaussians are still narrow then, so the
            # stretch grows without bound towards the source.
            stretches.append((stretch * rays.speed)[source_near & (paths.time > variance)])
    # This is in widths for each standard deviation of σ. The weight itself adds a stretch of 1.
    stretch = np.quantile(np.concatenate(stretches), _RESOLVED_FRACTION) * np.sqrt(variance)
    step_in_widths = float(band._replace(tol=max(band.tol, _MIN_OFFSET_TOL)).step())
    # The rays' stretch counts as at least 1 too, even if no point was measured.
    step_in_deviations = max(step_in_widths / np.hypot(1, max(stretch, 1)), _MIN_OFFSET_STEP)

    # The step resolves the highest frequency, and the grid covers the weight at the lowest.
    radius = int(_OFFSET_DEVIATIONS * np.sqrt(band.highest / band.lowest) / step_in_deviations)
    nodes = mesh([np.arange(-radius, radius + 1)] * (dim - 1)).reshape(-1, dim - 1)
    nodes = nodes[np.linalg.norm(nodes, axis=1) <= radius + 0.5]
    step = step_in_deviations * np.sqrt(variance / band.highest)
    return nodes.T * step, step ** (dim - 1)

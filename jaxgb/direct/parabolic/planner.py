"""From a job and its pilots to a plan: what is refused, the sizes, and the warnings."""

import dataclasses
import functools

import numpy as np

from ...model.failures import Unsupported
from ...model.job import Job
from ...model.problem import ProblemSnapshot
from ...numerics.packing import pad_to, rounded_count
from ...numerics.points import sample
from ...planning.slack import tightened
from ...planning.sources.domain import Domain, survey_domain
from ...runtime.checks import as_leaf, as_leaves, complex_dtype
from ...scene.samplers import pattern_weights
from ...summation.tiles import tile_coordinates
from ..targets import Targets, frequencies_of, least_size, targets_of
from . import validity
from .angles import ANGLES, Fan, Spectrum, estimate_spectrum, fan_of
from .grid import lay_grid, samples_needed
from .limits import Limits
from .near_field import NEAR_PHASES, marched_fraction
from .plan import ParabolicPlan, Receivers
from .rational import Rational
from .schedule import Schedule, turns_needed
from .starter import Pattern, pattern_series
from .steps import Lattice, choose_steps, lay_steps, rationals_of, stair_limit, with_stairs
from .survey import Survey, require_supported, survey_sea
from .way import Reach, reach_of, way_through

# A job that updates more values than this would take a CPU half an hour or more.
_MAX_SWEEPS = 5e10
# The band of wavenumbers reaches past the slowest water's by this fraction, and by this fraction of
# how much that speed differs between the pilots.
_SPEED_MARGIN = 2e-3
_SPREAD_MARGIN = 0.25
# A half-space that is slower than the water widens the band by at most this fraction. Waves that
# are slower still do not leave its face.
_MAX_SLOW_MATERIAL = 0.1
# A plan serves cells, distances and stairs that differ from the pilots' by these factors, and
# half-spaces whose speed, density and attenuation do.
_SPARE_CELL = 1.1
_SPARE_NEARNESS = 0.8
_SPARE_STAIR = 3.0
_SPARE_MATERIAL = np.array([1.02, 1.3, 0.5])
# With a pattern, the real cells go on for so many wavelengths into a half-space. They hold the
# tails of the trapped modes, to which the pattern is applied.
_PATTERN_WAVELENGTHS = 4.0
# Scattered points are read on the grid of their ranges and depths, if that has at most so many
# times their number.
_MAX_GRID_WASTE = 16
# Windows are integrated to this fraction of `tol`. That is cheap, and keeps Q's slopes right.
_QUADRATURE_FRACTION = 0.01
# A wavelet's energy lies at about this fraction of its highest frequency.
_PEAK_FRACTION = 0.25
# The cost of reading a value, in that of a node in a solve.
_READ_COST = 0.1


def _reference_speed(survey: Survey, slack: float) -> float:
    """ω/k₀, which is below the speed of every wave that matters."""
    slowest = survey.slowest.min()
    fluids = [each.speed[each.sign == 0] for each in survey.materials if each is not None]
    speeds = np.concatenate([[slowest], *fluids])
    speed = speeds[speeds > (1 - _MAX_SLOW_MATERIAL) * slowest].min()
    return speed / (1 + slack**4 * _SPEED_MARGIN) - _SPREAD_MARGIN * np.ptp(survey.slowest)


def _weights(
    problem: ProblemSnapshot, source: int, direction: float, angles: np.ndarray
) -> np.ndarray:
    """A source's pattern, at angles below the horizontal in this direction of range."""
    if (pattern := problem.waves[source].pattern) is None:
        return np.ones(angles.shape, complex)
    directions = np.stack([direction * np.cos(angles), np.sin(angles)], -1)
    if not np.isfinite(weights := sample(pattern_weights, (pattern,), directions)).all():
        raise ValueError(
            f"The `pattern` of source {source} is not finite in the direction "
            f"{directions[~np.isfinite(weights)][0].round(3).tolist()}. Mend its function."
        )
    return weights


def _fan(domain: Domain, survey: Survey, reach: Reach, speed: float) -> Fan:
    problem, both_ways = domain.problem, np.stack([ANGLES, -ANGLES])
    sizes = [
        abs(_weights(problem, source, direction, both_ways)).max(0)
        for source in range(len(problem.waves))
        for direction in reach.directions
    ]
    # The largest weight at each angle or any steeper one, as each source's largest is 1.
    sizes = np.max([each / max(each.max(), np.finfo(float).tiny) for each in sizes], 0)
    envelope = np.maximum.accumulate(sizes[::-1])[::-1]
    # Water that varies with range can change a wave's wavenumber by as much as its own.
    source_speed = domain.speeds.max() if survey.has_level_water else survey.fastest

    def pattern(slowness: np.ndarray) -> np.ndarray:
        return np.interp(np.arccos(np.minimum(slowness * source_speed, 1)), ANGLES, envelope)

    return fan_of(survey, speed, pattern)


def _pattern(domain: Domain, reach: Reach, speed: float, aperture: float, tol: float) -> Pattern:
    margin = (domain.speeds.max() / speed) ** 2 * (1 + _SPEED_MARGIN) - 1
    margin += 2 * _SPREAD_MARGIN * np.ptp(domain.speeds, axis=0).max() / speed
    problem = domain.problem
    series = [
        pattern_series(functools.partial(_weights, problem, source, way), margin, aperture, tol)
        for source in range(len(problem.waves))
        for way in reach.directions
    ]
    terms = 1 if (longest := max(map(len, series))) == 1 else rounded_count(longest)
    table = np.array([pad_to(each, (terms,), "constant") for each in series], complex_dtype())
    return Pattern(table.reshape(len(problem.waves), -1, terms, 2), as_leaf(margin))


def _receivers(targets: Targets, domain: Domain, wavenumber: float) -> Receivers:
    r, z = np.asarray(tile_coordinates(targets.readout.tiles))
    r = abs(r) if domain.problem.cylindrical else r
    (ranges, rows), (depths, columns) = (np.unique(each, return_inverse=True) for each in (r, z))
    if len(ranges) * len(depths) <= _MAX_GRID_WASTE * r.size:
        depths, places = depths[None], rows * len(depths) + columns
    else:
        order = np.argsort(r, axis=None)
        ranges, depths, places = r.ravel()[order], z.ravel()[order, None], np.argsort(order)

    # The points that are near a source, or steeply above or below it, wherever it is.
    is_near = np.zeros(len(ranges), bool)
    for low, high in zip(domain.positions.min(0).T, domain.positions.max(0).T, strict=True):
        gaps = _SPARE_NEARNESS * np.maximum(np.maximum(low[0] - ranges, ranges - high[0]), 0)
        heights = np.maximum(depths - low[1], high[1] - depths).max(1)
        is_near |= marched_fraction(wavenumber * gaps, wavenumber * heights) < 1
    indices = places.reshape(r.shape), np.flatnonzero(is_near)
    return Receivers(ranges, depths, *(each.astype(np.int32) for each in indices))


def _schedule(
    lattice: Lattice, receivers: Receivers, reach: Reach, nodes: int, wavenumber: float
) -> Schedule:
    """With the block of ranges that makes the least work."""
    edges = lattice.edges
    count, width = len(receivers.ranges), receivers.depths.shape[1]
    ways = [(origin, way) for origin in np.unique(reach.origins) for way in reach.directions]

    def turns(block: int) -> int:
        if reach.has_moving_source:
            return len(edges) + count // block
        return max(turns_needed(w * (receivers.ranges - r), edges, block) for r, w in ways)

    blocks = [2**k for k in range(count.bit_length() + 1)]
    block = min(blocks, key=lambda size: turns(size) * (nodes + _READ_COST * size * width))
    # Steps that no range needs are added, so that nearby plans share their code.
    total = rounded_count(turns(block))
    lattice = lattice._replace(kinds=pad_to(lattice.kinds, (max(total, len(lattice.kinds)),)))
    is_far = reach.nearest > NEAR_PHASES[1] / wavenumber
    return Schedule(
        edges=as_leaf(lattice.edges),
        kinds=lattice.kinds.astype(np.int32),
        nearest=as_leaf(_SPARE_NEARNESS * reach.nearest * is_far),
        turns=total,
        block=block,
    )


def _limits(survey: Survey, pattern: Pattern, cell: float, stair: float) -> Limits:
    materials = np.zeros((2, 3))
    for side, segments in enumerate(survey.materials):
        if segments is not None and (is_fluid := segments.sign == 0).any():
            speed, density, attenuation = (each[is_fluid] for each in segments[2:5])
            materials[side] = speed.max(), density.max(), attenuation.min()
    bounds = {
        "cell": _SPARE_CELL * cell,
        "stair": _SPARE_STAIR * stair,
        "source_potential": 1 / (1 + pattern.margin) - 1,
        "materials": _SPARE_MATERIAL * materials,
    }
    return Limits(**as_leaves(bounds))


def _require_affordable(sweeps: float, job: Job) -> None:
    if sweeps > _MAX_SWEEPS:
        raise Unsupported(
            f"This job is too large for `Parabolic()`, whose work grows as the frequency squared: "
            f"at {1 / (2 * np.pi * job.eps):.4g} Hz it would update {sweeps:.0e} values, and its "
            f"limit is {_MAX_SWEEPS:.0e}. Use `FrozenBeams()`, a shorter range or a larger `tol`."
        )


def _last_echo(spectrum: Spectrum, reach: Reach, speed: float, wavenumber: float) -> float:
    """The delay of the steepest wave that is kept."""
    ends = np.r_[spectrum.starts[1:], reach.furthest]
    return float(np.max(ends / np.cos(spectrum.aperture(wavenumber))) / speed)


def plan_parabolic(job: Job, ys: np.ndarray, slack: float, tol: float) -> ParabolicPlan:
    require_supported(job)
    job = dataclasses.replace(job, problem=(problem := job.problem.with_corners()))
    domain, tol = survey_domain(job, ys, least_size(job)), tightened(tol, slack**0.5)
    band = job.omegas if job.recording is None else np.array([1 / job.eps])
    reach = reach_of(domain, band.min() / domain.speed)
    survey = survey_sea(domain, reach.span, band / (2 * np.pi))
    speed = _reference_speed(survey, slack)
    k = band.max() / speed
    way, attainable = way_through(survey, reach), with_stairs(tol, survey.slopes.max())
    distances = max(reach.nearest, NEAR_PHASES[1] / k), reach.furthest
    spectrum = estimate_spectrum(_fan(domain, survey, reach, speed), way, *distances, attainable)
    omegas, synthesis = frequencies_of(job, lambda: _last_echo(spectrum, reach, speed, k))
    wavenumbers = omegas / speed
    least, k = wavenumbers.min(), wavenumbers.max()

    # The sizes, which are judged before any large array is made.
    sizes = choose_steps(way, spectrum, reach.furthest, survey.gradient * omegas.max(), k, tol)
    cell = spectrum.spacing(k, attainable) / k
    marches = len(omegas) * len(problem.waves) * len(reach.directions)
    _require_affordable(marches * sizes.total * sizes.terms * np.ptp(survey.ends) / cell, job)

    aperture = spectrum.aperture(least).max()
    pattern = _pattern(domain, reach, speed, aperture, tol)
    buffer = _PATTERN_WAVELENGTHS * 2 * np.pi / k * (pattern.series.shape[-2] > 1)
    samples = samples_needed(domain, survey, cell, omegas.max(), attainable)
    grid, longest_cell = lay_grid(
        domain,
        survey,
        speed=speed,
        cell=cell,
        samples=samples,
        buffer=buffer,
        wavenumber=least,
        tol=tol,
    )
    lattice = lay_steps(sizes)
    tables = rationals_of(lattice, spectrum, wavenumbers, 0 if problem.cylindrical else 0.25, tol)

    # A wave that goes one way beats slowly in range, unless a boundary cuts across the window.
    along = k * np.clip(max((1 - np.cos(aperture)) / 2, 2 * survey.slopes.max()), 0, 1)
    targets = targets_of(job, domain, np.array([along, k]), _QUADRATURE_FRACTION * tol, synthesis)
    receivers = _receivers(targets, domain, least)
    validity.warn_of_slopes(survey, k)
    validity.warn_of_steep_points(
        job, domain, targets, least if job.frequencies else _PEAK_FRACTION * k
    )
    validity.warn_of_steep_waves(spectrum, survey)
    validity.warn_of_phase_rounding(k * abs(reach.span).max())

    # The number of kinds is rounded up, so that nearby plans share their code.
    kinds = 2 ** len(lattice.lengths).bit_length()
    tables = Rational(*(pad_to(t, (len(omegas), kinds)).astype(complex_dtype()) for t in tables))
    slopes = np.interp(lattice.edges[1:], way.distances, way.slopes)
    stair = max(stair_limit(spectrum, k, tol).max(), (slopes * np.diff(lattice.edges)).max())
    return ParabolicPlan(
        problem=problem,
        omegas=as_leaf(omegas),
        targets=targets,
        grid=grid,
        schedule=_schedule(lattice, receivers, reach, len(grid.stretch), k),
        rationals=tables,
        directions=as_leaf(reach.directions),
        pattern=pattern,
        receivers=receivers,
        limits=_limits(survey, pattern, longest_cell, stair),
    )

"""Make a `ParabolicPlan` from a job and its pilots, the values of y that it is sized for.

`plan_parabolic` goes through these steps.

1. It surveys the sea, and chooses the reference wavenumber k₀.
2. It estimates which angles matter at each distance.
3. From those it sizes the steps and the cells, and refuses a job that would take too long.
4. It lays out the patterns, the grid, the steps and the receivers.
5. It warns where the one-way model fails, and records the limits within which the plan is valid.
"""

import dataclasses
import functools

import numpy as np

from ...model.failures import Unsupported
from ...model.job import Job
from ...model.problem import ProblemSnapshot
from ...numerics.packing import pad_to, rounded_count
from ...numerics.points import sample
from ...planning.safety_factor import tightened
from ...planning.sources.domain import Domain, survey_domain
from ...runtime.checks import as_leaf, complex_dtype
from ...scene.samplers import pattern_weights
from ..targets import frequencies_of, min_domain_time, targets_of
from . import validity
from .angles import ANGLES, Fan, Spectrum, estimate_spectrum, fan_of
from .grid import lay_grid, samples_needed
from .limits import Limits
from .near_field import NEAR_PHASES
from .plan import ParabolicPlan
from .rational import Rational
from .receivers import choose_schedule, lay_receivers
from .starter import Pattern, pattern_series
from .steps import StepSequence, attainable_tol, choose_steps, lay_steps, rationals_of, stair_limit
from .survey import Survey, require_supported, survey_sea
from .track import Reach, Track, reach_of, track_through

# A job that updates more values than this would take a CPU half an hour or more.
_MAX_UPDATES = 5e10

# k₀ exceeds the slowest water's wavenumber by this fraction, in case the survey missed its minimum.
_SPEED_MARGIN = 2e-3
# That margin is so small that it must grow as this power of the safety factor to make a difference.
_SPEED_MARGIN_EXPONENT = 4
# The safety factor tightens `tol` only by this power of itself, since a finer march is costly.
_TOL_SAFETY_EXPONENT = 0.5
# For other values of y, a speed may pass the pilots' by this fraction of its spread between them.
_SPREAD_MARGIN = 0.25
# A half-space lowers the reference speed only if it is slower than the water by less than this
# fraction. Waves that are slower still do not leave its face.
_MAX_MATERIAL_SLOWDOWN = 0.1

# A plan stays valid for other values of y while these ratios to the pilots' values are kept. The
# error grows as the fourth power of a cell's length, so that has little room.
_MAX_CELL_RATIO = 1.1
# The ratio for the height of a stair, which also depends on where the steps fall on a slope.
_MAX_STAIR_RATIO = 3.0
# A faster half-space traps steeper waves.
_MAX_SPEED_RATIO = 1.02
# A denser one reflects more of the steep waves.
_MAX_DENSITY_RATIO = 1.3
# One that attenuates less lets them travel further.
_MIN_ATTENUATION_RATIO = 0.5

# With a pattern, the real cells go on for this many wavelengths into a half-space. They hold the
# tails of the trapped modes, to which the pattern is applied.
_PATTERN_WAVELENGTHS = 4.0
# Windows are integrated to this fraction of `tol`. That is cheap, and keeps Q's slopes right.
_QUADRATURE_FRACTION = 0.01
# A wavelet's energy lies at about this fraction of its highest frequency.
_PEAK_FRACTION = 0.25
# A line source excites each mode by (1 + X)^(−1/2). Reading the field supplies (1 + X)^(−1/4),
# which is all that a point source needs. The first step supplies this remaining power.
_LINE_SOURCE_POWER = 0.25


def plan_parabolic(job: Job, ys: np.ndarray, safety_factor: float, tol: float) -> ParabolicPlan:
    """Return a plan that solves the job by the parabolic equation.

    Args:
        job: What is asked of the problem.
        ys: The pilots.
        safety_factor: 1 at first, and larger after a plan has failed its checks.
        tol: The error of the steps in range and depth, relative to the field in L².
    """
    require_supported(job)
    problem = job.problem.with_corners()
    job = dataclasses.replace(job, problem=problem)
    domain = survey_domain(job, ys, min_domain_time(job))
    tol = tightened(tol, safety_factor**_TOL_SAFETY_EXPONENT)

    # The frequencies of a trace depend on its last echo, so one nominal frequency stands in first.
    nominal_omegas = job.omegas if job.recording is None else np.array([1 / job.eps])
    reach = reach_of(domain, nominal_omegas.min() / domain.speed)
    survey = survey_sea(domain, reach.span, nominal_omegas / (2 * np.pi))
    reference_speed = _reference_speed(survey, safety_factor)
    nominal_wavenumber = nominal_omegas.max() / reference_speed
    track = track_through(survey, reach)
    depth_tol = attainable_tol(tol, survey.slopes.max())
    spectrum = estimate_spectrum(
        _fan(domain, survey, reach, reference_speed),
        track,
        nearest=max(reach.nearest, NEAR_PHASES[1] / nominal_wavenumber),
        furthest=reach.furthest,
        tol=depth_tol,
    )
    omegas, synthesis = frequencies_of(
        job, lambda: _last_echo(spectrum, reach, reference_speed, nominal_wavenumber)
    )
    wavenumbers = omegas / reference_speed
    min_wavenumber = wavenumbers.min()
    max_wavenumber = wavenumbers.max()

    # The sizes are judged before any large array is made.
    step_sizes = choose_steps(
        track,
        spectrum,
        furthest=reach.furthest,
        gradient=survey.slowness_gradient * omegas.max(),
        wavenumber=max_wavenumber,
        tol=tol,
    )
    cell_length = spectrum.spacing(max_wavenumber, depth_tol) / max_wavenumber
    marches = len(omegas) * len(problem.waves) * len(reach.directions)
    solves = marches * step_sizes.step_count * step_sizes.terms
    _require_affordable(solves * np.ptp(survey.ends) / cell_length, job)

    aperture = spectrum.aperture(min_wavenumber).max()
    pattern = _pattern(domain, reach, reference_speed=reference_speed, aperture=aperture, tol=tol)
    has_pattern = pattern.series.shape[-2] > 1
    half_space_depth = _PATTERN_WAVELENGTHS * 2 * np.pi / max_wavenumber if has_pattern else 0.0
    samples = samples_needed(
        domain, survey, cell_length=cell_length, omega=omegas.max(), tol=depth_tol
    )
    grid, longest_cell = lay_grid(
        domain,
        survey,
        reference_speed=reference_speed,
        max_cell_length=cell_length,
        samples=samples,
        half_space_depth=half_space_depth,
        min_wavenumber=min_wavenumber,
        tol=tol,
    )
    steps = lay_steps(step_sizes)
    source_power = 0 if problem.cylindrical else _LINE_SOURCE_POWER
    rationals = rationals_of(steps, spectrum, wavenumbers, source_power=source_power, tol=tol)

    window_wavenumbers = _window_wavenumbers(survey, aperture, max_wavenumber)
    targets = targets_of(job, domain, window_wavenumbers, _QUADRATURE_FRACTION * tol, synthesis)
    receivers = lay_receivers(targets, domain, min_wavenumber)

    near_field_wavenumber = min_wavenumber if job.frequencies else _PEAK_FRACTION * max_wavenumber
    validity.warn_of_slopes(survey, max_wavenumber)
    validity.warn_of_steep_points(job, domain, targets, near_field_wavenumber)
    validity.warn_of_steep_waves(spectrum, survey)
    validity.warn_of_phase_rounding(max_wavenumber * abs(reach.span).max())

    stair = max(stair_limit(spectrum, max_wavenumber, tol).max(), _highest_stair(steps, track))
    return ParabolicPlan(
        problem=problem,
        omegas=as_leaf(omegas),
        targets=targets,
        grid=grid,
        schedule=choose_schedule(
            steps, receivers, reach, nodes=len(grid.stretch), max_wavenumber=max_wavenumber
        ),
        rationals=_padded_rationals(rationals),
        directions=as_leaf(reach.directions),
        pattern=pattern,
        receivers=receivers,
        limits=_limits(survey, pattern, longest_cell, stair),
    )


def _reference_speed(survey: Survey, safety_factor: float) -> float:
    """Return ω/k₀, which is below the speed of every wave that matters."""
    min_water_speed = survey.min_speeds.min()
    half_space_speeds = [
        segments.speed[segments.sign == 0] for segments in survey.materials if segments is not None
    ]
    speeds = np.concatenate([[min_water_speed], *half_space_speeds])
    min_speed = speeds[speeds > (1 - _MAX_MATERIAL_SLOWDOWN) * min_water_speed].min()
    margin = safety_factor**_SPEED_MARGIN_EXPONENT * _SPEED_MARGIN
    return min_speed / (1 + margin) - _SPREAD_MARGIN * np.ptp(survey.min_speeds)


def _source_weights(
    problem: ProblemSnapshot, source: int, direction: float, angles: np.ndarray
) -> np.ndarray:
    """Return a source's pattern, at `angles` below the horizontal in this `direction` of range."""
    pattern = problem.waves[source].pattern
    if pattern is None:
        return np.ones(angles.shape, complex)
    directions = np.stack([direction * np.cos(angles), np.sin(angles)], -1)
    weights = sample(pattern_weights, (pattern,), directions)
    if not np.isfinite(weights).all():
        bad_direction = directions[~np.isfinite(weights)][0]
        raise ValueError(
            f"The `pattern` of source {source} is not finite in the direction "
            f"{bad_direction.round(3).tolist()}. Correct its function."
        )
    return weights


def _fan(domain: Domain, survey: Survey, reach: Reach, reference_speed: float) -> Fan:
    """Return a fan of rays whose weights bound the patterns of all the sources."""
    problem = domain.problem
    down_and_up = np.stack([ANGLES, -ANGLES])
    magnitudes = [
        abs(_source_weights(problem, source, direction, down_and_up)).max(0)
        for source in range(len(problem.waves))
        for direction in reach.directions
    ]
    normalised = [values / max(values.max(), np.finfo(float).tiny) for values in magnitudes]
    # The envelope is the maximum weight at each angle or any steeper one.
    envelope = np.maximum.accumulate(np.max(normalised, 0)[::-1])[::-1]
    # Water that varies with range can change a wave's wavenumber by as much as its own.
    source_speed = domain.speeds.max() if survey.has_range_independent_water else survey.max_speed

    def weight_at(slowness: np.ndarray) -> np.ndarray:
        take_off_angles = np.arccos(np.minimum(slowness * source_speed, 1))
        return np.interp(take_off_angles, ANGLES, envelope)

    return fan_of(survey, reference_speed, weight_at)


def _pattern(
    domain: Domain, reach: Reach, *, reference_speed: float, aperture: float, tol: float
) -> Pattern:
    """Return the series of each source's pattern in each direction, padded to one length."""
    # At a source whose speed is c, no mode has sin²θ below 1 − (c/reference_speed)².
    margin = (domain.speeds.max() / reference_speed) ** 2 * (1 + _SPEED_MARGIN) - 1
    margin += 2 * _SPREAD_MARGIN * np.ptp(domain.speeds, axis=0).max() / reference_speed
    problem = domain.problem
    all_series = [
        pattern_series(
            functools.partial(_source_weights, problem, source, direction), margin, aperture, tol
        )
        for source in range(len(problem.waves))
        for direction in reach.directions
    ]
    max_terms = max(map(len, all_series))
    # A series of one term needs no solve, so it is not padded.
    terms = 1 if max_terms == 1 else rounded_count(max_terms)
    padded = [pad_to(series, (terms,), "constant") for series in all_series]
    table = np.array(padded, complex_dtype()).reshape(len(problem.waves), -1, terms, 2)
    return Pattern(series=table, margin=as_leaf(margin))


def _last_echo(
    spectrum: Spectrum, reach: Reach, reference_speed: float, wavenumber: float
) -> float:
    """Return the travel time of the steepest wave that is kept."""
    zone_ends = np.r_[spectrum.zone_starts[1:], reach.furthest]
    path_lengths = zone_ends / np.cos(spectrum.aperture(wavenumber))
    return float(np.max(path_lengths) / reference_speed)


def _require_affordable(updates: float, job: Job) -> None:
    if updates > _MAX_UPDATES:
        raise Unsupported(
            f"This job is too large for `Parabolic()`, whose work grows as the frequency squared: "
            f"at {1 / (2 * np.pi * job.eps):.4g} Hz it would update {updates:.0e} values, and its "
            f"limit is {_MAX_UPDATES:.0e}. Use `FrozenBeams()`, a shorter range or a larger `tol`."
        )


def _window_wavenumbers(survey: Survey, aperture: float, wavenumber: float) -> np.ndarray:
    """Return the wavenumbers in range and in depth that a window's quadrature must resolve."""
    # Waves that go one way beat slowly in range, unless a boundary cuts across the window.
    range_fraction = max((1 - np.cos(aperture)) / 2, 2 * survey.slopes.max())
    return np.array([wavenumber * np.clip(range_fraction, 0, 1), wavenumber])


def _padded_rationals(rationals: Rational) -> Rational:
    """Pad the kinds of step to a power of two, so that nearby plans share their code."""
    frequencies, kinds = rationals.poles.shape[:2]
    shape = (frequencies, 2 ** kinds.bit_length())
    return Rational(*(pad_to(table, shape).astype(complex_dtype()) for table in rationals))


def _highest_stair(steps: StepSequence, track: Track) -> float:
    """Return the maximum change in a boundary's depth over one step, at the pilots."""
    slopes = np.interp(steps.edges[1:], track.distances, track.slopes)
    return (slopes * np.diff(steps.edges)).max()


def _limits(survey: Survey, pattern: Pattern, cell_length: float, stair: float) -> Limits:
    """Return the plan's limits, from the longest cell and the highest stair at the pilots."""
    materials = np.zeros((2, 3))
    for side, segments in enumerate(survey.materials):
        if segments is None:
            continue
        is_fluid = segments.sign == 0
        if is_fluid.any():
            materials[side] = (
                segments.speed[is_fluid].max(),
                segments.density[is_fluid].max(),
                segments.attenuation[is_fluid].min(),
            )
    material_ratios = np.array([_MAX_SPEED_RATIO, _MAX_DENSITY_RATIO, _MIN_ATTENUATION_RATIO])
    return Limits(
        max_cell_length=as_leaf(_MAX_CELL_RATIO * cell_length),
        max_stair=as_leaf(_MAX_STAIR_RATIO * stair),
        min_source_potential=as_leaf(1 / (1 + pattern.margin) - 1),
        materials=as_leaf(material_ratios * materials),
    )

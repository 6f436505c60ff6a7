"""The planner of the spectral solve.

It surveys the initial data at each pilot, bounds the positions (the box) and the wave vectors (the
band) that the waves reach, and covers both with a periodic grid. It then chooses the times to solve
at, and the Chebyshev series that reach them.

The pilots are the sample values of y from which array sizes are planned. Q is the observable
∫|u|²ψ dx, for a window ψ.
"""

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ...model.failures import PlanError
from ...model.job import Job
from ...model.problem import Problem
from ...pipeline.plan import Plan
from ...planning.content import content_of
from ...planning.nodes import instants
from ...runtime.checks import real_dtype, warn
from ...runtime.memory import require_memory
from ...runtime.programs import Program
from .chebyshev import Kind, series_coefficients
from .data import StaticEdges, has_velocity, reads_x_and_y
from .edges import edge_energy
from .extent import Span, union, wave_span
from .gridded import gridded_span, make_interpolant
from .output import make_output
from .periodic import PeriodicGrid
from .solve import FullWavePlan
from .spectra import MEMORY_ADVICE, MIN_BYTES_PER_NODE, Patch, Probe, cut_faces, locate

# What is dropped from u enters Q squared, so data is followed down to √tol of its peak, divided by
# this margin.
_FLOOR_MARGIN = 10
# What is dropped enters a field directly, so for a field the floor is at most this many times tol.
_FIELD_FLOOR_FACTOR = 3
# Each derivative in y magnifies truncation errors, so it gets one more digit, up to this many.
_MAX_EXTRA_DIGITS = 4
# No threshold is below this many machine epsilons, or rounding errors would cross it.
_MIN_EPSILONS = 1e3
# The series' error is `tol` divided by this, which leaves most of `tol` for the other errors.
_SERIES_MARGIN = 30

# The box and the band are widened by this fraction at each end, for the error of the rays.
_SPAN_MARGIN = 0.01
# The same in 3D, where the rays lie too thinly on the rim of the data to find its extremes.
_SPAN_MARGIN_3D = 0.06
# The margin grows by this much for each unit of the safety factor above 1.
_SPAN_MARGIN_GROWTH = 0.25
# The speed may be this factor below the minimum on the rays, which sample it only in places.
_MIN_SPEED_MARGIN = 1.1
# The same for the maximum. It is tighter because the series' length is proportional to it.
_MAX_SPEED_MARGIN = 1.03

# The checks made while the waves travel one pulse width, so that no pulse can cross the rim of the
# box unseen between two of them.
_CHECKS_PER_PULSE = 2.5
# The minimum number of intervals between checks, so that one check lies midway.
_MIN_CHECK_INTERVALS = 2
# The maximum, since each check holds another field in memory.
_MAX_CHECK_INTERVALS = 48

# For the estimate of memory: the fields that XLA holds at once for each time.
_FIELDS_PER_TIME = 2
# The same for each kind of data.
_FIELDS_PER_KIND = 3
# The same for one block of the series' terms.
_FIELDS_PER_SERIES = 25

# The series' low cutoff, the ω below which one-way waves are faded, need not be below the frequency
# of the box's lowest mode divided by this. A lower one would only make the series longer.
_LOWEST_MODE_DIVISOR = 8

# If the data is zero at every pilot, it is surveyed at a y that is larger by this fraction.
_PILOT_NUDGE = 1e-3
# A rounded edge is at least this many radians wide, about a wavelength, so that it adds no low
# frequencies.
_MIN_EDGE_RADIANS = 7
# It is at most the support's length divided by this, so that it leaves most of the data as it is.
_EDGE_WIDTH_DIVISOR = 12
# The compiled check of the edges allows this many times `tol`. That is looser than the planner's
# check, so that no pilot which passes here fails there.
_EDGE_CHECK_FACTOR = 3


def plan_spectral(
    job: Job, pilots: Float[np.ndarray, "pilots N"], safety_factor: float, tol: float
) -> Plan:
    """Return a spectral solve for `job` that is accurate to `tol`, as in `Method.plan`."""
    problem = job.problem
    min_threshold = _MIN_EPSILONS * float(np.finfo(real_dtype()).eps)
    derivative_factor = 10 ** min(job.derivatives, _MAX_EXTRA_DIGITS)
    amplitude_floor = np.sqrt(tol) / _FLOOR_MARGIN
    if job.points is not None:
        amplitude_floor = min(_FIELD_FLOOR_FACTOR * tol, amplitude_floor)
    amplitude_floor = max(amplitude_floor / derivative_factor, min_threshold)
    pilots = np.asarray(pilots, real_dtype())

    # Find where the waves go: first those that are given by formulas, and then those in arrays.
    edges, patches = _survey_data(job, pilots, amplitude_floor)
    edge_limit = _check_edges(job, edges, patches, tol)
    spans = [wave_span(patch, tol, safety_factor) for patch in patches]
    frequencies = [patch.frequency for patch in patches]
    interpolants = []
    for index in problem.gridded:
        content = content_of(job, index, pilots, amplitude_floor)
        if not content:
            continue
        interpolant = make_interpolant(job, index, content, pilots=pilots, tol=tol)
        interpolants.append(interpolant)
        spans.append(
            gridded_span(
                job, interpolant, content, pilots=pilots, amplitude_floor=amplitude_floor, tol=tol
            )
        )
        frequencies.append(content.speed * content.wavenumber)
    if not spans:
        raise ValueError(
            "The waves' data is zero at every point that FullWave sampled. If it is a narrow "
            "pulse, give a `support` that fits it more closely."
        )
    span = union(spans)

    grid = _choose_grid(span, problem.dim, safety_factor)
    min_speed = float(span.speeds[0] / (_MIN_SPEED_MARGIN * safety_factor))
    max_speed = float(span.speeds[1] * _MAX_SPEED_MARGIN * safety_factor)
    typical_frequency = float(np.mean(frequencies))
    kinds = _kinds_of_data(problem)

    # The solve's times are those of the checks, followed by those of the result.
    intervals = np.ceil(_CHECKS_PER_PULSE * max_speed * job.last_time / span.pulse_width)
    check_count = int(np.clip(intervals, _MIN_CHECK_INTERVALS, _MAX_CHECK_INTERVALS)) + 1
    output_times, time_weights = instants(job, _intensity_frequency(kinds, span), tol)
    times = np.concatenate([np.linspace(0, job.last_time, check_count), output_times])

    speed_varies, _ = reads_x_and_y(problem, problem.speed)
    evolution_fields = _FIELDS_PER_SERIES if speed_varies else len(times)
    fields = _FIELDS_PER_TIME * len(times) + _FIELDS_PER_KIND * len(kinds) + evolution_fields
    complex_bytes = 2 * real_dtype().itemsize
    solve_memory = complex_bytes * fields * grid.size
    require_memory(
        solve_memory,
        f"FullWave's grid of {grid.shape} points, at {len(times)} times,",
        MEMORY_ADVICE,
    )
    output, output_memory = make_output(
        job, grid, time_weights=time_weights, time_count=len(output_times), tol=tol
    )
    # Once the solve is over, the output needs only one field for each time.
    spectra_memory = solve_memory * len(times) / fields

    series = None
    if speed_varies:
        series = _make_series(
            grid,
            kinds,
            times,
            speeds=(min_speed, max_speed),
            typical_frequency=typical_frequency,
            low_cutoff=span.low_cutoff / safety_factor**2,
            error=tol / _SERIES_MARGIN / derivative_factor,
        )
    return FullWavePlan(
        job=job,
        grid=grid,
        edges=_as_static(edges),
        kinds=tuple(kinds),
        speeds=(min_speed, max_speed),
        typical_frequency=typical_frequency,
        energy_tol=max(tol, min_threshold),
        edge_limit=edge_limit,
        check_count=check_count,
        memory=max(solve_memory, spectra_memory + output_memory),
        times=jnp.asarray(times),
        series=series,
        output=output,
        interpolants=tuple(interpolants),
    )


def _choose_grid(span: Span, dim: int, safety_factor: float) -> PeriodicGrid:
    """Return a grid that covers the span's box and band with a margin."""
    margin = _SPAN_MARGIN_3D if dim == 3 else _SPAN_MARGIN
    margin += _SPAN_MARGIN_GROWTH * (safety_factor - 1)

    def widen(bounds: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, "n 2"]:
        return bounds + margin * np.outer(np.ptp(bounds, axis=1), [-1, 1])

    grid = PeriodicGrid.covering(widen(span.box), widen(span.band))
    require_memory(
        MIN_BYTES_PER_NODE * grid.size, f"FullWave's grid of {grid.shape} points", MEMORY_ADVICE
    )
    return grid


def _kinds_of_data(problem: Problem) -> list[Kind]:
    kinds = sorted({Kind.of(wave) for wave in problem.waves})
    if any(has_velocity(problem, wave) for wave in problem.waves):
        kinds.append(Kind.VELOCITY)
    return kinds


def _intensity_frequency(kinds: list[Kind], span: Span) -> float:
    """Return the highest angular frequency of |u|² in time."""
    # Clipping zero to the band gives its wave vector of minimum length.
    min_frequency = np.linalg.norm(np.clip(0, *span.band.T)) * span.speeds[0]
    max_frequency = np.linalg.norm(np.abs(span.band).max(1)) * span.speeds[1]
    # |u|² has the differences of u's frequencies, and those of one-way data all have one sign.
    if kinds in ([Kind.FORWARD], [Kind.BACKWARD]):
        return float(max_frequency - min_frequency)
    return float(2 * max_frequency)


def _make_series(
    grid: PeriodicGrid,
    kinds: list[Kind],
    times: Float[np.ndarray, " times"],
    *,
    speeds: tuple[float, float],
    typical_frequency: float,
    low_cutoff: float,
    error: float,
) -> tuple[Complex[Array, "blocks times block"], ...]:
    """Return the series that evolves each kind of data, in units of the typical frequency."""
    min_speed, max_speed = speeds
    min_wavenumber, max_wavenumber = grid.wavenumber_range()
    frequency_range = (
        min_wavenumber * min_speed / typical_frequency,
        max_wavenumber * max_speed / typical_frequency,
    )
    lowest_mode = min_speed * 2 * np.pi / max(grid.lengths)
    scaled_cutoff = max(low_cutoff, lowest_mode / _LOWEST_MODE_DIVISOR) / typical_frequency
    return tuple(
        jnp.asarray(
            series_coefficients(
                kind,
                times * typical_frequency,
                frequency_range=frequency_range,
                low_cutoff=scaled_cutoff,
                error=error,
            )
        )
        for kind in kinds
    )


def _survey_data(
    job: Job, pilots: Float[np.ndarray, "pilots N"], amplitude_floor: float
) -> tuple[Float[np.ndarray, "waves n 2"], list[Patch]]:
    """Return the widths of each wave's rounded edges, and the patch of each wave at each pilot."""
    problem = job.problem
    edges = np.zeros((len(problem.waves), problem.dim, 2))

    def locate_at(index: int, ys: Iterable[np.ndarray]) -> list[Patch]:
        probes = (
            Probe(job, index, edges=edges[index].copy(), y=y, amplitude_floor=amplitude_floor)
            for y in ys
        )
        return [patch for patch in map(locate, probes) if patch is not None]

    all_patches = []
    for index, wave in enumerate(problem.waves):
        if index in problem.gridded:
            continue
        patches = locate_at(index, pilots)
        if not patches:
            # Data that vanishes at the pilots still has derivatives there.
            scale = np.where(pilots[0] == 0, 1, np.abs(pilots[0]))
            patches = locate_at(index, [pilots[0] + _PILOT_NUDGE * scale])
        is_cut = np.any([cut_faces(patch) for patch in patches], 0)
        if is_cut.any():
            max_widths = np.ptp(wave.support, axis=1) / _EDGE_WIDTH_DIVISOR
            widths = np.minimum(_edge_width(job, patches), max_widths)
            edges[index] = np.where(is_cut, widths[:, None], 0)
            # The rounding extends the data, so it is located again.
            patches = locate_at(index, [patch.probe.y for patch in patches])
        all_patches += patches
    return edges, all_patches


def _edge_width(job: Job, patches: list[Patch]) -> float:
    """Return the width over which to round off a cut in one wave's data."""
    wavenumber = min(patch.wavenumber for patch in patches)
    distance = job.last_time * max(patch.frequency / patch.wavenumber for patch in patches)
    # The rounding spreads least when it is as wide as a Fresnel zone. In 1D nothing diffracts.
    fresnel_width = np.sqrt(distance / wavenumber) if job.problem.dim > 1 else 0.0
    return max(fresnel_width, _MIN_EDGE_RADIANS / wavenumber)


def _check_edges(
    job: Job, edges: Float[np.ndarray, "waves n 2"], patches: list[Patch], tol: float
) -> float:
    """Check that the rounded edges do not affect the result at any pilot.

    If they do, Q is refused, and a field gets a warning.

    Returns:
        The limit for the same check in the compiled solve, or infinity if there is to be none.
    """
    if not edges.any():
        return np.inf
    program = Program("Compiling", edge_energy, (job, _as_static(edges)), (patches[0].probe.y,))
    for y in np.unique([patch.probe.y for patch in patches], axis=0):
        energy = sum(patch.energy for patch in patches if np.array_equal(y, patch.probe.y))
        fraction = float(program(y)) / energy
        if fraction > tol:
            target = "window" if job.points is None else "points"
            message = (
                "A wave's `support` cuts an amplitude that has not decayed, and the cut reaches "
                f"the {target} at y = {y.tolist()}, with about {fraction:.0e} of the energy. "
                "FullWave can only round such a cut off. Widen the support, let the amplitude "
                "decay within it, or raise `tol` above that fraction."
            )
            if job.points is None:
                raise PlanError(message)
            warn(message)
            return np.inf
    return _EDGE_CHECK_FACTOR * tol


def _as_static(edges: Float[np.ndarray, "waves n 2"]) -> StaticEdges:
    return tuple(tuple(map(tuple, wave_edges)) for wave_edges in edges.tolist())

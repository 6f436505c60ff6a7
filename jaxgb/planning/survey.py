"""Where each wave's initial data lies, and how fast it varies, from samples at the pilots.

`survey` returns an `Extent` for each one-way wave. `extent_of` finds one by zooming in on the
amplitude with `zoom_in`. Other planners read the data and the medium through `sample_data` too.

The pilots are the sample values of y from which array sizes are planned. Q is the observable
∫|u|²ψ dx, for a window ψ.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ..launch.phase import NEGLIGIBLE, Branch, PhaseLaunch, branches
from ..model.failures import PlanError, Unsupported
from ..model.job import Job
from ..model.problem import Problem
from ..numerics.points import Bounds, Vector, bounding_box, cell_centres, sample
from ..numerics.quadrature import bandwidth
from ..runtime.checks import as_leaf, real_dtype
from ..scene.samplers import data_at

# Samples per axis, by dimension. They find a pulse that is a tenth as wide as its support.
_SAMPLES_PER_AXIS = {1: 16384, 2: 128, 3: 40}
# The data may reach a whole cell past the last sample that shows it. Half a cell more is spare.
_MARGIN_CELLS = 1.5
# Once no side of the box shrinks below this fraction, another zoom would hardly be sharper.
_SETTLED_FRACTION = 0.6
# Each zoom can shrink a side forty times, so this many resolve all that the first can find.
_MAX_ZOOMS = 4
# An amplitude counts as varying this many times across its box, even if it is flat.
_MIN_VARIATION = 4
# A pilot counts as having this fraction of the largest energy at least, so that one with next to
# no data does not set the amplitude's scale.
_MIN_ENERGY_FRACTION = 1e-6
# An amplitude whose spectrum this many samples a side do not resolve counts as rough.
_MAX_SPECTRUM_SAMPLES = 4096
# Spectra are costly. Besides the steepest pilots, only this many have one: the centre and two
# corners, which come first.
_PILOTS_WITH_SPECTRA = 3
# The relative error allowed in a derivative of Q.
_DERIVATIVE_RTOL = 1e-3
# A pulse is about this many scales of its amplitude wide.
_PULSE_WIDTH_IN_SCALES = 4
# The smallest tolerance that float64 can reach.
_MIN_FLOAT64_TOL = 1e-13
# The smallest tolerance that float32 can reach.
_MIN_FLOAT32_TOL = 1e-4


class Data(NamedTuple):
    """A wave's A0, B0, Φ0 and ∇Φ0, and the medium's c and ∇c, at some points."""

    amplitude: Complex[np.ndarray, "*points"]
    velocity: Complex[np.ndarray, "*points"]
    phase: Float[np.ndarray, "*points"]
    slowness: Float[np.ndarray, "*points n"]
    speed: Float[np.ndarray, "*points"]
    gradient: Float[np.ndarray, "*points n"]


def sample_data(problem: Problem, k: int, y: np.ndarray, x: Float[np.ndarray, "*points n"]) -> Data:
    """Sample wave k and the medium at any number of points, by one compiled program."""
    return Data(*sample(data_at, (problem, np.int32(k), as_leaf(y)), x))


def require_finite(
    name: str, k: int, values: np.ndarray, x: np.ndarray, y: Any, why: str = ""
) -> None:
    """Check that `name` of wave k has finite `values` at x. The error includes the text `why`."""
    is_bad = ~np.isfinite(values)
    if is_bad.any():
        raise PlanError(
            f"{name} of wave {k} is not finite at x = {x[is_bad][0].tolist()}, for "
            f"y = {y.tolist()}. {why}Correct the formula, or shrink `support`."
        )


def zoom_in(
    support: Bounds, look: Callable, rim: float, settled: Callable[[Vector], Any]
) -> tuple[Bounds, Any] | None:
    """Zoom in on the data until it fills the box.

    Args:
        support: The box to search.
        look: A function that samples a box. It returns the points at which the data matters, the
            sides of their cells, and any result of its own.
        rim: How many cells to leave round those points.
        settled: A function of the fraction that is left of each side, which says whether to stop.

    Returns:
        The last box and the last result of `look`, or None if the data is zero.
    """
    box = support
    for zoom in range(1, _MAX_ZOOMS + 1):
        points, cell, result = look(box)
        if not len(points):
            return None
        previous_sides = np.ptp(box, axis=1)
        padded_hull = bounding_box(points) + np.outer(rim * cell, [-1, 1])
        box = np.clip(padded_hull, support[:, :1], support[:, 1:])
        if settled(np.ptp(box, axis=1) / previous_sides) or zoom == _MAX_ZOOMS:
            return box, result


class Extent(NamedTuple):
    """The amplitude of one one-way wave, over all the pilots.

    Attributes:
        support: The box outside which the wave is declared to be zero.
        box: The part of the support where the amplitude is not negligible.
        peak: Its largest modulus.
        slowness: The typical |∇phase|.
        variation: Per axis, one over its scale: 1/σ for exp(−x²/2σ²).
        bandwidth: Per axis, the 1/σ of a Gaussian whose spectrum is as wide at the tolerance.
    """

    support: Bounds
    box: Bounds
    peak: float
    slowness: float
    variation: Vector
    bandwidth: Vector

    @property
    def scale(self) -> float:
        """The shortest length on which the amplitude varies."""
        return 1 / max(self.variation.max(), _MIN_VARIATION / np.ptp(self.box, axis=1).min())


Extents = list[Extent]


def _one_way_amplitude(branch: Branch, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    data = sample_data(branch.problem, branch.index, y, x)
    amplitude = data.amplitude
    if branch.wave.velocity is not None:
        with np.errstate(all="ignore"):
            squared_frequency = (data.slowness**2).sum(-1) * data.speed**2
            amplitude = branch.split(amplitude, data.velocity, squared_frequency)
    require_finite("The amplitude or the velocity", branch.index, amplitude, x, y)
    return amplitude


def extent_of(branch: Branch, pilots: np.ndarray, tol: float) -> Extent:
    """Return the extent of a one-way wave, down to about the fraction `tol` of its peak."""
    support = np.array(branch.wave.support)
    dim = branch.problem.dim

    def sample_box(box: Bounds) -> tuple:
        x = cell_centres(box, _SAMPLES_PER_AXIS[dim])
        step = np.ptp(box, axis=1) / _SAMPLES_PER_AXIS[dim]
        amplitudes = np.array([_one_way_amplitude(branch, y, x) for y in pilots])
        envelope = abs(amplitudes).max(0)
        is_significant = envelope > NEGLIGIBLE * tol * envelope.max()
        return x[is_significant], step, (x, step, amplitudes, envelope)

    def has_settled(side_fractions: Vector) -> np.bool_:
        return (side_fractions > _SETTLED_FRACTION).all()

    zoomed = zoom_in(support, sample_box, rim=_MARGIN_CELLS, settled=has_settled)
    if zoomed is None:
        return Extent(
            support=support,
            box=support,
            peak=0.0,
            slowness=0.0,
            variation=np.zeros(dim),
            bandwidth=np.zeros(dim),
        )
    box, (x, step, amplitudes, envelope) = zoomed
    peak = envelope.max()

    # For exp(−x²/2σ²), ∫|A'|²/∫|A|² = 1/2σ².
    squared_slopes = _relative_squared_differences(amplitudes, peak)
    variation = np.sqrt(2 * squared_slopes.max(1)) / step

    steepest_pilots = squared_slopes.argmax(1)
    first_pilots = range(min(len(pilots), _PILOTS_WITH_SPECTRA))
    cutoffs = []
    for index in {*steepest_pilots, *first_pilots}:
        sampler = functools.partial(_one_way_amplitude, branch, pilots[index])
        cutoffs.append(bandwidth(sampler, box, tol, _MAX_SPECTRUM_SAMPLES, taper=True))
    # A Gaussian's spectrum falls to tol at the wavenumber √(−2 log tol)/σ.
    gaussian_bandwidth = np.max(cutoffs, 0) / np.sqrt(-2 * np.log(tol))

    strongest_pilot = pilots[abs(amplitudes).reshape(len(pilots), -1).max(1).argmax()]
    data = sample_data(branch.problem, branch.index, strongest_pilot, x)
    slowness = np.nan_to_num(np.linalg.norm(data.slowness, axis=-1), posinf=0)
    return Extent(
        support=support,
        box=box,
        peak=float(peak),
        slowness=float(np.average(slowness, weights=(envelope / peak) ** 2)),
        variation=variation,
        bandwidth=gaussian_bandwidth,
    )


def _relative_squared_differences(
    amplitudes: Complex[np.ndarray, "pilots *points"], peak: float
) -> Float[np.ndarray, "n pilots"]:
    """Return Σ|ΔA|²/Σ|A|², for the differences Δ between neighbours along each axis."""

    def energy(values: np.ndarray) -> Float[np.ndarray, " pilots"]:
        return (abs(values / peak) ** 2).reshape(len(amplitudes), -1).sum(1)

    energies = energy(amplitudes)
    energies = np.maximum(energies, _MIN_ENERGY_FRACTION * energies.max())
    space_axes = range(1, amplitudes.ndim)
    return np.array([energy(np.diff(amplitudes, axis=axis)) / energies for axis in space_axes])


def survey(
    job: Job, pilots: Float[np.ndarray, "pilots N"], tol: float, *, oscillates: bool = True
) -> tuple[list[Extent], PhaseLaunch]:
    """Return the extent of each one-way wave, and the launch of their rays.

    Args:
        job: A job whose waves all have a phase.
        pilots: The values of y to cover.
        tol: The tolerance of Q. The launch has a tighter one if the job's derivatives need it.
        oscillates: False if the method sums no oscillating terms, so that they never do.
    """
    if job.problem.gridded:
        raise Unsupported(
            "`Beams()`, `Rays()` and `trace_rays` need a phase, which a `GriddedWave` lacks. "
            "Use `FrozenBeams()` or `FullWave()`."
        )
    extents = [extent_of(branch, pilots, tol) for branch in branches(job.problem)]
    if job.derivatives and oscillates:
        derivative_tol = _tol_for_derivatives(job, extents)
        if derivative_tol < tol:
            tol = derivative_tol
            extents = [extent_of(branch, pilots, tol) for branch in branches(job.problem)]
    peak = max(extent.peak for extent in extents) or 1.0
    return extents, PhaseLaunch(job.problem, tol, as_leaf(peak))


def _tol_for_derivatives(job: Job, extents: Extents) -> float:
    """Return the tolerance of Q at which its derivatives are accurate.

    Aliases and cut-offs oscillate. So each derivative in y multiplies them, relative to Q, by the
    radians of phase across a pulse.
    """
    pulse_phase = max(_PULSE_WIDTH_IN_SCALES * extent.slowness * extent.scale for extent in extents)
    growth = max(pulse_phase / job.eps, 1)
    min_tol = _MIN_FLOAT64_TOL if real_dtype() == np.float64 else _MIN_FLOAT32_TOL
    return float(max(_DERIVATIVE_RTOL * growth**-job.derivatives, min_tol))

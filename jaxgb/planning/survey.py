"""Where each wave's data lies, and how fast it varies, from samples at the pilots."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ..launch.phase import NEGLIGIBLE, Branch, PhaseLaunch, branches
from ..model.failures import PlanError, Unsupported
from ..model.job import Job
from ..model.problem import Problem
from ..numerics.points import Bounds, Vector, cell_centres, hull, sample
from ..numerics.quadrature import bandwidth
from ..runtime.checks import as_leaf, real_dtype
from ..scene.samplers import data_at

# Samples per axis, by dimension. They find a pulse that is a tenth as wide as its support.
_SAMPLES = {1: 16384, 2: 128, 3: 40}
# The data may reach a whole cell past the last sample that shows it. Half a cell more is spare.
_RIM_CELLS = 1.5
# Once no side shrinks below this share, another look would hardly be sharper.
_SETTLED = 0.6
# Each look can shrink a side forty times, so this many resolve all that the first can find.
_MOST_LOOKS = 4
# An amplitude counts as varying this many times across its box, even if it is flat.
_LEAST_VARIATION = 4
# The relative error allowed in a derivative of Q.
_DERIVATIVE_ERROR = 1e-3


class Data(NamedTuple):
    """A0, B0, Φ0, ∇Φ0, c and ∇c at some points."""

    amplitude: Complex[np.ndarray, "*points"]
    velocity: Complex[np.ndarray, "*points"]
    phase: Float[np.ndarray, "*points"]
    slowness: Float[np.ndarray, "*points n"]
    speed: Float[np.ndarray, "*points"]
    gradient: Float[np.ndarray, "*points n"]


def sample_data(problem: Problem, k: int, y: np.ndarray, x: Float[np.ndarray, "*points n"]) -> Data:
    """Wave k and the medium at any number of points, by the problem's one compiled sampler."""
    return Data(*sample(data_at, (problem, np.int32(k), as_leaf(y)), x))


def require_finite(name: str, k: int, values: np.ndarray, x: np.ndarray, y: Any, why="") -> None:
    if (bad := ~np.isfinite(values)).any():
        raise PlanError(
            f"{name} of wave {k} is not finite at x = {x[bad][0].tolist()}, for y = {y.tolist()}. "
            f"{why}Mend the formula, or shrink `support`."
        )


def close_in(
    support: Bounds, look: Callable, rim: float, settled: Callable[[Vector], Any]
) -> tuple[Bounds, Any] | None:
    """Zoom in on the data until it fills the box: that box, and what the last look found.

    Args:
        support: The box to search.
        look: From a box, the samples in it where the data matters, their cell, and a finding.
        rim: How many cells to leave round those samples.
        settled: From the share that is left of each side, whether to stop.
    """
    box = support
    for looks in range(1, _MOST_LOOKS + 1):
        kept, cell, found = look(box)
        if not len(kept):
            return None
        before = np.ptp(box, axis=1)
        box = np.clip(hull(kept) + np.outer(rim * cell, [-1, 1]), support[:, :1], support[:, 1:])
        if settled(np.ptp(box, axis=1) / before) or looks == _MOST_LOOKS:
            return box, found


class Extent(NamedTuple):
    """One one-way wave's amplitude, over all the pilots.

    Attributes:
        box: The part of the support where it is not negligible.
        slowness: The usual |∇phase|.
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
        return 1 / max(self.variation.max(), _LEAST_VARIATION / np.ptp(self.box, axis=1).min())


Extents = list[Extent]


def _amplitude(branch: Branch, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    data = sample_data(branch.problem, branch.index, y, x)
    values = data.amplitude
    if branch.wave.velocity is not None:
        with np.errstate(all="ignore"):
            values = branch.split(values, data.velocity, (data.slowness**2).sum(-1) * data.speed**2)
    require_finite("The amplitude or the velocity", branch.index, values, x, y)
    return values


def extent_of(branch: Branch, pilots: np.ndarray, tol: float) -> Extent:
    support, dim = np.array(branch.wave.support), branch.problem.dim

    def look(box: Bounds) -> tuple:
        x, step = cell_centres(box, _SAMPLES[dim]), np.ptp(box, axis=1) / _SAMPLES[dim]
        values = np.array([_amplitude(branch, y, x) for y in pilots])
        size = abs(values).max(0)
        return x[size > NEGLIGIBLE * tol * size.max()], step, (x, step, values, size)

    if not (found := close_in(support, look, _RIM_CELLS, lambda left: (left > _SETTLED).all())):
        return Extent(support, support, 0.0, 0.0, np.zeros(dim), np.zeros(dim))
    box, (x, step, values, size) = found

    def energy(array: np.ndarray) -> np.ndarray:
        return (abs(array / size.max()) ** 2).reshape(len(pilots), -1).sum(1)

    # For exp(−x²/2σ²), ∫|A'|²/∫|A|² = 1/2σ². A pilot with next to no data must not set σ.
    whole = np.maximum(energy(values), 1e-6 * energy(values).max())
    slopes = np.array([energy(np.diff(values, axis=j + 1)) / whole for j in range(dim)])
    variation = np.sqrt(2 * slopes.max(1)) / step
    # Spectra are dear, so only the steepest pilots, the centre and two corners have one.
    spectra = [
        bandwidth(functools.partial(_amplitude, branch, pilots[k]), box, tol, 4096, taper=True)
        for k in {*slopes.argmax(1), *range(min(len(pilots), 3))}
    ]
    widest = np.max(spectra, 0) / np.sqrt(-2 * np.log(tol))
    strongest = pilots[abs(values).reshape(len(pilots), -1).max(1).argmax()]
    slowness = np.linalg.norm(sample_data(branch.problem, branch.index, strongest, x)[3], axis=-1)
    usual = float(np.average(np.nan_to_num(slowness, posinf=0), weights=(size / size.max()) ** 2))
    return Extent(support, box, float(size.max()), usual, variation, widest)


def survey(
    job: Job, pilots: Float[np.ndarray, "pilots N"], tol: float, *, oscillates: bool = True
) -> tuple[list[Extent], PhaseLaunch]:
    """Each one-way wave's extent, and their launch, whose `tol` serves the job's derivatives."""
    if job.problem.gridded:
        raise Unsupported(
            "`Beams()`, `Rays()` and `trace_rays` need a phase, which a `GriddedWave` lacks. "
            "Use `FrozenBeams()` or `FullWave()`."
        )
    extents = [extent_of(branch, pilots, tol) for branch in branches(job.problem)]
    if job.derivatives and oscillates:
        # Aliases and cut-offs oscillate, so each derivative in y multiplies them by this much more
        # than Q: the radians of phase across a pulse, which is about four scales wide.
        swing = max(max(4 * e.slowness * e.scale for e in extents) / job.eps, 1)
        floor = 1e-13 if real_dtype() == np.float64 else 1e-4
        if (sharper := float(max(_DERIVATIVE_ERROR * swing**-job.derivatives, floor))) < tol:
            extents, tol = [extent_of(b, pilots, sharper) for b in branches(job.problem)], sharper
    return extents, PhaseLaunch(job.problem, tol, as_leaf(max(e.peak for e in extents) or 1.0))

"""Where a wave lies, and which wave vectors it holds, whether it has a phase or is an array."""

from typing import NamedTuple

import numpy as np

from ..launch.phase import Branch
from ..model.failures import Failure, PlanError
from ..model.gridded_wave import GriddedSnapshot, axis_spectrum, check_samples
from ..model.job import Job
from ..model.problem import Wave
from ..numerics.points import Bounds, cell_centres, hull, mesh
from ..runtime.checks import as_leaf
from .survey import extent_of, sample_data

# Points per axis at which a phase's gradient is read, by dimension.
_PROBES = {1: 512, 2: 48, 3: 16}
# A rough amplitude has no bandwidth, and is taken for a Gaussian a quarter as wide as it.
_ROUGH = 4
# Cells at which the speed is read for an array, whose typical speed only sets the packets' width.
_SPEED_CELLS = 4096


class Content(NamedTuple):
    """One wave over all the pilots.

    Attributes:
        box, band: The positions and the wave vectors that hold all but about `tol`² of the energy.
        peak: The largest |u| that it gives rise to.
        energy, wavenumber, speed: ∫|u|² dx, and the means of |k| and of c under that weight.
    """

    box: Bounds
    band: Bounds
    peak: float
    energy: float
    wavenumber: float
    speed: float


def content_of(job: Job, k: int, ys: np.ndarray, tol: float) -> Content | None:
    """That of wave k, down to the share `tol` of its amplitude. None if it is zero."""
    measure = _of_phase if isinstance(job.problem.waves[k], Wave) else _of_arrays
    if not (found := measure(job, k, ys, tol)):
        return None
    boxes, bands, peaks, energies, *means = (np.array(part) for part in zip(*found, strict=True))
    box, band = (hull(np.hstack(list(part)).T) for part in (boxes, bands))
    wavenumber, speed = (np.average(part, weights=energies) for part in means)
    return Content(box, band, peaks.max(), energies.mean(), wavenumber, speed)


def _typical_speed(speed: np.ndarray, weight: np.ndarray, y: np.ndarray) -> float:
    if not (sound := np.isfinite(speed) & (speed > 0) & (weight > 0)).any():
        raise PlanError.at(Failure.SPEED, y)
    return float(np.average(speed[sound], weights=weight[sound]))


def _of_phase(job: Job, k: int, ys: np.ndarray, tol: float) -> list[Content]:
    extents = [extent_of(Branch(job.problem, k, s), ys, tol) for s in job.problem.waves[k]._signs]
    if not (extents := [extent for extent in extents if extent.peak]):
        return []
    box, found = hull(np.hstack([extent.box for extent in extents]).T), []
    own = np.max([np.minimum(e.bandwidth, _ROUGH * e.variation) for e in extents], 0)
    x, margin = cell_centres(box, _PROBES[len(box)]), np.sqrt(-2 * np.log(tol)) * own
    for y in ys:
        data = sample_data(job.problem, k, y, x)
        slowness = np.linalg.norm(data.slowness, axis=-1)
        with np.errstate(all="ignore"):
            size = np.hypot(abs(data.amplitude), abs(data.velocity) / (slowness * data.speed))
        size = np.nan_to_num(size, posinf=0)
        if (used := size > tol * size.max()).any():
            band = hull(data.slowness[used] / job.eps) + np.outer(margin, [-1, 1])
            energy, weight = np.mean(size**2) * np.ptp(box, axis=1).prod(), size[used] ** 2
            wavenumber = np.average(slowness[used], weights=weight) / job.eps
            speed = _typical_speed(data.speed[used], weight, y)
            found.append(Content(box, band, size.max(), energy, wavenumber, speed))
    return found


def arrays_at(wave: GriddedSnapshot, k: int, y: np.ndarray) -> np.ndarray:
    """A gridded wave's arrays at one y, checked."""
    arrays = np.array([f(as_leaf(y)) for f in (wave.values, wave.velocity) if f]) * np.float64(1)
    for name, array in zip(("values", "velocity"), arrays, strict=False):
        check_samples(f"`{name}` of wave {k} at y = {y.tolist()}", array)
    return arrays


def _of_arrays(job: Job, k: int, ys: np.ndarray, tol: float) -> list[Content]:
    wave, found, seen = job.problem.waves[k], [], None
    h, x = (
        np.array(wave.spacing),
        mesh(list(map(np.linspace, *np.transpose(wave.support), wave.shape))),
    )
    number = np.linalg.norm(mesh(list(map(np.fft.fftfreq, wave.shape, h / (2 * np.pi)))), axis=-1)
    for y in ys:
        before, seen = seen, arrays_at(wave, k, y)
        if before is not None and np.array_equal(before, seen) or not seen.any():
            continue
        weight = np.sum([abs(part / abs(part).max()) ** 2 for part in seen if part.any()], 0)
        some = np.searchsorted(
            weight.cumsum(), np.linspace(0, weight.sum(), _SPEED_CELLS + 2)[1:-1]
        )
        speeds = sample_data(job.problem, k, y, x.reshape(-1, len(h))[some]).speed
        speed = _typical_speed(speeds, np.ones(len(some)), y)
        # u_t gives rise to |u| = |u_t|/(c|k|), but to no more than it would in a box this large.
        spectra = np.fft.fftn(seen, axes=range(1, seen.ndim))
        spectra[1:] /= speed * np.maximum(number, 2 * np.pi / np.ptp(wave.support, axis=1).max())
        power = (abs(spectra) ** 2).sum(0)
        wavenumber = np.average(number, weights=power)
        parts = [seen[0], *(seen[1:] / (speed * max(wavenumber, number[number > 0].min())))]
        size = np.linalg.norm(parts, axis=0)
        box = hull(x[size > tol * size.max()]) + np.outer(h, [-0.5, 0.5])
        band = np.array([_band(np.array(parts), j + 1, tol**2) / step for j, step in enumerate(h)])
        found.append(Content(box, band, size.max(), np.sum(size**2) * h.prod(), wavenumber, speed))
    return found


def _band(arrays: np.ndarray, axis: int, tail: float) -> np.ndarray:
    """The radians per cell along an axis that leave out this share of the energy at each end."""
    cycles, shares = map(np.fft.fftshift, axis_spectrum(arrays, axis))
    first, last = (np.argmax(np.cumsum(part) > tail) for part in (shares, shares[::-1]))
    return 2 * np.pi * cycles[[first, -1 - last]]

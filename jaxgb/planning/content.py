"""Where a wave lies, and which wave vectors it holds.

`content_of` measures a wave at each pilot and merges the results. A `Wave` has its wave vectors
from the gradient of its phase, and a `GriddedWave` from the Fourier transform of its arrays.

The pilots are the sample values of y from which array sizes are planned.
"""

from typing import NamedTuple

import numpy as np

from ..launch.phase import Branch
from ..model.failures import Failure, PlanError
from ..model.gridded_wave import GriddedSnapshot, axis_spectrum, check_samples
from ..model.job import Job
from ..model.problem import Wave
from ..numerics.points import Bounds, bounding_box, cell_centres, mesh
from ..runtime.checks import as_leaf
from .survey import extent_of, sample_data

# Points per axis at which a phase's gradient is read, by dimension: up to a few thousand in all.
_PROBES_PER_AXIS = {1: 512, 2: 48, 3: 16}
# A rough amplitude has no bandwidth, and is taken for a Gaussian this many times narrower than it.
_ROUGH_BANDWIDTH_FACTOR = 4
# Cells at which the speed is read for an array, whose typical speed only sets the packets' width.
_SPEED_CELLS = 4096


class Content(NamedTuple):
    """The part of phase space that one wave fills, and its size.

    Attributes:
        box: The positions that hold all but about `tol`² of the energy.
        band: The wave vectors that hold as much.
        peak: The largest |u| that the wave gives rise to.
        energy: ∫|u|² dx.
        wavenumber: The mean of |k|, weighted by the energy.
        speed: The mean of c, weighted by the energy.
    """

    box: Bounds
    band: Bounds
    peak: float
    energy: float
    wavenumber: float
    speed: float


def content_of(job: Job, k: int, ys: np.ndarray, tol: float) -> Content | None:
    """Return the content of wave k over all the pilots `ys`, or None if the wave is zero.

    Parts of the wave below the fraction `tol` of its peak are left out.
    """
    if isinstance(job.problem.waves[k], Wave):
        contents = _contents_from_phase(job, k, ys, tol)
    else:
        contents = _contents_from_arrays(job, k, ys, tol)
    if not contents:
        return None
    boxes, bands, peaks, energies, wavenumbers, speeds = zip(*contents, strict=True)
    return Content(
        box=bounding_box(np.hstack(boxes).T),
        band=bounding_box(np.hstack(bands).T),
        peak=np.max(peaks),
        energy=np.array(energies).mean(),
        wavenumber=np.average(wavenumbers, weights=energies),
        speed=np.average(speeds, weights=energies),
    )


def arrays_at(wave: GriddedSnapshot, k: int, y: np.ndarray) -> np.ndarray:
    """Return the checked values of the gridded wave k at y, and then its velocity if it has one."""
    functions = [function for function in (wave.values, wave.velocity) if function]
    # The product promotes real and complex arrays alike to double precision.
    arrays = np.array([function(as_leaf(y)) for function in functions]) * np.float64(1)
    for name, array in zip(("values", "velocity"), arrays, strict=False):
        check_samples(f"`{name}` of wave {k} at y = {y.tolist()}", array)
    return arrays


def _mean_speed(speed: np.ndarray, weight: np.ndarray, y: np.ndarray) -> float:
    """Return the weighted mean of the valid speeds, and raise if there are none."""
    is_valid = np.isfinite(speed) & (speed > 0) & (weight > 0)
    if not is_valid.any():
        raise PlanError.at(Failure.SPEED, y)
    return float(np.average(speed[is_valid], weights=weight[is_valid]))


def _contents_from_phase(job: Job, k: int, ys: np.ndarray, tol: float) -> list[Content]:
    """Return the content of a `Wave` at each pilot where it is not zero."""
    # The sign is +1 for the part of the wave that moves along ∇phase, and −1 against it.
    signs = job.problem.waves[k]._signs
    extents = [extent_of(Branch(job.problem, k, sign), ys, tol) for sign in signs]
    extents = [extent for extent in extents if extent.peak]
    if not extents:
        return []
    box = bounding_box(np.hstack([extent.box for extent in extents]).T)
    bandwidths = [
        np.minimum(extent.bandwidth, _ROUGH_BANDWIDTH_FACTOR * extent.variation)
        for extent in extents
    ]
    # The amplitude widens the band: a Gaussian spectrum falls to tol at √(−2 log tol) bandwidths.
    band_margin = np.sqrt(-2 * np.log(tol)) * np.max(bandwidths, 0)
    x = cell_centres(box, _PROBES_PER_AXIS[len(box)])

    contents = []
    for y in ys:
        data = sample_data(job.problem, k, y, x)
        slowness = np.linalg.norm(data.slowness, axis=-1)
        with np.errstate(all="ignore"):
            magnitude = np.hypot(abs(data.amplitude), abs(data.velocity) / (slowness * data.speed))
        magnitude = np.nan_to_num(magnitude, posinf=0)
        is_significant = magnitude > tol * magnitude.max()
        if not is_significant.any():
            continue
        weight = magnitude[is_significant] ** 2
        content = Content(
            box=box,
            band=bounding_box(data.slowness[is_significant] / job.eps)
            + np.outer(band_margin, [-1, 1]),
            peak=magnitude.max(),
            energy=np.mean(magnitude**2) * np.ptp(box, axis=1).prod(),
            wavenumber=np.average(slowness[is_significant], weights=weight) / job.eps,
            speed=_mean_speed(data.speed[is_significant], weight, y),
        )
        contents.append(content)
    return contents


def _contents_from_arrays(job: Job, k: int, ys: np.ndarray, tol: float) -> list[Content]:
    """Return the content of a `GriddedWave` at each pilot where it is new and not zero."""
    wave = job.problem.waves[k]
    spacing = np.array(wave.spacing)
    sides = zip(wave.support, wave.shape, strict=True)
    x = mesh([np.linspace(low, high, count) for (low, high), count in sides])
    fourier_axes = [
        np.fft.fftfreq(count, step / (2 * np.pi))
        for count, step in zip(wave.shape, spacing, strict=True)
    ]
    wavenumbers = np.linalg.norm(mesh(fourier_axes), axis=-1)
    box_wavenumber = 2 * np.pi / np.ptp(wave.support, axis=1).max()

    contents = []
    previous_arrays = None
    for y in ys:
        arrays = arrays_at(wave, k, y)
        is_repeated = previous_arrays is not None and np.array_equal(previous_arrays, arrays)
        previous_arrays = arrays
        if is_repeated or not arrays.any():
            continue
        cells = _cells_by_energy(arrays)
        speeds = sample_data(job.problem, k, y, x.reshape(-1, len(spacing))[cells]).speed
        speed = _mean_speed(speeds, np.ones(len(cells)), y)

        # u_t gives rise to |u| = |u_t|/(c|k|), but to no more than it would in a box this large.
        spectra = np.fft.fftn(arrays, axes=range(1, arrays.ndim))
        spectra[1:] /= speed * np.maximum(wavenumbers, box_wavenumber)
        power = (abs(spectra) ** 2).sum(0)
        mean_wavenumber = np.average(wavenumbers, weights=power)

        # The values, and the velocity in the units of u.
        omega = speed * max(mean_wavenumber, wavenumbers[wavenumbers > 0].min())
        fields = np.array([arrays[0], *(arrays[1:] / omega)])
        magnitude = np.linalg.norm(fields, axis=0)
        band = [
            _band_per_cell(fields, axis=axis + 1, tail=tol**2) / step
            for axis, step in enumerate(spacing)
        ]
        content = Content(
            box=bounding_box(x[magnitude > tol * magnitude.max()]) + np.outer(spacing, [-0.5, 0.5]),
            band=np.array(band),
            peak=magnitude.max(),
            energy=np.sum(magnitude**2) * spacing.prod(),
            wavenumber=mean_wavenumber,
            speed=speed,
        )
        contents.append(content)
    return contents


def _cells_by_energy(arrays: np.ndarray) -> np.ndarray:
    """Return the flat indices of cells that each stand for an equal part of the arrays' energy."""
    weight = np.sum([abs(array / abs(array).max()) ** 2 for array in arrays if array.any()], 0)
    quantiles = np.linspace(0, weight.sum(), _SPEED_CELLS + 2)[1:-1]
    return np.searchsorted(weight.cumsum(), quantiles)


def _band_per_cell(arrays: np.ndarray, axis: int, tail: float) -> np.ndarray:
    """Return the band, in radians per cell, that leaves out `tail` of the energy at each end."""
    cycles, energy_fractions = map(np.fft.fftshift, axis_spectrum(arrays, axis))
    cut_below = np.argmax(np.cumsum(energy_fractions) > tail)
    cut_above = np.argmax(np.cumsum(energy_fractions[::-1]) > tail)
    return 2 * np.pi * cycles[[cut_below, -1 - cut_above]]

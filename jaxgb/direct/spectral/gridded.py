"""Initial data that is given as arrays, in a `GriddedWave`.

An `Interpolant` gives its values on the periodic grid, and `gridded_span` bounds where its waves
can go.

The pilots are the sample values of y from which array sizes are planned.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Complex, Float

from ...model.failures import Failure, PlanError
from ...model.gridded_wave import GriddedSnapshot, axis_spectrum
from ...model.job import Job
from ...numerics.matrices import squared_modulus
from ...numerics.points import bounding_box, fill
from ...planning.content import Content, arrays_at
from ...rays.midpoint import paths_on_host
from ...runtime.checks import warn
from .extent import RAY_COUNTS, Span, medium_band, spread_directions, union
from .periodic import PeriodicGrid

# The interpolant keeps the data's band of wavenumbers up to this fraction of the Nyquist
# wavenumber, which leaves room for its gain to fall.
_MAX_NYQUIST_FRACTION = 0.8
# It keeps at least this fraction of the typical wavenumber along every axis. Data that hardly
# varies along an axis still has ends to round off, on the scale of its waves.
_MIN_BAND_FRACTION = 0.5
# The gain falls as an error function, to 2e-8 at this many standard deviations from its middle.
_FALL_DEVIATIONS = 5.5
# The fall takes this fraction of the band. A steeper one would ring further in space, and a gentler
# one would need a finer grid.
_FALL_FRACTION = 0.5
# To see the cut ends of an array, each end is padded by its length divided by this.
_PADDING_DIVISOR = 4
# The interpolant may remove this many times `tol` of the energy in fine ripples, with no warning.
_MAX_RIPPLE_LOSS = 10
# The fraction of the energy that rounding the array's cut edges may remove with no warning.
_MAX_EDGE_LOSS = 0.01
# At a y between the pilots, the interpolant may remove this many times as much as at them.
_LOSS_MARGIN = 2
# The box may leave out this many times `tol` of the energy besides.
_TOL_MARGIN = 3
# The steps along a ray. There is no second, finer attempt as for formulas, so they are many.
_RAY_STEPS = 192
# The rays start in all directions, and so show the rim only to a few percent. Their distance is
# increased by this fraction.
_DISTANCE_MARGIN = 0.04


class Interpolant(eqx.Module):
    """The band-limited function through a wave's samples.

    Along each axis its kernel is a sinc times a Gaussian, so its gain falls from 1 to 0 as an error
    function of the wavenumber.

    Attributes:
        wave: The wave that has the samples.
        cutoff: The wavenumber at the middle of the fall, along each axis.
        fall_std: The standard deviation of the fall, along each axis.
        min_energy_fraction: The fraction of each array's energy that must arrive on the grid.
    """

    wave: GriddedSnapshot
    cutoff: Float[np.ndarray, " n"]
    fall_std: Float[np.ndarray, " n"]
    min_energy_fraction: Float[np.ndarray, ""]

    def __call__(self, grid: PeriodicGrid, y: Array, shift: float) -> Complex[Array, "parts nodes"]:
        """Return u(0) and any u_t(0), without the carrier, at the nodes moved by `shift` cells."""
        wave = self.wave
        values = wave.arrays(y).astype(complex)
        for axis, (nodes, h) in enumerate(zip(grid.axes(shift), wave.spacing, strict=True)):
            samples = wave.origin[axis] - grid.centre[axis] + h * np.arange(wave.shape[axis])
            # XLA would otherwise work out the whole kernel while compiling, and slowly.
            nodes, samples = jax.lax.optimization_barrier(
                (jnp.asarray(nodes), jnp.asarray(samples))
            )
            # At the distance d the kernel is h·sin(cutoff·d)/(πd)·exp(−(fall_std·d)²/2).
            d = nodes[None] - samples[:, None]
            rate = self.cutoff[axis] / np.pi
            kernel = h * rate * jnp.sinc(rate * d) * jnp.exp(-((self.fall_std[axis] * d) ** 2) / 2)
            kernel = kernel * jnp.exp(-1j * grid.carrier[axis] * nodes)[None]
            # This removes the first axis of samples, and appends an axis of nodes.
            values = jnp.tensordot(values, kernel, (1, 0), precision="highest")
        return values.reshape(len(values), -1)

    def is_covered_by(self, grid: PeriodicGrid, y: Array) -> Bool[Array, " parts"]:
        """Return whether, at this y, each array's energy lies within the box and the band."""
        arrays = self.wave.arrays(y).reshape(-1, np.prod(self.wave.shape))
        energy_on_grid = squared_modulus(self(grid, y, shift=0.0)).sum(1) * grid.cell_volume
        sample_volume = math.prod(self.wave.spacing)
        return (
            energy_on_grid
            >= self.min_energy_fraction * squared_modulus(arrays).sum(1) * sample_volume
        )


def make_interpolant(
    job: Job, wave_index: int, content: Content, pilots: Float[np.ndarray, "pilots N"], tol: float
) -> Interpolant:
    """Return the interpolant that keeps a wave's band, and warn if it removes much energy."""
    wave = job.problem.waves[wave_index]
    nyquist = np.pi / np.array(wave.spacing)
    passband = np.clip(
        abs(content.band).max(1),
        _MIN_BAND_FRACTION * content.wavenumber,
        _MAX_NYQUIST_FRACTION * nyquist,
    )
    fall_std = np.minimum(_FALL_FRACTION * passband / 2, nyquist - passband) / _FALL_DEVIATIONS
    cutoff = passband + _FALL_DEVIATIONS * fall_std

    def removed_fraction(array: np.ndarray, axis: int) -> float:
        cycles_per_cell, fractions = axis_spectrum(array, axis)
        wavenumbers = 2 * np.pi * abs(cycles_per_cell) / wave.spacing[axis]
        gain = scipy.special.erfc((wavenumbers - cutoff[axis]) / (np.sqrt(2) * fall_std[axis])) / 2
        return fractions @ (1 - gain**2)

    # `axis_spectrum` ignores the array's ends, and so measures the loss in ripples alone. With
    # zeros round the array, it sees the cut ends too.
    ripple_loss = 0.0
    total_loss = 0.0
    axes = range(len(wave.spacing))
    for y in pilots:
        for array in arrays_at(wave, wave_index, y):
            ripples = sum(removed_fraction(array, axis) for axis in axes)
            ripples_and_ends = sum(removed_fraction(_pad(array, axis), axis) for axis in axes)
            ripple_loss = max(ripple_loss, ripples)
            total_loss = max(total_loss, ripples_and_ends)
    if ripple_loss > _MAX_RIPPLE_LOSS * tol or total_loss > _MAX_EDGE_LOSS:
        warn(
            f"FullWave leaves out {max(ripple_loss, total_loss):.1e} of wave {wave_index}'s "
            "energy, which lies in ripples near the size of a cell or in an edge where the array "
            "cuts the data. Sample it more finely, and let it decay within the array."
        )
    min_energy_fraction = np.array(1 - _LOSS_MARGIN * total_loss - _TOL_MARGIN * tol)
    return Interpolant(wave, cutoff, fall_std, min_energy_fraction)


def _pad(array: np.ndarray, axis: int) -> np.ndarray:
    """Return the array with zeros at both ends of `axis`."""
    count = array.shape[axis] // _PADDING_DIVISOR + 1
    widths = [(count, count) if other == axis else (0, 0) for other in range(array.ndim)]
    return np.pad(array, widths)


def gridded_span(
    job: Job,
    interpolant: Interpolant,
    content: Content,
    *,
    pilots: Float[np.ndarray, "pilots N"],
    amplitude_floor: float,
    tol: float,
) -> Span:
    """Return the bounds of the waves from an array, over all the pilots.

    An array has no phase to say which way its waves go, so the rays start in every direction.
    """
    dim = job.problem.dim
    # The interpolant spreads the data by the width of its kernel, and has this highest wavenumber.
    initial_box = content.box + np.outer(_FALL_DEVIATIONS / interpolant.fall_std, [-1, 1])
    stopband = interpolant.cutoff + _FALL_DEVIATIONS * interpolant.fall_std
    data_wavenumbers = abs(content.band).max(1)
    start = fill(content.box, RAY_COUNTS[dim])
    heading = spread_directions(RAY_COUNTS[dim], dim)

    spans = []
    for y in pilots:
        position, _, speed = paths_on_host(
            job.problem, _RAY_STEPS, job.last_time, y, start, heading
        )
        # A ray counts only up to its first invalid step.
        is_valid = np.logical_and.accumulate(np.isfinite(speed + position.sum(-1)) & (speed > 0))
        if not is_valid.any():
            raise PlanError.at(Failure.SPEED, y)

        # A ray keeps c·|k|, so |k| grows where it slows down. A varying medium can also turn the
        # whole of |k| along any axis, to which the fall of the interpolant is added.
        growth = np.max((speed[:1] / speed)[is_valid])
        speed_varies = np.ptp(speed[is_valid]) > 0
        turned = np.linalg.norm(data_wavenumbers) * growth if speed_varies else 0.0
        max_wavenumbers = np.maximum(stopband * growth, turned + stopband - data_wavenumbers)

        displacements = bounding_box((position - start)[is_valid])
        distance = np.max(displacements * [-1, 1]) * (1 + _DISTANCE_MARGIN)
        box = initial_box + distance * np.array([-1, 1])
        scattering = medium_band(
            job,
            y,
            amplitude_floor=amplitude_floor,
            wavenumber=content.wavenumber,
            box=box,
            visited=position[is_valid],
            tol=tol,
        )
        spans.append(
            Span(
                box=box,
                band=np.outer(max_wavenumbers + scattering, [-1, 1]),
                speeds=bounding_box(speed[is_valid]),
                pulse_width=np.ptp(initial_box, axis=1).min(),
                # Arrays are two-way data, whose series need no cutoff.
                low_cutoff=np.inf,
            )
        )
    return union(spans)

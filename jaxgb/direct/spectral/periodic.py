"""The periodic grid, and the Fourier interpolant of a field on it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Complex, Float

# This outer fraction at each end of the box, and of the band of wavenumbers, is the rim. The solve
# checks that the waves leave it empty, which shows that nothing has wrapped round.
_RIM_FRACTION = 0.025
# The nodes along each axis beyond those that the band needs, one for the rim at each end.
_EXTRA_NODES = 2
# The minimum number of nodes along an axis, so that the rim is a small part of it.
_MIN_NODES = 16
# A larger count of nodes could overflow the search for a fast length. It cannot fit in memory
# either, which the planner then reports.
_MAX_NODES = 2**40
# The scattered points that are interpolated at once, which bounds the memory.
POINTS_PER_BATCH = 256


def _mesh(axes: list[np.ndarray]) -> list[Float[Array, "*grid"]]:
    # XLA would otherwise work out everything that depends on x alone while compiling, and slowly.
    opaque_axes = jax.lax.optimization_barrier([jnp.asarray(axis) for axis in axes])
    return jnp.meshgrid(*opaque_axes, indexing="ij")


def _outer_sum(terms: list[np.ndarray]) -> Float[Array, "*grid"]:
    """Return the array whose entry (i, j, ...) is terms[0][i] + terms[1][j] + ..."""
    return sum(_mesh(terms), jnp.zeros(()))


class PeriodicGrid(eqx.Module):
    """A grid that stores u·exp(−i·carrier·(x − centre)).

    With the carrier taken out, its size depends on the width of the band of wavenumbers and not on
    their magnitude. A wave that keeps its direction needs far fewer than two points per wavelength.

    Attributes:
        centre: The centre of the box.
        lengths: The sides of the box, which are the periods.
        carrier: The wave vector at the centre of the band.
        shape: The number of nodes along each axis. They lie at the centres of equal cells.
    """

    centre: tuple[float, ...] = eqx.field(static=True)
    lengths: tuple[float, ...] = eqx.field(static=True)
    carrier: tuple[float, ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def covering(
        cls, box: Float[np.ndarray, "n 2"], band: Float[np.ndarray, "n 2"]
    ) -> "PeriodicGrid":
        """Return the smallest grid with a fast FFT that has `box` and `band` inside its rims."""
        inner_fraction = 1 - 2 * _RIM_FRACTION
        lengths = np.ptp(box, axis=1) / inner_fraction
        bandwidths = np.ptp(band, axis=1) / inner_fraction
        min_counts = np.maximum(lengths * bandwidths / (2 * np.pi) + _EXTRA_NODES, _MIN_NODES)
        shape = tuple(
            scipy.fft.next_fast_len(int(min(count, _MAX_NODES)) + 1) or 0 for count in min_counts
        )
        # What rounding up has added goes half to the box and half to the band.
        lengths = lengths * np.sqrt(shape / min_counts)
        return cls(
            centre=tuple(box.mean(1).tolist()),
            lengths=tuple(lengths.tolist()),
            carrier=tuple(band.mean(1).tolist()),
            shape=shape,
        )

    @property
    def size(self) -> float:
        """The number of nodes, as a float because it may be too large for an integer."""
        return float(np.prod(self.shape, dtype=float))

    @property
    def cell_volume(self) -> np.floating:
        return np.prod(self.lengths) / self.size

    @property
    def bounds(self) -> Float[np.ndarray, "n 2"]:
        return np.array(self.centre)[:, None] + np.outer(self.lengths, [-0.5, 0.5])

    @property
    def bandwidths(self) -> Float[np.ndarray, " n"]:
        """The width of the band on each axis, which is the highest wavenumber of |u|²."""
        return 2 * np.pi * np.array(self.shape) / self.lengths

    def axes(self, shift: float = 0.0) -> list[Float[np.ndarray, " m"]]:
        """Return x − centre along each axis, at the nodes moved by `shift` cells."""
        return [
            length * ((np.arange(count) + 0.5 + shift) / count - 0.5)
            for length, count in zip(self.lengths, self.shape, strict=True)
        ]

    def offsets(self, shift: float = 0.0) -> Float[Array, "*grid n"]:
        """Return x − centre at all the nodes, moved by `shift` cells."""
        return jnp.stack(_mesh(self.axes(shift)), -1)

    def modes(self, axis: int) -> Float[np.ndarray, " m"]:
        """Return the wavenumbers along `axis` without the carrier, in the order of the FFT."""
        return self.bandwidths[axis] * np.fft.fftfreq(self.shape[axis])

    def _wavenumbers(self) -> list[Float[np.ndarray, " m"]]:
        return [self.modes(axis) + carrier for axis, carrier in enumerate(self.carrier)]

    def squared_wavenumber(self, unit: float) -> Float[Array, "*grid"]:
        """Return |k/unit|² for every mode."""
        return _outer_sum([(k / unit) ** 2 for k in self._wavenumbers()])

    def wavenumber_range(self) -> tuple[float, float]:
        """Return the minimum and maximum |k| over the modes."""
        extremes = [(np.abs(k).min(), np.abs(k).max()) for k in self._wavenumbers()]
        low, high = np.linalg.norm(extremes, axis=0)
        return float(low), float(high)

    def rims(self) -> tuple[Bool[Array, "*grid"], Bool[Array, "*grid"]]:
        """Return masks of the nodes in the rim of the box, and the modes in the rim of the band."""
        indicators = []
        for count in self.shape:
            index = np.arange(count)
            is_near_end = np.minimum(index, index[::-1]) < _RIM_FRACTION * count
            indicators.append(is_near_end.astype(float))
        box_rim = _outer_sum(indicators) > 0
        return box_rim, jnp.fft.ifftshift(box_rim)

    def fft(self, field: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
        """Return the Fourier transform over the last n axes."""
        return jnp.fft.fftn(field, axes=range(-len(self.shape), 0))

    def ifft(self, spectrum: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
        """Return the inverse Fourier transform over the last n axes."""
        return jnp.fft.ifftn(spectrum, axes=range(-len(self.shape), 0))

    def shifted(self, field: Complex[Array, "*grid"], shift: float) -> Complex[Array, "*grid"]:
        """Return the Fourier interpolant of `field` at the nodes moved by `shift` cells."""
        phase = _outer_sum([2 * np.pi * shift * np.fft.fftfreq(count) for count in self.shape])
        return self.ifft(self.fft(field) * jnp.exp(1j * phase))

    def basis(self, axis: int, offset: Float[Array, " count"]) -> Complex[Array, "m count"]:
        """Return the matrix that takes a spectrum along `axis` to u at x = centre + `offset`.

        It restores the carrier, and is zero outside the box.
        """
        length = self.lengths[axis]
        count = self.shape[axis]
        first_node = length * (0.5 / count - 0.5)
        phase = jnp.outer(self.modes(axis), offset - first_node) + self.carrier[axis] * offset[None]
        is_in_box = jnp.abs(offset[None]) <= length / 2
        return jnp.where(is_in_box, jnp.exp(1j * phase) / count, 0)


def field_on_axes(
    spectrum: Complex[Array, "*grid"], bases: tuple[Complex[Array, "m count"], ...]
) -> Complex[Array, "*counts"]:
    """Return u on a tensor grid, from the `PeriodicGrid.basis` of each axis."""
    values = spectrum
    for basis in bases:
        # Each contraction removes the first axis of modes, and appends an axis of points.
        values = jnp.tensordot(values, basis, (0, 0), precision="highest")
    return values


def field_at_points(
    grid: PeriodicGrid, spectra: Complex[Array, "times *grid"], offsets: Float[Array, "count n"]
) -> Complex[Array, "times count"]:
    """Return u at scattered points, which are given as `offsets` from the grid's centre."""

    # The checkpoint saves memory: reverse mode recomputes each point's partial sums.
    @jax.checkpoint
    def at_point(offset: Float[Array, " n"]) -> Complex[Array, " times"]:
        values = spectra
        for axis in reversed(range(len(offset))):
            basis = grid.basis(axis, offset[axis, None])[:, 0]
            values = jnp.dot(values, basis, precision="highest")
        return values

    return jax.lax.map(at_point, offsets, batch_size=POINTS_PER_BATCH).T

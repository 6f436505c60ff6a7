"""The periodic grid, and the Fourier interpolant of a field on it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, Bool, Complex, Float

# The outer share of the box, and of the band, at each end, which the waves must leave empty.
GUARD = 0.025


def _mesh(axes: list[np.ndarray]) -> list[Float[Array, "*grid"]]:
    # XLA would otherwise work out everything that depends on x alone while compiling, and slowly.
    return jnp.meshgrid(*jax.lax.optimization_barrier(list(map(jnp.asarray, axes))), indexing="ij")


class PeriodicGrid(eqx.Module):
    """A grid that holds u·exp(−i·carrier·(x − centre)).

    With the carrier taken out, its size follows the width of the band of wave numbers and not
    their height. A wave that keeps its direction needs far fewer than two points per wavelength.
    """

    centre: tuple[float, ...] = eqx.field(static=True)
    lengths: tuple[float, ...] = eqx.field(static=True)
    carrier: tuple[float, ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def covering(
        cls, box: Float[np.ndarray, "n 2"], band: Float[np.ndarray, "n 2"]
    ) -> "PeriodicGrid":
        """The smallest fast grid that has `box` and `band` within its guards."""
        lengths, widths = (np.ptp(a, axis=1) / (1 - 2 * GUARD) for a in (box, band))
        least = np.maximum(lengths * widths / (2 * np.pi) + 2, 16)
        shape = tuple(scipy.fft.next_fast_len(int(min(m, 2**40)) + 1) or 0 for m in least)
        # What rounding up has added goes half to the box and half to the band.
        lengths = lengths * np.sqrt(shape / least)
        centre, carrier = (tuple(a.mean(1).tolist()) for a in (box, band))
        return cls(centre, tuple(lengths.tolist()), carrier, shape)

    @property
    def size(self) -> float:
        return float(np.prod(self.shape, dtype=float))

    @property
    def bounds(self) -> Float[np.ndarray, "n 2"]:
        return np.array(self.centre)[:, None] + np.outer(self.lengths, [-0.5, 0.5])

    @property
    def bandwidths(self) -> Float[np.ndarray, " n"]:
        """The width of the band on each axis, which is the highest wave number of |u|²."""
        return 2 * np.pi * np.array(self.shape) / self.lengths

    def axes(self, shift: float = 0.0) -> list[Float[np.ndarray, " m"]]:
        """x − centre along each axis, at the nodes moved by `shift` cells."""
        sides = zip(self.lengths, self.shape, strict=True)
        return [length * ((np.arange(m) + 0.5 + shift) / m - 0.5) for length, m in sides]

    def offsets(self, shift: float = 0.0) -> Float[Array, "*grid n"]:
        return jnp.stack(_mesh(self.axes(shift)), -1)

    def modes(self, axis: int) -> Float[np.ndarray, " m"]:
        """The wave numbers without the carrier, in the order of the FFT."""
        return self.bandwidths[axis] * np.fft.fftfreq(self.shape[axis])

    def outer_sum(self, parts: list[np.ndarray]) -> Float[Array, "*grid"]:
        """The sum of one function of each axis."""
        return sum(_mesh(parts), jnp.zeros(()))

    def squared_wave_number(self, unit: float) -> Float[Array, "*grid"]:
        return self.outer_sum(
            [((self.modes(a) + k) / unit) ** 2 for a, k in enumerate(self.carrier)]
        )

    def wave_number_range(self) -> tuple[float, float]:
        """The least and the greatest |k|."""
        sizes = [np.abs(self.modes(a) + k) for a, k in enumerate(self.carrier)]
        low, high = np.linalg.norm([(s.min(), s.max()) for s in sizes], axis=0)
        return float(low), float(high)

    def guards(self) -> tuple[Bool[Array, "*grid"], Bool[Array, "*grid"]]:
        """The nodes at the rim of the box, and the modes at the rim of the band."""
        ends = [np.minimum(np.arange(m), np.arange(m)[::-1]) < GUARD * m for m in self.shape]
        rim = self.outer_sum([1.0 * end for end in ends]) > 0
        return rim, jnp.fft.ifftshift(rim)

    def transform(self, field: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
        return jnp.fft.fftn(field, axes=range(-len(self.shape), 0))

    def restore(self, spectrum: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
        return jnp.fft.ifftn(spectrum, axes=range(-len(self.shape), 0))

    def shifted(self, field: Complex[Array, "*grid"], shift: float) -> Complex[Array, "*grid"]:
        """The interpolant at the nodes moved by `shift` cells."""
        turn = self.outer_sum([2 * np.pi * shift * np.fft.fftfreq(m) for m in self.shape])
        return self.restore(self.transform(field) * jnp.exp(1j * turn))

    def basis(self, axis: int, offset: Float[Array, " count"]) -> Complex[Array, "m count"]:
        """What turns a spectrum into u at x = centre + `offset`: zero outside the box."""
        length, m = self.lengths[axis], self.shape[axis]
        first = length * (0.5 / m - 0.5)
        angle = jnp.outer(self.modes(axis), offset - first) + self.carrier[axis] * offset[None]
        return jnp.where(jnp.abs(offset[None]) <= length / 2, jnp.exp(1j * angle) / m, 0)


def on_axes(
    spectrum: Complex[Array, "*grid"], bases: tuple[Complex[Array, "m count"], ...]
) -> Complex[Array, "*counts"]:
    """u on a product of one set of points per axis."""
    for basis in bases:
        spectrum = jnp.tensordot(spectrum, basis, (0, 0), precision="highest")
    return spectrum


def at_points(
    grid: PeriodicGrid, spectra: Complex[Array, "times *grid"], offsets: Float[Array, "count n"]
) -> Complex[Array, "times count"]:
    """u at scattered points, a few hundred at a time."""

    @jax.checkpoint
    def at(offset: Float[Array, " n"]) -> Complex[Array, " times"]:
        values = spectra
        for axis in reversed(range(len(offset))):
            values = jnp.dot(
                values, grid.basis(axis, offset[axis, None])[:, 0], precision="highest"
            )
        return values

    return jax.lax.map(at, offsets, batch_size=256).T

"""A wave's initial data as v = u/c on a uniform grid, split by its direction of travel.

v obeys v_tt = −Ω²v, where Ω² = −cΔc is symmetric, so each half (v ± iΩ⁻¹v_t)/2 keeps its norm.
Up to O(ε²), Ω⁻¹ is c^(−1/2)|k|⁻¹c^(−1/2).
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..model.failures import Failure
from ..model.problem import ProblemSnapshot, Wave, scalar, speed_on
from ..numerics.matrices import AnyArray, squared_modulus
from ..numerics.points import spread
from ..runtime.pytrees import Module

# The grid's sides are multiples of this, so that a nearby ε usually has the same grid.
SIDE_MULTIPLE = 16
# The amplitude is checked at this many points of the support, to detect a pulse that some y has
# moved off the grid.
_CHECK_POINTS = 4096
# The memory for each sample, summed over the fields that are held at once while sampling.
BYTES_PER_SAMPLE = 160


class Samples(Module):
    """One wave's v = u/c on a uniform grid, times exp(−i·carrier·(x − origin)).

    Attributes:
        problem: The problem that has the wave.
        index: The wave's index in `problem.waves`.
        shape: The number of points along each axis.
        origin: The position of the first point.
        spacing: The distance between points along each axis.
        carrier: The wave vector that is taken out, so that a coarser grid resolves the data.
        eps: The small parameter ε.
        negligible_amplitude: An amplitude at or below this is negligible.
        min_wavenumber: Below this wavenumber 1/|k| levels off, as no packet is sent there.
    """

    problem: ProblemSnapshot
    index: int = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    origin: Float[AnyArray, " n"]
    spacing: Float[AnyArray, " n"]
    carrier: Float[AnyArray, " n"]
    eps: Float[AnyArray, ""]
    negligible_amplitude: Float[AnyArray, ""]
    min_wavenumber: Float[AnyArray, ""]

    @property
    def signs(self) -> tuple[int, ...]:
        """The directions in which the wave moves."""
        return self.problem.waves[self.index]._signs

    def __call__(
        self, y: Float[Array, " N"]
    ) -> tuple[Complex[Array, "signs *shape"], Int[Array, ""]]:
        """Return the part of v that moves in each of the `signs`, and the `Failure` flags."""
        wave = self.problem.waves[self.index]
        axes = [jnp.arange(count) * self.spacing[axis] for axis, count in enumerate(self.shape)]
        offsets = jnp.stack(jnp.meshgrid(*axes, indexing="ij")).reshape(len(self.shape), -1)
        x = self.origin[:, None] + offsets
        # The rows of `data` are u and, if the wave has an initial velocity, u_t.
        if isinstance(wave, Wave):
            carrier_phase = (self.carrier[:, None] * offsets).sum(0)
            data = self._sample_formulas(wave, y, x, carrier_phase)
            failure = self._check_data_is_on_grid(wave, y)
        else:
            data = wave.arrays(y).reshape(-1, x.shape[1]).astype(complex)
            failure = 0

        trial_speed = speed_on(self.problem, jax.lax.stop_gradient(y), x)
        is_valid = (trial_speed > 0) & jnp.isfinite(trial_speed)
        # Invalid points are replaced by a valid one. Masking the results alone would leave NaN in
        # the gradient.
        valid_x = jnp.where(is_valid[None], x, x[:, jnp.argmax(is_valid), None])
        speed = speed_on(self.problem, y, valid_x)
        failure |= Failure.DATA.unless(jnp.isfinite(data))
        failure |= Failure.SPEED.unless(
            is_valid | (squared_modulus(data[0]) <= self.negligible_amplitude**2)
        )

        v = jnp.where(is_valid[None], data * (1 / speed)[None], 0)
        root_slowness = (speed**-0.5).reshape(self.shape)
        v = v.reshape(-1, *self.shape)
        if len(self.signs) == 1:
            return v, failure
        # The two halves are (v ± iΩ⁻¹v_t)/2, with Ω⁻¹ = c^(−1/2)|k|⁻¹c^(−1/2).
        if len(v) == 1:
            velocity_term = 0
        else:
            velocity_term = 1j * root_slowness * self._divide_by_wavenumber(root_slowness * v[1])
        return jnp.stack([v[0] + velocity_term, v[0] - velocity_term]) / 2, failure

    def _sample_formulas(
        self,
        wave: Wave,
        y: Float[Array, " N"],
        x: Float[Array, "n points"],
        carrier_phase: Float[Array, " points"],
    ) -> Complex[Array, "parts points"]:
        """Return u and any u_t at the points `x`, with the carrier taken out."""
        envelopes = [_evaluate(wave.amplitude, x, y)]
        if wave.velocity:
            envelopes.append(_evaluate(wave.velocity, x, y) / self.eps)
        envelope = jnp.stack(envelopes)
        phase = _evaluate(wave.phase, x, y) / self.eps - carrier_phase
        return envelope * jnp.exp(1j * phase)[None]

    def _check_data_is_on_grid(self, wave: Wave, y: Float[Array, " N"]) -> Int[Array, ""]:
        """Return `Failure.REACH` unless the amplitude is negligible where the grid is not."""
        low, high = jnp.asarray(wave.support).T[..., None]
        points = low + spread(_CHECK_POINTS, len(self.shape)).T * (high - low)
        # The position in cells from the grid's edge, which is half a cell before the first point.
        cells = (points - self.origin[:, None]) / self.spacing[:, None] + 0.5
        is_on_grid = ((cells >= 0) & (cells <= np.array(self.shape)[:, None])).all(0)
        is_negligible = abs(_evaluate(wave.amplitude, points, y)) <= self.negligible_amplitude
        return Failure.REACH.unless(is_on_grid | is_negligible)

    def _divide_by_wavenumber(self, array: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
        """Apply the Fourier multiplier 1/|k| to `array`."""
        # The padding keeps the two ends of each axis from meeting.
        padded_shape = [count + SIDE_MULTIPLE for count in self.shape]
        wavenumbers = [
            self.carrier[axis] + 2 * np.pi * jnp.fft.fftfreq(count) / self.spacing[axis]
            for axis, count in enumerate(padded_shape)
        ]
        k_squared = sum(k**2 for k in jnp.meshgrid(*wavenumbers, indexing="ij"))
        spectrum = jnp.fft.fftn(array, padded_shape, range(len(padded_shape)))
        # (|k|⁸ + k_min⁸)^(−1/8) is 1/|k| above k_min, and stays finite below it.
        k_min = self.min_wavenumber
        multiplier = (1 + (k_squared / k_min**2) ** 4) ** (-1 / 8) / k_min
        unpadded = tuple(slice(count) for count in self.shape)
        return jnp.fft.ifftn(spectrum * multiplier)[unpadded]


def _evaluate(function: Callable, x: Float[Array, "n points"], y: Float[Array, " N"]) -> Array:
    return jax.vmap(lambda point: scalar(function, point, y), in_axes=1)(x)

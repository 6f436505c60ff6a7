"""Each wave as v = u/c on an even grid, split by the way that it moves.

v obeys v_tt = −Ω²v, where Ω² = −cΔc is symmetric, so each half (v ± iΩ⁻¹v_t)/2 keeps its norm.
Up to O(ε²), Ω⁻¹ is c^(−1/2)|k|⁻¹c^(−1/2).
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..model.failures import Failure
from ..model.problem import ProblemSnapshot, Wave, scalar, speed_on
from ..numerics.matrices import AnyArray, square
from ..numerics.points import spread
from ..runtime.pytrees import Module

# The grid's sides are multiples of this, so that a nearby ε usually has the same grid.
SIDE_MULTIPLE = 16
# Points that watch the rest of a support, for a pulse that a y has moved off the grid.
_WATCHES = 4096
# The fields that making the samples holds at once, in bytes for each.
BYTES_PER_SAMPLE = 160


class Samples(Module):
    """Wave `index`, times exp(−i·carrier·(x − origin)), on `shape` points from `origin`.

    Attributes:
        lowest: Below this wavenumber 1/|k| fades out, as no packet is sent there.
        faint: An amplitude that does not matter.
    """

    problem: ProblemSnapshot
    index: int = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    origin: Float[AnyArray, " n"]
    spacing: Float[AnyArray, " n"]
    carrier: Float[AnyArray, " n"]
    eps: Float[AnyArray, ""]
    faint: Float[AnyArray, ""]
    lowest: Float[AnyArray, ""]

    @property
    def signs(self) -> tuple[int, ...]:
        return self.problem.waves[self.index]._signs

    def __call__(
        self, y: Float[Array, " N"]
    ) -> tuple[Complex[Array, "signs *shape"], Int[Array, ""]]:
        n, wave = len(self.shape), self.problem.waves[self.index]
        axes = [jnp.arange(m) * self.spacing[j] for j, m in enumerate(self.shape)]
        offsets = jnp.stack(jnp.meshgrid(*axes, indexing="ij")).reshape(n, -1)
        x = self.origin[:, None] + offsets
        if isinstance(wave, Wave):
            data, failure = self._from_phase(wave, y, x, (self.carrier[:, None] * offsets).sum(0))
        else:
            data, failure = wave.arrays(y).reshape(-1, x.shape[1]).astype(complex), 0
        trial = speed_on(self.problem, jax.lax.stop_gradient(y), x)
        sound = (trial > 0) & jnp.isfinite(trial)
        # Masking the results alone would leave NaN in the gradient.
        c = speed_on(self.problem, y, jnp.where(sound[None], x, x[:, jnp.argmax(sound), None]))
        failure |= Failure.DATA.unless(jnp.isfinite(data))
        failure |= Failure.SPEED.unless(sound | (square(data[0]) <= self.faint**2))
        v, root = jnp.where(sound[None], data * (1 / c)[None], 0), (c**-0.5).reshape(self.shape)
        v = v.reshape(-1, *self.shape)
        if len(self.signs) == 1:
            return v, failure
        push = 0 if len(v) == 1 else 1j * root * self._over_wavenumber(root * v[1])
        return jnp.stack([v[0] + push, v[0] - push]) / 2, failure

    def _from_phase(self, wave: Wave, y: Array, x: Array, turn: Array) -> tuple[Array, Array]:
        def on(function, x: Array) -> Array:
            return jax.vmap(lambda x: scalar(function, x, y), 1)(x)

        parts = [on(wave.amplitude, x)] + (
            [on(wave.velocity, x) / self.eps] if wave.velocity else []
        )
        data = jnp.stack(parts) * jnp.exp(1j * (on(wave.phase, x) / self.eps - turn))[None]
        low, high = jnp.asarray(wave.support).T[..., None]
        watches = low + spread(_WATCHES, len(x)).T * (high - low)
        cell = (watches - self.origin[:, None]) / self.spacing[:, None] + 0.5
        inside = ((cell >= 0) & (cell <= np.array(self.shape)[:, None])).all(0)
        return data, Failure.REACH.unless(inside | (abs(on(wave.amplitude, watches)) <= self.faint))

    def _over_wavenumber(self, array: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
        """|k|⁻¹ times the array. Padding keeps its ends from meeting."""
        shape = [m + SIDE_MULTIPLE for m in self.shape]
        axes = [
            self.carrier[j] + 2 * np.pi * jnp.fft.fftfreq(m) / self.spacing[j]
            for j, m in enumerate(shape)
        ]
        squared = sum(k**2 for k in jnp.meshgrid(*axes, indexing="ij"))
        spectrum = jnp.fft.fftn(array, shape, range(len(shape)))
        inverse = (1 + (squared / self.lowest**2) ** 4) ** (-1 / 8) / self.lowest
        return jnp.fft.ifftn(spectrum * inverse)[tuple(map(slice, self.shape))]

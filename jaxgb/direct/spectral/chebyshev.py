"""Functions of L = −c²Δ, applied to a field on the periodic grid.

With ω = √L, one-way data evolves by exp(∓iωt), data at rest by cos(ωt), and an initial velocity by
sin(ωt)/ω. Each is one Chebyshev series in L for the whole span of time, so there is no time step.
"""

import enum
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.special
from jaxtyping import Array, Complex

from ...runtime.memory import require_memory
from .spectra import SMALLER


class Kind(enum.IntEnum):
    """The parts of the data that evolve alike. The one-way ones equal their direction."""

    BACKWARD = -1
    REST = 0
    FORWARD = 1
    VELOCITY = 2


def symbol(kind: Kind, frequency: Any, time: Any, xp: ModuleType) -> Any:
    """The factor on a mode of the given frequency, in NumPy or in JAX."""
    if kind is Kind.VELOCITY:
        return time * xp.sinc(frequency * time / np.pi) + 0j
    return xp.cos(frequency * time) - 1j * int(kind) * xp.sin(frequency * time)


def coefficients(
    kind: Kind, times: np.ndarray, spectrum: tuple[float, float], quiet: float, error: float
) -> Complex[np.ndarray, "blocks times block"]:
    """The series for frequencies within `spectrum`, good to `error`, in blocks of terms.

    √L has a kink at zero, where no series converges fast. The factor erf(ω/quiet) removes it.
    """
    low, high = spectrum
    count = int(0.6 * (high - low) * times.max()) + 64
    while True:
        require_memory(80.0 * count * len(times), "FullWave's series", SMALLER, host=True)
        nodes = np.cos(np.pi * (np.arange(count) + 0.5) / (2 * count))
        frequency = np.sqrt(low**2 + (high**2 - low**2) * nodes**2)
        values = symbol(kind, frequency[None], times[:, None], np)
        values = values.real + 1j * values.imag * scipy.special.erf(frequency / quiet)
        series = np.asarray(scipy.fft.dct(values)) / count
        # sin(ωt)/ω is large at low frequencies, where the data is not.
        scale = 1 / high if kind is Kind.VELOCITY else 1
        noise = 1e-15 * (high * times.max() + 10) * np.abs(series).max()
        above = np.abs(series).max(0) > max(error * scale / 4, noise)
        terms = np.flatnonzero(above).max(initial=0) + 1
        if terms < 0.8 * count and (count > 4 * (high - low) / quiet or not values.imag.any()):
            break
        count *= 2
    series[:, 0] /= 2
    block = 8 if terms < 256 else 16
    series = series[:, : -(-terms // block) * block]
    return series.reshape(len(times), -1, block).transpose(1, 0, 2)


def apply_series(
    series: Complex[Array, "blocks times block"],
    operator: Callable[[Array], Array],
    data: Complex[Array, "*grid"],
) -> Complex[Array, "times *grid"]:
    """Σ series[k]·T_k(operator)·data, for an operator with its spectrum in [−1, 1]."""

    def advance(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], 2 * operator(pair[1]) - pair[0]), pair[0]

    # Reverse mode then keeps two fields per block.
    @jax.checkpoint
    def run_block(pair: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        return jax.lax.scan(advance, pair, length=series.shape[2])

    def add_block(state: tuple[Any, Array], weights: Array) -> tuple[tuple[Any, Array], None]:
        pair, terms = run_block(state[0])
        return (pair, state[1] + jnp.tensordot(weights, terms, 1, precision="highest")), None

    total = jnp.zeros((series.shape[1], *data.shape), data.dtype)
    return jax.lax.scan(add_block, ((data, operator(data)), total), series)[0][1]

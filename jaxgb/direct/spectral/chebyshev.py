"""Functions of L = −c²Δ, applied to a field on the periodic grid.

With ω = √L, one-way data evolves by exp(∓iωt), data at rest by cos(ωt), and an initial velocity by
sin(ωt)/ω. Each is one Chebyshev series in L for the whole span of time, so there is no time step.
"""

import enum
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Complex, Float

from ...model.problem import Wave
from ...runtime.memory import require_memory
from .spectra import MEMORY_ADVICE

# The first guess has this many nodes for each radian of (range of frequencies)·(last time).
_NODES_PER_RADIAN = 0.6
# It has this many more, for the terms over which the coefficients decay.
_EXTRA_NODES = 64
# For the estimate of memory: the bytes for each node and time, over all the temporary arrays.
_BYTES_PER_VALUE = 80.0
# Terms are dropped below the allowed error divided by this, since several of them add up.
_TRUNCATION_MARGIN = 4
# The relative rounding error of a coefficient in float64, for each radian of the phase ωt.
_ROUNDING_PER_RADIAN = 1e-15
# The rounding error of the transform itself, which remains at short times, in the same radians.
_ROUNDING_RADIANS = 10
# A series has converged if it ends within this fraction of the nodes, so that aliasing is small.
_MAX_TERMS_FRACTION = 0.8
# The nodes must resolve the factor erf(ω/low_cutoff): there are this many for each `low_cutoff` in
# the range of frequencies.
_NODES_PER_CUTOFF = 4
# The terms in a block, for a short series. Reverse mode stores two fields for each block, and the
# terms of one block.
_SHORT_BLOCK = 8
# The terms in a block, for a long series, which would otherwise have too many blocks.
_LONG_BLOCK = 16
# A series is long from this many terms, the square of `_LONG_BLOCK`.
_LONG_SERIES_TERMS = 256

_TermPair = tuple[Array, Array]
"""Two successive Chebyshev polynomials of the operator, applied to the data."""


class Kind(enum.IntEnum):
    """The parts of the data that evolve alike. The values of the one-way ones are directions.

    Two-way data has the parts `REST`, which is u(0), and `VELOCITY`, which is u_t(0).
    """

    BACKWARD = -1
    REST = 0
    FORWARD = 1
    VELOCITY = 2

    @classmethod
    def of(cls, wave: Wave) -> "Kind":
        """Return the kind of a wave's u(0)."""
        return cls(wave.direction or 0)


def evolution_factor(kind: Kind, frequency: Any, time: Any, xp: ModuleType) -> Any:
    """Return the factor on a mode of this angular frequency at `time`. `xp` is `np` or `jnp`."""
    if kind is Kind.VELOCITY:
        return time * xp.sinc(frequency * time / np.pi) + 0j
    direction = int(kind)
    return xp.cos(frequency * time) - 1j * direction * xp.sin(frequency * time)


def series_coefficients(
    kind: Kind,
    times: Float[np.ndarray, " times"],
    frequency_range: tuple[float, float],
    low_cutoff: float,
    error: float,
) -> Complex[np.ndarray, "blocks times block"]:
    """Return the Chebyshev coefficients of the evolution factor at each time, in blocks of terms.

    The series' variable is ω², mapped from the range of frequencies to [−1, 1].

    Args:
        kind: The kind of data to evolve.
        times: The times to evolve it to.
        frequency_range: The minimum and maximum ω on the grid.
        low_cutoff: The ω below which sin(t√L), the imaginary part of a one-way factor, is faded
            out. It is odd in ω and so not smooth at L = 0, where no series would converge fast.
            Multiplying it by erf(ω/low_cutoff) makes it even, and so smooth.
        error: The error that truncating the series may cause.
    """
    low, high = frequency_range
    # sin(ωt)/ω is large at low frequencies, where the data is not. So its error is measured against
    # its size at the highest frequency.
    scale = 1 / high if kind is Kind.VELOCITY else 1
    node_count = int(_NODES_PER_RADIAN * (high - low) * times.max()) + _EXTRA_NODES
    while True:
        memory = _BYTES_PER_VALUE * node_count * len(times)
        require_memory(memory, "FullWave's series", MEMORY_ADVICE, host=True)
        # A Chebyshev node cos θ lies the fraction cos²(θ/2) of the way from low² to high².
        half_angle_cosines = np.cos(np.pi * (np.arange(node_count) + 0.5) / (2 * node_count))
        frequency = np.sqrt(low**2 + (high**2 - low**2) * half_angle_cosines**2)
        values = evolution_factor(kind, frequency[None], times[:, None], np)
        # The real part, cos(ωt) or sin(ωt)/ω, is already even in ω and so needs no erf.
        values = values.real + 1j * values.imag * scipy.special.erf(frequency / low_cutoff)
        series = np.asarray(scipy.fft.dct(values)) / node_count

        radians = high * times.max() + _ROUNDING_RADIANS
        noise = _ROUNDING_PER_RADIAN * radians * np.abs(series).max()
        is_significant = np.abs(series).max(0) > max(error * scale / _TRUNCATION_MARGIN, noise)
        terms = np.flatnonzero(is_significant).max(initial=0) + 1
        has_converged = terms < _MAX_TERMS_FRACTION * node_count
        resolves_cutoff = node_count > _NODES_PER_CUTOFF * (high - low) / low_cutoff
        if has_converged and (resolves_cutoff or not values.imag.any()):
            break
        node_count *= 2

    # The discrete cosine transform gives twice the coefficient of T₀.
    series[:, 0] /= 2
    block = _SHORT_BLOCK if terms < _LONG_SERIES_TERMS else _LONG_BLOCK
    series = series[:, : math.ceil(terms / block) * block]
    return series.reshape(len(times), -1, block).transpose(1, 0, 2)


def apply_series(
    series: Complex[Array, "blocks times block"],
    operator: Callable[[Array], Array],
    data: Complex[Array, "*grid"],
) -> Complex[Array, "times *grid"]:
    """Return Σ series[k]·T_k(operator)·data, for an operator with its spectrum in [−1, 1]."""

    def next_term(pair: _TermPair, _: None) -> tuple[_TermPair, Array]:
        # T_{k+2}(x) = 2x·T_{k+1}(x) − T_k(x)
        current, following = pair
        return (following, 2 * operator(following) - current), current

    # With this checkpoint, reverse mode stores only two fields for each block.
    @jax.checkpoint
    def terms_of_block(pair: _TermPair) -> tuple[_TermPair, Array]:
        return jax.lax.scan(next_term, pair, length=series.shape[2])

    def add_block(
        carry: tuple[_TermPair, Array], coefficients: Complex[Array, "times block"]
    ) -> tuple[tuple[_TermPair, Array], None]:
        pair, partial_sum = carry
        pair, terms = terms_of_block(pair)
        partial_sum += jnp.tensordot(coefficients, terms, 1, precision="highest")
        return (pair, partial_sum), None

    zero = jnp.zeros((series.shape[1], *data.shape), data.dtype)
    first_pair = (data, operator(data))
    (_, result), _ = jax.lax.scan(add_block, (first_pair, zero), series)
    return result

"""Complex exponentials as pairs of real arrays, in plain arithmetic that a CPU can vectorise.

Angles are in turns, so that a large phase is reduced exactly, by dropping its whole part.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

ComplexPair = tuple[Float[Array, "*shape"], Float[Array, "*shape"]]
"""The real part and the imaginary part."""

# The number of terms of the sine's series that reaches the rounding of each precision.
_SINE_TERMS = {np.dtype(np.float64): 8, np.dtype(np.float32): 5}
# The Taylor series that it is derived from is exact to rounding with this many terms.
_TAYLOR_TERMS = 16
# The product of two numbers with this many stored bits is exact in float32.
_HALF_MANTISSA_BITS = 11


def fractional_turns(turns: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return the same angle, between −1/2 and 1/2 of a turn."""
    return turns - jnp.floor(turns + 0.5)


def linear_turns(
    slope: Float[Array, " beams"], offset: Float[Array, " points"], dtype: Any
) -> Float[Array, "beams points"]:
    """Return slope·offset less some whole turns, in `dtype`, however many turns it has.

    To round the factors would spoil a long phase. So each is split into a short leading part and
    a tail, as in Dekker's product. The product of the leading parts is exact, and is reduced.
    """
    if dtype == slope.dtype:
        return slope[:, None] * offset[None]
    slope_lead, slope_tail = split_in_two(slope[:, None], dtype, _HALF_MANTISSA_BITS)
    offset_lead, offset_tail = split_in_two(offset[None], dtype, _HALF_MANTISSA_BITS)
    correction = slope_lead * offset_tail + slope_tail * (offset_lead + offset_tail)
    return fractional_turns(slope_lead * offset_lead) + correction


def split_in_two(value: Array, dtype: Any, mantissa_bits: int) -> tuple[Array, Array]:
    """Return a leading part with so many bits, and the tail, which takes the derivative."""
    exponent_bits = jnp.finfo(dtype).nexp
    lead = jax.lax.reduce_precision(jax.lax.stop_gradient(value), exponent_bits, mantissa_bits)
    # The barrier has XLA split each value once, and not for each entry of a table.
    return jax.lax.optimization_barrier((lead.astype(dtype), (value - lead).astype(dtype)))


@functools.cache
def _sine_series(terms: int) -> list[float]:
    """Return sin(πr)/r on |r| ≤ 1/2 as a polynomial in r², by Chebyshev's economisation."""
    taylor = np.polynomial.Polynomial(
        [(-1) ** k * np.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(_TAYLOR_TERMS)]
    )
    chebyshev = taylor.convert([0, 0.25], np.polynomial.Chebyshev)
    return chebyshev.truncate(terms).convert(kind=np.polynomial.Polynomial).coef.tolist()


def _cosine(turns: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return cos(2π·turns). XLA's own sine and cosine are not vectorised on a CPU."""
    # cos(2πt) = sin(πr), for r = 1/2 − 2|t| and |t| ≤ 1/2.
    r = 0.5 - 2 * abs(fractional_turns(turns))
    coefficients = _sine_series(_SINE_TERMS[turns.dtype])
    return r * functools.reduce(lambda value, term: value * (r * r) + term, coefficients[::-1])


@jax.custom_jvp
def complex_exp(decay: Float[Array, "*shape"], turns: Float[Array, "*shape"]) -> ComplexPair:
    """Return the real and imaginary parts of exp(decay + 2πi·turns)."""
    modulus = jnp.exp(decay)
    return modulus * _cosine(turns), modulus * _cosine(turns - 0.25)


@complex_exp.defjvp
def _complex_exp_jvp(primals: tuple, tangents: tuple) -> tuple[ComplexPair, ComplexPair]:
    real, imag = complex_exp(*primals)
    decay_change, turns_change = tangents
    angle_change = 2 * np.pi * turns_change
    real_change = real * decay_change - imag * angle_change
    imag_change = imag * decay_change + real * angle_change
    return (real, imag), (real_change, imag_change)

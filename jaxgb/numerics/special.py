"""The Hankel, Bessel and Airy functions, which JAX lacks, and a smooth step."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Complex, Float, Inexact

from .matrices import AnyArray, namespace

# The Hankel function is a power series below this |z|, and an asymptotic series above it.
_CROSSOVER = 8.0
# With this many terms, the power series is good to 1e-7 up to the crossover.
_POWER_SERIES_TERMS = 22
# With powers of 1/z up to this, the asymptotic series is good to 1e-7 from the crossover on.
_ASYMPTOTIC_DEGREE = 11

# `airy_wave` is a Chebyshev series on this interval.
AIRY_RANGE = (-7.0, 4.0)
# At this degree, that series is good to 1e-8.
_AIRY_DEGREE = 60


def smooth_step(u: AnyArray) -> AnyArray:
    """Return a step from 0 at u ≤ 0 to 1 at u ≥ 1, whose first two derivatives are continuous."""
    u = namespace(u).clip(u, 0, 1)
    return u * u * u * (10 + u * (6 * u - 15))


def _horner(coefficients: np.ndarray, x: Array) -> Array:
    """Return Σ coefficients[k]·xᵏ."""
    return functools.reduce(lambda value, term: value * x + term, coefficients[::-1].tolist())


def _power_series_coefficients(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the pₖ and qₖ in z^order·H(z) = Σ (pₖ + qₖ·log z)·z²ᵏ, for the order 0 or 1."""
    # H₀ = J₀ + iY₀, where J₀ = Σ aₖ z²ᵏ and
    # Y₀ = (2/π)((log(z/2) + γ) J₀ − Σ aₖ (1 + 1/2 + ... + 1/k) z²ᵏ).
    k = np.arange(_POWER_SERIES_TERMS)
    a = np.r_[1, np.cumprod(-0.25 / k[1:] ** 2)]
    harmonic_numbers = np.r_[0, np.cumsum(1 / k[1:])]
    q = 2j / np.pi * a
    p = a + q * (np.euler_gamma - np.log(2) - harmonic_numbers)
    if order == 0:
        return p, q
    # H₁ = −H₀', term by term.
    return -(2 * k * p + q), -2 * k * q


def _asymptotic_coefficients(order: int) -> np.ndarray:
    """Return the cₖ in H(z) ~ √(2/πz)·exp(i(z − (2ν + 1)π/4))·Σ cₖ/zᵏ, for the order ν = 0 or 1."""
    # cₖ/cₖ₋₁ = i(4ν² − (2k − 1)²)/8k, and ν² = ν for these two orders.
    k = np.arange(1, _ASYMPTOTIC_DEGREE + 1)
    return np.r_[1, np.cumprod(1j * (4 * order - (2 * k - 1) ** 2) / (8 * k))]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _hankel(order: int, z: Complex[Array, "..."]) -> Complex[Array, "..."]:
    """Return the Hankel function H⁽¹⁾(z) of the order 0 or 1."""
    is_small = z.real**2 + z.imag**2 < _CROSSOVER**2
    # Each series gets a harmless argument where the other one is used.
    small_z = jnp.where(is_small, z, 1)
    large_z = jnp.where(is_small, _CROSSOVER, z)

    p, q = _power_series_coefficients(order)
    power_series = _horner(p, small_z * small_z) + jnp.log(small_z) * _horner(q, small_z * small_z)

    asymptotic_series = _horner(_asymptotic_coefficients(order), 1 / large_z)
    amplitude = jnp.sqrt(2 / (np.pi * large_z))
    wave = amplitude * jnp.exp(1j * (large_z - (2 * order + 1) * np.pi / 4))

    small_value = power_series / small_z if order == 1 else power_series
    return jnp.where(is_small, small_value, wave * asymptotic_series)


@_hankel.defjvp
def _hankel_jvp(order: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Use H₀' = −H₁ and H₁' = H₀ − H₁/z, which compile far sooner than the series' derivatives."""
    (z,) = primals
    (z_tangent,) = tangents
    value = _hankel(order, z)
    other_order = _hankel(1 - order, z)
    derivative = other_order - value / z if order == 1 else -other_order
    return value, derivative * z_tangent


def hankel(z: Inexact[Array, "..."]) -> Complex[Array, "..."]:
    """Return the Hankel function H₀⁽¹⁾(z), for Re z > 0."""
    return _hankel(0, z.astype(complex))


def bessel(z: Inexact[Array, "..."]) -> Complex[Array, "..."]:
    """Return the Bessel function J₀(z), for Re z > 0."""
    # J₀ = (H₀⁽¹⁾ + H₀⁽²⁾)/2, and H₀⁽²⁾(z) is the conjugate of H₀⁽¹⁾ at the conjugate of z.
    values = hankel(jnp.stack([z, z.conj()]))
    return (values[0] + values[1].conj()) / 2


@functools.cache
def _airy_series() -> Float[np.ndarray, "terms 3"]:
    """Return the Chebyshev coefficients of arg w, Re w'/w and Im w'/w, for w = Bi + i·Ai."""
    nodes = np.polynomial.chebyshev.chebpts1(_AIRY_DEGREE + 1)
    ai, ai_slope, bi, bi_slope = scipy.special.airy(np.interp(nodes, (-1, 1), AIRY_RANGE))
    # The argument is unwrapped from the right, where it tends to 0.
    angle = np.unwrap(np.arctan2(ai, bi)[::-1])[::-1]
    log_derivative = (bi_slope + 1j * ai_slope) / (bi + 1j * ai)
    values = np.column_stack([angle, log_derivative.real, log_derivative.imag])
    return np.polynomial.chebyshev.chebfit(nodes, values, _AIRY_DEGREE)


def airy_wave(x: Float[Array, "..."]) -> tuple[Float[Array, "..."], Complex[Array, "..."]]:
    """Return the continuous argument of w = Bi + i·Ai, and w'/w, strictly inside `AIRY_RANGE`."""
    # The Chebyshev polynomials are Tₖ(cos θ) = cos kθ.
    theta = jnp.arccos((2 * x - sum(AIRY_RANGE)) / (AIRY_RANGE[1] - AIRY_RANGE[0]))
    basis = jnp.cos(jnp.tensordot(theta, jnp.arange(_AIRY_DEGREE + 1, dtype=x.dtype), 0))
    values = jnp.tensordot(basis, jnp.asarray(_airy_series(), x.dtype), 1, precision="highest")
    return values[..., 0], values[..., 1] + 1j * values[..., 2]

"""Hankel's and Airy's functions, which JAX lacks, and a smooth step."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Complex, Float, Inexact

from .matrices import AnyArray, namespace

# The power series serves below this |z|, and the asymptotic one above. Both are good to 1e-7.
_CROSSOVER, _POWERS, _INVERSE_POWERS = 8.0, 22, 11
# `airy_wave` is a Chebyshev series on this interval, good to 1e-8 at this degree.
AIRY_RANGE, _AIRY_DEGREE = (-7.0, 4.0), 60


def smooth_step(u: AnyArray) -> AnyArray:
    """From 0 to 1 as u goes from 0 to 1, with two derivatives that vanish at both ends."""
    u = namespace(u).clip(u, 0, 1)
    return u * u * u * (10 + u * (6 * u - 15))


def _horner(terms: np.ndarray, x: Array) -> Array:
    return functools.reduce(lambda value, term: value * x + term, terms[::-1].tolist())


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _hankel(order: int, z: Complex[Array, "..."]) -> Complex[Array, "..."]:
    """H⁽¹⁾ of the order 0 or 1. The second is minus the first's derivative, term by term."""
    k, small = np.arange(_POWERS), z.real**2 + z.imag**2 < _CROSSOVER**2
    near, far = jnp.where(small, z, 1), jnp.where(small, _CROSSOVER, z)
    # H₀ = Σ (plain_k + logs_k·log z)·z²ᵏ, from J₀ = Σ a_k z²ᵏ and
    # Y₀ = (2/π)((log(z/2) + γ) J₀ − Σ a_k (1 + 1/2 + ... + 1/k) z²ᵏ).
    terms, harmonic = np.r_[1, np.cumprod(-0.25 / k[1:] ** 2)], np.r_[0, np.cumsum(1 / k[1:])]
    logs = 2j / np.pi * terms
    plain = terms + logs * (np.euler_gamma - np.log(2) - harmonic)
    if order:
        plain, logs = -(2 * k * plain + logs), -2 * k * logs
    series = _horner(plain, near * near) + jnp.log(near) * _horner(logs, near * near)
    k = k[1 : _INVERSE_POWERS + 1]
    slow = _horner(np.r_[1, np.cumprod(1j * (4 * order - (2 * k - 1) ** 2) / (8 * k))], 1 / far)
    wave = jnp.sqrt(2 / (np.pi * far)) * jnp.exp(1j * (far - (2 * order + 1) * np.pi / 4))
    return jnp.where(small, series / near if order else series, wave * slow)


@_hankel.defjvp
def _hankel_jvp(order: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """H₀' = −H₁ and H₁' = H₀ − H₁/z, which compile far sooner than the series' own derivatives."""
    (z,), (change,) = primals, tangents
    value, other = _hankel(order, z), _hankel(1 - order, z)
    return value, (other - value / z if order else -other) * change


def hankel(z: Inexact[Array, "..."]) -> Complex[Array, "..."]:
    """H₀⁽¹⁾(z), for Re z > 0."""
    return _hankel(0, z.astype(complex))


@functools.cache
def _airy_series() -> Float[np.ndarray, "terms 3"]:
    nodes = np.polynomial.chebyshev.chebpts1(_AIRY_DEGREE + 1)
    ai, ai_slope, bi, bi_slope = scipy.special.airy(np.interp(nodes, (-1, 1), AIRY_RANGE))
    angle = np.unwrap(np.arctan2(ai, bi)[::-1])[::-1]
    ratio = (bi_slope + 1j * ai_slope) / (bi + 1j * ai)
    values = np.column_stack([angle, ratio.real, ratio.imag])
    return np.polynomial.chebyshev.chebfit(nodes, values, _AIRY_DEGREE)


def airy_wave(x: Float[Array, "..."]) -> tuple[Float[Array, "..."], Complex[Array, "..."]]:
    """The continuous argument of w = Bi + i·Ai, and w'/w, strictly inside `AIRY_RANGE`."""
    angle = jnp.arccos((2 * x - sum(AIRY_RANGE)) / (AIRY_RANGE[1] - AIRY_RANGE[0]))
    basis = jnp.cos(jnp.tensordot(angle, jnp.arange(_AIRY_DEGREE + 1, dtype=x.dtype), 0))
    values = jnp.tensordot(basis, jnp.asarray(_airy_series(), x.dtype), 1, precision="highest")
    return values[..., 0], values[..., 1] + 1j * values[..., 2]


def bessel(z: Inexact[Array, "..."]) -> Complex[Array, "..."]:
    """J₀(z), for Re z > 0."""
    both = hankel(jnp.stack([z, z.conj()]))
    return (both[0] + both[1].conj()) / 2

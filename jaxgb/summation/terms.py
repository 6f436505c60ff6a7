"""The sum of a block of Gaussians on the points of one tile, as products of real matrices."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Complex, Float

from ..numerics.matrices import apply, dot, total
from ..numerics.polynomials import degree_of, exponents, monomials, multiply, resize, shift
from .gaussians import Gaussians

Pair = tuple[Array, Array]

_matmul = functools.partial(jnp.matmul, precision="highest")


@functools.cache
def _sine_series(terms: int) -> list[float]:
    """sin(πr)/r on |r| ≤ 1/2 as a polynomial in r²: Taylor's series, economised by Chebyshev's."""
    series = [(-1) ** k * np.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(16)]
    exact = np.polynomial.Polynomial(series).convert([0, 0.25], np.polynomial.Chebyshev)
    return exact.truncate(terms).convert(kind=np.polynomial.Polynomial).coef.tolist()


def _cosine(turns: Array) -> Array:
    """cos(2π·turns). XLA's own sine and cosine are not vectorised on a CPU."""
    r = 0.5 - 2 * abs(turns - jnp.floor(turns + 0.5))
    series = _sine_series(8 if turns.dtype == np.float64 else 5)
    return r * functools.reduce(lambda value, term: value * (r * r) + term, series[::-1])


@jax.custom_jvp
def _exp(decay: Array, turns: Array) -> Pair:
    """The real and imaginary parts of exp(decay + 2πi·turns)."""
    size = jnp.exp(decay)
    return size * _cosine(turns), size * _cosine(turns - 0.25)


@_exp.defjvp
def _exp_jvp(primals: Pair, tangents: Pair) -> tuple[Pair, Pair]:
    (real, imag), (decay, turns) = _exp(*primals), tangents
    angle = 2 * np.pi * turns
    return (real, imag), (real * decay - imag * angle, imag * decay + real * angle)


def exponential_table(
    exponent: Complex[Array, "terms beams"], basis: Float[Array, "terms points"]
) -> Pair:
    """exp(i·exponent) at the points, for a polynomial exponent."""
    turns = exponent.real / (2 * np.pi)
    return _exp(_matmul(-exponent.imag.T, basis), _matmul(turns.T, basis))


def contract(left: Pair, right: Pair) -> Complex[Array, "rows points"]:
    """leftᵀ·right, as real products: they are faster than complex ones."""
    rows = left[0].shape[1]
    stacked = jnp.concatenate(left, 1).T
    real, imag = _matmul(stacked, right[0]), _matmul(stacked, right[1])
    return jax.lax.complex(real[:rows] - imag[rows:], imag[:rows] + real[rows:])


def dense_sum(beams: Gaussians, d: Array, offsets: Sequence[Array]) -> Complex[Array, "..."]:
    """Σ terms at center + offsets, where d is that center less each beam's.

    At the offset s the exponent is [φ + d·(k + Md/2)] + (k + Md)·s + s·Ms/2. Its coefficients are
    found once for each beam, and one product with the monomials of s then gives the whole table.
    """
    n, slope = len(d), apply(beams.curvature, d)
    rows = [beams.phase + dot(d, beams.wavevector + 0.5 * slope)]
    for e in exponents(n, 2)[1:]:
        axes = np.repeat(np.arange(n), e)
        if len(axes) == 1:
            rows.append(beams.wavevector[axes[0]] + slope[axes[0]])
        else:
            rows.append(beams.curvature[axes[0], axes[1]] * (1 / max(e)))
    return _local_sum(shift(beams.weights, d), jnp.stack(rows), tuple(offsets))


def _weigh(weights: Array, table: Pair, offsets: Sequence[Array]) -> Complex[Array, "..."]:
    basis = monomials(offsets, degree_of(len(offsets), len(weights)))
    if len(weights) == 1:
        # XLA multiplies by a vector in its own loop, where a call to its library would cost more.
        (a, b), (c, d) = (
            [_matmul(w, t) for t in table] for w in (weights[0].real, weights[0].imag)
        )
        return jax.lax.complex(a - d, b + c).reshape(basis.shape[1:])
    sums = contract((weights.real.T, weights.imag.T), table)
    return dot(sums, basis.reshape(len(basis), -1)).reshape(basis.shape[1:])


def _quadratic_table(exponent: Array, offsets: Sequence[Array]) -> Pair:
    """An `exponential_table`. So few terms are quicker in the loop that takes the exponential."""
    basis = monomials(offsets, 2).reshape(len(exponent), 1, -1)
    parts = -exponent.imag, exponent.real / (2 * np.pi)
    # Apart, so that the coefficients are found once, and the tables once for all their uses.
    decay, turns, basis = jax.lax.optimization_barrier((*parts, basis))
    table = _exp(
        *(total(c[:, None] * b for c, b in zip(p, basis, strict=True)) for p in (decay, turns))
    )
    return jax.lax.optimization_barrier(table)


@jax.custom_jvp
def _local_sum(weights: Array, exponent: Array, offsets: tuple[Array, ...]) -> Array:
    """Σ weights(x)·exp(i·exponent(x)), for polynomials in the offsets x."""
    return _weigh(weights, _quadratic_table(exponent, offsets), offsets)


@functools.partial(_local_sum.defjvp, symbolic_zeros=True)
def _local_sum_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The derivative is the same sum with other weights, so in reverse it is one matrix product.
    (weights, exponent, offsets), n = primals, len(primals[2])
    moves = [not isinstance(t, SymbolicZero) for t in tangents[2]]
    tangents = jax.tree.map(
        lambda a, t: jnp.zeros_like(a) if isinstance(t, SymbolicZero) else t, primals, tangents
    )
    if any(moves):
        return jax.jvp(_local_sum.fun, primals, tangents)
    degree, table = degree_of(n, len(weights)) + 2, _quadratic_table(exponent, offsets)
    product = weights * tangents[1] if degree == 2 else multiply(n, weights, tangents[1], degree)
    slope = resize(n, tangents[0], degree) + 1j * product
    return _weigh(weights, table, offsets), _weigh(slope, table, offsets)


def _axis_table(beams: Gaussians, d: Array, offset: Array, axis: int, dtype: Any) -> Pair:
    """Each beam's factor exp(i(k·x + m·x²/2)) along one axis, as a table (beams, points).

    The phase may be thousands of radians. So it is reduced to one turn before it is rounded.
    """
    curvature = beams.curvature[axis, axis]
    coefficients = (
        d[axis],
        beams.phase / (2 * np.pi) * (axis == 0),
        beams.wavevector[axis] / (2 * np.pi),
        curvature.real / (4 * np.pi),
        -curvature.imag / 2,
    )
    # Apart, so that they are found once for each beam, and not for each point.
    center, constant, linear, quadratic, decay = (
        column[:, None] for column in jax.lax.optimization_barrier(coefficients)
    )
    x = center + offset.reshape(1, -1)
    turns = constant + x * (linear + quadratic * x)
    return _exp((decay * x * x).astype(dtype), (turns - jnp.floor(turns + 0.5)).astype(dtype))


def separable_sum(beams: Gaussians, d: Array, offsets: Sequence[Array], dtype: Any) -> Array:
    """The same for diagonal curvatures on a tensor grid, where it is a matrix product."""
    *tables, last = (_axis_table(beams, d, a, axis, dtype) for axis, a in enumerate(offsets))
    weights, scale = _rounded(beams.weights, dtype)
    real, imag = jax.lax.optimization_barrier((weights.real.T, weights.imag.T))
    for table in tables:
        (a, b), (c, e) = (real[:, :, None], imag[:, :, None]), (part[:, None] for part in table)
        real, imag = (part.reshape(len(part), -1) for part in (a * c - b * e, a * e + b * c))
    # One real product gives all four parts of the complex one.
    rows, columns = real.shape[1], last[0].shape[1]
    parts = _matmul(jnp.concatenate([real, imag], 1).T, jnp.concatenate(last, 1))
    (rr, ri), (ir, ii) = (jnp.split(half, [columns], 1) for half in jnp.split(parts, [rows]))
    field = jax.lax.complex(rr - ii, ri + ir).astype(complex) * scale
    return field.reshape([offset.size for offset in offsets])


def _rounded(weights: Complex[Array, "terms beams"], dtype: Any) -> tuple[Array, Any]:
    """The weights in that precision, over a scale that keeps them within its range."""
    if dtype == weights.real.dtype:
        return weights, 1
    scale = jax.lax.stop_gradient(abs(weights[0].real) + abs(weights[0].imag)).max()
    scale = jnp.where(scale > 0, scale, 1)
    return (weights * (1 / scale)).astype(np.result_type(dtype, 1j)), scale

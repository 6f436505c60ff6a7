"""The sum of a block of Gaussians on the points of one tile, as products of real matrices.

Each beam's coefficients are found about the tile's centre in the present precision, and its phase
there is reduced to one turn. Only then are they rounded to the `dtype` of the sum. So a sum in
float32 loses nothing to a phase of thousands of radians.

`dense_sum` supports any Gaussians on any tile. `separable_sum` is faster, but needs diagonal
curvatures and a tile that is a tensor grid.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Complex, Float

from ..numerics.loops import computed_once
from ..numerics.matrices import apply, dot, total
from ..numerics.polynomials import degree_of, degrees, exponents, monomials, multiply, resize, shift
from .exponentials import ComplexPair, complex_exp, fractional_turns, linear_turns, split_in_two
from .gaussians import Gaussians
from .tiles import Tiles

_matmul = functools.partial(jnp.matmul, precision="highest")


def exponential_table(
    exponent: Complex[Array, "terms beams"], basis: Float[Array, "terms points"]
) -> ComplexPair:
    """Return exp(i·exponent) as a table (beams, points), for an exponent in this basis."""
    turns = exponent.real / (2 * np.pi)
    return complex_exp(_matmul(-exponent.imag.T, basis), _matmul(turns.T, basis))


def contract(left: ComplexPair, right: ComplexPair) -> Complex[Array, "rows points"]:
    """Return leftᵀ·right, by real products, which are faster than complex ones."""
    rows = left[0].shape[1]
    stacked = jnp.concatenate(left, 1).T
    by_real = _matmul(stacked, right[0])
    by_imag = _matmul(stacked, right[1])
    return jax.lax.complex(by_real[:rows] - by_imag[rows:], by_imag[:rows] + by_real[rows:])


def dense_sum(beams: Gaussians, tile: Tiles, dtype: Any) -> Complex[Array, "..."]:
    """Return the sum of the beams on one tile, from a table of every beam at every point.

    Let d be the tile's centre less the beam's. At the offset s from that centre, the exponent is

        [φ + d·(k + Md/2)] + (k + Md)·s + s·Ms/2.
    """
    d = tile.center[:, None] - beams.center
    dim = len(d)
    curvature_d = apply(beams.curvature, d)
    coefficients = [beams.phase + dot(d, beams.wavevector + 0.5 * curvature_d)]
    for powers in exponents(dim, 2)[1:]:
        axes = np.repeat(np.arange(dim), powers)
        if len(axes) == 1:
            coefficients.append(beams.wavevector[axes[0]] + curvature_d[axes[0]])
        else:
            # In s·Ms/2, a square sⱼ² has the coefficient Mⱼⱼ/2, and a product sⱼsₖ has Mⱼₖ.
            coefficients.append(beams.curvature[axes[0], axes[1]] * (1 / max(powers)))

    # The offsets are in units of the tile's size, so that their powers stay in float32's range.
    unit = jax.lax.stop_gradient(tile.half.max())
    unit = jnp.where(unit > 0, unit, 1)
    exponent = _in_units_of(unit, dim, jnp.stack(coefficients))
    weights, scale = _normalised(_in_units_of(unit, dim, shift(beams.weights, d)), dtype)
    offsets = tuple(offset * (1 / unit) for offset in tile.offsets)
    return _polynomial_sum(dtype, weights, exponent, offsets) * scale


def _in_units_of(unit: Array, dim: int, polynomial: Array) -> Complex[Array, "terms beams"]:
    """Return the coefficients of the same polynomial in x/unit."""
    powers = degrees(dim, degree_of(dim, len(polynomial)))
    return polynomial * jnp.stack([unit ** int(power) for power in powers])[:, None]


def _normalised(weights: Complex[Array, "terms beams"], dtype: Any) -> tuple[Array, Any]:
    """Return the weights over a scale that keeps them in the range of `dtype`, and that scale."""
    if dtype == weights.real.dtype:
        return weights, 1
    scale = jax.lax.stop_gradient(abs(weights[0].real) + abs(weights[0].imag)).max()
    scale = jnp.where(scale > 0, scale, 1)
    return weights * (1 / scale), scale


def _quadratic_table(exponent: Array, offsets: Sequence[Array], dtype: Any) -> ComplexPair:
    """Return exp(i·exponent) as a table (beams, points), for a quadratic exponent.

    So few terms are quicker in the loop that takes the exponential than in a matrix product. The
    rounding grows with the phase across the tile, which the planner bounds.
    """
    basis = monomials(offsets, 2).reshape(len(exponent), 1, -1)
    turns = exponent.real / (2 * np.pi)
    turns = jnp.concatenate([fractional_turns(turns[:1]), turns[1:]])
    # The barriers have XLA find the coefficients once, and the table once for all its uses.
    decay, turns, basis = jax.lax.optimization_barrier(
        tuple(array.astype(dtype) for array in (-exponent.imag, turns, basis))
    )

    def at_points(polynomial: Float[Array, "terms beams"]) -> Float[Array, "beams points"]:
        pairs = zip(polynomial, basis, strict=True)
        return total(coefficient[:, None] * monomial for coefficient, monomial in pairs)

    return jax.lax.optimization_barrier(complex_exp(at_points(decay), at_points(turns)))


def _weighted_sum(
    weights: Complex[Array, "terms beams"], table: ComplexPair, offsets: Sequence[Array]
) -> Complex[Array, "..."]:
    """Return the sum over the beams of their polynomial `weights` times the `table`."""
    basis = monomials(offsets, degree_of(len(offsets), len(weights)))
    real = weights.real.astype(table[0].dtype)
    imag = weights.imag.astype(table[0].dtype)
    if len(weights) == 1:
        # XLA multiplies by a vector in its own loop, where a call to its library would cost more.
        field = jax.lax.complex(
            _matmul(real[0], table[0]) - _matmul(imag[0], table[1]),
            _matmul(real[0], table[1]) + _matmul(imag[0], table[0]),
        )
    else:
        sums = contract((real.T, imag.T), table)
        field = dot(sums, basis.reshape(len(basis), -1).astype(real.dtype))
    return field.astype(weights.dtype).reshape(basis.shape[1:])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _polynomial_sum(
    dtype: Any, weights: Array, exponent: Array, offsets: tuple[Array, ...]
) -> Complex[Array, "..."]:
    """Return Σ weights(s)·exp(i·exponent(s)) over the beams, for polynomials in the offsets s."""
    return _weighted_sum(weights, _quadratic_table(exponent, offsets, dtype), offsets)


@functools.partial(_polynomial_sum.defjvp, symbolic_zeros=True)
def _polynomial_sum_jvp(dtype: Any, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    weights, exponent, offsets = primals
    offsets_move = any(not isinstance(tangent, SymbolicZero) for tangent in tangents[2])
    tangents = jax.tree.map(_zeros_if_symbolic, primals, tangents)
    if offsets_move:
        return jax.jvp(functools.partial(_polynomial_sum.fun, dtype), primals, tangents)

    # δ(w·exp(iE)) = (δw + i·w·δE)·exp(iE). So the derivative is the same sum with other weights,
    # and in reverse mode it is one matrix product.
    weights_change, exponent_change, _ = tangents
    dim = len(offsets)
    degree = degree_of(dim, len(weights)) + 2
    if len(weights) == 1:
        product = weights * exponent_change
    else:
        product = multiply(dim, weights, exponent_change, degree)
    new_weights = resize(dim, weights_change, degree) + 1j * product
    table = _quadratic_table(exponent, offsets, dtype)
    return _weighted_sum(weights, table, offsets), _weighted_sum(new_weights, table, offsets)


def _zeros_if_symbolic(primal: Array, tangent: Any) -> Array:
    return jnp.zeros_like(primal) if isinstance(tangent, SymbolicZero) else tangent


def _axis_table(beams: Gaussians, tile: Tiles, axis: int, dtype: Any) -> ComplexPair:
    """Return each beam's factor exp(ik·x − βx²/2) along one axis, as a table (beams, points).

    Here x is measured from the beam's centre. The first axis also takes the beam's own phase.
    """
    offset = tile.offsets[axis].ravel()
    to_tile = tile.center[axis] - beams.center[axis]
    slope = beams.wavevector[axis] / (2 * np.pi)
    turns_at_center = slope * to_tile + (beams.phase / (2 * np.pi) if axis == 0 else 0)
    coefficients = fractional_turns(turns_at_center), -beams.curvature[axis, axis].imag / 2
    # The barrier has XLA find them once for each beam, and not for each point.
    constant, decay = jax.lax.optimization_barrier(
        tuple(column.astype(dtype)[:, None] for column in coefficients)
    )
    x = _rounded_sum(to_tile[:, None], offset[None], dtype)
    turns = constant + linear_turns(slope, offset, dtype)
    # `computed_once` needs ones whose value the compiler cannot see.
    ones = 0 * jax.lax.stop_gradient(offset).astype(dtype) + 1
    return computed_once(complex_exp(decay * x * x, turns), ones)


def _rounded_sum(first: Array, second: Array, dtype: Any) -> Array:
    """Return the sum by arithmetic in `dtype`, with all its digits even if the terms cancel."""
    if dtype == first.dtype:
        return first + second
    first_lead, first_tail = split_in_two(first, dtype, jnp.finfo(dtype).nmant)
    second_lead, second_tail = split_in_two(second, dtype, jnp.finfo(dtype).nmant)
    return (first_lead + second_lead) + (first_tail + second_tail)


def separable_sum(beams: Gaussians, tile: Tiles, dtype: Any) -> Complex[Array, "..."]:
    """Return the sum of beams whose curvatures are i·diag(β), on one tile that is a tensor grid.

    Each beam is then a product of one factor for each axis. So the sum is a matrix product, of the
    weights times the factors of the leading axes, with the factors of the last axis.
    """
    *leading_tables, (last_real, last_imag) = (
        _axis_table(beams, tile, axis, dtype) for axis in range(len(tile.offsets))
    )
    weights, scale = _normalised(beams.weights, dtype)
    real, imag = jax.lax.optimization_barrier(
        (weights.real.T.astype(dtype), weights.imag.T.astype(dtype))
    )
    for table in leading_tables:
        real, imag = _outer_product_by_beam((real, imag), table)

    # Gauss's three products: (a + ib)(c + id) = ac − bd + i·[(a + b)(c + d) − ac − bd].
    of_reals = _matmul(real.T, last_real)
    of_imags = _matmul(imag.T, last_imag)
    of_sums = _matmul((real + imag).T, last_real + last_imag)
    field = jax.lax.complex(of_reals - of_imags, of_sums - of_reals - of_imags)
    return (field.astype(complex) * scale).reshape([offset.size for offset in tile.offsets])


def _outer_product_by_beam(left: ComplexPair, right: ComplexPair) -> ComplexPair:
    """Return the table (beams, j·k) of products, from tables (beams, j) and (beams, k)."""
    left_real, left_imag = (part[:, :, None] for part in left)
    right_real, right_imag = (part[:, None, :] for part in right)
    real = left_real * right_real - left_imag * right_imag
    imag = left_real * right_imag + left_imag * right_real
    return real.reshape(len(real), -1), imag.reshape(len(imag), -1)

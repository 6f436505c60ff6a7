"""Polynomials in n variables, truncated at a total degree.

A `Polynomial` is an array with its coefficients on the first axis, in the order of `exponents`. Its
other axes are a batch. Its length gives its degree only once n is known, so most functions take n.
The bookkeeping of exponents is done in NumPy, and leaves only gathers and matrix products to JAX.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

Polynomial = Inexact[Array, "terms *rays"]


@functools.cache
def exponents(n: int, degree: int) -> tuple[tuple[int, ...], ...]:
    """Return the exponents of the n variables in each monomial, up to a total `degree`.

    They are in the order of rising degree, so a prefix of the coefficients is a lower truncation.
    """
    candidates = itertools.product(range(degree + 1), repeat=n)
    terms = [powers for powers in candidates if sum(powers) <= degree]
    return tuple(sorted(terms, key=lambda powers: (sum(powers), powers[::-1])))


def degree_of(n: int, terms: int) -> int:
    """Return the degree of a polynomial that has this many `terms`."""
    return next(degree for degree in itertools.count() if math.comb(n + degree, n) == terms)


def degrees(n: int, degree: int) -> np.ndarray:
    """Return the total degree of each monomial."""
    return np.sum(exponents(n, degree), 1)


def monomials(x: Sequence[Array], degree: int) -> Polynomial:
    """Return every monomial up to `degree`, at the points whose coordinates are the arrays `x`."""
    x = jnp.broadcast_arrays(*x)
    one = jnp.ones_like(x[0])
    rows = []
    for powers in exponents(len(x), degree):
        factors = [coordinate**k for coordinate, k in zip(x, powers, strict=True) if k]
        rows.append(math.prod(factors, start=one))
    return jnp.stack(rows)


def _apply_matrix(matrix: np.ndarray, rows: Array) -> Array:
    return jnp.tensordot(matrix.astype(rows.real.dtype), rows, 1, precision="highest")


@functools.cache
def _product_table(n: int, left: int, right: int, degree: int) -> tuple[np.ndarray, ...]:
    """Return the index arrays i, j and k for which monomial i times monomial j is monomial k.

    The three monomials have at most the degrees `left`, `right` and `degree`.
    """
    position = {powers: k for k, powers in enumerate(exponents(n, degree))}
    triples = []
    for i, left_powers in enumerate(exponents(n, left)):
        for j, right_powers in enumerate(exponents(n, right)):
            powers = tuple(np.add(left_powers, right_powers))
            if powers in position:
                triples.append((i, j, position[powers]))
    # JAX remembers the type that it gave an array, so a cached one must suit both precisions.
    return tuple(np.array(triples, np.int32).T)


def multiply(n: int, a: Polynomial, b: Polynomial, degree: int) -> Polynomial:
    """Return the product of a and b, truncated at `degree`."""
    i, j, k = _product_table(n, degree_of(n, len(a)), degree_of(n, len(b)), degree)
    collect_terms = np.eye(len(exponents(n, degree)))[:, k]
    return _apply_matrix(collect_terms, a[i] * b[j])


def resize(n: int, a: Polynomial, degree: int) -> Polynomial:
    """Truncate a, or pad it with zeros, to `degree`."""
    terms = len(exponents(n, degree))
    return jnp.pad(a[:terms], [(0, max(terms - len(a), 0))] + [(0, 0)] * (a.ndim - 1))


def differentiate(n: int, a: Polynomial, axis: int) -> Polynomial:
    """Return the derivative of a in the variable `axis`, with as many terms as a."""
    terms = exponents(n, degree_of(n, len(a)))
    matrix = np.zeros((len(a), len(a)))
    for k, powers in enumerate(terms):
        if powers[axis]:
            lowered = (*powers[:axis], powers[axis] - 1, *powers[axis + 1 :])
            matrix[terms.index(lowered), k] = powers[axis]
    return _apply_matrix(matrix, a)


def power(n: int, a: Polynomial, exponent: float) -> Polynomial:
    """Return a^exponent, to the degree of a. The constant term must have a positive real part."""
    # With a = a₀(1 + u), the binomial series is a^p = a₀^p·(1 + p·u·(1 + (p − 1)/2·u·(1 + ...))).
    degree = degree_of(n, len(a))
    constant = a[:1]
    u = (a / constant).at[0].set(0)
    series = jnp.zeros_like(a).at[0].set(1)
    for k in range(degree, 0, -1):
        series = (exponent - k + 1) / k * multiply(n, u, series, degree)
        series = series.at[0].set(1)
    return constant**exponent * series


def shift(a: Polynomial, offset: Float[Array, "n *rays"]) -> Polynomial:
    """Return the coefficients of x ↦ a(x + offset)."""
    n = len(offset)
    degree = degree_of(n, len(a))
    if degree == 0:
        return a
    # In multi-indices, (x + offset)^s = Σ C(s, k)·x^k·offset^m, over all k + m = s.
    x_terms, offset_terms, source_terms = _product_table(n, degree, degree, degree)
    powers = exponents(n, degree)
    binomials = [
        math.prod(map(math.comb, powers[s], powers[k]))
        for s, k in zip(source_terms, x_terms, strict=True)
    ]
    products = a[source_terms] * monomials(list(offset), degree)[offset_terms]
    return _apply_matrix(np.eye(len(a))[:, x_terms] * binomials, products)


def taylor(function: Callable[[Array], Array], x: Float[Array, " n"], degree: int) -> Polynomial:
    """Return the Taylor coefficients of a scalar `function` at the point x, up to `degree`."""

    def derivatives(x: Array, order: int) -> tuple[Array, tuple[Array, ...]]:
        """Return the tensor of the derivatives of this order, and those of all orders up to it."""
        if order == 0:
            value = function(x)
            return value, (value,)
        highest, lower = jax.jacfwd(derivatives, has_aux=True)(x, order - 1)
        return highest, (*lower, highest)

    _, tensors = derivatives(x, degree)
    n = len(x)
    terms = exponents(n, degree)
    # Find each monomial's derivative among the flattened tensors. That of x₀²x₁, for example, is
    # the entry (0, 0, 1) of the tensor of order 3. By symmetry, the order of the axes is free.
    tensor_starts = np.cumsum([0] + [tensor.size for tensor in tensors])
    positions = []
    for powers in terms:
        entry = np.repeat(np.arange(n), powers)
        order = len(entry)
        positions.append(tensor_starts[order] + entry @ n ** np.arange(order))
    factorials = np.array([math.prod(map(math.factorial, powers)) for powers in terms], x.dtype)
    flattened = jnp.concatenate([tensor.ravel() for tensor in tensors])
    return flattened[np.array(positions)] / factorials

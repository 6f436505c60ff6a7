"""Polynomials in n variables, cut at a total degree, with coefficients on the first axis."""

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
    """By rising degree, so that a prefix of the coefficients is a lower truncation."""
    every = itertools.product(range(degree + 1), repeat=n)
    return tuple(sorted((e for e in every if sum(e) <= degree), key=lambda e: (sum(e), e[::-1])))


def degree_of(n: int, terms: int) -> int:
    return next(degree for degree in itertools.count() if math.comb(n + degree, n) == terms)


def degrees(n: int, degree: int) -> np.ndarray:
    return np.sum(exponents(n, degree), 1)


def monomials(x: Sequence[Array], degree: int) -> Polynomial:
    """Every monomial at the points whose coordinates are the arrays `x`."""
    x = jnp.broadcast_arrays(*x)
    one = jnp.ones_like(x[0])
    rows = ([a**k for a, k in zip(x, e, strict=True) if k] for e in exponents(len(x), degree))
    return jnp.stack([math.prod(row, start=one) for row in rows])


def _combine(matrix: np.ndarray, rows: Array) -> Array:
    return jnp.tensordot(matrix.astype(rows.real.dtype), rows, 1, precision="highest")


@functools.cache
def _pairs(n: int, left: int, right: int, degree: int) -> tuple[np.ndarray, ...]:
    place = {e: k for k, e in enumerate(exponents(n, degree))}
    both = itertools.product(enumerate(exponents(n, left)), enumerate(exponents(n, right)))
    found = [(i, j, place.get(tuple(np.add(a, b)), -1)) for (i, a), (j, b) in both]
    # JAX remembers the type that it gave an array, so a kept one must suit both precisions.
    return tuple(np.array([triple for triple in found if triple[2] >= 0], np.int32).T)


def multiply(n: int, a: Polynomial, b: Polynomial, degree: int) -> Polynomial:
    i, j, k = _pairs(n, degree_of(n, len(a)), degree_of(n, len(b)), degree)
    return _combine(np.eye(len(exponents(n, degree)))[:, k], a[i] * b[j])


def resize(n: int, a: Polynomial, degree: int) -> Polynomial:
    terms = len(exponents(n, degree))
    return jnp.pad(a[:terms], [(0, max(terms - len(a), 0))] + [(0, 0)] * (a.ndim - 1))


def differentiate(n: int, a: Polynomial, axis: int) -> Polynomial:
    every = exponents(n, degree_of(n, len(a)))
    matrix = np.zeros((len(a), len(a)))
    for k, e in enumerate(every):
        if e[axis]:
            matrix[every.index((*e[:axis], e[axis] - 1, *e[axis + 1 :])), k] = e[axis]
    return _combine(matrix, a)


def power(n: int, a: Polynomial, exponent: float) -> Polynomial:
    """a^exponent, by the binomial series. The constant term must have a positive real part."""
    degree, lead = degree_of(n, len(a)), a[:1]
    rest, series = (a / lead).at[0].set(0), jnp.zeros_like(a).at[0].set(1)
    for k in range(degree, 0, -1):
        series = ((exponent - k + 1) / k * multiply(n, rest, series, degree)).at[0].set(1)
    return lead**exponent * series


def shift(a: Polynomial, offset: Float[Array, "n *rays"]) -> Polynomial:
    """The coefficients of x ↦ a(x + offset)."""
    n = len(offset)
    degree = degree_of(n, len(a))
    if degree == 0:
        return a
    kept, moved, source = _pairs(n, degree, degree, degree)
    every = exponents(n, degree)
    ways = [
        math.prod(map(math.comb, every[s], every[k])) for s, k in zip(source, kept, strict=True)
    ]
    terms = a[source] * monomials(list(offset), degree)[moved]
    return _combine(np.eye(len(a))[:, kept] * ways, terms)


def taylor(function: Callable[[Array], Array], x: Float[Array, " n"], degree: int) -> Polynomial:
    """The Taylor coefficients of a function of one point."""

    def derivatives(x: Array, order: int) -> tuple[Array, tuple[Array, ...]]:
        """The tensor of the highest derivatives, and all the tensors."""
        if order == 0:
            return (top := function(x)), (top,)
        top, lower = jax.jacfwd(derivatives, has_aux=True)(x, order - 1)
        return top, (*lower, top)

    tensors, n = derivatives(x, degree)[1], len(x)
    every, starts = exponents(n, degree), np.cumsum([0] + [t.size for t in tensors])
    paths = [np.repeat(np.arange(n), e) for e in every]
    where = np.array([starts[len(path)] + path @ n ** np.arange(len(path)) for path in paths])
    factorials = np.array([math.prod(map(math.factorial, e)) for e in every], x.dtype)
    return jnp.concatenate([t.ravel() for t in tensors])[where] / factorials

"""Linear algebra on many tiny matrices at once.

The vector and matrix axes come first and the beams last, so that every operation is elementwise
over beams. Plans call this with NumPy arrays, to save a compilation, and Q calls it with JAX's.
"""

import functools
import itertools
import operator
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

AnyArray = Any


def namespace(array: AnyArray) -> Any:
    return np if isinstance(array, np.ndarray | np.generic) else jnp


def detached(array: AnyArray) -> AnyArray:
    """The array without its derivative."""
    return array if isinstance(array, np.ndarray) else jax.lax.stop_gradient(array)


def total(terms: Iterable[AnyArray]) -> AnyArray:
    """The sum over a short leading axis. XLA fuses additions, but not reductions."""
    return functools.reduce(operator.add, terms)


def greatest(terms: Iterable[AnyArray]) -> AnyArray:
    """The maximum over a short leading axis, for values that are differentiated.

    The derivative of `max` looks for the term that equals it. XLA may round that term otherwise
    when it computes it again, and then none does, which gives NaN.
    """
    return functools.reduce(lambda a, b: namespace(a).where(b > a, b, a), terms)


def square(value: AnyArray) -> AnyArray:
    """|value|². XLA's complex modulus, quotient and root are slow to compile."""
    return value.real**2 + value.imag**2 if np.iscomplexobj(value) else value**2


def modulus(value: AnyArray) -> AnyArray:
    return namespace(value).sqrt(square(value))


def reciprocal(value: AnyArray) -> AnyArray:
    return value.conj() * (1 / square(value)) if np.iscomplexobj(value) else 1 / value


def dot(a: AnyArray, b: AnyArray) -> AnyArray:
    return total(a * b)


def apply(matrix: AnyArray, vector: AnyArray) -> AnyArray:
    return total(matrix[:, j] * vector[j][None] for j in range(len(vector)))


def product(a: AnyArray, b: AnyArray) -> AnyArray:
    return total(a[:, j, None] * b[None, j] for j in range(len(b)))


def outer(a: AnyArray, b: AnyArray) -> AnyArray:
    return a[:, None] * b[None]


def diagonal(matrix: AnyArray) -> AnyArray:
    return namespace(matrix).stack([matrix[i, i] for i in range(len(matrix))])


def identity_like(matrix: AnyArray) -> AnyArray:
    n = len(matrix)
    eye = np.eye(n, dtype=matrix.real.dtype).reshape(n, n, *[1] * (matrix.ndim - 2))
    return namespace(matrix).broadcast_to(eye, matrix.shape)


def _cofactor(m: AnyArray, i: int, j: int) -> AnyArray:
    if len(m) == 1:
        return namespace(m).ones_like(m[0, 0])
    if len(m) == 2:
        return m[1 - i, 1 - j] if i == j else -m[1 - i, 1 - j]
    a, b, c, d = (i + 1) % 3, (i + 2) % 3, (j + 1) % 3, (j + 2) % 3
    return m[a, c] * m[b, d] - m[a, d] * m[b, c]


def determinant(matrix: AnyArray) -> AnyArray:
    return total(matrix[0, j] * _cofactor(matrix, 0, j) for j in range(len(matrix)))


def inverse(matrix: AnyArray) -> AnyArray:
    xp, axes = namespace(matrix), range(len(matrix))
    adjugate = xp.stack([xp.stack([_cofactor(matrix, j, i) for j in axes]) for i in axes])
    return adjugate * reciprocal(determinant(matrix))[None, None]


def accretive_angle(matrix: AnyArray) -> AnyArray:
    """The continuous argument of det(matrix), for a matrix with positive definite real part.

    Every pivot of such a matrix lies in the right half plane, so their arguments simply add.
    """
    minors = [determinant(matrix[:k, :k]) for k in range(1, len(matrix) + 1)]
    pivots = [minors[0], *(b * a.conj() for a, b in itertools.pairwise(minors))]
    return total(namespace(matrix).angle(pivot) for pivot in pivots)


def _cross(a: Any, b: Any) -> list[AnyArray]:
    return [a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)]


def any_normal(heading: AnyArray) -> AnyArray:
    """A unit normal in three dimensions, where there is a choice; an empty array in fewer."""
    if len(heading) < 3:
        return heading[:0]
    # Any axis well off the heading serves. XLA would fold an argmin of a plane wave's, slowly.
    xp, first = namespace(heading), (abs(heading[0]) < 0.7).astype(heading.dtype)
    normal = xp.stack(_cross(heading, [first, 1 - first, 0 * first]))
    return normal / xp.sqrt(dot(normal, normal))[None]


def normals(heading: Any, first: Any) -> list[list[AnyArray]]:
    """The unit normals of a unit vector. In three dimensions, `first` is one of them."""
    if len(heading) == 3:
        return [list(first), _cross(heading, first)]
    return [[-heading[1], heading[0]]] if len(heading) == 2 else []


def turned_by(direction: AnyArray, angles: AnyArray) -> AnyArray:
    """A unit vector, changed by these small `angles` along its `normals`."""
    xp, pairs = (
        namespace(angles),
        zip(normals(direction, any_normal(direction)), angles, strict=True),
    )
    moved = direction + total(xp.stack(normal) * angle[None] for normal, angle in pairs)
    return moved / xp.sqrt(dot(moved, moved))[None]


def root(value: AnyArray, angle: AnyArray) -> AnyArray:
    """√value, on the branch where the argument of `value` is `angle`."""
    own = jnp.angle(value)
    half = own / 2 + jnp.pi * jnp.round(jax.lax.stop_gradient(angle - own) / (2 * jnp.pi))
    size = jnp.sqrt(modulus(value))
    return jax.lax.complex(size * jnp.cos(half), size * jnp.sin(half))


def principal_root(value: AnyArray) -> AnyArray:
    """The square root of a complex number that is not zero, in real arithmetic."""
    is_right = value.real >= 0
    larger = jnp.sqrt((modulus(value) + jnp.where(is_right, value.real, -value.real)) / 2)
    smaller, sign = value.imag / (2 * larger), jnp.where(value.imag < 0, -1, 1)
    real = jnp.where(is_right, larger, sign * smaller)
    return jax.lax.complex(real, jnp.where(is_right, smaller, sign * larger))

"""Linear algebra on many tiny matrices at once, in up to three dimensions.

The vector and matrix axes come first and the beams last, so that every operation is elementwise
over beams. Most functions take either kind of array: planning passes NumPy's, to save a
compilation, and compiled code passes JAX's.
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
"""An array of NumPy or of JAX."""

# A unit vector whose first component is below this, about 1/√2, is well off the first axis. Any
# other is well off the second.
_MAX_AXIS_ALIGNMENT = 0.7


def namespace(array: AnyArray) -> Any:
    """Return `numpy` for a NumPy array or scalar, and `jax.numpy` for anything else."""
    return np if isinstance(array, np.ndarray | np.generic) else jnp


def detached(array: AnyArray) -> AnyArray:
    """Return the array without its derivative."""
    return array if isinstance(array, np.ndarray) else jax.lax.stop_gradient(array)


def total(terms: Iterable[AnyArray]) -> AnyArray:
    """Return the sum over a short leading axis. XLA fuses additions, but not reductions."""
    return functools.reduce(operator.add, terms)


def maximum(terms: Iterable[AnyArray]) -> AnyArray:
    """Return the maximum over a short leading axis, for values that are differentiated.

    The derivative of `max` looks for the term that equals it. XLA may round that term differently
    when it computes it again, and then none does, which gives NaN.
    """
    return functools.reduce(lambda a, b: namespace(a).where(b > a, b, a), terms)


def squared_modulus(value: AnyArray) -> AnyArray:
    """Return |value|². XLA's complex modulus, quotient and root are slow to compile."""
    return value.real**2 + value.imag**2 if np.iscomplexobj(value) else value**2


def modulus(value: AnyArray) -> AnyArray:
    """Return |value|, in real arithmetic."""
    return namespace(value).sqrt(squared_modulus(value))


def reciprocal(value: AnyArray) -> AnyArray:
    """Return 1/value, without a complex division."""
    return value.conj() * (1 / squared_modulus(value)) if np.iscomplexobj(value) else 1 / value


def dot(a: AnyArray, b: AnyArray) -> AnyArray:
    """Return Σ aᵢbᵢ, with no complex conjugate."""
    return total(a * b)


def apply(matrix: AnyArray, vector: AnyArray) -> AnyArray:
    """Return the product of a matrix and a vector."""
    return total(matrix[:, j] * vector[j][None] for j in range(len(vector)))


def product(a: AnyArray, b: AnyArray) -> AnyArray:
    """Return the product of two matrices."""
    return total(a[:, j, None] * b[None, j] for j in range(len(b)))


def outer(a: AnyArray, b: AnyArray) -> AnyArray:
    return a[:, None] * b[None]


def diagonal(matrix: AnyArray) -> AnyArray:
    return namespace(matrix).stack([matrix[i, i] for i in range(len(matrix))])


def identity_like(matrix: AnyArray) -> AnyArray:
    """Return real identity matrices of the shape of `matrix`."""
    dim = len(matrix)
    identity = np.eye(dim, dtype=matrix.real.dtype).reshape(dim, dim, *[1] * (matrix.ndim - 2))
    return namespace(matrix).broadcast_to(identity, matrix.shape)


def _cofactor(matrix: AnyArray, i: int, j: int) -> AnyArray:
    if len(matrix) == 1:
        return namespace(matrix).ones_like(matrix[0, 0])
    if len(matrix) == 2:
        return matrix[1 - i, 1 - j] if i == j else -matrix[1 - i, 1 - j]
    # With the other rows and columns in cyclic order, the minor already has the cofactor's sign.
    i1 = (i + 1) % 3
    i2 = (i + 2) % 3
    j1 = (j + 1) % 3
    j2 = (j + 2) % 3
    return matrix[i1, j1] * matrix[i2, j2] - matrix[i1, j2] * matrix[i2, j1]


def determinant(matrix: AnyArray) -> AnyArray:
    return total(matrix[0, j] * _cofactor(matrix, 0, j) for j in range(len(matrix)))


def inverse(matrix: AnyArray) -> AnyArray:
    xp = namespace(matrix)
    axes = range(len(matrix))
    adjugate = xp.stack([xp.stack([_cofactor(matrix, j, i) for j in axes]) for i in axes])
    return adjugate * reciprocal(determinant(matrix))[None, None]


def accretive_angle(matrix: AnyArray) -> AnyArray:
    """Return the continuous argument of det(matrix), if its real part is positive definite.

    Every pivot of such a matrix lies in the right half plane, so their arguments simply add.
    """
    minors = [determinant(matrix[:k, :k]) for k in range(1, len(matrix) + 1)]
    # A pivot is the ratio of two successive leading minors. This product has the same argument.
    later_pivots = [minor * previous.conj() for previous, minor in itertools.pairwise(minors)]
    return total(namespace(matrix).angle(pivot) for pivot in [minors[0], *later_pivots])


def _cross(a: Any, b: Any) -> list[AnyArray]:
    return [a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)]


def any_normal(heading: AnyArray) -> AnyArray:
    """Return a unit normal of the unit vector `heading` in three dimensions.

    In fewer dimensions there is no choice to make, and the result is an empty array.
    """
    if len(heading) < 3:
        return heading[:0]
    xp = namespace(heading)
    # Any axis well off the heading will do. An argmin would find the best, but for a plane wave
    # XLA would fold it as a constant, which is slow.
    use_first_axis = (abs(heading[0]) < _MAX_AXIS_ALIGNMENT).astype(heading.dtype)
    axis = [use_first_axis, 1 - use_first_axis, 0 * use_first_axis]
    normal = xp.stack(_cross(heading, axis))
    return normal / xp.sqrt(dot(normal, normal))[None]


def normals(heading: Any, first: Any) -> list[list[AnyArray]]:
    """Return the n − 1 unit normals of the unit vector `heading`, as lists of components.

    In three dimensions, `first` is the first of them. In fewer it is ignored.
    """
    if len(heading) == 3:
        return [list(first), _cross(heading, first)]
    if len(heading) == 2:
        return [[-heading[1], heading[0]]]
    return []


def turned_by(direction: AnyArray, angles: AnyArray) -> AnyArray:
    """Return the unit vector `direction`, turned by these small `angles` towards its `normals`."""
    xp = namespace(angles)
    turns = zip(normals(direction, any_normal(direction)), angles, strict=True)
    turned = direction + total(xp.stack(normal) * angle[None] for normal, angle in turns)
    return turned / xp.sqrt(dot(turned, turned))[None]


def root(value: AnyArray, angle: AnyArray) -> AnyArray:
    """Return √value, on the branch where the argument of `value` is nearest to `angle`."""
    principal_angle = jnp.angle(value)
    half_angle = principal_angle / 2
    windings = jnp.round(jax.lax.stop_gradient(angle - principal_angle) / (2 * jnp.pi))
    root_angle = half_angle + jnp.pi * windings
    magnitude = jnp.sqrt(modulus(value))
    return jax.lax.complex(magnitude * jnp.cos(root_angle), magnitude * jnp.sin(root_angle))


def principal_root(value: AnyArray) -> AnyArray:
    """Return the square root of a complex number that is not zero, in real arithmetic."""
    # The root of z has one part of size √((|z| + |Re z|)/2), in which nothing cancels. The other
    # part follows from 2·Re √z·Im √z = Im z.
    in_right_half = value.real >= 0
    larger = jnp.sqrt((modulus(value) + jnp.where(in_right_half, value.real, -value.real)) / 2)
    smaller = value.imag / (2 * larger)
    sign = jnp.where(value.imag < 0, -1, 1)
    real = jnp.where(in_right_half, larger, sign * smaller)
    imag = jnp.where(in_right_half, smaller, sign * larger)
    return jax.lax.complex(real, imag)

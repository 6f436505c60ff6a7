"""The change to the amplitude that takes frozen beams beyond geometrical optics.

The rays' end points form a surface in phase space, with tangents F = Z + iP/β and the metric
g = βF*F. A sum of Gaussians over it blurs the amplitude a, and loses norm where it curves: with h
its second fundamental form and H the trace of h, its Gram operator is

    1 + ε(Δ_g + |h|²/3 − |H|²/4) + O(ε²),

acting on a/det(g)^(1/4). The wave equation conserves that norm, so a takes the operator's inverse
square root. The same tensor that holds g⁻¹ as its real part holds, as its imaginary part, the
diffraction that the ray has gathered: B = iF⁻¹∂F/∂p(0) = −g⁻¹ + iT. So a becomes exp(L)a, with

    La = (ε/2)(∇·B∇a − a Re(∇·B∇m)/m − a(|h|²/3 − |H|²/4)),    m = det(g)^(1/4).

What is left is an O(ε) phase from the medium alone, which changes Q by O(ε²).
"""

import functools

import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..launch.lattice import Lattice
from ..numerics import matrices
from ..numerics.matrices import apply, diagonal, dot, namespace, product, square, total

Matrix = Complex[Array, "n n times rays"]

# Terms of exp(L). Each takes two more differences on the lattice, which resolves no more than six.
_TERMS = 3
# The size of the change, over the usual amplitude, at which it is dropped. At a cusp it is large
# but rapid, and the Gaussians smooth it out, so this is well past where the series diverges.
_DIVERGED = 6.0


class _Stencil:
    """Central differences on the lattice. They are zero where a neighbour is missing."""

    def __init__(self, lattice: Lattice, alive: Bool[Array, " rays"]):
        after, before = self.after, self.before = lattice.neighbours
        self.xp, own = namespace(alive), np.arange(lattice.size)[None]
        linked = ((after != own) & (before != own) & alive[after] & alive[before]).all(0) & alive
        whole = linked[after].all(0) & linked[before].all(0) & linked
        self.inverse_step = self.xp.where(whole[None], 1 / lattice.step, 0)

    def _scaled(self, values: Array, *axes: int) -> Array:
        for axis in axes:
            values = values * self.xp.broadcast_to(self.inverse_step[axis], values.shape)
        return values

    def _across(self, values: Array, axis: int) -> Array:
        return (values[..., self.after[axis]] - values[..., self.before[axis]]) * 0.5

    def slope(self, values: Array, axis: int) -> Array:
        return self._scaled(self._across(values, axis), axis)

    def jet(self, values: Complex[Array, "times rays"]) -> tuple[Array, Array]:
        """The gradient and the Hessian."""
        axes = range(len(self.after))
        across = [self._across(values, j) for j in axes]

        def second(i: int, j: int) -> Array:
            if i == j:
                return values[..., self.after[j]] + values[..., self.before[j]] - 2 * values
            return self._across(across[min(i, j)], max(i, j))

        stack = self.xp.stack
        hessian = [stack([self._scaled(second(i, j), i, j) for j in axes]) for i in axes]
        return stack([self._scaled(across[j], j) for j in axes]), stack(hessian)


def squared_strength(tensor: Matrix, scale: Array) -> Float[Array, "times rays"]:
    """The square of the Fresnel zone's area over that of the amplitude's `scale`."""
    return total(total(tensor.imag**2)) / scale**4


def corrected(
    jet: list[Array], frame: Matrix, tensor: Matrix, lattice: Lattice, alive: Array, scale: Array
) -> Complex[Array, "times rays"]:
    """exp(L)a, from the `jet` of a (its value, gradient and Hessian), F and `tensor` = εB/2.

    Where the series diverges, as it can at a focus, a is left as it is.
    """
    stencil, axes, xp = _Stencil(lattice, alive), range(len(frame)), namespace(frame)
    # The series holds while diffraction is slight. Beyond that, it must fade and not blow up.
    tensor = tensor.real + 1j * (
        tensor.imag / (1 + (2 * squared_strength(tensor, scale)) ** 4)[None, None]
    )
    drift = total(stencil.slope(tensor[j], j) for j in axes)

    def diffuse(gradient: Array, hessian: Array) -> Array:
        return dot(drift, gradient) + total(dot(tensor, hessian))

    backward = matrices.inverse(frame)
    shape = [product(backward, stencil.slope(frame, k)).imag for k in axes]
    mean = xp.stack([total(diagonal(part)) for part in shape])
    pairs = ((i, j) for i in axes for j in axes)
    whole = total(
        tensor.real[i, j] * total(diagonal(product(shape[i], shape[j]))) for i, j in pairs
    )
    log_density = xp.log(square(matrices.determinant(frame))) / 4
    gradient, hessian = stencil.jet(log_density)
    potential = whole / 3 - dot(mean, apply(tensor.real, mean)) / 4
    potential -= diffuse(gradient, hessian + gradient[None] * gradient[:, None]).real
    potential /= 1 + potential**4

    value = xp.where(alive[None], jet[0], 0)
    first = xp.where(alive[None], diffuse(*jet[1:]) + potential * value, 0)

    def further(terms: tuple[Array, Array], factor: Array) -> tuple[Array, Array]:
        """The next term and the sum so far, from the last of each."""
        term = (diffuse(*stencil.jet(terms[0])) + potential * terms[0]) * factor
        return term, terms[1] + term

    terms, factors = (first, first), 1 / xp.arange(2, _TERMS + 1, dtype=potential.dtype)
    if xp is np:
        term, change = functools.reduce(further, factors, terms)
    else:
        # Unrolled, XLA would compile each term anew for every neighbour that reads it.
        term, change = jax.lax.scan(lambda *step: (further(*step), None), terms, factors)[0]
    energy, last = square(value), square(term)
    weight = energy / xp.maximum(energy.sum(), xp.finfo(energy.dtype).tiny ** 0.25)
    usual = xp.sum(weight * energy)
    excess = (last + square(change) / 4) / xp.where(usual > 0, usual, 1)

    return value + change / (1 + xp.minimum(excess / _DIVERGED**2, 1e3) ** 4)

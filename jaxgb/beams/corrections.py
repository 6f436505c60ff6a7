"""The change to the amplitude that takes frozen beams beyond geometrical optics.

The rays' end points form a surface in phase space, with tangents F = Z + iP/β and the metric
g = βF*F. A sum of Gaussians over it blurs the amplitude a, and loses norm where it curves: with h
its second fundamental form and H the trace of h, its Gram operator is

    1 + ε(Δ_g + |h|²/3 − |H|²/4) + O(ε²),

acting on a/det(g)^(1/4). The wave equation conserves that norm, so a takes the operator's inverse
square root. The same tensor that holds g⁻¹ as its real part holds, as its imaginary part, the
diffraction that the ray has gathered: B = iF⁻¹∂F/∂p(0) = −g⁻¹ + iT. So a becomes exp(L)a, with

    La = (ε/2)(∇·B∇a − a Re(∇·B∇m)/m − a(|h|²/3 − |H|²/4)),    m = det(g)^(1/4).

What is left is an O(ε) phase from the medium alone, which changes Q = ∫|u|²ψ dx by O(ε²).

In the code, `diffusion` is εB/2, and the terms of L that only multiply a are its `potential`.
Derivatives are in the rays' starting point z, by differences between neighbours on the lattice
of those points (`launch.lattice`).
"""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..launch.lattice import Lattice
from ..numerics import matrices
from ..numerics.matrices import apply, diagonal, dot, namespace, product, squared_modulus, total

Matrix = Complex[Array, "n n times rays"]
Amplitude = Complex[Array, "times rays"]

# The number of terms of exp(L) − 1. Each takes two more differences on the lattice, which resolves
# no more than six.
_SERIES_TERMS = 3
# The correction is dropped where it is this many times the typical amplitude. At a cusp it is large
# but rapid, and the Gaussians smooth it out, so this is well past where the series diverges.
_DIVERGED_RATIO = 6.0
# The series is valid while diffraction is slight. Diffraction is faded out where its squared
# strength passes one over this number.
_DIFFRACTION_FADE_RATE = 2
# A term that grows too large is divided by 1 + size to this power, so that it fades and does not
# blow up, while a small one is left alone.
_FADE_POWER = 4
# The size in the correction's fade is clipped here, so that its power cannot overflow.
_MAX_FADE_SIZE = 1e3


class _Stencil:
    """Central differences on the lattice. They are zero where a neighbour is missing."""

    def __init__(self, lattice: Lattice, alive: Bool[Array, " rays"]):
        after, before = lattice.neighbours
        self.after = after
        self.before = before
        self.xp = namespace(alive)
        # A ray on the edge of the lattice is listed as its own neighbour.
        index = np.arange(lattice.size)[None]
        is_linked = (after != index) & (before != index) & alive[after] & alive[before]
        has_neighbours = is_linked.all(0) & alive
        # Mixed derivatives also read the neighbours' neighbours.
        is_interior = has_neighbours[after].all(0) & has_neighbours[before].all(0) & has_neighbours
        self.inverse_step = self.xp.where(is_interior[None], 1 / lattice.step, 0)

    def _divide_by_steps(self, values: Array, *axes: int) -> Array:
        for axis in axes:
            values = values * self.xp.broadcast_to(self.inverse_step[axis], values.shape)
        return values

    def _difference(self, values: Array, axis: int) -> Array:
        return (values[..., self.after[axis]] - values[..., self.before[axis]]) * 0.5

    def derivative(self, values: Array, axis: int) -> Array:
        return self._divide_by_steps(self._difference(values, axis), axis)

    def gradient_and_hessian(self, values: Amplitude) -> tuple[Array, Array]:
        axes = range(len(self.after))
        differences = [self._difference(values, axis) for axis in axes]

        def second_derivative(i: int, j: int) -> Array:
            if i == j:
                difference = values[..., self.after[j]] + values[..., self.before[j]] - 2 * values
            else:
                difference = self._difference(differences[min(i, j)], max(i, j))
            return self._divide_by_steps(difference, i, j)

        stack = self.xp.stack
        hessian_rows = [stack([second_derivative(i, j) for j in axes]) for i in axes]
        gradient = stack([self._divide_by_steps(differences[axis], axis) for axis in axes])
        return gradient, stack(hessian_rows)


def squared_strength(diffusion: Matrix, scale: Array) -> Float[Array, "times rays"]:
    """Return the squared strength of diffraction: of the Fresnel zone's area over `scale`²."""
    return total(total(diffusion.imag**2)) / scale**4


def corrected_amplitude(
    *,
    jet: list[Array],
    tangents: Matrix,
    diffusion: Matrix,
    lattice: Lattice,
    alive: Bool[Array, " rays"],
    scale: Array,
) -> Amplitude:
    """Return exp(L)a. Where the series diverges, as it can at a focus, a is left as it is.

    Args:
        jet: The value, the gradient and the Hessian of a.
        tangents: F.
        diffusion: εB/2.
        lattice: The lattice of the rays' starting points.
        alive: Which rays carry any amplitude.
        scale: The length on which a varies.
    """
    stencil = _Stencil(lattice, alive)
    xp = namespace(tangents)
    diffusion = _with_faded_diffraction(diffusion, scale)
    drift = total(stencil.derivative(diffusion[axis], axis) for axis in range(len(tangents)))

    def diffuse(gradient: Array, hessian: Array) -> Array:
        """Return (ε/2)∇·B∇f, given the gradient and the Hessian of f."""
        return dot(drift, gradient) + total(dot(diffusion, hessian))

    potential = _potential(stencil, tangents, diffusion, diffuse)

    # The first term La uses the exact derivatives of a. The later ones use differences.
    value, gradient, hessian = jet
    amplitude = xp.where(alive[None], value, 0)
    first_term = xp.where(alive[None], diffuse(gradient, hessian) + potential * amplitude, 0)

    def add_term(series: tuple[Array, Array], inverse_order: Array) -> tuple[Array, Array]:
        """Return the term Lᵏa/k! and the sum up to it, given the same two for k − 1, and 1/k."""
        term, partial_sum = series
        term = (diffuse(*stencil.gradient_and_hessian(term)) + potential * term) * inverse_order
        return term, partial_sum + term

    series = (first_term, first_term)
    inverse_orders = 1 / xp.arange(2, _SERIES_TERMS + 1, dtype=potential.dtype)
    if xp is np:
        series = functools.reduce(add_term, inverse_orders, series)
    else:
        # Unrolled, XLA would compile each term anew for every neighbour that reads it.
        series, _ = jax.lax.scan(lambda *step: (add_term(*step), None), series, inverse_orders)
    last_term, correction = series
    return amplitude + _faded_where_diverged(correction, last_term, amplitude)


def _with_faded_diffraction(diffusion: Matrix, scale: Array) -> Matrix:
    """Fade out the imaginary part where diffraction is too strong for the series."""
    blur = diffusion.real
    diffraction = diffusion.imag
    size = _DIFFRACTION_FADE_RATE * squared_strength(diffusion, scale)
    return blur + 1j * (diffraction / (1 + size**_FADE_POWER)[None, None])


def _potential(
    stencil: _Stencil, tangents: Matrix, diffusion: Matrix, diffuse: Callable[[Array, Array], Array]
) -> Float[Array, "times rays"]:
    """Return −(ε/2)(|h|²/3 − |H|²/4 + Re(∇·B∇m)/m), faded out where it is not small."""
    xp = namespace(tangents)
    axes = range(len(tangents))
    # h_k = Im(F⁻¹∂_k F), and H_k is its trace.
    inverse_tangents = matrices.inverse(tangents)
    second_form = [product(inverse_tangents, stencil.derivative(tangents, k)).imag for k in axes]
    mean_curvature = xp.stack([total(diagonal(matrix)) for matrix in second_form])
    # The real part of `diffusion` is −εg⁻¹/2, so contracting with it gives −ε/2 times a norm².
    second_form_term = total(
        diffusion.real[i, j] * total(diagonal(product(second_form[i], second_form[j])))
        for i in axes
        for j in axes
    )
    log_density = xp.log(squared_modulus(matrices.determinant(tangents))) / 4
    gradient, hessian = stencil.gradient_and_hessian(log_density)
    potential = (
        second_form_term / 3 - dot(mean_curvature, apply(diffusion.real, mean_curvature)) / 4
    )
    # For the density m, ∇m/m = ∇log m and ∇²m/m = ∇²log m + ∇log m ⊗ ∇log m.
    potential -= diffuse(gradient, hessian + gradient[None] * gradient[:, None]).real
    potential /= 1 + potential**_FADE_POWER
    return potential


def _faded_where_diverged(
    correction: Amplitude, last_term: Amplitude, amplitude: Amplitude
) -> Amplitude:
    """Fade out the correction where it, or its last term, dwarfs the typical amplitude."""
    xp = namespace(correction)
    energy = squared_modulus(amplitude)
    last_energy = squared_modulus(last_term)
    # The floor keeps the quotient and its derivatives finite if the amplitude is zero everywhere.
    weight = energy / xp.maximum(energy.sum(), xp.finfo(energy.dtype).tiny ** 0.25)
    typical_energy = xp.sum(weight * energy)
    # The size that is judged is that of the last term together with half the correction.
    series_energy = last_energy + squared_modulus(correction) / 4
    squared_ratio = series_energy / xp.where(typical_energy > 0, typical_energy, 1)
    size = xp.minimum(squared_ratio / _DIVERGED_RATIO**2, _MAX_FADE_SIZE)
    return correction / (1 + size**_FADE_POWER)

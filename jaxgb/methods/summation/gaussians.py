"""Beams as plain Gaussians, and bounds on where they matter and how fast they oscillate."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..polynomials import degree_of, monomials
from ..rays.lattice import Lattice
from ..small import AnyArray, apply, diagonal, dot, inverse, namespace, product, total


class Gaussians(NamedTuple):
    """The terms weights(d)·exp(i(phase + wavevector·d + d·curvature·d/2)), d = x − center.

    Attributes:
        curvature: The paper's M/ε, with a positive definite imaginary part.
        weights: The coefficients of a polynomial in d.
        height: |u| as the term and its neighbours on the lattice would make it.
    """

    center: Float[AnyArray, "n *beams"]
    wavevector: Float[AnyArray, "n *beams"]
    curvature: Complex[AnyArray, "n n *beams"]
    phase: Float[AnyArray, "*beams"]
    weights: Complex[AnyArray, "terms *beams"]
    height: Float[AnyArray, "*beams"]


class Superposition(NamedTuple):
    """Gaussians on a lattice, with `*beams` = (times, rays).

    Attributes:
        sharpness: Per axis of z, one over the width of the integrand at a fixed x.
        spreading: The weight's factor from the rays alone, which is steep near a caustic.
    """

    gaussians: Gaussians
    sharpness: Float[AnyArray, "n times rays"]
    spreading: Complex[AnyArray, "times rays"]


class Envelope(NamedTuple):
    """|term| = exp(level − d·precision·d/2); `variance` is the diagonal of precision⁻¹."""

    center: Float[AnyArray, "n *beams"]
    precision: Float[AnyArray, "n n *beams"]
    variance: Float[AnyArray, "n *beams"]
    level: Float[AnyArray, "*beams"]


def plain_sum(beams: Gaussians, x: Float[Array, "points n"]) -> Complex[Array, " points"]:
    """Every term at every point: the formula that the fast sum is tested against."""
    d = x.T[:, None] - beams.center[..., None]
    form = dot(d, beams.wavevector[..., None] + apply(beams.curvature[..., None], d) / 2)
    weight = dot(beams.weights[..., None], monomials(d, degree_of(len(d), len(beams.weights))))
    return jnp.sum(weight * jnp.exp(1j * (beams.phase[:, None] + form)), 0)


def envelope(beams: Gaussians) -> Envelope:
    xp, precision = namespace(beams.height), beams.curvature.imag
    level = xp.where(beams.height > 0, xp.log(xp.maximum(beams.height, 1e-37)), -1e3)
    return Envelope(beams.center, precision, diagonal(inverse(precision)), level)


def level_in(beams: Envelope, center: AnyArray, half: AnyArray) -> AnyArray:
    """A bound on log|term| over the box `center` ± `half`, which broadcast against the beams.

    Any plane between the beam and the box gives a bound. These few are close to the best.
    """
    xp, d = namespace(beams.level), center - beams.center
    gap = xp.sign(d) * xp.maximum(abs(d) - half, 0)
    bounds = list(gap**2 / beams.variance)
    for toward in (gap, d) if len(d) > 1 else ():
        normal = apply(beams.precision, toward)
        clearance = xp.maximum(total(normal * d - abs(normal) * half), 0)
        bounds.append(clearance**2 / xp.maximum(dot(normal, toward), 1e-30))
    decay = bounds[0]
    for bound in bounds[1:]:
        decay = xp.maximum(decay, bound)
    return beams.level - decay / 2


def wavenumbers(
    beams: Gaussians,
    excess: Float[AnyArray, "*beams"],
    center: AnyArray,
    half: AnyArray,
    chirp: AnyArray,
    window: AnyArray,
) -> Float[AnyArray, "2 n *beams"]:
    """Each term's share of the bandwidth of |u|²ψ on a box, as (highest, −lowest) wavenumber.

    Only differences between terms matter, so a common `chirp` is left out. `excess` is the log of
    the term over the cut-off, and `window` is ψ's bandwidth per unit of it.
    """
    xp, own = namespace(excess), beams.curvature.real
    local = beams.wavevector + apply(own, center - beams.center)
    above = xp.maximum(excess, 0)[None]
    margin = xp.sqrt(diagonal(beams.curvature.imag) * above + (window * above / 2) ** 2)
    margin = margin + apply(abs(own - chirp), half)
    return xp.where(excess[None, None] > 0, xp.stack([local + margin, margin - local]), -np.inf)


def bending(beams: Superposition, lattice: Lattice) -> Float[AnyArray, "n times rays"]:
    """How the beams' shape changes along each axis of z: the `quadratic` of `aliasing`."""
    curvature = beams.gaussians.curvature
    xp, covariance, rows = namespace(curvature), inverse(curvature.imag), []
    for axis in range(len(curvature)):
        slope = lattice.slope(curvature, axis)
        changes = (product(covariance, part) for part in (slope.real, slope.imag))
        shape = xp.sqrt(abs(total(total(diagonal(product(m, m))) for m in changes)))
        steepness = 2 * abs(lattice.slope(beams.spreading, axis)) / abs(beams.spreading)
        rows.append(xp.maximum(shape, steepness))
    return xp.stack(rows)

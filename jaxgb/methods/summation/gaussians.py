"""Beams as plain Gaussians, and bounds on where they matter and how fast they oscillate."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..polynomials import degree_of, monomials
from ..rays.lattice import Lattice, aliasing
from ..small import AnyArray, apply, diagonal, dot, inverse, modulus, namespace, product, total

# The bound on how a beam's changing shape aliases is sharp in 1D. In more dimensions it takes every
# flank in its worst direction, and this share of it follows the field's measured aliasing.
_SHAPE_SHARE = {1: 1.0, 2: 0.42, 3: 0.42}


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
        doubt: Each ray's share of the energy for which the method's own expansion has failed.
    """

    gaussians: Gaussians
    sharpness: Float[AnyArray, "n times rays"]
    spreading: Complex[AnyArray, "times rays"]
    doubt: Float[AnyArray, "times rays"] | None = None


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
    beams: Gaussians, excess: Float[AnyArray, "*beams"], blur: AnyArray, window: AnyArray
) -> Float[AnyArray, "2 n *beams"]:
    """Each ray's share of the bandwidth of |u|²ψ where it lands, as (highest, −lowest) wavenumber.

    The flanks of neighbouring beams cancel, so u oscillates only as the rays that land nearby do.

    Args:
        excess: The log of the beam's height over the cut-off.
        blur: The spectral width of the amplitude, over that of a beam.
        window: The bandwidth of ψ per unit of `excess`.
    """
    xp, curvature = namespace(excess), beams.curvature
    chirp, precision = curvature.real, curvature.imag
    spectrum = diagonal(precision + product(chirp, product(inverse(precision), chirp)))
    above = xp.maximum(excess, 0)[None]
    margin = xp.sqrt(blur**2 * abs(spectrum) * above + (window * above / 2) ** 2)
    spans = xp.stack([beams.wavevector + margin, margin - beams.wavevector])
    return xp.where(excess[None, None] > 0, spans, -np.inf)


def lands(beams: Envelope, level: AnyArray) -> AnyArray:
    """Whether a beam's centre is within about 1.5 widths of the box where it has `level`."""
    return level > beams.level - 1.2


class Aliasing(NamedTuple):
    """What bounds the error that the lattice makes in each region.

    Attributes:
        linear, quadratic: As in `aliasing`.
        ceiling: The most that the quadratic part of the wavenumber reaches inside the region.
        height, felt: The beam's height at its centre and in the region, over the usual |u| there.
    """

    linear: Float[AnyArray, "n 1 times rays"]
    quadratic: Float[AnyArray, "n 1 times rays"]
    ceiling: Float[AnyArray, "n regions times rays"]
    height: Float[AnyArray, "regions times rays"]
    felt: Float[AnyArray, "regions times rays"]

    def error(self, axis: int, step: AnyArray) -> Float[AnyArray, "regions times rays"]:
        xp, linear = namespace(self.felt), self.linear[axis]
        left = xp.maximum(2 * np.pi / step - self.ceiling[axis], 0) / linear
        share = xp.minimum(aliasing(step, linear, self.quadratic[axis]), 2 * xp.exp(-(left**2) / 2))
        return xp.minimum(self.height * share, self.felt)


def bending(
    beams: Superposition, lattice: Lattice, farthest: Float[AnyArray, "n regions times rays"]
) -> tuple[AnyArray, AnyArray]:
    """How the beams' shape changes along each axis of z: `quadratic` and `ceiling` of `Aliasing`.

    `farthest` is the largest distance, per axis, from a beam's centre to a point of a region.
    """
    curvature = beams.gaussians.curvature
    xp, covariance, rows = namespace(curvature), inverse(curvature.imag), []
    farthest = xp.minimum(farthest, 5 * xp.sqrt(abs(diagonal(covariance)))[:, None])
    for axis in range(len(curvature)):
        slope = lattice.slope(curvature, axis)
        changes = (product(covariance, part) for part in (slope.real, slope.imag))
        shape = xp.sqrt(abs(total(total(diagonal(product(m, m))) for m in changes)))
        steepness = modulus(lattice.slope(beams.spreading, axis)) / modulus(beams.spreading)
        ceiling = (
            dot(farthest, apply(modulus(slope)[:, :, None], farthest)) / 2 + 5 * steepness[None]
        )
        rows.append((xp.maximum(_SHAPE_SHARE[len(curvature)] * shape, steepness)[None], ceiling))
    return xp.stack([row[0] for row in rows]), xp.stack([row[1] for row in rows])

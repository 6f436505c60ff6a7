"""Beams as plain Gaussians, with bounds on where they matter and on how fast they oscillate.

`Gaussians` holds the terms of the sum, and `plain_sum` defines that sum. An `Envelope` holds only
their moduli, from which `level_in` tells which terms a box of points needs. A *level* is always the
natural logarithm of a modulus. `wavenumbers` tells how closely the points must be spaced.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..numerics.matrices import AnyArray, apply, diagonal, dot, inverse, namespace, product, total
from ..numerics.polynomials import degree_of, monomials

# A beam lands where its level is within this of its peak: about 1.5 widths from its centre.
_LANDING_DROP = 1.2
# Heights are raised to this before their logarithm is taken. It is a normal number in float32.
_MIN_HEIGHT = 1e-37
# The level of a beam whose height is zero. It is finite, yet far below any cut-off.
_LEVEL_OF_ZERO = -1e3
# This prevents 0/0 where a beam's centre is inside a box, so that no plane separates the two.
_MIN_DENOMINATOR = 1e-30


class Gaussians(NamedTuple):
    """The terms weights(d)·exp(i(phase + wavevector·d + d·curvature·d/2)), where d = x − center.

    Attributes:
        center: The centre of each term.
        wavevector: The gradient of its phase at the centre.
        curvature: The paper's M/ε, with a positive definite imaginary part.
        phase: The phase at the centre, in radians.
        weights: The coefficients of a polynomial in d.
        height: The |u| that the term makes together with its neighbours on the lattice, which
            is the set of rays, or of points on them, that each carry one term.
    """

    center: Float[AnyArray, "n *beams"]
    wavevector: Float[AnyArray, "n *beams"]
    curvature: Complex[AnyArray, "n n *beams"]
    phase: Float[AnyArray, "*beams"]
    weights: Complex[AnyArray, "terms *beams"]
    height: Float[AnyArray, "*beams"]


class Envelope(NamedTuple):
    """The moduli of Gaussians: |term| = exp(level − d·precision·d/2), where d = x − center.

    Attributes:
        center: The centre of each term.
        precision: The imaginary part of its curvature.
        variance: The diagonal of precision⁻¹.
        level: The logarithm of its height.
    """

    center: Float[AnyArray, "n *beams"]
    precision: Float[AnyArray, "n n *beams"]
    variance: Float[AnyArray, "n *beams"]
    level: Float[AnyArray, "*beams"]


def plain_sum(beams: Gaussians, x: Float[Array, "points n"]) -> Complex[Array, " points"]:
    """Return the sum of every term at every point. The fast sum is tested against this formula."""
    d = x.T[:, None] - beams.center[..., None]
    exponent = dot(d, beams.wavevector[..., None] + apply(beams.curvature[..., None], d) / 2)
    degree = degree_of(len(d), len(beams.weights))
    weight = dot(beams.weights[..., None], monomials(d, degree))
    return jnp.sum(weight * jnp.exp(1j * (beams.phase[:, None] + exponent)), 0)


def envelope(beams: Gaussians) -> Envelope:
    """Return the moduli of the beams."""
    xp = namespace(beams.height)
    precision = beams.curvature.imag
    is_nonzero = beams.height > 0
    level = xp.where(is_nonzero, xp.log(xp.maximum(beams.height, _MIN_HEIGHT)), _LEVEL_OF_ZERO)
    return Envelope(beams.center, precision, diagonal(inverse(precision)), level)


def level_in(beams: Envelope, center: AnyArray, half: AnyArray) -> AnyArray:
    """Return an upper bound on log|term| over the box `center` ± `half`, for each beam.

    Let P be the precision. If the box lies behind a plane with the normal v, at the distance s/|v|
    from the beam's centre, then throughout the box

        d·P·d ≥ s²/(v·P⁻¹·v).

    A few planes come close to the best such bound: one normal to each axis, and those with v = P·w,
    where w leads to the box's nearest point or to its centre.

    Args:
        beams: The moduli of the beams.
        center: The box's centre, which broadcasts against `beams.center`.
        half: Half of each of its sides, which broadcasts likewise.
    """
    xp = namespace(beams.level)
    to_center = center - beams.center
    to_nearest = xp.sign(to_center) * xp.maximum(abs(to_center) - half, 0)

    lower_bounds = list(to_nearest**2 / beams.variance)
    # In one dimension the first bound is already exact.
    if len(to_center) > 1:
        for direction in (to_nearest, to_center):
            normal = apply(beams.precision, direction)
            clearance = xp.maximum(total(normal * to_center - abs(normal) * half), 0)
            lower_bounds.append(clearance**2 / xp.maximum(dot(normal, direction), _MIN_DENOMINATOR))

    decay = lower_bounds[0]
    for lower_bound in lower_bounds[1:]:
        decay = xp.maximum(decay, lower_bound)
    return beams.level - decay / 2


def separable_level_in(beams: Envelope, center: AnyArray, half: AnyArray) -> AnyArray:
    """Return `level_in` for a diagonal precision. It is then exact, and five times as fast."""
    xp = namespace(beams.level)
    gap = xp.maximum(abs(center - beams.center) - half, 0)
    return beams.level - total(gap * gap * diagonal(beams.precision)) / 2


def wavenumbers(
    beams: Gaussians, excess: Float[AnyArray, "*beams"], blur: AnyArray, window: AnyArray
) -> Float[AnyArray, "2 n *beams"]:
    """Return each beam's contribution to the bandwidth of |u|²ψ where it lands.

    The flanks of neighbouring beams cancel, so u oscillates only as the rays that land nearby do.
    With M = `curvature`, one beam's spectrum has the covariance Im M + Re M (Im M)⁻¹ Re M.

    Args:
        beams: The Gaussians.
        excess: The logarithm of each beam's height over the cut-off.
        blur: The spectral width of the amplitude, divided by that of a beam.
        window: The bandwidth of the window ψ per unit of `excess`.

    Returns:
        On each axis, the highest wavenumber and the negative of the lowest. So the maxima of the
        two over some beams add up to their bandwidth. Both are −∞ for a beam below the cut-off.
    """
    xp = namespace(excess)
    chirp = beams.curvature.real
    precision = beams.curvature.imag
    spectral_variance = diagonal(precision + product(chirp, product(inverse(precision), chirp)))
    positive_excess = xp.maximum(excess, 0)[None]
    # The spectra of the beam and of the window add in quadrature.
    margin = xp.sqrt(
        blur**2 * abs(spectral_variance) * positive_excess + (window * positive_excess / 2) ** 2
    )
    spans = xp.stack([beams.wavevector + margin, margin - beams.wavevector])
    return xp.where(excess[None, None] > 0, spans, -np.inf)


def lands(beams: Envelope, level: AnyArray) -> AnyArray:
    """Return whether each beam's centre is in or close to the box in which it has this `level`."""
    return level > beams.level - _LANDING_DROP

"""The error of a sum over the lattice, in place of the integral over z.

By Poisson's formula it is the integrand's spectrum at the wavenumber 2π/step. The planner
chooses the step by this bound, and `checks` repeats the bound for every y.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..beams.superposition import Superposition
from ..launch.lattice import Lattice
from ..launch.start import Start
from ..numerics import matrices
from ..numerics.matrices import AnyArray, diagonal, modulus, namespace, product, total
from ..summation.regions import Regions

# The bound on how a beam's changing shape aliases is sharp in 1D. In more dimensions it takes every
# flank in its worst direction, and this share of it follows the field's measured aliasing.
_SHAPE_SHARE = {1: 1.0, 2: 0.42, 3: 0.42}
# A beam is followed out to this many widths, where it has fallen to 4e-6.
_FLANK = 5


def aliased_share(step: AnyArray, linear: AnyArray, quadratic: AnyArray) -> AnyArray:
    """The share of a ray's contribution that a lattice of this step aliases.

    Where the integrand has fallen to exp(−ρ²/2), it oscillates in z with wavenumber
    ρ·linear + ρ²·quadratic/2. The lattice mistakes the wavenumber 2π/step for zero.
    """
    xp, limit = namespace(linear), 2 * np.pi / step
    radius = 2 * limit / (linear + xp.sqrt(linear**2 + 2 * quadratic * limit))
    return 2 * xp.exp(-(radius**2) / 2)


class Aliasing(NamedTuple):
    """What bounds the error that the lattice makes in each region.

    Attributes:
        linear, quadratic: As in `aliased_share`.
        ceiling: The most that the quadratic part of the wavenumber reaches inside the region.
        peak, inside: The beam's height at its centre and in the region, over the usual |u| there.
    """

    linear: Float[AnyArray, "n 1 times rays"]
    quadratic: Float[AnyArray, "n 1 times rays"]
    ceiling: Float[AnyArray, "n regions times rays"]
    peak: Float[AnyArray, "regions times rays"]
    inside: Float[AnyArray, "regions times rays"]

    def error(self, axis: int, step: AnyArray) -> Float[AnyArray, "regions times rays"]:
        """The least of the bounds on the whole beam and on its part in the region, or all that."""
        xp, linear = namespace(self.inside), self.linear[axis]
        left = xp.maximum(2 * np.pi / step - self.ceiling[axis], 0) / linear
        whole = aliased_share(step, linear, self.quadratic[axis])
        return xp.minimum(self.peak * xp.minimum(whole, 2 * xp.exp(-(left**2) / 2)), self.inside)


def beam_aliasing(
    beams: Superposition, lattice: Lattice, regions: Regions, bandwidth: AnyArray, levels: AnyArray
) -> Aliasing:
    """Return the bound on the error of the lattice.

    Args:
        beams: The Gaussians on the lattice.
        lattice: The rays' starting points z.
        regions: The boxes in which the result is needed.
        bandwidth: That of each ray's amplitude, on each axis.
        levels: The result of `regions.levels` for these beams.
    """
    xp = namespace(beams.spreading)
    quadratics, ceilings = [], []
    for axis in range(len(lattice.step)):
        shape_rate, max_shape_wavenumber = _change_of_shape(beams, lattice, regions, axis)
        steepness = modulus(lattice.slope(beams.spreading, axis)) / modulus(beams.spreading)
        quadratics.append(xp.maximum(shape_rate, steepness)[None])
        ceilings.append(max_shape_wavenumber + _FLANK * steepness[None])
    return Aliasing(
        linear=xp.hypot(beams.sharpness, bandwidth[:, None])[:, None],
        quadratic=xp.stack(quadratics),
        ceiling=xp.stack(ceilings),
        peak=beams.gaussians.height[None] * xp.exp(-regions.level[:, :, None]),
        inside=xp.exp(levels),
    )


def _change_of_shape(
    beams: Superposition, lattice: Lattice, regions: Regions, axis: int
) -> tuple[Float[AnyArray, "times rays"], Float[AnyArray, "regions times rays"]]:
    """Return what the beams' changing curvature adds to the `quadratic` and to the `ceiling`.

    At the offset d a beam's exponent changes along z at the rate d·(∂M/∂z)d/2. At ρ widths that is
    ρ²/2 times the norm of (Im M)⁻¹∂M/∂z.
    """
    curvature, center = beams.varying_curvature, beams.gaussians.center
    xp = namespace(center)
    if curvature is None:
        zero = xp.zeros_like(center[0])
        return zero, xp.stack([zero] * regions.center.shape[1])
    covariance = matrices.inverse(curvature.imag)
    slope = lattice.slope(curvature, axis)
    changes = (product(covariance, part) for part in (slope.real, slope.imag))
    norm = xp.sqrt(abs(total(total(diagonal(product(change, change))) for change in changes)))

    to_far_side = abs(center[:, None] - regions.center[:, :, None, None])
    to_far_side = to_far_side + regions.half[:, :, None, None]
    farthest = xp.minimum(to_far_side, _FLANK * xp.sqrt(abs(diagonal(covariance)))[:, None])
    max_rate = matrices.dot(farthest, matrices.apply(modulus(slope)[:, :, None], farthest)) / 2
    return _SHAPE_SHARE[len(curvature)] * norm, max_rate


def packet_aliasing(beams: Superposition, start: Start, step: AnyArray) -> Float[AnyArray, ""]:
    """The mean over the energy of the amplitude that a lattice in phase space aliases.

    For a linear flow F, in widths, the alias at the lattice's wave vector κ has the amplitude
    exp(−κ·(I + FᵀF)⁻¹κ/2). `sharpness` stands for the root of the largest eigenvalue of I + FᵀF.
    """
    xp, energy = namespace(start.speed), matrices.square(start.amplitude)
    aliased = xp.exp(-((2 * np.pi / (step * beams.sharpness.max(0))) ** 2) / 2).max(0)
    return xp.sum(energy * aliased) / xp.maximum(energy.sum(), xp.finfo(energy.dtype).tiny)

"""The error of a sum over the lattice, in place of the integral over the rays' starting points z.

By Poisson's summation formula, that error is the integrand's spectrum at the wavenumber 2π/step.
`beam_aliasing` bounds it for a lattice in space, and `packet_aliasing` for one in phase space. The
planner chooses the step by these bounds, and `checks` evaluates them again at every y.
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
# flank in its worst direction, and this fraction of it follows the field's measured aliasing.
_SHAPE_BOUND_FRACTION = {1: 1.0, 2: 0.42, 3: 0.42}
# A beam is followed out to this many widths, where it has fallen to 4e-6.
_FLANK_WIDTHS = 5


def aliased_fraction(step: AnyArray, linear: AnyArray, quadratic: AnyArray) -> AnyArray:
    """Return the fraction of a ray's contribution that a lattice of this `step` aliases.

    Where the integrand has fallen to exp(−ρ²/2), it oscillates in z with the wavenumber

        ρ·linear + ρ²·quadratic/2.

    The lattice mistakes the wavenumber 2π/step for zero. So the result is the integrand's size at
    the radius ρ that has this wavenumber, on both flanks.
    """
    xp = namespace(linear)
    alias_wavenumber = 2 * np.pi / step
    # The positive root, in the form that stays accurate as `quadratic` tends to zero.
    radius = 2 * alias_wavenumber / (linear + xp.sqrt(linear**2 + 2 * quadratic * alias_wavenumber))
    return 2 * xp.exp(-(radius**2) / 2)


class Aliasing(NamedTuple):
    """The coefficients of a bound on the error that the lattice makes in each region.

    Attributes:
        linear: As in `aliased_fraction`, for each axis of z.
        quadratic: Likewise.
        ceiling: The maximum of the wavenumber's quadratic part inside the region.
        peak: The beam's height (amplitude) at its centre, over the typical |u| in the region.
        inside: The beam's maximum height inside the region, over the same.
    """

    linear: Float[AnyArray, "n 1 times rays"]
    quadratic: Float[AnyArray, "n 1 times rays"]
    ceiling: Float[AnyArray, "n regions times rays"]
    peak: Float[AnyArray, "regions times rays"]
    inside: Float[AnyArray, "regions times rays"]

    def error(self, axis: int, step: AnyArray) -> Float[AnyArray, "regions times rays"]:
        """Return a bound on each beam's error from this `step` along one `axis` of z.

        It is the minimum of three bounds: the aliasing of the whole beam, the aliasing of its part
        inside the region, and the whole of that part.
        """
        xp = namespace(self.inside)
        linear = self.linear[axis]
        # Inside the region, the linear part must make up what the `ceiling` lacks of 2π/step.
        radius_in_region = xp.maximum(2 * np.pi / step - self.ceiling[axis], 0) / linear
        fraction_of_whole = aliased_fraction(step, linear, self.quadratic[axis])
        fraction_in_region = 2 * xp.exp(-(radius_in_region**2) / 2)
        aliased = self.peak * xp.minimum(fraction_of_whole, fraction_in_region)
        return xp.minimum(aliased, self.inside)


def beam_aliasing(
    beams: Superposition, lattice: Lattice, regions: Regions, bandwidth: AnyArray, levels: AnyArray
) -> Aliasing:
    """Return the bound on the error of the lattice.

    Args:
        beams: The Gaussians on the lattice.
        lattice: The rays' starting points z.
        regions: The boxes in which the result is needed.
        bandwidth: The bandwidth of each ray's amplitude, on each axis.
        levels: These beams' relative log heights in each region, from `regions.levels`.
    """
    xp = namespace(beams.spreading)
    quadratics = []
    ceilings = []
    for axis in range(len(lattice.step)):
        shape_rate, max_shape_wavenumber = _change_of_shape(beams, lattice, regions, axis)
        # The relative rate of change of the geometrical spreading, which is large near a caustic.
        steepness = modulus(lattice.slope(beams.spreading, axis)) / modulus(beams.spreading)
        quadratics.append(xp.maximum(shape_rate, steepness)[None])
        ceilings.append(max_shape_wavenumber + _FLANK_WIDTHS * steepness[None])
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
    """Return what the beams' changing curvature M adds to the `quadratic` and to the `ceiling`.

    At the offset d a beam's exponent changes along z at the rate d·(∂M/∂z)d/2. At ρ widths that is
    ρ²/2 times the norm of (Im M)⁻¹∂M/∂z.
    """
    curvature = beams.varying_curvature
    center = beams.gaussians.center
    xp = namespace(center)
    if curvature is None:
        zero = xp.zeros_like(center[0])
        region_count = regions.center.shape[1]
        return zero, xp.stack([zero] * region_count)

    # With C = (Im M)⁻¹∂M/∂z, the squared norm is tr (Re C)² + tr (Im C)².
    covariance = matrices.inverse(curvature.imag)
    slope = lattice.slope(curvature, axis)
    changes = (product(covariance, part) for part in (slope.real, slope.imag))
    traces = (total(diagonal(product(change, change))) for change in changes)
    norm = xp.sqrt(abs(total(traces)))

    # The largest offset that matters is at the region's far side, or at the end of the flank.
    # The offsets have the axes (n, regions, times, rays).
    to_region_center = abs(center[:, None] - regions.center[:, :, None, None])
    to_far_side = to_region_center + regions.half[:, :, None, None]
    flank = _FLANK_WIDTHS * xp.sqrt(abs(diagonal(covariance)))[:, None]
    max_offset = xp.minimum(to_far_side, flank)
    max_rate = matrices.dot(max_offset, matrices.apply(modulus(slope)[:, :, None], max_offset)) / 2
    return _SHAPE_BOUND_FRACTION[len(curvature)] * norm, max_rate


def packet_aliasing(beams: Superposition, start: Start, step: AnyArray) -> Float[AnyArray, ""]:
    """Return the relative amplitude that a lattice in phase space aliases, averaged over energy.

    For a linear flow F, in widths, the alias at the lattice's wave vector κ has the amplitude
    exp(−κ·(I + FᵀF)⁻¹κ/2). `sharpness` stands for the root of the largest eigenvalue of I + FᵀF.
    Each packet counts at its worst output time.
    """
    xp = namespace(start.speed)
    energy = matrices.squared_modulus(start.amplitude)
    radius = 2 * np.pi / (step * beams.sharpness.max(0))
    aliased = xp.exp(-(radius**2) / 2).max(0)
    return xp.sum(energy * aliased) / xp.maximum(energy.sum(), xp.finfo(energy.dtype).tiny)

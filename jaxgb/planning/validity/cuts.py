"""Warnings that data which is not smooth reaches a window: rays miss the waves that it sheds.

Pilot rays are a coarse fan at each pilot, a sample value of y from which array sizes are planned. Q
is the observable ∫|u|²ψ dx, for a window ψ.
"""

import numpy as np
from jaxtyping import Bool, Float

from ...numerics.matrices import apply, dot
from ...runtime.checks import warn
from ..pilot_rays import PilotRays

# The phase has a kink where the slowness p jumps between neighbours, beyond what the Hessian
# explains, by this fraction of |p|.
_KINK_JUMP = 0.5
# The height (relative amplitude) at a kink that is worth a warning. The paper's own pulses stay
# below it at theirs.
_MAX_KINK_HEIGHT = 0.2
# A cut enters Q squared, so it matters above √tol. Below this it is lost in any model's error.
_NEGLIGIBLE_CUT_HEIGHT = 3e-3


def warn_of_cuts(rays: PilotRays, heights: Float[np.ndarray, " rays"], tol: float) -> None:
    """Warn if rays reach a window from a kink of the phase, or from the edge of a support.

    Args:
        rays: The pilot rays.
        heights: The size of each pilot ray's wave in a window, over the typical size there.
        tol: The tolerance of Q.
    """
    if (heights[_starts_at_kink(rays)] > _MAX_KINK_HEIGHT).any():
        warn(
            "The phase has a kink where the amplitude is large, and its rays reach the window, so "
            "`tol` is not met. Split the wave at the kink into waves with smooth phases."
        )
    lattice = rays.lattice
    for extent, points, step, wave_heights in zip(
        rays.extents,
        lattice.points,
        lattice.split(lattice.step),
        lattice.split(heights),
        strict=True,
    ):
        support = extent.support
        distance_to_edge = np.minimum(points - support[:, :1], support[:, 1:] - points)
        is_at_edge = (distance_to_edge < step).any(0)
        edge_heights = wave_heights[is_at_edge]
        if (edge_heights > max(np.sqrt(tol), _NEGLIGIBLE_CUT_HEIGHT)).any():
            worst_point = points[:, is_at_edge][:, edge_heights.argmax()]
            warn(
                f"The support {support.tolist()} cuts off a large amplitude, near x = "
                f"{worst_point.round(3)}, and the cut reaches the window. "
                "Widen the support, or taper the amplitude."
            )


def _starts_at_kink(rays: PilotRays) -> Bool[np.ndarray, " rays"]:
    """Return whether the slowness jumps between each ray and a next one, at the first pilot."""
    lattice = rays.lattice
    start = rays.fans[0].start
    next_rays = lattice.neighbours[0]
    is_at_kink = np.zeros(lattice.size, bool)
    for axis, (neighbour, step) in enumerate(zip(next_rays, lattice.step, strict=True)):
        displacement = np.eye(len(next_rays))[:, axis, None] * step
        # The trapezoidal rule for the integral of the Hessian gives a smooth phase's change of p.
        smooth_change = apply(start.hessian + start.hessian[..., neighbour], displacement) / 2
        jump = start.slowness[:, neighbour] - start.slowness - smooth_change
        has_neighbour = neighbour != np.arange(lattice.size)
        is_large = dot(jump, jump) > _KINK_JUMP**2 * dot(start.slowness, start.slowness)
        is_at_kink |= start.alive & start.alive[neighbour] & has_neighbour & is_large
    return is_at_kink

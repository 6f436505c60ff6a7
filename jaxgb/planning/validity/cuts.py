"""The warning that data which is not smooth reaches a window: rays miss the waves that it sheds."""

import numpy as np

from ...numerics.matrices import apply, dot
from ...runtime.checks import warn
from ..pilot_rays import PilotRays

# A kink is a jump between neighbours, beyond what the Hessian explains, of this share of |p|.
_KINK = 0.5
# The height at a kink that is worth a warning. The paper's own pulses stay below it at theirs.
_KINK_HEIGHT = 0.2
# A cut enters Q squared, so it matters above √tol. Below this it is lost in any model's error.
_CUT_HEIGHT = 3e-3


def warn_of_cuts(rays: PilotRays, heights: np.ndarray, tol: float) -> None:
    """`heights` is the size of each pilot ray's wave in a window, over the usual size there."""
    lattice, start = rays.lattice, rays.fans[0].start
    after = lattice.neighbours[0]
    kinked = np.zeros(lattice.size, bool)
    for j, (index, step) in enumerate(zip(after, lattice.step, strict=True)):
        ahead = np.eye(len(after))[:, j, None] * step
        expected = apply(start.hessian + start.hessian[..., index], ahead) / 2
        jump = start.slowness[:, index] - start.slowness - expected
        linked = start.alive & start.alive[index] & (index != np.arange(lattice.size))
        kinked |= linked & (dot(jump, jump) > _KINK**2 * dot(start.slowness, start.slowness))
    if (heights[kinked] > _KINK_HEIGHT).any():
        warn(
            "The phase has a kink where the amplitude is large, and its rays reach the window, so "
            "`tol` is not met. Split the wave at the kink into waves with smooth phases."
        )
    parts = map(lattice.split, (lattice.step, heights))
    for extent, z, step, size in zip(rays.extents, lattice.points, *parts, strict=True):
        edge = (np.minimum(z - extent.support[:, :1], extent.support[:, 1:] - z) < step).any(0)
        if (size[edge] > max(np.sqrt(tol), _CUT_HEIGHT)).any():
            warn(
                f"The support {extent.support.tolist()} cuts off a large amplitude, near x = "
                f"{z[:, edge][:, size[edge].argmax()].round(3)}, and the cut reaches the window. "
                "Widen the support, or taper the amplitude."
            )

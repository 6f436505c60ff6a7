"""The paper's first-order Gaussian beams. With d = x − q,

    u = (2π·width²)^(−n/2) ∫ a·exp(i(Φ0 + p·d + d·M·d/2)/ε) dz.

For the rays' frame (Z, P), the paper's equations are solved by M = P·Z⁻¹ and
a = A0·c(q)/c(z)/√det Z.

The lattice is the set of points from which the rays start (`launch.lattice`).
"""

from typing import Any

import jax
from jaxtyping import Array

from ..launch.lattice import Cells, Lattice
from ..launch.start import Start
from ..numerics import matrices
from ..scene.medium import Medium
from ..summation.gaussians import Gaussians
from .frames import Bundle, RaysAtTimes, whole_frame
from .superposition import BeamTransport, Superposition
from .transport import Fan


class GaussianTransport(BeamTransport):
    """The transport of Gaussian beams, whose widths and curvatures change along their rays."""

    @property
    def bytes_per_ray(self) -> int:
        return 120 * self.dim**2 + 200

    def carry(
        self, y: Array, medium: Medium, start: Start, cells: Cells, rays: RaysAtTimes
    ) -> tuple[Bundle, Any]:
        """Return the rays, and M, a, the factor of a that is due to spreading, and a bound on |a|.

        a holds the coefficients of a polynomial in d, which at the first order is a constant.
        """
        bundle, frame = whole_frame(medium, start, rays, self.kick)
        root_determinant = matrices.root(matrices.determinant(frame.spread), frame.turned)
        spreading = bundle.speed / start.speed[None] * matrices.reciprocal(root_determinant)
        hessian = matrices.product(frame.tilt, matrices.inverse(frame.spread))
        amplitude = start.amplitude[None] * spreading
        # The height is the |u| that a beam stands for.
        height = matrices.modulus(jax.lax.stop_gradient(amplitude))
        return bundle, (hessian, amplitude[None], spreading, height)

    def superpose(self, fan: Fan, lattice: Lattice) -> Superposition:
        hessian, amplitude, spreading, height = fan.carried
        position = fan.rays.position
        xp = matrices.namespace(position)
        gaussians = Gaussians(
            center=position,
            wavevector=fan.rays.slowness / self.eps,
            curvature=hessian * (1 / self.eps),
            phase=xp.broadcast_to(fan.start.phase / self.eps, spreading.shape),
            weights=amplitude * self.cell_weight(lattice)[None, None],
            height=height,
        )
        sharpness = xp.full_like(position, 1 / self.width)
        return Superposition(
            gaussians,
            sharpness=sharpness,
            spreading=spreading,
            varying_curvature=gaussians.curvature,
        )

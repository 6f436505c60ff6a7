"""First-order beams, u = (2π·width²)^(−n/2) ∫ a·exp(i(Φ0 + p·d + d·M·d/2)/ε) dz, for d = x − q."""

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
    """It carries M, the polynomial a, the part of a that is due to spreading, and a bound on |a|.

    M = P·Z⁻¹ and a = A0·c(q)/c(z)/√det Z solve the paper's equations.
    """

    @property
    def bytes_per_ray(self) -> int:
        return 120 * self.dim**2 + 200

    def carry(
        self, y: Array, medium: Medium, start: Start, cells: Cells, rays: RaysAtTimes
    ) -> tuple[Bundle, Any]:
        bundle, frame = whole_frame(medium, start, rays, self.kick)
        tube = matrices.root(matrices.determinant(frame.spread), frame.turned)
        spreading = bundle.speed / start.speed[None] * matrices.reciprocal(tube)
        hessian = matrices.product(frame.tilt, matrices.inverse(frame.spread))
        amplitude = start.amplitude[None] * spreading
        height = matrices.modulus(jax.lax.stop_gradient(amplitude))
        return bundle, (hessian, amplitude[None], spreading, height)

    def superpose(self, fan: Fan, lattice: Lattice) -> Superposition:
        (hessian, amplitude, spreading, height), position = fan.carried, fan.rays.position
        xp = matrices.namespace(position)
        beams = Gaussians(
            position,
            fan.rays.slowness / self.eps,
            hessian * (1 / self.eps),
            xp.broadcast_to(fan.start.phase / self.eps, spreading.shape),
            amplitude * self.cell_share(lattice)[None, None],
            height,
        )
        return Superposition(beams, xp.full_like(position, 1 / self.width), spreading)

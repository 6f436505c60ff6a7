"""First-order beams, u = (2π·width²)^(−n/2) ∫ a·exp(i(Φ0 + p·d + d·M·d/2)/ε) dz, for d = x − q."""

from typing import Any

import jax
from jaxtyping import Array

from ...numerics import matrices
from ...planning.superposition import BeamTransport, Superposition
from ...rays.flow import Schedule
from ...rays.lattice import Cells, Lattice
from ...rays.start import Start
from ...rays.tracer import Bundle, trace_frame
from ...rays.transport import Fan
from ...summation.gaussians import Gaussians


class GaussianTransport(BeamTransport):
    """It carries M, the polynomial a, the part of a that is due to spreading, and a bound on |a|.

    M = P·Z⁻¹ and a = A0·c(q)/c(z)/√det Z solve the paper's equations.
    """

    @property
    def bytes_per_ray(self) -> int:
        return 120 * self.dim**2 + 200

    def carry(self, y: Array, start: Start, cells: Cells, steps: Schedule) -> tuple[Bundle, Any]:
        scales = self.wavenumber(start), self.eps / self.width**2
        rays, frame = trace_frame(self.medium(y), start, steps, *scales)
        tube = matrices.root(matrices.determinant(frame.spread), frame.turned)
        spreading = rays.speed / start.speed[None] * matrices.reciprocal(tube)
        hessian = matrices.product(frame.tilt, matrices.inverse(frame.spread))
        amplitude = start.amplitude[None] * spreading
        height = matrices.modulus(jax.lax.stop_gradient(amplitude))
        return rays, (hessian, amplitude[None], spreading, height)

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

"""Frozen beams from phase space: Herman and Kluk's form, which Lu and Yang carried over to waves.

The data is a sum of Gaussian packets of width w, at every position q and wave vector k. Each keeps
its shape on its own ray, so together they follow a wave that diffracts. With d = x − Q,

    u = c(x) (2π)^(−n) ∫∫ a(q, k) √det(A + D − iB + iC) exp(iK·d − |d|²/2w²) dq dk,

where a is the windowed transform of u(0)/c, and [[A, B], [C, D]] = ∂(Q/w, Kw)/∂(q/w, kw).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..launch.lattice import Cells, Lattice
from ..launch.start import Start
from ..numerics import matrices
from ..numerics.matrices import AnyArray, detached, dot, square, total
from ..runtime.engines import INLINE
from ..scene.medium import Medium
from ..summation.gaussians import Gaussians
from .frames import Bundle, RaysAtTimes, whole_frame
from .frozen import FrozenTransport
from .images import Original, with_images
from .superposition import Superposition
from .transport import Fan


class PacketTransport(FrozenTransport):
    """Its `eps` is 1, since its slowness is the wave vector.

    The packets may be summed `widening` times as wide as they were launched, with A + iB divided by
    its square. Where the flow is linear across a packet, that changes nothing.
    """

    widening: Float[AnyArray, ""]

    @property
    def bytes_per_ray(self) -> int:
        return 40 * self.dim**2 + 100 * self.dim

    def carry(
        self, y: Array, medium: Medium, start: Start, cells: Cells, rays: RaysAtTimes
    ) -> tuple[Bundle, Any]:
        """The root, and the flow's matrix as the rows A + iB and C + iD."""
        bundle, flow = whole_frame(medium, start, rays, self.kick)
        top, bottom = flow.spread, flow.tilt * self.width**2
        conjugate = top / self.widening**2 - 1j * bottom
        root = matrices.root(matrices.determinant(conjugate), flow.angle(conjugate)).conj()
        return bundle, (root, detached(jnp.concatenate([top, bottom])))

    @property
    def reach(self) -> float:
        return float(self.width) * np.sqrt(-2 * np.log(self.launch.tol))

    def with_images(self, medium: Medium, beams: Gaussians, fan: Fan) -> Gaussians:
        if (bounced := fan.rays.bounced) is None:
            return beams
        size = jnp.sqrt(dot(beams.wavevector, beams.wavevector)) * fan.start.sign[None]
        motion = (beams.wavevector / size[None])[None]
        points = Original(beams.center, fan.rays.speed, bounced.blur)
        found = with_images(INLINE, medium, points, motion, bounced.gain, bounced.echoes)
        # A wave that moves against its wave vector has the other time factor.
        gain = found.gain * bounced.grazing[None]
        gain = jnp.where(fan.start.sign[None, None] > 0, gain, gain.conj())
        every = Gaussians(
            found.position,
            found.vectors[0] * size[None, None],
            beams.curvature[:, :, None] * jnp.ones(gain.shape)[None, None],
            jnp.zeros(gain.shape),
            beams.weights[:, None] * gain[None],
            beams.height[None] * matrices.modulus(detached(gain)),
        )
        return jax.tree.map(
            lambda a: a.swapaxes(-3, -2).reshape(*a.shape[:-3], a.shape[-2], -1), every
        )

    def balanced_width(self, fans: list[Fan]) -> float:
        """The width at which the flow stretches the packets least: B goes as 1/w², and C as w²."""
        energy = np.array([square(fan.start.amplitude) for fan in fans], float)
        flow, n = np.stack([fan.carried[1] for fan in fans], 3), self.dim
        b, c = (
            np.linalg.norm(part, axis=(0, 1)).max(0)
            for part in (np.imag(flow[:n]), np.real(flow[n:]))
        )
        spreading, focusing = (np.sum(energy * part) for part in (b, c))
        return float(self.width) * (spreading / focusing) ** 0.25 if focusing > 0 else np.inf

    def superpose(self, fan: Fan, lattice: Lattice) -> Superposition:
        (root, flow), start, rays = fan.carried, fan.start, fan.rays
        xp, amplitude = matrices.namespace(root), start.amplitude[None]
        beams = Gaussians(
            rays.position,
            rays.slowness,
            1j * (matrices.identity_like(flow[: self.dim]) / (self.widening * self.width) ** 2),
            xp.zeros_like(rays.speed),
            (amplitude * root * self.cell_share(lattice)[None] ** 2)[None],
            detached(matrices.modulus(amplitude) * rays.speed),
        )
        return Superposition(beams, xp.sqrt(total(square(detached(flow)))) / self.width, root)

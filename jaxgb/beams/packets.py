"""Frozen beams from phase space: Herman and Kluk's form, which Lu and Yang carried over to waves.

The data is a sum of Gaussian packets of width w, at every position q and wave vector k. Each keeps
its shape on its own ray to (Q, K), so together they follow a wave that diffracts. With d = x − Q,

    u = c(x) (2π)^(−n) ∫∫ a(q, k) √det(A + D − iB + iC) exp(iK·d − |d|²/2w²) dq dk,

where a is the windowed transform of u(0)/c, and [[A, B], [C, D]] = ∂(Q/w, Kw)/∂(q/w, kw).

The lattice is the set of points (q, k) from which the rays start. A ray's `sign` is +1 if it moves
along its wave vector, and −1 if against it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..launch.lattice import Cells, Lattice
from ..launch.start import Start
from ..numerics import matrices
from ..numerics.matrices import AnyArray, detached, dot, squared_modulus, total
from ..runtime.engines import INLINE
from ..scene.medium import Medium
from ..summation.gaussians import Gaussians
from .frames import Bundle, RaysAtTimes, whole_frame
from .frozen import FrozenTransport
from .images import Original, with_images
from .superposition import Superposition
from .transport import Fan


class PacketTransport(FrozenTransport):
    """The transport of Gaussian packets. Its `eps` is 1, since its slowness is the wave vector.

    Attributes:
        widening: The packets are summed this many times as wide as they were launched, with A + iB
            divided by its square. Where the flow is linear across a packet, that changes nothing.
    """

    widening: Float[AnyArray, ""]

    @property
    def bytes_per_ray(self) -> int:
        return 40 * self.dim**2 + 100 * self.dim

    @property
    def reach(self) -> float:
        return float(self.width) * np.sqrt(-2 * np.log(self.launch.tol))

    def carry(
        self, y: Array, medium: Medium, start: Start, cells: Cells, rays: RaysAtTimes
    ) -> tuple[Bundle, Any]:
        """Return the rays, √det(A + D − iB + iC), and the rows A + iB above the rows C + iD."""
        bundle, frame = whole_frame(medium, start, rays, self.kick)
        position_rows = frame.spread
        wavevector_rows = frame.tilt * self.width**2
        # A + D + iB − iC is the conjugate of the matrix under the root. It has the form Z − iκP,
        # whose branch the frame can follow.
        conjugate = position_rows / self.widening**2 - 1j * wavevector_rows
        prefactor = matrices.root(matrices.determinant(conjugate), frame.angle(conjugate)).conj()
        flow = detached(jnp.concatenate([position_rows, wavevector_rows]))
        return bundle, (prefactor, flow)

    def superpose(self, fan: Fan, lattice: Lattice) -> Superposition:
        prefactor, flow = fan.carried
        rays = fan.rays
        xp = matrices.namespace(prefactor)
        amplitude = fan.start.amplitude[None]
        identity = matrices.identity_like(flow[: self.dim])
        gaussians = Gaussians(
            center=rays.position,
            wavevector=rays.slowness,
            curvature=1j * (identity / (self.widening * self.width) ** 2),
            phase=xp.zeros_like(rays.speed),
            weights=(amplitude * prefactor * self.cell_weight(lattice)[None] ** 2)[None],
            # The height is the |u| that a packet stands for.
            height=detached(matrices.modulus(amplitude) * rays.speed),
        )
        # The stretch is how far the flow pulls neighbouring packets apart in phase space.
        stretch = xp.sqrt(total(squared_modulus(detached(flow))))
        return Superposition(gaussians, sharpness=stretch / self.width, spreading=prefactor)

    def with_images(self, medium: Medium, beams: Gaussians, fan: Fan) -> Gaussians:
        bounced = fan.rays.bounced
        if bounced is None:
            return beams
        signed_wavenumber = jnp.sqrt(dot(beams.wavevector, beams.wavevector)) * fan.start.sign[None]
        motion = (beams.wavevector / signed_wavenumber[None])[None]
        # `blur` is the time over which a bounce is spread.
        points = Original(beams.center, fan.rays.speed, bounced.blur)
        images = with_images(
            INLINE, medium, points, vectors=motion, gain=bounced.gain, echoes=bounced.echoes
        )
        # The gain has the axes (images, times, rays), and so do the last three of each array below.
        gain = images.gain * bounced.grazing[None]
        # A wave that moves against its wave vector has the other time factor.
        gain = jnp.where(fan.start.sign[None, None] > 0, gain, gain.conj())
        mirrored = Gaussians(
            center=images.position,
            wavevector=images.vectors[0] * signed_wavenumber[None, None],
            curvature=beams.curvature[:, :, None] * jnp.ones(gain.shape)[None, None],
            phase=jnp.zeros(gain.shape),
            weights=beams.weights[:, None] * gain[None],
            height=beams.height[None] * matrices.modulus(detached(gain)),
        )
        return jax.tree.map(_images_as_rays, mirrored)

    def balanced_width(self, fans: list[Fan]) -> float:
        """Return the width at which the flow stretches the packets of these fans least.

        B scales as 1/w² and C as w², so their means over the energy are equal at w·(|B|/|C|)^(1/4).
        """
        energy = np.array([squared_modulus(fan.start.amplitude) for fan in fans], float)
        flow = np.stack([fan.carried[1] for fan in fans], 3)

        def weighted_norm(block: Float[np.ndarray, "n n times fans rays"]) -> float:
            return np.sum(energy * np.linalg.norm(block, axis=(0, 1)).max(0))

        spreading = weighted_norm(np.imag(flow[: self.dim]))  # B
        focusing = weighted_norm(np.real(flow[self.dim :]))  # C
        return float(self.width) * (spreading / focusing) ** 0.25 if focusing > 0 else np.inf


def _images_as_rays(array: Array) -> Array:
    """Reshape (..., images, times, rays) to (..., times, images·rays)."""
    return array.swapaxes(-3, -2).reshape(*array.shape[:-3], array.shape[-2], -1)

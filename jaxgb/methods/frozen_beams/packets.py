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

from ...model.job import Job
from ...numerics import matrices
from ...numerics.matrices import AnyArray, detached, dot, square, total
from ...planning.beam_plan import BeamSum
from ...planning.content import content_of
from ...planning.packets.sizing import PilotPackets, plan_packets, shoot_packets
from ...planning.superposition import Superposition
from ...planning.water import image_count, require_wet_data, water_under
from ...rays.echoes import images
from ...rays.flow import Schedule
from ...rays.lattice import Cells, Lattice
from ...rays.packets import PacketLaunch
from ...rays.start import Start
from ...rays.tracer import Bundle, trace_frame
from ...rays.transport import Fan
from ...runtime.checks import as_leaf
from ...summation.gaussians import Gaussians
from .base import FrozenTransport
from .estimate import warn_of_error

# The packets' width, over √(distance/k). Narrower ones spread too far in angle, and wider ones feel
# too much of the medium. On random media the error is least, and flat, from 0.7 to 1.
_FRESNEL_SHARE = 0.85
# At early times that tends to zero. A packet still needs this many radians to a width.
_LEAST_RADIANS = 5
# The pilots are shot again if a width below this share of the first is stretched less.
_REDONE = 0.7


class PacketTransport(FrozenTransport):
    """Its `eps` is 1, since its slowness is the wave vector.

    The packets may be summed `widening` times as wide as they were launched, with A + iB divided by
    its square. Where the flow is linear across a packet, that changes nothing.
    """

    widening: Float[AnyArray, ""]

    @property
    def bytes_per_ray(self) -> int:
        return 40 * self.dim**2 + 100 * self.dim

    def carry(self, y: Array, start: Start, cells: Cells, steps: Schedule) -> tuple[Bundle, Any]:
        """The root, and the flow's matrix as the rows A + iB and C + iD."""
        rays, flow = trace_frame(
            self.medium(y), start, steps, self.wavenumber(start), self.width**-2
        )
        top, bottom = flow.spread, flow.tilt * self.width**2
        conjugate = top / self.widening**2 - 1j * bottom
        root = matrices.root(matrices.determinant(conjugate), flow.angle(conjugate)).conj()
        return rays, (root, detached(jnp.concatenate([top, bottom])))

    def image_count(self, job: Job, ys: AnyArray) -> int:
        reach = float(self.width) * np.sqrt(-2 * np.log(self.launch.tol))
        return image_count(water_under(job, ys), reach)

    def with_images(self, y: Float[Array, " N"], beams: Gaussians, fan: Fan) -> Gaussians:
        if (bounced := fan.rays.bounced) is None:
            return beams
        size = jnp.sqrt(dot(beams.wavevector, beams.wavevector)) * fan.start.sign[None]
        motion = (beams.wavevector / size[None])[None]
        found = images(self.medium(y), beams.center, motion, fan.rays.speed, bounced.echoes)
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


def plan_phase_space(job: Job, ys: np.ndarray, slack: float, tol: float) -> BeamSum:
    require_wet_data(job, ys)
    found = {k: content_of(job, k, ys, tol) for k in range(len(job.problem.waves))}
    if not (contents := {k: content for k, content in found.items() if content}):
        raise ValueError("The waves' data is zero everywhere, so no beam can be placed. Check it.")
    _, _, peaks, energies, *means = map(np.array, zip(*contents.values(), strict=True))
    wavenumber, speed = (np.average(part, weights=energies) for part in means)
    launch = PacketLaunch(job.problem, tol, as_leaf(peaks.max() / speed))

    def shoot(width: float) -> tuple[PacketTransport, PilotPackets]:
        transport = PacketTransport(launch, *map(as_leaf, (1, width, 1)))
        return transport, shoot_packets(job, ys, slack, transport, contents)

    if "packet_width" in job.choices:
        transport, pilots = shoot(job.choices["packet_width"])
    else:
        least = _LEAST_RADIANS / wavenumber
        fresnel = _FRESNEL_SHARE * np.sqrt(speed * job.last_time / wavenumber)
        transport, pilots = shoot(max(fresnel, least))
        # In a waveguide, or among many lenses, packets stop spreading long before the last time.
        balanced = max(transport.balanced_width(pilots.rays.fans), least)
        if balanced < _REDONE * transport.width:
            transport, pilots = shoot(balanced)
        job.choices["packet_width"] = float(transport.width)
    stretch = [np.sum(square(f.start.amplitude) * abs(f.carried[0])) for f in pilots.rays.fans]
    plan, radians = plan_packets(job, slack, pilots, contents)
    # At the centre of the inputs, and where the flow stretches the packets most.
    warn_of_error(job, plan, np.unique(ys[[0, np.argmax(stretch)]], axis=0), radians)
    return plan

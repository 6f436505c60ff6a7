"""Frozen beams on the rays of a phase.

With Z = ∂q/∂z, P = ∂p/∂z, d = x − q, a = A0/c(z) and any β > 0, to leading order in ε,

    u = c(x) (2πε)^(−n/2) ∫ a √det(βZ + iP) exp(i(Φ0 + p·d)/ε − β|d|²/(2ε)) dz.

The form holds through caustics. `corrections` then changes a, to undo the blur and add diffraction.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ...model.problem import scalar, speed_on
from ...numerics import matrices
from ...numerics.matrices import AnyArray, detached, identity_like, modulus
from ...planning.superposition import BeamTransport, Superposition
from ...rays.flow import Schedule
from ...rays.lattice import Cells, Lattice
from ...rays.phase import Branch, by_branch
from ...rays.start import Start
from ...rays.tracer import Bundle, trace_frame
from ...rays.transport import Fan
from ...summation.gaussians import Gaussians
from ...summation.tiles import Tiles
from .corrections import corrected


def _jet(y: Float[Array, " N"], branch: Branch, z: Float[Array, "n rays"]) -> tuple[Array, ...]:
    """a = A0/c, its gradient and its Hessian."""

    def a(x: Float[Array, " n"]) -> Complex[Array, ""]:
        return branch.amplitude(x, y) * (1 / scalar(branch.problem.speed, x, y))

    return jax.vmap(lambda x: (a(x), jax.jacfwd(a)(x), jax.jacfwd(jax.jacfwd(a))(x)), 1, -1)(z)


class FrozenTransport(BeamTransport):
    """`scale` is the length on which the amplitude varies, and β = ε/width²."""

    scale: Float[AnyArray, ""]

    @property
    def bytes_per_ray(self) -> int:
        return 40 * self.dim**3 + 150 * self.dim**2 + 300

    @property
    def separable(self) -> bool:
        return True

    def carry(self, y: Array, start: Start, cells: Cells, steps: Schedule) -> tuple[Bundle, Any]:
        """F = Z + iP/β, εB/2 and the jet of a, as `corrections` defines them, and √det F."""
        problem, beta = self.launch.problem, self.eps / self.width**2
        # The flow's real part follows the wave front, and its imaginary part a kick in slowness.
        rays, flow = trace_frame(self.medium(y), start, steps, self.wavenumber(start), beta)
        frame = jax.lax.complex(flow.spread.real, flow.tilt.real / beta)
        kicked = jax.lax.complex(flow.spread.imag, flow.tilt.imag / beta)
        diffusion = 1j * matrices.product(matrices.inverse(frame), kicked)
        # The flow's Z − iP/β is conj(F)(I − conj(B)), and the last factor cannot wind.
        angle = flow.angle(flow.spread - 1j * flow.tilt * (1 / beta))
        angle -= matrices.accretive_angle(identity_like(frame) - diffusion.conj())
        spreading = matrices.root(matrices.determinant(frame), -angle)
        jet = by_branch(functools.partial(_jet, y), problem, cells, start.position)
        return rays, (frame, self.width**2 / 2 * diffusion, jet, spreading)

    def superpose(self, fan: Fan, lattice: Lattice) -> Superposition:
        (frame, tensor, jet, spreading), start, rays = fan.carried, fan.start, fan.rays
        xp, jet = matrices.namespace(frame), [part[..., None, :] for part in jet]
        a, unconverged = corrected(jet, frame, tensor, lattice, start.alive, self.scale)
        size = xp.maximum(modulus(a), (modulus(start.amplitude) / start.speed)[None])
        beams = Gaussians(
            rays.position,
            rays.slowness / self.eps,
            1j * (identity_like(frame) / self.width**2),
            xp.broadcast_to(start.phase / self.eps, spreading.shape),
            (a * spreading * self.cell_share(lattice)[None])[None],
            detached(size * rays.speed / modulus(spreading)),
        )
        stretch = xp.sqrt(matrices.total(matrices.square(detached(frame))))
        return Superposition(beams, stretch / self.width, spreading, unconverged)

    def modulate(self, y: Float[Array, " N"], tiles: Tiles, field: Array) -> Array:
        x = jnp.stack(jnp.broadcast_arrays(*tiles.offsets))
        x = x + jnp.expand_dims(tiles.center.T, range(2, x.ndim))
        # Where no wave goes the speed may be undefined, and would put NaN in the gradient.
        fine = jnp.isfinite(speed_on(self.launch.problem, *jax.lax.stop_gradient((y, x))))
        stand_in = x.reshape(len(x), -1)[:, jnp.argmax(fine)].reshape(-1, *[1] * fine.ndim)
        speed = speed_on(self.launch.problem, y, jnp.where(fine[None], x, stand_in))
        return field * jnp.where(fine, speed, 0)

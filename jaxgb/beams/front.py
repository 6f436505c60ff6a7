"""Frozen beams on the rays of a phase: one for each point of the wave front.

With Z = ∂q/∂z, P = ∂p/∂z, d = x − q, a = A0/c(z) and any β > 0, to leading order in ε,

    u = c(x) (2πε)^(−n/2) ∫ a √det(βZ + iP) exp(i(Φ0 + p·d)/ε − β|d|²/(2ε)) dz.

The form holds through caustics. `corrections` then changes a, to undo the blur and add diffraction.
"""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from ..launch.lattice import Cells, Lattice
from ..launch.phase import Branch, by_branch
from ..launch.start import Start
from ..model.problem import scalar
from ..numerics import matrices
from ..numerics.matrices import AnyArray, detached, identity_like, modulus, square
from ..scene.medium import Medium
from ..summation.gaussians import Gaussians
from .corrections import corrected, squared_strength
from .frames import Bundle, RaysAtTimes, whole_frame
from .frozen import FrozenTransport
from .superposition import Superposition
from .transport import Fan

# The front serves up to this mean strength of diffraction, and while the correction changes the
# amplitude by no more than this share in L². benchmarks/random_media.py shows the errors within.
_MOST_STRENGTH, _MOST_CHANGE = 0.35, 0.3


def _jet(y: Float[Array, " N"], branch: Branch, z: Float[Array, "n rays"]) -> tuple[Array, ...]:
    """a = A0/c, its gradient and its Hessian."""

    def a(x: Float[Array, " n"]) -> Complex[Array, ""]:
        return branch.amplitude(x, y) * (1 / scalar(branch.problem.speed, x, y))

    return jax.vmap(lambda x: (a(x), jax.jacfwd(a)(x), jax.jacfwd(jax.jacfwd(a))(x)), 1, -1)(z)


class FrontTransport(FrozenTransport):
    """`scale` is the length on which the amplitude varies, and β = ε/width²."""

    scale: Float[AnyArray, ""]

    @property
    def bytes_per_ray(self) -> int:
        return 40 * self.dim**3 + 150 * self.dim**2 + 300

    def carry(
        self, y: Array, medium: Medium, start: Start, cells: Cells, rays: RaysAtTimes
    ) -> tuple[Bundle, Any]:
        """F = Z + iP/β, εB/2 and the jet of a, as `corrections` defines them, and √det F."""
        problem, beta = self.launch.problem, self.kick
        # The flow's real part follows the wave front, and its imaginary part a kick in slowness.
        bundle, flow = whole_frame(medium, start, rays, beta)
        frame = jax.lax.complex(flow.spread.real, flow.tilt.real / beta)
        kicked = jax.lax.complex(flow.spread.imag, flow.tilt.imag / beta)
        diffusion = 1j * matrices.product(matrices.inverse(frame), kicked)
        # The flow's Z − iP/β is conj(F)(I − conj(B)), and the last factor cannot wind.
        angle = flow.angle(flow.spread - 1j * flow.tilt * (1 / beta))
        angle -= matrices.accretive_angle(identity_like(frame) - diffusion.conj())
        spreading = matrices.root(matrices.determinant(frame), -angle)
        jet = by_branch(functools.partial(_jet, y), problem, cells, start.position)
        return bundle, (frame, self.width**2 / 2 * diffusion, jet, spreading)

    def _amplitude(self, fan: Fan, lattice: Lattice) -> Complex[Array, "times rays"]:
        frame, tensor, jet, _ = fan.carried
        jet = [part[..., None, :] for part in jet]
        return corrected(jet, frame, tensor, lattice, fan.start.alive, self.scale)

    def diffracts(self, fans: list[Fan], lattice: Lattice) -> bool:
        """Whether, at any pilot or time, diffraction is more than a correction."""
        for fan in fans:
            (_, tensor, (first, *_), _), cells = fan.carried, lattice.volume * fan.start.alive
            with np.errstate(all="ignore"):
                change = square(self._amplitude(fan, lattice) - first[None]) @ cells
            energy = cells * square(first)
            strength = np.minimum(squared_strength(tensor, self.scale), 1) ** 0.5 @ energy
            if max(strength.max() / _MOST_STRENGTH, change.max() / _MOST_CHANGE**2) > energy.sum():
                return True
        return False

    def superpose(self, fan: Fan, lattice: Lattice) -> Superposition:
        (frame, *_, spreading), start, rays = fan.carried, fan.start, fan.rays
        xp, a = matrices.namespace(frame), self._amplitude(fan, lattice)
        size = xp.maximum(modulus(a), (modulus(start.amplitude) / start.speed)[None])
        beams = Gaussians(
            rays.position,
            rays.slowness / self.eps,
            1j * (identity_like(frame) / self.width**2),
            xp.broadcast_to(start.phase / self.eps, spreading.shape),
            (a * spreading * self.cell_share(lattice)[None])[None],
            detached(size * rays.speed / modulus(spreading)),
        )
        stretch = xp.sqrt(matrices.total(square(detached(frame))))
        return Superposition(beams, stretch / self.width, spreading)

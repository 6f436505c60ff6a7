"""Frozen beams on the rays of a phase: one for each point of the wave front.

With Z = ∂q/∂z, P = ∂p/∂z, d = x − q, a = A0/c(z) and any β > 0, to leading order in ε,

    u = c(x) (2πε)^(−n/2) ∫ a √det(βZ + iP) exp(i(Φ0 + p·d)/ε − β|d|²/(2ε)) dz.

The form is valid through caustics. `corrections` then changes a, to undo the Gaussians' blur and to
add diffraction.

The lattice is the set of points from which the rays start (`launch.lattice`).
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
from ..numerics.matrices import AnyArray, detached, identity_like, modulus, squared_modulus
from ..scene.medium import Medium
from ..summation.gaussians import Gaussians
from .corrections import corrected_amplitude, squared_strength
from .frames import Bundle, RaysAtTimes, whole_frame
from .frozen import FrozenTransport
from .superposition import Superposition
from .transport import Fan

# Beams from the front are valid up to this mean strength of diffraction, which is the area of the
# Fresnel zone over that of the amplitude. benchmarks/random_media.py shows the errors within it.
_MAX_DIFFRACTION_STRENGTH = 0.35
# They also need the correction to stay small: it may change the amplitude by this fraction in L².
_MAX_RELATIVE_CORRECTION = 0.3


def _amplitude_jet(
    y: Float[Array, " N"], branch: Branch, z: Float[Array, "n rays"]
) -> tuple[Array, ...]:
    """Return a = A0/c, its gradient and its Hessian at the starting points z."""

    def amplitude(x: Float[Array, " n"]) -> Complex[Array, ""]:
        return branch.amplitude(x, y) * (1 / scalar(branch.problem.speed, x, y))

    def jet(x: Float[Array, " n"]) -> tuple[Array, Array, Array]:
        return amplitude(x), jax.jacfwd(amplitude)(x), jax.jacfwd(jax.jacfwd(amplitude))(x)

    return jax.vmap(jet, in_axes=1, out_axes=-1)(z)


class FrontTransport(FrozenTransport):
    """The transport of frozen beams from a wave front, with β = ε/width².

    Attributes:
        scale: The length on which the amplitude varies.
    """

    scale: Float[AnyArray, ""]

    @property
    def bytes_per_ray(self) -> int:
        return 40 * self.dim**3 + 150 * self.dim**2 + 300

    def carry(
        self, y: Array, medium: Medium, start: Start, cells: Cells, rays: RaysAtTimes
    ) -> tuple[Bundle, Any]:
        """Return the rays, and four things that they carry, in the symbols of `corrections`.

        They are the tangents F = Z + iP/β, the diffusion tensor εB/2, the jet of a (its value,
        gradient and Hessian), and the spreading √det F.
        """
        beta = self.kick
        # The flow's real part follows the wave front, and its imaginary part a kick in slowness.
        bundle, flow = whole_frame(medium, start, rays, beta)
        tangents = jax.lax.complex(flow.spread.real, flow.tilt.real / beta)
        kick_response = jax.lax.complex(flow.spread.imag, flow.tilt.imag / beta)
        diffusion = 1j * matrices.product(matrices.inverse(tangents), kick_response)
        # The flow's Z − iP/β is conj(F)(I − conj(B)), and the last factor cannot wind. So this is
        # the continuous argument of conj(det F).
        angle = flow.angle(flow.spread - 1j * flow.tilt * (1 / beta))
        angle -= matrices.accretive_angle(identity_like(tangents) - diffusion.conj())
        spreading = matrices.root(matrices.determinant(tangents), -angle)
        jet_of_branch = functools.partial(_amplitude_jet, y)
        jet = by_branch(jet_of_branch, self.launch.problem, cells, start.position)
        return bundle, (tangents, self.width**2 / 2 * diffusion, jet, spreading)

    def _corrected_amplitude(self, fan: Fan, lattice: Lattice) -> Complex[Array, "times rays"]:
        tangents, diffusion, jet, _ = fan.carried
        return corrected_amplitude(
            # The jet is that at the start, so it gains an axis for the times.
            jet=[derivative[..., None, :] for derivative in jet],
            tangents=tangents,
            diffusion=diffusion,
            lattice=lattice,
            alive=fan.start.alive,
            scale=self.scale,
        )

    def diffracts(self, fans: list[Fan], lattice: Lattice) -> bool:
        """Return whether diffraction is more than a correction, in any fan at any time."""
        for fan in fans:
            _, diffusion, jet, _ = fan.carried
            uncorrected = jet[0]
            volume = lattice.volume * fan.start.alive
            with np.errstate(all="ignore"):
                correction = self._corrected_amplitude(fan, lattice) - uncorrected[None]
                correction_energy = squared_modulus(correction) @ volume
            energy = volume * squared_modulus(uncorrected)
            strength = np.minimum(squared_strength(diffusion, self.scale), 1) ** 0.5
            weighted_strength = strength @ energy
            # Each of these equals the total energy when it is at its limit.
            by_strength = weighted_strength.max() / _MAX_DIFFRACTION_STRENGTH
            by_correction = correction_energy.max() / _MAX_RELATIVE_CORRECTION**2
            if max(by_strength, by_correction) > energy.sum():
                return True
        return False

    def superpose(self, fan: Fan, lattice: Lattice) -> Superposition:
        tangents, _, _, spreading = fan.carried
        start = fan.start
        rays = fan.rays
        xp = matrices.namespace(tangents)
        amplitude = self._corrected_amplitude(fan, lattice)
        # A beam's height, the |u| that it stands for, is judged by the larger of the corrected and
        # the uncorrected amplitude.
        magnitude = xp.maximum(modulus(amplitude), (modulus(start.amplitude) / start.speed)[None])
        gaussians = Gaussians(
            center=rays.position,
            wavevector=rays.slowness / self.eps,
            curvature=1j * (identity_like(tangents) / self.width**2),
            phase=xp.broadcast_to(start.phase / self.eps, spreading.shape),
            weights=(amplitude * spreading * self.cell_weight(lattice)[None])[None],
            height=detached(magnitude * rays.speed / modulus(spreading)),
        )
        # The stretch is how far a beam moves in phase space for each unit of z.
        stretch = xp.sqrt(matrices.total(squared_modulus(detached(tangents))))
        return Superposition(gaussians, sharpness=stretch / self.width, spreading=spreading)

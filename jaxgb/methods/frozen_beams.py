"""Frozen beams: narrow, separable Gaussians on the rays.

With Z = ∂q/∂z, P = ∂p/∂z, d = x − q, a = A0/c(z) and any β > 0, to leading order in ε,

    u = c(x) (2πε)^(−n/2) ∫ a √det(βZ + iP) exp(i(Φ0 + p·d)/ε − β|d|²/(2ε)) dz.

The form holds through caustics. `corrections` then changes a, to undo the blur and add diffraction.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..model.problem import scalar
from .base import Job, Method, Plan, tolerance
from .corrections import corrected
from .full_wave import FullWave
from .rays.flow import Schedule
from .rays.lattice import Lattice
from .rays.launch import Branch, Start, branches
from .rays.pilot import as_leaf, peak_of
from .rays.survey import survey
from .rays.tracer import root, speed_on, trace_frame
from .small import (
    AnyArray,
    accretive_angle,
    determinant,
    identity_like,
    inverse,
    modulus,
    product,
    square,
    total,
)
from .summation.gaussians import Gaussians, Superposition
from .summation.plan import BeamCarrier
from .summation.planner import plan_sum
from .summation.tiles import Tiles

# β, in slownesses per scale of the amplitude. Wider beams blur more; narrower ones cost more, and
# tend to geometrical optics, which fails at caustics.
_NARROWNESS = 0.5


def _jet(branch: Branch, y: Float[Array, " N"], z: Float[Array, "n rays"]) -> tuple[Array, ...]:
    """a = A0/c, its gradient and its Hessian."""

    def a(x: Float[Array, " n"]) -> Complex[Array, ""]:
        return branch.amplitude(x, y) * (1 / scalar(branch.problem.speed, x, y))

    return jax.vmap(lambda x: (a(x), jax.jacfwd(a)(x), jax.jacfwd(jax.jacfwd(a))(x)), 1, -1)(z)


class FrozenCarrier(BeamCarrier):
    """`scale` is the length on which the amplitude varies."""

    beta: Float[AnyArray, ""]
    scale: Float[AnyArray, ""]

    @property
    def narrowest(self) -> float:
        return float(np.sqrt(self.eps / self.beta))

    @property
    def bytes_per_ray(self) -> int:
        return 40 * self.problem.dim**3 + 150 * self.problem.dim**2 + 300

    @property
    def separable(self) -> bool:
        return True

    def carry(
        self, y: Float[Array, " N"], start: Start, lattice: Lattice, steps: Schedule
    ) -> tuple[Superposition, Array, Array]:
        beta, width = self.beta, jnp.sqrt(self.eps / self.beta)
        # The frame's real part follows the wave front, and its imaginary part a kick in slowness.
        rays, flow = trace_frame(self.problem, y, start, steps, self.wavenumber(start), beta)
        frame = jax.lax.complex(flow.spread.real, flow.tilt.real / beta)
        kicked = jax.lax.complex(flow.spread.imag, flow.tilt.imag / beta)
        diffusion = 1j * product(inverse(frame), kicked)
        angle = flow.angle(flow.spread - 1j * flow.tilt * (1 / beta))
        angle -= accretive_angle(identity_like(frame) - diffusion.conj())
        spreading = root(determinant(frame), -angle)

        points = jax.lax.split(start.position, [z.shape[1] for z in lattice.points], 1)
        jets = [_jet(b, y, z) for b, z in zip(branches(self.problem), points, strict=True)]
        jet = [jnp.concatenate(part, -1)[..., None, :] for part in zip(*jets, strict=True)]
        tensor = width**2 / 2 * diffusion
        a, doubt = corrected(jet, frame, tensor, lattice, start.alive, self.scale)
        size = jnp.maximum(modulus(a), (modulus(start.amplitude) / start.speed)[None])
        share = (lattice.step / (np.sqrt(2 * np.pi) * width)).prod(0)
        beams = Gaussians(
            rays.position,
            rays.slowness / self.eps,
            1j * (identity_like(frame) / width**2),
            jnp.broadcast_to(start.phase / self.eps, spreading.shape),
            (a * spreading * share[None])[None],
            jax.lax.stop_gradient(size * rays.speed / modulus(spreading)),
        )
        stretch = jnp.sqrt(total(square(jax.lax.stop_gradient(frame))))
        return Superposition(beams, stretch / width, spreading, doubt), rays.speed, rays.error

    def modulate(self, y: Float[Array, " N"], tiles: Tiles, field: Array) -> Array:
        x = jnp.stack(jnp.broadcast_arrays(*tiles.offsets))
        x = x + jnp.expand_dims(tiles.center.T, range(2, x.ndim))
        # Where no wave goes the speed may be undefined, and would put NaN in the gradient.
        fine = jnp.isfinite(speed_on(self.problem, *jax.lax.stop_gradient((y, x))))
        stand_in = x.reshape(len(x), -1)[:, jnp.argmax(fine)].reshape(-1, *[1] * fine.ndim)
        speed = speed_on(self.problem, y, jnp.where(fine[None], x, stand_in))
        return field * jnp.where(fine, speed, 0)


@dataclass(frozen=True, kw_only=True)
class FrozenBeams(Method):
    """Narrow, separable Gaussians on the rays. Q is within O(ε²) of the wave equation's.

    Widths and lattice come from the problem's own scales, so any consistent units serve.

    Args:
        tol: The error of discretising the beam integral, relative to the size of Q over the
            inputs: by default 1e-5 in float64 and 1e-3 in float32.
    """

    tol: float | None = None

    @property
    def better(self) -> Method:
        return FullWave()

    def plan(self, job: Job, pilots: Float[np.ndarray, "pilots N"], slack: float) -> Plan:
        extents, tol = survey(job, pilots, tolerance(self.tol, 1e-5))
        beta = _NARROWNESS * max(extent.slowness / extent.scale for extent in extents) or 1.0
        scales = map(as_leaf, (job.eps, beta, min(extent.scale for extent in extents)))
        carrier = FrozenCarrier(job.problem, tol, peak_of(extents), *scales)
        return plan_sum(job, pilots, slack, carrier, extents)

"""Frozen beams: narrow, separable Gaussians on the rays.

With Z = ∂q/∂z, P = ∂p/∂z, d = x − q and any β > 0,

    u = (2πε)^(−n/2) ∫ A0 c(q)/c(z) √det(βZ + iP) exp(i(Φ0 + p·d)/ε − β|d|²/(2ε)) dz.

The form holds through caustics. It blurs the wave in proportion to 1/β, so two values of β are
extrapolated to β = ∞.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..runtime.checks import positive
from .base import Job, Method, Plan, tolerance
from .full_wave import FullWave
from .rays.flow import Schedule
from .rays.lattice import Lattice
from .rays.launch import Start
from .rays.pilot import as_leaf, peak_of
from .rays.survey import survey
from .rays.tracer import trace
from .small import AnyArray, identity_like, total
from .summation.gaussians import Gaussians, Superposition
from .summation.plan import BeamCarrier
from .summation.planner import plan_sum

# Each layer's β, over the largest, and its weight in the extrapolation.
_LAYERS = ((1.0, 2.0), (0.5, -1.0))
# The largest β, in slownesses per scale of the amplitude.
_NARROWNESS = 2.0


class FrozenCarrier(BeamCarrier):
    beta: Float[AnyArray, ""]

    @property
    def narrowest(self) -> float:
        return float(np.sqrt(self.eps / self.beta))

    @property
    def bytes_per_ray(self) -> int:
        return 150 * self.problem.dim**2 + 300

    @property
    def separable(self) -> bool:
        return True

    def carry(
        self, y: Float[Array, " N"], start: Start, lattice: Lattice, steps: Schedule
    ) -> tuple[Superposition, Array, Array]:
        rays = trace(self.problem, y, start, steps, self.wavenumber(start), start.hessian)

        def layer(share: Array, weight: Array) -> Superposition:
            width = jnp.sqrt(self.eps / (share * self.beta))
            frame = rays.spread - 1j * rays.tilt / (share * self.beta)
            spreading = rays.speed / start.speed[None] * rays.root_determinant(frame).conj()
            amplitude = weight * start.amplitude[None] * spreading
            stretch = jnp.sqrt(total(abs(jax.lax.stop_gradient(frame)) ** 2))
            beams = Gaussians(
                rays.position,
                rays.slowness / self.eps,
                1j * identity_like(frame) / width**2,
                jnp.broadcast_to(start.phase / self.eps, spreading.shape),
                (amplitude * (lattice.step / (np.sqrt(2 * np.pi) * width)).prod(0)[None])[None],
                abs(jax.lax.stop_gradient(weight * start.amplitude[None] / spreading))
                * jax.lax.stop_gradient(rays.speed / start.speed[None]) ** 2,
            )
            return Superposition(beams, stretch / width, spreading)

        return jax.vmap(layer, out_axes=-2)(*as_leaf(_LAYERS).T), rays.speed, rays.error


@dataclass(frozen=True, kw_only=True)
class FrozenBeams(Method):
    """Narrow, separable Gaussians on the rays. Q is within O(ε²) of the wave equation's.

    Widths and lattice come from the problem's own scales, so any consistent units serve.

    Args:
        tol: The error of discretising the beam integral, relative to the size of Q over the
            inputs: by default 1e-5 in float64 and 1e-3 in float32.
    """

    tol: float | None = None

    def __post_init__(self):
        if self.tol is not None:
            vars(self)["tol"] = positive("tol", self.tol)

    @property
    def better(self) -> Method:
        return FullWave()

    def plan(self, job: Job, pilots: Float[np.ndarray, "pilots N"], slack: float) -> Plan:
        extents, tol = survey(job, pilots, tolerance(self.tol, 1e-5))
        beta = _NARROWNESS * max(extent.slowness / extent.scale for extent in extents) or 1.0
        carrier = FrozenCarrier(job.problem, tol, peak_of(extents), as_leaf(job.eps), as_leaf(beta))
        return plan_sum(job, pilots, slack, carrier, extents)

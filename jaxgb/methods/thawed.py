"""What the paper's beams of every order share: one initial width, and a shape that evolves."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .rays.lattice import Lattice
from .rays.launch import Start
from .small import AnyArray, modulus
from .summation.gaussians import Gaussians, Superposition
from .summation.plan import BeamCarrier


class ThawedCarrier(BeamCarrier):
    width: Float[AnyArray, ""]

    @property
    def narrowest(self) -> float:
        return float(self.width)

    def superpose(
        self,
        start: Start,
        lattice: Lattice,
        position: Float[Array, "n times rays"],
        slowness: Float[Array, "n times rays"],
        hessian: Complex[Array, "n n times rays"],
        amplitude: Complex[Array, "terms times rays"],
        spreading: Complex[Array, "times rays"],
        height: Float[Array, "times rays"] | None = None,
    ) -> Superposition:
        """u = (2π·width²)^(−n/2) ∫ amplitude(d)·exp(i(Φ0 + p·d + d·M·d/2)/ε) dz."""
        share = (lattice.step / (np.sqrt(2 * np.pi) * self.width)).prod(0)
        beams = Gaussians(
            position,
            slowness / self.eps,
            hessian * (1 / self.eps),
            jnp.broadcast_to(start.phase / self.eps, spreading.shape),
            amplitude * share[None, None],
            modulus(jax.lax.stop_gradient(amplitude[0] if height is None else height)),
        )
        return Superposition(beams, jnp.full_like(position, 1 / self.width), spreading)

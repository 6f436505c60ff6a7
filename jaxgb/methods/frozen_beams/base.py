"""What both forms of frozen beams share: round Gaussians of one width, whose sum is u/c."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...model.problem import speed_on
from ...planning.superposition import BeamTransport
from ...summation.tiles import Tiles


class FrozenTransport(BeamTransport):
    @property
    def separable(self) -> bool:
        return True

    def modulate(self, y: Float[Array, " N"], tiles: Tiles, field: Array) -> Array:
        x = jnp.stack(jnp.broadcast_arrays(*tiles.offsets))
        x = x + jnp.expand_dims(tiles.center.T, range(2, x.ndim))
        # Where no wave goes the speed may be undefined, and would put NaN in the gradient.
        fine = jnp.isfinite(speed_on(self.launch.problem, *jax.lax.stop_gradient((y, x))))
        stand_in = x.reshape(len(x), -1)[:, jnp.argmax(fine)].reshape(-1, *[1] * fine.ndim)
        speed = speed_on(self.launch.problem, y, jnp.where(fine[None], x, stand_in))
        return field * jnp.where(fine, speed, 0)

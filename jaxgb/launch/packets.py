"""Rays from phase space: one starts at each point of a lattice in position and wave vector."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..model.problem import speed_on
from .lattice import Cells
from .start import Launch, Start


class PacketLaunch(Launch):
    """A cell's point is (position, wave vector, sign), and its ray has a unit amplitude.

    The slowness is the wave vector, as for ε = 1. A packet is not alive where the speed is unsound,
    which is for its weight to judge: the lattice reaches a few widths beyond the data.
    """

    def __call__(self, y: Float[Array, " N"], cells: Cells) -> tuple[Start, Int[Array, ""]]:
        n = self.problem.dim
        position, slowness, (sign,) = jnp.split(cells.points[0], [n, 2 * n])
        trial = speed_on(self.problem, jax.lax.stop_gradient(y), position)
        sound = (trial > 0) & jnp.isfinite(trial)
        # Masking the results alone would leave NaN in the gradient.
        position = jnp.where(sound[None], position, position[:, jnp.argmax(sound), None])
        alive, zero = sound & (cells.step[0] > 0), jnp.zeros_like(sign)
        front = position, slowness, jnp.zeros((n, n, len(sign))), zero
        speed, amplitude = speed_on(self.problem, y, position), alive.astype(complex)
        return Start(*front, speed, amplitude, sign, alive), jnp.zeros((), jnp.int32)

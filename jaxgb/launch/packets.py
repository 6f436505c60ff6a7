"""Rays from phase space: one starts at each point of a lattice in position and wave vector."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..model.problem import speed_on
from .lattice import Cells
from .start import Launch, Start


class PacketLaunch(Launch):
    """Starts a ray of unit amplitude at each cell, whose point is (position, wave vector, sign).

    The sign is +1 if the ray moves along its wave vector, and −1 if it moves against it.

    The slowness is the wave vector, as for ε = 1. The lattice reaches a few widths beyond the data,
    so an invalid speed is no failure here: such a packet is just not alive. `PacketWeights` reports
    a failure if there is data where the speed is invalid.
    """

    def __call__(self, y: Float[Array, " N"], cells: Cells) -> tuple[Start, Int[Array, ""]]:
        n = self.problem.dim
        position, slowness, (sign,) = jnp.split(cells.points[0], [n, 2 * n])
        trial_speed = speed_on(self.problem, jax.lax.stop_gradient(y), position)
        is_valid = (trial_speed > 0) & jnp.isfinite(trial_speed)
        # Invalid points are replaced by a valid one. Masking the results alone would leave NaN in
        # the gradient.
        position = jnp.where(is_valid[None], position, position[:, jnp.argmax(is_valid), None])
        alive = is_valid & (cells.step[0] > 0)
        start = Start(
            position=position,
            slowness=slowness,
            phase=jnp.zeros_like(sign),
            hessian=jnp.zeros((n, n, len(sign))),
            speed=speed_on(self.problem, y, position),
            amplitude=alive.astype(complex),
            sign=sign,
            alive=alive,
        )
        no_failure = jnp.zeros((), jnp.int32)
        return start, no_failure

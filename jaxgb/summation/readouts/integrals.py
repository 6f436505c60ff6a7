"""∫|u|²ψ for each window."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from ...numerics.matrices import AnyArray, square
from . import Readout


class Integrals(Readout):
    """`weights` include ψ, and `owner` is each tile's window, of `count`."""

    owner: Int[AnyArray, " tiles"]
    weights: Float[AnyArray, "tiles ..."]
    count: int = eqx.field(static=True)

    @property
    def regions(self) -> Int[AnyArray, " tiles"]:
        return self.owner

    def __call__(self, field: Complex[Array, "tiles ..."]) -> Float[Array, " windows"]:
        parts = (self.weights * square(field)).reshape(len(field), -1).sum(1)
        return jnp.zeros(self.count, parts.dtype).at[self.owner].add(parts)

"""∫|u|²ψ for each window."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ...numerics.matrices import AnyArray, square
from ...numerics.packing import pad_to
from ..tiles import Tiles
from . import Readout


class Integrals(Readout):
    """`weights` include ψ. Each of the `count` windows is a region, and has the box `bounds`."""

    weights: Float[AnyArray, "tiles ..."]
    bounds: Float[AnyArray, "tiles n 2"]
    count: int = eqx.field(static=True)

    def on_tiles(
        self, field: Complex[Array, "tiles ..."], share: Any = 1
    ) -> Float[Array, " tiles"]:
        return (self.weights * share * square(field)).reshape(len(field), -1).sum(1)

    def join(self, parts: Float[AnyArray, " tiles"]) -> Float[AnyArray, " windows"]:
        if isinstance(parts, np.ndarray):
            return np.bincount(self.regions, parts, self.count).astype(parts.dtype)
        return jnp.zeros(self.count, parts.dtype).at[self.regions].add(parts)

    def per_tile(self) -> "Integrals":
        return dataclasses.replace(self, count=0)

    def padded(self, count: int, shape: tuple[int, ...]) -> "Integrals":
        """A `shape` of one axis makes a plain list of each tile's points."""
        tiles, weights = self.tiles, self.weights
        if len(shape) < len(tiles.offsets):
            offsets = np.broadcast_arrays(weights, *tiles.offsets)
            weights, *offsets = (array.reshape(len(array), -1) for array in offsets)
            sizes = [shape] * len(offsets)
        else:
            offsets, sizes = tiles.offsets, np.where(np.eye(len(shape)), shape, 1)
        offsets = tuple(pad_to(a, (count, *s)) for a, s in zip(offsets, sizes, strict=True))
        per_tile = *tiles[:2], self.regions, self.bounds
        center, half, regions, bounds = (pad_to(a, (count,)) for a in per_tile)
        weights = pad_to(weights, (count, *shape), "constant")
        return Integrals(Tiles(center, half, offsets), regions, weights, bounds, self.count)

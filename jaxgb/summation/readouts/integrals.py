"""The readout of ∫|u|²ψ for each window ψ, by a quadrature whose nodes are the tiles' points."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ...numerics.matrices import AnyArray, squared_modulus
from ...numerics.packing import pad_to
from ..tiles import Tiles
from . import Readout


class Integrals(Readout):
    """∫|u|²ψ for each window. Each window is one region, so `regions` gives each tile's window.

    Attributes:
        weights: The quadrature's weight at each point, times ψ.
        bounds: For each tile, the lower and upper bounds of its window.
        count: The number of windows.
    """

    weights: Float[AnyArray, "tiles ..."]
    bounds: Float[AnyArray, "tiles n 2"]
    count: int = eqx.field(static=True)

    def on_tiles(
        self, field: Complex[Array, "tiles ..."], water_fraction: Any = 1
    ) -> Float[Array, " tiles"]:
        terms = self.weights * water_fraction * squared_modulus(field)
        return terms.reshape(len(field), -1).sum(1)

    def join(self, parts: Float[AnyArray, " tiles"]) -> Float[AnyArray, " windows"]:
        if isinstance(parts, np.ndarray):
            sums = np.bincount(self.regions, weights=parts, minlength=self.count)
            return sums.astype(parts.dtype)
        return jnp.zeros(self.count, parts.dtype).at[self.regions].add(parts)

    def per_tile(self) -> "Integrals":
        # The count is static, so to drop it lets any number of windows share compiled code.
        return dataclasses.replace(self, count=0)

    def padded(self, count: int, shape: tuple[int, ...]) -> "Integrals":
        """Pad with points of weight zero. A `shape` of one axis flattens each tile to a list."""
        weights = self.weights
        offsets = self.tiles.offsets
        if len(shape) < len(offsets):
            full_arrays = np.broadcast_arrays(weights, *offsets)
            weights, *offsets = (array.reshape(len(array), -1) for array in full_arrays)
            offset_shapes = [shape] * len(offsets)
        else:
            # On a tensor grid, the offsets of axis j have the length 1 on every other axis.
            offset_shapes = np.where(np.eye(len(shape)), shape, 1)
        padded_offsets = tuple(
            pad_to(offset, (count, *offset_shape))
            for offset, offset_shape in zip(offsets, offset_shapes, strict=True)
        )
        tiles = Tiles(
            center=pad_to(self.tiles.center, (count,)),
            half=pad_to(self.tiles.half, (count,)),
            offsets=padded_offsets,
        )
        return Integrals(
            tiles=tiles,
            regions=pad_to(self.regions, (count,)),
            weights=pad_to(weights, (count, *shape), "constant"),
            bounds=pad_to(self.bounds, (count,)),
            count=self.count,
        )

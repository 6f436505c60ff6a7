"""The readout of u itself, on a grid or at scattered points."""

import equinox as eqx
from jaxtyping import Array, Complex, Int

from ...numerics.matrices import AnyArray
from ..tiles import from_tiles
from . import Readout


class Values(Readout):
    """u at an array of points, which is padded and cut into tiles. Scattered points are one axis.

    Attributes:
        panels: The number of tiles along each axis.
        shape: The shape of the array before it was padded.
        places: If scattered points were sorted into compact tiles, the index of each point in that
            order. Otherwise it is None.
    """

    panels: tuple[int, ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    places: Int[AnyArray, " points"] | None = None

    def join(self, parts: Complex[Array, "tiles ..."]) -> Complex[Array, "*shape"]:
        without_padding = tuple(slice(length) for length in self.shape)
        values = from_tiles(parts, self.panels)[without_padding]
        return values if self.places is None else values[self.places]

    def per_tile(self) -> "Values":
        return Values(self.tiles, self.regions, panels=(), shape=())

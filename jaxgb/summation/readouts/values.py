"""u itself, on a grid or at scattered points."""

import equinox as eqx
from jaxtyping import Array, Complex, Int

from ...numerics.matrices import AnyArray
from ..tiles import from_tiles
from . import Readout


class Values(Readout):
    """The tiles cut an array of `shape` points into `panels` runs per axis, with padding.

    Scattered points are one axis. If they were sorted, `places` finds each of them.
    """

    panels: tuple[int, ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    places: Int[AnyArray, " points"] | None = None

    def join(self, parts: Complex[Array, "tiles ..."]) -> Complex[Array, "*shape"]:
        values = from_tiles(parts, self.panels)[tuple(map(slice, self.shape))]
        return values if self.places is None else values[self.places]

    def per_tile(self) -> "Values":
        return Values(self.tiles, self.regions, (), ())

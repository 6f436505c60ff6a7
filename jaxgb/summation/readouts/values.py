"""u itself, on a grid or at scattered points."""

import equinox as eqx
from jaxtyping import Array, Complex

from ..tiles import from_tiles
from . import Readout


class Values(Readout):
    """The tiles cut an array of `shape` points into `panels` runs per axis, with padding.

    Scattered points are one axis.
    """

    panels: tuple[int, ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)

    def join(self, parts: Complex[Array, "tiles ..."]) -> Complex[Array, "*shape"]:
        return from_tiles(parts, self.panels)[tuple(map(slice, self.shape))]

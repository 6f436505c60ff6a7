"""Readouts, which turn the sums on the tiles into a result.

`Readout` is the interface, and each way to read the sum is a file of this folder: `values` gives u
itself, and `integrals` gives ∫|u|²ψ. A readout works in two steps. `on_tiles` treats each tile by
itself, so threads can divide the tiles among them, and `join` then combines the tiles.
"""

import abc
from typing import Any

from jaxtyping import Array, Complex, Inexact, Int

from ...numerics.matrices import AnyArray
from ...runtime.pytrees import Module
from ..tiles import Tiles


class Readout(Module):
    """Where the Gaussians are summed, and what becomes of the field there.

    Attributes:
        tiles: The points at which the Gaussians are summed.
        regions: For each tile, the index of the region whose cut-off applies.
    """

    tiles: Tiles
    regions: Int[AnyArray, " tiles"]

    def on_tiles(
        self, field: Complex[Array, "tiles ..."], water_fraction: Any = 1
    ) -> Inexact[Array, "tiles ..."]:
        """Return each tile's part of the result.

        Args:
            field: u at the points of the tiles.
            water_fraction: The fraction of each point's cell that is in the water.
        """
        return field * water_fraction

    @abc.abstractmethod
    def join(self, parts: Inexact[Array, "tiles ..."]) -> Inexact[Array, "..."]:
        """Return the result, from the `parts` that `on_tiles` gave.

        This must be linear, so that the results of several threads can be added. It must support
        NumPy arrays too.
        """

    @abc.abstractmethod
    def per_tile(self) -> "Readout":
        """Return a readout with only what `on_tiles` needs.

        All its arrays have the tiles on their first axis, so that a loop can slice it.
        """

    def padded(self, count: int, shape: tuple[int, ...]) -> "Readout":
        """Return a readout with the same result, on `count` tiles whose points have this `shape`.

        Padding lets similar jobs share compiled code. A readout that it does not help is unchanged.
        """
        return self

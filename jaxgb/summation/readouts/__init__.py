"""The one interface by which the sum is read. Each way to read it is a file of this folder."""

import abc
from typing import Any

from jaxtyping import Array, Complex, Inexact, Int

from ...numerics.matrices import AnyArray
from ...runtime.pytrees import Module
from ..tiles import Tiles


class Readout(Module):
    """Where the Gaussians are summed, and what becomes of the field there.

    `regions` says whose cut-off each tile takes.
    """

    tiles: Tiles
    regions: Int[AnyArray, " tiles"]

    def on_tiles(
        self, field: Complex[Array, "tiles ..."], share: Any = 1
    ) -> Inexact[Array, "tiles ..."]:
        """Each tile's part of the result. `share` is how much of each point is in the water."""
        return field * share

    @abc.abstractmethod
    def join(self, parts: Inexact[Array, "tiles ..."]) -> Inexact[Array, "..."]:
        """The result. It is linear, so that threads can share the tiles, and serves NumPy too."""

    @abc.abstractmethod
    def per_tile(self) -> "Readout":
        """Only what `on_tiles` needs. All its arrays have the tiles on their first axis."""

    def padded(self, count: int, shape: tuple[int, ...]) -> "Readout":
        """The same result from `count` tiles of `shape` points, if that helps to share code."""
        return self

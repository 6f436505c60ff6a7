"""The one interface by which the sum is read. Each way to read it is a file of this folder."""

import abc

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex, Inexact, Int

from ...numerics.matrices import AnyArray
from ..tiles import Tiles


class Readout(eqx.Module):
    """Where the Gaussians are summed, and what becomes of the field there."""

    tiles: Tiles

    @property
    def regions(self) -> Int[AnyArray, " tiles"]:
        """The region that each tile belongs to. Each has its own cut-off."""
        return np.zeros(len(self.tiles.center), np.int32)

    @abc.abstractmethod
    def __call__(self, field: Complex[Array, "tiles ..."]) -> Inexact[Array, "..."]: ...

"""What both forms of frozen beams share: round Gaussians of one width, whose sum is u/c."""

from jaxtyping import Array

from ..scene.medium import Medium
from ..summation.tiles import Tiles, tile_coordinates
from .superposition import BeamTransport


class FrozenTransport(BeamTransport):
    """The base class of `FrontTransport` and `PacketTransport`."""

    @property
    def separable(self) -> bool:
        return True

    def modulate(self, medium: Medium, tiles: Tiles, field: Array) -> Array:
        return field * medium.speeds_or_zero(tile_coordinates(tiles))

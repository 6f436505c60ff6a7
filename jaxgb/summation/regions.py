"""The boxes in which the result is needed, and the typical size of u in each.

The tolerance `tol` is relative to that size, so each region has its own cut-off for the beams.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ..numerics.matrices import AnyArray, namespace, total
from ..runtime.pytrees import Module
from .gaussians import Envelope, level_in


class Regions(Module):
    """Boxes round the windows or the points.

    Attributes:
        center: The centre of each box.
        half: Half of each of its sides.
        level: The logarithm of the typical |u| in it, at each time.
    """

    center: Float[AnyArray, "n regions"]
    half: Float[AnyArray, "n regions"]
    level: Float[AnyArray, "regions times"]

    @classmethod
    def of(cls, boxes: Float[np.ndarray, "regions n 2"], level: Any = 0) -> "Regions":
        """Return the regions whose `boxes` have these lower and upper bounds on each axis."""
        return cls(center=boxes.mean(2).T, half=np.ptp(boxes, axis=2).T / 2, level=level)

    def distances(self, x: Float[AnyArray, " n"]) -> Float[AnyArray, " regions"]:
        """Return the distance from the point x to each box, which is zero inside it."""
        gaps = (abs(x[:, None] - self.center) - self.half).clip(0)
        return (gaps**2).sum(0) ** 0.5

    def min_squared_gap(
        self, x: Float[AnyArray, "n *points"], weights: Float[AnyArray, "n *points"]
    ) -> Float[AnyArray, "*points"]:
        """Return, for each point x, the minimum over the regions of Σⱼ weightsⱼ·dⱼ².

        Here d is the shortest vector from the point to the region, and j runs over the axes.
        """
        xp = namespace(x)
        point_axes = (1,) * (x.ndim - 1)
        center = self.center.reshape(*self.center.shape, *point_axes)
        half = self.half.reshape(*self.half.shape, *point_axes)
        gaps = xp.maximum(abs(x[:, None] - center) - half, 0)
        return total(gaps**2 * weights[:, None]).min(0)

    def levels(self, beams: Envelope, cell: AnyArray = 0) -> Float[AnyArray, "regions times rays"]:
        """Return the logarithm of each beam's maximum in each region, over the typical |u| there.

        Args:
            beams: The moduli of the beams, whose last axes are (times, rays).
            cell: How far to enlarge the boxes on each side, for a beam that stands for a whole cell
                of beams.
        """
        with_region_axis = jax.tree.map(lambda array: array[..., None, :, :], beams)
        center = self.center[:, :, None, None]
        half = self.half[:, :, None, None]
        return level_in(with_region_axis, center, half + cell) - self.level[:, :, None]

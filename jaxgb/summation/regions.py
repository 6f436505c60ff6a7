"""Where the result is wanted, and how large u usually is there. `tol` is relative to that."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ..numerics.matrices import AnyArray, namespace, total
from ..runtime.pytrees import Module
from ..summation.gaussians import Envelope, level_in


class Regions(Module):
    """Boxes round the windows or points, and the log of the usual |u| in each."""

    center: Float[AnyArray, "n regions"]
    half: Float[AnyArray, "n regions"]
    level: Float[AnyArray, "regions times"]

    @classmethod
    def of(cls, boxes: Float[np.ndarray, "regions n 2"], level: Any = 0) -> "Regions":
        return cls(boxes.mean(2).T, np.ptp(boxes, axis=2).T / 2, level)

    def distances(self, x: Float[AnyArray, " n"]) -> Float[AnyArray, " regions"]:
        return (((abs(x[:, None] - self.center) - self.half).clip(0)) ** 2).sum(0) ** 0.5

    def least_squared_gap(
        self, x: Float[AnyArray, "n *points"], weights: Float[AnyArray, "n *points"]
    ) -> Float[AnyArray, "*points"]:
        """Σ weights·d² for the shortest way d from each point to the region that makes it least."""
        xp = namespace(x)
        center, half = (a.reshape(*a.shape, *[1] * (x.ndim - 1)) for a in (self.center, self.half))
        gaps = xp.maximum(abs(x[:, None] - center) - half, 0)
        return total(gaps**2 * weights[:, None]).min(0)

    def levels(self, beams: Envelope, cell: AnyArray = 0) -> Float[AnyArray, "regions times rays"]:
        """The log of each beam's largest height in each region, over the usual |u| there."""
        spread = jax.tree.map(lambda a: a[..., None, :, :], beams)
        center, half = (a[:, :, None, None] for a in (self.center, self.half))
        return level_in(spread, center, half + cell) - self.level[:, :, None]

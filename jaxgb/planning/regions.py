"""Where the result is wanted, and how large u usually is there. `tol` is relative to that."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ..model.job import Job
from ..model.windows import Grid
from ..numerics.matrices import AnyArray
from ..numerics.points import hull
from ..summation.gaussians import Envelope, level_in


class Regions(eqx.Module):
    """Boxes round the windows or points, and the log of the usual |u| in each."""

    center: Float[AnyArray, "n regions"]
    half: Float[AnyArray, "n regions"]
    level: Float[AnyArray, "regions times"]

    @classmethod
    def of(cls, boxes: Float[np.ndarray, "regions n 2"], level: Any = 0) -> "Regions":
        return cls(boxes.mean(2).T, np.ptp(boxes, axis=2).T / 2, level)

    def distances(self, x: Float[AnyArray, " n"]) -> Float[AnyArray, " regions"]:
        return (((abs(x[:, None] - self.center) - self.half).clip(0)) ** 2).sum(0) ** 0.5

    def levels(self, beams: Envelope, cell: AnyArray = 0) -> Float[AnyArray, "regions times rays"]:
        """The log of each beam's largest height in each region, over the usual |u| there."""
        spread = jax.tree.map(lambda a: a[..., None, :, :], beams)
        center, half = (a[:, :, None, None] for a in (self.center, self.half))
        return level_in(spread, center, half + cell) - self.level[:, :, None]


def boxes(job: Job) -> Float[np.ndarray, "regions n 2"]:
    if job.windows:
        return np.array([window.bounds for window in job.windows])
    if isinstance(job.points, Grid | np.ndarray):
        return np.array([job.points.bounds if isinstance(job.points, Grid) else hull(job.points)])
    # Traced points may be anywhere.
    return np.tile([-1e15, 1e15], (1, job.problem.dim, 1))


def over_time(job: Job, values: Float[np.ndarray, "regions times"]) -> np.ndarray:
    """An average has one size for all its instants."""
    return values if job.average is None else values.mean(1, keepdims=True)

"""A coarse fan of rays for each pilot, which is one of the values of y that a plan is sized for.

Every size of a plan for initial data is found from these rays.

The lattice is the grid of points from which rays start.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..beams.transport import Fan, Transport
from ..launch.lattice import Lattice, build_lattice
from ..model.job import Job
from ..numerics.matrices import AnyArray, total
from ..pipeline.checks import LONGEST_STEP
from .survey import Extent, Extents
from .time_steps import StepFinder, Stepping

# The fewest cells per axis, by dimension: a few thousand rays in all, which show every caustic
# that beams can resolve.
_MIN_CELLS = {1: 256, 2: 36, 3: 15}
# A finely varying amplitude gets up to this many times as many. More would make planning slow.
_MAX_REFINEMENT = 4


class PilotRays(NamedTuple):
    """The rays of all the pilots, as NumPy arrays.

    Attributes:
        ys: The pilots.
        extents: Where each one-way wave lies. It is empty if the lattice was given.
        lattice: The coarse grid of points from which the rays start.
        fans: The rays of each pilot.
        stepping: Time steps that are accurate for every pilot.
    """

    ys: Float[np.ndarray, "pilots N"]
    extents: Extents
    lattice: Lattice
    fans: list[Fan]
    stepping: Stepping

    def cell(self, values: Float[AnyArray, "n *batch rays"]) -> np.ndarray:
        """Return half the range of `values` over the cell that each pilot ray stands for."""
        return total(
            abs(self.lattice.slope(values, axis)) * step / 2
            for axis, step in enumerate(self.lattice.step)
        )


def _cells_per_axis(extent: Extent, safety_factor: float) -> np.ndarray:
    """Return how many cells resolve the amplitude, within the limits on their number."""
    min_cells = _MIN_CELLS[len(extent.box)] * safety_factor
    resolving_cells = extent.variation * np.ptp(extent.box, axis=1) / LONGEST_STEP
    return np.clip(resolving_cells, min_cells, _MAX_REFINEMENT * min_cells)


def shoot_pilots(
    job: Job,
    ys: np.ndarray,
    safety_factor: float,
    transport: Transport,
    extents: Extents,
    cells: int = 0,
) -> PilotRays:
    """Trace each pilot's rays from a lattice on the extents, with `cells` cells per axis.

    By default the lattice resolves the amplitude, and does not depend on ε.
    """
    steps = [
        np.ptp(extent.box, axis=1) / (cells or _cells_per_axis(extent, safety_factor))
        for extent in extents
    ]
    lattice = build_lattice([extent.box for extent in extents], steps)
    return shoot_lattice(job, ys, safety_factor, transport, lattice)._replace(extents=extents)


def shoot_lattice(
    job: Job,
    ys: np.ndarray,
    safety_factor: float,
    transport: Transport,
    lattice: Lattice,
    weights: Float[np.ndarray, "pilots rays"] | None = None,
) -> PilotRays:
    """Trace each pilot's rays from this lattice. Any `weights` scale the rays' amplitudes."""
    finder = StepFinder(
        job=job,
        ys=ys,
        safety_factor=safety_factor,
        transport=transport,
        lattice=lattice,
        weights=weights,
    )
    fans, stepping = finder.find()
    return PilotRays(ys=ys, extents=[], lattice=lattice, fans=fans, stepping=stepping)

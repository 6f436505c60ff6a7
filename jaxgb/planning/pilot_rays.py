"""A coarse fan of rays for each pilot. Every size is found from these."""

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
# that beams can resolve. A finely varying amplitude gets up to four times as many.
_CELLS = {1: 256, 2: 36, 3: 15}


class PilotRays(NamedTuple):
    """The fan of each pilot y, as NumPy arrays, and the time steps that serve them all."""

    ys: Float[np.ndarray, "pilots N"]
    extents: Extents
    lattice: Lattice
    fans: list[Fan]
    stepping: Stepping

    def cell(self, values: Float[AnyArray, "n *rest rays"]) -> np.ndarray:
        """Half the range of `values`, per axis, over the cell that each pilot ray stands for."""
        sides = enumerate(self.lattice.step)
        return total(abs(self.lattice.slope(values, j)) * step / 2 for j, step in sides)


def _cell_counts(extent: Extent, slack: float) -> np.ndarray:
    least = _CELLS[len(extent.box)] * slack
    return np.clip(extent.variation * np.ptp(extent.box, axis=1) / LONGEST_STEP, least, 4 * least)


def shoot_pilots(
    job: Job, ys: np.ndarray, slack: float, transport: Transport, extents: Extents, cells: int = 0
) -> PilotRays:
    """Shoot from a lattice of `cells` per axis. By default it resolves the amplitude, at any ε."""
    steps = [np.ptp(e.box, axis=1) / (cells or _cell_counts(e, slack)) for e in extents]
    lattice = build_lattice([extent.box for extent in extents], steps)
    return shoot_lattice(job, ys, slack, transport, lattice)._replace(extents=extents)


def shoot_lattice(
    job: Job,
    ys: np.ndarray,
    slack: float,
    transport: Transport,
    lattice: Lattice,
    weights: Float[np.ndarray, "pilots rays"] | None = None,
) -> PilotRays:
    return PilotRays(
        ys, [], lattice, *StepFinder(job, ys, slack, transport, lattice, weights).find()
    )

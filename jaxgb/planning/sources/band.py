"""The frequencies that a source's lattice must support, and the step that resolves them.

The lattice is the set of points (direction, time) on the rays that each carry one Gaussian.
"""

from typing import NamedTuple

import numpy as np

from ...pipeline.checks import CUTOFF

# The longest step, in Gaussian widths. It is for rays so faint that they barely contribute.
_MAX_STEP_WIDTHS = 2.4


class Band(NamedTuple):
    """What the lattice must support: the `lowest` to the `highest` angular frequency, to `tol`."""

    lowest: float
    highest: float
    tol: float

    @property
    def cutoff(self) -> float:
        """The log of the height (relative amplitude) below which a Gaussian is left out."""
        return float(np.log(CUTOFF * self.tol))

    def step(self, height: np.ndarray | float = 1.0) -> np.ndarray:
        """Return the step h, in widths, at which Gaussians of this height alias by `tol`.

        It solves 2·height·exp(−2π²/h²) = tol.
        """
        min_ratio = np.exp(2 * (np.pi / _MAX_STEP_WIDTHS) ** 2)
        ratio = np.maximum(2 * height / self.tol, min_ratio)
        return np.pi * np.sqrt(2 / np.log(ratio))

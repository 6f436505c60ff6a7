"""The frequencies that a source's lattice must serve, and the step that resolves them."""

from typing import NamedTuple

import numpy as np

from ...pipeline.checks import CUTOFF

# The longest step, in widths: that of a ray so faint that it is only just heard.
_LONGEST_STEP = 2.4


class Band(NamedTuple):
    """What the lattice must serve: the `lowest` and the `highest` angular frequency, to `tol`."""

    lowest: float
    highest: float
    tol: float

    @property
    def cutoff(self) -> float:
        return float(np.log(CUTOFF * self.tol))

    def step(self, height: np.ndarray | float = 1.0) -> np.ndarray:
        """The step, in widths, at which Gaussians of this height alias by `tol`."""
        least = np.exp(2 * (np.pi / _LONGEST_STEP) ** 2)
        return np.pi * np.sqrt(2 / np.log(np.maximum(2 * height / self.tol, least)))

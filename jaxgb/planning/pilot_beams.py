"""The pilots' beams, and how high each stands in each region. A sum is sized from these alone."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..beams.superposition import BeamTransport, Superposition
from ..model.job import Job
from ..model.windows import AbstractWindow
from ..numerics.points import cell_centres
from ..summation.gaussians import Envelope, envelope, level_in
from ..summation.regions import Regions
from .nodes import sample_window
from .pilot_rays import PilotRays
from .regions import boxes, over_time

# Points per axis, and pilots, from which the usual |u| under a window is found. It enters the
# sizes through a logarithm, so a rough value serves.
_PROBES, _PROBED_PILOTS = {1: 32, 2: 8, 3: 4}, 12
# The usual |u| of a field, over the largest amplitude: that of a pulse, averaged over its width.
_FIELD_LEVEL = 0.3
# A window that sees less than this share of the largest amplitude counts as not reached.
_FAINTEST = 1e-4


class PilotBeams(NamedTuple):
    """One pilot's beams, and half the extent of the cell of rays that each stands for."""

    beams: Superposition
    envelopes: Envelope
    cell: Float[np.ndarray, "n times rays"]


class Measured(NamedTuple):
    """All that the pilots tell of a sum. `levels` are those of `Regions`, over each ray's cell."""

    rays: PilotRays
    pilots: list[PilotBeams]
    regions: Regions
    levels: Float[np.ndarray, "pilots regions times rays"]


def measure(
    job: Job, transport: BeamTransport, rays: PilotRays, peak: float, cell: float = 0
) -> Measured:
    """`peak` is the largest |u| of the data. `cell` is for rays that have no neighbours."""
    pilots, bounds = [], boxes(job)
    for fan in rays.fans:
        with np.errstate(all="ignore"):
            beams = transport.superpose(fan, rays.lattice)
        pilots.append(
            PilotBeams(beams, envelope(beams.gaussians), rays.cell(fan.rays.position) + cell)
        )
    squares = [_mean_square(w, pilots) for w in job.windows] or [[(_FIELD_LEVEL * peak) ** 2]]
    level = np.log(np.maximum(over_time(job, np.array(squares)), (_FAINTEST * peak) ** 2)) / 2
    regions = Regions.of(bounds, level)
    levels = np.array([regions.levels(pilot.envelopes, pilot.cell[:, None]) for pilot in pilots])
    return Measured(rays, pilots, regions, levels)


def _mean_square(window: AbstractWindow, pilots: list[PilotBeams]) -> Float[np.ndarray, " times"]:
    """Roughly, |u|² averaged under the window and over the pilots."""
    x = cell_centres(window.bounds, _PROBES[window.dim]).reshape(-1, window.dim)
    weight = abs(sample_window(window, x)) + 1e-30
    x, squares = x.T[:, :, None, None], []
    for pilot in pilots[:: len(pilots) // _PROBED_PILOTS + 1]:
        spread = jax.tree.map(lambda a: a[..., None, :, :], pilot.envelopes)
        level = level_in(spread, x, pilot.cell[:, None]).max(2)
        squares.append(weight @ np.exp(2 * level.astype(float)) / weight.sum())
    return np.mean(squares, 0)

"""The Gaussian beams of the pilot rays, and how high each stands in each region of the job.

A sum of beams is sized from these alone. A beam's height is its amplitude, and its level is the log
of that. Heights are relative to the typical |u| in a region, since `tol` is.

Pilot rays are a coarse fan at each pilot, a sample value of y from which array sizes are planned.
"""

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

# Points per axis, by dimension, from which the typical |u| under a window is found. It enters the
# sizes through a logarithm, so a rough value is enough.
_PROBES_PER_AXIS = {1: 32, 2: 8, 3: 4}
# For the same reason, at most this many pilots are probed.
_MAX_PROBED_PILOTS = 12
# This keeps the mean defined for a window that is zero at every probe.
_TINY_WEIGHT = 1e-30
# The typical |u| of a field, over the largest amplitude: that of a pulse, averaged over its width.
_TYPICAL_FIELD_FRACTION = 0.3
# A window that sees less than this fraction of the largest amplitude counts as not reached.
_MIN_AMPLITUDE = 1e-4


class PilotBeams(NamedTuple):
    """One pilot's beams.

    Attributes:
        beams: The Gaussians on its rays.
        envelopes: Their moduli.
        cell: The half-width, on each axis, of the cell of rays that each beam stands for.
    """

    beams: Superposition
    envelopes: Envelope
    cell: Float[np.ndarray, "n times rays"]


class PilotMeasurements(NamedTuple):
    """All that the pilots show about a sum of beams.

    Attributes:
        rays: The pilot rays.
        pilots: The beams of each pilot.
        regions: The boxes of the job, and the log of the typical |u| in each.
        levels: An upper bound on the log height of any beam from each ray's cell in each region,
            over the typical |u| there.
    """

    rays: PilotRays
    pilots: list[PilotBeams]
    regions: Regions
    levels: Float[np.ndarray, "pilots regions times rays"]


def measure(
    job: Job, transport: BeamTransport, rays: PilotRays, peak: float, cell: float = 0
) -> PilotMeasurements:
    """Form the pilots' beams, and measure them in each region.

    Args:
        job: The windows or the points.
        transport: What makes Gaussians of the rays.
        rays: The pilot rays.
        peak: The largest |u| of the data.
        cell: A half-width that is added to each ray's cell, for rays that have no neighbours to
            show its size.
    """
    pilots = []
    for fan in rays.fans:
        with np.errstate(all="ignore"):
            beams = transport.superpose(fan, rays.lattice)
        half_cell = rays.cell(fan.rays.position) + cell
        pilots.append(PilotBeams(beams, envelope(beams.gaussians), half_cell))

    if job.windows:
        mean_squares = np.array([_mean_square(window, pilots) for window in job.windows])
    else:
        mean_squares = np.array([[(_TYPICAL_FIELD_FRACTION * peak) ** 2]])
    # A job that averages over time has one result, so `over_time` gives it one mean for all times.
    typical_square = np.maximum(over_time(job, mean_squares), (_MIN_AMPLITUDE * peak) ** 2)
    regions = Regions.of(boxes(job), np.log(typical_square) / 2)
    # The cells get an axis for the regions: (n, 1, times, rays).
    levels = np.array([regions.levels(pilot.envelopes, pilot.cell[:, None]) for pilot in pilots])
    return PilotMeasurements(rays, pilots, regions, levels)


def _mean_square(window: AbstractWindow, pilots: list[PilotBeams]) -> Float[np.ndarray, " times"]:
    """Estimate |u|², averaged under the window and over the pilots, from the highest beams."""
    probes = cell_centres(window.bounds, _PROBES_PER_AXIS[window.dim]).reshape(-1, window.dim)
    weight = abs(sample_window(window, probes)) + _TINY_WEIGHT
    # The probes and the beams broadcast to (probes, times, rays).
    x = probes.T[:, :, None, None]
    stride = len(pilots) // _MAX_PROBED_PILOTS + 1
    mean_squares = []
    for pilot in pilots[::stride]:
        envelopes = jax.tree.map(lambda leaf: leaf[..., None, :, :], pilot.envelopes)
        # `level_in` is an upper bound on each beam's log height within a cell's half-width of the
        # probe. The maximum is over the rays.
        log_height = level_in(envelopes, x, pilot.cell[:, None]).max(2)
        mean_squares.append(weight @ np.exp(2 * log_height.astype(float)) / weight.sum())
    return np.mean(mean_squares, 0)

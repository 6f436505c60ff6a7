"""The grid on which each wave's data is sampled, to be split into packets."""

import numpy as np

from ...launch.packet_data import BYTES_PER_SAMPLE, SIDE_MULTIPLE, Samples
from ...model.job import Job
from ...model.problem import Wave
from ...runtime.checks import as_leaf
from ...runtime.memory import require_memory
from ..content import Content

# No packet is launched with fewer radians than this to its width: it would spread at once.
MIN_LAUNCHED_RADIANS = 1.0
# The packets that matter lie within this many radians a width of the data's band of wave vectors.
# Their aliases lie as far outside it, where a packet's spectrum has fallen to 4e-5.
_PACKET_BAND = 4.5


def sampling_grid(job: Job, k: int, content: Content, *, tol: float, width: float) -> Samples:
    """Return the grid for wave k.

    A `GriddedWave` keeps its own. A `Wave` gets one that resolves its band and a packet of this
    `width`, once the carrier at the band's centre is divided out.
    """
    wave = job.problem.waves[k]
    box = content.box
    if isinstance(wave, Wave):
        sides = np.ptp(box, axis=1)
        band_widths = np.ptp(content.band, axis=1) + 2 * _PACKET_BAND / width
        counts = SIDE_MULTIPLE * np.ceil(band_widths * sides / (2 * np.pi * SIDE_MULTIPLE))
        spacing = sides / counts
        origin = box[:, 0] + spacing / 2
        carrier = content.band.mean(1)
    else:
        counts = wave.shape
        spacing = wave.spacing
        origin = wave.origin
        carrier = 0 * box[:, 0]
    size = np.prod(counts, dtype=float)
    require_memory(BYTES_PER_SAMPLE * size, f"Wave {k} on {size:,.0f} points", "Use a larger eps.")
    negligible_amplitude = np.sqrt(tol) * content.peak
    min_wavenumber = MIN_LAUNCHED_RADIANS / width
    leaves = (origin, spacing, carrier, job.eps, negligible_amplitude, min_wavenumber)
    return Samples(job.problem, k, tuple(map(int, counts)), *map(as_leaf, leaves))

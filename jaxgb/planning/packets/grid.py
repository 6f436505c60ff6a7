"""The grid on which each wave's data is sampled, to be split into packets."""

import numpy as np

from ...launch.packet_data import BYTES_PER_SAMPLE, SIDE_MULTIPLE, Samples
from ...model.job import Job
from ...model.problem import Wave
from ...runtime.checks import as_leaf
from ...runtime.memory import require_memory
from ..content import Content

# No packet is sent with fewer radians than this to its width: it would spread at once.
LOWEST = 1.0
# The packets that matter lie within this many radians a width of the data's band. Their aliases lie
# as far outside it, where a packet's spectrum has fallen to 4e-5.
_PACKET_BAND = 4.5


def sampling_grid(job: Job, k: int, content: Content, tol: float, width: float) -> Samples:
    """The grid for wave k. A phase gets one that also resolves a packet of this `width`."""
    wave, box = job.problem.waves[k], content.box
    if isinstance(wave, Wave):
        widths = np.ptp(content.band, axis=1) + 2 * _PACKET_BAND / width
        counts = SIDE_MULTIPLE * np.ceil(widths * np.ptp(box, axis=1) / (2 * np.pi * SIDE_MULTIPLE))
        spacing, carrier = np.ptp(box, axis=1) / counts, content.band.mean(1)
        origin = box[:, 0] + spacing / 2
    else:
        counts, spacing, origin, carrier = wave.shape, wave.spacing, wave.origin, 0 * box[:, 0]
    size = np.prod(counts, dtype=float)
    require_memory(BYTES_PER_SAMPLE * size, f"Wave {k} on {size:,.0f} points", "Use a larger eps.")
    leaves = origin, spacing, carrier, job.eps, np.sqrt(tol) * content.peak, LOWEST / width
    return Samples(job.problem, k, tuple(map(int, counts)), *map(as_leaf, leaves))

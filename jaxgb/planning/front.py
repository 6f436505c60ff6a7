"""The widths of frozen beams from a wave front, and their pilots."""

import numpy as np

from ..beams.front import FrontTransport
from ..model.job import Job
from ..runtime.checks import as_leaf
from .beam_sum import shoot_beams
from .pilot_rays import PilotRays
from .survey import survey

# β, in slownesses per scale of the amplitude. Wider beams blur more; narrower ones cost more, and
# tend to geometrical optics, which fails at caustics.
_NARROWNESS = 0.5


def shoot_front(
    job: Job, ys: np.ndarray, slack: float, tol: float
) -> tuple[FrontTransport, PilotRays]:
    extents, launch = survey(job, ys, tol)
    beta = _NARROWNESS * max(extent.slowness / extent.scale for extent in extents) or 1.0
    scales = job.eps, np.sqrt(job.eps / beta), min(extent.scale for extent in extents)
    transport = FrontTransport(launch, *map(as_leaf, job.choices.setdefault("front", scales)))
    return transport, shoot_beams(job, ys, slack, transport, extents, step=0)

"""The width of frozen beams that start from a wave front, and their pilot rays.

Pilot rays are a coarse fan at each pilot, a sample value of y from which array sizes are planned.
"""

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
    job: Job, ys: np.ndarray, safety_factor: float, tol: float
) -> tuple[FrontTransport, PilotRays]:
    """Choose the beams' width √(ε/β), and return their transport and the rays of the pilots."""
    extents, launch = survey(job, ys, tol)
    # Data that is zero has no slowness, and any β will do for it.
    beta = _NARROWNESS * max(extent.slowness / extent.scale for extent in extents) or 1.0
    proposed = (job.eps, np.sqrt(job.eps / beta), min(extent.scale for extent in extents))
    # A later plan of this job keeps the first one's choice, so that it solves the same model.
    eps, width, scale = job.choices.setdefault("front", proposed)
    transport = FrontTransport(launch, as_leaf(eps), as_leaf(width), as_leaf(scale))
    return transport, shoot_beams(job, ys, safety_factor, transport, extents, step=0)

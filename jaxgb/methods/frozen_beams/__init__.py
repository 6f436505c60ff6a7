"""Frozen beams: narrow, separable Gaussians on the rays."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ...model.job import Job
from ...planning.beam_sum import plan_sum
from ...planning.plan import Plan
from ...planning.survey import survey
from ...runtime.checks import as_leaf
from ..base import Method, tolerance
from ..full_wave import FullWave
from .transport import FrozenTransport

# β, in slownesses per scale of the amplitude. Wider beams blur more; narrower ones cost more, and
# tend to geometrical optics, which fails at caustics.
_NARROWNESS = 0.5


@dataclass(frozen=True, kw_only=True)
class FrozenBeams(Method):
    """Narrow, separable Gaussians on the rays. Q is within O(ε²) of the wave equation's.

    Widths and lattice come from the problem's own scales, so any consistent units serve.

    Args:
        tol: The error of discretising the beam integral, relative to the size of Q over the
            inputs: by default 1e-5 in float64 and 1e-3 in float32.
    """

    tol: float | None = None

    @property
    def better(self) -> Method:
        return FullWave()

    def plan(self, job: Job, pilots: Float[np.ndarray, "pilots N"], slack: float) -> Plan:
        extents, launch = survey(job, pilots, tolerance(self.tol, 1e-5))
        beta = _NARROWNESS * max(extent.slowness / extent.scale for extent in extents) or 1.0
        scales = job.eps, np.sqrt(job.eps / beta), min(extent.scale for extent in extents)
        transport = FrozenTransport(launch, *map(as_leaf, scales))
        return plan_sum(job, pilots, slack, transport, extents, step=0)

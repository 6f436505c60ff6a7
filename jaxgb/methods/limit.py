"""The ε → 0 limit, Q⁰ = Σ over the waves of ∫ |A0(z)·c(q)/c(z)|² ψ(q) dz."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ..beams.energy import EnergyTransport
from ..model.failures import Unsupported
from ..model.job import Job
from ..pipeline.plan import Plan
from ..planning.energy_sum import plan_energy
from ..planning.nodes import window_bandwidth
from ..planning.pilot_rays import shoot_pilots
from ..planning.smoothing import with_smooth_tables
from ..planning.sources.domain import survey_domain
from ..planning.sources.energy import plan_source_energy
from ..planning.survey import survey
from ..planning.tolerances import for_derivatives, tolerance
from ..planning.water import require_wet_data
from ..runtime.checks import as_leaf
from .base import Method
from .full_wave import FullWave

_INSTEAD = "Use `FrozenBeams()`."


@dataclass(frozen=True, kw_only=True)
class Rays(Method):
    """The ε → 0 limit of Q, at a cost that does not depend on ε. It has no field.

    For a `Source` it is the incoherent Q: the intensities of the rays and of the sources add up.

    It needs smooth windows, and refuses waves that meet in a window with equal slowness, as the
    halves of two-way data do at early times: their interference does not vanish in the limit.

    Args:
        tol: The error of the integral over the rays, relative to the size of Q over the inputs:
            by default 1e-6 in float64, or 1e-4 with boundaries or a source in 3D, and 1e-3 in
            float32.
    """

    tol: float | None = None

    @property
    def better(self) -> Method:
        return FullWave()

    def plan(self, job: Job, pilots: Float[np.ndarray, "pilots N"], slack: float) -> Plan:
        if not job.windows:
            raise Unsupported(f"`Rays()` is the limit of Q, and has no field. {_INSTEAD}")
        job = with_smooth_tables(job, pilots[0], has_wave=job.problem._has_sources)
        dear = job.problem.boundaries or job.problem._has_sources and job.problem.dim == 3
        tol = for_derivatives(tolerance(self.tol, 1e-4 if dear else 1e-6), job.derivatives)
        if job.problem._has_sources:
            # For its checks: a window that float32 cannot resolve would pass for a rough one.
            survey_domain(job, pilots)
        spectra = [window_bandwidth(window, tol) for window in job.windows]
        if any(spectrum is None for spectrum in spectra):
            raise Unsupported(
                "`Rays()` needs smooth windows that vanish at the edge of their support, such as "
                f"`Bump`: rays that cross an edge make Q jump. {_INSTEAD}"
            )
        if job.problem._has_sources:
            return plan_source_energy(job, pilots, slack, tol, np.array(spectra))
        require_wet_data(job, pilots)
        extents, launch = survey(job, pilots, tol, oscillates=False)
        # The far end of ψ's spectrum is only `tol` high, so a quarter of the way there will do.
        transport = EnergyTransport(launch, as_leaf(np.max(np.array(spectra)) / 4))
        rays = shoot_pilots(job, pilots, slack, transport, extents)
        return plan_energy(job, slack, transport, rays, np.array(spectra))

"""The ε → 0 limit, Q⁰ = Σ over the waves of ∫ |A0(z)·c(q)/c(z)|² ψ(q) dz.

`base` says what a job, a plan and the pilots are.
"""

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
from ..planning.water import require_data_in_water
from ..runtime.checks import as_leaf
from .base import Method
from .full_wave import FullWave

# The default `tol` in float64.
_DEFAULT_TOL = 1e-6
# The default with boundaries, or for a source in 3D, where each digit costs many more rays.
_DEFAULT_COSTLY_TOL = 1e-4
# The far end of a window's spectrum is only `tol` high, so the rays need to resolve only its
# bandwidth divided by this.
_BANDWIDTH_DIVISOR = 4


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

    def plan(self, job: Job, pilots: Float[np.ndarray, "pilots N"], safety_factor: float) -> Plan:
        if not job.windows:
            raise Unsupported("`Rays()` is the limit of Q, and has no field. Use `FrozenBeams()`.")
        has_sources = job.problem._has_sources
        job = with_smooth_tables(job, pilots[0], has_wave=has_sources)
        is_costly = job.problem.boundaries or (has_sources and job.problem.dim == 3)
        default_tol = _DEFAULT_COSTLY_TOL if is_costly else _DEFAULT_TOL
        tol = for_derivatives(tolerance(self.tol, default_tol), job.derivatives)
        if has_sources:
            # This is called for its checks. Without them, a window that float32 cannot resolve
            # would be reported as a rough one.
            survey_domain(job, pilots)
        bandwidths = _window_bandwidths(job, tol)
        if has_sources:
            return plan_source_energy(job, pilots, safety_factor, tol, bandwidths)

        require_data_in_water(job, pilots)
        extents, launch = survey(job, pilots, tol, oscillates=False)
        transport = EnergyTransport(launch, as_leaf(np.max(bandwidths) / _BANDWIDTH_DIVISOR))
        rays = shoot_pilots(job, pilots, safety_factor, transport, extents)
        return plan_energy(job, safety_factor, transport, rays, bandwidths)


def _window_bandwidths(job: Job, tol: float) -> Float[np.ndarray, "windows n"]:
    """Return the bandwidth of each window along each axis, and refuse a window that is rough."""
    bandwidths = [window_bandwidth(window, tol) for window in job.windows]
    if any(bandwidth is None for bandwidth in bandwidths):
        raise Unsupported(
            "`Rays()` needs smooth windows that vanish at the edge of their support, such as "
            "`Bump`: rays that cross an edge make Q jump. Use `FrozenBeams()`."
        )
    return np.array(bandwidths)

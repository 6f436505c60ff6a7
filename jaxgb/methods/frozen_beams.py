"""Frozen beams: round Gaussians of one width, on the rays of a wave front or of phase space.

Q is the observable ∫|u|²ψ dx, for a window ψ. `base` says what a job, a plan and the pilots are.
"""

import contextlib
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ..model.job import Job
from ..pipeline.plan import Plan
from ..planning.beam_sum import plan_sum
from ..planning.front import shoot_front
from ..planning.packets.field import plan_phase_space
from ..planning.smoothing import with_smooth_tables
from ..planning.sources.field import plan_sources
from ..planning.sources.intensity import plan_ray_intensity
from ..planning.tolerances import tolerance
from ..runtime.checks import refuse_traced, warn
from .base import Method
from .full_wave import FullWave

# The default `tol` in float64 for beams from a wave front, and from phase space in 1D. It keeps the
# discretisation below the beams' own error.
_DEFAULT_TOL = 1e-5
# The default for beams from phase space in 2D and 3D. Their number grows as log(1/tol)²ⁿ, and
# their own error is above this.
_DEFAULT_PHASE_SPACE_TOL = 1e-3


@dataclass(frozen=True, kw_only=True)
class FrozenBeams(Method):
    """Narrow, separable Gaussians on the rays, for any smooth medium and any data.

    While a wave diffracts little, one beam for each point of its front makes Q right to O(ε²).
    Otherwise, and for a `GriddedWave`, beams start from every position and wave vector that the
    data holds. That is O(ε) from the wave equation however the wave diffracts, and warns if its
    own estimate of that error is large. The choice is made in `qoi`, so Q stays smooth in y.

    A `Source`'s beams start in every direction, and in 2D, if the medium focuses, from phase space.

    Widths and lattice come from the problem's own scales, so any consistent units work.

    Args:
        tol: The error of discretising the beam integral, relative to the size of Q over the
            inputs: by default 1e-5 in float64 on a front or in 1D, and otherwise 1e-3. For a
            source it is relative to the field without bounces: 1e-5 in 2D, 1e-4 in 3D, 1e-3 for
            traces or for Q in a sea, and 3e-3 for its field.
        phase_space: True starts the beams from phase space, and False from the wave's front or the
            source's position. By default the choice is made as described above.
    """

    tol: float | None = None
    phase_space: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        refuse_traced(phase_space=self.phase_space)
        if self.phase_space not in (None, True, False):
            raise TypeError(f"`phase_space` must be True, False or None, not {self.phase_space!r}.")

    @property
    def better(self) -> Method:
        return FullWave()

    def plan(self, job: Job, pilots: Float[np.ndarray, "pilots N"], safety_factor: float) -> Plan:
        if not self.phase_space:
            # There is such a plan only if the job can be done with the rays' intensities alone.
            intensity_plan = plan_ray_intensity(job, pilots, safety_factor, self.tol)
            if intensity_plan:
                return intensity_plan
        job = with_smooth_tables(job, pilots[0])
        if job.problem._has_sources:
            return plan_sources(job, pilots, safety_factor, self.tol, self.phase_space)
        return self._plan_initial_data(job, pilots, safety_factor)

    def _plan_initial_data(
        self, job: Job, pilots: Float[np.ndarray, "pilots N"], safety_factor: float
    ) -> Plan:
        """Choose between beams from the wave's front and from phase space, and plan them.

        The choice is recorded in `job.choices`, so that a later plan of the same job repeats it
        and Q stays smooth in y.
        """
        problem = job.problem
        front_is_required = self.phase_space is not None and not self.phase_space
        if problem.boundaries and front_is_required:
            raise ValueError(
                "`phase_space=False` starts beams from a wave's front, but a boundary breaks the "
                "front apart. Leave `phase_space` out."
            )
        if problem.gridded and front_is_required:
            raise ValueError("A `GriddedWave` has no front to start from. Leave `phase_space` out.")

        default_tol = _DEFAULT_TOL if problem.dim == 1 else _DEFAULT_PHASE_SPACE_TOL
        phase_space_tol = tolerance(self.tol, default_tol)
        phase_space = job.choices.get("phase_space", self.phase_space)
        if problem.gridded or problem.boundaries or phase_space:
            job.choices["phase_space"] = True
            return plan_phase_space(job, pilots, safety_factor, phase_space_tol)

        transport, rays = shoot_front(job, pilots, safety_factor, tolerance(self.tol, _DEFAULT_TOL))
        diffracts = transport.diffracts(rays.fans, rays.lattice)
        if diffracts and phase_space is None:
            # Beams from phase space may not fit in memory where those from the front do.
            with contextlib.suppress(MemoryError):
                plan = plan_phase_space(job, pilots, safety_factor, phase_space_tol)
                job.choices["phase_space"] = True
                return plan
        job.choices["phase_space"] = False
        if diffracts:
            warn(
                "The wave diffracts too strongly for frozen beams from its front, so Q may be off "
                "by tens of percent. Raise the frequency, widen the packet, or use `FullWave()`. "
                "`FrozenBeams(phase_space=True)` follows it, if that fits in memory."
            )
        return plan_sum(job, safety_factor, transport, rays)

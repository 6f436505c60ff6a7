"""The reference method, which solves the wave equation directly with a solver from `direct/`.

`base` says what a job, a plan and the pilots are.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ..direct.helmholtz import plan_helmholtz
from ..direct.spectral.planner import plan_spectral
from ..model.job import Job
from ..pipeline.plan import Plan
from ..planning.tolerances import tolerance
from .base import Method

# The default `tol` in float64. It is far below the error of the methods that this one validates.
_DEFAULT_TOL = 1e-6


@dataclass(frozen=True, kw_only=True)
class FullWave(Method):
    """The wave equation solved directly, to validate the other methods.

    The method is Fourier in space, on a periodic box that holds the waves until the last time, and
    Chebyshev in time. A one-way wave evolves by exp(−i·direction·t·√(−c²Δ)). The cost grows as
    ε^−(n+1) where the waves bend, and more slowly where they keep their direction. The data and
    the medium may have kinks, which are costly, but no jumps.

    Where a support cuts an amplitude that has not decayed, the cut is rounded off, and the faint
    waves that a sharp edge would shed are left out. If the rounded part reaches a window, or the
    shed waves would bring it 100·tol of the energy, the job is refused. For a field, a warning is
    given if the rounded part reaches the points.

    A `GriddedWave` is the band-limited function through its samples. Where the array cuts it, the
    edge is rounded over about a wavelength, with a warning if that takes 1% of the energy.

    For sources it solves Helmholtz's equation, to about 1e-4: by the convergent Born series in free
    space, and by integration over wavenumbers in a sea that does not vary with range.

    Args:
        tol: The error in Q, relative to the energy ∫|u|² dx of all the waves: by default 1e-6 in
            float64 and 1e-3 in float32. A field is good to about 10·tol of its peak if the data and
            the medium are smooth, and to √tol in L² if they have kinks.
    """

    tol: float | None = None

    # Its grid is sized to the waves exactly, and a whole range of y would make that far larger.
    _plans_ranges_cheaply = False

    def plan(self, job: Job, pilots: Float[np.ndarray, "pilots N"], safety_factor: float) -> Plan:
        problem = job.problem
        tol = tolerance(self.tol, _DEFAULT_TOL)
        if problem._has_sources or problem.boundaries:
            return plan_helmholtz(job, pilots, safety_factor, tol)
        return plan_spectral(job, pilots, safety_factor, tol)

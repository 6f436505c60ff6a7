"""The parabolic equation, for a sea that varies with range.

`base` says what a job, a plan and the pilots are.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ..direct.parabolic.planner import plan_parabolic
from ..model.job import Job
from ..pipeline.plan import Plan
from ..planning.tolerances import tolerance
from .base import Method
from .full_wave import FullWave

# The default `tol`. An error of this size in the field is about 0.02 dB of transmission loss.
_DEFAULT_TOL = 2e-3


@dataclass(frozen=True, kw_only=True)
class Parabolic(Method):
    """The wide-angle parabolic equation, for sources in a two-dimensional sea.

    It marches the field outward in range, so it has diffraction, caustics, shadows and head waves,
    but no backscatter. The speed, the attenuation, the boundaries' depths and their fluid materials
    may all vary with range. Its cost grows as the frequency squared.

    It warns of slopes over 20°, and of receivers more than 65° above or below a source, or within a
    wavelength of its range. There only the direct wave and its first images are given. It refuses
    shear, tables of reflection coefficients and three dimensions.

    Args:
        tol: The error of the steps in range and depth, relative to the field in L²: by default
            2e-3. A slope is a staircase, which leaves about √tol/2 instead.
    """

    tol: float | None = None

    @property
    def better(self) -> Method:
        return FullWave()

    def plan(self, job: Job, pilots: Float[np.ndarray, "pilots N"], safety_factor: float) -> Plan:
        return plan_parabolic(job, pilots, safety_factor, tolerance(self.tol, _DEFAULT_TOL))

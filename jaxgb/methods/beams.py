"""Gaussian beams, the paper's method for initial data in free space.

`base` says what a job, a plan and the pilots are.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ..beams.first_order import GaussianTransport
from ..beams.higher_order import TaylorTransport
from ..model.failures import Unsupported
from ..model.job import Job
from ..pipeline.plan import Plan
from ..planning.beam_sum import plan_sum, shoot_beams
from ..planning.smoothing import with_smooth_tables
from ..planning.survey import survey
from ..planning.tolerances import tolerance
from ..planning.validity.beams import check_width
from ..runtime.checks import as_leaf, integer, positive
from .base import Method
from .frozen_beams import FrozenBeams
from .full_wave import FullWave

# The default `tol` in float64, which keeps the discretisation far below the beams' own error.
_DEFAULT_TOL = 1e-6
# The equations for a beam's Taylor coefficients are implemented up to this order.
_MAX_ORDER = 3


@dataclass(frozen=True, kw_only=True)
class Beams(Method):
    """Gaussian beams, whose field is within O(ε^(order/2)) of the wave equation's.

    Args:
        order: The order of the beams: 1, 2 or 3.
        width: A beam starts as exp(−|x − z|²/(2·width²)). The default is √ε, which suits
            dimensionless problems only.
        spacing: The distance between beams, in widths. 1.0 is the paper's. By default it is what
            `tol` needs. A spacing of your own is not checked against `tol`.
        tol: The error of discretising the beam integral, relative to the size of Q over the
            inputs: by default 1e-6 in float64 and 1e-3 in float32.
    """

    order: int = 1
    width: float | None = None
    spacing: float | None = None
    tol: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if integer("order", self.order, 1) > _MAX_ORDER:
            raise ValueError(f"`order` must be 1, 2 or 3, but it is {self.order}.")
        for name in ("width", "spacing"):
            value = getattr(self, name)
            if value is not None:
                vars(self)[name] = positive(name, value)

    @property
    def better(self) -> Method:
        return FrozenBeams() if self.order == 1 else FullWave()

    def plan(self, job: Job, pilots: Float[np.ndarray, "pilots N"], safety_factor: float) -> Plan:
        if job.problem._has_sources or job.problem.boundaries:
            raise Unsupported(
                "`Beams()` is the paper's method for initial data in free space. For sources or "
                "boundaries, use `FrozenBeams()`."
            )
        job = with_smooth_tables(job, pilots[0])
        extents, launch = survey(job, pilots, tolerance(self.tol, _DEFAULT_TOL))
        width = self.width or np.sqrt(job.eps)
        check_width(width, job.eps, extents)
        if self.order > 1:
            transport = TaylorTransport(launch, as_leaf(job.eps), as_leaf(width), self.order)
        else:
            transport = GaussianTransport(launch, as_leaf(job.eps), as_leaf(width))
        # A step of zero leaves the choice to the planner, which derives it from `tol`.
        lattice_step = (self.spacing or 0) * width
        rays = shoot_beams(job, pilots, safety_factor, transport, extents, lattice_step)
        return plan_sum(job, safety_factor, transport, rays, lattice_step)

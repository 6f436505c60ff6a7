"""Gaussian beams: the paper's method."""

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


@dataclass(frozen=True, kw_only=True)
class Beams(Method):
    """Gaussian beams, whose field is within O(ε^(order/2)) of the wave equation's.

    Args:
        order: 1, 2 or 3.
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
        if integer("order", self.order, 1) > 3:
            raise ValueError(f"`order` must be 1, 2 or 3, but it is {self.order}.")
        for name in ("width", "spacing"):
            if (value := getattr(self, name)) is not None:
                vars(self)[name] = positive(name, value)

    @property
    def better(self) -> Method:
        return FrozenBeams() if self.order == 1 else FullWave()

    def plan(self, job: Job, pilots: Float[np.ndarray, "pilots N"], slack: float) -> Plan:
        if job.problem._has_sources or job.problem.boundaries:
            raise Unsupported(
                "`Beams()` is the paper's method for initial data in free space. For sources or "
                "boundaries, use `FrozenBeams()`."
            )
        job = with_smooth_tables(job, pilots[0])
        extents, launch = survey(job, pilots, tolerance(self.tol, 1e-6))
        width = self.width or np.sqrt(job.eps)
        check_width(width, job.eps, extents)
        given = launch, as_leaf(job.eps), as_leaf(width)
        beams = TaylorTransport(*given, self.order) if self.order > 1 else GaussianTransport(*given)
        step = (self.spacing or 0) * width
        rays = shoot_beams(job, pilots, slack, beams, extents, step)
        return plan_sum(job, slack, beams, rays, step)

"""Gaussian beams: the paper's method."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Array, Float

from ..runtime.checks import integer, positive, warn
from .base import Job, Method, Plan, tolerance
from .frozen_beams import FrozenBeams
from .full_wave import FullWave
from .higher_order import TaylorCarrier
from .rays.flow import Schedule
from .rays.lattice import Lattice
from .rays.launch import Start
from .rays.pilot import as_leaf, peak_of
from .rays.survey import Extent, survey
from .rays.tracer import root, trace_frame
from .small import determinant, inverse, product, reciprocal
from .summation.gaussians import Superposition
from .summation.planner import plan_sum
from .thawed import ThawedCarrier


class FirstOrderCarrier(ThawedCarrier):
    """M = P·Z⁻¹ and a = A0·c(q)/c(z)/√det Z, which solve the paper's equations for M and a."""

    @property
    def bytes_per_ray(self) -> int:
        return 120 * self.problem.dim**2 + 200

    def carry(
        self, y: Float[Array, " N"], start: Start, lattice: Lattice, steps: Schedule
    ) -> tuple[Superposition, Array, Array]:
        kick = self.eps / self.width**2
        rays, frame = trace_frame(self.problem, y, start, steps, self.wavenumber(start), kick)
        tube = root(determinant(frame.spread), frame.turned)
        spreading = rays.speed / start.speed[None] * reciprocal(tube)
        hessian = product(frame.tilt, inverse(frame.spread))
        amplitude = (start.amplitude[None] * spreading)[None]
        beams = self.superpose(
            start, lattice, rays.position, rays.slowness, hessian, amplitude, spreading
        )
        return beams, rays.speed, rays.error


@dataclass(frozen=True, kw_only=True)
class Beams(Method):
    """Gaussian beams, whose field is within O(ε^(order/2)) of the wave equation's.

    Args:
        order: 1, 2 or 3.
        width: A beam starts as exp(−|x − z|²/(2·width²)). The default is √ε, which suits
            dimensionless problems only.
        spacing: The distance between beams, in widths. 1.0 is the paper's. By default it is what
            `tol` needs.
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
        extents, tol = survey(job, pilots, tolerance(self.tol, 1e-6))
        width = self.width or np.sqrt(job.eps)
        _check_width(width, job.eps, extents)
        given = job.problem, tol, peak_of(extents), as_leaf(job.eps), as_leaf(width)
        carrier = (
            FirstOrderCarrier(*given) if self.order == 1 else TaylorCarrier(*given, self.order)
        )
        return plan_sum(job, pilots, slack, carrier, extents, self.spacing and self.spacing * width)


def _check_width(width: float, eps: float, extents: list[Extent]) -> None:
    """A beam must be narrow against the amplitude, which it blurs, yet hold some oscillations."""
    variation = max(extent.variation.max() for extent in extents)
    wavenumber = max(extent.slowness for extent in extents) / eps
    if not variation * wavenumber > 0:
        return
    cure = (
        f"Try `Beams(width={0.5 / np.sqrt(variation * wavenumber):.2g})`, or `FrozenBeams()`, "
        "which picks its own. The default width √ε suits dimensionless problems only."
    )
    if width * variation > 1.25:
        warn(
            f"The beams' width {width:.3g} is not small against the amplitude's scale "
            f"{1 / variation:.3g}, so they blur the wave. {cure}"
        )
    elif width * wavenumber < 1:
        warn(
            f"The beams' width {width:.3g} is small against the wavelength "
            f"{2 * np.pi / wavenumber:.3g}, so they spread at once. {cure}"
        )

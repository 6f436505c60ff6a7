"""Transports for rays that are only plotted: those of initial data, and those of point sources.

Neither makes Gaussians. Each carries `PathLabels`, which say where a ray came from and where it
meets a caustic.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..launch.lattice import Cells
from ..launch.point import SourceRays, start_from_points
from ..launch.start import Start
from ..numerics.matrices import AnyArray, determinant
from ..rays.adaptive_steps import Limits
from ..rays.equations import Equations, Rays, rows_of
from ..rays.even_steps import Schedule
from ..scene.medium import Medium
from ..scene.sources import pattern_at, patterns_of, strengths
from .frames import Bundle, RaysAtTimes, start_beams, whole_frame
from .transport import Transport


class PathLabels(NamedTuple):
    """What a picture needs to know about each ray.

    Attributes:
        jacobian: det ∂q/∂z along the ray, which is zero on a caustic.
        amplitude: The amplitude at the start.
        origin: The position at the start.
        wave: The index of the wave or the source that the ray belongs to.
    """

    jacobian: Float[Array, "times rays"]
    amplitude: Complex[Array, " rays"]
    origin: Float[Array, "n rays"]
    wave: Float[Array, " rays"]


class WavePathTransport(Transport):
    """The rays of initial data.

    Attributes:
        wavenumber: A ray's error in position is measured in units of 1/`wavenumber`.
    """

    wavenumber: Float[AnyArray, ""]

    def _kick(self, start: Start) -> Float[Array, " rays"]:
        """Return an imaginary part for M(0). Only the real part of the frame is read."""
        return self.wavenumber * jnp.linalg.norm(start.slowness, axis=0)

    def begin(
        self, y: Array, medium: Medium, start: Start, cells: Cells, steps: Schedule
    ) -> tuple[Equations, Rays]:
        wavenumber = jnp.full_like(start.speed, self.wavenumber)
        return start_beams(medium, start, steps, wavenumber, kick=self._kick(start))

    def carry(
        self, y: Array, medium: Medium, start: Start, cells: Cells, rays: RaysAtTimes
    ) -> tuple[Bundle, Any]:
        bundle, frame = whole_frame(medium, start, rays, self._kick(start))
        wave = jnp.concatenate(
            [jnp.full_like(points[0], index) for index, points in enumerate(cells.points)]
        )
        origin = jnp.concatenate(cells.points, 1)
        return bundle, PathLabels(determinant(frame.spread.real), start.amplitude, origin, wave)


class SourcePathTransport(Transport):
    """The rays of a `PointLaunch`, for which (direction, time) takes the place of z.

    A ray's position is NaN at the times after it has ended.
    """

    settings: SourceRays

    @property
    def reads_boundaries(self) -> bool:
        return False

    def limits(self, steps: Schedule) -> Limits:
        return self.settings.limits

    def begin(
        self, y: Array, medium: Medium, start: Start, cells: Cells, steps: Schedule
    ) -> tuple[Equations, Rays]:
        equations = self.settings.equations(medium)
        direction = cells.points[0][:-1]
        end_time = jnp.where(start.alive, steps.times.max(), 0)
        offset = 0 * direction[1:]
        items = start.position, direction, offset, end_time
        return equations, start_from_points(self.settings, equations, items)

    def carry(
        self, y: Array, medium: Medium, start: Start, cells: Cells, rays: RaysAtTimes
    ) -> tuple[Bundle, Any]:
        problem = self.launch.problem
        rows = rows_of(rays.state, self.dim)
        # A cell's point is its direction, and then the index of its source.
        direction = cells.points[0][:-1]
        source = cells.points[0][-1]
        amplitude = strengths(problem, y)[source.astype(np.int32)]
        for index, pattern in enumerate(patterns_of(problem)):
            amplitude *= jnp.where(source == index, pattern_at((pattern,), 0, direction), 1)
        speed = medium.speeds(rows.position)
        nan_if_ended = jnp.where(jnp.asarray(rays.has_ended), np.nan, 0)
        bundle = Bundle(
            position=rows.position + nan_if_ended[None],
            slowness=rows.heading / speed[None] + nan_if_ended[None],
            speed=jnp.where(jnp.isnan(nan_if_ended), start.speed[None], speed),
            error=rays.error,
        )
        jacobian = speed * determinant(rows.spread) + nan_if_ended
        return bundle, PathLabels(jacobian, amplitude, origin=start.position, wave=source)

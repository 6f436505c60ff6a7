"""What rays carry when they are only to be looked at."""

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
    """det ∂q/∂z along each ray; and its amplitude, position and wave's index at the start."""

    jacobian: Float[Array, "times rays"]
    amplitude: Complex[Array, " rays"]
    origin: Float[Array, "n rays"]
    wave: Float[Array, " rays"]


class WavePathTransport(Transport):
    """A ray's error counts against 1/`wavenumber`."""

    wavenumber: Float[AnyArray, ""]

    def _kick(self, start: Start) -> Float[Array, " rays"]:
        return self.wavenumber * jnp.linalg.norm(start.slowness, axis=0)

    def begin(
        self, y: Array, medium: Medium, start: Start, cells: Cells, steps: Schedule
    ) -> tuple[Equations, Rays]:
        wavenumber = jnp.full_like(start.speed, self.wavenumber)
        return start_beams(medium, start, steps, wavenumber, self._kick(start))

    def carry(
        self, y: Array, medium: Medium, start: Start, cells: Cells, rays: RaysAtTimes
    ) -> tuple[Bundle, Any]:
        bundle, frame = whole_frame(medium, start, rays, self._kick(start))
        wave = jnp.concatenate([jnp.full_like(z[0], k) for k, z in enumerate(cells.points)])
        origin = jnp.concatenate(cells.points, 1)
        return bundle, PathLabels(determinant(frame.spread.real), start.amplitude, origin, wave)


class SourcePathTransport(Transport):
    """For a `PointLaunch`. (direction, time) takes the place of z. A ray that has ended is NaN."""

    settings: SourceRays

    @property
    def reads_boundaries(self) -> bool:
        return False

    def limits(self, steps: Schedule) -> Limits:
        return self.settings.limits

    def begin(
        self, y: Array, medium: Medium, start: Start, cells: Cells, steps: Schedule
    ) -> tuple[Equations, Rays]:
        equations, direction = self.settings.equations(medium), cells.points[0][:-1]
        until = jnp.where(start.alive, steps.times.max(), 0)
        items = start.position, direction, 0 * direction[1:], until
        return equations, start_from_points(self.settings, equations, items)

    def carry(
        self, y: Array, medium: Medium, start: Start, cells: Cells, rays: RaysAtTimes
    ) -> tuple[Bundle, Any]:
        problem, rows = self.launch.problem, rows_of(rays.state, self.dim)
        direction, source = cells.points[0][:-1], cells.points[0][-1]
        amplitude = strengths(problem, y)[source.astype(np.int32)]
        for index, pattern in enumerate(patterns_of(problem)):
            amplitude *= jnp.where(source == index, pattern_at((pattern,), 0, direction), 1)
        speed = medium.speeds(rows.position)
        mask = jnp.where(jnp.asarray(rays.has_ended), np.nan, 0)
        bundle = Bundle(
            position=rows.position + mask[None],
            slowness=rows.heading / speed[None] + mask[None],
            speed=jnp.where(jnp.isnan(mask), start.speed[None], speed),
            error=rays.error,
        )
        jacobian = speed * determinant(rows.spread) + mask
        return bundle, PathLabels(jacobian, amplitude, start.position, source)

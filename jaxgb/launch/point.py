"""Rays from a point source, numbered by their take-off direction θ and their travel time t.

A ray may also start to the side of the source, by the `offset` σ times the speed there. The frame
(ξ, η) across the ray is integrated for both changes: of θ, and of that side step s.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..model.failures import Failure
from ..numerics import matrices
from ..numerics.matrices import AnyArray, dot, namespace
from ..rays.adaptive_steps import Limits, Trajectory, trace
from ..rays.equations import Equations, Gauge, InitialFrame, Rays, Rows, start_rays
from ..runtime import jets
from ..runtime.engines import Engine, stage
from ..runtime.programs import COLD
from ..runtime.pytrees import Module
from ..scene.medium import Medium
from ..scene.sources import Scene, scene_at
from .lattice import Cells
from .start import Launch, Start

# The frame's errors count as relative at this fraction of the domain.
_FRAME_LENGTH = 0.25
# Rays in one call from the host.
_BLOCK = 512


class TakeOff(NamedTuple):
    """Which source each ray leaves, in which unit direction, and with what offset."""

    source: Int[AnyArray, " rays"]
    direction: Float[AnyArray, "n rays"]
    offset: Float[AnyArray, "across rays"]


class Nodes(NamedTuple):
    """The nodes (θ, t) of a quadrature rule on a source's rays. One of no `weight` is padding.

    Attributes:
        duration: The step in time.
        weight: The same, times the fraction of the integrand that this node's fan takes.
        edge: Whether a node is next to those that were left out.
    """

    ray: Int[AnyArray, " points"]
    time: Float[AnyArray, " points"]
    duration: Float[AnyArray, " points"]
    weight: Float[AnyArray, " points"]
    edge: Bool[AnyArray, " points"]


class Layout(NamedTuple):
    """One source's rays, and the nodes on them.

    Attributes:
        measure: That of each ray's cell, in θ and in σ.
        height: The size of its `pattern`, over the largest.
        step: The cell's width in θ.
        span: The times between which its direction has nodes.
        end_time: No node on the ray is later.
    """

    take_off: TakeOff
    measure: Float[AnyArray, " rays"]
    pattern: Complex[AnyArray, " rays"]
    height: Float[AnyArray, " rays"]
    step: Float[AnyArray, " rays"]
    span: Float[AnyArray, "2 rays"]
    end_time: Float[AnyArray, " rays"]
    nodes: Nodes


class SourceRays(Module):
    """How the rays of sources start and stop.

    Attributes:
        size: That of the domain, which holds the sources and their receivers.
        speed: A usual one.
        max_step: The longest step, as a length.
        omega: A step's error is the phase at this angular frequency.
        side: The length that weighs ∂/∂s beside ∂/∂θ, or 0 if no ray has an offset.
        loss_frequencies: Those at which the attenuation is integrated.
        hull: The box of the domain.
    """

    size: Float[AnyArray, ""]
    speed: Float[AnyArray, ""]
    max_step: Float[AnyArray, ""]
    omega: Float[AnyArray, ""]
    side: Float[AnyArray, ""]
    loss_frequencies: Float[AnyArray, " frequencies"]
    hull: Float[AnyArray, "n 2"]
    limits: Limits

    def equations(self, medium: Medium) -> Equations:
        # A uniform attenuation needs no row of the state.
        frequencies = None if medium.has_uniform_loss else self.loss_frequencies
        return Equations(medium, len(self.hull), True, frequencies)

    def launch(
        self, engine: Engine, scene: Scene, take_off: TakeOff, until: Any
    ) -> tuple[Equations, Rays]:
        equations = self.equations(scene.medium)
        origins = scene.sources.position[:, take_off.source]
        until = until + namespace(take_off.offset).zeros_like(take_off.offset[0])
        items = origins, take_off.direction, take_off.offset, until
        return equations, engine.map(
            start_from_points, (self, equations.with_fixed_materials()), items
        )

    def follow(
        self, engine: Engine, equations: Equations, rays: Rays, max_attempts: int
    ) -> tuple[Trajectory, Int[AnyArray, ""]]:
        """Also whether every ray came to its end, or else was lost outside the `hull`."""
        progress, trajectory = trace(engine, equations, rays, self.limits, max_attempts)
        position = jets.detached(progress.state)[: equations.dim]
        is_inside = ((self.hull[:, :1] <= position) & (position <= self.hull[:, 1:])).all(0)
        failure = Failure.STEPS.unless(progress.is_done)
        return trajectory, failure | Failure.SPEED.unless(~(progress.is_lost & is_inside))


@stage("Compiling the rays", COLD, block=_BLOCK)
def start_from_points(settings: SourceRays, equations: Equations, items: tuple) -> Rays:
    """The `items` are each ray's source position, direction, offset and end time."""
    (origin, heading, offset, until), medium, n = items, equations.medium, equations.dim
    source_speed = medium.speeds(origin)
    normals = jnp.array(matrices.normals(heading, matrices.any_normal(heading)))
    position = origin + source_speed[None] * dot(normals, offset[:, None])
    speed, frame = medium.speeds(position), None
    if equations.has_frame:
        eye = np.eye(n - 1)[..., None] * jnp.ones_like(speed)[None, None]
        length = _FRAME_LENGTH * settings.size
        # ∂/∂s matters only as much as it is weighed.
        weights = jnp.concatenate([1 + 0 * eye[0], settings.side / length + 0 * eye[0]])
        frame = InitialFrame(
            spread=jnp.concatenate([0 * eye, eye], 1),
            # Turning a ray with an offset also moves its start along it, where it is bending.
            tilt=jnp.concatenate([eye * (source_speed / speed**2)[None, None], 0 * eye], 1),
            spread_scale=weights / length,
            tilt_scale=weights * settings.speed,
            gauge=Gauge(settings.side, settings.speed * settings.max_step),
        )
    rays = start_rays(
        equations,
        position,
        heading,
        frame,
        sign=1,
        speed=speed,
        wavenumber=settings.omega / speed,
        max_step=settings.max_step,
        end_time=until,
    )
    # The gauge's determinant starts at a quarter turn for each dimension across the ray.
    return rays._replace(turned=jnp.full(speed.shape, (n - 1) * np.pi / 2, speed.dtype))


def integrated_loss(medium: Medium, rows: Rows, time: Array) -> Float[Array, "frequencies points"]:
    """`Rows.loss`, also where the attenuation is uniform and the state has no row for it."""
    return (
        medium.losses(rows.position, jnp.zeros(1)) * time[None]
        if medium.has_uniform_loss
        else rows.loss
    )


class PointLaunch(Launch):
    """A cell's point is (direction, source), and its ray has a unit amplitude."""

    def __call__(self, y: Float[Array, " N"], cells: Cells) -> tuple[Start, Int[Array, ""]]:
        scene, n = scene_at(self.problem, y), self.problem.dim
        direction, source = cells.points[0][:n], cells.points[0][n].astype(np.int32)
        position, _, speed = scene.sources.take(source)
        start = Start(
            position=position,
            slowness=direction / speed[None],
            hessian=jnp.zeros((n, n, len(speed))),
            phase=jnp.zeros_like(speed),
            speed=speed,
            amplitude=jnp.ones(speed.shape, complex),
            sign=jnp.ones_like(speed),
            alive=cells.step[0] > 0,
        )
        return start, scene.failure

"""Rays from a point source, numbered by their take-off direction θ and their travel time t.

A ray may also start to the side of the source, by the `offset` σ times the speed there. The frame
(ξ, η) across the ray is integrated for both changes: of θ, and of that side step s.

`TakeOff`, `Nodes` and `Layout` describe a source's lattice: its rays, and the points on them that
each carry one Gaussian. `SourceRays` starts and traces those rays. `PointLaunch` starts rays from
sources through the `Launch` interface of initial data, for when only their paths are needed.

An `Engine` runs stages, the functions marked `@stage`, inline or one by one on the host
(`runtime.engines`).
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

# The error control treats the frame's errors as relative to this fraction of the domain's size.
_FRAME_LENGTH_FRACTION = 0.25
# The rays in one call from the host. A fixed number lets any fan reuse one compiled program.
_RAYS_PER_BLOCK = 512


class TakeOff(NamedTuple):
    """How each ray leaves its source.

    Attributes:
        source: The index of the source.
        direction: The unit vector along which the ray starts.
        offset: The side step σ from the source, as a time, along each normal to the direction.
    """

    source: Int[AnyArray, " rays"]
    direction: Float[AnyArray, "n rays"]
    offset: Float[AnyArray, "across rays"]


class Nodes(NamedTuple):
    """The nodes (θ, t) of a quadrature rule on a source's rays.

    Attributes:
        ray: The index of the ray on which each node lies.
        time: The travel time to the node.
        duration: The step in time.
        weight: That step, times the fraction of the integrand that this node's fan takes. A node
            whose weight is zero is padding.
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
        take_off: How each ray leaves the source.
        measure: The size of each ray's cell, in θ and in σ.
        pattern: The source's beam pattern in each ray's direction.
        height: The modulus of the pattern, relative to its maximum.
        step: The cell's width in θ.
        span: The first and last time at which each ray's direction has nodes.
        end_time: A time that no node on the ray exceeds.
        nodes: The points on the rays that carry Gaussians.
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
        size: The diameter of the domain, which holds the sources and their receivers.
        speed: A typical wave speed.
        max_step: The longest step, as a length.
        omega: The angular frequency at which a step's error is measured as a phase.
        side: The length that weighs ∂/∂s beside ∂/∂θ, or 0 if no ray has an offset.
        loss_frequencies: The frequencies at which the attenuation is integrated.
        hull: The bounding box of the domain.
        limits: The error allowed in a step, and the conditions that stop a ray.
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
        """Return the ray equations in `medium`, with the frame and any attenuation."""
        # A uniform attenuation needs no row of the state.
        frequencies = None if medium.has_uniform_attenuation else self.loss_frequencies
        has_frame = True
        return Equations(medium, len(self.hull), has_frame, frequencies)

    def launch(
        self, engine: Engine, scene: Scene, take_off: TakeOff, until: Any
    ) -> tuple[Equations, Rays]:
        """Return the ray equations, and the rays at time zero.

        Args:
            engine: The engine that runs the stage.
            scene: The medium and the sources at one y.
            take_off: How each ray leaves its source.
            until: The time at which the rays end, either one for all or one for each.
        """
        equations = self.equations(scene.medium)
        origins = scene.sources.position[:, take_off.source]
        end_times = until + namespace(take_off.offset).zeros_like(take_off.offset[0])
        shared = self, equations.with_fixed_materials()
        per_ray = origins, take_off.direction, take_off.offset, end_times
        return equations, engine.map(start_from_points, shared, per_ray)

    def follow(
        self, engine: Engine, equations: Equations, rays: Rays, max_attempts: int
    ) -> tuple[Trajectory, Int[AnyArray, ""]]:
        """Trace the rays, and return their trajectory and the `Failure` flags.

        It is a failure if a ray has not ended after `max_attempts` step attempts, or if it is lost
        inside the `hull` because no step is short enough, as at an invalid speed.
        """
        progress, trajectory = trace(engine, equations, rays, self.limits, max_attempts)
        position = jets.detached(progress.state)[: equations.dim]
        is_inside = ((self.hull[:, :1] <= position) & (position <= self.hull[:, 1:])).all(0)
        failure = Failure.STEPS.unless(progress.is_done)
        return trajectory, failure | Failure.SPEED.unless(~(progress.is_lost & is_inside))


def _initial_frame(
    settings: SourceRays,
    dim: int,
    source_speed: Float[Array, " rays"],
    speed: Float[Array, " rays"],
) -> InitialFrame:
    """Return the frame at time zero. Its first columns are ∂/∂θ, and the others are ∂/∂s.

    Args:
        settings: The scales by which the frame's errors are measured.
        dim: The dimension of space.
        source_speed: The speed at each ray's source.
        speed: The speed where the ray starts, which differs from that if it has an offset.
    """
    eye = np.eye(dim - 1)[..., None] * jnp.ones_like(speed)[None, None]
    length = _FRAME_LENGTH_FRACTION * settings.size
    # An error in ∂/∂s matters only as much as `side` weighs it. Adding 0·eye gives the shape.
    turn_weight = 1 + 0 * eye[0]
    side_weight = settings.side / length + 0 * eye[0]
    weights = jnp.concatenate([turn_weight, side_weight])
    return InitialFrame(
        spread=jnp.concatenate([0 * eye, eye], 1),
        # Turning a ray with an offset also moves its start along it, where it is bending.
        tilt=jnp.concatenate([eye * (source_speed / speed**2)[None, None], 0 * eye], 1),
        spread_scale=weights / length,
        tilt_scale=weights * settings.speed,
        gauge=Gauge(settings.side, settings.speed * settings.max_step),
    )


@stage("Compiling the rays", COLD, block=_RAYS_PER_BLOCK)
def start_from_points(settings: SourceRays, equations: Equations, items: tuple) -> Rays:
    """Return the rays at time zero.

    Args:
        settings: The scales of the rays' steps and errors.
        equations: The ray equations.
        items: Each ray's source position, direction, offset and end time.
    """
    origin, heading, offset, end_time = items
    medium = equations.medium
    n = equations.dim
    source_speed = medium.speeds(origin)
    normals = jnp.array(matrices.normals(heading, matrices.any_normal(heading)))
    position = origin + source_speed[None] * dot(normals, offset[:, None])
    speed = medium.speeds(position)
    frame = _initial_frame(settings, n, source_speed, speed) if equations.has_frame else None
    rays = start_rays(
        equations,
        position,
        heading,
        frame,
        sign=1,
        speed=speed,
        wavenumber=settings.omega / speed,
        max_step=settings.max_step,
        end_time=end_time,
    )
    # The gauge's determinant starts at a quarter turn for each dimension across the ray.
    return rays._replace(turned=jnp.full(speed.shape, (n - 1) * np.pi / 2, speed.dtype))


def integrated_loss(medium: Medium, rows: Rows, time: Array) -> Float[Array, "frequencies points"]:
    """Return the attenuation that each ray has accumulated by its travel `time`.

    This is `Rows.loss`, except for a uniform attenuation, for which the state has no row.
    """
    if medium.has_uniform_attenuation:
        return medium.loss_tangents(rows.position, jnp.zeros(1)) * time[None]
    return rows.loss


class PointLaunch(Launch):
    """Starts a ray of unit amplitude at each cell, whose point is (direction, source index)."""

    def __call__(self, y: Float[Array, " N"], cells: Cells) -> tuple[Start, Int[Array, ""]]:
        scene = scene_at(self.problem, y)
        n = self.problem.dim
        direction = cells.points[0][:n]
        source = cells.points[0][n].astype(np.int32)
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

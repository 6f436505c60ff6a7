"""Rays from a point source, numbered by their take-off direction θ and their travel time t.

A ray may also start to the side of the source, by the `offset` σ times the speed there. The frame
(ξ, η) across the ray is integrated for both changes: of that side step s, and of θ.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..model.attenuation import DECIBELS
from ..model.failures import Failure
from ..model.problem import ProblemSnapshot
from ..numerics import matrices
from ..numerics.matrices import AnyArray, dot
from ..runtime import devices
from .flow import Parts, State
from .medium import Medium, material_failures, medium_at
from .paths import Equations, Knots, Limits, Own, Walker
from .tracer import rate

# The longest step is this share of the scene, so that its stages meet any layer, and the chord
# between two knots stays close to the ray.
STRIDE_SHARE = 1 / 24
# The frame's errors count as relative at this share of the scene.
_FRAME_LENGTH = 0.25
# Receivers that a GPU takes at once. A CPU takes one, whose work then stays in its cache.
_GPU_RECEIVERS = 32


def receivers_at_once() -> int:
    return _GPU_RECEIVERS if devices.is_gpu() else 1


class TakeOff(NamedTuple):
    """Which source each ray leaves, in which unit direction, and with what offset."""

    source: Int[AnyArray, " rays"]
    direction: Float[AnyArray, "n rays"]
    offset: Float[AnyArray, "across rays"]


class Rows(NamedTuple):
    """A state's parts. Each of the frame's four is a matrix, along the `normals`.

    Attributes:
        spread, tilt: ∂q/∂θ and ∂p/∂θ across the ray.
        side_spread, side_tilt: The same for s.
        loss: ∫attenuation dt at each of the `nodes`, in nepers for each radian of frequency.
    """

    position: Float[AnyArray, "n *points"]
    heading: Float[AnyArray, "n *points"]
    normals: Float[AnyArray, "across n *points"]
    spread: Float[AnyArray, "across across *points"]
    tilt: Float[AnyArray, "across across *points"]
    side_spread: Float[AnyArray, "across across *points"]
    side_tilt: Float[AnyArray, "across across *points"]
    loss: Float[AnyArray, "nodes *points"]

    def frame(self, side: Any) -> tuple[Array, Array]:
        """(ξ, η) for ∂/∂θ + i·side·∂/∂s."""
        return self.spread + 1j * side * self.side_spread, self.tilt + 1j * side * self.side_tilt


def rows_of(state: AnyArray, n: int) -> Rows:
    xp, m = matrices.namespace(state), n - 1
    q, e, carried, frame, loss = xp.split(state, np.cumsum([n, n, 3 * (n == 3), 4 * m * m]))
    frame = frame.reshape(2, m, 2, m, *state.shape[1:])
    normals = xp.stack([xp.stack(normal) for normal in matrices.normals(e, carried)])
    (spread, tilt), (side_spread, side_tilt) = frame[:, :, 1], frame[:, :, 0]
    return Rows(q, e, normals, spread, tilt, side_spread, side_tilt, loss)


def positions(problem: ProblemSnapshot, y: Float[Array, " N"]) -> Float[Array, "n sources"]:
    return jnp.stack([source.position(y) for source in problem.waves], 1)


def strengths(problem: ProblemSnapshot, y: Float[Array, " N"]) -> Array:
    return jnp.concatenate([source.strength(y).astype(complex) for source in problem.waves])


def pattern_at(problem: ProblemSnapshot, source: Int[Array, ""], e: Float[Array, "n rays"]) -> Any:
    """The weight that the source of a traced index gives to each direction."""

    def of(pattern: Any) -> Any:
        if pattern is None:
            return lambda e: jnp.ones(e.shape[1], complex)
        return jax.vmap(lambda e: pattern(e).reshape(()).astype(complex), 1)

    patterns = [each.pattern for each in problem.waves]
    return jax.lax.switch(source, list(map(of, patterns)), e) if any(patterns) else 1


def losses(problem: ProblemSnapshot, y: Array, x: Float[Array, "n points"], nodes: Array) -> Array:
    """Im k/Re k at each of the frequencies `nodes`, and at each point."""
    if not callable(problem.attenuation):
        return jnp.full((len(nodes), x.shape[1]), problem.attenuation / DECIBELS)
    at_points = jax.vmap(lambda x, f: problem.attenuation(x, y, f[None]).reshape(()), (1, None))
    return jax.vmap(at_points, (None, 0))(x, nodes) / DECIBELS


def input_failures(
    problem: ProblemSnapshot, y: Float[Array, " N"], receivers: Any = None
) -> Int[Array, ""]:
    """Whether the sources and the materials make sense at y, and keep off the `receivers`."""
    y = jax.lax.stop_gradient(y)
    medium, x = medium_at(problem, y), positions(problem, y)
    speed, slack = medium.with_gradient(x)[0], 16 * jnp.finfo(x.dtype).eps * abs(x).max()
    failure = Failure.PLACE.unless(jnp.isfinite(x).all() & ~(problem.cylindrical & x[0].any()))
    failure |= Failure.SPEED.unless((speed > 0) & jnp.isfinite(speed))
    failure |= Failure.MATERIAL.unless(jnp.isfinite(strengths(problem, y)))
    if receivers is not None:
        failure |= Failure.PLACE.unless(abs(receivers[..., None] - x[:, None]).max(0) > slack)
    for wall in medium.walls:
        failure |= Failure.PLACE.unless(wall.plane(x).gap >= -slack)
    return failure | material_failures(problem, y)


class Launched(NamedTuple):
    """Rays about to start. `gauge` is the length times speed that weighs η in their winding."""

    equations: Equations
    walker: Walker
    own: Own
    gauge: Float[Array, ""]


class SourceRays(eqx.Module):
    """How the rays of a problem's sources are followed.

    Attributes:
        size: That of the scene, which holds the sources and all that listens to them.
        speed: A usual one.
        stride: The longest step, as a length.
        omega: A step's error is the phase at this angular frequency.
        side: The length that weighs ∂/∂s beside ∂/∂θ, or 0 if no ray has an offset.
        nodes: The frequencies at which the attenuation is integrated.
        hull: The box of the scene.
        lean: A slight relative gradient along the last axis, which turns head waves into rays.
    """

    problem: ProblemSnapshot = eqx.field(static=True)
    size: Float[AnyArray, ""]
    speed: Float[AnyArray, ""]
    stride: Float[AnyArray, ""]
    omega: Float[AnyArray, ""]
    side: Float[AnyArray, ""]
    nodes: Float[AnyArray, " nodes"]
    hull: Float[AnyArray, "n 2"]
    limits: Limits
    lean: Float[AnyArray, ""] | None = None

    def leaning(self, depth: AnyArray) -> AnyArray:
        """The factor on the speed."""
        return 1 + self.lean * (depth - self.hull[-1, 0])

    def loss(self, rows: Rows, time: Float[Array, " points"]) -> Float[Array, "nodes points"]:
        """That of `Rows`. A constant attenuation needs no row of the state."""
        attenuation = self.problem.attenuation
        return rows.loss if callable(attenuation) else attenuation / DECIBELS * time[None]

    def launch(self, y: Array, take_off: TakeOff, until: Any, *, frame: bool = True) -> Launched:
        """Without a `frame`, the state is only q, e and in 3D a normal."""
        medium, n = medium_at(self.problem, y), self.problem.dim
        if self.lean is not None:
            own_speed = medium.speed
            medium = medium._replace(speed=lambda x: own_speed(x) * self.leaning(x[-1]))
        e, carried = take_off.direction, matrices.any_normal(take_off.direction)
        origins = positions(self.problem, y)
        first = medium.with_gradient(origins)[0][take_off.source]
        normals = jnp.array(matrices.normals(e, carried))
        q = origins[:, take_off.source] + first[None] * dot(normals, take_off.offset[:, None])
        speed, one = medium.with_gradient(q)[0], jnp.ones_like(first)
        k, gauge = self.omega / jax.lax.stop_gradient(speed), self.speed * self.stride
        parts = [(row[None], k[None]) for row in q]
        parts += [(row[None], k[None] * self.stride) for row in e]
        parts += [(row[None], one[None]) for row in carried]
        if frame:
            eye, length = np.eye(n - 1)[..., None] * one[None, None], _FRAME_LENGTH * self.size
            # ∂/∂s matters only as much as it is weighed.
            unit = jnp.concatenate([self.side / length + 0 * eye[0], 1 + 0 * eye[0]])
            parts += [(row, unit / length) for row in jnp.concatenate([eye, 0 * eye], 1)]
            # Turning a ray with an offset also moves its start along it, where it is bending.
            tilt = jnp.concatenate([0 * eye, eye * (first / speed**2)[None, None]], 1)
            parts += [(row, unit * self.speed) for row in tilt]
        own_rate = functools.partial(rate, medium, n)
        if frame and callable(self.problem.attenuation):
            none = jnp.zeros((len(self.nodes), len(one)))
            parts += [(none, none + self.omega)]
            own_rate = functools.partial(self._lossy_rate, medium, y)

        def winding(state: State, scale: State) -> Array:
            spread, tilt = rows_of(state, n).frame(self.side)
            return matrices.determinant(spread + 1j * gauge * tilt)

        state, scale = (jnp.concatenate(column) for column in zip(*parts, strict=True))
        sizes = tuple(len(part) for part, _ in parts)
        equations = Equations(medium, n, own_rate, sizes, winding if frame else None)
        own = jax.lax.stop_gradient(Own(one, scale, speed, self.stride * one, until * one))
        walker = equations.start(state, own)
        # det(ξ + i·gauge·η) starts at a quarter turn for each dimension across the ray.
        walker = walker._replace(turned=(n - 1) * np.pi / 2 * one)
        return Launched(equations, walker, own, gauge)

    def _lossy_rate(self, medium: Medium, y: Array, parts: Parts) -> Parts:
        n = self.problem.dim
        loss = losses(self.problem, y, jnp.concatenate(parts[:n]), self.nodes)
        return [*rate(medium, n, parts[:-1]), loss]

    def follow(self, rays: Launched, tries: int) -> tuple[Knots, Int[Array, ""]]:
        """The knots, and whether every ray came to its end, or else was lost outside `hull`."""
        last, knots = rays.equations.walk(rays.walker, rays.own, self.limits, tries)
        q = last.state[: self.problem.dim]
        inside = ((self.hull[:, :1] <= q) & (q <= self.hull[:, 1:])).all(0)
        return knots, Failure.STEPS.unless(last.done) | Failure.SPEED.unless(~(last.lost & inside))

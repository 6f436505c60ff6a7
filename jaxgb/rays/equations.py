"""Rays of H = s·c(q)·|p|, and the linearised flow along them, in ray-centred coordinates.

With the heading e = p/|p|, unit normals n_a that do not twist, and c_a = ∇c·n_a,

    q' = s c e        e' = −s Σ c_a n_a        n_a' = s c_a e,

and |p| = ω/c, as ω = c|p| is constant. Two solutions of the linearised flow are known: a shift
along the ray, and a stretch of p. So only the part across the ray is integrated,

    δq_a' = s c² δp_a/ω        δp_a'/ω = −s Σ c_ab δq_b/c,

which takes 8 numbers a ray in two dimensions, where the whole flow takes 20. The paper's Riccati
equation for M = δp δq⁻¹ is steep near a focus. This linear form is not.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..numerics import matrices
from ..numerics.matrices import AnyArray, total
from ..runtime.pytrees import Module
from ..scene.medium import Medium

State = Float[Array, "size rays"]
Parts = list[Float[Array, "rows rays"]]
PerRay = Float[Array, " rays"]


def state_size(n: int, *, frame: bool) -> int:
    """How many numbers are integrated along a ray: q, e, in 3D a normal, and the frame."""
    return 2 * n + 3 * (n == 3) + 4 * (n - 1) ** 2 * frame


class Rows(NamedTuple):
    """The parts of a state. Its frame holds two solutions (ξ, η) = (δq, δp/ω) across the ray.

    For initial data they are the real and imaginary parts of one complex frame. For a source they
    are the derivatives in the take-off angle θ, and in a step s to the side.

    Attributes:
        spread, tilt: ξ and η of the first solution, as matrices along the `normals`.
        side_spread, side_tilt: Those of the second.
        loss: ∫attenuation dt at each of the `loss_frequencies`, in nepers for each radian.
    """

    position: Float[AnyArray, "n *points"]
    heading: Float[AnyArray, "n *points"]
    normals: Float[AnyArray, "across n *points"]
    spread: Float[AnyArray, "across across *points"]
    tilt: Float[AnyArray, "across across *points"]
    side_spread: Float[AnyArray, "across across *points"]
    side_tilt: Float[AnyArray, "across across *points"]
    loss: Float[AnyArray, "frequencies *points"]

    def frame(self, weight: Any) -> tuple[Array, Array]:
        """(ξ, η) for the first solution plus i·`weight` times the second."""
        xp = matrices.namespace(self.spread)
        weight = xp.broadcast_to(weight, self.spread.shape)
        spread = jax.lax.complex(self.spread, weight * self.side_spread)
        return spread, jax.lax.complex(self.tilt, weight * self.side_tilt)


def rows_of(state: AnyArray, n: int) -> Rows:
    xp, m, points = matrices.namespace(state), n - 1, state.shape[1:]
    q, e, carried, frame, loss = xp.split(state, np.cumsum([n, n, 3 * (n == 3), 4 * m * m]))
    frame = frame.reshape(2, m, 2, m, *points)
    normals = xp.array(matrices.normals(e, carried), state.dtype).reshape(m, n, *points)
    (spread, tilt), (side_spread, side_tilt) = frame[:, :, 0], frame[:, :, 1]
    return Rows(q, e, normals, spread, tilt, side_spread, side_tilt, loss)


class Gauge(NamedTuple):
    """The branch of a beam's root is followed by the argument of det(ξ + i·`tilt_weight`·η).

    There (ξ, η) is `Rows.frame(side_weight)`. That determinant is never zero, and it turns slowly
    even through a sharp focus.
    """

    side_weight: PerRay
    tilt_weight: PerRay

    def matrix(self, rows: Rows) -> Complex[Array, "across across *points"]:
        spread, tilt = rows.frame(self.side_weight)
        return spread + 1j * jnp.broadcast_to(self.tilt_weight, tilt.shape) * tilt


class Equations(Module):
    """The rate of a state, for a ray that moves along its heading.

    With `loss_frequencies`, the attenuation at each of them is integrated too.
    """

    medium: Medium
    dim: int = eqx.field(static=True)
    has_frame: bool = eqx.field(static=True)
    loss_frequencies: Float[AnyArray, " frequencies"] | None = None

    @property
    def sizes(self) -> tuple[int, ...]:
        """The rows in each of the parts that `rate` takes."""
        across = 2 * (self.dim - 1)
        loss = () if self.loss_frequencies is None else (len(self.loss_frequencies),)
        return (1,) * state_size(self.dim, frame=False) + (across,) * across * self.has_frame + loss

    def rate(self, parts: Parts) -> Parts:
        if self.loss_frequencies is None:
            return _rate(self.medium, self.dim, parts)
        loss = self.medium.losses(jnp.concatenate(parts[: self.dim]), self.loss_frequencies)
        return [*_rate(self.medium, self.dim, parts[:-1]), loss]

    def turn(self, state: State, gauge: Gauge, turned: PerRay) -> PerRay:
        """The least turn from `turned` to the argument of the gauge's determinant."""
        if not self.has_frame:
            return jnp.zeros_like(turned)
        matrix = gauge.matrix(rows_of(jax.lax.stop_gradient(state), self.dim))
        angle = jnp.angle(matrices.determinant(matrix))
        return jnp.remainder(angle - turned + np.pi, 2 * np.pi) - np.pi

    def with_fixed_materials(self) -> "Equations":
        return dataclasses.replace(self, medium=self.medium.with_fixed_materials())


def _with_slopes(function: Callable[..., Any], directions: Sequence) -> Callable[..., tuple]:
    """An elementwise function with its derivative in each direction, from one evaluation."""

    def both(*q: Array) -> tuple[Any, list]:
        value, linear = jax.linearize(function, *q)
        return value, [linear(*direction) for direction in directions]

    return both


def _rate(medium: Medium, n: int, parts: Parts) -> Parts:
    q, e, carried = parts[:n], parts[n : 2 * n], parts[2 * n : 3 * n] if n == 3 else []
    frame, across = parts[2 * n + len(carried) :], range(n - 1)
    normals = matrices.normals(e, carried)

    def speed(*q: Array) -> Array:
        return medium.speeds(jnp.concatenate(q))[None]

    first = _with_slopes(speed, normals)
    (c, slopes), second = _with_slopes(first, normals)(*q) if frame else (first(*q), [])
    c = jnp.where(c > 0, c, jnp.nan)
    rows = [c * part for part in e]
    rows += [
        -total(slopes[a] * normals[a][j] for a in across) if n > 1 else 0 * c for j in range(n)
    ]
    rows += [slopes[0] * part for part in e] if carried else []
    if frame:
        bend = {(a, b): second[b][1][a] / c for a in across for b in across[a:]}
        rows += [c * c * part for part in frame[n - 1 :]]
        rows += [-total(bend[min(a, b), max(a, b)] * frame[b] for b in across) for a in across]
    return rows


class RayParameters(NamedTuple):
    """What stays the same along each ray. None of it has a derivative.

    Attributes:
        sign: +1 for a ray that moves along its heading, and −1 for one that moves against it.
        scale: One over the unit of error of each row of the state. The first is the wavenumber.
        speed: The speed where the ray starts.
        max_step: The longest step, as a length.
        end_time: The time at which the ray stops.
    """

    sign: PerRay
    scale: State
    speed: PerRay
    max_step: PerRay
    end_time: PerRay
    gauge: Gauge


class Rays(NamedTuple):
    """Rays at time zero. `turned` is the argument of their gauge's determinant."""

    state: State
    turned: PerRay
    parameters: RayParameters


class InitialFrame(NamedTuple):
    """The two solutions side by side, and one over the unit of error of each column."""

    spread: Float[Array, "across columns rays"]
    tilt: Float[Array, "across columns rays"]
    spread_scale: Float[Array, "#columns rays"]
    tilt_scale: Float[Array, "#columns rays"]
    gauge: Gauge


def start_rays(
    equations: Equations,
    position: Float[Array, "n rays"],
    heading: Float[Array, "n rays"],
    frame: InitialFrame | None,
    *,
    sign: Any,
    speed: PerRay,
    wavenumber: PerRay,
    max_step: Any,
    end_time: Any,
) -> Rays:
    """The state of any kind of ray. A shift of 1/`wavenumber` counts as an error of one."""
    one = jnp.ones_like(speed)
    parts = [
        (position, wavenumber),
        (heading, wavenumber * max_step),
        (matrices.any_normal(heading), one),
    ]
    gauge = Gauge(one, one)
    if frame is not None:
        parts += [(row, frame.spread_scale) for row in frame.spread]
        parts += [(row, frame.tilt_scale) for row in frame.tilt]
        gauge = Gauge(*(weight * one for weight in frame.gauge))
    if equations.loss_frequencies is not None:
        parts += [(jnp.zeros((len(equations.loss_frequencies), len(one))), wavenumber * speed)]
    state = jnp.concatenate([rows for rows, _ in parts])
    scale = jnp.concatenate([jnp.broadcast_to(unit, rows.shape) for rows, unit in parts])
    parameters = RayParameters(sign * one, scale, speed, max_step * one, end_time * one, gauge)
    parameters = jax.lax.stop_gradient(parameters)
    return Rays(state, equations.turn(state, parameters.gauge, 0 * one), parameters)

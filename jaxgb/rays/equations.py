"""Rays of H = s·c(q)·|p|, and the linearised flow along them, in ray-centred coordinates.

With the heading e = p/|p|, unit normals n_a that do not twist, and c_a = ∇c·n_a,

    q' = s c e        e' = −s Σ c_a n_a        n_a' = s c_a e,

and |p| = ω/c, as ω = c|p| is constant. Two solutions of the linearised flow are known: a shift
along the ray, and a stretch of p. So only the part across the ray is integrated,

    δq_a' = s c² δp_a/ω        δp_a'/ω = −s Σ c_ab δq_b/c,

which takes 8 numbers a ray in two dimensions, where the whole flow takes 20. The paper's Riccati
equation for M = δp δq⁻¹ is steep near a focus. This linear form is not.

A `State` has a column for each ray. Its rows are q, e, in 3D one normal, the *frame* of two
solutions of the linearised flow if it is needed, and any integrals of the attenuation. `start_rays`
makes a state, `Equations.rate` gives its derivative in time, and `rows_of` names its parts.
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
"""A state that is split into groups of rows, with the sizes `Equations.sizes`."""
PerRay = Float[Array, " rays"]


def state_size(n: int, *, frame: bool) -> int:
    """Return the number of rows of a state in `n` dimensions, without those of the attenuation."""
    return 2 * n + _normal_size(n) + (_frame_size(n) if frame else 0)


def _normal_size(n: int) -> int:
    """Return the number of rows of the integrated normal. Below 3D, the heading determines it."""
    return 3 if n == 3 else 0


def _frame_size(n: int) -> int:
    """Return the number of rows of the frame: ξ and η of two solutions, as square matrices."""
    return 4 * (n - 1) ** 2


class Rows(NamedTuple):
    """The parts of a state. Its frame holds two solutions (ξ, η) = (δq, δp/ω) across the ray.

    For initial data they are the real and imaginary parts of one complex frame. For a source they
    are the derivatives in the take-off angle θ, and in a step s to the side.

    Attributes:
        position: q.
        heading: The unit vector e.
        normals: The n − 1 unit vectors across the ray.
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
        """Return the complex (ξ, η) of the first solution plus i·`weight` times the second."""
        xp = matrices.namespace(self.spread)
        weight = xp.broadcast_to(weight, self.spread.shape)
        spread = jax.lax.complex(self.spread, weight * self.side_spread)
        return spread, jax.lax.complex(self.tilt, weight * self.side_tilt)


def rows_of(state: AnyArray, n: int) -> Rows:
    """Split a state in `n` dimensions, which must have a frame, into its named parts."""
    xp = matrices.namespace(state)
    across = n - 1
    points = state.shape[1:]
    splits = np.cumsum([n, n, _normal_size(n), _frame_size(n)])
    position, heading, first_normal, frame, loss = xp.split(state, splits)
    # The axes are: ξ or η, the matrix's row, the first or the second solution, the matrix's column.
    frame = frame.reshape(2, across, 2, across, *points)
    normals = xp.array(matrices.normals(heading, first_normal), state.dtype)
    normals = normals.reshape(across, n, *points)
    spread, tilt = frame[:, :, 0]
    side_spread, side_tilt = frame[:, :, 1]
    return Rows(
        position=position,
        heading=heading,
        normals=normals,
        spread=spread,
        tilt=tilt,
        side_spread=side_spread,
        side_tilt=side_tilt,
        loss=loss,
    )


class Gauge(NamedTuple):
    """The weights of the determinant by which the branch of a beam's square root is followed.

    It is det(ξ + i·`tilt_weight`·η), where (ξ, η) is `Rows.frame(side_weight)`. It is never zero,
    and its argument turns slowly even through a sharp focus. Each step adds its change to a ray's
    `turned`, which is therefore continuous, and not limited to ±π.
    """

    side_weight: PerRay
    tilt_weight: PerRay

    def matrix(self, rows: Rows) -> Complex[Array, "across across *points"]:
        """Return ξ + i·`tilt_weight`·η."""
        spread, tilt = rows.frame(self.side_weight)
        return spread + 1j * jnp.broadcast_to(self.tilt_weight, tilt.shape) * tilt


class Equations(Module):
    """The rate of a state, for a ray that moves along its heading.

    Attributes:
        medium: The speed, the attenuation and the boundaries.
        dim: The number of dimensions, n.
        has_frame: Whether the linearised flow is integrated too.
        loss_frequencies: The frequencies at which the attenuation is integrated, if any.
    """

    medium: Medium
    dim: int = eqx.field(static=True)
    has_frame: bool = eqx.field(static=True)
    loss_frequencies: Float[AnyArray, " frequencies"] | None = None

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of rows in each of the parts that `rate` takes."""
        # Each component of q, e and the normal is a part of its own.
        sizes = (1,) * state_size(self.dim, frame=False)
        if self.has_frame:
            # So is each component of ξ and of η, with a row for each column of both solutions.
            part_count = column_count = 2 * (self.dim - 1)
            sizes += (column_count,) * part_count
        if self.loss_frequencies is not None:
            sizes += (len(self.loss_frequencies),)
        return sizes

    def rate(self, parts: Parts) -> Parts:
        """Return the derivative in time of each part of a state."""
        if self.loss_frequencies is None:
            return _rate(self.medium, self.dim, parts)
        position = jnp.concatenate(parts[: self.dim])
        attenuation = self.medium.loss_tangents(position, self.loss_frequencies)
        return [*_rate(self.medium, self.dim, parts[:-1]), attenuation]

    def turn(self, state: State, gauge: Gauge, turned: PerRay) -> PerRay:
        """Return the angle, within ±π, from `turned` to the argument of the gauge's determinant."""
        if not self.has_frame:
            return jnp.zeros_like(turned)
        matrix = gauge.matrix(rows_of(jax.lax.stop_gradient(state), self.dim))
        angle = jnp.angle(matrices.determinant(matrix))
        return angle - turned - 2 * np.pi * jnp.floor((angle - turned) / (2 * np.pi) + 0.5)

    def with_fixed_materials(self) -> "Equations":
        return dataclasses.replace(self, medium=self.medium.with_fixed_materials())


def _with_slopes(function: Callable[..., Any], directions: Sequence) -> Callable[..., tuple]:
    """Make an elementwise function also return its derivative in each of the `directions`."""

    def value_and_slopes(*q: Array) -> tuple[Any, list]:
        value, derivative = jax.linearize(function, *q)
        return value, [derivative(*direction) for direction in directions]

    return value_and_slopes


def _rate(medium: Medium, n: int, parts: Parts) -> Parts:
    """Return the right-hand sides in the module's docstring, for s = 1."""
    frame_start = state_size(n, frame=False)
    q = parts[:n]
    e = parts[n : 2 * n]
    first_normal = parts[2 * n : frame_start]
    frame = parts[frame_start:]
    across = range(n - 1)
    normals = matrices.normals(e, first_normal)

    def speed(*q: Array) -> Array:
        return medium.speeds(jnp.concatenate(q))[None]

    # slopes[a] is c_a. second_order[b] is the derivative of the pair (c, slopes) along n_b.
    speed_and_slopes = _with_slopes(speed, normals)
    if frame:
        (c, slopes), second_order = _with_slopes(speed_and_slopes, normals)(*q)
    else:
        c, slopes = speed_and_slopes(*q)
        second_order = []
    # A speed that is not positive must spoil the ray, and not reverse it.
    c = jnp.where(c > 0, c, jnp.nan)

    # q' = c·e
    rates = [c * component for component in e]
    # e' = −Σ c_a·n_a
    if n > 1:
        rates += [-total(slopes[a] * normals[a][j] for a in across) for j in range(n)]
    else:
        rates.append(0 * c)
    # n_0' = c_0·e
    if first_normal:
        rates += [slopes[0] * component for component in e]
    if frame:
        spread = frame[: n - 1]
        tilt = frame[n - 1 :]
        # c_ab/c is symmetric, so only its upper triangle is computed.
        hessian = {(a, b): second_order[b][1][a] / c for a in across for b in across[a:]}
        # ξ_a' = c²·η_a
        rates += [c * c * component for component in tilt]
        # η_a' = −Σ c_ab·ξ_b/c
        rates += [-total(hessian[min(a, b), max(a, b)] * spread[b] for b in across) for a in across]
    return rates


class RayParameters(NamedTuple):
    """What stays the same along each ray. None of it has a derivative.

    Attributes:
        sign: +1 for a ray that moves along its heading, and −1 for one that moves against it.
        scale: One over the unit of error of each row of the state. The first is the wavenumber.
        speed: The speed where the ray starts.
        max_step: The longest step, as a length.
        end_time: The time at which the ray stops.
        gauge: The weights by which the branch of its square root is followed.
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
    """The frame with which rays start.

    Attributes:
        spread, tilt: ξ and η, with the columns of the two solutions side by side.
        spread_scale, tilt_scale: One over the unit of error of each column.
        gauge: The weights by which the branch of the square root is followed.
    """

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
    """Return rays of any kind at time zero, with the unit of error of each row of their state.

    Args:
        equations: What will be integrated.
        position: Where the rays start.
        heading: Their unit headings.
        frame: Their first frame, if the `equations` have one.
        sign, speed, max_step, end_time: As in `RayParameters`.
        wavenumber: A shift of 1/`wavenumber` counts as an error of one. So does an error in the
            heading that would cause that shift over `max_step`.
    """
    one = jnp.ones_like(speed)
    rows_and_scales = [
        (position, wavenumber),
        (heading, wavenumber * max_step),
        (matrices.any_normal(heading), one),
    ]
    gauge = Gauge(side_weight=one, tilt_weight=one)
    if frame is not None:
        rows_and_scales += [(rows, frame.spread_scale) for rows in frame.spread]
        rows_and_scales += [(rows, frame.tilt_scale) for rows in frame.tilt]
        gauge = Gauge(*(weight * one for weight in frame.gauge))
    if equations.loss_frequencies is not None:
        no_loss = jnp.zeros((len(equations.loss_frequencies), len(one)))
        rows_and_scales.append((no_loss, wavenumber * speed))
    state = jnp.concatenate([rows for rows, _ in rows_and_scales])
    scales = [jnp.broadcast_to(scale, rows.shape) for rows, scale in rows_and_scales]
    scale = jnp.concatenate(scales)
    parameters = RayParameters(
        sign=sign * one,
        scale=scale,
        speed=speed,
        max_step=max_step * one,
        end_time=end_time * one,
        gauge=gauge,
    )
    parameters = jax.lax.stop_gradient(parameters)
    turned = equations.turn(state, parameters.gauge, turned=0 * one)
    return Rays(state, turned, parameters)

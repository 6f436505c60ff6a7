"""Start the rays of initial data, and rebuild their linearised flow at the output times.

A ray's frame (Z, P) = (δq, δp) is its response to a change of its starting point. Only the part
(ξ, η) across the ray needs an ODE. `start_beams` sets that part up, the tracer integrates it into
`RaysAtTimes`, and `whole_frame` adds the rest in closed form. docs/method.md has the derivation.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..launch.start import Start
from ..numerics import matrices
from ..numerics.matrices import accretive_angle, apply, dot, inverse, outer, product
from ..rays.echoes import Echo
from ..rays.equations import Equations, Gauge, InitialFrame, PerRay, Rays, rows_of, start_rays
from ..rays.even_steps import Schedule
from ..scene.medium import Medium


class Bounced(NamedTuple):
    """What the boundaries have done to rays of one frequency.

    Attributes:
        echoes: The last touches of a boundary, the latest first.
        blur: The time over which a bounce is spread.
        gain: The product of the reflection coefficients R so far.
        grazing: The further factor on rays that have grazed a boundary. See `Passage.grazing`.
        energy: The product of the |R|², smooth through a bounce.
        parity: −1 after an odd number of bounces, and otherwise +1.
    """

    echoes: tuple[Echo, ...]
    blur: Float[Array, "times rays"]
    gain: Complex[Array, "times rays"]
    grazing: Complex[Array, "times rays"]
    energy: Float[Array, "times rays"]
    parity: Float[Array, "times rays"]


class RaysAtTimes(NamedTuple):
    """The integrated states of the rays at the output times.

    Attributes:
        state: The states, which `rows_of` takes apart.
        turned: The continuous argument of the determinant of the `gauge`.
        error: The estimated error of each ray.
        gauge: The matrix by which the branch of a beam's square root was followed.
        has_ended: Whether a ray stopped before an output time, if rays can stop.
        bounced: The effect of the boundaries, if there are any and the transport reads them.
    """

    state: Float[Array, "size times rays"]
    turned: Float[Array, "times rays"]
    error: Float[Array, " rays"]
    gauge: Gauge
    has_ended: Bool[Array, "times rays"] | None = None
    bounced: Bounced | None = None

    @property
    def error_or_nan(self) -> Float[Array, " rays"]:
        """The error, or NaN for a ray that ended early.

        A ray of initial data ends early only if it is lost, or stalls at a zero of the speed.
        """
        if self.has_ended is None:
            return self.error
        return jnp.where(self.has_ended.any(0), np.nan, self.error)


class Bundle(NamedTuple):
    """Rays at the output times, with the effect of the boundaries if there are any."""

    position: Float[Array, "n times rays"]
    slowness: Float[Array, "n times rays"]
    speed: Float[Array, "times rays"]
    error: Float[Array, " rays"]
    bounced: Bounced | None = None


class Frame(NamedTuple):
    """The whole linearised flow along the rays.

    Attributes:
        spread: Z = δq, which starts as the identity.
        tilt: P = δp, which starts as M(0).
        turned: The argument of det Z that is continuous in time.
    """

    spread: Complex[Array, "n n times rays"]
    tilt: Complex[Array, "n n times rays"]
    turned: Float[Array, "times rays"]

    def angle(self, matrix: Complex[Array, "n n times rays"]) -> Float[Array, "times rays"]:
        """Return the continuous argument of det(`matrix`), for a matrix Z − iκP with κ ≥ 0."""
        frame, matrix = jax.lax.stop_gradient((self, matrix))
        return frame.turned + accretive_angle(product(matrix, inverse(frame.spread)))


def _initial_direction(start: Start) -> tuple[PerRay, Float[Array, "n rays"], list[Array]]:
    """Return |p|, the heading p/|p|, and the heading's unit normals, all at time zero."""
    slowness_norm = jnp.sqrt(dot(start.slowness, start.slowness))
    heading = start.slowness / slowness_norm[None]
    normals = matrices.normals(heading, matrices.any_normal(heading))
    return slowness_norm, heading, [jnp.stack(normal) for normal in normals]


def step_bounds(start: Start, steps: Schedule, wavenumber: PerRay) -> tuple[PerRay, PerRay]:
    """Return each ray's `max_step` and `end_time`, as `RayParameters` defines them."""
    step_length = start.speed * jnp.max(steps.lengths)
    max_step = jax.lax.stop_gradient(jnp.where(step_length > 0, step_length, 1 / wavenumber))
    end_time = jnp.where(start.alive, steps.times.max(), 0)
    return max_step, end_time


def start_beams(
    medium: Medium, start: Start, steps: Schedule, wavenumber: PerRay, kick: Any = None
) -> tuple[Equations, Rays]:
    """Return the ray equations and the rays' initial state.

    Args:
        medium: The medium at y.
        start: The rays at time zero.
        steps: The output times, and the steps to them.
        wavenumber: A shift of 1/`wavenumber` counts as an error of one.
        kick: If given, the rays also carry the frame for M(0) = ∇²phase + i·kick·I. It is one
            number, or one for each ray.
    """
    slowness_norm, heading, normals = _initial_direction(start)
    max_step, end_time = step_bounds(start, steps, wavenumber)
    frame = None
    # In one dimension there are no normals, and so nothing across the ray to integrate.
    if normals and kick is not None:
        frame = _initial_frame(
            start, slowness_norm=slowness_norm, normals=normals, kick=kick, max_step=max_step
        )
    equations = Equations(medium, dim=len(heading), has_frame=frame is not None)
    rays = start_rays(
        equations,
        start.position,
        heading,
        frame,
        sign=start.sign,
        speed=start.speed,
        wavenumber=wavenumber,
        max_step=max_step,
        end_time=end_time,
    )
    return equations, rays


def _initial_frame(
    start: Start, *, slowness_norm: PerRay, normals: list[Array], kick: Any, max_step: PerRay
) -> InitialFrame:
    """Return ξ = I and η = (Nᵀ∇²phase·N + i·kick·I)/ω, real and imaginary parts side by side."""
    curvature = jnp.array([[dot(a, apply(start.hessian, b)) for b in normals] for a in normals])
    identity = matrices.identity_like(curvature)
    kick = jnp.broadcast_to(kick, slowness_norm.shape)
    tilt = jnp.concatenate([curvature, kick[None, None] * identity], 1)
    tilt = tilt / (start.speed * slowness_norm)[None, None]
    # Over the longest step, ξ changes by this times η.
    tilt_weight = start.speed * max_step
    # A frame that starts steep, as by a focus, grows. Its error is measured against that growth.
    error_scale = 1 / (1 + tilt_weight * abs(tilt).max((0, 1)))
    return InitialFrame(
        spread=jnp.concatenate([identity, 0 * identity], 1),
        tilt=tilt,
        spread_scale=error_scale,
        tilt_scale=error_scale * tilt_weight,
        gauge=Gauge(jnp.ones_like(tilt_weight), -tilt_weight),
    )


def bundle_of(start: Start, rays: RaysAtTimes, speed: Float[Array, "times rays"]) -> Bundle:
    """Return the positions and the slownesses p = e·ω/c, given the `speed` at those positions."""
    dim = len(start.position)
    slowness = rays.state[dim : 2 * dim] * (start.frequency[None] / speed)[None]
    return Bundle(
        position=rays.state[:dim],
        slowness=slowness,
        speed=speed,
        error=rays.error_or_nan,
        bounced=rays.bounced,
    )


def whole_frame(medium: Medium, start: Start, rays: RaysAtTimes, kick: Any) -> tuple[Bundle, Frame]:
    """Return the rays and their whole frame, for rays that `start_beams` started with this `kick`.

    Let e be the heading, g = ∇c/c, N the matrix of normals, and let the index 0 mark the start. A
    column v of the identity then holds

        v·e₀ c/c₀                  of the shift along the ray, (δq, δp/|p|) = (e, −g),
        v·(g₀ + M(0)e₀/|p₀|)       of the stretch of p,        (δq, δp/|p|) = (0, e),

    and the rest lies across the ray: (δq, δp/|p|) = (Nξ, cNη − e g·Nξ), for the integrated ξ, η.
    """
    initial_norm, initial_heading, initial_normals = _initial_direction(start)
    rows = rows_of(rays.state, len(start.position))
    e = rows.heading
    kick = jnp.broadcast_to(kick, initial_norm.shape)
    turned = rays.turned

    # The medium is read in one call. On its axis of times, the start comes first.
    c, gradient = medium.with_gradient(jnp.concatenate([start.position[:, None], rows.position], 1))
    speed = c[1:]
    g = gradient / c[None]
    # Vectors have the axes (n, times, rays), and matrices (n, n, times, rays). What belongs to the
    # start has one time.
    e0 = initial_heading[:, None]

    # The shift along the ray and the stretch of p. Until the end, `tilt` is δp/|p|.
    stretch = g[:, :1] + (apply(start.hessian, initial_heading) / initial_norm[None])[:, None]
    shift = e0 * (speed / c[:1])[None]
    spread = outer(e, shift).astype(complex)
    tilt = outer(e, jax.lax.complex(stretch, e0 * (kick / initial_norm)[None, None]))
    tilt -= outer(g[:, 1:], shift)

    # The part across the ray, of which there is none in one dimension.
    if initial_normals:
        xi, eta = rows.frame(1.0)
        normals = rows.normals.swapaxes(0, 1)
        onto_initial_normals = jnp.stack(initial_normals)[:, :, None]
        if rays.bounced is not None:
            normals = normals * rays.bounced.parity[None, None]
        # The column along e₀ starts with δq = 0 and δp = |p₀|N₀ᵀ·stretch across the ray. The
        # imaginary part of (ξ, η) answers just such a kick, of size `kick`, so it is scaled.
        coupling = apply(onto_initial_normals, stretch) * (initial_norm / kick)[None, None]

        def in_cartesian_axes(across: Array) -> Complex[Array, "n n times rays"]:
            columns_across = product(across, onto_initial_normals)
            column_along = outer(apply(across.imag, coupling), e0)
            return product(normals, columns_across + column_along)

        displacement = in_cartesian_axes(xi)
        deflection = in_cartesian_axes(eta)
        spread += displacement
        tilt += speed[None, None] * deflection - outer(
            e, apply(displacement.swapaxes(0, 1), g[:, 1:])
        )
        # det Z = (c/c₀) det ξ. The steps followed the argument of the gauge's determinant, and the
        # quotient of the two matrices has a positive definite real part, so it cannot wind.
        detached_xi, gauge_matrix = jax.lax.stop_gradient((xi, rays.gauge.matrix(rows)))
        turned += accretive_angle(product(detached_xi, inverse(gauge_matrix)))

    if rays.bounced is not None:
        # Each bounce mirrors the frame. Mirroring it back keeps its determinants continuous.
        unfold = jnp.stack([jnp.ones_like(speed), rays.bounced.parity])[:, None]
        spread = spread * unfold
        tilt = tilt * unfold
    tilt *= (start.frequency[None] / speed)[None, None]
    return bundle_of(start, rays, speed), Frame(spread, tilt, turned)

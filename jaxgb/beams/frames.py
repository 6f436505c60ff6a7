"""The rays of initial data, and their whole linearised flow from its part across the ray."""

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
        echoes: The last touches, the latest first.
        blur: The time over which a bounce is spread.
        gain, grazing, energy: Those of the `Passage`.
        parity: −1 after an odd count of bounces.
    """

    echoes: tuple[Echo, ...]
    blur: Float[Array, "times rays"]
    gain: Complex[Array, "times rays"]
    grazing: Complex[Array, "times rays"]
    energy: Float[Array, "times rays"]
    parity: Float[Array, "times rays"]


class RaysAtTimes(NamedTuple):
    """The rays' states at the wanted times. A ray that `has_ended` stopped before such a time."""

    state: Float[Array, "size times rays"]
    turned: Float[Array, "times rays"]
    error: Float[Array, " rays"]
    gauge: Gauge
    has_ended: Bool[Array, "times rays"] | None = None
    bounced: Bounced | None = None

    @property
    def error_or_nan(self) -> Float[Array, " rays"]:
        """A ray of initial data ends early only if it is lost, or stalls at a zero of the speed."""
        if self.has_ended is None:
            return self.error
        return jnp.where(self.has_ended.any(0), np.nan, self.error)


class Bundle(NamedTuple):
    """Rays at the wanted times, and if there are walls, what those have done to them."""

    position: Float[Array, "n times rays"]
    slowness: Float[Array, "n times rays"]
    speed: Float[Array, "times rays"]
    error: Float[Array, " rays"]
    bounced: Bounced | None = None


class Frame(NamedTuple):
    """(Z, P) = (δq, δp), which started as (I, M(0)), and the continuous argument of det Z."""

    spread: Complex[Array, "n n times rays"]
    tilt: Complex[Array, "n n times rays"]
    turned: Float[Array, "times rays"]

    def angle(self, matrix: Complex[Array, "n n times rays"]) -> Float[Array, "times rays"]:
        """The argument of det(Z − iκP), for κ ≥ 0, that is continuous in time."""
        own, matrix = jax.lax.stop_gradient((self, matrix))
        return own.turned + accretive_angle(product(matrix, inverse(own.spread)))


def _direction(start: Start) -> tuple[PerRay, Float[Array, "n rays"], list[Array]]:
    """|p|, the heading, and its normals."""
    size = jnp.sqrt(dot(start.slowness, start.slowness))
    heading = start.slowness / size[None]
    normals = matrices.normals(heading, matrices.any_normal(heading))
    return size, heading, [jnp.stack(normal) for normal in normals]


def step_bounds(start: Start, steps: Schedule, wavenumber: PerRay) -> dict[str, PerRay]:
    """The `max_step` and the `end_time` of `RayParameters`."""
    length = start.speed * jnp.max(steps.lengths)
    return {
        "max_step": jax.lax.stop_gradient(jnp.where(length > 0, length, 1 / wavenumber)),
        "end_time": jnp.where(start.alive, steps.times.max(), 0),
    }


def start_beams(
    medium: Medium, start: Start, steps: Schedule, wavenumber: PerRay, kick: Any = None
) -> tuple[Equations, Rays]:
    """Rays, and with a `kick`, their frame for M(0) = ∇²phase + i·kick·I."""
    (size, heading, normals), bounds = _direction(start), step_bounds(start, steps, wavenumber)
    frame = None
    if normals and kick is not None:
        front = jnp.array([[dot(a, apply(start.hessian, b)) for b in normals] for a in normals])
        eye, kick = matrices.identity_like(front), jnp.broadcast_to(kick, size.shape)
        tilt = (
            jnp.concatenate([front, kick[None, None] * eye], 1) / (start.speed * size)[None, None]
        )
        gauge = start.speed * bounds["max_step"]
        # A frame that starts steep, as by a focus, grows: measure its error against that.
        unit = 1 / (1 + gauge * abs(tilt).max((0, 1)))
        spread = jnp.concatenate([eye, 0 * eye], 1)
        frame = InitialFrame(spread, tilt, unit, unit * gauge, Gauge(jnp.ones_like(gauge), -gauge))
    equations = Equations(medium, len(heading), frame is not None)
    motion = {"sign": start.sign, "speed": start.speed, "wavenumber": wavenumber}
    return equations, start_rays(equations, start.position, heading, frame, **motion, **bounds)


def bundle_of(start: Start, rays: RaysAtTimes, speed: Float[Array, "times rays"]) -> Bundle:
    n = len(start.position)
    slowness = rays.state[n : 2 * n] * (start.frequency[None] / speed)[None]
    return Bundle(rays.state[:n], slowness, speed, rays.error_or_nan, rays.bounced)


def whole_frame(medium: Medium, start: Start, rays: RaysAtTimes, kick: Any) -> tuple[Bundle, Frame]:
    """For rays from `start_beams`, with that `kick`. docs/method.md derives this.

    With g = ∇c/c, the index 0 for the start, and N the matrix of normals, a column v of the
    identity holds

        v·e₀ c/c₀                  of the shift along the ray, (δq, δp/|p|) = (e, −g),
        v·(g₀ + M(0)e₀/|p₀|)       of the stretch of p,        (δq, δp/|p|) = (0, e),

    and the rest lies across the ray: (δq, δp/|p|) = (Nξ, cNη − e g·Nξ), for the integrated ξ, η.
    """
    (size, heading, first_normals), rows = (
        _direction(start),
        rows_of(rays.state, len(start.position)),
    )
    e, kick, turned = rows.heading, jnp.broadcast_to(kick, size.shape), rays.turned
    c, gradient = medium.with_gradient(jnp.concatenate([start.position[:, None], rows.position], 1))
    speed, slope, forward = c[1:], gradient / c[None], heading[:, None]
    stretch = slope[:, :1] + (apply(start.hessian, heading) / size[None])[:, None]
    shift = forward * (speed / c[:1])[None]
    spread = outer(e, shift).astype(complex)
    tilt = outer(e, jax.lax.complex(stretch, forward * (kick / size)[None, None]))
    tilt -= outer(slope[:, 1:], shift)
    if first_normals:
        across, normals = rows.frame(1.0), rows.normals.swapaxes(0, 1)
        before = jnp.stack(first_normals)[:, :, None]
        normals = normals if rays.bounced is None else normals * rays.bounced.parity[None, None]
        # The column along e₀ starts with δq = 0 and δp = |p₀|N₀ᵀ·stretch across the ray. The
        # imaginary part of (ξ, η) answers just such a kick, of size `kick`, so it is scaled.
        coupling = apply(before, stretch) * (size / kick)[None, None]
        moved, bent = (
            product(normals, product(part, before) + outer(apply(part.imag, coupling), forward))
            for part in across
        )
        spread += moved
        tilt += speed[None, None] * bent - outer(e, apply(moved.swapaxes(0, 1), slope[:, 1:]))
        # det Z = (c/c₀) det ξ. The steps followed the argument of the gauge's determinant, and the
        # quotient of the two matrices has a positive definite real part, so it cannot wind.
        own, followed = jax.lax.stop_gradient((across[0], rays.gauge.matrix(rows)))
        turned += accretive_angle(product(own, inverse(followed)))
    if rays.bounced is not None:
        # Each bounce mirrors the frame. Mirroring it back keeps its determinants continuous.
        unfold = jnp.stack([jnp.ones_like(speed), rays.bounced.parity])[:, None]
        spread, tilt = spread * unfold, tilt * unfold
    tilt *= (start.frequency[None] / speed)[None, None]
    return bundle_of(start, rays, speed), Frame(spread, tilt, turned)

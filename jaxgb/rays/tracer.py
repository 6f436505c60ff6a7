"""Rays of H = s·c(q)·|p|, and the linearised flow along them, in ray-centred coordinates.

With the heading e = p/|p|, unit normals n_a that do not twist, and c_a = ∇c·n_a,

    q' = s c e        e' = −s Σ c_a n_a        n_a' = s c_a e,

and |p| = ω/c, as ω = c|p| is constant. Two solutions of the linearised flow are known: a shift
along the ray, and a stretch of p. So only the part across the ray is integrated,

    δq_a' = s c² δp_a/ω        δp_a'/ω = −s Σ c_ab δq_b/c,

which takes 8 numbers a ray in two dimensions, where the whole flow takes 20. The paper's Riccati
equation for M = δp δq⁻¹ is steep near a focus. This linear form is not.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..numerics import matrices
from ..numerics.matrices import accretive_angle, apply, dot, inverse, outer, product, total
from .echoes import Bounced
from .flow import Parts, Schedule, State
from .medium import Medium
from .paths import Equations
from .reading import at_times
from .start import Start

PerRay = Float[Array, " rays"]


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


def _with_slopes(function: Callable[..., Any], directions: Sequence) -> Callable[..., tuple]:
    """An elementwise function with its derivative in each direction, from one evaluation."""

    def both(*q: Array) -> tuple[Any, list]:
        value, linear = jax.linearize(function, *q)
        return value, [linear(*direction) for direction in directions]

    return both


def rate(medium: Medium, n: int, parts: Parts) -> Parts:
    q, e, carried = parts[:n], parts[n : 2 * n], parts[2 * n : 3 * n] if n == 3 else []
    frame, across = parts[2 * n + len(carried) :], range(n - 1)
    normals = matrices.normals(e, carried)

    def speed(*q: Array) -> Array:
        return jax.vmap(medium, 1)(jnp.concatenate(q))[None]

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


def _start_across(start: Start) -> tuple[Array, Array, Array]:
    """|p|, the heading, and in three dimensions a normal."""
    size = jnp.sqrt(dot(start.slowness, start.slowness))
    heading = start.slowness / size[None]
    return size, heading, matrices.any_normal(heading)


def _stride(start: Start, steps: Schedule, wavenumber: Array) -> Float[Array, " rays"]:
    stride = start.speed * jnp.max(steps.lengths)
    return jax.lax.stop_gradient(jnp.where(stride > 0, stride, 1 / wavenumber))


def _follow(
    medium: Medium,
    start: Start,
    steps: Schedule,
    wavenumber: Float[Array, " rays"],
    frame: Sequence[tuple[Array, Array]] = (),
    winding: Callable[[State, State], Array] | None = None,
) -> tuple[list[Array], Array, Array, Bounced | None]:
    """q, e, the carried normal and the `frame`, a list of parts and their units, at the times."""
    n, (_, heading, carried) = len(start.position), _start_across(start)
    units = wavenumber, wavenumber * _stride(start, steps, wavenumber), jnp.ones_like(wavenumber)
    vectors = zip((start.position, heading, carried), units, strict=True)
    parts = [(row[None], unit) for vector, unit in vectors for row in vector] + list(frame)
    scale = jnp.concatenate([jnp.broadcast_to(unit, part.shape) for part, unit in parts])
    own, parts = functools.partial(rate, medium, n), [part for part, _ in parts]
    equations = Equations(medium, n, own, tuple(map(len, parts)), winding)
    states, turned, error, bounced = at_times(equations, parts, start, scale, steps)
    return jnp.split(states, np.cumsum([n, n, len(carried)])), turned, error, bounced


def trace(medium: Medium, start: Start, steps: Schedule, wavenumber: PerRay) -> Bundle:
    """Follow the rays. The error counts a shift of 1/`wavenumber` as one."""
    (q, e, _, _), _, error, bounced = _follow(medium, start, steps, wavenumber)
    speed = jax.vmap(jax.vmap(medium, 1), 1)(q)
    return Bundle(q, e * (start.frequency[None] / speed)[None], speed, error, bounced)


def trace_frame(
    medium: Medium, start: Start, steps: Schedule, wavenumber: PerRay, kick: Float[Array, "*rays"]
) -> tuple[Bundle, Frame]:
    """The same, with the frame for M(0) = ∇²phase + i·kick·I. Its error counts as relative."""
    m, (size, heading, carried) = len(start.position) - 1, _start_across(start)
    first = [jnp.stack(normal) for normal in matrices.normals(heading, carried)]
    frequency, kick = start.speed * size, jnp.broadcast_to(kick, size.shape)
    # δq − i·gauge·δp/ω is never singular, and it turns slowly even through a sharp focus.
    gauge, parts = jax.lax.stop_gradient(start.speed * _stride(start, steps, wavenumber)), []
    if first:
        front = jnp.array([[dot(a, apply(start.hessian, b)) for b in first] for a in first])
        eye = matrices.identity_like(front)
        tilt = jnp.concatenate([front, kick[None, None] * eye], 1) / frequency[None, None]
        # A frame that starts steep, as by a focus, grows: measure its error against that.
        unit = 1 / (1 + gauge * abs(tilt).max((0, 1)))
        parts += [(row, unit) for row in jnp.concatenate([eye, 0 * eye], 1)]
        parts += [(row, unit * gauge) for row in tilt]

    def unpack(rows: Array) -> Complex[Array, "2 m m ..."]:
        rows = rows.reshape(2, m, 2 * m, *rows.shape[1:])
        return jax.lax.complex(rows[:, :, :m], rows[:, :, m:])

    def winding(state: State, scale: State) -> Array:
        spread, tilt = unpack(state[-4 * m * m :])
        return matrices.determinant(
            spread - 1j * (scale[-1] / scale[-4 * m * m])[None, None] * tilt
        )

    (q, e, carried, rows), turned, error, bounced = _follow(
        medium, start, steps, wavenumber, parts, winding if first else None
    )
    # The whole frame, from its part across the ray. docs/method.md derives this. With g = ∇c/c,
    # the index 0 for the start, and N the matrix of normals, a column v of the identity holds
    #     v·e₀ c/c₀                  of the shift along the ray, (δq, δp/|p|) = (e, −g),
    #     v·(g₀ + M(0)e₀/|p₀|)       of the stretch of p,        (δq, δp/|p|) = (0, e),
    # and the rest lies across the ray: (δq, δp/|p|) = (Nξ, cNη − e g·Nξ), for the integrated ξ, η.
    ends = jnp.concatenate([start.position[:, None], q], 1)
    c, gradient = jax.vmap(jax.vmap(jax.value_and_grad(medium), 1, (0, 1)), 1, (0, 1))(ends)
    speed, slope = c[1:], gradient / c[None]
    now, forward = frequency[None] / speed, heading[:, None]
    stretch = slope[:, :1] + (apply(start.hessian, heading) / size[None])[:, None]
    shift = forward * (speed / c[:1])[None]
    spread = outer(e, shift).astype(complex)
    tilt = outer(e, jax.lax.complex(stretch, forward * (kick / size)[None, None]))
    tilt -= outer(slope[:, 1:], shift)
    if first:
        own, normals = unpack(rows), jnp.array(matrices.normals(e, carried)).swapaxes(0, 1)
        before = jnp.stack(first)[:, :, None]
        normals = normals if bounced is None else normals * bounced.parity[None, None]
        # The column along e₀ starts with δq = 0 and δp = |p₀|N₀ᵀ·stretch across the ray. The
        # imaginary part of (ξ, η) answers just such a kick, of size `kick`, so it is scaled.
        coupling = apply(before, stretch) * (size / kick)[None, None]
        moved, bent = (
            product(normals, product(part, before) + outer(apply(part.imag, coupling), forward))
            for part in own
        )
        spread += moved
        tilt += speed[None, None] * bent - outer(e, apply(moved.swapaxes(0, 1), slope[:, 1:]))
        # det Z = (c/c₀) det ξ. The steps followed the argument of det(ξ − i·gauge·η), and the
        # quotient of the two matrices has a positive definite real part, so it cannot wind.
        own = jax.lax.stop_gradient(own)
        reference = own[0] - 1j * gauge[None, None, None] * own[1]
        turned += accretive_angle(product(own[0], inverse(reference)))
    if bounced is not None:
        # Each bounce mirrors the frame. Mirroring it back keeps its determinants continuous.
        unfold = jnp.stack([jnp.ones_like(speed), bounced.parity])[:, None]
        spread, tilt = spread * unfold, tilt * unfold
    rays = Bundle(q, e * now[None], speed, error, bounced)
    return rays, Frame(spread, now[None, None] * tilt, turned)

"""Rays of H = s·c(q)·|p|, and the linearised flow along them.

    q' = s c e             δq' = s (e (∇c·δq) + (c/|p|)(δp − e (e·δp)))
    p' = −s |p| ∇c         δp' = −s (|p| ∇²c δq + ∇c (e·δp)),          e = p/|p|

The paper's Riccati equation for M = δp δq⁻¹ is steep near a focus. This linear form is not.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from ...model.problem import Problem, scalar
from ...model.staging import at_inputs
from ..small import accretive_angle, determinant, dot, inverse, modulus, product, total
from .flow import Parts, Schedule, State, integrate
from .launch import Start


class Bundle(NamedTuple):
    """Rays at the wanted times, with a frame (Z, P) = (δq, δp) that started as (I, M(0)).

    `turned` is the continuous argument of det(Z − iP/gauge). That never vanishes, and `gauge`
    is such that it turns slowly over one step, even through a sharp focus.
    """

    position: Float[Array, "n times rays"]
    slowness: Float[Array, "n times rays"]
    speed: Float[Array, "times rays"]
    spread: Inexact[Array, "n columns times rays"]
    tilt: Inexact[Array, "n columns times rays"]
    gauge: Float[Array, "1 rays"]
    turned: Float[Array, "times rays"]
    error: Float[Array, " rays"]

    def angle(self, matrix: Complex[Array, "n n times rays"]) -> Float[Array, "times rays"]:
        """The argument of det(αZ − iκP), for α > 0 and κ ≥ 0, that is continuous in time."""
        own, matrix = jax.lax.stop_gradient((self, matrix))
        reference = own.spread - 1j * (1 / own.gauge[None, None] * own.tilt)
        return own.turned + accretive_angle(product(matrix, inverse(reference)))


def root(value: Complex[Array, "..."], angle: Float[Array, "..."]) -> Complex[Array, "..."]:
    """√value, on the branch where the argument of `value` is `angle`."""
    own = jnp.angle(value)
    half = own / 2 + jnp.pi * jnp.round(jax.lax.stop_gradient(angle - own) / (2 * jnp.pi))
    size = jnp.sqrt(modulus(value))
    return jax.lax.complex(size * jnp.cos(half), size * jnp.sin(half))


def speed_on(problem: Problem, y: Float[Array, " N"], q: Float[Array, "n *rays"]) -> Array:
    speed = jax.vmap(lambda x: scalar(problem.speed, x, y), 1)
    return speed(q.reshape(len(q), -1)).reshape(q.shape[1:])


def _with_partials(function: Callable[..., Any]) -> Callable[..., tuple[Any, list]]:
    """An elementwise function with its derivative in each argument, from one evaluation."""

    def both(*q: Array) -> tuple[Any, list]:
        value, linear = jax.linearize(function, *q)
        axes = range(len(q))
        return value, [linear(*(jnp.full_like(q[j], i == j) for j in axes)) for i in axes]

    return both


def _rate(medium: Callable[[Array], Array], n: int, parts: Parts) -> Parts:
    axes = range(n)
    q, p, dq, dp = (parts[k * n : (k + 1) * n] for k in range(4))

    def speed(*q: Array) -> Array:
        return jax.vmap(medium, 1)(jnp.concatenate(q))[None]

    slopes = _with_partials(speed)
    (c, gradient), second = _with_partials(slopes)(*q) if dq else (slopes(*q), [])
    c = jnp.where(c > 0, c, jnp.nan)
    size = jnp.sqrt(total(a * a for a in p))
    e = [a / size for a in p]
    rows = [c * a for a in e] + [-size * g for g in gradient]
    if dq:
        upper = {(i, j): second[j][1][i] for i in axes for j in axes[i:]}
        faster = total(gradient[j] * dq[j] for j in axes)
        along = total(e[j] * dp[j] for j in axes)
        rows += [e[i] * faster + c / size * (dp[i] - e[i] * along) for i in axes]
        for i in axes:
            curving = total(upper[min(i, j), max(i, j)] * dq[j] for j in axes)
            rows.append(-size * curving - gradient[i] * along)
    return rows


def trace(
    problem: Problem,
    y: Float[Array, " N"],
    start: Start,
    steps: Schedule,
    wavenumber: Float[Array, " rays"],
    hessian: Inexact[Array, "n n rays"] | None = None,
) -> Bundle:
    """Follow the rays, and with `hessian`, the paper's M(0), a frame along each.

    The error counts a shift of 1/`wavenumber` as one, and a relative error of the frame as itself.
    """
    n, rays = start.position.shape
    frame = jnp.zeros((2, n, 0, rays), start.position.dtype)
    if hessian is not None:
        frame = jnp.stack([jnp.broadcast_to(jnp.eye(n)[..., None], hessian.shape), hessian])
    paired = jnp.iscomplexobj(frame)
    frame = jnp.concatenate([frame.real, frame.imag], 2) if paired else frame
    columns = frame.shape[2]

    def unpack(state: Array) -> Array:
        frame = state[2 * n :].reshape(2, n, columns, *state.shape[1:])
        return jax.lax.complex(frame[:, :, :n], frame[:, :, n:]) if paired else frame

    size = jnp.sqrt(dot(start.slowness, start.slowness))
    stride = start.speed * jnp.max(steps.lengths)
    stride = jnp.where(stride > 0, stride, 1 / wavenumber)
    gauge = jax.lax.stop_gradient(size / stride)
    # A frame that starts steep, as by a focus, grows: measure its error against that.
    growth = 1 + abs(frame[1]).max((0, 1), initial=0) / gauge
    units = [wavenumber, wavenumber / gauge, 1 / growth, 1 / (growth * gauge)]
    counts = [n, n, n * columns, n * columns]
    scale = jnp.concatenate([jnp.tile(u, (k, 1)) for u, k in zip(units, counts, strict=True)])

    def winding(state: State, scale: State) -> Array:
        spread, tilt = unpack(state)
        return determinant(spread - 1j * (scale[n] / scale[0])[None, None] * tilt)

    parts = [*start.position[:, None], *start.slowness[:, None]]
    parts += list(frame.reshape(2 * n, columns, rays)) if columns else []
    rate = functools.partial(_rate, at_inputs(problem.speed, y, n), n)
    states, turned, error = integrate(
        rate, parts, start.sign, scale, steps, winding if columns else None
    )
    if hessian is not None and n == 3:
        # In three dimensions the argument can start beyond π.
        first = jax.lax.stop_gradient(frame[0, :, :n] - 1j * (1 / gauge[None, None] * hessian))
        turned = turned + (accretive_angle(first) - jnp.angle(determinant(first)))[None]
    q, p = states[:n], states[n : 2 * n]
    spread, tilt = unpack(states)
    return Bundle(q, p, speed_on(problem, y, q), spread, tilt, gauge[None], turned, error)

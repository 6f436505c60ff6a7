"""Gaussian beams of order k = 2 and 3, as Taylor polynomials in d = x − q(t).

With u = (a + ε·b)·exp(iφ/ε) and □ = ∂²/∂t² − c²Δ, the wave equation asks that

    φ_t = −s c |∇φ|,    2φ_t a_t = 2c²∇φ·∇a − a □φ,    and the same for b, plus i □a.

φ is kept to degree k + 1, a to degree k − 1, and for k = 3, b to degree 0. The terms of φ above
the quadratic are expanded out of the exponential. That leaves a Gaussian times a polynomial,
which needs no cut-off function.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..launch.lattice import Cells
from ..launch.phase import Branch, by_branch
from ..launch.start import Start
from ..numerics import polynomials as poly
from ..numerics.matrices import total
from ..numerics.polynomials import Polynomial
from ..rays.equations import Equations, Gauge, Parts, RayParameters, Rays, State
from ..rays.even_steps import Schedule
from ..scene.medium import Medium
from .first_order import GaussianTransport
from .frames import Bundle, RaysAtTimes, step_bounds

# The polynomial grows in the flanks, where the cut-off falls. Its size this many widths out, half
# way there, stands for the beam's height.
_FLANK = 2.5


def _taylor(function: Callable, q: Float[Array, "n rays"], degree: int) -> Polynomial:
    return jax.vmap(lambda x: poly.taylor(function, x, degree), 1, 1)(q)


def _gradient(n: int, a: Polynomial) -> list[Polynomial]:
    return [poly.differentiate(n, a, j) for j in range(n)]


def _laplacian(n: int, a: Polynomial) -> Polynomial:
    return total(poly.differentiate(n, part, j) for j, part in enumerate(_gradient(n, a)))


def _inner(n: int, a: list[Polynomial], b: list[Polynomial], degree: int) -> Polynomial:
    return total(poly.multiply(n, *pair, degree) for pair in zip(a, b, strict=True))


def _transport(n: int, speed: Polynomial, phase: Polynomial, a: Polynomial) -> Polynomial:
    """a_t at a fixed x, for s = +1. With e = ∇φ/|∇φ|, it is −c e·∇a + (e·∇c − c ∇·e) a/2."""
    degree = poly.degree_of(n, len(a))
    times = functools.partial(poly.multiply, n, degree=degree)
    slope = _gradient(n, phase)
    length = poly.power(n, _inner(n, slope, slope, degree + 1), -0.5)
    e = [poly.multiply(n, part, length, degree + 1) for part in slope]
    divergence = total(poly.differentiate(n, part, j) for j, part in enumerate(e))
    growth = _inner(n, e, _gradient(n, speed), degree) - times(speed, divergence)
    return times(growth, a) / 2 - times(speed, _inner(n, e, _gradient(n, a), degree))


class TaylorTransport(GaussianTransport):
    order: int = eqx.field(static=True)

    @property
    def bytes_per_ray(self) -> int:
        return 110 * len(poly.exponents(self.dim, 3 * self.order - 3))

    @property
    def state_size(self) -> int:
        return self.dim + 2 * sum(self._sizes())

    def _sizes(self) -> list[int]:
        """The lengths of φ, a, b and the spreading, which is a for a unit initial amplitude."""
        return [len(poly.exponents(self.dim, self.order + k)) for k in (1, -1)] + [1, 1]

    def _unpack(self, state: Array) -> tuple[Array, ...]:
        half = sum(self._sizes())
        q, real, imag = jax.lax.split(state, [self.dim, half, half])
        return q, *jax.lax.split(jax.lax.complex(real, imag), self._sizes())

    @staticmethod
    def _pack(q: Array, *parts: Array) -> State:
        joined = jnp.concatenate(parts)
        return jnp.concatenate([q, joined.real, joined.imag])

    def _speed(self, medium: Medium, q: Float[Array, "n rays"]) -> Polynomial:
        speed = _taylor(medium, q, self.order + 1)
        return jnp.where(speed[:1] > 0, speed, jnp.nan)

    def _rate(self, medium: Medium, state: State) -> State:
        """The rate for s = +1, in the frame of the ray. It is odd in s."""
        n, (q, phase, a, b, spreading) = self.dim, self._unpack(state)
        speed, slope = self._speed(medium, q), _gradient(n, phase)
        size = poly.power(n, _inner(n, slope, slope, self.order + 1), 0.5)
        phase_t = -poly.multiply(n, speed, size, self.order + 1)
        velocity = jnp.concatenate([speed[:1] * part[:1].real / size[:1].real for part in slope])
        transport = functools.partial(_transport, n, speed)
        growth, a_t = transport(phase, jnp.ones_like(b)), transport(phase, a)
        b_t = jnp.zeros_like(b)
        if self.order == 3:
            a_tt = jax.jvp(transport, (phase, a[: n + 1]), (phase_t, a_t[: n + 1]))[1]
            source = a_tt[:1] - speed[:1] ** 2 * _laplacian(n, a)[:1]
            b_t = growth * b + 0.5j * source / phase_t[:1]

        def carried(part: Polynomial) -> Polynomial:
            return total(v[None] * g for v, g in zip(velocity, _gradient(n, part), strict=True))

        return self._pack(
            velocity, phase_t + carried(phase), a_t + carried(a), b_t, growth * spreading
        )

    def _initial(self, y: Array, medium: Medium, branch: Branch, z: Array, alive: Array) -> State:
        n, k = self.dim, self.order
        phase = _taylor(functools.partial(branch.phase, y=y), z, k + 1).at[0].set(0).astype(complex)
        a, b = (
            _taylor(functools.partial(branch.amplitude, y=y), z, k - 1),
            jnp.zeros_like(phase[:1]),
        )
        if k == 3 and branch.wave.velocity is not None:
            # The halves' a_t must cancel in u_t, and b makes up for what does not.
            speed = self._speed(medium, z)
            odd = _taylor(functools.partial(branch.imbalance, y=y), z, 1)
            frequency = speed[:1] * jnp.linalg.norm(phase[1 : n + 1].real, axis=0, keepdims=True)
            b = -1j * _transport(n, speed, phase, odd)[:1] / frequency
        squares = np.array([sum(e) == max(e) == 2 for e in poly.exponents(n, k + 1)])
        phase = phase + 0.5j * self.eps / self.width**2 * squares[:, None]
        a, b = (jnp.where(alive[None], part, 0) for part in (a, b))
        return self._pack(z, phase, a, b, jnp.ones_like(b))

    def _expand(self, phase: Polynomial, a: Polynomial, b: Polynomial) -> Polynomial:
        """(a + εb)·exp(i(φ₃ + φ₄)/ε) to the beam's order in √ε, as d is of size √ε."""
        n, degree = self.dim, 3 * self.order - 3
        times = functools.partial(poly.multiply, n, degree=degree)
        own = poly.degrees(n, self.order + 1)[:, None, None]
        cubic = jnp.where(own == 3, 1j * phase / self.eps, 0)
        if self.order == 2:
            return poly.resize(n, a, degree) + times(a[:1], cubic)
        quartic = poly.resize(n, jnp.where(own == 4, 1j * phase / self.eps, 0), degree)
        lower = poly.resize(n, a.at[:1].add(self.eps * b), degree)
        return lower + times(a[: n + 1], cubic) + a[:1] * (quartic + times(cubic, cubic) / 2)

    def begin(
        self, y: Array, medium: Medium, start: Start, cells: Cells, steps: Schedule
    ) -> tuple[Equations, Rays]:
        n, k, problem, peak = self.dim, self.order, self.launch.problem, self.launch.peak
        initial = functools.partial(self._initial, y, medium)
        state = by_branch(initial, problem, cells, start.position, start.alive)
        # Each coefficient counts by what it adds to the field one width from the ray.
        units = jnp.concatenate([
            self.width ** poly.degrees(n, k + 1) / self.eps,
            self.width ** poly.degrees(n, k - 1) / peak,
            jnp.stack([self.eps / peak, jnp.zeros_like(self.eps)]),
        ])  # fmt: skip
        scale = jnp.tile(units[:, None], (2, len(start.alive)))
        wavenumber, one = self.wavenumber(start), jnp.ones_like(start.speed)
        parameters = RayParameters(
            sign=start.sign,
            scale=jnp.concatenate([jnp.tile(wavenumber, (n, 1)), scale]),
            speed=start.speed,
            gauge=Gauge(one, one),
            **step_bounds(start, steps, wavenumber),
        )
        equations = _TaylorEquations(medium, n, has_frame=False, transport=self)
        return equations, Rays(state, jnp.zeros_like(one), jax.lax.stop_gradient(parameters))

    def carry(
        self, y: Array, medium: Medium, start: Start, cells: Cells, rays: RaysAtTimes
    ) -> tuple[Bundle, Any]:
        n, k, (q, phase, a, b, spreading) = self.dim, self.order, self._unpack(rays.state)
        slope = _gradient(n, phase)
        hessian = jnp.stack([jnp.stack([g[0] for g in _gradient(n, part)]) for part in slope])
        amplitude = self._expand(phase, a, b)
        reach = _FLANK / jnp.sqrt(jnp.stack([hessian[j, j].imag for j in range(n)]) / self.eps)
        height = total(abs(amplitude) * poly.monomials(list(reach), 3 * k - 3))
        slowness = jnp.stack([part[0].real for part in slope])
        bundle = Bundle(q, slowness, medium.speeds(q), rays.error_or_nan)
        return bundle, (hessian, amplitude, spreading[0], jax.lax.stop_gradient(height))


class _TaylorEquations(Equations):
    transport: TaylorTransport = eqx.field(kw_only=True)

    @property
    def sizes(self) -> tuple[int, ...]:
        return (self.transport.state_size,)

    def rate(self, parts: Parts) -> Parts:
        return [self.transport._rate(self.medium, *parts)]

"""Gaussian beams of order k = 2 and 3, as Taylor polynomials in d = x − q(t).

With u = (a + ε·b)·exp(iφ/ε), □ = ∂²/∂t² − c²Δ and the ray's sign s (+1 if it moves along its
slowness, and −1 if against it), the wave equation asks that

    φ_t = −s c |∇φ|,    2φ_t a_t = 2c²∇φ·∇a − a □φ,    and the same for b, plus i □a.

φ is kept to degree k + 1, a to degree k − 1, and for k = 3, b to degree 0. Their coefficients are
the state of a ray. The terms of φ above the quadratic are expanded out of the exponential. That
leaves a Gaussian times a polynomial, which needs no cut-off function.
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

# The polynomial grows in the Gaussian's flanks, where the cut-off falls. Its size this many widths
# from the ray, half way to the cut-off, stands for the beam's height: its |u|.
_FLANK_WIDTHS = 2.5
# The memory of a ray at one output time, for each term of its amplitude's polynomial.
_BYTES_PER_TERM = 110


def _taylor(function: Callable, position: Float[Array, "n rays"], degree: int) -> Polynomial:
    """Return the Taylor polynomial of `function` about each ray's position."""
    return jax.vmap(lambda x: poly.taylor(function, x, degree), in_axes=1, out_axes=1)(position)


def _gradient(dim: int, polynomial: Polynomial) -> list[Polynomial]:
    return [poly.differentiate(dim, polynomial, axis) for axis in range(dim)]


def _divergence(dim: int, vector: list[Polynomial]) -> Polynomial:
    return total(poly.differentiate(dim, component, axis) for axis, component in enumerate(vector))


def _laplacian(dim: int, polynomial: Polynomial) -> Polynomial:
    return _divergence(dim, _gradient(dim, polynomial))


def _dot(dim: int, left: list[Polynomial], right: list[Polynomial], degree: int) -> Polynomial:
    """Return the dot product of two vectors of polynomials, truncated to `degree`."""
    return total(poly.multiply(dim, *pair, degree) for pair in zip(left, right, strict=True))


def _amplitude_rate(dim: int, speed: Polynomial, phase: Polynomial, a: Polynomial) -> Polynomial:
    """Return a_t at a fixed x, for s = +1.

    With e = ∇φ/|∇φ|, the transport equation is a_t = (e·∇c − c ∇·e)·a/2 − c e·∇a.
    """
    degree = poly.degree_of(dim, len(a))
    multiply = functools.partial(poly.multiply, dim, degree=degree)
    slowness = _gradient(dim, phase)
    inverse_norm = poly.power(dim, _dot(dim, slowness, slowness, degree + 1), -0.5)
    e = [poly.multiply(dim, component, inverse_norm, degree + 1) for component in slowness]
    divergence = _divergence(dim, e)
    growth = _dot(dim, e, _gradient(dim, speed), degree) - multiply(speed, divergence)
    return multiply(growth, a) / 2 - multiply(speed, _dot(dim, e, _gradient(dim, a), degree))


class TaylorTransport(GaussianTransport):
    """The transport of Gaussian beams of `order` 2 or 3.

    A ray's state is its position, then the real parts of the coefficients of φ, a, b and the
    spreading, and then their imaginary parts. The spreading is a(0) for a unit initial amplitude.
    """

    order: int = eqx.field(static=True)

    @property
    def bytes_per_ray(self) -> int:
        return _BYTES_PER_TERM * len(poly.exponents(self.dim, self._expanded_degree))

    @property
    def state_size(self) -> int:
        return self.dim + 2 * sum(self._coefficient_counts())

    @property
    def _expanded_degree(self) -> int:
        """The degree of the polynomial that multiplies the Gaussian."""
        return 3 * self.order - 3

    def _coefficient_counts(self) -> list[int]:
        """Return how many coefficients φ, a, b and the spreading have."""
        phase_count = len(poly.exponents(self.dim, self.order + 1))
        amplitude_count = len(poly.exponents(self.dim, self.order - 1))
        return [phase_count, amplitude_count, 1, 1]

    def _unpack(self, state: Array) -> tuple[Array, ...]:
        """Return the position, φ, a, b and the spreading."""
        counts = self._coefficient_counts()
        position, real, imag = jax.lax.split(state, [self.dim, sum(counts), sum(counts)])
        return position, *jax.lax.split(jax.lax.complex(real, imag), counts)

    @staticmethod
    def _pack(position: Array, *polynomials: Array) -> State:
        """Return the state, given the results of `_unpack`."""
        coefficients = jnp.concatenate(polynomials)
        return jnp.concatenate([position, coefficients.real, coefficients.imag])

    def _speed(self, medium: Medium, position: Float[Array, "n rays"]) -> Polynomial:
        """Return the Taylor polynomial of the speed, or NaN where the speed is not positive."""
        speed = _taylor(medium, position, self.order + 1)
        return jnp.where(speed[:1] > 0, speed, jnp.nan)

    def _rate(self, medium: Medium, state: State) -> State:
        """Return the state's derivative in time along the ray, for s = +1. It is odd in s."""
        dim = self.dim
        position, phase, a, b, spreading = self._unpack(state)
        speed = self._speed(medium, position)
        slowness = _gradient(dim, phase)
        slowness_norm = poly.power(dim, _dot(dim, slowness, slowness, self.order + 1), 0.5)
        phase_t = -poly.multiply(dim, speed, slowness_norm, self.order + 1)
        velocity = jnp.concatenate(
            [speed[:1] * component[:1].real / slowness_norm[:1].real for component in slowness]
        )

        amplitude_rate = functools.partial(_amplitude_rate, dim, speed)
        growth = amplitude_rate(phase, jnp.ones_like(b))
        a_t = amplitude_rate(phase, a)
        b_t = jnp.zeros_like(b)
        if self.order == 3:
            # b is driven by □a on the ray. For a_tt there, the linear part of a is enough.
            _, a_tt = jax.jvp(amplitude_rate, (phase, a[: dim + 1]), (phase_t, a_t[: dim + 1]))
            wave_operator_of_a = a_tt[:1] - speed[:1] ** 2 * _laplacian(dim, a)[:1]
            b_t = growth * b + 0.5j * wave_operator_of_a / phase_t[:1]

        def advection(polynomial: Polynomial) -> Polynomial:
            """Return q'·∇ of a polynomial: its change because its centre moves with the ray."""
            pairs = zip(velocity, _gradient(dim, polynomial), strict=True)
            return total(component[None] * derivative for component, derivative in pairs)

        return self._pack(
            velocity, phase_t + advection(phase), a_t + advection(a), b_t, growth * spreading
        )

    def _initial_state(
        self, y: Array, medium: Medium, branch: Branch, z: Array, alive: Array
    ) -> State:
        """Return the state of the rays of one branch of the data, which start at the points z."""
        dim = self.dim
        phase = _taylor(functools.partial(branch.phase, y=y), z, self.order + 1)
        # The constant Φ0 is not integrated. `superpose` takes it from the rays' start.
        phase = phase.at[0].set(0).astype(complex)
        a = _taylor(functools.partial(branch.amplitude, y=y), z, self.order - 1)
        b = jnp.zeros_like(phase[:1])
        if self.order == 3 and branch.wave.velocity is not None:
            # Data with a velocity is two branches, whose a_t must cancel in u_t. b makes up for the
            # part that does not.
            speed = self._speed(medium, z)
            imbalance = _taylor(functools.partial(branch.imbalance, y=y), z, degree=1)
            frequency = speed[:1] * jnp.linalg.norm(phase[1 : dim + 1].real, axis=0, keepdims=True)
            b = -1j * _amplitude_rate(dim, speed, phase, imbalance)[:1] / frequency
        # The term iε|d|²/(2·width²) in the phase makes the beam a Gaussian.
        exponents = poly.exponents(dim, self.order + 1)
        is_square = np.array([sum(powers) == max(powers) == 2 for powers in exponents])
        phase = phase + 0.5j * self.eps / self.width**2 * is_square[:, None]
        a = jnp.where(alive[None], a, 0)
        b = jnp.where(alive[None], b, 0)
        return self._pack(z, phase, a, b, jnp.ones_like(b))

    def _expand(self, phase: Polynomial, a: Polynomial, b: Polynomial) -> Polynomial:
        """Return (a + εb)·exp(i(φ₃ + φ₄)/ε) to the beam's order in √ε, as d is of size √ε.

        φ₃ and φ₄ are the cubic and the quartic terms of the phase.
        """
        dim = self.dim
        degree = self._expanded_degree
        multiply = functools.partial(poly.multiply, dim, degree=degree)
        term_degrees = poly.degrees(dim, self.order + 1)[:, None, None]
        cubic = jnp.where(term_degrees == 3, 1j * phase / self.eps, 0)
        if self.order == 2:
            return poly.resize(dim, a, degree) + multiply(a[:1], cubic)
        quartic = poly.resize(dim, jnp.where(term_degrees == 4, 1j * phase / self.eps, 0), degree)
        amplitude = poly.resize(dim, a.at[:1].add(self.eps * b), degree)
        with_cubic = amplitude + multiply(a[: dim + 1], cubic)
        return with_cubic + a[:1] * (quartic + multiply(cubic, cubic) / 2)

    def begin(
        self, y: Array, medium: Medium, start: Start, cells: Cells, steps: Schedule
    ) -> tuple[Equations, Rays]:
        dim = self.dim
        peak = self.launch.peak
        initial_state = functools.partial(self._initial_state, y, medium)
        state = by_branch(initial_state, self.launch.problem, cells, start.position, start.alive)

        # Each coefficient's error counts by what it adds to the field one width from the ray. That
        # of the spreading does not count.
        phase_scale = self.width ** poly.degrees(dim, self.order + 1) / self.eps
        a_scale = self.width ** poly.degrees(dim, self.order - 1) / peak
        b_and_spreading_scale = jnp.stack([self.eps / peak, jnp.zeros_like(self.eps)])
        coefficient_scale = jnp.concatenate([phase_scale, a_scale, b_and_spreading_scale])
        # The real and the imaginary parts have the same scale, on every ray.
        coefficient_scale = jnp.tile(coefficient_scale[:, None], (2, len(start.alive)))
        wavenumber = self.wavenumber(start)
        one = jnp.ones_like(start.speed)
        error_scale = jnp.concatenate([jnp.tile(wavenumber, (dim, 1)), coefficient_scale])

        max_step, end_time = step_bounds(start, steps, wavenumber)
        parameters = RayParameters(
            sign=start.sign,
            scale=error_scale,
            speed=start.speed,
            max_step=max_step,
            end_time=end_time,
            gauge=Gauge(one, one),
        )
        equations = _TaylorEquations(medium, dim, has_frame=False, transport=self)
        return equations, Rays(state, jnp.zeros_like(one), jax.lax.stop_gradient(parameters))

    def carry(
        self, y: Array, medium: Medium, start: Start, cells: Cells, rays: RaysAtTimes
    ) -> tuple[Bundle, Any]:
        dim = self.dim
        position, phase, a, b, spreading = self._unpack(rays.state)
        phase_gradient = _gradient(dim, phase)

        def gradient_on_ray(polynomial: Polynomial) -> Array:
            return jnp.stack([derivative[0] for derivative in _gradient(dim, polynomial)])

        hessian = jnp.stack([gradient_on_ray(component) for component in phase_gradient])
        amplitude = self._expand(phase, a, b)
        # One over the beam's squared width, on each axis.
        precision = jnp.stack([hessian[axis, axis].imag for axis in range(dim)]) / self.eps
        flank = _FLANK_WIDTHS / jnp.sqrt(precision)
        height = total(abs(amplitude) * poly.monomials(list(flank), self._expanded_degree))
        slowness = jnp.stack([component[0].real for component in phase_gradient])
        bundle = Bundle(position, slowness, speed=medium.speeds(position), error=rays.error_or_nan)
        return bundle, (hessian, amplitude, spreading[0], jax.lax.stop_gradient(height))


class _TaylorEquations(Equations):
    """The equations of a `TaylorTransport`, in the form that the ray tracer takes."""

    transport: TaylorTransport = eqx.field(kw_only=True)

    @property
    def sizes(self) -> tuple[int, ...]:
        return (self.transport.state_size,)

    def rate(self, parts: Parts) -> Parts:
        return [self.transport._rate(self.medium, *parts)]

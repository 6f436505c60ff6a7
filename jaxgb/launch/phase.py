"""Rays from a phase: one starts at each point z of the support, with the slowness ∇Φ0(z)."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from ..model.failures import Failure
from ..model.problem import Problem, Wave, scalar
from ..numerics.matrices import AnyArray, apply, dot, modulus, namespace
from .lattice import Cells
from .start import Launch, Start

# Data whose phase is stationary is not a high-frequency wave. Below this share of the largest
# amplitude it holds too little energy to matter.
_STATIONARY_AMPLITUDE = 3e-3
# A zero of ∇Φ0 is at most half a cell from the nearest ray. A little more catches it on an edge.
_STATIONARY_CELLS = 0.6
# A thousand rays this far below the tolerance, all in phase, would only just be noticed.
NEGLIGIBLE = 1e-3


@dataclass(frozen=True)
class Branch:
    """The part of wave `index` that moves one way: along ∇phase if `sign` is +1, against it if −1.

    Two-way data splits into the amplitudes (A0 + s·i·B0/ω)/2, with ω = c|∇Φ0|, for s = ±1.
    """

    problem: Problem
    index: int
    sign: int

    @property
    def wave(self) -> Wave:
        return self.problem.waves[self.index]

    def split(self, amplitude: AnyArray, velocity: AnyArray, squared: AnyArray) -> AnyArray:
        """This half's amplitude, from A0, B0 and ω²."""
        xp = namespace(squared)
        frequency = xp.sqrt(xp.where(squared > 0, squared, 1.0))
        return 0.5 * amplitude + 0.5j * self.sign * velocity / frequency

    def phase(self, x: Float[Array, " n"], y: Float[Array, " N"]) -> Float[Array, ""]:
        return scalar(self.wave.phase, x, y)

    def imbalance(self, x: Float[Array, " n"], y: Float[Array, " N"]) -> Complex[Array, ""]:
        """How far this half of two-way data is from A0/2."""
        assert self.wave.velocity is not None
        squared = jnp.sum(jax.grad(self.phase)(x, y) ** 2) * scalar(self.problem.speed, x, y) ** 2
        return self.split(0, scalar(self.wave.velocity, x, y), squared)

    def amplitude(self, x: Float[Array, " n"], y: Float[Array, " N"]) -> Complex[Array, ""]:
        whole = scalar(self.wave.amplitude, x, y).astype(complex)
        return whole if self.wave.velocity is None else 0.5 * whole + self.imbalance(x, y)


def branches(problem: Problem) -> list[Branch]:
    return [Branch(problem, k, s) for k, wave in enumerate(problem.waves) for s in wave._signs]


def by_branch(function: Callable[..., Any], problem: Problem, cells: Cells, *arrays: Array) -> Any:
    """`function(branch, *its part of each array)` for every branch, joined along the rays."""
    sizes = [z.shape[1] for z in cells.points]
    parts = (jax.lax.split(array, sizes, array.ndim - 1) for array in arrays)
    results = map(function, branches(problem), *parts)
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves, -1), *results)


def _start_at(branch: Branch, y: Float[Array, " N"], z: Float[Array, "n rays"]) -> Start:
    def one(x: Float[Array, " n"]) -> Start:
        slowness, speed = jax.grad(branch.phase), scalar(branch.problem.speed, x, y)
        front = x, slowness(x, y), jax.jacfwd(slowness)(x, y), branch.phase(x, y)
        sign, alive = jnp.full((), branch.sign, x.dtype), jnp.ones((), bool)
        return Start(*front, speed, branch.amplitude(x, y), sign, alive)

    return jax.vmap(one, 1, -1)(z)


class PhaseLaunch(Launch):
    """Bad data is a failure only where the amplitude matters."""

    def __call__(self, y: Float[Array, " N"], cells: Cells) -> tuple[Start, Int[Array, ""]]:
        launch, z = functools.partial(self._launch, y), jnp.concatenate(cells.points, 1)
        start, failures = by_branch(launch, self.problem, cells, z, cells.step)
        return start, functools.reduce(jnp.bitwise_or, failures)

    def _launch(self, y: Array, branch: Branch, z: Array, step: Array) -> tuple[Start, Array]:
        trial = jax.lax.stop_gradient(_start_at(branch, jax.lax.stop_gradient(y), z))
        size, square = modulus(trial.amplitude), dot(trial.slowness, trial.slowness)
        moves, faint = (trial.speed > 0) & jnp.isfinite(trial.speed), size <= self.tol * self.peak
        finite = jnp.isfinite(trial.phase + square + trial.hessian.sum((0, 1)))
        # One Newton step towards a zero of ∇phase would stay inside the cell.
        change = dot(abs(apply(trial.hessian, trial.slowness)), step)
        stationary = square <= _STATIONARY_CELLS * change
        failure = Failure.SPEED.unless(moves | faint)
        failure |= Failure.DATA.unless(jnp.isfinite(size) & (finite | faint))
        failure |= Failure.PHASE.unless(~stationary | (size <= _STATIONARY_AMPLITUDE * self.peak))
        sound = moves & finite & (square > 0)
        alive = sound & (step[0] > 0) & (size > NEGLIGIBLE * self.tol * self.peak)
        # Masking the results alone would leave NaN in the gradient.
        stand_in = z[:, jnp.argmax(jnp.where(sound, size, -1.0)), None]
        start = _start_at(branch, y, jnp.where(alive[None], z, stand_in))
        amplitude = jnp.where(alive, start.amplitude, 0)
        return start._replace(amplitude=amplitude, alive=alive), failure[None]

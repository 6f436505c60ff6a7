"""The initial data as one-way waves, and the state in which their rays start."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from ...model.problem import Problem, Wave, scalar
from ..base import Failure
from ..small import apply, dot, modulus
from .lattice import Lattice

# Data whose phase is stationary is not a high-frequency wave. Below this share of the largest
# amplitude it holds too little energy to matter.
_STATIONARY_AMPLITUDE = 3e-3


@dataclass(frozen=True)
class Branch:
    """A wave that moves one way: along ∇phase if `sign` is +1, against it if −1."""

    problem: Problem
    wave: Wave
    sign: int

    def phase(self, x: Float[Array, " n"], y: Float[Array, " N"]) -> Float[Array, ""]:
        return scalar(self.wave.phase, x, y)

    def imbalance(self, x: Float[Array, " n"], y: Float[Array, " N"]) -> Complex[Array, ""]:
        """s·i·B0/(2c|∇Φ0|): how far this half of two-way data is from A0/2."""
        if self.wave.velocity is None:
            return jnp.zeros((), complex)
        square = jnp.sum(jax.grad(self.phase)(x, y) ** 2) * scalar(self.problem.speed, x, y) ** 2
        frequency = jnp.sqrt(jnp.where(square > 0, square, 1.0))
        return 0.5j * self.sign * scalar(self.wave.velocity, x, y) / frequency

    def amplitude(self, x: Float[Array, " n"], y: Float[Array, " N"]) -> Complex[Array, ""]:
        share = 1.0 if self.wave.velocity is None else 0.5
        return share * scalar(self.wave.amplitude, x, y) + self.imbalance(x, y)


def branches(problem: Problem) -> list[Branch]:
    return [
        Branch(problem, wave, sign)
        for wave in problem.waves
        for sign in ((1, -1) if wave.direction is None else (wave.direction,))
    ]


class Start(NamedTuple):
    """The rays at time zero. A ray that is not `alive` is a weightless copy of one that is."""

    position: Float[Array, "n rays"]
    slowness: Float[Array, "n rays"]
    hessian: Float[Array, "n n rays"]
    phase: Float[Array, " rays"]
    speed: Float[Array, " rays"]
    amplitude: Complex[Array, " rays"]
    sign: Float[Array, " rays"]
    alive: Bool[Array, " rays"]


def start_at(branch: Branch, y: Float[Array, " N"], z: Float[Array, "n rays"]) -> Start:
    def one(x: Float[Array, " n"]) -> Start:
        slowness = jax.grad(branch.phase)
        return Start(
            x,
            slowness(x, y),
            jax.jacfwd(slowness)(x, y),
            branch.phase(x, y),
            scalar(branch.problem.speed, x, y),
            branch.amplitude(x, y),
            jnp.full((), branch.sign, x.dtype),
            jnp.ones((), bool),
        )

    return jax.vmap(one, 1, -1)(z)


def launch(
    problem: Problem, y: Float[Array, " N"], lattice: Lattice, peak: Float[Array, ""], tol: float
) -> tuple[Start, Int[Array, ""]]:
    """Start every ray. Bad data is a failure only where the amplitude matters against `peak`."""
    starts, failure, offset = [], jnp.zeros((), jnp.int32), 0
    for branch, z in zip(branches(problem), lattice.points, strict=True):
        step = lattice.step[:, offset : offset + z.shape[1]]
        offset += z.shape[1]
        trial = jax.lax.stop_gradient(start_at(branch, jax.lax.stop_gradient(y), z))
        size, square = modulus(trial.amplitude), dot(trial.slowness, trial.slowness)
        moves = (trial.speed > 0) & jnp.isfinite(trial.speed)
        finite = jnp.isfinite(trial.phase + square + trial.hessian.sum((0, 1)))
        # One Newton step towards a zero of ∇phase would stay inside the cell.
        stationary = square <= 0.6 * dot(abs(apply(trial.hessian, trial.slowness)), step)
        failure |= Failure.SPEED.unless(moves | (size <= tol * peak))
        failure |= Failure.DATA.unless(jnp.isfinite(size) & (finite | (size <= tol * peak)))
        failure |= Failure.PHASE.unless(~stationary | (size <= _STATIONARY_AMPLITUDE * peak))
        sound = moves & finite & (square > 0)
        alive = sound & (size > 1e-3 * tol * peak)
        # Masking the results alone would leave NaN in the gradient.
        stand_in = z[:, jnp.argmax(jnp.where(sound, size, -1.0)), None]
        start = start_at(branch, y, jnp.where(alive[None], z, stand_in))
        starts.append(start._replace(amplitude=jnp.where(alive, start.amplitude, 0), alive=alive))
    join = functools.partial(jnp.concatenate, axis=-1)
    return jax.tree.map(lambda *parts: join(parts), *starts), failure

"""Rays from a phase: one starts at each point z of the support, with the slowness ∇Φ0(z).

A wave's initial data is u = A0·exp(iΦ0/ε), and u_t = (B0/ε)·exp(iΦ0/ε) if it moves both ways. A
`Branch` is the part of it that moves one way, and `PhaseLaunch` starts the rays of every branch.
"""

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

# Data whose phase is stationary is not a high-frequency wave. Below this fraction of the maximum
# amplitude it has too little energy to matter.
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
        """Return this branch's amplitude, (A0 + sign·i·B0/ω)/2.

        Args:
            amplitude: The amplitude A0 of the initial field.
            velocity: The amplitude B0 of its time derivative.
            squared: The squared frequency ω². Where it is zero, 1 is used instead.
        """
        xp = namespace(squared)
        frequency = xp.sqrt(xp.where(squared > 0, squared, 1.0))
        return 0.5 * amplitude + 0.5j * self.sign * velocity / frequency

    def phase(self, x: Float[Array, " n"], y: Float[Array, " N"]) -> Float[Array, ""]:
        return scalar(self.wave.phase, x, y)

    def imbalance(self, x: Float[Array, " n"], y: Float[Array, " N"]) -> Complex[Array, ""]:
        """Return the amount by which this half of two-way data differs from A0/2."""
        assert self.wave.velocity is not None
        squared_slowness = jnp.sum(jax.grad(self.phase)(x, y) ** 2)
        squared_frequency = squared_slowness * scalar(self.problem.speed, x, y) ** 2
        velocity = scalar(self.wave.velocity, x, y)
        return self.split(amplitude=0, velocity=velocity, squared=squared_frequency)

    def amplitude(self, x: Float[Array, " n"], y: Float[Array, " N"]) -> Complex[Array, ""]:
        amplitude = scalar(self.wave.amplitude, x, y).astype(complex)
        if self.wave.velocity is None:
            return amplitude
        return 0.5 * amplitude + self.imbalance(x, y)


def branches(problem: Problem) -> list[Branch]:
    """Return the one-way parts of all the waves, in the order in which a lattice lists them."""
    return [
        Branch(problem, index, sign)
        for index, wave in enumerate(problem.waves)
        for sign in wave._signs
    ]


def by_branch(function: Callable[..., Any], problem: Problem, cells: Cells, *arrays: Array) -> Any:
    """Call `function` on each branch, and join the results along their last axis.

    Args:
        function: It takes a branch and that branch's part of each array, and returns a pytree.
        problem: The problem that has the branches.
        cells: The cells, which tell how many rays each branch has.
        arrays: Arrays whose last axis runs over all the rays.
    """
    ray_counts = [points.shape[1] for points in cells.points]
    parts = (jax.lax.split(array, ray_counts, array.ndim - 1) for array in arrays)
    results = map(function, branches(problem), *parts)
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves, -1), *results)


def _start_at(branch: Branch, y: Float[Array, " N"], points: Float[Array, "n rays"]) -> Start:
    """Return the rays that start at the `points`, with no check of the data there."""
    phase_gradient = jax.grad(branch.phase)

    def start_one_ray(x: Float[Array, " n"]) -> Start:
        return Start(
            position=x,
            speed=scalar(branch.problem.speed, x, y),
            slowness=phase_gradient(x, y),
            hessian=jax.jacfwd(phase_gradient)(x, y),
            phase=branch.phase(x, y),
            sign=jnp.full((), branch.sign, x.dtype),
            alive=jnp.ones((), bool),
            amplitude=branch.amplitude(x, y),
        )

    return jax.vmap(start_one_ray, in_axes=1, out_axes=-1)(points)


class PhaseLaunch(Launch):
    """Starts a ray at each cell along the gradient of the phase.

    Invalid data is a failure only where the amplitude is large enough to matter.
    """

    def __call__(self, y: Float[Array, " N"], cells: Cells) -> tuple[Start, Int[Array, ""]]:
        launch_branch = functools.partial(self._launch_branch, y)
        points = jnp.concatenate(cells.points, 1)
        start, failures = by_branch(launch_branch, self.problem, cells, points, cells.step)
        return start, functools.reduce(jnp.bitwise_or, failures)

    def _launch_branch(
        self,
        y: Float[Array, " N"],
        branch: Branch,
        points: Float[Array, "n rays"],
        step: Float[Array, "n rays"],
    ) -> tuple[Start, Int[Array, "1"]]:
        # A first evaluation, with no derivatives, finds out where the data is valid.
        trial = jax.lax.stop_gradient(_start_at(branch, jax.lax.stop_gradient(y), points))
        magnitude = modulus(trial.amplitude)
        squared_slowness = dot(trial.slowness, trial.slowness)
        speed_is_valid = (trial.speed > 0) & jnp.isfinite(trial.speed)
        is_below_tol = magnitude <= self.tol * self.peak
        phase_is_finite = jnp.isfinite(trial.phase + squared_slowness + trial.hessian.sum((0, 1)))
        # The phase is stationary if one Newton step towards a zero of its gradient p would stay in
        # the cell. With the Hessian H, |p|²/2 changes across the cell by Σ |Hp|·step.
        change_across_cell = dot(abs(apply(trial.hessian, trial.slowness)), step)
        is_stationary = squared_slowness <= _STATIONARY_CELLS * change_across_cell

        failure = Failure.SPEED.unless(speed_is_valid | is_below_tol)
        failure |= Failure.DATA.unless(jnp.isfinite(magnitude) & (phase_is_finite | is_below_tol))
        failure |= Failure.PHASE.unless(
            ~is_stationary | (magnitude <= _STATIONARY_AMPLITUDE * self.peak)
        )

        is_valid = speed_is_valid & phase_is_finite & (squared_slowness > 0)
        alive = is_valid & (step[0] > 0) & (magnitude > NEGLIGIBLE * self.tol * self.peak)
        # Rays that are not alive start from the strongest valid point. Masking the results alone
        # would leave NaN in the gradient.
        stand_in = points[:, jnp.argmax(jnp.where(is_valid, magnitude, -1.0)), None]
        start = _start_at(branch, y, jnp.where(alive[None], points, stand_in))
        amplitude = jnp.where(alive, start.amplitude, 0)
        return start._replace(amplitude=amplitude, alive=alive), failure[None]

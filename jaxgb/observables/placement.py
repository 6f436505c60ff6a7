"""Q's derivatives in where and when it is measured: a window's centre and radii, and the time.

Each is an observable of its own, so every method has them, and they share its compiled code.

    ∂Q/∂θ = ∫|u|² ∂ψ/∂θ dx      is Q for another window.
    ∂Q/∂t = (∂Q/∂s)/t           where the speed and u_t(0) are multiplied by one more input s = 1,
                                since time then runs s times as fast.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..methods.base import Method
from ..model.boundaries import Seabed, Surface, Wall
from ..model.distributions import Fixed
from ..model.functions import of_inputs
from ..model.gridded_wave import GriddedWave
from ..model.job import Job
from ..model.materials import HalfSpaces, MaterialsByRange
from ..model.problem import Problem, Wave, as_y
from ..model.windows import AbstractWindow, Bump, BumpSlope
from ..runtime.batches import Evaluator
from .observable import Observable


@jax.custom_jvp
def _guard(value: Array) -> Array:
    return jnp.ones_like(value)


@_guard.defjvp
def _refuse(primals: tuple, tangents: tuple) -> tuple:
    raise TypeError(
        "Q has first derivatives in a window's centre and radius and in the time, but a second one "
        "cannot be traced. Take differences of the gradient."
    )


@jax.custom_jvp
def _change(value: Array) -> Array:
    """Zero, with the derivative of `value`. A second derivative is refused, not left at zero."""
    return jnp.zeros_like(value)


_change.defjvp(lambda primals, tangents: (_change(*primals), tangents[0] * _guard(*primals)))


def _quickened(problem: Problem) -> Problem:
    """The problem with a last input s that multiplies the speed and the initial velocities."""

    def lifted(function: Any, quickens: bool = False) -> Any:
        return function and (
            lambda *a: function(*a[:-1], a[-1][:-1]) * (a[-1][-1] if quickens else 1)
        )

    def wave(own: Any) -> Wave | GriddedWave:
        velocity = lifted(own.velocity, True)
        if isinstance(own, GriddedWave):
            grid = {"spacing": own.spacing, "origin": own.origin}
            return GriddedWave(lifted(own.values), velocity=velocity or 0, **grid)
        motion = {"support": own.support, "direction": own.direction, "velocity": velocity}
        return Wave(lifted(own.amplitude), lifted(own.phase), **motion)

    def quickened(material: Any) -> Any:
        if isinstance(material, MaterialsByRange):
            return dataclasses.replace(material, half_spaces=quickened(material.half_spaces))
        if not isinstance(material, HalfSpaces):
            return material

        def table(y: Float[Array, " N"]) -> Array:
            # The first and the fourth of a `HalfSpace`'s arguments are speeds.
            return material.values(y[:-1]).at[::3].multiply(y[-1]).T

        return HalfSpaces(of_inputs("A `HalfSpace`", table, len(problem.inputs) + 1, None))

    def wall(own: Wall) -> Surface | Seabed:
        depth = lifted(lambda r, y: own.depth(r[None], y))
        return (Seabed if own.side > 0 else Surface)(depth, quickened(own.material))

    inputs = [*problem.inputs.values(), Fixed(1)]
    waves, walls = list(map(wave, problem.waves)), list(map(wall, problem.boundaries))
    return Problem(lifted(problem.speed, True), waves, inputs, boundaries=walls)


class Placed(Observable):
    """A Q whose `windows` or `times`, if that is not None, are traced by `jax.grad`."""

    def __init__(
        self,
        job: Job,
        method: Method,
        shape: tuple[int, ...],
        windows: tuple[AbstractWindow, ...],
        times: Float[Array, " times"] | None,
    ):
        if times is not None and min(job.times) == 0:
            raise ValueError("Q has no derivative at time 0, where it begins. Give a later time.")
        # All but the values and their derivatives are those of the Q that stands still.
        self._still, self._times = Observable(job, method, shape), times
        vars(self).update(vars(self._still))
        self._moving = {k: w._geometry for k, w in enumerate(windows) if w._geometry is not None}

    @functools.cached_property
    def _by_window(self) -> Observable:
        bumps = [self._job.windows[k] for k in self._moving]
        slopes = [BumpSlope(b, j) for b in bumps if isinstance(b, Bump) for j in range(2 * b.dim)]
        job = dataclasses.replace(self._job, windows=tuple(slopes))
        shape = job.rows, len(bumps), len(slopes) // len(bumps)
        return Observable(job, self.method, shape, choices=job.choices)

    @functools.cached_property
    def _by_time(self) -> Observable:
        job = dataclasses.replace(self._job, problem=_quickened(self._job.problem)._current())
        return Observable(job, self.method, (len(job.times), len(job.windows)), choices=job.choices)

    def _like(self, job: Job, method: Method, ys: Any = None) -> Observable:
        return self._still._like(job, method, ys)

    def _first_order(self, y: Float[Array, " N"]) -> Float[Array, "..."]:
        """Zero, with Q's derivatives in all that is traced."""
        change = jnp.zeros((self._job.rows, len(self._job.windows)))
        if self._moving:
            radii = [
                np.tile(np.ptp(self._job.windows[k].bounds, axis=1) / 2, 2) for k in self._moving
            ]
            steps = _change(jnp.stack(list(self._moving.values()))) / np.array(radii)
            change = change.at[:, np.array(list(self._moving))].add(
                (self._by_window(y) * steps[None]).sum(2)
            )
        if self._times is not None:
            point = jnp.append(y, 1)
            slope = jax.jvp(self._by_time, (point,), (jnp.zeros_like(point).at[-1].set(1),))[1]
            change += slope * (_change(self._times) / np.array(self._job.times))[:, None]
        return change.reshape(self._shape)

    def __call__(self, y: Any = ()) -> Float[Array, "..."]:
        return self._still(y := as_y(self.problem, y)) + self._first_order(y)

    @property
    def _is_traced(self) -> bool:
        return True

    def _traced_values(self, points: np.ndarray, progress: bool | None) -> Array:
        values = Evaluator(self._still, None, progress).with_derivatives(points)
        return values + jnp.stack([self._first_order(as_y(self.problem, y)) for y in points])

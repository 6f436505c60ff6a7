"""Q's derivatives in where and when it is measured: a window's centre and radii, and the time.

Each is an observable of its own, so every method has them, and they share its compiled code.

    ∂Q/∂θ = ∫|u|² ∂ψ/∂θ dx      is Q for another window.
    ∂Q/∂t = (∂Q/∂s)/t           where the speed and u_t(0) are multiplied by one more input s = 1,
                                since time then runs s times as fast.

`Placed` adds to the ordinary Q a term whose value is zero, and whose derivatives are these.

Q is the observable ∫|u|²ψ dx, for a window ψ.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..methods.base import Method
from ..model.boundaries import BoundarySnapshot, Seabed, Surface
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
def _ones_without_derivative(value: Array) -> Array:
    """Return ones like `value`, which raise an error if they are differentiated."""
    return jnp.ones_like(value)


@_ones_without_derivative.defjvp
def _refuse_derivative(primals: tuple, tangents: tuple) -> tuple:
    raise TypeError(
        "Q has first derivatives in a window's centre and radius and in the time, but a second one "
        "cannot be traced. Take differences of the gradient."
    )


@jax.custom_jvp
def _perturbation(value: Array) -> Array:
    """Return zero, with the derivative of `value`. A second derivative raises an error."""
    return jnp.zeros_like(value)


@_perturbation.defjvp
def _perturbation_jvp(primals: tuple, tangents: tuple) -> tuple:
    (value,) = primals
    (tangent,) = tangents
    # Without this factor, a second derivative would silently be zero.
    return _perturbation(value), tangent * _ones_without_derivative(value)


def _with_extra_input(function: Any, *, is_scaled: bool = False) -> Any:
    """Turn f(..., y) into a function whose y ends with one more input, s. None stays None.

    If `is_scaled`, the value is multiplied by s. Otherwise s is ignored.
    """
    if not function:
        return function

    def extended(*arguments: Array) -> Array:
        *leading, y = arguments
        return function(*leading, y[:-1]) * (y[-1] if is_scaled else 1)

    return extended


def _scaled_wave(wave: Any) -> Wave | GriddedWave:
    """Return the wave with its initial velocity u_t(0) multiplied by s."""
    velocity = _with_extra_input(wave.velocity, is_scaled=True)
    if isinstance(wave, GriddedWave):
        return GriddedWave(
            _with_extra_input(wave.values),
            velocity=velocity or 0,
            spacing=wave.spacing,
            origin=wave.origin,
        )
    return Wave(
        _with_extra_input(wave.amplitude),
        _with_extra_input(wave.phase),
        support=wave.support,
        direction=wave.direction,
        velocity=velocity,
    )


def _scaled_material(material: Any, num_inputs: int) -> Any:
    """Return the material with its speeds multiplied by s, the last of `num_inputs` inputs."""
    if isinstance(material, MaterialsByRange):
        half_spaces = _scaled_material(material.half_spaces, num_inputs)
        return dataclasses.replace(material, half_spaces=half_spaces)
    if not isinstance(material, HalfSpaces):
        return material

    def table(y: Float[Array, " N"]) -> Array:
        # The first and the fourth of a `HalfSpace`'s arguments are speeds.
        return material.values(y[:-1]).at[::3].multiply(y[-1]).T

    return HalfSpaces(of_inputs("A `HalfSpace`", table, num_inputs, None))


def _scaled_boundary(boundary: BoundarySnapshot, num_inputs: int) -> Surface | Seabed:
    depth = _with_extra_input(lambda r, y: boundary.depth(r[None], y))
    kind = Seabed if boundary.side > 0 else Surface
    return kind(depth, _scaled_material(boundary.material, num_inputs))


def _with_time_scale(problem: Problem) -> Problem:
    """Return the problem with a last input s that multiplies every speed and initial velocity."""
    inputs = [*problem.inputs.values(), Fixed(1)]
    waves = [_scaled_wave(wave) for wave in problem.waves]
    boundaries = [_scaled_boundary(boundary, len(inputs)) for boundary in problem.boundaries]
    speed = _with_extra_input(problem.speed, is_scaled=True)
    return Problem(speed, waves, inputs, boundaries=boundaries)


class Placed(Observable):
    """A Q whose windows or times are traced by `jax.grad`.

    Args:
        job: The work, with plain numbers for the windows and the times.
        method: The method of Q and of its derivatives.
        shape: The shape of Q.
        windows: The user's windows. A traced one holds its centre and radii in `_geometry`.
        times: The traced times, or None if they are not traced.
    """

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
        self._untraced = Observable(job, method, shape)
        self._traced_times = times
        # Everything but the values and their derivatives is taken from the untraced Q.
        vars(self).update(vars(self._untraced))
        # The centre and the radii of each traced window, by the window's index.
        self._traced_geometries = {
            index: window._geometry
            for index, window in enumerate(windows)
            if window._geometry is not None
        }

    @functools.cached_property
    def _window_derivatives(self) -> Observable:
        """∂Q/∂θ times the radius of θ's axis, for the 2n parameters θ of each traced window."""
        bumps = [self._job.windows[index] for index in self._traced_geometries]
        slopes = [
            BumpSlope(bump, parameter)
            for bump in bumps
            if isinstance(bump, Bump)
            for parameter in range(2 * bump.dim)
        ]
        job = dataclasses.replace(self._job, windows=tuple(slopes))
        shape = (job.rows, len(bumps), len(slopes) // len(bumps))
        return Observable(job, self.method, shape, choices=job.choices)

    @functools.cached_property
    def _time_scaled(self) -> Observable:
        """Q as a function of (y, s), of the shape (times, windows)."""
        problem = _with_time_scale(self._job.problem)._current()
        job = dataclasses.replace(self._job, problem=problem)
        return Observable(job, self.method, (len(job.times), len(job.windows)), choices=job.choices)

    def _like(self, job: Job, method: Method, ys: Any = None) -> Observable:
        return self._untraced._like(job, method, ys)

    def _first_order_change(self, y: Float[Array, " N"]) -> Float[Array, "..."]:
        """Return Σ ∂Q/∂θ·δθ + ∂Q/∂t·δt, which is zero but has Q's derivatives in θ and t."""
        change = jnp.zeros((self._job.rows, len(self._job.windows)))
        if self._traced_geometries:
            indices = list(self._traced_geometries)
            # Each radius appears twice: once for the centre, and once for itself.
            radii = [
                np.tile(np.ptp(self._job.windows[index].bounds, axis=1) / 2, 2) for index in indices
            ]
            geometries = jnp.stack(list(self._traced_geometries.values()))
            relative_steps = _perturbation(geometries) / np.array(radii)
            # The product has the axes (rows, traced windows, parameters θ).
            window_change = (self._window_derivatives(y) * relative_steps[None]).sum(2)
            change = change.at[:, np.array(indices)].add(window_change)
        if self._traced_times is not None:
            extended_y = jnp.append(y, 1)
            along_s = jnp.zeros_like(extended_y).at[-1].set(1)
            _, slope_in_s = jax.jvp(self._time_scaled, (extended_y,), (along_s,))
            relative_steps = _perturbation(self._traced_times) / np.array(self._job.times)
            change += slope_in_s * relative_steps[:, None]
        return change.reshape(self._shape)

    def __call__(self, y: Any = ()) -> Float[Array, "..."]:
        y = as_y(self.problem, y)
        return self._untraced(y) + self._first_order_change(y)

    @property
    def _is_traced(self) -> bool:
        return True

    def _traced_values(self, points: np.ndarray, progress: bool | None) -> Array:
        values = Evaluator(self._untraced, progress=progress).with_derivatives(points)
        changes = [self._first_order_change(as_y(self.problem, y)) for y in points]
        return values + jnp.stack(changes)

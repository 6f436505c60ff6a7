"""From the field's spectrum at each time to what the job asks for."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from ...model.job import Job
from ...model.windows import AbstractWindow, Box, Grid, Window
from ...numerics.matrices import square
from ...numerics.quadrature import Rule
from ...planning.nodes import nodes_needed, window_bandwidth, window_rule
from ...runtime.checks import real_dtype
from ...runtime.memory import require_memory
from .periodic import PeriodicGrid, at_points, on_axes

Axes = tuple[Float[Array, " count"], ...]
"""Coordinates along each axis, measured from the centre of the grid."""


class Output(eqx.Module):
    @abc.abstractmethod
    def __call__(
        self, grid: PeriodicGrid, spectra: Complex[Array, "times *grid"]
    ) -> Inexact[Array, "rows ..."]: ...


def _bases(grid: PeriodicGrid, axes: Axes) -> tuple[Complex[Array, "m count"], ...]:
    return tuple(grid.basis(axis, offsets) for axis, offsets in enumerate(axes))


class OnGrid(Output):
    axes: Axes

    def __call__(self, grid: PeriodicGrid, spectra: Array) -> Complex[Array, "times *counts"]:
        return jax.vmap(on_axes, (0, None))(spectra, _bases(grid, self.axes))


class AtPoints(Output):
    points: Float[Array | np.ndarray, "count n"]

    def __call__(self, grid: PeriodicGrid, spectra: Array) -> Complex[Array, "times count"]:
        return at_points(grid, spectra, jnp.asarray(self.points) - jnp.array([grid.centre]))


class InWindows(Output):
    """Q by one product rule per window, whose weights include ψ, then the mean over time if any."""

    axes: tuple[Axes, ...]
    weights: tuple[Float[Array, "*counts"], ...]
    mean: Float[Array, " times"] | None

    def __call__(self, grid: PeriodicGrid, spectra: Array) -> Float[Array, "rows windows"]:
        bases = [_bases(grid, axes) for axes in self.axes]

        @jax.checkpoint
        def integrals(spectrum: Array) -> Float[Array, " windows"]:
            fields = [on_axes(spectrum, basis) for basis in bases]
            pairs = zip(fields, self.weights, strict=True)
            return jnp.stack([jnp.sum(square(u) * weight) for u, weight in pairs])

        q = jax.lax.map(integrals, spectra)
        return q if self.mean is None else jnp.sum(self.mean[:, None] * q, 0, keepdims=True)


def _overlap(window: AbstractWindow, grid: PeriodicGrid) -> AbstractWindow | None:
    """The window without any large part that lies outside the box, where u is zero."""
    bounds = np.clip(window.bounds, grid.bounds[:, :1], grid.bounds[:, 1:])
    share = np.prod(np.ptp(bounds, axis=1) / np.ptp(window.bounds, axis=1))
    if share == 0:
        return None
    if isinstance(window, Box):
        return Box(bounds)
    return window if share > 0.1 else Window(window, bounds)


def make_output(
    job: Job, grid: PeriodicGrid, mean: np.ndarray | None, times: int, tol: float
) -> tuple[Output, float]:
    """The output for `job`, and the bytes that it needs."""
    item, centre = 2 * real_dtype().itemsize, np.array(grid.centre)

    def centred(axes: tuple[np.ndarray, ...]) -> Axes:
        return tuple(jnp.asarray(axis - middle) for axis, middle in zip(axes, centre, strict=True))

    def fits(counts: np.ndarray, copies: int) -> float:
        largest = np.maximum(counts, grid.shape).astype(float)
        size = item * (2 * copies * np.prod(largest) + np.dot(counts, grid.shape))
        require_memory(size, "FullWave's output", "Ask for fewer points or times, or a larger eps.")
        return float(size)

    if isinstance(job.points, Grid):
        memory = fits(np.array(job.points.shape), times)
        return OnGrid(centred(job.points.axes)), memory
    if job.points is not None:
        memory = item * times * (len(job.points) + 256 * grid.size / grid.shape[-1])
        require_memory(memory, "FullWave's output", "Ask for fewer points or times.")
        return AtPoints(job.points), memory
    rules, memory = [], 0.0
    for window in (_overlap(window, grid) for window in job.windows):
        if window is None:
            rules.append(Rule(tuple(centre[:, None]), np.zeros((1,) * len(centre))))
            continue
        own = window_bandwidth(window, tol)
        reach = grid.bandwidths + (0 if own is None else own)
        # Gauss rules of a few hundred nodes are as efficient as longer ones, and quick to build.
        panels = np.ceil(reach * np.ptp(window.bounds, axis=1) / 1000)
        nodes = nodes_needed(window, reach, panels, tol)
        memory += fits(panels * nodes, 1)
        rules.append(window_rule(window, panels, nodes, tol))
    axes, weights = zip(*((centred(a), jnp.asarray(w)) for a, w in rules), strict=True)
    return InWindows(axes, weights, None if mean is None else jnp.asarray(mean)), memory

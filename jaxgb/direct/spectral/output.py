"""The last step of a spectral solve: from the field's spectrum at each time to Q or u.

There is one `Output` for each thing that a job can ask for, and `make_output` chooses it.

Q is the observable ∫|u|²ψ dx, for a window ψ. The job is what is asked of the problem
(`model/job.py`).
"""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from ...model.job import Job
from ...model.windows import AbstractWindow, Box, Grid, Window
from ...numerics.matrices import squared_modulus
from ...numerics.quadrature import Rule
from ...planning.nodes import nodes_needed, window_bandwidth, window_rule
from ...runtime.checks import real_dtype
from ...runtime.memory import require_memory
from .periodic import POINTS_PER_BATCH, PeriodicGrid, field_at_points, field_on_axes

# A window is cropped to the box if no more than this fraction of it lies inside, since most of its
# nodes would be wasted. Otherwise it is left whole, which keeps it smooth.
_CROP_FRACTION = 0.1
# The radians of phase in one panel of a quadrature rule. That takes a few hundred nodes, and such
# Gauss rules are as efficient as longer ones, and quick to build.
_RADIANS_PER_PANEL = 1000

Axes = tuple[Float[Array, " count"], ...]
"""Coordinates along each axis, measured from the centre of the grid."""


class Output(eqx.Module):
    """A way to read the result from the field's spectra."""

    @abc.abstractmethod
    def __call__(
        self, grid: PeriodicGrid, spectra: Complex[Array, "times *grid"]
    ) -> Inexact[Array, "rows ..."]:
        """Return the result, with one row for each time, or one row in all for an average."""


def _bases(grid: PeriodicGrid, axes: Axes) -> tuple[Complex[Array, "m count"], ...]:
    return tuple(grid.basis(axis, offsets) for axis, offsets in enumerate(axes))


class OnGrid(Output):
    """The field on a tensor grid."""

    axes: Axes

    def __call__(self, grid: PeriodicGrid, spectra: Array) -> Complex[Array, "times *counts"]:
        return jax.vmap(field_on_axes, in_axes=(0, None))(spectra, _bases(grid, self.axes))


class AtPoints(Output):
    """The field at scattered points."""

    points: Float[Array | np.ndarray, "count n"]

    def __call__(self, grid: PeriodicGrid, spectra: Array) -> Complex[Array, "times count"]:
        return field_at_points(grid, spectra, jnp.asarray(self.points) - jnp.array([grid.centre]))


class InWindows(Output):
    """Q = ∫|u|²ψ dx, by one tensor-product quadrature rule for each window.

    Attributes:
        axes: The nodes of each rule.
        weights: The weights of each rule, which include ψ.
        time_weights: The weights of the average over time, or None to return Q at each time.
    """

    axes: tuple[Axes, ...]
    weights: tuple[Float[Array, "*counts"], ...]
    time_weights: Float[Array, " times"] | None

    def __call__(self, grid: PeriodicGrid, spectra: Array) -> Float[Array, "rows windows"]:
        window_bases = [_bases(grid, axes) for axes in self.axes]

        # The checkpoint saves memory: reverse mode recomputes the field at each time.
        @jax.checkpoint
        def integrate(spectrum: Array) -> Float[Array, " windows"]:
            fields = [field_on_axes(spectrum, bases) for bases in window_bases]
            pairs = zip(fields, self.weights, strict=True)
            return jnp.stack([jnp.sum(squared_modulus(u) * weights) for u, weights in pairs])

        integrals = jax.lax.map(integrate, spectra)
        if self.time_weights is None:
            return integrals
        return jnp.sum(self.time_weights[:, None] * integrals, 0, keepdims=True)


def make_output(
    job: Job, grid: PeriodicGrid, time_weights: np.ndarray | None, time_count: int, tol: float
) -> tuple[Output, float]:
    """Return the output for `job`, and the bytes that it needs.

    Args:
        job: What is asked of the problem.
        grid: The grid of the solve.
        time_weights: The weights of the average over time, if the job has one.
        time_count: The number of times at which the field is read.
        tol: The tolerance of the quadrature in windows.
    """
    if isinstance(job.points, Grid):
        memory = _require_tensor_memory(grid, np.array(job.points.shape), time_count)
        return OnGrid(_centred(grid, job.points.axes)), memory
    if job.points is not None:
        # Each point of a batch holds the spectrum with its last axis summed.
        batch_values = POINTS_PER_BATCH * grid.size / grid.shape[-1]
        memory = _complex_bytes() * time_count * (len(job.points) + batch_values)
        require_memory(memory, "FullWave's output", "Ask for fewer points or times.")
        return AtPoints(job.points), memory

    rules = []
    memory = 0.0
    for window in job.windows:
        rule, rule_memory = _quadrature_rule(window, grid, tol)
        rules.append(rule)
        memory += rule_memory
    output = InWindows(
        axes=tuple(_centred(grid, axes) for axes, _ in rules),
        weights=tuple(jnp.asarray(weights) for _, weights in rules),
        time_weights=None if time_weights is None else jnp.asarray(time_weights),
    )
    return output, memory


def _quadrature_rule(window: AbstractWindow, grid: PeriodicGrid, tol: float) -> tuple[Rule, float]:
    """Return a rule for ∫|u|²ψ dx with any u on the grid, and the bytes that it needs."""
    cropped = _crop_to_box(window, grid)
    if cropped is None:
        # The integral is zero, which one node of zero weight gives.
        centre = np.array(grid.centre)
        return Rule(tuple(centre[:, None]), np.zeros((1,) * len(centre))), 0.0
    psi_bandwidth = window_bandwidth(cropped, tol)
    bandwidth = grid.bandwidths + (0 if psi_bandwidth is None else psi_bandwidth)
    panels = np.ceil(bandwidth * np.ptp(cropped.bounds, axis=1) / _RADIANS_PER_PANEL)
    nodes = nodes_needed(cropped, bandwidth, panels, tol)
    memory = _require_tensor_memory(grid, panels * nodes, time_count=1)
    return window_rule(cropped, panels, nodes, tol), memory


def _crop_to_box(window: AbstractWindow, grid: PeriodicGrid) -> AbstractWindow | None:
    """Return the window without any large part outside the box, or None if it is all outside.

    The field is zero outside the box, so this does not change Q.
    """
    bounds = np.clip(window.bounds, grid.bounds[:, :1], grid.bounds[:, 1:])
    fraction_inside = np.prod(np.ptp(bounds, axis=1) / np.ptp(window.bounds, axis=1))
    if fraction_inside == 0:
        return None
    if isinstance(window, Box):
        return Box(bounds)
    return window if fraction_inside > _CROP_FRACTION else Window(window, bounds)


def _centred(grid: PeriodicGrid, axes: tuple[np.ndarray, ...]) -> Axes:
    centres = np.array(grid.centre)
    return tuple(jnp.asarray(axis - centre) for axis, centre in zip(axes, centres, strict=True))


def _require_tensor_memory(grid: PeriodicGrid, counts: np.ndarray, time_count: int) -> float:
    """Return the bytes for the field on a tensor grid of these `counts`, if they fit in memory."""
    # Each contraction has an operand and a result, neither larger than this along any axis.
    largest_shape = np.maximum(counts, grid.shape).astype(float)
    field_values = 2 * time_count * np.prod(largest_shape)
    basis_values = np.dot(counts, grid.shape)
    memory = _complex_bytes() * (field_values + basis_values)
    require_memory(memory, "FullWave's output", "Ask for fewer points or times, or a larger eps.")
    return float(memory)


def _complex_bytes() -> int:
    return 2 * real_dtype().itemsize

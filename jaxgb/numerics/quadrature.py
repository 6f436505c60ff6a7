"""Composite quadrature rules on a box, and the bandwidth from which their sizes are chosen.

`bandwidth` measures how fast an integrand varies. `midpoint_rule` and `gauss_rule` lay nodes on
equal panels, and `moments` gives the Gauss nodes weights that include a rough factor.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Inexact

from ..runtime.checks import real_dtype
from .points import Bounds, Vector, centres, mesh

Sampler = Callable[[Float[np.ndarray, "*points n"]], Inexact[np.ndarray, "*points"]]
Panels = Sequence[tuple[Sequence[float], int, int]]
"""For each axis: its interval, the number of panels, and the number of nodes in each."""

# By dimension, the lines per axis along which a spectrum is taken. This keeps the samples to a few
# million.
_SPECTRUM_LINES = {1: 1, 2: 24, 3: 8}
# The samples on a line at the first attempt, which is cheap and resolves a smooth function.
_INITIAL_SAMPLES = 256
# Each further attempt takes this many times the samples, so that the failed ones cost little.
_SAMPLE_GROWTH = 4
# A spectrum that has not died out by this fraction of the Nyquist wavenumber may be aliased.
_TRUSTED_BAND = 0.7
# Below this many rounding errors of its peak, a spectrum shows only the noise of the samples.
_NOISE_FLOOR_IN_EPS = 20
# The side lobes of a Kaiser window fall about as exp(−β). So β is log(1/tol), plus this margin.
_KAISER_MARGIN = 2

# By dimension, the points per axis that resolve a rough weight. This keeps the samples to a few
# million.
_FINEST_POINTS = {1: 2**17, 2: 2**11, 3: 192}
# The Gauss nodes in each piece of that fine grid. The order is modest, as the weight is not smooth.
_NODES_PER_PIECE = 8
# The fine grid has a piece for at most this many nodes of a panel, to resolve their polynomials.
_PANEL_NODES_PER_PIECE = 2


def bandwidth(function: Sampler, box: Bounds, tol: float, max_samples: int, taper: bool) -> Vector:
    """Return, per axis, the wavenumber beyond which the spectrum stays under `tol` times its peak.

    Args:
        function: The function whose spectrum is taken.
        box: Where it is sampled.
        tol: The relative size of a negligible part of the spectrum.
        max_samples: The maximum number of samples on a line. The result is infinite on an axis
            where these do not resolve the function.
        taper: Whether to taper the function, so that its cut at the box's edge does not count.
    """
    tol = max(tol, _NOISE_FLOOR_IN_EPS * np.finfo(real_dtype()).eps)
    wavenumbers = np.full(len(box), np.inf)
    for axis, (low, high) in enumerate(box):
        axes = [centres(start, stop, _SPECTRUM_LINES[len(box)]) for start, stop in box]
        count = _INITIAL_SAMPLES
        while count <= max_samples and np.isinf(wavenumbers[axis]):
            axes[axis] = centres(low, high, count)
            lines = np.moveaxis(function(mesh(axes)), axis, -1).reshape(-1, count)
            if taper and abs(lines[:, [0, -1]]).max() > tol * abs(lines).max():
                lines = lines * np.kaiser(count, _KAISER_MARGIN - np.log(tol))
            highest_mode = _highest_mode(lines, tol)
            if highest_mode < _TRUSTED_BAND * count:
                wavenumbers[axis] = (highest_mode + 1) * np.pi / (high - low)
            count *= _SAMPLE_GROWTH
    return wavenumbers


def _highest_mode(lines: Inexact[np.ndarray, "line sample"], tol: float) -> float:
    """Return the most half waves on a line at which the spectrum reaches `tol` times its peak."""
    count = lines.shape[1]
    # The padding shows a cut that a periodic transform would hide.
    spectrum = abs(np.fft.fft(lines, 2 * count)).sum(0)
    if not spectrum.any():
        return 0
    modes = abs(np.fft.fftfreq(2 * count, 0.5 / count))
    return modes[spectrum >= tol * spectrum.max()].max()


class Rule(NamedTuple):
    """The rule ∫fψ ≈ Σ weights·f on the tensor grid of `axes`, for a weight function ψ."""

    axes: tuple[Float[np.ndarray, " count"], ...]
    weights: Float[np.ndarray, "*shape"]


def _composite_rule(
    interval: Sequence[float], panels: int, nodes: np.ndarray, weights: np.ndarray
) -> Rule:
    """Repeat a rule for [−1, 1] on each of the equal `panels` of an interval."""
    half_width = (interval[1] - interval[0]) / (2 * panels)
    axis = centres(interval[0], interval[1], panels)[:, None] + half_width * nodes
    return Rule((axis.ravel(),), np.tile(half_width * weights, panels))


def _tensor_product(rules: Sequence[Rule]) -> Rule:
    weights = functools.reduce(np.multiply.outer, [rule.weights for rule in rules])
    return Rule(tuple(rule.axes[0] for rule in rules), weights)


def midpoint_rule(sizes: Panels) -> Rule:
    """Return the midpoint rule on these panels."""
    rules = [
        _composite_rule(interval, panels, centres(-1, 1, count), np.full(count, 2 / count))
        for interval, panels, count in sizes
    ]
    return _tensor_product(rules)


def gauss_rule(sizes: Panels) -> Rule:
    """Return the Gauss-Legendre rule on these panels."""
    rules = [
        _composite_rule(interval, panels, *scipy.special.roots_legendre(count))
        for interval, panels, count in sizes
    ]
    return _tensor_product(rules)


def moments(weight: Sampler, sizes: Panels, resolution: float) -> np.ndarray:
    """Return the integral of `weight` times the Lagrange polynomial of each node of `gauss_rule`.

    Args:
        weight: The function ψ, which may be rough. It is integrated on a much finer grid.
        sizes: The panels of the rule.
        resolution: The points per axis of that grid, as a fraction of those of the finest one.
    """
    fine_rules = []
    lagrange_matrices = []
    for interval, panels, count in sizes:
        finest_pieces = _FINEST_POINTS[len(sizes)] / (_NODES_PER_PIECE * panels)
        pieces = int(resolution * max(finest_pieces, count / _PANEL_NODES_PER_PIECE)) + 1
        on_panel = _composite_rule((-1, 1), pieces, *scipy.special.roots_legendre(_NODES_PER_PIECE))
        fine_rules.append(_composite_rule(interval, panels, on_panel.axes[0], on_panel.weights))
        lagrange_matrices.append(_lagrange_polynomials(count, on_panel.axes[0]))

    fine_rule = _tensor_product(fine_rules)
    values = fine_rule.weights * weight(mesh(fine_rule.axes))
    # Each pass moves the first axis to the end, and contracts it panel by panel.
    for matrix in lagrange_matrices:
        values = np.moveaxis(values, 0, -1)
        values = values.reshape(*values.shape[:-1], -1, len(matrix)) @ matrix
        values = values.reshape(*values.shape[:-2], -1)
    return values


def _lagrange_polynomials(count: int, x: Float[np.ndarray, " x"]) -> Float[np.ndarray, "x count"]:
    """Return the Lagrange polynomials of `count` Gauss-Legendre nodes, at x in [−1, 1]."""
    # ℓⱼ(x) = Σₖ (k + ½)·wⱼ·Pₖ(xⱼ)·Pₖ(x), by the discrete orthogonality of the Legendre polynomials.
    legendre = np.polynomial.legendre.legvander
    nodes, weights = scipy.special.roots_legendre(count)
    coefficients = legendre(nodes, count - 1).T * weights * (np.arange(count) + 0.5)[:, None]
    return legendre(x, count - 1) @ coefficients

"""Rules on panels for functions of a known bandwidth, and the measurement of that bandwidth."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float, Inexact

from ..runtime.checks import real_dtype
from .points import Bounds, Vector, centres, mesh

Sampler = Callable[[Float[np.ndarray, "*points n"]], Inexact[np.ndarray, "*points"]]
Panels = Sequence[tuple[Sequence[float], int, int]]
"""For each axis: its interval, the number of panels, and the nodes in each."""

# By dimension: the lines per axis along which a spectrum is taken, and the points per axis that
# resolve a rough weight. Both keep the samples to a few million.
_LINES = {1: 1, 2: 24, 3: 8}
_FINEST = {1: 2**17, 2: 2**11, 3: 192}
# A spectrum that has not died out by this share of the Nyquist wavenumber may be aliased.
_TRUSTED_BAND = 0.7


def bandwidth(function: Sampler, box: Bounds, tol: float, most: int, taper: bool) -> Vector:
    """Per axis, the wavenumber beyond which the spectrum stays under `tol` times its peak.

    It is infinite where `most` samples do not show one. With `taper`, the cut at the edge of the
    box does not count.
    """
    tol = max(tol, 20 * np.finfo(real_dtype()).eps)
    result = np.full(len(box), np.inf)
    for axis, (low, high) in enumerate(box):
        axes, count = [centres(a, b, _LINES[len(box)]) for a, b in box], 256
        while count <= most and np.isinf(result[axis]):
            axes[axis] = centres(low, high, count)
            lines = np.moveaxis(function(mesh(axes)), axis, -1).reshape(-1, count)
            if taper and abs(lines[:, [0, -1]]).max() > tol * abs(lines).max():
                lines = lines * np.kaiser(count, 2 - np.log(tol))
            # The padding shows a cut that a periodic transform would hide.
            spectrum = abs(np.fft.fft(lines, 2 * count)).sum(0)
            index = abs(np.fft.fftfreq(2 * count, 0.5 / count))
            last = index[spectrum >= tol * spectrum.max()].max() if spectrum.any() else 0
            if last < _TRUSTED_BAND * count:
                result[axis] = (last + 1) * np.pi / (high - low)
            count *= 4
    return result


class Rule(NamedTuple):
    """∫fψ ≈ Σ weights·f on the tensor grid of `axes`."""

    axes: tuple[Float[np.ndarray, " count"], ...]
    weights: Float[np.ndarray, "*shape"]


def _line(side: Sequence[float], panels: int, nodes: np.ndarray, weights: np.ndarray) -> Rule:
    half = (side[1] - side[0]) / (2 * panels)
    axis = centres(side[0], side[1], panels)[:, None] + half * nodes
    return Rule((axis.ravel(),), np.tile(half * weights, panels))


def _tensor(rules: Sequence[Rule]) -> Rule:
    weights = functools.reduce(np.multiply.outer, [rule.weights for rule in rules])
    return Rule(tuple(rule.axes[0] for rule in rules), weights)


def midpoint_rule(sizes: Panels) -> Rule:
    return _tensor([_line(side, m, centres(-1, 1, k), np.full(k, 2 / k)) for side, m, k in sizes])


def gauss_rule(sizes: Panels) -> Rule:
    return _tensor([_line(side, m, *scipy.special.roots_legendre(k)) for side, m, k in sizes])


def moments(weight: Sampler, sizes: Panels, share: float) -> np.ndarray:
    """∫weight times each Lagrange polynomial of `gauss_rule`, from `share` of the finest grid."""
    legendre, fine, projections = np.polynomial.legendre.legvander, [], []
    for side, panels, count in sizes:
        pieces = int(share * max(_FINEST[len(sizes)] / (8 * panels), count / 2)) + 1
        local = _line((-1, 1), pieces, *scipy.special.roots_legendre(8))
        fine.append(_line(side, panels, local.axes[0], local.weights))
        nodes, weights = scipy.special.roots_legendre(count)
        analysis = legendre(nodes, count - 1).T * weights * (np.arange(count) + 0.5)[:, None]
        projections.append(legendre(local.axes[0], count - 1) @ analysis)
    rule = _tensor(fine)
    values = rule.weights * weight(mesh(rule.axes))
    for projection in projections:
        values = np.moveaxis(values, 0, -1)
        values = values.reshape(*values.shape[:-1], -1, len(projection)) @ projection
        values = values.reshape(*values.shape[:-2], -1)
    return values

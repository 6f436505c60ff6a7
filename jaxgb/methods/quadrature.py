"""Rules for ∫fψ, where f has a known bandwidth: the window in space, the average in time."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy.special
from jaxtyping import Float, Inexact

from ..model.windows import AbstractWindow, Box
from ..runtime.checks import real_dtype, warn

Vector = Float[np.ndarray, " n"]
Sampler = Callable[[Float[np.ndarray, "*points n"]], Inexact[np.ndarray, "*points"]]

_BLOCK = 16384
_LINES = {1: 1, 2: 24, 3: 8}
_FINEST = {1: 2**17, 2: 2**11, 3: 192}


def centres(low: float, high: float, count: int) -> Float[np.ndarray, " count"]:
    """The centres of `count` equal cells."""
    return low + (np.arange(count) + 0.5) * ((high - low) / count)


def mesh(axes: Sequence[np.ndarray]) -> Float[np.ndarray, "*shape n"]:
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1)


def sample(function: Callable, points: Float[np.ndarray, "*points n"]) -> np.ndarray:
    """A jitted function of many points, in blocks of one size so that it compiles once."""
    flat = points.reshape(-1, points.shape[-1]).astype(real_dtype())
    padded = np.pad(flat, ((0, -len(flat) % _BLOCK), (0, 0)), mode="edge")
    blocks = [np.asarray(function(block)) for block in padded.reshape(-1, _BLOCK, flat.shape[1])]
    return np.concatenate(blocks)[: len(flat)].reshape(points.shape[:-1])


@functools.partial(jax.jit, static_argnums=0)
def _window_block(window: AbstractWindow, points: jax.Array) -> jax.Array:
    return window(points)


def sample_window(window: AbstractWindow, points: Float[np.ndarray, "*points n"]) -> np.ndarray:
    values = sample(functools.partial(_window_block, window), points).astype(float)
    if not np.isfinite(values).all():
        raise ValueError(
            f"The window is not finite at x = {points[~np.isfinite(values)][0]}. "
            "Mend its function, or shrink its support."
        )
    return values


def bandwidth(function: Sampler, box: np.ndarray, tol: float, most: int, taper: bool) -> Vector:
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
            if last < 0.7 * count:
                result[axis] = (last + 1) * np.pi / (high - low)
            count *= 4
    return result


@functools.lru_cache(maxsize=64)
def window_bandwidth(window: AbstractWindow, tol: float) -> Vector | None:
    """The bandwidth of ψ per axis, or None if ψ is too rough for the midpoint rule."""
    if isinstance(window, Box):
        return None
    sampler = functools.partial(sample_window, window)
    # The lines' spectra add up in size, but in an integral they partly cancel.
    result = bandwidth(sampler, np.array(window.bounds), 0.4 * tol * window.dim, 1024, taper=False)
    return result if np.isfinite(result).all() else None


def nodes_needed(window: AbstractWindow, reach: Vector, panels: np.ndarray, tol: float) -> Vector:
    """Nodes per panel and axis, to integrate wavenumbers up to `reach`.

    For a smooth window, `reach` must include `window_bandwidth`.
    """
    turn = reach * np.ptp(window.bounds, axis=1) / panels
    if window_bandwidth(window, tol) is not None:
        return np.ceil(turn / (2 * np.pi)) + 0.0
    # exp(iκx) on [-1, 1] needs a polynomial of degree κ, and a transition of width κ^(1/3).
    degree = turn / 2 + 0.9 * (-np.log(tol)) ** (2 / 3) * (turn / 2) ** (1 / 3) + 3
    return np.ceil(degree / 2 if isinstance(window, Box) else degree)


class Rule(NamedTuple):
    """∫fψ ≈ Σ weights·f on the tensor grid of `axes`."""

    axes: tuple[Float[np.ndarray, " count"], ...]
    weights: Float[np.ndarray, "*shape"]


def _panels(side: Sequence[float], panels: int, nodes: np.ndarray, weights: np.ndarray) -> Rule:
    half = (side[1] - side[0]) / (2 * panels)
    axis = centres(side[0], side[1], panels)[:, None] + half * nodes
    return Rule((axis.ravel(),), np.tile(half * weights, panels))


def _tensor(rules: Sequence[Rule]) -> Rule:
    weights = functools.reduce(np.multiply.outer, [rule.weights for rule in rules])
    return Rule(tuple(rule.axes[0] for rule in rules), weights)


def window_rule(window: AbstractWindow, panels: np.ndarray, nodes: np.ndarray, tol: float) -> Rule:
    """The rule with `nodes` points in each of `panels` equal panels, per axis."""
    sizes = list(zip(window.bounds, map(int, panels), map(int, nodes), strict=True))
    if window_bandwidth(window, tol) is not None:
        rule = _tensor([_panels(s, m, centres(-1, 1, k), np.full(k, 2 / k)) for s, m, k in sizes])
        return Rule(rule.axes, rule.weights * sample_window(window, mesh(rule.axes)))
    rule = _tensor([_panels(s, m, *scipy.special.roots_legendre(k)) for s, m, k in sizes])
    if isinstance(window, Box):
        return rule
    weights, rougher = (_moments(window, sizes, share) for share in (1.0, 0.71))
    error = abs((weights - rougher).sum()) / max(abs(weights).sum(), np.finfo(float).tiny)
    if error > 10 * tol:
        warn(
            f"The window has a jump or a kink inside its support, so Q is good only to about "
            f"{error:.0e}. Use a smooth window, or a `Box`."
        )
    return Rule(rule.axes, weights)


def _moments(window: AbstractWindow, sizes: list, share: float) -> np.ndarray:
    """∫ψ times each Lagrange polynomial of the Gauss panels: ψ is resolved once, not for each y."""
    legendre, fine, projections = np.polynomial.legendre.legvander, [], []
    for side, panels, count in sizes:
        pieces = int(share * max(_FINEST[len(sizes)] / (8 * panels), count / 2)) + 1
        local = _panels((-1, 1), pieces, *scipy.special.roots_legendre(8))
        fine.append(_panels(side, panels, local.axes[0], local.weights))
        nodes, weights = scipy.special.roots_legendre(count)
        analysis = legendre(nodes, count - 1).T * weights * (np.arange(count) + 0.5)[:, None]
        projections.append(legendre(local.axes[0], count - 1) @ analysis)
    rule = _tensor(fine)
    values = rule.weights * sample_window(window, mesh(rule.axes))
    for projection in projections:
        values = np.moveaxis(values, 0, -1)
        values = values.reshape(*values.shape[:-1], -1, len(projection)) @ projection
        values = values.reshape(*values.shape[:-2], -1)
    return values


def time_rule(average: AbstractWindow, frequency: float, tol: float) -> Rule:
    """Instants and weights that average a signal with angular frequencies up to `frequency`."""
    own, one = window_bandwidth(average, tol), np.ones(1)
    count = nodes_needed(average, frequency + (0 * one if own is None else own), one, tol)
    rule = window_rule(average, one, count, tol)
    return Rule(rule.axes, rule.weights / rule.weights.sum())

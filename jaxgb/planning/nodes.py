"""Rules for ∫fψ, where f has a known bandwidth: the window in space, the average in time."""

import functools

import numpy as np
from jaxtyping import Float

from ..model.job import Job
from ..model.windows import AbstractWindow, Box, Bump, BumpSlope
from ..numerics.points import Vector, mesh, sample
from ..numerics.quadrature import Rule, bandwidth, gauss_rule, midpoint_rule, moments
from ..runtime.checks import as_leaf, warn

# The spectra of the lines through ψ add up in size, but in an integral they partly cancel. So they
# may be cut at this share of `tol` for each dimension.
_SPECTRUM_SHARE = 0.4
# A window that so many samples a side do not resolve is cheaper by Gauss panels.
_MOST_SAMPLES = 1024
# Moments from a grid this much coarser show their own error. It shares no simple ratio with 1.
_COARSER = 0.71


def sample_window(window: AbstractWindow, points: Float[np.ndarray, "*points n"]) -> np.ndarray:
    if isinstance(window, Bump | BumpSlope | Box):
        # In NumPy, so that a window which has moved compiles nothing.
        return window._values(as_leaf(points)).astype(float)
    values = sample(AbstractWindow._values, (window,), points)
    if not np.isfinite(values).all():
        raise ValueError(
            f"The window is not finite at x = {points[~np.isfinite(values)][0]}. "
            "Mend its function, or shrink its support."
        )
    return values


@functools.lru_cache(maxsize=64)
def window_bandwidth(window: AbstractWindow, tol: float) -> Vector | None:
    """The bandwidth of ψ per axis, or None if ψ is too rough for the midpoint rule."""
    if isinstance(window, Box):
        return None
    sampler = functools.partial(sample_window, window)
    share = _SPECTRUM_SHARE * tol * window.dim
    result = bandwidth(sampler, np.array(window.bounds), share, _MOST_SAMPLES, taper=False)
    return result if np.isfinite(result).all() else None


def nodes_needed(window: AbstractWindow, reach: Vector, panels: np.ndarray, tol: float) -> Vector:
    """Nodes per panel and axis, to integrate wavenumbers up to `reach`.

    For a smooth window, `reach` must include `window_bandwidth`.
    """
    turn = reach * np.ptp(window.bounds, axis=1) / panels
    if window_bandwidth(window, tol) is not None:
        return np.ceil(turn / (2 * np.pi)) + 0.0
    # exp(iκx) on [-1, 1] needs a polynomial of degree κ, and its coefficients then fall as an
    # Airy function of width κ^(1/3). Gauss's rule is exact to twice its size, but only for a box.
    degree = turn / 2 + 0.9 * (-np.log(tol)) ** (2 / 3) * (turn / 2) ** (1 / 3) + 3
    return np.ceil(degree / 2 if isinstance(window, Box) else degree)


def window_rule(window: AbstractWindow, panels: np.ndarray, nodes: np.ndarray, tol: float) -> Rule:
    """The rule with `nodes` points in each of `panels` equal panels, per axis."""
    sizes = list(zip(window.bounds, map(int, panels), map(int, nodes), strict=True))
    if window_bandwidth(window, tol) is not None:
        rule = midpoint_rule(sizes)
        return Rule(rule.axes, rule.weights * sample_window(window, mesh(rule.axes)))
    if isinstance(window, Box):
        return gauss_rule(sizes)
    # A rough ψ is resolved once, in the weights, and not at each y.
    sampler = functools.partial(sample_window, window)
    weights, rougher = (moments(sampler, sizes, share) for share in (1.0, _COARSER))
    error = abs((weights - rougher).sum()) / max(abs(weights).sum(), np.finfo(float).tiny)
    if error > 10 * tol:
        warn(
            f"The window has a jump or a kink inside its support, so Q is good only to about "
            f"{error:.0e}. Use a smooth window, or a `Box`."
        )
    return Rule(gauss_rule(sizes).axes, weights)


def instants(job: Job, frequency: float, tol: float) -> tuple[np.ndarray, np.ndarray | None]:
    """The job's times; or if it averages, times and weights for angular frequencies up to this."""
    if job.average is None:
        return np.array(job.times, float), None
    own, one = window_bandwidth(job.average, tol), np.ones(1)
    count = nodes_needed(job.average, frequency + (0 * one if own is None else own), one, tol)
    (times,), weights = window_rule(job.average, one, count, tol)
    return times, weights / weights.sum()

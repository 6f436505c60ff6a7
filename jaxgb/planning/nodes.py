"""Quadrature rules for ∫fψ, where ψ is a window in space or time and f has a known bandwidth.

A smooth window takes the midpoint rule, and a `Box` takes Gauss panels. Any other window takes
Gauss's nodes, with weights that integrate ψ times the polynomial through f's values.
"""

import functools

import numpy as np
from jaxtyping import Float

from ..model.job import Job
from ..model.windows import AbstractWindow, Box, Bump, BumpSlope
from ..numerics.points import Vector, mesh, sample
from ..numerics.quadrature import Rule, bandwidth, gauss_rule, midpoint_rule, moments
from ..runtime.checks import as_leaf, warn

# The spectra of the lines through ψ add up in size, but in an integral they partly cancel. So they
# may be cut at this fraction of `tol` for each dimension.
_SPECTRUM_TOL_FRACTION = 0.4
# A window that this many samples a side do not resolve is cheaper by Gauss panels.
_MAX_SAMPLES = 1024
# Bandwidths are remembered for this many windows, since a plan asks for each several times.
_CACHED_WINDOWS = 64
# Past the degree κ, the polynomial coefficients of exp(iκx) fall to `tol` within about this many
# times (−log tol)^(2/3)·κ^(1/3) more degrees.
_AIRY_TAIL_FACTOR = 0.9
# These further degrees guard against a small κ, at which that asymptotic form is poor.
_SPARE_DEGREES = 3
# Moments from a grid this much coarser show their own error. It shares no simple ratio with 1.
_COARSE_GRID_FRACTION = 0.71
# That estimate of the error is rough, so only this many times `tol` is worth a warning.
_WARNING_FACTOR = 10


def sample_window(window: AbstractWindow, points: Float[np.ndarray, "*points n"]) -> np.ndarray:
    """Return the window's values at the points, and raise if any is not finite."""
    if isinstance(window, Bump | BumpSlope | Box):
        # These are evaluated in NumPy, so that a window which has moved compiles nothing.
        return window._values(as_leaf(points)).astype(float)
    values = sample(AbstractWindow._values, (window,), points)
    if not np.isfinite(values).all():
        raise ValueError(
            f"The window is not finite at x = {points[~np.isfinite(values)][0]}. "
            "Correct its function, or shrink its support."
        )
    return values


@functools.lru_cache(maxsize=_CACHED_WINDOWS)
def window_bandwidth(window: AbstractWindow, tol: float) -> Vector | None:
    """Return the bandwidth of ψ per axis, or None if ψ is too rough for the midpoint rule."""
    if isinstance(window, Box):
        return None
    sampler = functools.partial(sample_window, window)
    spectrum_tol = _SPECTRUM_TOL_FRACTION * tol * window.dim
    result = bandwidth(sampler, np.array(window.bounds), spectrum_tol, _MAX_SAMPLES, taper=False)
    return result if np.isfinite(result).all() else None


def nodes_needed(window: AbstractWindow, reach: Vector, panels: np.ndarray, tol: float) -> Vector:
    """Return the number of nodes that each panel needs on each axis.

    Args:
        window: The window ψ.
        reach: The largest wavenumber to integrate on each axis. For a smooth window, it must
            include `window_bandwidth`.
        panels: The number of equal panels on each axis.
        tol: The relative error allowed.
    """
    radians_per_panel = reach * np.ptp(window.bounds, axis=1) / panels
    if window_bandwidth(window, tol) is not None:
        # The midpoint rule needs one node to a wavelength. Adding zero turns −0.0 into 0.0.
        return np.ceil(radians_per_panel / (2 * np.pi)) + 0.0
    # exp(iκx) on [-1, 1] needs a polynomial of degree κ, and its coefficients then fall as an
    # Airy function of width κ^(1/3). Gauss's rule is exact to twice its size, but only for a box.
    kappa = radians_per_panel / 2
    tail_degrees = _AIRY_TAIL_FACTOR * (-np.log(tol)) ** (2 / 3) * kappa ** (1 / 3)
    degree = kappa + tail_degrees + _SPARE_DEGREES
    return np.ceil(degree / 2 if isinstance(window, Box) else degree)


def window_rule(window: AbstractWindow, panels: np.ndarray, nodes: np.ndarray, tol: float) -> Rule:
    """Return the rule with `nodes` points in each of `panels` equal panels, per axis.

    Its weights include ψ. There is a warning if they cannot be found to about `tol`.
    """
    layout = list(zip(window.bounds, map(int, panels), map(int, nodes), strict=True))
    if window_bandwidth(window, tol) is not None:
        rule = midpoint_rule(layout)
        return Rule(rule.axes, rule.weights * sample_window(window, mesh(rule.axes)))
    if isinstance(window, Box):
        return gauss_rule(layout)
    # A rough ψ is resolved once, in the weights, and not at each y.
    sampler = functools.partial(sample_window, window)
    weights = moments(sampler, layout, 1.0)
    coarse_weights = moments(sampler, layout, _COARSE_GRID_FRACTION)
    error = abs((weights - coarse_weights).sum()) / max(abs(weights).sum(), np.finfo(float).tiny)
    if error > _WARNING_FACTOR * tol:
        warn(
            "The window has a jump or a kink inside its support, so Q is good only to about "
            f"{error:.0e}. Use a smooth window, or a `Box`."
        )
    return Rule(gauss_rule(layout).axes, weights)


def instants(job: Job, frequency: float, tol: float) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the times at which the wave is needed, and their weights if the job averages.

    An average resolves angular frequencies up to `frequency`. Its weights add up to 1.
    """
    if job.average is None:
        return np.array(job.times, float), None
    one_panel = np.ones(1)
    average_bandwidth = window_bandwidth(job.average, tol)
    if average_bandwidth is None:
        average_bandwidth = np.zeros(1)
    count = nodes_needed(job.average, frequency + average_bandwidth, one_panel, tol)
    (times,), weights = window_rule(job.average, one_panel, count, tol)
    return times, weights / weights.sum()

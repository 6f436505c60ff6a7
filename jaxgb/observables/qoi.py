"""The quantity of interest Q(y) = ∫|u|²ψ dx: the wave's intensity, weighted by a window ψ."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from ..methods.base import Method
from ..model.job import as_windows, make_job
from ..model.problem import Problem
from ..model.windows import AbstractWindow
from ..planning.validity.reach import warn_if_unreached
from ..runtime.checks import is_traced, without_derivative
from .advice import advised
from .defaults import method_or_default
from .observable import Observable
from .placement import Placed


def qoi(
    problem: Problem,
    window: AbstractWindow | Sequence[AbstractWindow],
    *,
    time: Any = None,
    eps: float | None = None,
    frequency: Any = None,
    method: Method | None = None,
) -> Observable:
    """Return the quantity of interest Q(y) = ∫|u(time, x, y)|²ψ(x) dx, as a function of y.

    Outside `jit`, `jax.grad` also works in `time`, and in a `Bump`'s centre and radius.

    Args:
        problem: The medium, the waves and the inputs.
        window: ψ, or a list of windows, which adds an axis to Q.
        time: One time; a list of them, which adds an axis before the windows'; or `Bump(t0, dt)`,
            for a weighted mean over t0 ± dt.
        eps: The wavelength parameter ε. It is not needed if every wave is a `GriddedWave`.
        frequency: For sources, in place of `time` and `eps`. A list adds the same axis.
        method: `Beams()`, `FrozenBeams()`, `Rays()`, `FullWave()` or, in a sea, `Parabolic()`. By
            default `Beams()` for `Wave`s in free space, and otherwise `FrozenBeams()`.

    Returns:
        The function Q. Its value is a scalar, with one more axis for each list among the arguments.
    """
    job, time_axes = make_job(problem, without_derivative("time", time), eps, frequency)
    windows, window_axes = as_windows(problem, window)
    job = dataclasses.replace(job, windows=windows)
    method = method_or_default(method, job)
    shape = time_axes + window_axes

    # The job holds only plain numbers. Any tracers of `jax.grad` are in the user's own arguments:
    # in `time`, or in the `_geometry` of a window.
    user_windows = tuple(window) if isinstance(window, Sequence) else (window,)
    traced_times = jnp.ravel(jnp.asarray(time, float)) if is_traced(time) else None
    has_traced_window = any(user_window._geometry is not None for user_window in user_windows)
    if traced_times is None and not has_traced_window:
        Q = advised(Observable(job, method, shape))
    else:
        Q = Placed(job, method, shape, windows=user_windows, times=traced_times)
    warn_if_unreached(Q._job)
    return Q

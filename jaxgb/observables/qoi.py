"""The observable Q(y) = ∫|u|²ψ dx."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from ..methods.base import Method
from ..model.job import as_windows, make_job
from ..model.problem import Problem
from ..model.windows import AbstractWindow
from .defaults import DEFAULT, chosen
from .observable import Observable


def qoi(
    problem: Problem,
    window: AbstractWindow | Sequence[AbstractWindow],
    *,
    time: Any,
    eps: float | None = None,
    method: Method = DEFAULT,
) -> Observable:
    """Q(y) = ∫|u(time, x, y)|²ψ(x) dx, as a function of y.

    Args:
        problem: The medium, the waves and the inputs.
        window: ψ, or a list of windows, which adds an axis to Q.
        time: One time; a list of them, which adds an axis before the windows'; or `Bump(t0, dt)`,
            for a weighted mean over t0 ± dt.
        eps: The wavelength parameter ε. It is not needed if every wave is a `GriddedWave`.
        method: `Beams()`, `FrozenBeams()`, `Rays()` or `FullWave()`. By default `Beams()`, or
            `FrozenBeams()` if there is a `GriddedWave`.
    """
    job, axes = make_job(problem, time, eps)
    windows, more = as_windows(problem, window)
    return Observable(dataclasses.replace(job, windows=windows), chosen(method, job), axes + more)

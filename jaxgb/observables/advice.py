"""Which direct solve a sea can afford. The command picks it, and Python only names it."""

import weakref

import numpy as np

from ..methods.base import Method
from ..methods.full_wave import FullWave
from ..methods.parabolic import Parabolic
from ..model.job import Job
from ..model.problem import Problem
from ..runtime.checks import held_warnings, warn
from ..runtime.jaxprs import untraced
from .defaults import FOR_SOURCES
from .observable import Observable

# Costs are counted in the values that a direct solve updates, of which a core does 2e7 a second.
# Beams cost about so many for each byte that they hold, and take this much longer to compile.
_SWEEPS_PER_BYTE = 0.07
_COMPILATION_SWEEPS = 1.5e8
# A function of y is evaluated about so often, as on a small sparse grid. A map is made once.
_EVALUATIONS = 30
# A direct solve that needs more bytes is not offered.
_MAX_MEMORY = 2e9

# For each problem, the values of ε that have been looked at, or None once it has had its advice.
_considered: weakref.WeakKeyDictionary[Problem, set[float] | None] = weakref.WeakKeyDictionary()


def affordable_method(job: Job, ys: np.ndarray, budgets: dict[Method, float]) -> Method | None:
    """The first method that serves the job with no warning, within its budget of sweeps."""
    if not job.coherent:
        return None
    for method, budget in budgets.items():
        try:
            with held_warnings() as warnings, untraced():
                cost = method.plan(job, ys, 1.0).cost
        except (ValueError, MemoryError):
            continue
        if not warnings and cost.sweeps <= budget and cost.memory <= _MAX_MEMORY:
            return method
    return None


def advised(observable: Observable, *, is_map: bool = False) -> Observable:
    """Say, once for a problem, if its default beams have a better rival that costs no more."""
    job = observable._job
    is_sea = job.problem._has_sources and len(job.problem.boundaries) == 2
    if observable.method is not FOR_SOURCES or not (is_sea and job.coherent and job.fixed):
        return observable
    seen = _considered.setdefault(observable.problem, set())
    if seen is None or job.eps in seen:
        return observable
    seen.add(job.eps)
    budget = _SWEEPS_PER_BYTE * observable._memory()
    budget += _COMPILATION_SWEEPS / (1 if is_map else _EVALUATIONS)
    budgets: dict[Method, float] = {Parabolic(): budget, FullWave(): budget}
    if method := affordable_method(job, observable._pilots, budgets):
        _considered[observable.problem] = None
        warn(
            f"In this sea `method={type(method).__name__}()` is more accurate than the default "
            "beams, which can be 10% off or more, and it costs no more. To keep the beams without "
            "this note, give `method=FrozenBeams()`."
        )
    return observable

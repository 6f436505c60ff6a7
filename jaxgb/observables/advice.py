"""Finding a direct solver that is affordable in a sea, where it is more accurate than beams.

The command line switches to the result of `affordable_method`. In Python the user's method is never
changed: `advised` only names the better one in a warning.

`methods/base.py` says what a job and a plan are.
"""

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

# Costs are counted in sweeps: the values that a direct solver updates, of which a core does 2e7 a
# second. Beams cost about this many sweeps for each byte that they hold.
_SWEEPS_PER_BYTE = 0.07
# Beams take this much longer to compile than a direct solver.
_COMPILATION_SWEEPS = 1.5e8
# A function of y is evaluated about this often, as on a small sparse grid. A map is made once.
_TYPICAL_EVALUATIONS = 30
# A direct solver that needs more bytes than this is not offered.
_MAX_MEMORY = 2e9
# A trial plan has the safety factor of any first plan.
_SAFETY_FACTOR = 1.0

# For each problem, the values of ε that have been considered, or None once it has had its advice.
_considered: weakref.WeakKeyDictionary[Problem, set[float] | None] = weakref.WeakKeyDictionary()


def affordable_method(job: Job, ys: np.ndarray, budgets: dict[Method, float]) -> Method | None:
    """Return the first method that can plan `job` within its budget and with no warning, or None.

    Args:
        job: The work to be done.
        ys: The values of y to plan for, one in each row.
        budgets: The maximum number of sweeps for each method, in order of preference.
    """
    if not job.coherent:
        return None
    for method, budget in budgets.items():
        try:
            with held_warnings() as warnings, untraced():
                cost = method.plan(job, ys, _SAFETY_FACTOR).cost
        except (ValueError, MemoryError):
            continue
        if not warnings and cost.sweeps <= budget and cost.memory <= _MAX_MEMORY:
            return method
    return None


def advised(observable: Observable, *, is_map: bool = False) -> Observable:
    """Return `observable`, after a warning if a direct solver costs no more than its default beams.

    Each problem is warned about at most once.

    Args:
        observable: A function of y that has just been planned.
        is_map: Whether it will be evaluated only once, so that compilation counts in full.
    """
    job = observable._job
    is_sea = job.problem._has_sources and len(job.problem.boundaries) == 2
    if observable.method is not FOR_SOURCES or not (is_sea and job.coherent and job.fixed):
        return observable
    considered_eps = _considered.setdefault(observable.problem, set())
    if considered_eps is None or job.eps in considered_eps:
        return observable
    considered_eps.add(job.eps)

    evaluations = 1 if is_map else _TYPICAL_EVALUATIONS
    cost_of_beams = _SWEEPS_PER_BYTE * observable._memory() + _COMPILATION_SWEEPS / evaluations
    budgets: dict[Method, float] = {Parabolic(): cost_of_beams, FullWave(): cost_of_beams}
    method = affordable_method(job, observable._pilots, budgets)
    if method is not None:
        _considered[observable.problem] = None
        warn(
            f"In this sea `method={type(method).__name__}()` is more accurate than the default "
            "beams, which can be 10% off or more, and it costs no more. To keep the beams without "
            "this note, give `method=FrozenBeams()`."
        )
    return observable

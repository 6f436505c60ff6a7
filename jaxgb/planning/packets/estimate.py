"""An estimate of the packets' distance to the wave equation, and the warning that gives it.

The wave equation knows no width, so whatever changes with the width of the sum is error. What is
the same for all widths comes from structure in the medium that rays miss, which
`validity/roughness.py` measures in radians of phase.

Q is the observable ∫|u|²ψ dx, for a window ψ. A plan is the computation as a function of y, with
every array size fixed.
"""

import dataclasses
import functools

import jax.core
import numpy as np

from ...model.job import Job
from ...pipeline.field import BeamSum
from ...runtime.checks import as_leaf, warn
from ...runtime.engines import HostEngine

# The packets are also summed this many times narrower and wider. That is far enough to show the
# trend, and near enough for one lattice to support all three widths.
_WIDENING = 1.3
# The error of Q for each unit of its relative change with the width. This and the next were fitted
# to the seeds up to 83 of benchmarks/random_media.py, which judges them on others.
_ERROR_PER_CHANGE = 2.0
# The error of Q for each radian of phase that the rays miss.
_ERROR_PER_RADIAN = 0.2
# The estimate can be half the error. So Q warns at 1.3%, to catch all that is over 2%.
_MAX_Q_ERROR = 0.013
# A field is several times further off than Q, as it feels the phase.
_MAX_FIELD_ERROR = 0.1
# A smaller estimate than this has one digit in percent, so it is printed with a decimal.
_DECIMAL_BELOW = 0.1


def warn_of_error(job: Job, plan: BeamSum, ys: np.ndarray, radians: float) -> None:
    """Warn if the estimated error of the plan's result at the points `ys` is large.

    `radians` is the error of phase that the medium's fine structure causes.
    """
    # A plan for derivatives follows one that has been judged. Traced points have no values yet.
    if job.derivatives or isinstance(job.points, jax.core.Tracer):
        return
    result = _evaluate_widened(plan, ys, widening=1.0)
    narrower = _evaluate_widened(plan, ys, widening=1 / _WIDENING)
    wider = _evaluate_widened(plan, ys, widening=_WIDENING)

    name = "Q" if job.windows else "u"
    norm_order = np.inf if job.windows else 2
    max_error = _MAX_Q_ERROR if job.windows else _MAX_FIELD_ERROR
    change = max(np.linalg.norm(other - result, norm_order) for other in (narrower, wider))
    size = np.linalg.norm(result, norm_order)
    if not size:
        return
    estimate = _ERROR_PER_CHANGE * change / size + _ERROR_PER_RADIAN * radians
    if estimate > max_error:
        decimals = 1 if estimate < _DECIMAL_BELOW else 0
        warn(
            f"The wave diffracts too strongly for frozen beams to be sure: {name} may be about "
            f"{100 * estimate:.{decimals}f}% off. `model_error` measures Q's error. "
            "Raise the frequency, smooth the medium, or use `FullWave()`."
        )


def _evaluate_widened(plan: BeamSum, ys: np.ndarray, *, widening: float) -> np.ndarray:
    """Return the flattened results at `ys`, with the packets summed `widening` times as wide."""
    # Only a leaf changes, so every width runs the programs that Q will.
    transport = dataclasses.replace(plan.transport, widening=as_leaf(widening))
    evaluate = dataclasses.replace(plan, transport=transport).evaluate
    engine_cache = {}
    values = [
        HostEngine(functools.partial(evaluate, y), engine_cache).result()[0] for y in as_leaf(ys)
    ]
    return np.ravel(values)

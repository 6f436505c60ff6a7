"""An estimate of the packets' distance to the wave equation, and the warning that gives it.

The wave equation knows no width, so whatever changes with the width of the sum is error. What is
the same for all widths comes from structure in the medium that rays miss, which `roughness` weighs.
"""

import dataclasses
import functools

import jax.core
import numpy as np

from ...model.job import Job
from ...pipeline.field import BeamSum
from ...runtime.checks import as_leaf, warn
from ...runtime.engines import HostEngine

# Far enough apart to show the trend, and near enough for one lattice to serve all three.
_WIDENINGS = 1.0, 1 / 1.3, 1.3
# The error of Q for each unit of the gap, and for each radian. These were fitted to the seeds up to
# 83 of benchmarks/random_media.py, which judges them on others.
_PER_GAP, _PER_RADIAN = 2.0, 0.2
# The estimate can be half the error. So Q warns at 1.3%, to catch all that is over 2%. A field is
# several times further off than Q, as it feels the phase.
_MOST_ERROR, _MOST_FIELD_ERROR = 0.013, 0.1


def warn_of_error(job: Job, plan: BeamSum, ys: np.ndarray, radians: float) -> None:
    # A plan for derivatives follows one that has been judged. Traced points have no values yet.
    if job.derivatives or isinstance(job.points, jax.core.Tracer):
        return
    results = []
    for widening in _WIDENINGS:
        # Only a leaf changes, so all three run the programs that Q will.
        transport = dataclasses.replace(plan.transport, widening=as_leaf(widening))
        evaluate, kept = dataclasses.replace(plan, transport=transport).evaluate, {}
        runs = (HostEngine(functools.partial(evaluate, y), kept) for y in as_leaf(ys))
        results.append(np.ravel([run.result()[0] for run in runs]))
    norm, name, most = (np.inf, "Q", _MOST_ERROR) if job.windows else (2, "u", _MOST_FIELD_ERROR)
    gap = max(np.linalg.norm(other - results[0], norm) for other in results[1:])
    size = np.linalg.norm(results[0], norm)
    if size and (estimate := _PER_GAP * gap / size + _PER_RADIAN * radians) > most:
        warn(
            f"The wave diffracts too strongly for frozen beams to be sure: {name} may be about "
            f"{100 * estimate:.{int(estimate < 0.1)}f}% off. `model_error` measures Q's error. "
            "Raise the frequency, smooth the medium, or use `FullWave()`."
        )

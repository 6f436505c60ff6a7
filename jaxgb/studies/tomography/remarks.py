"""What a user must be told about a tomography, in terms of its own options.

`calibrate` makes the fit, but its messages speak of a function Q, and advise options such as
`starts` that `tomography` lacks. Those messages are replaced here.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
import scipy

from ...runtime.checks import held_warnings, warn
from ..calibration.descent import BLOCKED, NON_FINITE_START, STALLED, out_of_steps
from ..calibration.outliers import robust_deviation
from ..calibration.result import Calibration

# The limit on the steps of the final fit, each of which traces all the rays.
MAX_STEPS = 60
# Outliers count as wild if Gaussian noise would give them with less than this probability. A large
# survey has a few mild ones by chance, which do no harm.
_WILD_P_VALUE = 1e-4
# The fit's notes that begin so are left out: the table has χ², and the inputs are only modes.
_OMITTED_PREFIXES = ("χ²", "The data determines", "The data cannot determine")
# So is the note that counts more such modes.
_OMITTED_WORD = "`weak_directions`"
_POOR_FIT_PREFIX = "The model does not fit"

_SMOOTHER = 'a smaller `std` or `covariance="matern32"`'
# For each way in which a search fails, its cause and its cure.
_FAILURES = {
    STALLED: (
        "No step lowers the misfit, though the map may still be far from the best one. The picks "
        "may ask for more detail than rays can follow.",
        f"Give a larger `noise`, or smooth the map with {_SMOOTHER}.",
    ),
    BLOCKED: (
        "The rays cannot be traced in the map that the picks ask for.",
        f"Give a larger `noise`, or smooth the map with {_SMOOTHER}.",
    ),
    out_of_steps(MAX_STEPS): (
        f"The map was still changing after {MAX_STEPS} steps.",
        "Give a `start` that is closer to the truth, or a larger `noise`.",
    ),
    NON_FINITE_START: (
        "The rays cannot be traced in the map from which the fit starts.",
        f"Give a smoother `start`, a larger `noise`, {_SMOOTHER}.",
    ),
}


def fit_with_remarks(run_fit: Callable[[], Calibration]) -> Calibration:
    """Return the result of `run_fit`, with the notes, warnings and errors of a tomography."""
    try:
        with held_warnings() as alarms:
            fit = run_fit()
    except ValueError as error:
        if NON_FINITE_START not in str(error):
            raise
        raise ValueError(" ".join(_FAILURES[NON_FINITE_START])) from error

    notes = [_reworded(note, fit) for note in fit._notes]
    alarms = [_reworded(alarm, fit) for alarm in alarms]
    if has_fitted_wild_picks(fit):
        alarm = (
            f"Wild picks were fitted as data ({fit.outliers.sum():,} of {fit.outliers.size:,}), so "
            'the map may show false streaks along their rays. Fit again with `loss="huber"`, which '
            "leaves them out."
        )
        # This takes the place of the milder note on the outliers.
        notes = [alarm, *(note for note in notes if "`outliers`" not in note)]
        alarms.insert(0, alarm)
    for alarm in alarms:
        warn(alarm)
    return dataclasses.replace(fit, _notes=tuple(notes))


def printed_notes(fit: Calibration) -> list[str]:
    """Return those of the fit's notes that a tomography prints below its table."""
    return [
        note
        for note in fit._notes
        if not note.startswith(_OMITTED_PREFIXES) and _OMITTED_WORD not in note
    ]


def has_fitted_wild_picks(fit: Calibration) -> bool:
    """Return whether the fit used outliers that are too large, or too many, to be chance."""
    residuals = fit.residuals / fit.noise
    sizes = abs(residuals[fit.outliers & fit._is_used]) / max(robust_deviation(residuals), 1)
    # Entry k is the chance that more than k residuals reach the size of the outlier of rank k.
    tail_probabilities = 2 * scipy.special.ndtr(np.sort(-sizes))
    chances = scipy.special.bdtrc(np.arange(len(sizes)), len(residuals), tail_probabilities)
    return bool((chances < _WILD_P_VALUE).any())


def _reworded(message: str, fit: Calibration) -> str:
    """Return a message of `calibrate`, with advice that a user of `tomography` can follow."""
    for failure, (cause, cure) in _FAILURES.items():
        if failure in message:
            opening, _, ray_error = message.partition(failure)
            # An error of the rays may follow. Its first sentence is its cause, and the others
            # advise the options of `travel_times`.
            ray_cause = ray_error.split(". ")[0].rstrip(".")
            return f"{opening}{cause}{ray_cause}{'.' if ray_cause else ''} {cure}"
    if message.startswith(_POOR_FIT_PREFIX):
        return (
            f"The map does not fit the picks: χ² per pick is "
            f"{fit.chi_square / fit._is_used.sum():.3g}, where about 1 is expected, so the error "
            "bars are too small. Check the picks' errors or `noise`, or allow more detail with "
            "more `terms`."
        )
    return message

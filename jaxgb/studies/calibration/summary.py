"""From the outcomes of the searches to the `Calibration` that `calibrate` returns.

`summarise` picks the best start, finds its covariance, and gathers the remarks that `diagnosis.py`
and `goodness.py` write. A *note* is only printed with the result. An *alarm* is also issued as a
warning.
"""

from collections.abc import Sequence

import numpy as np
import scipy
from jaxtyping import Float

from ...observables.observable import Observable
from ...runtime.checks import warn
from . import diagnosis, goodness
from .descent import Outcome
from .laplace import Laplace, laplace
from .model import Model
from .objective import Objective
from .outliers import are_outliers
from .result import Calibration

# This is added to the loss of a search that failed, so that between starts which end in the same
# place, one that converged is preferred. It is small beside the 0.5 of one standard deviation.
_FAILURE_PENALTY = 0.1
# An estimated variance is at least this, so that a perfect fit does not divide by zero.
_MIN_VARIANCE = 1e-32


def summarise(
    outcomes: Sequence[Outcome],
    *,
    num_starts: int,
    model: Model,
    objective: Objective,
    full_objective: Objective,
    names: list[str],
    observable_to_check: Observable | None,
) -> Calibration:
    """Return the result for the best of the `outcomes`, and warn of whatever is wrong with it.

    Args:
        outcomes: The searches that ended at finite points.
        num_starts: The number of searches, with those that did not.
        model: The fitted function.
        objective: What the searches minimised.
        full_objective: The objective with the outliers still in. It is `objective` itself unless
            the loss was Huber's.
        names: The names of all the inputs.
        observable_to_check: The fitted observable, if its method's error is to be compared with
            the noise.
    """
    variance = min(outcome.variance for outcome in outcomes)
    best = _best_outcome(outcomes, variance)
    point = best.point
    converged = not best.failure
    num_rows = len(objective.rows)
    num_spare_rows = num_rows - len(objective.free)
    has_error_bars = objective.is_noise_known or num_spare_rows > 0
    if not objective.is_noise_known and num_spare_rows > 0:
        variance = max(point.misfit / num_spare_rows, _MIN_VARIANCE)
    posterior = laplace(objective, point, variance)
    chi_square = point.misfit / variance

    notes = []
    alarms = []
    p_value = np.nan
    poor_fit = ""
    if objective.is_noise_known:
        degrees_of_freedom = num_rows - posterior.num_determined
        expected_chi_square = max(degrees_of_freedom, 1)
        p_value = float(scipy.special.chdtrc(expected_chi_square, chi_square))
        notes.append(f"χ² = {chi_square:.3g} on {abs(degrees_of_freedom):.3g} degrees of freedom.")
        poor_fit = goodness.describe_large_chi_square(chi_square, degrees_of_freedom, p_value)
    else:
        notes.append(diagnosis.describe_estimated_noise(objective, variance))
        if has_error_bars:
            poor_fit = goodness.describe_unexplained_data(objective, point, variance)
    if not converged:
        # A search may fail because the model cannot fit, so one warning gives both.
        sentences = ["The fit did not converge.", best.failure, model.failure_reason, poor_fit]
        alarms.append(" ".join(filter(None, sentences)))
    elif poor_fit:
        alarms.append(poor_fit)

    # From here on the residuals include those of the outliers that were left out.
    residuals = full_objective.data - point.values[full_objective.rows]
    if objective.is_noise_known:
        noise = full_objective.noise
    else:
        noise = np.full(len(residuals), objective.noise[0])
    is_used = np.isin(full_objective.rows, objective.rows)
    are_outliers_left_out = objective is not full_objective
    if are_outliers_left_out:
        is_outlier = ~is_used
    else:
        is_outlier = are_outliers(residuals / noise, objective.min_deviation)
    if is_outlier.any():
        others_fit = (
            are_outliers_left_out
            or not poor_fit
            or goodness.fits_without_outliers(objective, point, is_outlier)
        )
        notes.append(diagnosis.describe_outliers(is_outlier, are_outliers_left_out, others_fit))

    free_names = [names[k] for k in objective.free]
    weak_names, weak_notes = diagnosis.describe_weak_inputs(posterior, objective, free_names)
    # Advice on what else to measure would mislead, at a point that may be the wrong one.
    if not poor_fit:
        notes.extend(weak_notes)
    names_at_bounds = diagnosis.inputs_at_bounds(objective, point, free_names)
    if names_at_bounds:
        notes.append(diagnosis.describe_active_bounds(names_at_bounds))

    if num_starts > 1:
        notes.append(diagnosis.describe_starts(objective, point, outcomes, variance, num_starts))
    rival = diagnosis.describe_rival_minimum(objective, point, outcomes, variance)
    if rival:
        alarms.append(rival)
    if converged and observable_to_check is not None:
        remark, biases_fit = diagnosis.describe_model_error(
            observable_to_check, objective, point, variance=variance, posterior=posterior
        )
        if biases_fit:
            alarms.append(remark)
        elif remark:
            notes.append(remark)
    for alarm in alarms:
        warn(alarm)

    def in_shape_of_q(row_values: np.ndarray, missing: float | bool) -> np.ndarray:
        values = np.full(len(point.values), missing)
        values[full_objective.rows] = row_values
        return values.reshape(model.shape)

    # The fixed inputs keep rows of zeros.
    root = np.zeros((len(names), len(objective.free)))
    root[objective.free] = posterior.root if has_error_bars else np.nan
    noise_factor = np.sqrt(variance) if has_error_bars else np.nan
    low = objective.with_fixed_inputs(objective.low)
    high = objective.with_fixed_inputs(objective.high)
    return Calibration(
        y=objective.with_fixed_inputs(point.y),
        covariance=root @ root.T,
        converged=converged,
        history=np.array(best.history) / variance,
        values=point.values.reshape(model.shape),
        residuals=in_shape_of_q(residuals, missing=np.nan),
        noise=in_shape_of_q(noise * noise_factor, missing=np.nan),
        chi_square=chi_square if has_error_bars else np.nan,
        p_value=p_value,
        weak_directions=_weak_directions_in_y(posterior, objective, len(names)),
        at_bounds=tuple(names_at_bounds),
        evaluations=model.evaluations,
        outliers=in_shape_of_q(is_outlier, missing=False),
        _is_used=in_shape_of_q(is_used, missing=False),
        _remarks=_remarks_by_input(names, free_names, weak_names, names_at_bounds),
        _notes=(*notes, *alarms),
        _root=root,
        _bounds=np.array([low, high]),
    )


def _best_outcome(outcomes: Sequence[Outcome], variance: float) -> Outcome:
    def penalised_loss(outcome: Outcome) -> float:
        penalty = _FAILURE_PENALTY if outcome.failure else 0.0
        return outcome.point.loss(variance) + penalty

    return min(outcomes, key=penalised_loss)


def _weak_directions_in_y(
    posterior: Laplace, objective: Objective, num_inputs: int
) -> Float[np.ndarray, "weak N"]:
    """Return the weak directions as rows, with zeros for the fixed inputs."""
    rows = np.zeros((len(posterior.weak_directions), num_inputs))
    for row, direction in zip(rows, posterior.weak_directions, strict=True):
        row[objective.free] = direction.vector
    return rows


def _remarks_by_input(
    names: list[str], free_names: list[str], weak_names: list[str], names_at_bounds: list[str]
) -> dict[str, str]:
    """Return the text that the printed table shows beside each input."""
    remarks = dict.fromkeys(names, "fixed")
    remarks |= dict.fromkeys(free_names, "")
    remarks |= dict.fromkeys(weak_names, "weakly determined")
    for name in names_at_bounds:
        remarks[name] = f"{remarks[name]}, at a bound" if remarks[name] else "at a bound"
    return remarks

"""What a user must be told about a fit.

Each `describe_` function writes the remark on one matter, such as an active bound or a second
minimum. `summary.py` gathers them, and issues the serious ones as warnings.

Q is the fitted function, from the inputs y to the predicted measurements.
"""

import weakref
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from ...observables.observable import Observable
from ..model_error import ModelError, affordable_error
from .descent import Outcome
from .laplace import WEAK_WIDTH, Direction, Laplace
from .objective import Objective, Point

# These four keep the printed result short.
# Weak directions among more inputs than this are counted, and not named.
_MAX_INPUTS_FOR_NAMES = 12
# At most this many weak directions get a note of their own.
_MAX_NAMED_DIRECTIONS = 3
# A direction is written with at most this many of its components.
_MAX_NAMED_COMPONENTS = 4
# At most this many inputs at bounds are named.
_MAX_NAMED_BOUNDS = 6

# A component below this fraction of a direction's largest one is too minor to name.
_MAIN_COMPONENT_FRACTION = 0.3
# An input is at a bound within this many prior standard deviations of it. That is well above the
# margin by which the search stays inside some bounds.
_AT_BOUND_DISTANCE = 1e-6

# Another minimum fits about as well if its loss is within this of the best. Its posterior density
# is then at least e⁻³, or 5%, of the best one's.
_RIVAL_LOSS_GAP = 3
# The error bars do not cover it if it is more than this many posterior standard deviations away.
_RIVAL_DISTANCE = 5
# A nearer start has reached the best fit if its loss is within this, as at one standard deviation.
_SAME_FIT_LOSS_GAP = 0.5

# If the noise is estimated, a model error below this fraction of the data raises no warning. Exact
# data would otherwise make any error seem large.
_MIN_NOTABLE_MODEL_ERROR = 0.01
# A bias is serious if it exceeds this many posterior standard deviations, the 95% interval, ...
_SERIOUS_BIAS_IN_POSTERIOR = 2
# ... and also this many prior standard deviations, so that it matters however narrow that is.
_SERIOUS_BIAS_IN_PRIOR = 0.25
# The better method costs more than the fit, so its result is reused by all fits of the same Q whose
# values agree to this relative tolerance.
_SAME_VALUES_RTOL = 0.05

# For each Q, the values at which its model error was last found, and that error.
_cached_model_errors: weakref.WeakKeyDictionary[Observable, tuple[np.ndarray, ModelError | str]] = (
    weakref.WeakKeyDictionary()
)


def describe_estimated_noise(objective: Objective, variance: float) -> str:
    """Return a note on the noise that the residuals show, or on why they cannot show it."""
    num_rows = len(objective.rows)
    num_free = len(objective.free)
    if num_rows <= num_free:
        return (
            f"There are no error bars: {num_rows} measurements are too few to estimate the noise "
            f"beside {num_free} inputs. Give `noise`."
        )
    noise = objective.noise[0] * np.sqrt(variance)
    return f"The noise, {noise:.2g}, is estimated from {num_rows - num_free} spare measurements."


def describe_outliers(
    is_outlier: Bool[np.ndarray, " rows"], are_left_out: bool, others_fit: bool
) -> str:
    count = f"The `outliers` are {is_outlier.sum():,} of {len(is_outlier):,} measurements"
    if are_left_out:
        return f"{count}, and are left out."
    if not others_fit:
        return f"{count}, but most of the others fit badly too."
    return f'{count}. `loss="huber"` would leave them out.'


def inputs_at_bounds(objective: Objective, point: Point, free_names: Sequence[str]) -> list[str]:
    """Return the names of the free inputs that lie on a bound."""
    to_low, to_high = objective.step_bounds(point)
    gaps = np.minimum(abs(to_low), abs(to_high))
    return [name for name, gap in zip(free_names, gaps, strict=True) if gap < _AT_BOUND_DISTANCE]


def describe_active_bounds(names: list[str]) -> str:
    return (
        f"A bound is active on {_abbreviated(names, _MAX_NAMED_BOUNDS)}: "
        "the error bars ignore it. If the truth may lie beyond, widen the input."
    )


def _abbreviated(items: list[str], max_items: int) -> str:
    """Join the first `max_items` with commas, and end in "..." if there are more."""
    shown = items[:max_items]
    if len(items) > max_items:
        shown.append("...")
    return ", ".join(shown)


def describe_weak_inputs(
    posterior: Laplace, objective: Objective, free_names: Sequence[str]
) -> tuple[list[str], list[str]]:
    """Return the names of the inputs that are weakly determined, and notes on them."""
    if len(free_names) <= _MAX_INPUTS_FOR_NAMES or not objective.has_prior:
        directions = posterior.weak_directions
        leading_names = [
            free_names[int(abs(direction.scaled_vector).argmax())]
            for direction in directions
            if direction.width > WEAK_WIDTH
        ]
        return leading_names, _describe_directions(directions, free_names, objective.has_prior)

    # Among many inputs, a direction that is wider than the best one may still be narrow. So each
    # input is judged by its own width.
    widths = np.linalg.norm(posterior.root, axis=1) / objective.scale
    weak_names = [
        name for name, width in zip(free_names, widths, strict=True) if width > WEAK_WIDTH
    ]
    note = (
        f"The data determines about {posterior.num_determined:,.0f} combinations of the "
        f"{len(free_names):,} inputs."
    )
    if weak_names:
        note += f" {len(weak_names):,} inputs keep over half of their prior deviation."
    return weak_names, [note]


def _describe_directions(
    directions: Sequence[Direction], free_names: Sequence[str], has_prior: bool
) -> list[str]:
    notes = []
    for direction in directions[:_MAX_NAMED_DIRECTIONS]:
        name = _name_of(direction, free_names, has_prior)
        if direction.width >= 1 or not has_prior:
            comparison = " better than the prior does" if has_prior else ""
            notes.append(f"The data cannot determine {name}{comparison}. Add other measurements.")
        elif direction.width > WEAK_WIDTH:
            notes.append(
                f"The data determines {name} only weakly: to {100 * direction.width:.2g}% of its "
                "prior deviation."
            )
        else:
            notes.append(
                f"The data determines {name} to {100 * direction.width:.2g}% of its prior "
                f"deviation. That is {direction.contrast:.0f} times as wide as the best direction, "
                "so it is more sensitive to a model error."
            )
    num_unnamed = len(directions) - _MAX_NAMED_DIRECTIONS
    if num_unnamed > 0:
        notes.append(f"{num_unnamed:,} more directions are as weak: see `weak_directions`.")
    return notes


def _name_of(direction: Direction, free_names: Sequence[str], has_prior: bool) -> str:
    """Return the name of the input that dominates the direction, or else its main components."""
    sizes = abs(direction.scaled_vector)
    threshold = _MAIN_COMPONENT_FRACTION * sizes.max()
    main_indices = [int(k) for k in np.argsort(-sizes) if sizes[k] > threshold]
    name = free_names[main_indices[0]]
    if len(main_indices) > 1:
        # In the inputs' own units, the one with the largest numbers would seem to dominate.
        vector = direction.scaled_vector if has_prior else direction.vector
        unit = ", in prior deviations" if has_prior else ""
        terms = [f"{vector[k]:+.2g} {free_names[k]}" for k in main_indices]
        name = f"the direction ({_abbreviated(terms, _MAX_NAMED_COMPONENTS)}{unit})"
    return name


def describe_starts(
    objective: Objective, best: Point, outcomes: Sequence[Outcome], variance: float, num_starts: int
) -> str:
    """Return a note on how many of the starts reached the best fit."""
    # Fits to exact data differ by Q's rounding, which may be far above the estimated noise.
    variance = max(variance, objective.min_deviation**2)
    hessian = best.hessian(variance)
    count = 0
    for outcome in outcomes:
        displacement = (outcome.point.y - best.y) / objective.scale
        is_near = displacement @ hessian @ displacement <= _RIVAL_DISTANCE**2
        if is_near and outcome.point.loss(variance) <= best.loss(variance) + _SAME_FIT_LOSS_GAP:
            count += 1
    advice = " More `starts` may find a better one." if count == 1 else ""
    return f"{count:,} of {num_starts:,} starts reached this fit.{advice}"


def describe_rival_minimum(
    objective: Objective, best: Point, outcomes: Sequence[Outcome], variance: float
) -> str:
    """Describe another minimum that fits about as well, or return "" if no start found one.

    The covariance is local, and knows nothing of such a minimum.
    """
    hessian = best.hessian(variance)
    for outcome in sorted(outcomes, key=lambda outcome: outcome.point.loss(variance)):
        fits_as_well = outcome.point.loss(variance) < best.loss(variance) + _RIVAL_LOSS_GAP
        if outcome.failure or not fits_as_well:
            continue
        displacement = (outcome.point.y - best.y) / objective.scale
        if displacement @ hessian @ displacement > _RIVAL_DISTANCE**2:
            y = objective.with_fixed_inputs(outcome.point.y)
            return (
                f"Another start ended at y = {np.array2string(y, precision=4, threshold=12)}, "
                "which fits about as well, and the error bars do not cover it. Try more `starts`, "
                "which may find a better fit than either. Failing that, add measurements or narrow "
                "the inputs' range."
            )
    return ""


def describe_model_error(
    Q: Observable, objective: Objective, point: Point, *, variance: float, posterior: Laplace
) -> tuple[str, bool]:
    """Return a remark on the method's error at the fit, and whether that error biases the fit.

    The remark is empty if the method has no model error.
    """
    if Q.method.better is None:
        return "", False
    error = _model_error_at(Q, objective.with_fixed_inputs(point.y), point.values)
    if isinstance(error, str):
        return f"The model error was not checked: {error}.", False

    assert point.jacobian is not None
    difference = error.difference.ravel()[objective.rows] / objective.noise
    ratio_to_noise = np.sqrt(np.mean(difference**2) / variance)
    data_norm = np.linalg.norm(objective.data / objective.noise) or 1
    fraction_of_data = np.linalg.norm(difference) / data_norm
    # To first order, the error moves the estimate by covariance·Jᵀ·difference/variance.
    gradient = point.jacobian.T @ difference / variance / objective.scale
    bias = posterior.root @ (posterior.root.T @ gradient)
    bias_in_deviations = abs(bias) / np.linalg.norm(posterior.root, axis=1)

    subject = f"The model error, against {type(error.method).__name__},"
    if objective.is_noise_known:
        remark = f"{subject} is {ratio_to_noise:.2g} times the noise."
        biases_fit = ratio_to_noise > 1
    else:
        # The fit absorbs some of the error, and the estimated noise shows only what is left. So the
        # error is compared with the data, and the bias itself is checked too.
        remark = f"{subject} is {fraction_of_data:.2%} of the data."
        is_outside_error_bars = bias_in_deviations > _SERIOUS_BIAS_IN_POSTERIOR
        is_large = abs(bias) > _SERIOUS_BIAS_IN_PRIOR * objective.scale
        has_serious_bias = (is_outside_error_bars & is_large).any()
        is_notable = fraction_of_data > _MIN_NOTABLE_MODEL_ERROR
        biases_fit = is_notable and (ratio_to_noise > 1 or has_serious_bias)
    if not biases_fit:
        return remark, False

    worst = bias_in_deviations.argmax()
    name = list(Q.problem.inputs)[objective.free[worst]]
    consequence = f"It exceeds the noise and biases the fit: {name} by about {bias[worst]:+.2g}."
    return f"{remark} {consequence} {error._cure}", True


def _model_error_at(
    Q: Observable, y: Float[np.ndarray, " N"], values: Float[np.ndarray, " M"]
) -> ModelError | str:
    """Return `affordable_error` at y, where Q has these `values`, or a cached one from nearby."""
    if Q in _cached_model_errors:
        cached_values, cached_error = _cached_model_errors[Q]
        tolerance = _SAME_VALUES_RTOL * (abs(cached_values) + abs(cached_values).mean())
        if np.all(abs(values - cached_values) <= tolerance):
            return cached_error
    error = affordable_error(Q, y[None])
    _cached_model_errors[Q] = (values, error)
    return error

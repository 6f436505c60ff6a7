"""`calibrate`: from measurements of Q to the inputs, with error bars."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, Literal

import equinox as eqx
import numpy as np
from scipy import special

from ...model.inputs import as_inputs
from ...observables.observable import Observable
from ...runtime.checks import choose, explains_tracers, integer, warn
from ...runtime.progress import progress_bar, showing
from . import diagnosis
from .arguments import as_data, as_noise, as_starts
from .descent import Outcome, follow, quasi_newton
from .laplace import laplace
from .marquardt import levenberg_marquardt
from .model import Model, Task, flat_values
from .objective import Objective, Vector
from .outliers import are_outliers, huber_fit
from .result import Calibration

Loss = Literal["squared", "huber"]

# The steps of the default optimizer between two renewals of Huber's weights.
_STEPS_BETWEEN_WEIGHTS = 2
# One right model in this many is wrongly said not to fit.
_FALSE_ALARMS = 10_000
# Many measurements make any excess of χ² unlikely. Under this factor, it hardly matters.
_NOTABLE_EXCESS = 1.5


@explains_tracers
def calibrate(
    Q: Callable[..., Any],
    data: Any,
    *,
    noise: Any = None,
    start: Any = None,
    loss: Loss = "squared",
    optimizer: Any = None,
    inputs: Any = None,
    fixed: Mapping[str, float] | None = None,
    starts: int | None = None,
    max_steps: int | None = None,
    check_model: bool = True,
    progress: bool | None = None,
) -> Calibration:
    """The y that minimises Σ((Q(y) − data)/noise)²/2 − log prior(y), and its covariance.

    It warns if the search fails, if the model does not fit, if the method's error exceeds the
    noise, or if two starts end in different fits that are about as good.

    Args:
        Q: An observable, or any real JAX function of y.
        data: The measurements, in the shape of Q. NaN marks a missing one.
        noise: Their standard deviation: one, or one each. By default, one is estimated from the
            residuals.
        start: A first guess: a vector, a dict of some inputs, or one row for each of several
            starts. By default, the inputs' means.
        loss: "huber" is for data with wild values. It finds them by a fit under Huber's loss, and
            then fits the rest. `outliers`, in the result, marks them.
        optimizer: Any optax optimizer. Its steps are in the inputs' standard deviations. The
            default is L-BFGS, scaled by the Gauss-Newton Hessian, and for travel times
            Levenberg-Marquardt.
        inputs: The distributions that give the bounds and the priors: by default the problem's.
            A plain function without them needs a `start`, and is fitted with neither.
        fixed: Values, by name, of inputs that are not fitted.
        starts: How many starts to run side by side. Those not in `start` are spread over `inputs`.
        max_steps: For each start. By default 200, or 2,000 with your own `optimizer`.
        check_model: Whether to judge Q's method by a better one, at the fit. That is one solve,
            by the judge of `model_error`.
        progress: Whether to show a bar. By default, long work does.
    """
    if not callable(Q):
        raise TypeError(f"`Q` must be an observable from `qoi`, or a function of y, not {Q!r}.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"`optimizer` must be like `optax.adam(0.05)`, but it is {optimizer!r}.")
    choose("loss", loss, Loss)
    own = Q.problem.inputs if isinstance(Q, Observable) else getattr(Q, "inputs", None)
    priors = (
        None if inputs is None and own is None else as_inputs(own if inputs is None else inputs)
    )
    if own is not None and priors is not None and list(priors) != list(own):
        priors = _in_order(priors, list(own), isinstance(inputs, Mapping))
    count = None if starts is None else integer("starts", starts, 1)
    points, names, free = as_starts(start, count, priors, fixed)
    steps = 200 if optimizer is None else 2000
    steps = steps if max_steps is None else integer("max_steps", max_steps, 1)
    model = Model(Q, len(names), free, len(points))
    measured = as_data(data, model.shape)
    deviations = None if noise is None else as_noise(noise, data, measured).ravel()
    objective = Objective(measured.ravel(), deviations, priors, points, free)

    if optimizer is not None:
        descend = functools.partial(follow, optimizer, eqx.Partial(flat_values, model.kernel))
    else:
        descend = levenberg_marquardt if model.has_cheap_jacobian else quasi_newton

    def improve(weighted: Objective, y: Vector) -> Task[Outcome]:
        return descend(weighted, y, _STEPS_BETWEEN_WEIGHTS if optimizer is None else steps)

    with showing(progress), progress_bar(progress, desc="Calibrating", unit=" evaluations") as bar:
        whole, firsts = objective, list(points[:, free])
        if loss == "huber":
            fits = model.serve([huber_fit(objective, y, improve) for y in firsts], bar.update)
            kept, firsts = measured.ravel().copy(), [fit.y for fit in fits]
            kept[objective.rows[min(fits, key=lambda fit: fit.spread).is_outlier]] = np.nan
            objective = Objective(kept, deviations, priors, points, free)
        outcomes = model.serve([descend(objective, y, steps) for y in firsts], bar.update)
    if not (sound := [outcome for outcome in outcomes if outcome.point.finite]):
        raise ValueError(f"{outcomes[0].trouble} It was y = {points[0]}. {model.cause}".strip())
    judged = Q if check_model and isinstance(Q, Observable) else None
    return _conclude(judged, model, objective, whole, sound, names)


def _in_order(priors: dict[str, Any], names: list[str], named: bool) -> dict[str, Any]:
    if len(priors) != len(names) or (named and set(priors) != set(names)):
        raise ValueError(f"`inputs` must give a law for each of {names}, not for {list(priors)}.")
    laws = [priors[name] for name in names] if named else priors.values()
    return dict(zip(names, laws, strict=True))


def _conclude(
    Q: Observable | None,
    model: Model,
    objective: Objective,
    whole: Objective,
    outcomes: list[Outcome],
    names: list[str],
) -> Calibration:
    """The `whole` objective also has the outliers that were left out."""
    variance = min(outcome.variance for outcome in outcomes)
    # Between starts that end in the same place, prefer one that converged.
    best = min(outcomes, key=lambda o: o.point.loss(variance) + 0.1 * bool(o.trouble))
    point, rows, free = best.point, len(objective.rows), objective.free
    free_names, spare = [names[k] for k in free], rows - len(free)
    scaled = objective.known or spare > 0
    if not objective.known and spare > 0:
        variance = max(point.misfit / spare, 1e-32)
    posterior = laplace(objective, point, variance)
    chi_square, freedom = point.misfit / variance, rows - posterior.fitted
    p_value, notes, alarms = np.nan, [], []
    if best.trouble:
        alarms.append(f"The fit did not converge. {best.trouble} {model.cause}".strip())
    if objective.known:
        p_value = float(special.chdtrc(max(freedom, 1), chi_square))
        notes.append(f"χ² = {chi_square:.3g} on {abs(freedom):.3g} degrees of freedom.")
        is_large = chi_square > _NOTABLE_EXCESS * freedom
        if p_value < 1 / _FALSE_ALARMS and is_large and not best.trouble:
            alarms.append(
                f"The model does not fit the data: χ² = {chi_square:.3g}, where about "
                f"{max(freedom, 1):.3g} is expected, so the error bars are too small. Check "
                "`noise`, the model and the bounds, or try more `starts`."
            )
    elif scaled:
        estimate = objective.noise[0] * np.sqrt(variance)
        notes.append(f"The noise, {estimate:.2g}, is estimated from {spare} spare measurements.")
    else:
        notes.append(
            f"There are no error bars: {rows} measurements are too few to estimate the noise "
            f"beside {len(free)} inputs. Give `noise`."
        )

    residuals = whole.data - point.values[whole.rows]
    noise = whole.noise if objective.known else np.full(len(residuals), objective.noise[0])
    is_outlier = is_left_out = ~np.isin(whole.rows, objective.rows)
    if whole is objective:
        is_outlier = are_outliers(residuals / noise, objective.least_deviation)
    if is_outlier.any():
        cure = (
            '. `loss="huber"` would leave them out' if whole is objective else ", and are left out"
        )
        notes.append(
            f"The `outliers` are {is_outlier.sum():,} of {len(residuals):,} measurements{cure}."
        )

    remarks = dict.fromkeys(names, "fixed") | dict.fromkeys(free_names, "")
    weak_names, weak_notes = diagnosis.describe_weak(posterior, objective, free_names)
    remarks, notes = remarks | dict.fromkeys(weak_names, "weakly determined"), notes + weak_notes
    gaps = np.minimum(*map(abs, objective.room(point)))
    at_bounds = [name for name, gap in zip(free_names, gaps, strict=True) if gap < 1e-6]
    for name in at_bounds:
        remarks[name] = ", ".join(filter(None, [remarks[name], "at a bound"]))
    if at_bounds:
        notes.append(
            f"A bound is active on {', '.join(at_bounds[:6] + ['...'] * (len(at_bounds) > 6))}: "
            "the error bars ignore it. If the truth may lie beyond, widen the input."
        )
    if rival := diagnosis.describe_rival(objective, point, outcomes, variance):
        alarms.append(rival)
    if Q is not None and not best.trouble:
        text, spoils = diagnosis.describe_model_error(Q, objective, point, variance, posterior)
        (alarms if spoils else notes).extend(filter(None, [text]))
    for alarm in alarms:
        warn(alarm)

    def per_measurement(values: np.ndarray, missing: float = np.nan) -> np.ndarray:
        full = np.full(len(point.values), missing)
        full[whole.rows] = values
        return full.reshape(model.shape)

    root, weak = np.zeros((len(names), len(free))), np.zeros((len(posterior.weak), len(names)))
    root[free] = posterior.root if scaled else np.nan
    weak[:, free] = np.reshape([direction.vector for direction in posterior.weak], (-1, len(free)))
    return Calibration(
        y=objective.whole(point.y),
        covariance=root @ root.T,
        converged=not best.trouble,
        history=np.array(best.history) / variance,
        values=point.values.reshape(model.shape),
        residuals=per_measurement(residuals),
        noise=per_measurement(noise * (np.sqrt(variance) if scaled else np.nan)),
        chi_square=chi_square if scaled else np.nan,
        p_value=p_value,
        weak_directions=weak,
        at_bounds=tuple(at_bounds),
        evaluations=model.evaluations,
        outliers=per_measurement(is_outlier, False),
        _is_used=per_measurement(~is_left_out, False),
        _remarks=remarks,
        _notes=(*notes, *alarms),
        _root=root,
        _bounds=np.array([objective.whole(objective.low), objective.whole(objective.high)]),
    )

"""`calibrate`, which goes from measurements of a function Q(y) to the inputs y, with error bars.

It checks the arguments, runs a search from each start, and hands the outcomes to `summary.py`.
Under Huber's loss a first round of searches finds the outliers, and the second leaves them out.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, Literal

import equinox as eqx
import numpy as np

from ...model.distributions import Inputs
from ...model.inputs import as_inputs
from ...observables.observable import Observable
from ...runtime.checks import choose, explains_tracers, integer
from ...runtime.progress import progress_bar, showing
from .arguments import as_data, as_noise, as_starts
from .descent import Outcome
from .marquardt import levenberg_marquardt
from .model import Model, Task, flat_values
from .objective import Objective, Vector
from .optax_search import optax_search
from .outliers import huber_fit
from .quasi_newton import quasi_newton
from .result import Calibration
from .starts import choose_starts, scan_points
from .summary import summarise

Loss = Literal["squared", "huber"]
# A search takes an objective, a start and the largest number of steps.
# A `Task` is a generator that yields its requests for Q, which `model.py` answers.
_Search = Callable[[Objective, Vector, int], Task[Outcome]]

# The default `max_steps` of the built-in searches, which use the Hessian and need few.
_DEFAULT_MAX_STEPS = 200
# That of an optax optimizer, which may use only the gradient and then needs many more.
_DEFAULT_MAX_OPTAX_STEPS = 2000
# A built-in search takes this many steps between two renewals of Huber's weights. It need not
# converge on weights that are about to change.
_STEPS_BETWEEN_WEIGHTS = 2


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
    """Find the y that minimises Σ((Q(y) − data)/noise)²/2 − log prior(y), and its covariance.

    It warns if the search fails, if the model does not fit or explains little of the data, if the
    method's error exceeds the noise, or if two starts end in different fits that are about as good.

    Args:
        Q: An observable, or any real JAX function of y.
        data: The measurements, in the shape of Q. NaN marks a missing one.
        noise: The measurements' standard deviation: one for all, or one for each. By default, one
            is estimated from the residuals.
        start: A first guess: a vector, a dict of some inputs, or one row for each of several
            starts. By default, the inputs' means.
        loss: "squared", or "huber" for data with wild values. That finds them by a fit under
            Huber's loss, and then fits the other values. `outliers`, in the result, marks them.
        optimizer: Any optax optimizer. Its steps are in the inputs' standard deviations. The
            default is L-BFGS, scaled by the Gauss-Newton Hessian, and for travel times
            Levenberg-Marquardt.
        inputs: The distributions that give the bounds and the priors: by default the problem's.
            A plain function without them needs a `start`, and is fitted with neither.
        fixed: Values, by name, of inputs that are not fitted.
        starts: How many starts to run side by side. Of those not in `start`, half are the best
            points of a scan of `inputs`, and the others are spread over them.
        max_steps: The largest number of steps from each start. By default 200, or 2,000 with your
            own `optimizer`.
        check_model: Whether to judge Q's method by a better one, at the fit. That is one solve,
            by the method that `model_error` would use.
        progress: Whether to show a bar. By default, long work does.

    Returns:
        A `Calibration`, with the estimate, its covariance and the residuals.
    """
    if not callable(Q):
        raise TypeError(f"`Q` must be an observable from `qoi`, or a function of y, not {Q!r}.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"`optimizer` must be like `optax.adam(0.05)`, but it is {optimizer!r}.")
    choose("loss", loss, Loss)
    priors = _as_priors(Q, inputs)
    min_starts = 1 if starts is None else integer("starts", starts, 1)
    start_points, names, free = as_starts(start, priors, fixed)
    num_starts = max(min_starts, len(start_points))
    num_drawn = num_starts - len(start_points)
    candidates = scan_points(priors, start_points, free, num_drawn) if num_drawn else None
    if max_steps is None:
        max_steps = _DEFAULT_MAX_STEPS if optimizer is None else _DEFAULT_MAX_OPTAX_STEPS
    else:
        max_steps = integer("max_steps", max_steps, 1)

    model = Model(Q, num_inputs=len(names), free=free, num_starts=num_starts)
    measurements = as_data(data, model.shape)
    deviations = None if noise is None else as_noise(noise, data, measurements).ravel()
    make_objective = functools.partial(
        Objective, noise=deviations, priors=priors, starts=start_points, free=free
    )
    full_objective = make_objective(data=measurements.ravel())
    search = _choose_search(model, optimizer)
    steps_between_weights = _STEPS_BETWEEN_WEIGHTS if optimizer is None else max_steps

    def improve(weighted_objective: Objective, y: Vector) -> Task[Outcome]:
        return search(weighted_objective, y, steps_between_weights)

    objective = full_objective
    with showing(progress), progress_bar(progress, desc="Calibrating", unit=" evaluations") as bar:
        if candidates is not None:
            drawn_starts = choose_starts(
                candidates,
                num_drawn,
                values_at=functools.partial(model.values_at, on_progress=bar.update),
                objective=full_objective,
                is_robust=loss == "huber",
            )
            start_points = np.concatenate([start_points, drawn_starts])
        free_starts = list(start_points[:, free])
        if loss == "huber":
            robust_tasks = [huber_fit(full_objective, y, improve) for y in free_starts]
            robust_fits = model.run_tasks(robust_tasks, bar.update)
            best_robust_fit = min(robust_fits, key=lambda fit: fit.deviation)
            # The outliers are left out as missing measurements are.
            inliers = measurements.ravel().copy()
            inliers[full_objective.rows[best_robust_fit.is_outlier]] = np.nan
            objective = make_objective(data=inliers)
            free_starts = [fit.y for fit in robust_fits]
        tasks = [search(objective, y, max_steps) for y in free_starts]
        outcomes = model.run_tasks(tasks, bar.update)

    finite_outcomes = [outcome for outcome in outcomes if outcome.point.is_finite]
    if not finite_outcomes:
        reason = model.failure_reason
        # An infinite value does no harm where the measurement is missing.
        values = np.where(np.isnan(measurements), 0, outcomes[0].point.values.reshape(model.shape))
        if isinstance(Q, Observable) and np.isinf(values).any():
            reason = Q._explain(values)
        message = f"{outcomes[0].failure} It was y = {start_points[0]}. {reason}"
        raise ValueError(message.strip())
    return summarise(
        finite_outcomes,
        num_starts=num_starts,
        model=model,
        objective=objective,
        full_objective=full_objective,
        names=names,
        observable_to_check=Q if check_model and isinstance(Q, Observable) else None,
    )


def _choose_search(model: Model, optimizer: Any) -> _Search:
    if optimizer is not None:
        values_at = eqx.Partial(flat_values, model.kernel)
        return functools.partial(optax_search, optimizer=optimizer, values_at=values_at)
    return levenberg_marquardt if model.has_cheap_jacobian else quasi_newton


def _as_priors(Q: Callable[..., Any], inputs: Any) -> Inputs | None:
    """Return the user's `inputs`, or else those of Q, in the order of Q's own if it has any."""
    inputs_of_q = Q.problem.inputs if isinstance(Q, Observable) else getattr(Q, "inputs", None)
    if inputs_of_q is None:
        return None if inputs is None else as_inputs(inputs)
    priors = as_inputs(inputs_of_q if inputs is None else inputs)
    names = list(inputs_of_q)
    if list(priors) == names:
        return priors

    # A mapping is matched to Q's inputs by name, and a list by position.
    is_named = isinstance(inputs, Mapping)
    if len(priors) != len(names) or (is_named and set(priors) != set(names)):
        raise ValueError(
            f"`inputs` must give a distribution for each of {names}, not for {list(priors)}."
        )
    distributions = [priors[name] for name in names] if is_named else priors.values()
    return dict(zip(names, distributions, strict=True))

"""`tomography`: from picks to a map of the speed."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from ...model.distributions import Inputs, Normal
from ...model.functions import as_bounds, check_function
from ...model.picks import Picks, as_deviations
from ...model.random_field import RandomField, speeds_at
from ...numerics.points import hull
from ...observables.observable import Observable
from ...planning.validity.precision import is_far_from_origin
from ...runtime.checks import choose, held_warnings, integer, positive
from ...runtime.progress import progress_bar, showing
from ..calibration.fit import Loss, calibrate
from ..calibration.marquardt import levenberg_marquardt
from ..calibration.model import Model
from ..calibration.objective import Objective
from ..calibration.outliers import outlier_inflation
from . import defaults
from .evidence import most_likely_scales
from .ground import Ground, ground_of
from .result import Tomography, make_maps
from .times import pick_times, ray_paths

RoughCovariance = Literal["exponential", "matern32"]

# The standard deviation of log c is sought in this range. At its top, speeds vary sevenfold.
_STD_RANGE = 1e-4, 1.0
# The noise is sought in this range, as a fraction of the median time. Until it is known, the rays
# are traced as for the last.
_NOISE_RANGE, _USUAL_NOISE = (1e-4, 1.0), 0.02
# The two are estimated again after so many steps of the fit, at most so often, and no more once
# they change by less than this factor.
_STEPS_BETWEEN, _MAX_ESTIMATES, _SETTLED = 2, 5, 1.15
_MAX_STEPS = 60
# If the noise is under this fraction of the usual, the rays are planned again for it.
_MUCH_QUIETER = 0.3


def tomography(
    picks: Picks,
    *,
    noise: Any = None,
    loss: Loss = "squared",
    ground: Any = None,
    bounds: Any = None,
    start: float | Callable[..., Any] | None = None,
    std: float | None = None,
    correlation_length: Any = None,
    covariance: RoughCovariance | None = None,
    terms: int | None = None,
    prior: RandomField | None = None,
    progress: bool | None = None,
) -> Tomography:
    """The most probable speed, given the picks, with its error bars.

    The logarithm of the speed is a Gaussian random field about a start. Every option has a default,
    and printing the result shows those that were chosen.

    Args:
        picks: From `read_picks`, or a `Picks`.
        noise: The times' standard deviation: one, or one each. By default the picks' `errors`, and
            without those it is estimated.
        loss: "huber" finds wild picks and leaves them out, as in `calibrate`.
        ground: The surface that rays stay below: points on it, a `Surface`, one depth, True for
            the surface through the stations, or False for none. By default it is that surface, if
            the sources or the receivers lie on one.
        bounds: The box of the map, as one (low, high) pair per axis.
        start: The prior's median speed: a number, or a function of x such as a `GriddedSpeed`. By
            default it is one speed, or under a ground a linear rise with depth, fit to the picks.
        std: The prior's standard deviation of log c. By default it is estimated from the picks.
        correlation_length: The prior's: one, or one per axis.
        covariance: "exponential", the default, or the smoother "matern32".
        terms: The number of inputs.
        prior: A `RandomField`, in place of the last six.
        progress: Whether to show a bar. By default, long work does.
    """
    if not isinstance(picks, Picks):
        raise TypeError(
            f"`picks` must be a `Picks`, as from `read_picks(path)`, not {picks!r:.200}."
        )
    if not ((picks.times > 0) & (picks.offsets > 0)).any():
        raise ValueError(
            "No pick has both a positive time and a positive offset, so none shows a speed."
        )
    choose("loss", loss, Loss)
    deviations = picks.errors if noise is None else as_deviations("noise", noise, len(picks))
    stations = hull(np.concatenate([picks.sources, picks.receivers]))
    # Map coordinates are so large that float32 would round away the survey.
    origin = stations[:, 0] * (prior is None and is_far_from_origin(stations))
    surface, ground_name = ground_of(picks, ground, origin)

    options = bounds, start, std, correlation_length, covariance, terms
    if prior is None:
        field, chosen = _prior(
            picks, surface, origin, bounds, start, correlation_length, covariance, terms
        )
        std_range = _STD_RANGE if std is None else (positive("std", std), positive("std", std))
    elif not isinstance(prior, RandomField) or any(option is not None for option in options):
        raise TypeError(
            "`prior` must be a `RandomField`. It holds the box, the start and the covariance, so "
            "give none of those beside it."
        )
    else:
        field, chosen, std_range = prior, {"start": "the prior's background"}, (1.0, 1.0)
    _require_inside(stations - origin[:, None], field, origin)

    typical = float(np.median(picks.times[picks.times > 0]))
    expected = _USUAL_NOISE * typical if deviations is None else float(np.median(deviations))
    Q = pick_times(picks, field, surface, origin, expected)
    shape = np.full(len(picks), typical) if deviations is None else deviations
    ranges = std_range, _NOISE_RANGE if deviations is None else (1.0, 1.0)
    with showing(progress):
        y, scale, factor = _first_steps(Q, picks.times, shape, ranges, loss, progress)
        if (estimate := factor * float(np.median(shape))) < _MUCH_QUIETER * expected:
            Q = pick_times(picks, field, surface, origin, estimate)
        fit = calibrate(
            Q,
            picks.times,
            noise=factor * shape,
            start=y,
            loss=loss,
            inputs=_scaled_inputs(Q, scale),
            max_steps=_MAX_STEPS,
            progress=progress,
        )

    lengths = ", ".join(dict.fromkeys(f"{length:.3g}" for length in field._lengths))
    chosen |= {
        "ground": ground_name,
        "prior": f"{field._covariance}, of correlation length {lengths}, with {len(y):,} terms",
        "std of log c": f"{scale * field._std:.3g}"
        + " (estimated)" * (std_range[0] < std_range[1]),
    }
    maps = make_maps(field, scale, fit, surface, ray_paths(Q, fit.y), origin)
    return Tomography(picks, fit, maps, deviations is None, chosen)


def _prior(
    picks: Picks,
    ground: Ground | None,
    origin: np.ndarray,
    bounds: Any,
    start: Any,
    length: Any,
    covariance: Any,
    terms: Any,
) -> tuple[RandomField, dict[str, str]]:
    """In coordinates from `origin`, and with a deviation of 1: the inputs' own will scale that."""
    dim = len(origin)
    box = defaults.default_box(picks, ground, origin)
    if bounds is not None:
        if len(given := as_bounds("bounds", bounds)) != dim:
            raise ValueError(
                f"`bounds` must have one (low, high) pair for each of the picks' {dim} axes."
            )
        box = np.array(given) - origin[:, None]
    if start is None:
        median = defaults.default_start(picks, ground, origin)
    elif callable(start):
        check_function("`start`", start, dim)
        median = defaults.Start(lambda x: _positive_speeds(start, x + origin), "given")
    else:
        median = defaults.Start(lambda x: np.full(x.shape[:-1], positive("start", start)), "given")
    # What the terms leave out is counted in the error bars, so it needs no warning.
    with held_warnings():
        field = RandomField(
            1.0,
            box,
            std=1.0,
            correlation_length=defaults.default_correlation_length(box)
            if length is None
            else length,
            terms=defaults.default_terms(box) if terms is None else integer("terms", terms, 1),
            covariance=choose("covariance", covariance or "exponential", RoughCovariance),
        )
    return field._with_median(median.speeds), {"start": median.description}


def _positive_speeds(start: Callable[..., Any], x: np.ndarray) -> np.ndarray:
    speeds = speeds_at(start, x)
    if (is_bad := ~((speeds > 0) & (speeds < np.inf))).any():
        raise ValueError(
            f"`start` must be positive in the whole box, but it is {speeds[is_bad][0]:g} at "
            f"x = {x[is_bad][0].tolist()}. Mend it there, or give `bounds`."
        )
    return speeds


def _require_inside(
    stations: Float[np.ndarray, "n 2"], field: RandomField, origin: np.ndarray
) -> None:
    box = np.array(field.bounds)
    slack = 1e-6 * np.ptp(box, axis=1).max()
    if box.shape != stations.shape or ((stations - box) * np.array([-1, 1]) > slack).any():
        raise ValueError(
            "The box must hold all the stations, which span "
            f"{(stations + origin[:, None]).tolist()}. Depth points down. Widen the `bounds`."
        )


def _scaled_inputs(Q: Observable, scale: float) -> Inputs:
    return dict.fromkeys(Q.problem.inputs, Normal(0, scale))


def _first_steps(
    Q: Observable,
    times: Float[np.ndarray, " picks"],
    noise: Float[np.ndarray, " picks"],
    ranges: tuple[tuple[float, float], tuple[float, float]],
    loss: Loss,
    progress: bool | None,
) -> tuple[np.ndarray, float, float]:
    """A start for the fit, the inputs' deviation, and the factor on the `noise`.

    Those two are the most likely for the rays of the present y, so they follow the first steps.
    """
    count = len(Q.problem.inputs)
    y, free, scales = np.zeros(count), np.arange(count), np.array([low for low, _ in ranges])
    model = Model(Q, count, free, 1)
    with progress_bar(progress, desc="Choosing the prior", unit=" evaluations") as bar:
        for estimate in range(_MAX_ESTIMATES if any(low < high for low, high in ranges) else 0):
            whole = Objective(times, noise, _scaled_inputs(Q, 1.0), y[None], free)
            point = model.serve([whole.at(y)], bar.update)[0]
            if not point.finite or point.jacobian is None:
                break
            # A wild pick would pass for a rough medium, or for noise in all the others.
            weights = (
                np.ones(len(times))
                if loss == "squared"
                else 1 / outlier_inflation(point.residuals, scales[1])
            )
            data = point.jacobian @ y - point.residuals
            previous = scales
            scales = np.array(
                most_likely_scales(point.jacobian * weights[:, None], data * weights, *ranges)
            )
            if estimate and abs(np.log(scales / previous)).max() < np.log(_SETTLED):
                break
            weighted = Objective(
                times, scales[1] * noise / weights, _scaled_inputs(Q, scales[0]), y[None], free
            )
            y = model.serve([levenberg_marquardt(weighted, y, _STEPS_BETWEEN)], bar.update)[
                0
            ].point.y
    return y, float(scales[0]), float(scales[1])

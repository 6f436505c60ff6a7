"""`tomography`, which goes from picks to a map of the speed.

The logarithm of the speed is a random field, whose inputs y are the amplitudes of its modes. A few
first steps estimate the standard deviation of those inputs, and the noise. `calibrate` then fits y.

Q(y) is the picks' predicted times, from `times.py`.
"""

import functools
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from ...model.distributions import Inputs, Normal
from ...model.functions import as_bounds, check_function
from ...model.picks import Picks
from ...model.random_field import RandomField, speeds_at
from ...numerics.points import bounding_box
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
from .evidence import Range, most_likely_scales
from .ground import Ground, ground_of
from .remarks import MAX_STEPS, fit_with_remarks
from .result import Tomography, make_maps
from .times import pick_times, ray_paths

RoughCovariance = Literal["exponential", "matern32"]

# The standard deviation of log c is sought in this range. At its top, speeds vary sevenfold.
_STD_RANGE = (1e-4, 1.0)
# The noise is sought in this range, as a fraction of the median time.
_NOISE_RANGE = (1e-4, 1.0)
# The range of a factor on a value that the user gave, which is therefore not sought.
_FIXED_FACTOR = (1.0, 1.0)
# Until the noise is known, the rays are traced for this fraction of the median time.
_ASSUMED_NOISE = 0.02
# If the noise proves to be under this fraction of what was assumed, those rays are too inaccurate,
# and are planned again.
_REPLAN_NOISE_RATIO = 0.3
# The two scales depend on the rays, so they are estimated again after this many steps of the fit.
_STEPS_BETWEEN_ESTIMATES = 2
# They have settled once they change by less than this factor, which hardly moves the map.
_SETTLED_FACTOR = 1.15
# They are estimated at most this many times, in case they never settle.
_MAX_ESTIMATES = 5
# A station may be outside the box by this fraction of its longest side, which allows for rounding.
_BOX_TOLERANCE = 1e-6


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
    """Find the most probable speed, given the picks, with its error bars.

    The logarithm of the speed is a Gaussian random field about a start. Every option has a default,
    and printing the result shows those that were chosen.

    Args:
        picks: The survey: a `Picks`, as from `read_picks`.
        noise: The times' standard deviation: one for all, or one for each. By default it is the
            picks' `errors`, and without those it is estimated.
        loss: "squared", or "huber" to find wild picks and leave them out, as in `calibrate`.
        ground: The surface that rays stay below: points on it, a `Surface`, one depth, True for
            the surface through the stations, or False for none. By default it is that surface, if
            the sources or the receivers lie on one.
        bounds: The box of the map, as one (low, high) pair per axis.
        start: The prior's median speed: a number, or a function of x such as a `GriddedSpeed`. By
            default it is one speed, or under a ground a linear rise with depth, fit to the picks.
        std: The prior's standard deviation of log c. By default it is estimated from the picks.
        correlation_length: The prior's correlation length: one, or one per axis.
        covariance: "exponential", the default, or the smoother "matern32".
        terms: The number of the prior's modes, which are the inputs of the fit.
        prior: A `RandomField`, in place of the six arguments from `bounds` to `terms`.
        progress: Whether to show a bar. By default, long work does.

    Returns:
        A `Tomography`, which has the maps and the residuals, and can print and plot them.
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
    deviations = picks.errors if noise is None else picks._deviations("noise", noise)
    station_box = bounding_box(np.concatenate([picks.sources, picks.receivers]))
    # Map coordinates are so large that float32 would round away the survey.
    if prior is None and is_far_from_origin(station_box):
        origin = station_box[:, 0]
    else:
        origin = np.zeros(len(station_box))
    surface, ground_description = ground_of(picks, ground, origin)

    if prior is None:
        box = _as_box(bounds, picks, surface, origin)
        median = _as_start(start, picks, surface, origin)
        unit_field = _unit_field(box, correlation_length, covariance, terms)
        field = unit_field._with_median(median.speeds)
        start_description = median.description
        std_range = _STD_RANGE if std is None else (positive("std", std), positive("std", std))
    else:
        prior_options = (bounds, start, std, correlation_length, covariance, terms)
        has_options = any(option is not None for option in prior_options)
        if not isinstance(prior, RandomField) or has_options:
            raise TypeError(
                "`prior` must be a `RandomField`. It has its own box, start and covariance, so "
                "give none of those beside it."
            )
        field = prior
        start_description = "the prior's background"
        std_range = _FIXED_FACTOR
    _check_stations_inside(station_box - origin[:, None], field, origin)

    # The noise of the fit is `base_noise` times a factor, which is estimated if no noise was given.
    median_time = float(np.median(picks.times[picks.times > 0]))
    if deviations is None:
        base_noise = np.full(len(picks), median_time)
        noise_range = _NOISE_RANGE
        assumed_noise = _ASSUMED_NOISE * median_time
    else:
        base_noise = deviations
        noise_range = _FIXED_FACTOR
        assumed_noise = float(np.median(deviations))
    Q = pick_times(picks, field, surface, origin=origin, noise=assumed_noise)

    with showing(progress):
        y, input_std, noise_factor = _estimate_scales(
            Q,
            picks.times,
            base_noise=base_noise,
            std_range=std_range,
            noise_range=noise_range,
            loss=loss,
            progress=progress,
        )
        estimated_noise = noise_factor * float(np.median(base_noise))
        if estimated_noise < _REPLAN_NOISE_RATIO * assumed_noise:
            Q = pick_times(picks, field, surface, origin=origin, noise=estimated_noise)
        run_fit = functools.partial(
            calibrate,
            Q,
            picks.times,
            noise=noise_factor * base_noise,
            start=y,
            loss=loss,
            inputs=_normal_inputs(Q, input_std),
            max_steps=MAX_STEPS,
            progress=progress,
        )
        fit = fit_with_remarks(run_fit)

    std_description = f"{input_std * field._std:.3g}"
    if std_range[0] < std_range[1]:
        std_description += " (estimated)"
    choices = {
        "start": start_description,
        "ground": ground_description,
        "prior": _describe_prior(field, num_terms=len(y)),
        "std of log c": std_description,
    }
    paths = ray_paths(Q, fit.y)
    maps = make_maps(field, fit, input_std=input_std, ground=surface, paths=paths, origin=origin)
    return Tomography(
        picks=picks, fit=fit, _maps=maps, _is_noise_estimated=deviations is None, _choices=choices
    )


def _as_box(
    bounds: Any, picks: Picks, ground: Ground | None, origin: np.ndarray
) -> Float[np.ndarray, "n 2"]:
    """Return the user's `bounds`, or else the default box, in coordinates from `origin`."""
    if bounds is None:
        return defaults.default_box(picks, ground, origin)
    pairs = as_bounds("bounds", bounds)
    dim = len(origin)
    if len(pairs) != dim:
        raise ValueError(
            f"`bounds` must have one (low, high) pair for each of the picks' {dim} axes, but it "
            f"has {len(pairs)}."
        )
    return np.array(pairs) - origin[:, None]


def _as_start(
    start: Any, picks: Picks, ground: Ground | None, origin: np.ndarray
) -> defaults.Start:
    """Return the user's `start`, or else the default one, in coordinates from `origin`."""
    if start is None:
        return defaults.default_start(picks, ground, origin)
    if callable(start):
        check_function("`start`", start, len(origin))
        return defaults.Start(lambda x: _positive_speeds(start, x + origin), "given")
    return defaults.Start(lambda x: np.full(x.shape[:-1], positive("start", start)), "given")


def _unit_field(
    box: Float[np.ndarray, "n 2"], correlation_length: Any, covariance: Any, terms: Any
) -> RandomField:
    """Return a field whose median and `std` are 1. The spread of its inputs will scale that."""
    if correlation_length is None:
        correlation_length = defaults.default_correlation_length(box)
    terms = defaults.default_terms(box) if terms is None else integer("terms", terms, 1)
    covariance = choose("covariance", covariance or "exponential", RoughCovariance)
    # What the terms leave out is counted in the error bars, so it needs no warning.
    with held_warnings():
        return RandomField(
            1.0,
            box,
            std=1.0,
            correlation_length=correlation_length,
            terms=terms,
            covariance=covariance,
        )


def _describe_prior(field: RandomField, num_terms: int) -> str:
    distinct_lengths = dict.fromkeys(f"{length:.3g}" for length in field._lengths)
    lengths = ", ".join(distinct_lengths)
    return f"{field._covariance}, of correlation length {lengths}, with {num_terms:,} terms"


def _positive_speeds(start: Callable[..., Any], x: np.ndarray) -> np.ndarray:
    speeds = speeds_at(start, x)
    is_invalid = ~((speeds > 0) & (speeds < np.inf))
    if is_invalid.any():
        raise ValueError(
            f"`start` must be positive in the whole box, but it is {speeds[is_invalid][0]:g} at "
            f"x = {x[is_invalid][0].tolist()}. Correct it there, or give `bounds`."
        )
    return speeds


def _check_stations_inside(
    station_box: Float[np.ndarray, "n 2"], field: RandomField, origin: np.ndarray
) -> None:
    """Check that the `field`'s box contains the stations'. Both are measured from `origin`."""
    box = np.array(field.bounds)
    tolerance = _BOX_TOLERANCE * np.ptp(box, axis=1).max()
    outward = np.array([-1, 1])
    if box.shape != station_box.shape or ((station_box - box) * outward > tolerance).any():
        raise ValueError(
            "The box must contain all the stations, which span "
            f"{(station_box + origin[:, None]).tolist()}. Depth points down. Widen the `bounds`."
        )


def _normal_inputs(Q: Observable, std: float) -> Inputs:
    return dict.fromkeys(Q.problem.inputs, Normal(0, std))


def _estimate_scales(
    Q: Observable,
    times: Float[np.ndarray, " picks"],
    *,
    base_noise: Float[np.ndarray, " picks"],
    std_range: Range,
    noise_range: Range,
    loss: Loss,
    progress: bool | None,
) -> tuple[np.ndarray, float, float]:
    """Return a start for the fit, the inputs' standard deviation, and the factor on `base_noise`.

    The two scales are the most likely ones for the rays of the present y. Those rays move as the
    fit goes on, so estimates alternate with its first steps. Each scale stays within its range.
    """
    num_inputs = len(Q.problem.inputs)
    y = np.zeros(num_inputs)
    free = np.arange(num_inputs)
    input_std = std_range[0]
    noise_factor = noise_range[0]
    has_unknown_scale = std_range[0] < std_range[1] or noise_range[0] < noise_range[1]
    max_estimates = _MAX_ESTIMATES if has_unknown_scale else 0
    model = Model(Q, num_inputs=num_inputs, free=free, num_starts=1)

    def make_objective(y: np.ndarray, noise: np.ndarray, std: float) -> Objective:
        priors = _normal_inputs(Q, std)
        return Objective(data=times, noise=noise, priors=priors, starts=y[None], free=free)

    with progress_bar(progress, desc="Choosing the prior", unit=" evaluations") as bar:
        for estimate_index in range(max_estimates):
            unscaled = make_objective(y, base_noise, std=1.0)
            (point,) = model.run_tasks([unscaled.evaluate(y)], bar.update)
            if not point.is_finite or point.jacobian is None:
                break
            if loss == "squared":
                weights = np.ones(len(times))
            else:
                # A wild pick would pass for a rough medium, or for noise in all the others.
                weights = 1 / outlier_inflation(point.residuals, noise_factor)

            # Near y the residuals are J·y − d, for the d of the linear model in `evidence.py`.
            linear_data = point.jacobian @ y - point.residuals
            previous_scales = np.array([input_std, noise_factor])
            input_std, noise_factor = most_likely_scales(
                point.jacobian * weights[:, None], linear_data * weights, std_range, noise_range
            )
            log_changes = np.log(np.array([input_std, noise_factor]) / previous_scales)
            if estimate_index > 0 and abs(log_changes).max() < np.log(_SETTLED_FACTOR):
                break

            objective = make_objective(y, noise_factor * base_noise / weights, std=input_std)
            search = levenberg_marquardt(objective, y, _STEPS_BETWEEN_ESTIMATES)
            (outcome,) = model.run_tasks([search], bar.update)
            y = outcome.point.y
    return y, input_std, noise_factor

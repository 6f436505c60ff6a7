"""Checking and converting the measurements, their noise and the starting points of a fit.

Users give these as lists, arrays, masked arrays, or pandas and xarray objects. The labelled kinds
are recognised by their methods, so that neither library has to be imported.

Q is the fitted function, from the inputs y to the predicted measurements.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ...model.distributions import Distribution, Inputs
from ...runtime.checks import number, refuse_traced

# A start may be this many standard deviations outside a bound, which allows for its rounding.
_BOUND_TOLERANCE = 1e-5


def _as_array(name: str, value: Any) -> np.ndarray:
    """Return a float64 array, with NaN for whatever the container marks as missing."""
    if hasattr(value, "isna"):
        value = value.astype(object).mask(value.isna(), np.nan)
    refuse_traced(**{name: value})
    try:
        array = np.ma.asarray(value)
        if array.dtype.kind in "iufO":
            return np.array(np.ma.filled(array.astype(np.float64), np.nan))
    except (TypeError, ValueError):
        pass
    raise TypeError(f"`{name}` must be an array of real numbers, but it is {value!r}.")


def as_data(data: Any, shape: tuple[int, ...]) -> Float[np.ndarray, "*shape"]:
    """Return the measurements in Q's `shape`. Axes of length 1 may be missing or extra."""
    array = _as_array("data", data)
    if array.squeeze().shape != tuple(size for size in shape if size != 1):
        cure = "Transpose it." if array.shape[::-1] == shape else "Give NaN for a missing value."
        raise ValueError(
            f"`data` must have the shape of Q, {shape}, but it has shape {array.shape}. {cure}"
        )
    if np.isinf(array).any():
        raise ValueError("`data` contains an infinite value. Give NaN for a missing measurement.")
    if np.isnan(array).all():
        raise ValueError("Every measurement in `data` is missing (NaN), so nothing can be fitted.")
    return array.reshape(shape)


def as_noise(
    noise: Any, raw_data: Any, data: Float[np.ndarray, "*shape"]
) -> Float[np.ndarray, "*shape"]:
    """Return one standard deviation for each measurement, and NaN for each missing one.

    Args:
        noise: The noise as the user gave it.
        raw_data: The data as the user gave it. If both have labels, the noise is aligned with it.
        data: The data as `as_data` returned it.
    """
    if hasattr(noise, "reindex_like") and type(noise) is type(raw_data):
        if hasattr(noise, "dims"):
            noise = noise.broadcast_like(raw_data).transpose(*raw_data.dims)
        noise = noise.reindex_like(raw_data)
    array = _as_array("noise", noise)
    if array.squeeze().shape == data.squeeze().shape:
        array = array.reshape(data.shape)
    try:
        array = np.broadcast_to(array, data.shape)
    except ValueError:
        raise ValueError(
            f"`noise` must be one standard deviation, or one for each measurement, of shape "
            f"{data.shape}, but it has shape {array.shape}."
        ) from None
    is_missing = np.isnan(data)
    is_valid = (array > 0) & np.isfinite(array)
    invalid_values = array[~is_missing & ~is_valid]
    if len(invalid_values):
        raise ValueError(
            "`noise` must be positive and finite for every measurement, but it contains "
            f"{invalid_values[0]}. Give labelled noise the labels of `data`, and leave `noise` out "
            "if it is unknown."
        )
    return np.where(is_missing, np.nan, array)


def as_starts(
    start: Any, inputs: Inputs | None, fixed: Any
) -> tuple[Float[np.ndarray, "starts N"], list[str], Int[np.ndarray, " free"]]:
    """Return the user's starts, the inputs' names, and the indices in y of the free inputs.

    Args:
        start: As in `calibrate`.
        inputs: The priors, or None if there are none.
        fixed: As in `calibrate`. An input whose distribution has no spread is fixed too.
    """
    if inputs is None and (start is None or isinstance(start, Mapping)):
        raise ValueError(
            "`Q` is a plain function, so the length of y is unknown. Give `inputs`, whose "
            "distributions are the bounds and priors, or an array `start`."
        )
    if inputs is not None and not inputs:
        raise ValueError("The problem has no `inputs`, so there is nothing to fit.")

    if inputs is not None and _has_names(start) and hasattr(start, "columns"):
        # A data frame has one row for each start. Its columns are put in the inputs' order.
        start = start[list(inputs)]
        points = _as_array("start", start)
    elif inputs is not None and (start is None or _has_names(start)):
        points = _means_except({} if start is None else start, inputs)
    else:
        points = _as_array("start", start)
    points = np.atleast_2d(points)
    names = [f"y{k}" for k in range(points.shape[-1])] if inputs is None else list(inputs)
    if points.ndim != 2 or points.shape[1] != len(names) or not points.size:
        raise ValueError(
            f"`start` must have length {len(names)}, one entry for each input {names}, or one such "
            f"row for each of several starts, but it has shape {points.squeeze().shape}."
        )

    fixed_values = _fixed_values(fixed, inputs, names)
    points[:, list(fixed_values)] = list(fixed_values.values())
    free = np.array([k for k in range(len(names)) if k not in fixed_values], int)
    if not len(free):
        raise ValueError("Every input is fixed, so there is nothing to fit.")
    if not np.isfinite(points).all():
        raise ValueError(f"`start` must be finite, but it is {start!r}.")
    if inputs is not None:
        for k in free:
            _check_within_bounds(names[k], points[:, k], inputs[names[k]])
    return points, names, free


def _has_names(start: Any) -> bool:
    # Iterating over a pandas series gives its values, so `keys` must be called.
    return hasattr(start, "keys") and any(isinstance(key, str) for key in start.keys())  # noqa: SIM118


def _values_by_index(argument_name: str, values: Any, names: list[str]) -> dict[int, float]:
    """Turn a mapping from some inputs' names to numbers into one from their indices in y."""
    if not hasattr(values, "keys"):
        raise TypeError(
            f"`{argument_name}` must be a dict such as {{{names[0]!r}: 0.5}}, not {values!r}."
        )
    unknown = [key for key in values.keys() if key not in names]  # noqa: SIM118
    if unknown:
        raise ValueError(f"`{argument_name}` has the keys {unknown}, but the inputs are {names}.")
    return {
        names.index(key): number(f"{argument_name}[{key!r}]", value)
        for key, value in values.items()
    }


def _means_except(start: Any, inputs: Inputs) -> Float[np.ndarray, " N"]:
    """Return the point that has the values named in `start`, and elsewhere the inputs' means."""
    point = np.array([distribution.mean for distribution in inputs.values()])
    for k, value in _values_by_index("start", start, list(inputs)).items():
        point[k] = value
    return point


def _fixed_values(fixed: Any, inputs: Inputs | None, names: list[str]) -> dict[int, float]:
    """Return the values of the inputs that are not fitted, by their indices in y."""
    distributions = [] if inputs is None else inputs.values()
    constants = {
        k: distribution.mean
        for k, distribution in enumerate(distributions)
        if distribution.std == 0
    }
    return constants | _values_by_index("fixed", {} if fixed is None else fixed, names)


def _check_within_bounds(
    name: str, values: Float[np.ndarray, " starts"], distribution: Distribution
) -> None:
    low, high = distribution.bounds
    tolerance = _BOUND_TOLERANCE * distribution.std
    outside = values[(values < low - tolerance) | (values > high + tolerance)]
    if len(outside):
        raise ValueError(
            f"`start` has {name} = {outside[0]:g}, outside the bounds of {distribution!r}. Start "
            "inside them, or widen the input."
        )

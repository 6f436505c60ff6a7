"""Measurements and starting points, from the forms in which users hold them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from ...model.distributions import Inputs
from ...runtime.checks import number, refuse_traced
from ...stochastic.sampling import draw, sobol_points


def _as_array(name: str, value: Any) -> np.ndarray:
    """A float64 array, with NaN for whatever its container calls missing."""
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
    array = _as_array("data", data)
    if array.squeeze().shape != tuple(size for size in shape if size != 1):
        cure = "Transpose it." if array.shape[::-1] == shape else "Give NaN for a missing value."
        raise ValueError(
            f"`data` must have the shape of Q, {shape}, where times come before windows, but it "
            f"has shape {array.shape}. {cure}"
        )
    if np.isinf(array).any():
        raise ValueError("`data` holds an infinite value. Give NaN for a missing measurement.")
    if np.isnan(array).all():
        raise ValueError("Every measurement in `data` is missing (NaN), so nothing can be fitted.")
    return array.reshape(shape)


def as_noise(noise: Any, given: Any, data: Float[np.ndarray, "*shape"]) -> np.ndarray:
    """One deviation for each entry of `data`, which the user gave as `given`."""
    if hasattr(noise, "reindex_like") and type(noise) is type(given):
        if hasattr(noise, "dims"):
            noise = noise.broadcast_like(given).transpose(*given.dims)
        noise = noise.reindex_like(given)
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
    if len(bad := array[~np.isnan(data) & ~((array > 0) & np.isfinite(array))]):
        raise ValueError(
            f"`noise` must be positive and finite for every measurement, but it holds {bad[0]}. "
            "Give labelled noise the labels of `data`, and leave `noise` out if it is unknown."
        )
    return np.where(np.isnan(data), np.nan, array)


def by_name(name: str, values: Any, names: list[str]) -> dict[int, float]:
    """Values for some of the inputs, by their place in y."""
    if not hasattr(values, "keys"):
        raise TypeError(f"`{name}` must be a dict such as {{{names[0]!r}: 0.5}}, not {values!r}.")
    if unknown := [key for key in values.keys() if key not in names]:  # noqa: SIM118
        raise ValueError(f"`{name}` has the keys {unknown}, but the inputs are {names}.")
    return {names.index(key): number(f"{name}[{key!r}]", value) for key, value in values.items()}


def as_starts(
    start: Any, count: int | None, inputs: Inputs | None, fixed: Any
) -> tuple[Float[np.ndarray, "starts N"], list[str], np.ndarray]:
    """The starting points, the inputs' names, and the places in y of those that are free."""
    if inputs is None and (start is None or isinstance(start, Mapping)):
        raise ValueError(
            "`Q` is a plain function, so the length of y is unknown. Give `inputs`, whose "
            "distributions are the bounds and priors, or an array `start`."
        )
    if inputs is not None and not inputs:
        raise ValueError("The problem has no `inputs`, so there is nothing to fit.")
    labelled = hasattr(start, "keys") and any(isinstance(key, str) for key in start.keys())  # noqa: SIM118
    if inputs is not None and labelled and hasattr(start, "columns"):
        start, labelled = start[list(inputs)], False
    if inputs is not None and (start is None or labelled):
        points = np.array([[law.mean for law in inputs.values()]])
        for k, value in by_name("start", {} if start is None else start, list(inputs)).items():
            points[0, k] = value
    else:
        points = np.atleast_2d(_as_array("start", start))
    names = [f"y{k}" for k in range(points.shape[-1])] if inputs is None else list(inputs)
    if points.ndim != 2 or points.shape[1] != len(names) or not points.size:
        raise ValueError(
            f"`start` must have length {len(names)}, one entry for each input {names}, or one such "
            f"row for each of several starts, but it has shape {points.squeeze().shape}."
        )
    if (more := (count or 0) - len(points)) > 0:
        if inputs is None:
            raise ValueError("`starts` are drawn from `inputs`. Give those, or rows in `start`.")
        levels = sobol_points(len(names), more, np.random.default_rng(0))
        points = np.concatenate([points, draw(inputs, 0.02 + 0.96 * levels)])
    held = {k: law.mean for k, law in enumerate((inputs or {}).values()) if law.std == 0}
    held |= by_name("fixed", {} if fixed is None else fixed, names)
    points[:, list(held)] = list(held.values())
    free = np.array([k for k in range(len(names)) if k not in held], int)
    if not len(free):
        raise ValueError("Every input is fixed, so there is nothing to fit.")
    if not np.isfinite(points).all():
        raise ValueError(f"`start` must be finite, but it is {start!r}.")
    for k in free if inputs is not None else ():
        law = (inputs or {})[names[k]]
        (low, high), slack = law.bounds, 1e-5 * law.std
        if len(outside := points[(points[:, k] < low - slack) | (points[:, k] > high + slack), k]):
            raise ValueError(
                f"`start` has {names[k]} = {outside[0]:g}, outside the bounds of {law!r}. Start "
                "inside them, or widen the input."
            )
    return points, names, free

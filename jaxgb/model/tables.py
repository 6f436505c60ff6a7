"""Checks of the tables of speeds and coordinates that users hand in."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..runtime.checks import is_traced, number


def per_axis(name: str, value: Any, dim: int) -> tuple[float, ...]:
    """One finite number for each axis, from that many or from one."""
    if is_traced(value):
        raise TypeError(f"`{name}` fixes a grid, so it cannot be traced: pass floats.")
    entries = [value] * dim if np.ndim(value) == 0 else list(value)
    if len(entries) != dim:
        raise ValueError(
            f"`{name}` must be one number, or one for each of the {dim} axes, but it is {value!r}."
        )
    return tuple(number(name, entry) for entry in entries)


def as_positions(x: Any, dim: int) -> Float[Array, "*points n"]:
    """Points of shape (..., dim). In one dimension the last axis may be left out."""
    x = jnp.asarray(x, float)
    x = x[..., None] if dim == 1 and x.shape[-1:] != (1,) else x
    if x.shape[-1:] != (dim,):
        raise ValueError(
            f"This medium has {dim} dimensions, so `x` must have shape (..., {dim}), not {x.shape}."
        )
    return x


def as_speeds(name: str, values: Any) -> Any:
    """A float64 NumPy array of checked speeds, or a traced array as it is."""
    traced = is_traced(values)
    array = jnp.asarray(values) if traced else np.ma.asarray(values)
    if array.dtype.kind not in "iufO":
        raise TypeError(f"`{name}` must hold real numbers, but its type is {array.dtype}.")
    if not 1 <= array.ndim <= 3 or min(array.shape) < 2:
        raise ValueError(
            f"`{name}` must have 1, 2 or 3 axes of at least 2 values each, but its shape is "
            f"{array.shape}. Squeeze out an axis of length 1: a profile in depth serves a "
            "two-dimensional problem as `medium(x[1])`."
        )
    if traced:
        return array.astype(float)
    try:
        array = np.ma.filled(array.astype(np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must hold real numbers and none missing: {error}") from None
    for bad, what in (~np.isfinite(array), "NaN, masked or infinite"), (array <= 0, "zero or less"):
        if bad.any():
            raise ValueError(
                f"A speed must be positive and finite, but {bad.sum()} of the `{name}` are {what}, "
                f"the first at index {tuple(np.argwhere(bad)[0].tolist())}. Fill such cells from "
                "their neighbours, or crop the grid."
            )
    return np.asarray(array)


def as_coordinates(name: str, value: Any, *, repeats: bool = False) -> Float[np.ndarray, " count"]:
    """At least two finite coordinates, which ascend or descend."""
    if is_traced(value):
        raise TypeError(f"{name} fix the shape of the interpolant, so they cannot be traced.")
    try:
        points = np.ma.filled(np.ma.asarray(value).astype(float), np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be real numbers: {error}") from None
    if points.ndim != 1 or not np.isfinite(points).all() or len(set(points)) < 2:
        raise ValueError(f"{name} must be a list of two or more finite numbers, not {value!r}.")
    steps = np.diff(points) * np.sign(points[-1] - points[0])
    if (bad := np.flatnonzero(steps < 0 if repeats and steps.any() else steps <= 0)).size:
        cure = "Sort the rows." if steps[bad[0]] else "For an interface in depth, use `Profile`."
        raise ValueError(
            f"{name} must ascend or descend, but {points[bad[0]]:g} is followed by "
            f"{points[bad[0] + 1]:g}, at index {bad[0] + 1}. {cure}"
        )
    return np.asarray(points)

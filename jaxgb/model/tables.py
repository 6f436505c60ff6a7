"""Checks of the tables of speeds and coordinates that users pass in."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..runtime.checks import is_traced, number


def per_axis(name: str, value: Any, dim: int) -> tuple[float, ...]:
    """Return one finite number for each of `dim` axes, from that many numbers or from one."""
    if is_traced(value):
        raise TypeError(f"`{name}` fixes a grid, so it cannot be traced: pass floats.")
    entries = [value] * dim if np.ndim(value) == 0 else list(value)
    if len(entries) != dim:
        raise ValueError(
            f"`{name}` must be one number, or one for each of the {dim} axes, but it is {value!r}."
        )
    return tuple(number(name, entry) for entry in entries)


def as_positions(x: Any, dim: int) -> Float[Array, "*points n"]:
    """Return x as points of shape (..., dim). In one dimension the last axis may be left out."""
    x = jnp.asarray(x, float)
    if dim == 1 and x.shape[-1:] != (1,):
        x = x[..., None]
    if x.shape[-1:] != (dim,):
        raise ValueError(
            f"This medium has {dim} dimensions, so `x` must have shape (..., {dim}), not {x.shape}."
        )
    return x


def as_speeds(name: str, values: Any) -> Any:
    """Return checked speeds as a float64 NumPy array. Traced ones stay a JAX array."""
    traced = is_traced(values)
    array = jnp.asarray(values) if traced else np.ma.asarray(values)
    # The kinds are signed and unsigned integers, floats, and Python objects. Objects, as from a
    # list that holds None, are checked below when they are converted.
    if array.dtype.kind not in "iufO":
        raise TypeError(f"`{name}` must hold real numbers, but its type is {array.dtype}.")
    if not 1 <= array.ndim <= 3 or min(array.shape) < 2:
        raise ValueError(
            f"`{name}` must have 1, 2 or 3 axes of at least 2 values each, but its shape is "
            f"{array.shape}. Squeeze out an axis of length 1: a two-dimensional problem can use "
            "a profile in depth as `medium(x[1])`."
        )
    if traced:
        return array.astype(float)
    try:
        array = np.ma.filled(array.astype(np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must hold real numbers and none missing: {error}") from None
    faults = {"NaN, masked or infinite": ~np.isfinite(array), "zero or less": array <= 0}
    for fault, has_fault in faults.items():
        if has_fault.any():
            first_index = tuple(np.argwhere(has_fault)[0].tolist())
            raise ValueError(
                f"A speed must be positive and finite, but {has_fault.sum()} of the `{name}` are "
                f"{fault}, the first at index {first_index}. Fill such cells from their "
                "neighbours, or crop the grid."
            )
    return np.asarray(array)


def as_coordinates(name: str, value: Any, *, repeats: bool = False) -> Float[np.ndarray, " count"]:
    """Return checked coordinates: two or more finite numbers, which ascend or descend.

    Args:
        name: What error messages call the coordinates.
        value: The user's coordinates.
        repeats: Whether neighbouring coordinates may be equal.
    """
    if is_traced(value):
        raise TypeError(f"{name} fix the shape of the interpolant, so they cannot be traced.")
    try:
        points = np.ma.filled(np.ma.asarray(value).astype(float), np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be real numbers: {error}") from None
    if points.ndim != 1 or not np.isfinite(points).all() or len(set(points)) < 2:
        raise ValueError(f"{name} must be a list of two or more finite numbers, not {value!r}.")
    # A step is positive if it goes from the first point towards the last. If those two are equal,
    # all steps come out as zero, and must be refused even where repeats are allowed.
    steps = np.diff(points) * np.sign(points[-1] - points[0])
    allows_zero_steps = repeats and steps.any()
    invalid_steps = np.flatnonzero(steps < 0 if allows_zero_steps else steps <= 0)
    if invalid_steps.size > 0:
        index = invalid_steps[0]
        is_repeat = steps[index] == 0
        cure = "For an interface in depth, use `Profile`." if is_repeat else "Sort the rows."
        raise ValueError(
            f"{name} must ascend or descend, but {points[index]:g} is followed by "
            f"{points[index + 1]:g}, at index {index + 1}. {cure}"
        )
    return np.asarray(points)

"""Checks of the boxes and functions that users hand in."""

import functools
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify

from ..runtime.checks import is_traced, real_dtype
from ..runtime.jaxprs import untraced
from ..runtime.tracing import Snapshot, snapshot

Bounds = tuple[tuple[float, float], ...]

# The positions, strengths and materials of a few problems.
_KEPT_CONSTANTS = 1024


def as_bounds(name: str, value: Any) -> Bounds:
    """One (low, high) pair per axis. A single pair is a box in one dimension."""
    if is_traced(value):
        raise TypeError(
            f"`{name}` is needed to plan the work, so it cannot be traced: pass floats."
        )
    try:
        box = np.atleast_2d(np.asarray(value, float))
    except (TypeError, ValueError):
        box = np.empty((0, 0))
    if box.ndim != 2 or box.shape[1] != 2 or not 1 <= len(box) <= 3:
        raise ValueError(
            f"`{name}` must describe 1, 2 or 3 dimensions, with one (low, high) pair for each, "
            f"such as [(-1, 1), (0, 2)], but it gives {value!r}."
        )
    if not (np.isfinite(box).all() and (box[:, 0] < box[:, 1]).all()):
        raise ValueError(f"`{name}` needs finite pairs with low < high, but it is {value!r}.")
    return tuple((low, high) for low, high in zip(*box.T.tolist(), strict=True))


def check_function(
    name: str, function: Any, dim: int, inputs: int | None = None, *, real: bool = True
) -> Snapshot:
    """`function(x, y)`, or `function(x)`, as it is now. JAX must trace it to one number."""
    call = "(x)" if inputs is None else "(x, y)"
    if not callable(function):
        raise TypeError(
            f"{name} must be a function of {call}, but it is {function!r}. "
            f"For a constant, write `lambda {call[1:-1]}: 1.0`."
        )
    sizes = (dim,) if inputs is None else (dim, inputs)
    given = f"x has shape ({dim},)" + (
        "" if inputs is None else f" and y has length {inputs}, one entry for each of `inputs`"
    )
    traced = checked_snapshot(name, function, sizes, call, given)
    result = traced.output
    # In one dimension, a formula in x rather than x[0] naturally has shape (1,).
    if result.shape not in ((), (1,)):
        raise ValueError(
            f"{name} must return one number for one point, but it returns shape {result.shape}, "
            f"where {given}. Index the point, as in x[0], or sum over it."
        )
    if real and jnp.issubdtype(result.dtype, jnp.complexfloating):
        raise ValueError(f"{name} must be real, but it returns {result.dtype}.")
    return traced


def of_inputs(
    name: str, value: Any, inputs: int, size: int | None, *, real: bool = True
) -> Snapshot:
    """Numbers, or a function of y that returns them, as a function from y to a vector."""
    if callable(value) or is_traced(value):
        traced = _vector_of_inputs(name, value, inputs)
    else:
        array = np.asarray(value)
        if array.dtype.kind not in "iufc" or not np.isfinite(array).all():
            raise ValueError(f"{name} must be finite, or a function of y, but it is {value!r}.")
        numbers = tuple(array.ravel().tolist())
        traced = _constant_vector(numbers, array.dtype, inputs, real_dtype())
    if size not in (None, traced.output.size):
        raise ValueError(f"{name} must be {size} number, but it has {traced.output.size}.")
    if real and jnp.issubdtype(traced.output.dtype, jnp.complexfloating):
        raise ValueError(f"{name} must be real, but it is {traced.output.dtype}.")
    return traced


def _vector_of_inputs(name: str, value: Any, inputs: int) -> Snapshot:
    def vector(y: Any) -> Any:
        return jnp.ravel(jnp.asarray(value(y) if callable(value) else value))

    given = f"y has length {inputs}, one entry for each of `inputs`"
    return checked_snapshot(name, vector, (inputs,), "(y)", given)


@functools.lru_cache(_KEPT_CONSTANTS)
def _constant_vector(numbers: tuple, dtype: np.dtype, inputs: int, precision: np.dtype) -> Snapshot:
    """A function may read a global that has changed, but plain numbers need no second trace."""
    with untraced():
        return _vector_of_inputs("A constant", np.array(numbers, dtype), inputs)


def checked_snapshot(
    name: str, function: Any, sizes: tuple[int, ...], call: str, given: str
) -> Snapshot:
    """A function of vectors of these `sizes`, which can be planned for and reads no other entries.

    `call` and `given` describe its arguments, for the errors.
    """
    try:
        traced = snapshot(name, function, *sizes)
    except (TypeError, ValueError, IndexError) as error:
        if isinstance(error.__cause__, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
            raise
        raise ValueError(f"{name} failed when called as f{call}, where {given}: {error}") from error
    if any(constant is None for constant in traced.known):
        raise TypeError(
            f"{name} closes over a value that `jit` or `vmap` traces, so the rays cannot be "
            "planned. Pass that value through y, as one more input."
        )
    indexes = traced.program.operations & {"gather", "dynamic_slice"}
    if indexes and _reads_past_the_end(traced, sizes):
        raise ValueError(
            f"{name} indexes past the end of x or y: {given}. Indices start at 0. "
            "Mend the index, or add the missing input or axis."
        )
    return traced


def _reads_past_the_end(function: Snapshot, sizes: tuple[int, ...]) -> bool:
    """JAX clamps y[3] to y[2] without a word, which would be a silent wrong number."""
    with untraced():
        error, _ = _with_index_checks(function, *(np.ones(size, real_dtype()) for size in sizes))
        return error.get() is not None


@jax.jit
def _with_index_checks(function: Snapshot, *arguments: Any) -> Any:
    return checkify.checkify(Snapshot.__call__, errors=checkify.index_checks)(function, *arguments)

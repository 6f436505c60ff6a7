"""Checks of the boxes and the functions that users pass in.

A function is checked by tracing it. The result is a `Snapshot`, which keeps computing what the
function computed at that moment. `check_function` is for functions of a point x, and `of_inputs`
for values that depend on y alone. Both rest on `checked_snapshot`.
"""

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

# This many traced constants are kept: the positions, strengths and materials of a few problems.
_CONSTANT_CACHE_SIZE = 1024


def as_bounds(name: str, value: Any) -> Bounds:
    """Return a box as one (low, high) pair per axis. A single pair is a box in one dimension."""
    if is_traced(value):
        raise TypeError(
            f"`{name}` is needed to plan the work, so it cannot be traced: pass floats."
        )
    try:
        box = np.atleast_2d(np.asarray(value, float))
    except (TypeError, ValueError):
        # The check of the shape rejects this, with a message that suits both cases.
        box = np.empty((0, 0))
    if box.ndim != 2 or box.shape[1] != 2 or not 1 <= len(box) <= 3:
        raise ValueError(
            f"`{name}` must describe 1, 2 or 3 dimensions, with one (low, high) pair for each, "
            f"such as [(-1, 1), (0, 2)], but it gives {value!r}."
        )
    if not (np.isfinite(box).all() and (box[:, 0] < box[:, 1]).all()):
        raise ValueError(f"`{name}` needs finite pairs with low < high, but it is {value!r}.")
    return tuple((low, high) for low, high in box.tolist())


def check_function(
    name: str,
    function: Any,
    dim: int,
    inputs: int | None = None,
    *,
    real: bool = True,
    is_of_range: bool = False,
) -> Snapshot:
    """Check that JAX can trace a function of one point to one number, and return its snapshot.

    Args:
        name: What error messages call the function.
        function: The user's `function(x, y)`, or `function(x)`.
        dim: The length of x.
        inputs: The length of y, or None for a function of x alone.
        real: Whether to refuse a complex result.
        is_of_range: Whether it wraps a user's function of (range, y), which messages then name.
    """
    point = "range" if is_of_range else "x"
    parameters = point if inputs is None else f"{point}, y"
    if not callable(function):
        raise TypeError(
            f"{name} must be a function of ({parameters}), but it is {function!r}. "
            f"For a constant, write `lambda {parameters}: 1.0`."
        )
    sizes = (dim,) if inputs is None else (dim, inputs)
    shapes_text = "the range is one number" if is_of_range else f"x has shape ({dim},)"
    if inputs is not None:
        shapes_text += f" and y has length {inputs}, one entry for each of `inputs`"
    traced = checked_snapshot(
        name, function, sizes=sizes, signature=f"({parameters})", shapes_text=shapes_text
    )
    output = traced.output
    # In one dimension, a formula in x rather than x[0] naturally has shape (1,).
    if output.shape not in ((), (1,)):
        cure = "" if is_of_range else " Index the point, as in x[0], or sum over it."
        raise ValueError(
            f"{name} must return one number for one point, but it returns shape {output.shape}, "
            f"where {shapes_text}.{cure}"
        )
    if real and jnp.issubdtype(output.dtype, jnp.complexfloating):
        raise ValueError(f"{name} must be real, but it returns {output.dtype}.")
    return traced


def of_inputs(
    name: str, value: Any, inputs: int, size: int | None, *, real: bool = True
) -> Snapshot:
    """Return a value that may depend on y as a snapshot of a function from y to a vector.

    Args:
        name: What error messages call the value.
        value: Numbers, which may be traced, or a function of y that returns them.
        inputs: The length of y.
        size: The length that the vector must have, or None for any length.
        real: Whether to refuse complex numbers.
    """
    if callable(value) or is_traced(value):
        traced = _trace_vector(name, value, inputs)
    else:
        array = np.asarray(value)
        if array.dtype.kind not in "iufc" or not np.isfinite(array).all():
            raise ValueError(f"{name} must be finite, or a function of y, but it is {value!r}.")
        numbers = tuple(array.ravel().tolist())
        traced = _trace_constant_vector(numbers, array.dtype, inputs, real_dtype())
    if size is not None and traced.output.size != size:
        raise ValueError(f"{name} must be {size} number, but it has {traced.output.size}.")
    if real and jnp.issubdtype(traced.output.dtype, jnp.complexfloating):
        raise ValueError(f"{name} must be real, but it is {traced.output.dtype}.")
    return traced


def _trace_vector(name: str, value: Any, input_count: int) -> Snapshot:
    def vector(y: Any) -> Any:
        return jnp.ravel(jnp.asarray(value(y) if callable(value) else value))

    return checked_snapshot(
        name,
        vector,
        sizes=(input_count,),
        signature="(y)",
        shapes_text=f"y has length {input_count}, one entry for each of `inputs`",
    )


@functools.lru_cache(_CONSTANT_CACHE_SIZE)
def _trace_constant_vector(
    numbers: tuple, dtype: np.dtype, input_count: int, precision: np.dtype
) -> Snapshot:
    """Trace plain numbers only once: unlike a function, they read no global that could change.

    `precision` is only a key of the cache, since the trace depends on whether float64 is enabled.
    """
    with untraced():
        return _trace_vector("A constant", np.array(numbers, dtype), input_count)


def checked_snapshot(
    name: str, function: Any, *, sizes: tuple[int, ...], signature: str, shapes_text: str
) -> Snapshot:
    """Return a snapshot of a function of vectors, after the checks that all user functions need.

    The function must be traceable, close over no value that `jit` or `vmap` traces, and index its
    arguments within their bounds.

    Args:
        name: What error messages call the function.
        function: The user's function.
        sizes: The length of each of its arguments.
        signature: Its parameters, such as "(x, y)", for error messages.
        shapes_text: A clause that states the arguments' shapes, for error messages.
    """
    try:
        traced = snapshot(name, function, *sizes)
    except (TypeError, ValueError, IndexError) as error:
        # `snapshot` has already explained the errors that come from tracing itself.
        if isinstance(error.__cause__, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
            raise
        raise ValueError(
            f"{name} failed when called as f{signature}, where {shapes_text}: {error}"
        ) from error
    if any(constant is None for constant in traced.concrete_constants):
        raise TypeError(
            f"{name} closes over a value that `jit` or `vmap` traces, so the rays cannot be "
            "planned. Pass that value through y, as one more input."
        )
    indexing_operations = traced.program.operations & {"gather", "dynamic_slice"}
    if indexing_operations and _reads_past_the_end(traced, sizes):
        raise ValueError(
            f"{name} indexes past the end of x or y: {shapes_text}. Indices start at 0. "
            "Correct the index, or add the missing input or axis."
        )
    return traced


def _reads_past_the_end(function: Snapshot, sizes: tuple[int, ...]) -> bool:
    """Return whether an index is out of bounds. JAX would clamp it, and give a wrong number."""
    with untraced():
        arguments = [np.ones(size, real_dtype()) for size in sizes]
        error, _ = _with_index_checks(function, *arguments)
        return error.get() is not None


@jax.jit
def _with_index_checks(function: Snapshot, *arguments: Any) -> Any:
    return checkify.checkify(Snapshot.__call__, errors=checkify.index_checks)(function, *arguments)

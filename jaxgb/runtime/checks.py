"""Helpers for the boundary between users and the library.

They issue warnings (`warn`), give the working precision (`real_dtype`), tell traced values from
concrete ones (`concrete`), and check arguments (`number`, `integer`). Each check takes the `name`
of the user's argument, for its error message.
"""

import contextlib
import functools
import inspect
import math
import operator
import os
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar, cast, get_args

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

# The path of each of jaxgb's files starts with this.
_PACKAGE_PREFIX = f"{Path(__file__).parents[1]}{os.sep}"


class AccuracyWarning(UserWarning):
    """A result may be less accurate than it looks. The message says why, and what to do."""


_held_messages: ContextVar[list[str] | None] = ContextVar("held_messages", default=None)


@contextlib.contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collect the messages of `warn` in the yielded list, instead of issuing them.

    This is for work that may yet be thrown away, such as a trial choice of array sizes.
    """
    messages: list[str] = []
    token = _held_messages.set(messages)
    try:
        yield messages
    finally:
        _held_messages.reset(token)


def warn(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the first line of the stack outside jaxgb."""
    held_messages = _held_messages.get()
    if held_messages is not None:
        held_messages.append(message)
        return
    frame = inspect.currentframe()
    stacklevel = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_PREFIX):
        frame = frame.f_back
        stacklevel += 1
    warnings.warn(message, AccuracyWarning, stacklevel=stacklevel)


def real_dtype() -> np.dtype:
    """Return float64 if the user has enabled it in JAX, and otherwise float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def complex_dtype() -> np.dtype:
    """Return the complex type of the same precision as `real_dtype`."""
    return np.result_type(real_dtype(), np.complex64)


def as_leaf(value: Any) -> np.ndarray:
    """Return `value` as a real array, which compiled code takes as data and not as a constant."""
    return np.asarray(value, real_dtype())


def as_leaves(values: dict[str, Any]) -> dict[str, Any]:
    """Apply `as_leaf` to each value of a dictionary."""
    return {name: as_leaf(value) for name, value in values.items()}


def nan_on_failure(value: jax.Array, status: jax.Array) -> jax.Array:
    """Return `value` where `status` is 0, and NaN elsewhere."""
    # Multiplying by NaN, unlike selecting it, makes the derivatives NaN too.
    return value * jnp.where(status == 0, 1, jnp.nan).astype(value.real.dtype)


def full_precision() -> contextlib.AbstractContextManager:
    """Return the context in which to trace a user's function.

    Outside it, a GPU's float32 matrix products keep only 3 digits.
    """
    return jax.default_matmul_precision("highest")


def is_traced(tree: Any) -> bool:
    """Return whether any leaf of `tree` is a JAX tracer."""
    # JAX would sort a dict's keys, and users' keys need not compare.
    leaves = jax.tree.leaves(list(tree.values()) if isinstance(tree, dict) else tree)
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def refuse_traced(**arguments: Any) -> None:
    """Raise a `TypeError` that names the first of the `arguments` that is traced, if any."""
    for name, value in arguments.items():
        if is_traced(value):
            raise TypeError(f"`{name}` steers the work, so it cannot be traced: pass its value.")


def concrete(value: Any) -> np.ndarray | None:
    """Return `value` as a NumPy array, even under `jax.grad`, or None under `jit` or `vmap`."""
    try:
        if isinstance(value, jax.core.Tracer):
            value = jax.lax.stop_gradient(value)
        return np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        return None


def without_derivative(name: str, value: Any) -> Any:
    """Return `value`, without its derivative under `jax.grad`. Refuse it under `jit` or `vmap`."""
    if not is_traced(value):
        return value
    result = concrete(jnp.asarray(value))
    if result is None:
        raise TypeError(
            f"`{name}` is needed to plan the work, so it cannot be traced by `jit` or `vmap`. "
            "`jax.grad` works, outside `jit`; for several values, pass a list."
        )
    return result


def number(name: str, value: Any) -> float:
    """Check that `value` is one finite real number, and return it as a float."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"`{name}` is needed to plan the work, so it cannot be traced: pass a float."
        )
    # The kinds are integers, floats and objects. An object such as a `Fraction` may convert.
    if np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iufO" or value is None:
        raise TypeError(f"`{name}` must be one real number, but it is {value!r}.")
    try:
        result = float(value)
    except TypeError:
        raise TypeError(f"`{name}` must be one real number, but it is {value!r}.") from None
    if not math.isfinite(result):
        raise ValueError(f"`{name}` must be finite, but it is {value!r}.")
    return result


def positive(name: str, value: Any) -> float:
    """Check that `value` is one finite number above zero, and return it as a float."""
    result = number(name, value)
    if result <= 0:
        raise ValueError(f"`{name}` must be positive, but it is {value!r}.")
    return result


def integer(name: str, value: Any, minimum: int = 0) -> int:
    """Check that `value` is an integer no smaller than `minimum`, and return it as an int."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"`{name}` sets the size of arrays, so it cannot be traced: pass an int.")
    try:
        result = operator.index(value)
    except TypeError:
        raise TypeError(f"`{name}` must be an integer, but it is {value!r}.") from None
    if result < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}, but it is {result}.")
    return result


def choose(name: str, value: Any, options: Any) -> Any:
    """Check that `value` is a member of the `Literal` type `options`, and return it."""
    if value not in get_args(options):
        raise ValueError(f"`{name}` must be one of {get_args(options)}, but it is {value!r}.")
    return value


def explains_tracers(function: Function) -> Function:
    """Decorate a function that computes on the host, so that a tracer gives a clear error."""

    @functools.wraps(function)
    def wrapper(*arguments: Any, **options: Any) -> Any:
        try:
            return function(*arguments, **options)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(
                f"`{function.__qualname__.removesuffix('.__init__')}` works on known values, so "
                "what it is given cannot be traced by `jit`, `vmap` or `grad`. Call it outside "
                "them, or pass plain numbers."
            ) from error

    return cast(Function, wrapper)

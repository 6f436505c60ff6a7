"""Checks of arguments, and the one way to warn."""

import contextlib
import functools
import inspect
import math
import operator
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

_PACKAGE = str(Path(__file__).parents[1] / "_")[:-1]


class AccuracyWarning(UserWarning):
    """A result may be less accurate than it looks. The message says why, and what to do."""


_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


@contextlib.contextmanager
def held_warnings() -> Iterator[list[str]]:
    """A context in which `warn` only notes its messages: for work that may yet be thrown away."""
    token = _held.set(messages := [])
    try:
        yield messages
    finally:
        _held.reset(token)


def warn(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the caller's own line."""
    if (held := _held.get()) is not None:
        return held.append(message)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)


def real_dtype() -> np.dtype:
    """float64 where the user has turned it on, else float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def complex_dtype() -> np.dtype:
    return np.result_type(real_dtype(), np.complex64)


def as_leaf(value: Any) -> np.ndarray:
    """A number as an array, so that another value does not compile again."""
    return np.asarray(value, real_dtype())


def as_leaves(values: dict[str, Any]) -> dict[str, Any]:
    return {name: as_leaf(value) for name, value in values.items()}


def nan_on_failure(value: jax.Array, status: jax.Array) -> jax.Array:
    """A product, not a choice, so that the derivatives are NaN too where `status` is not 0."""
    return value * jnp.where(status == 0, 1, jnp.nan).astype(value.real.dtype)


def full_precision() -> contextlib.AbstractContextManager:
    """The context for a user's function. Outside it, a GPU's float32 products keep 3 digits."""
    return jax.default_matmul_precision("highest")


def is_traced(tree: Any) -> bool:
    # JAX would sort a dict's keys, and users' keys need not compare.
    leaves = jax.tree.leaves(list(tree.values()) if isinstance(tree, dict) else tree)
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def refuse_traced(**arguments: Any) -> None:
    for name, value in arguments.items():
        if is_traced(value):
            raise TypeError(f"`{name}` steers the work, so it cannot be traced: pass its value.")


def concrete(value: Any) -> np.ndarray | None:
    """The value, also under `jax.grad`; None under `jax.jit` or `jax.vmap`."""
    try:
        traced = isinstance(value, jax.core.Tracer)
        return np.asarray(jax.lax.stop_gradient(value) if traced else value)
    except jax.errors.TracerArrayConversionError:
        return None


def known(name: str, value: Any) -> Any:
    """`value`, or under `jax.grad`, its value without the derivative."""
    if not is_traced(value):
        return value
    if (result := concrete(jnp.asarray(value))) is None:
        raise TypeError(
            f"`{name}` is needed to plan the work, so it cannot be traced by `jit` or `vmap`. "
            "`jax.grad` works, outside `jit`; for several values, pass a list."
        )
    return result


def number(name: str, value: Any) -> float:
    """`value` as a finite float."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"`{name}` is needed to plan the work, so it cannot be traced: pass a float."
        )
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
    """`value` as a float above zero."""
    if (result := number(name, value)) <= 0:
        raise ValueError(f"`{name}` must be positive, but it is {value!r}.")
    return result


def integer(name: str, value: Any, least: int = 0) -> int:
    """`value` as an int of at least `least`."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"`{name}` sets the size of arrays, so it cannot be traced: pass an int.")
    try:
        result = operator.index(value)
    except TypeError:
        raise TypeError(f"`{name}` must be an integer, but it is {value!r}.") from None
    if result < least:
        raise ValueError(f"`{name}` must be at least {least}, but it is {result}.")
    return result


def choose(name: str, value: Any, options: Any) -> Any:
    """`value`, if it is one of the `Literal` type `options`."""
    if value not in get_args(options):
        raise ValueError(f"`{name}` must be one of {get_args(options)}, but it is {value!r}.")
    return value


def explains_tracers(function: Function) -> Function:
    """For a call that computes on the host: where a traced value reaches it, say so."""

    @functools.wraps(function)
    def explained(*arguments: Any, **options: Any) -> Any:
        try:
            return function(*arguments, **options)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(
                f"`{function.__qualname__.removesuffix('.__init__')}` works on known values, so "
                "what it is given cannot be traced by `jit`, `vmap` or `grad`. Call it outside "
                "them, or pass plain numbers."
            ) from error

    return cast(Function, explained)

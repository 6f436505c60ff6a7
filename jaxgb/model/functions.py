"""Checks of the boxes and functions that users hand in."""

import copy
import hashlib
import re
import uuid
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify

from ..runtime.checks import concrete, real_dtype

Bounds = tuple[tuple[float, float], ...]
Description = TypeVar("Description")


def as_bounds(name: str, value: Any) -> Bounds:
    """One (low, high) pair per axis. A single pair is a box in one dimension."""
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
) -> None:
    """Check that JAX can trace `function(x, y)`, or `function(x)`, to one number."""
    call = "(x)" if inputs is None else "(x, y)"
    if not callable(function):
        raise TypeError(
            f"{name} must be a function of {call}, but it is {function!r}. "
            f"For a constant, write `lambda {call[1:-1]}: 1.0`."
        )
    sizes = [dim] if inputs is None else [dim, inputs]
    given = f"x has shape ({dim},)" + (
        "" if inputs is None else f" and y has length {inputs}, one entry for each of `inputs`"
    )
    arguments = [np.ones(size, real_dtype()) for size in sizes]
    try:
        result = jax.eval_shape(lambda *a: jnp.asarray(function(*a)), *arguments)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"{name} cannot be traced by JAX. Write it with `jax.numpy`, not with `numpy` or "
            "`math`, and with `jnp.where` in place of `if`."
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(f"{name} failed when called as f{call}, where {given}: {error}") from error
    # In one dimension, a formula in x rather than x[0] naturally has shape (1,).
    if result.shape not in ((), (1,)):
        raise ValueError(
            f"{name} must return one number for one point, but it returns shape {result.shape}, "
            f"where {given}. Index the point, as in x[0], or sum over it."
        )
    if real and jnp.issubdtype(result.dtype, jnp.complexfloating):
        raise ValueError(f"{name} must be real, but it returns {result.dtype}.")
    if _reads_past_the_end(function, arguments):
        raise ValueError(
            f"{name} indexes past the end of x or y: {given}. Indices start at 0. "
            "Mend the index, or add the missing input or axis."
        )


def _reads_past_the_end(function: Callable[..., Any], arguments: list[np.ndarray]) -> bool:
    """JAX clamps y[3] to y[2] without a word, which would be a silent wrong number."""
    checked = checkify.checkify(lambda *a: jnp.asarray(function(*a)), errors=checkify.index_checks)
    return jax.jit(checked)(*arguments)[0].get() is not None


def fingerprint(functions: Iterable[Callable[..., Any]], *sizes: int) -> str:
    """A digest of what the functions compute now, for vectors of these sizes.

    In a notebook, a global that a function reads can change while the function stays the same
    object. Code compiled for the old value must not serve the new one.
    """
    digest, arguments = hashlib.sha256(), [jax.ShapeDtypeStruct((k,), real_dtype()) for k in sizes]
    for function in functions:
        traced = jax.make_jaxpr(lambda *a, function=function: function(*a))(*arguments)
        digest.update(re.sub("0x[0-9a-f]+", "", str(traced)).encode())
        for constant in traced.consts:
            if (value := concrete(constant)) is None:
                raise TypeError(
                    "A function of the problem closes over a value that `jit` or `vmap` traces, "
                    "so the rays cannot be planned. Pass that value through y, as one more input."
                )
            # A tracer of `jax.grad` is good for this one call.
            once = isinstance(constant, jax.core.Tracer)
            digest.update(uuid.uuid4().bytes if once else value.tobytes())
    return digest.hexdigest()


def version(description: Description, digest: str) -> Description:
    """A copy of `description` for each digest, since compiled code is kept by identity."""
    versions = vars(description).setdefault("_versions", {})
    if digest not in versions:
        while len(versions) > 8:
            del versions[next(iter(versions))]
        versions[digest] = copy.copy(description)
    return versions[digest]

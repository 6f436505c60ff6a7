"""What a user's function computes now, as an object by which compiled code can be kept.

In a notebook, a global that a function reads can change while the function stays the same object,
and a cell that is run again makes a new object of the same function. So functions are compared by
their traces, and it is the trace that is compiled.
"""

import hashlib
import re
import uuid
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from .checks import concrete, full_precision, real_dtype
from .jaxprs import contents, evaluate, is_untraced, literal_indices


@dataclass(frozen=True)
class Trace:
    """A trace without its constants. `owner` tells apart functions that a trace does not show."""

    digest: str
    owner: tuple[int, int] | None
    operations: frozenset[str] = field(compare=False)
    jaxpr: Any = field(compare=False)
    function: Any = field(compare=False)  # Keeps the ids in `owner` from being reused.

    @property
    def calls_back(self) -> bool:
        return any("callback" in name for name in self.operations)


def trace(name: str, function: Callable[..., Any], *sizes: int) -> tuple[Trace, list[Any]]:
    """The program of a function of real vectors of these sizes, and its constants."""

    def inexact(*arguments: Array) -> Array:
        with full_precision():
            value = function(*arguments)
        if value is None or isinstance(value, dict | str):
            raise TypeError(f"{name} must return a number or an array, not {type(value).__name__}.")
        value = jnp.asarray(value)
        return value.astype(complex if jnp.iscomplexobj(value) else float)

    vectors = [jax.ShapeDtypeStruct((size,), real_dtype()) for size in sizes]
    try:
        closed = jax.make_jaxpr(inexact)(*vectors)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"{name} cannot be traced by JAX. Write it with `jax.numpy`, not with `numpy` or "
            "`math`, and with `jnp.where` in place of `if`. Wrap other code in `jax.pure_callback`."
        ) from error
    parts = _parts(closed)
    operations = frozenset(part for part in parts[1:] if isinstance(part, str))
    # A trace does not show the Python behind these. It does once a forward rule has been applied.
    hidden = any(re.search("callback|custom_(?!jvp)", operation) for operation in operations)
    if not hidden and any("custom_jvp" in operation for operation in operations):
        try:
            parts += _parts(jax.make_jaxpr(lambda *a: jax.jvp(inexact, a, a))(*vectors))
        except Exception:  # The rule is the user's, and may fail in any way until it is needed.
            hidden = True
    # A bound method is a new object at each use.
    owner = id(getattr(function, "__self__", function)), id(getattr(function, "__func__", function))
    program = Trace(_digest(parts), owner if hidden else None, operations, closed.jaxpr, function)
    return program, list(closed.consts)


def _parts(closed: Any) -> list[Any]:
    return [re.sub("0x[0-9a-f]+", "", str(closed)), *contents(closed.jaxpr)]


def _digest(parts: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, jax.Array) and jnp.issubdtype(part.dtype, jax.dtypes.prng_key):
            part = jax.random.key_data(part)
        # A tracer of `jax.grad` is good for this one call.
        part = uuid.uuid4().hex if isinstance(part, jax.core.Tracer) else part
        digest.update(part.encode() if isinstance(part, str) else np.asarray(part).tobytes())
    return digest.hexdigest()


@dataclass(frozen=True)
class Snapshot:
    """A function as it was when it was traced, equal to any other that computes the same.

    `known` are its `constants` without any derivative, or None for one that `jit` or `vmap` traces.
    """

    program: Trace
    digest: str
    constants: list[Any] = field(compare=False)
    known: list[Any] = field(compare=False)

    @property
    def output(self) -> Any:
        """The shape and the type of its value."""
        return self.program.jaxpr.outvars[0].aval

    @property
    def fixed(self) -> bool:
        """Whether it closes over no tracer."""
        return not any(isinstance(constant, jax.core.Tracer) for constant in self.constants)

    def __call__(self, *arguments: Array) -> Array:
        constants = self.known if is_untraced() else self.constants
        return evaluate(self.program.jaxpr, constants, *arguments)[0]


def snapshot(name: str, function: Callable[..., Any], *sizes: int) -> Snapshot:
    program, constants = trace(name, function, *sizes)
    # The user may change an array in place later.
    constants = [np.array(c) if isinstance(c, np.ndarray) else c for c in constants]
    known = [concrete(c) if isinstance(c, jax.core.Tracer) else c for c in constants]
    return Snapshot(program, _digest(constants), constants, known)


class Traced(eqx.Module):
    """A plain function of y as a kernel, whose arrays are arguments and whose status is 0."""

    constants: list[Any]
    program: Trace = eqx.field(static=True)

    def __call__(self, y: Float[Array, " N"]) -> tuple[Inexact[Array, "..."], Int[Array, ""]]:
        return evaluate(self.program.jaxpr, self.constants, y)[0], jnp.zeros((), jnp.int32)


def as_kernel(f: Callable[..., Any], width: int) -> Traced:
    program, constants = trace("`f`", f, width)
    for index in literal_indices(program.jaxpr):
        if not -width <= index < width:
            raise ValueError(
                f"`f` reads y[{index}], past the end: y has length {width}, one entry for each "
                "input. Indices start at 0. Mend the index, or add the missing input."
            )
    return Traced([c if eqx.is_array(c) else np.asarray(c) for c in constants], program)

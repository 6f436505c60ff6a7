"""What a user's function computes now, as a program and the numbers in it.

In a notebook, a global that a function reads can change while the function stays the same object,
and a cell that is run again makes a new object of the same function. So functions are compared by
their traces. It is the trace that is compiled, and its numbers are arguments of the compiled code.
"""

import functools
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

from . import jaxprs
from .checks import concrete, full_precision, real_dtype


@dataclass(frozen=True)
class Trace:
    """A trace that takes so many `constants`. `owner` tells apart functions that it hides."""

    digest: str
    owner: tuple[int, int] | None
    constants: int
    calls_back: bool = field(compare=False)
    jaxpr: Any = field(compare=False)
    function: Any = field(compare=False)  # Keeps the ids in `owner` from being reused.

    @functools.cached_property
    def operations(self) -> frozenset[str]:
        """Those that the user wrote."""
        return frozenset(jaxprs.users_operations(self.jaxpr))

    @property
    def constant_shapes(self) -> list[jax.ShapeDtypeStruct]:
        avals = (variable.aval for variable in self.jaxpr.invars[: self.constants])
        return [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals]

    @functools.cached_property
    def library_calls(self) -> tuple[str, ...]:
        return tuple(jaxprs.library_calls(self.jaxpr))

    @functools.cached_property
    def split_at_inputs(self) -> tuple[Any, "Trace"]:
        """For f(x, y, ...): the work on y alone, and the rest, whose constants that work gives."""
        early, late = jaxprs.split(self.jaxpr, self.constants)
        return early, _identified(late, len(early.outvars), self.function)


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
    jaxpr, constants = jaxprs.without_literals(closed)
    constants = [c if isinstance(c, jax.Array) else np.asarray(c) for c in constants]
    return _identified(jaxpr, len(constants), function), constants


def _identified(jaxpr: Any, constants: int, function: Any) -> Trace:
    """The `Trace` of a program that is all or part of the user's `function`."""
    parts = _parts(jaxpr)
    operations = {part for part in parts[1:] if isinstance(part, str)}
    # A trace does not show the Python behind these. It does once a forward rule has been applied.
    hidden = any(re.search("callback|custom_(?!jvp)", operation) for operation in operations)
    if not hidden and any("custom_jvp" in operation for operation in operations):
        try:
            parts += _parts_of_derivative(jaxpr, constants)
        except Exception:  # The rule is the user's, and may fail in any way until it is needed.
            hidden = True
    # A bound method is a new object at each use.
    owner = id(getattr(function, "__self__", function)), id(getattr(function, "__func__", function))
    calls_back = any("callback" in operation for operation in operations)
    return Trace(_digest(parts), owner if hidden else None, constants, calls_back, jaxpr, function)


def _parts(jaxpr: Any) -> list[Any]:
    return [re.sub("0x[0-9a-f]+", "", str(jaxpr)), *jaxprs.contents(jaxpr)]


def _parts_of_derivative(jaxpr: Any, constants: int) -> list[Any]:
    def derivative(constants: list[Array], arguments: list[Array]) -> Any:
        function = functools.partial(jaxprs.evaluate, jaxpr, constants)
        return jax.jvp(function, arguments, arguments)

    shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in jaxpr.invars]
    closed = jax.make_jaxpr(derivative)(shapes[:constants], shapes[constants:])
    return [*_parts(closed.jaxpr), *closed.consts]


def _digest(parts: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, jax.Array) and jnp.issubdtype(part.dtype, jax.dtypes.prng_key):
            part = jax.random.key_data(part)
        # A tracer of `jax.grad` is good for this one call.
        part = uuid.uuid4().hex if isinstance(part, jax.core.Tracer) else part
        digest.update(part.encode() if isinstance(part, str) else np.asarray(part).tobytes())
    return digest.hexdigest()


@jax.tree_util.register_pytree_node_class
class Snapshot:
    """A function as it was when it was traced, equal to any other that computes the same.

    As a pytree, its leaves are its `constants`. So functions that differ only in their numbers
    share compiled code.

    Args:
        known: The constants without any derivative, or None for one that `jit` or `vmap` traces.
    """

    def __init__(self, program: Trace, constants: list[Any], known: list[Any] | None = None):
        self.program, self.constants = program, constants
        self.known = constants if known is None else known

    def tree_flatten(self) -> tuple[list[Any], Trace]:
        return self._current_constants(), self.program

    @classmethod
    def tree_unflatten(cls, program: Trace, constants: Iterable[Any]) -> "Snapshot":
        return cls(program, list(constants))

    def _current_constants(self) -> list[Any]:
        return self.known if jaxprs.is_untraced() else self.constants

    @functools.cached_property
    def _key(self) -> tuple[Trace, str]:
        return self.program, _digest(self.constants)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def output(self) -> Any:
        """The shape and the type of its value."""
        return self.program.jaxpr.outvars[0].aval

    @property
    def fixed(self) -> bool:
        """Whether it closes over no tracer."""
        return not any(isinstance(constant, jax.core.Tracer) for constant in self.constants)

    def __call__(self, *arguments: Array) -> Array:
        return jaxprs.evaluate(self.program.jaxpr, self._current_constants(), *arguments)[0]

    def replacing(self, replacement: jaxprs.Replacement, *arguments: Array) -> Array:
        """Its value by `jaxprs.evaluate_replacing`."""
        if not self.program.library_calls:
            return self(*arguments)
        inputs = [*self._current_constants(), *arguments]
        return jaxprs.evaluate_replacing(self.program.jaxpr, replacement, inputs)[0]

    def rewritten(self, replacement: jaxprs.Replacement) -> "Snapshot":
        """The same as a new function, which keeps the derivatives of this one's constants."""
        with full_precision():
            jaxpr, added = jaxprs.rewritten(self.program.jaxpr, replacement)
        added = list(map(np.asarray, added))
        program = _identified(jaxpr, len(added) + len(self.constants), self.program.function)
        return Snapshot(program, [*added, *self.constants], [*added, *self.known])

    def at_inputs(self, y: Float[Array, " N"]) -> "Snapshot":
        """For f(x, y, ...), the function of (x, ...), with all the work on y done now, once.

        XLA does not move work out of loops, so a speed that builds a spline from y would otherwise
        build it, and transpose that, at every stage of every step.
        """
        early, late = self.program.split_at_inputs
        return Snapshot(late, jaxprs.evaluate(early, self._current_constants(), y))


def snapshot(name: str, function: Callable[..., Any], *sizes: int) -> Snapshot:
    program, constants = trace(name, function, *sizes)
    # The user may change an array in place later.
    constants = [np.array(c) if isinstance(c, np.ndarray) else c for c in constants]
    known = [concrete(c) if isinstance(c, jax.core.Tracer) else c for c in constants]
    return Snapshot(program, constants, known)


class Traced(eqx.Module):
    """A plain function of y as a kernel, whose arrays are arguments and whose status is 0."""

    constants: list[Any]
    program: Trace = eqx.field(static=True)

    def __call__(self, y: Float[Array, " N"]) -> tuple[Inexact[Array, "..."], Int[Array, ""]]:
        value = jaxprs.evaluate(self.program.jaxpr, self.constants, y)[0]
        return value, jnp.zeros((), jnp.int32)


def as_kernel(f: Callable[..., Any], width: int) -> Traced:
    program, constants = trace("`f`", f, width)
    for index in jaxprs.literal_indices(program.jaxpr):
        if not -width <= index < width:
            raise ValueError(
                f"`f` reads y[{index}], past the end: y has length {width}, one entry for each "
                "input. Indices start at 0. Mend the index, or add the missing input."
            )
    return Traced(constants, program)

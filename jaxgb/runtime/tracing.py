"""Tracing a user's function into a program and the numbers in it.

In a notebook, a global that a function reads can change while the function stays the same object,
and a cell that is run again makes a new object of the same function. So functions are compared by
their traces. It is the trace that is compiled, and its numbers are arguments of the compiled code.

A `Trace` is the program alone. A `Snapshot` pairs it with its numbers, for the functions of a
problem. A `Traced` does the same for a function of y that is evaluated in batches.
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
    """The program of a traced function. Equal traces share compiled code.

    Attributes:
        digest: A hash of the program.
        owner: The ids of the Python function, if the program calls Python code that the digest
            cannot see. Otherwise None.
        constants: The number of constants that the program takes before the function's arguments.
        calls_back: Whether the program has a callback to the host.
        jaxpr: The program itself.
        function: The Python function. Holding it keeps the ids in `owner` from being reused.
    """

    digest: str
    owner: tuple[int, int] | None
    num_constants: int
    calls_back: bool = field(compare=False)
    jaxpr: Any = field(compare=False)
    function: Any = field(compare=False)

    @functools.cached_property
    def operations(self) -> frozenset[str]:
        """The names of the operations that the user wrote, outside any `library_function`."""
        return frozenset(jaxprs.users_operations(self.jaxpr))

    @property
    def calls_observable(self) -> bool:
        """Whether the program evaluates one of jaxgb's observables."""
        return any(name.endswith("mark_observable") for name in self.library_calls)

    @property
    def constant_shapes(self) -> list[jax.ShapeDtypeStruct]:
        avals = (variable.aval for variable in self.jaxpr.invars[: self.num_constants])
        return [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals]

    @functools.cached_property
    def library_calls(self) -> tuple[str, ...]:
        """The names of the `library_function`s that the program calls."""
        return tuple(jaxprs.library_calls(self.jaxpr))

    @functools.cached_property
    def split_at_inputs(self) -> tuple[Any, "Trace"]:
        """The two parts of f(x, y, ...): the jaxpr of the work on y alone, and the remainder.

        The results of the first part are the constants of the second.
        """
        early, late = jaxprs.split(self.jaxpr, self.num_constants)
        return early, _make_trace(late, len(early.outvars), self.function)


def trace(name: str, function: Callable[..., Any], *sizes: int) -> tuple[Trace, list[Any]]:
    """Trace a function of real vectors, and return its program and its constants.

    Args:
        name: What error messages call the function.
        function: The user's function. Its value is converted to a real or complex array.
        *sizes: The length of each argument.
    """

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
    constants = [
        constant if isinstance(constant, jax.Array) else np.asarray(constant)
        for constant in constants
    ]
    return _make_trace(jaxpr, len(constants), function), constants


def _make_trace(jaxpr: Any, num_constants: int, function: Any) -> Trace:
    """Return the `Trace` of a program that is all or part of the user's `function`."""
    parts = _parts_to_hash(jaxpr)
    # The first part is the program's text. The other strings are the names of its operations.
    operations = {part for part in parts[1:] if isinstance(part, str)}
    # A jaxpr does not show the Python behind a callback or a custom rule. A `custom_jvp` is the
    # exception, since its rule appears in the jaxpr of the derivative.
    hides_python = any(re.search("callback|custom_(?!jvp)", name) for name in operations)
    if not hides_python and any("custom_jvp" in name for name in operations):
        try:
            parts += _parts_of_derivative(jaxpr, num_constants)
        except Exception:  # The rule is the user's, and may fail in any way until it is needed.
            hides_python = True
    owner = None
    if hides_python:
        # A bound method is a new object at each use, so it is known by its instance and function.
        instance = getattr(function, "__self__", function)
        unbound = getattr(function, "__func__", function)
        owner = (id(instance), id(unbound))
    return Trace(
        digest=_digest(parts),
        owner=owner,
        num_constants=num_constants,
        calls_back=any("callback" in name for name in operations),
        jaxpr=jaxpr,
        function=function,
    )


def _parts_to_hash(jaxpr: Any) -> list[Any]:
    """Return the program's text without memory addresses, then its operations and fixed values."""
    return [re.sub("0x[0-9a-f]+", "", str(jaxpr)), *jaxprs.contents(jaxpr)]


def _parts_of_derivative(jaxpr: Any, num_constants: int) -> list[Any]:
    def derivative(constants: list[Array], arguments: list[Array]) -> Any:
        function = functools.partial(jaxprs.evaluate, jaxpr, constants)
        return jax.jvp(function, arguments, arguments)

    avals = [variable.aval for variable in jaxpr.invars]
    shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals]
    closed = jax.make_jaxpr(derivative)(shapes[:num_constants], shapes[num_constants:])
    return [*_parts_to_hash(closed.jaxpr), *closed.consts]


def _digest(parts: Iterable[Any]) -> str:
    """Return one hash of some strings and arrays."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, jax.Array) and jnp.issubdtype(part.dtype, jax.dtypes.prng_key):
            part = jax.random.key_data(part)
        if isinstance(part, jax.core.Tracer):
            # A tracer of `jax.grad` is valid for this one call, so it must match nothing else.
            part = uuid.uuid4().hex
        digest.update(part.encode() if isinstance(part, str) else np.asarray(part).tobytes())
    return digest.hexdigest()


@jax.tree_util.register_pytree_node_class
class Snapshot:
    """A function as it was when it was traced, equal to any other that computes the same.

    As a pytree, its leaves are its `constants`. So functions that differ only in their numbers
    share compiled code.

    Args:
        program: The function's trace.
        constants: The numbers and arrays that it closes over, which may be tracers.
        concrete_constants: The constants without their derivatives, with None in place of any that
            `jit` or `vmap` traces. By default they are the `constants` themselves.
    """

    def __init__(
        self, program: Trace, constants: list[Any], concrete_constants: list[Any] | None = None
    ):
        self.program = program
        self.constants = constants
        self.concrete_constants = constants if concrete_constants is None else concrete_constants

    def tree_flatten(self) -> tuple[list[Any], Trace]:
        return self._current_constants(), self.program

    @classmethod
    def tree_unflatten(cls, program: Trace, constants: Iterable[Any]) -> "Snapshot":
        return cls(program, list(constants))

    def _current_constants(self) -> list[Any]:
        # Work such as planning runs under `untraced`, where no tracer may be used.
        return self.concrete_constants if jaxprs.is_untraced() else self.constants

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
        """Return the function's value, with `replacement` in place of each `library_function`."""
        if not self.program.library_calls:
            return self(*arguments)
        inputs = [*self._current_constants(), *arguments]
        return jaxprs.evaluate_replacing(self.program.jaxpr, replacement, inputs)[0]

    def rewritten(self, replacement: jaxprs.Replacement) -> "Snapshot":
        """Return `replacing` as a new function, which keeps the derivatives of the constants."""
        with full_precision():
            jaxpr, new_constants = jaxprs.rewritten(self.program.jaxpr, replacement)
        new_constants = [np.asarray(constant) for constant in new_constants]
        constants = [*new_constants, *self.constants]
        program = _make_trace(jaxpr, len(constants), self.program.function)
        return Snapshot(
            program, constants, concrete_constants=[*new_constants, *self.concrete_constants]
        )

    def at_inputs(self, y: Float[Array, " N"]) -> "Snapshot":
        """Bind y in f(x, y, ...), and return the function of (x, ...). The work on y is done now.

        XLA does not move work out of loops, so a speed that builds a spline from y would otherwise
        build it, and transpose that, at every Runge-Kutta stage of every step.
        """
        early, late = self.program.split_at_inputs
        return Snapshot(late, jaxprs.evaluate(early, self._current_constants(), y))


def snapshot(name: str, function: Callable[..., Any], *sizes: int) -> Snapshot:
    """Return `function` as it is now, as a `Snapshot`. The arguments are those of `trace`."""
    program, constants = trace(name, function, *sizes)
    # NumPy arrays are copied, since the user may change them in place later.
    constants = [
        np.array(constant) if isinstance(constant, np.ndarray) else constant
        for constant in constants
    ]
    known = [
        concrete(constant) if isinstance(constant, jax.core.Tracer) else constant
        for constant in constants
    ]
    return Snapshot(program, constants, known)


class Traced(eqx.Module):
    """A plain function of y as a runner's `Kernel`. Its status is always 0."""

    constants: list[Any]
    program: Trace = eqx.field(static=True)

    def __call__(self, y: Float[Array, " N"]) -> tuple[Inexact[Array, "..."], Int[Array, ""]]:
        value = jaxprs.evaluate(self.program.jaxpr, self.constants, y)[0]
        return value, jnp.zeros((), jnp.int32)


def as_kernel(f: Callable[..., Any], width: int) -> Traced:
    """Trace `f` as a function of `width` inputs, and check that it reads no input beyond them."""
    program, constants = trace("`f`", f, width)
    for index in jaxprs.literal_indices(program.jaxpr):
        if not -width <= index < width:
            raise ValueError(
                f"`f` reads y[{index}], past the end: y has length {width}, one entry for each "
                "input. Indices start at 0. Correct the index, or add the missing input."
            )
    return Traced(constants, program)

"""A plain function of y, turned into a kernel whose arrays are arguments."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from .checks import full_precision, real_dtype
from .devices import Runner
from .jaxprs import evaluate, literal_indices


@dataclass(frozen=True)
class Program:
    """Equal to any other trace of the same function that reads the same, so they share code."""

    owner: tuple[int, int]
    text: str
    width: int
    function: Any = field(compare=False)  # Keeps the ids in `owner` from being reused.
    jaxpr: Any = field(compare=False)

    @property
    def calls_back(self) -> bool:
        return "_callback[" in self.text


class Traced(eqx.Module):
    """A kernel whose status is always 0."""

    constants: list[Any]
    program: Program = eqx.field(static=True)

    def __call__(self, y: Float[Array, " N"]) -> tuple[Inexact[Array, "..."], Int[Array, ""]]:
        (value,) = evaluate(self.program.jaxpr, self.constants, y)
        return value, jnp.zeros((), jnp.int32)

    def memory(self) -> float:
        """Bytes for one point."""
        facts = _facts(self.program)
        if "memory" not in facts:
            facts["memory"] = Runner(self, self.program.width, 1).memory()
        return facts["memory"]


@functools.lru_cache(maxsize=256)
def _facts(program: Program) -> dict[str, float]:
    """Where what has been measured of a program is kept."""
    return {}


def trace(f: Callable[..., Any], width: int) -> Traced:
    """Trace afresh, as a global that `f` reads may have changed since it was compiled."""

    def inexact(y: Float[Array, " N"]) -> Array:
        with full_precision():
            value = f(y)
        if value is None or isinstance(value, dict | str):
            raise TypeError(f"`f` must return a number or an array, not {type(value).__name__}.")
        value = jnp.asarray(value)
        return value.astype(complex if jnp.iscomplexobj(value) else float)

    try:
        closed = jax.make_jaxpr(inexact)(jax.ShapeDtypeStruct((width,), real_dtype()))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            "`f` cannot be traced by JAX. Write it with `jax.numpy`, not with `numpy` or `math`, "
            "and with `jnp.where` in place of `if`. Wrap other code in `jax.pure_callback`."
        ) from error
    for index in literal_indices(closed.jaxpr):
        if not -width <= index < width:
            raise ValueError(
                f"`f` reads y[{index}], past the end: y has length {width}, one entry for each "
                "input. Indices start at 0. Mend the index, or add the missing input."
            )
    # A bound method is a new object each time it is looked up.
    owner = id(getattr(f, "__self__", f)), id(getattr(f, "__func__", f))
    program = Program(owner, str(closed), width, f, closed.jaxpr)
    return Traced([jnp.asarray(constant) for constant in closed.consts], program)

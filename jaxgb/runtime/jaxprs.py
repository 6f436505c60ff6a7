"""All that jaxgb does with JAX's traced programs, whose interface changes between versions."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import jax
import jax.core
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun
from jaxtyping import Array

_untraced: ContextVar[bool] = ContextVar("untraced", default=False)


@contextlib.contextmanager
def untraced() -> Iterator[None]:
    """A context in which JAX computes now, whatever transforms the caller. No tracer may enter."""
    token = _untraced.set(True)
    try:
        with jax.core.eval_context():
            yield
    finally:
        _untraced.reset(token)


def is_untraced() -> bool:
    return _untraced.get()


def evaluate(jaxpr: Any, constants: list[Any], *arguments: Any) -> list[Array]:
    """Run a traced program on its constants, or on others of their shapes."""
    return jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))(*arguments)


def hoist(function: Callable[[Any], Any], example: Any) -> tuple[Callable[..., Any], list[Array]]:
    """`function` as a function of (constants, argument), and the arrays that it closes over."""
    closed, shape = jax.make_jaxpr(function, return_shape=True)(example)
    tree = jax.tree.structure(shape)

    def converted(constants: list[Array], argument: Any) -> Any:
        return tree.unflatten(evaluate(closed.jaxpr, constants, *jax.tree.leaves(argument)))

    return converted, list(closed.consts)


def bind_second(
    function: Callable[[Array, Array], Array], first: Any, second: Array
) -> Callable[[Array], Array]:
    """`lambda x: function(x, second)`, with all the work that does not read x done now, once.

    `first` has the shape and the type of x.
    """
    closed = jax.make_jaxpr(function)(first, second)
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, jaxpr.invars[1]], [*closed.consts, second], strict=True))
    moving, early, late = {jaxpr.invars[0]}, [], []
    for equation in jaxpr.eqns:
        if equation.effects or not moving.isdisjoint(_variables(equation.invars)):
            moving.update(equation.outvars)
            late.append(equation)
        else:
            early.append(equation)
    read = _variables([v for equation in late for v in equation.invars] + list(jaxpr.outvars))
    shared = [v for v in dict.fromkeys(read) if v not in moving]
    # The names of the arguments and results no longer apply.
    anonymous = jaxpr.debug_info._replace(arg_names=None, result_paths=None)

    def part(inputs: list, equations: list, outputs: Any, **more: Any) -> Any:
        more |= {"constvars": [], "debug_info": anonymous}
        return jaxpr.replace(invars=inputs, eqns=equations, outvars=outputs, **more)

    values = evaluate(part(list(known), early, shared, effects=frozenset()), [], *known.values())
    after = part([*shared, jaxpr.invars[0]], late, jaxpr.outvars)
    return lambda x: evaluate(after, [], *values, x)[0]


def arguments_read(function: Callable[..., Any], *arguments: Any) -> tuple[bool, ...]:
    """Whether the value of `function` may depend on each of its array arguments."""
    jaxpr = jax.make_jaxpr(function)(*arguments).jaxpr
    needed = set(_variables(jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        if needed.intersection(equation.outvars):
            needed.update(_variables(equation.invars))
    return tuple(variable in needed for variable in jaxpr.invars)


def literal_indices(jaxpr: Any) -> list[int]:
    """The k of each y[k] for the first argument y, which JAX would clamp without a word."""
    numbers, found = {}, []
    for equation in jaxpr.eqns:
        name, arguments = equation.primitive.name, equation.invars
        values = [a.val if isinstance(a, Literal) else numbers.get(a) for a in arguments]
        # An index is wrapped round if it is negative, and some versions make an array of it.
        if name in ("select_n", "broadcast_in_dim", "convert_element_type"):
            numbers[equation.outvars[0]] = values[name == "select_n"]
        elif name in ("dynamic_slice", "gather") and arguments[0] is jaxpr.invars[0]:
            found += [] if values[1] is None else np.ravel(values[1]).tolist()
    return found


def contents(jaxpr: Any) -> Iterator[Any]:
    """The name of each operation and each fixed value, in a program and in those that it calls."""
    yield from (atom.val for atom in jaxpr.outvars if isinstance(atom, Literal))
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        yield from (atom.val for atom in equation.invars if isinstance(atom, Literal))
        for inner in jax.tree.leaves(list(equation.params.values())):
            if isinstance(inner, Jaxpr | ClosedJaxpr):
                yield from [
                    *getattr(inner, "consts", ()),
                    *contents(getattr(inner, "jaxpr", inner)),
                ]


def _variables(atoms: Any) -> list:
    return [atom for atom in atoms if not isinstance(atom, Literal)]

"""All that jaxgb does with JAX's traced programs, whose interface changes between versions."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxpr_as_fun
from jaxtyping import Array

Function = TypeVar("Function", bound=Callable[..., Any])

_LIBRARY_PREFIX = "jaxgb"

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
    """Run a program of this module on its constants, or on others of their shapes."""
    return jaxpr_as_fun(ClosedJaxpr(jaxpr, []))(*constants, *arguments)


def _rebuilt(
    jaxpr: Any, inputs: Sequence, equations: Sequence, outputs: Sequence, **more: Any
) -> Any:
    """A program that takes its constants as its first arguments. Versions differ on any others."""
    # The names of the arguments and results no longer apply.
    anonymous = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    parts = {"invars": list(inputs), "eqns": list(equations), "outvars": list(outputs)}
    return jaxpr.replace(constvars=[], debug_info=anonymous, **parts, **more)


def hoist(function: Callable[[Any], Any], example: Any) -> tuple[Callable[..., Any], list[Array]]:
    """`function` as a function of (constants, argument), and the arrays that it closes over."""
    closed, shape = jax.make_jaxpr(function, return_shape=True)(example)
    tree, jaxpr = jax.tree.structure(shape), closed.jaxpr
    jaxpr = _rebuilt(jaxpr, [*jaxpr.constvars, *jaxpr.invars], jaxpr.eqns, jaxpr.outvars)

    def converted(constants: list[Array], argument: Any) -> Any:
        return tree.unflatten(evaluate(jaxpr, constants, *jax.tree.leaves(argument)))

    return converted, list(closed.consts)


def without_literals(closed: Any) -> tuple[Any, list[Any]]:
    """The program with each real or complex literal as one more constant, and all its constants.

    A Python number that a function closes over is traced as a literal. Literals inside a nested
    `jit`, loop or derivative rule stay where they are.
    """
    jaxpr, variables, values = closed.jaxpr, [], []

    def lifted(atom: Any) -> Any:
        aval = atom.aval
        if not isinstance(atom, Literal) or not jnp.issubdtype(aval.dtype, np.inexact):
            return atom
        variables.append(Var(aval))
        values.append(np.asarray(atom.val, aval.dtype))
        return variables[-1]

    def rewritten(equation: Any) -> Any:
        # XLA turns x**2.0 and x**0.5 into a product and a root, if it can see the exponent.
        kept = int(equation.primitive.name == "pow" and _is_half_integer(equation.invars[1]))
        count = len(equation.invars) - kept
        return equation.replace(
            invars=[*map(lifted, equation.invars[:count]), *equation.invars[count:]]
        )

    equations, outputs = list(map(rewritten, jaxpr.eqns)), list(map(lifted, jaxpr.outvars))
    program = _rebuilt(jaxpr, [*jaxpr.constvars, *variables, *jaxpr.invars], equations, outputs)
    return program, [*closed.consts, *values]


def _is_half_integer(atom: Any) -> bool:
    return isinstance(atom, Literal) and bool(np.all(np.real(2 * np.asarray(atom.val)) % 1 == 0))


def split(jaxpr: Any, constants: int) -> tuple[Any, Any]:
    """f(x, y, ...) as two programs: the work that reads only its `constants` and y, and the rest.

    The results of the first are the constants of the second, which takes (x, ...).
    """
    x, y, *others = jaxpr.invars[constants:]
    others = [x, *others]
    moving, early, late = set(others), [], []
    for equation in jaxpr.eqns:
        if equation.effects or not moving.isdisjoint(_variables(equation.invars)):
            moving.update(equation.outvars)
            late.append(equation)
        else:
            early.append(equation)
    read = _variables([v for equation in late for v in equation.invars] + list(jaxpr.outvars))
    shared = [variable for variable in dict.fromkeys(read) if variable not in moving]
    first = _rebuilt(jaxpr, [*jaxpr.invars[:constants], y], early, shared, effects=frozenset())
    return first, _rebuilt(jaxpr, [*shared, *others], late, jaxpr.outvars)


def library_function(function: Function) -> Function:
    """Mark a formula of jaxgb's own that users' functions call, such as a `Profile`'s.

    Its literals stay in the compiled code, and the checks for users' mistakes pass over it.
    """
    function.__name__ = _LIBRARY_PREFIX + function.__name__
    return cast(Function, jax.jit(function))


def library_calls(jaxpr: Any) -> Iterator[str]:
    """The name of each `library_function` that the program calls, at any depth."""
    for equation in jaxpr.eqns:
        if name := _library_name(equation):
            yield name
        else:
            for inner in _inner_programs(equation):
                yield from library_calls(getattr(inner, "jaxpr", inner))


def _library_name(equation: Any) -> str:
    name = str(equation.params.get("name"))
    return name if name.startswith(_LIBRARY_PREFIX) else ""


Replacement = Callable[[str, list], Array | None]


def evaluate_replacing(jaxpr: Any, replacement: Replacement, inputs: Sequence) -> list[Array]:
    """Run a program, but with `replacement(name, arguments)` in place of each `library_function`.

    A call stays if that gives None, or if it is inside anything but a plain `jit`.
    """
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atoms: Sequence) -> list:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        arguments, name = read(equation.invars), _library_name(equation)
        if name and (result := replacement(name, arguments)) is not None:
            results = [result]
        elif not name and equation.primitive.name in ("jit", "pjit"):
            inner = equation.params["jaxpr"]
            results = evaluate_replacing(inner.jaxpr, replacement, [*inner.consts, *arguments])
        else:
            variables = list(dict.fromkeys(_variables(equation.invars)))
            results = evaluate(
                _rebuilt(jaxpr, variables, [equation], equation.outvars), read(variables)
            )
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def rewritten(jaxpr: Any, replacement: Replacement) -> tuple[Any, list[Any]]:
    """The program of `evaluate_replacing`, and the new constants that it takes before the old."""
    shapes = [
        jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype, weak_type=v.aval.weak_type)
        for v in jaxpr.invars
    ]
    traced = jax.make_jaxpr(lambda *inputs: evaluate_replacing(jaxpr, replacement, inputs))
    return without_literals(traced(*shapes))


def users_operations(jaxpr: Any) -> Iterator[str]:
    """The name of each operation that is not inside a `library_function`."""
    for equation in jaxpr.eqns:
        if not _library_name(equation):
            yield equation.primitive.name
            for inner in _inner_programs(equation):
                yield from users_operations(getattr(inner, "jaxpr", inner))


def arguments_read(function: Callable[..., Any], *arguments: Any) -> tuple[bool, ...]:
    """Whether the value of `function` may depend on each of its array arguments."""
    jaxpr = jax.make_jaxpr(function)(*arguments).jaxpr
    needed = set(_variables(jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        if needed.intersection(equation.outvars):
            needed.update(_variables(equation.invars))
    return tuple(variable in needed for variable in jaxpr.invars)


def literal_indices(jaxpr: Any) -> list[int]:
    """The k of each y[k] for the last argument y, which JAX would clamp without a word."""
    numbers, found = {}, []
    for equation in jaxpr.eqns:
        name, arguments = equation.primitive.name, equation.invars
        values = [a.val if isinstance(a, Literal) else numbers.get(a) for a in arguments]
        # An index is wrapped round if it is negative, and some versions make an array of it.
        if name in ("select_n", "broadcast_in_dim", "convert_element_type"):
            numbers[equation.outvars[0]] = values[name == "select_n"]
        elif name in ("dynamic_slice", "gather") and arguments[0] is jaxpr.invars[-1]:
            found += [] if values[1] is None else np.ravel(values[1]).tolist()
    return found


def contents(jaxpr: Any) -> Iterator[Any]:
    """The name of each operation and each fixed value, in a program and in those that it calls."""
    yield from (atom.val for atom in jaxpr.outvars if isinstance(atom, Literal))
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        yield from (atom.val for atom in equation.invars if isinstance(atom, Literal))
        for inner in _inner_programs(equation):
            yield from [*getattr(inner, "consts", ()), *contents(getattr(inner, "jaxpr", inner))]


def _inner_programs(equation: Any) -> list:
    parameters = jax.tree.leaves(list(equation.params.values()))
    return [each for each in parameters if isinstance(each, Jaxpr | ClosedJaxpr)]


def _variables(atoms: Any) -> list:
    return [atom for atom in atoms if not isinstance(atom, Literal)]

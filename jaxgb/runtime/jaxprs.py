"""Reading and rewriting jaxprs, JAX's traced programs.

Their interface changes between versions of JAX, so all use of it is gathered here. The programs
that this module returns have no `constvars`: they take their constants as their first arguments.
An *atom* is an operand of an equation, which is either a variable or a literal.
"""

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

# It starts the name of each `library_function` in a jaxpr.
_LIBRARY_PREFIX = "jaxgb"

_untraced: ContextVar[bool] = ContextVar("untraced", default=False)


@contextlib.contextmanager
def untraced() -> Iterator[None]:
    """Make JAX compute eagerly, whatever transforms the caller. No tracer may be used inside."""
    token = _untraced.set(True)
    try:
        with jax.core.eval_context():
            yield
    finally:
        _untraced.reset(token)


def is_untraced() -> bool:
    """Return whether the caller is inside `untraced`."""
    return _untraced.get()


def evaluate(jaxpr: Any, constants: list[Any], *arguments: Any) -> list[Array]:
    """Run a program of this module on its constants, or on others of their shapes."""
    return jaxpr_as_fun(ClosedJaxpr(jaxpr, []))(*constants, *arguments)


def _rebuilt(
    jaxpr: Any, *, inputs: Sequence, equations: Sequence, outputs: Sequence, **other_fields: Any
) -> Any:
    """Return `jaxpr` with these parts, and without `constvars`, on which JAX's versions differ."""
    # The names of the arguments and results no longer apply.
    debug_info = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    return jaxpr.replace(
        constvars=[],
        debug_info=debug_info,
        invars=list(inputs),
        eqns=list(equations),
        outvars=list(outputs),
        **other_fields,
    )


def hoist(function: Callable[[Any], Any], example: Any) -> tuple[Callable[..., Any], list[Array]]:
    """Turn the arrays that `function` closes over into an explicit argument.

    Args:
        function: A function of one pytree.
        example: An argument with which to trace it.

    Returns:
        The same function as one of (constants, argument), and the present list of constants.
    """
    closed, output_shapes = jax.make_jaxpr(function, return_shape=True)(example)
    output_tree = jax.tree.structure(output_shapes)
    original = closed.jaxpr
    jaxpr = _rebuilt(
        original,
        inputs=[*original.constvars, *original.invars],
        equations=original.eqns,
        outputs=original.outvars,
    )

    def converted(constants: list[Array], argument: Any) -> Any:
        return output_tree.unflatten(evaluate(jaxpr, constants, *jax.tree.leaves(argument)))

    return converted, list(closed.consts)


def without_literals(closed: Any) -> tuple[Any, list[Any]]:
    """Turn each real or complex literal of a closed jaxpr into one more constant.

    A Python number that a function closes over is traced as a literal. Literals inside a nested
    `jit`, loop or derivative rule stay where they are.

    Returns:
        The new program, and all its constants.
    """
    jaxpr = closed.jaxpr
    new_variables = []
    literal_values = []

    def lift(atom: Any) -> Any:
        aval = atom.aval
        if not isinstance(atom, Literal) or not jnp.issubdtype(aval.dtype, np.inexact):
            return atom
        variable = Var(aval)
        new_variables.append(variable)
        literal_values.append(np.asarray(atom.val, aval.dtype))
        return variable

    def lift_operands(equation: Any) -> Any:
        # XLA turns x**2.0 and x**0.5 into a product and a root, if it can see the exponent.
        if equation.primitive.name == "pow" and _is_multiple_of_half(equation.invars[1]):
            base, exponent = equation.invars
            return equation.replace(invars=[lift(base), exponent])
        return equation.replace(invars=[lift(atom) for atom in equation.invars])

    equations = [lift_operands(equation) for equation in jaxpr.eqns]
    outputs = [lift(atom) for atom in jaxpr.outvars]
    inputs = [*jaxpr.constvars, *new_variables, *jaxpr.invars]
    program = _rebuilt(jaxpr, inputs=inputs, equations=equations, outputs=outputs)
    return program, [*closed.consts, *literal_values]


def _is_multiple_of_half(atom: Any) -> bool:
    return isinstance(atom, Literal) and bool(np.all(np.real(2 * np.asarray(atom.val)) % 1 == 0))


def split(jaxpr: Any, num_constants: int) -> tuple[Any, Any]:
    """Split the program of f(x, y, ...) into the work that depends only on y, and the remainder.

    Returns:
        An early program, of the constants and y, and a late one, of (x, ...). The results of the
        early program are the constants of the late one.
    """
    constants = jaxpr.invars[:num_constants]
    x, y, *further_inputs = jaxpr.invars[num_constants:]
    late_inputs = [x, *further_inputs]

    # An equation is late if it has side effects, or reads anything that depends on a late input.
    late_variables = set(late_inputs)
    early_equations = []
    late_equations = []
    for equation in jaxpr.eqns:
        if equation.effects or not late_variables.isdisjoint(_variables(equation.invars)):
            late_variables.update(equation.outvars)
            late_equations.append(equation)
        else:
            early_equations.append(equation)

    late_operands = [atom for equation in late_equations for atom in equation.invars]
    needed = dict.fromkeys(_variables(late_operands + list(jaxpr.outvars)))
    handed_over = [variable for variable in needed if variable not in late_variables]
    early = _rebuilt(
        jaxpr,
        inputs=[*constants, y],
        equations=early_equations,
        outputs=handed_over,
        effects=frozenset(),
    )
    late = _rebuilt(
        jaxpr, inputs=[*handed_over, *late_inputs], equations=late_equations, outputs=jaxpr.outvars
    )
    return early, late


def library_function(function: Function) -> Function:
    """Mark a formula of jaxgb's own that users' functions call, such as a `Profile`'s.

    Its literals stay in the compiled code, and the checks for users' mistakes pass over it.
    """
    function.__name__ = _LIBRARY_PREFIX + function.__name__
    return cast(Function, jax.jit(function))


@library_function
def mark_observable(value: Any) -> Any:
    """Return a copy of an observable's value, and leave this function's name in the trace."""
    return value.copy()


def library_calls(jaxpr: Any) -> Iterator[str]:
    """Yield the name of each `library_function` that the program calls, at any depth."""
    for equation in jaxpr.eqns:
        if name := _library_name(equation):
            yield name
        else:
            for inner in _inner_programs(equation):
                yield from library_calls(_as_open(inner))


def _library_name(equation: Any) -> str:
    """Return the name of the `library_function` that `equation` calls, or "" if there is none."""
    name = str(equation.params.get("name"))
    return name if name.startswith(_LIBRARY_PREFIX) else ""


Replacement = Callable[[str, list], Array | None]
"""Maps the name and the arguments of a `library_function` to a result, or to None to keep it."""


def evaluate_replacing(jaxpr: Any, replacement: Replacement, inputs: Sequence) -> list[Array]:
    """Run a program, but with `replacement(name, arguments)` in place of each `library_function`.

    A call is kept if its replacement is None, or if it is inside anything but a plain `jit`. The
    `inputs` are the program's constants, followed by its arguments.
    """
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atoms: Sequence) -> list:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        arguments = read(equation.invars)
        name = _library_name(equation)
        replaced = replacement(name, arguments) if name else None
        if replaced is not None:
            results = [replaced]
        elif not name and equation.primitive.name in ("jit", "pjit"):
            inner = equation.params["jaxpr"]
            results = evaluate_replacing(inner.jaxpr, replacement, [*inner.consts, *arguments])
        else:
            # Any other equation runs unchanged, as a program by itself.
            operands = list(dict.fromkeys(_variables(equation.invars)))
            program = _rebuilt(
                jaxpr, inputs=operands, equations=[equation], outputs=equation.outvars
            )
            results = evaluate(program, read(operands))
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def rewritten(jaxpr: Any, replacement: Replacement) -> tuple[Any, list[Any]]:
    """Trace `evaluate_replacing` into a new program.

    Returns:
        The program, and the new constants that it takes before those of `jaxpr`.
    """
    avals = [variable.aval for variable in jaxpr.invars]
    shapes = [
        jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type) for aval in avals
    ]
    make_jaxpr = jax.make_jaxpr(lambda *inputs: evaluate_replacing(jaxpr, replacement, inputs))
    return without_literals(make_jaxpr(*shapes))


def users_operations(jaxpr: Any) -> Iterator[str]:
    """Yield the name of each operation that is not inside a `library_function`."""
    for equation in jaxpr.eqns:
        if not _library_name(equation):
            yield equation.primitive.name
            for inner in _inner_programs(equation):
                yield from users_operations(_as_open(inner))


def arguments_read(function: Callable[..., Any], *arguments: Any) -> tuple[bool, ...]:
    """Return whether the value of `function` may depend on each of its array arguments."""
    jaxpr = jax.make_jaxpr(function)(*arguments).jaxpr
    needed = set(_variables(jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        if needed.intersection(equation.outvars):
            needed.update(_variables(equation.invars))
    return tuple(variable in needed for variable in jaxpr.invars)


def literal_indices(jaxpr: Any) -> list[int]:
    """Return each literal k for which the program reads y[k], where y is its last argument.

    JAX silently clamps an index that is out of range, so the caller has to check these.
    """
    # The literal from which a variable was made, where there is one.
    literal_of = {}
    indices = []
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        operands = equation.invars
        literals = [
            atom.val if isinstance(atom, Literal) else literal_of.get(atom) for atom in operands
        ]
        if name == "select_n":
            # JAX wraps a negative index round, by select_n(k < 0, k, k + length).
            literal_of[equation.outvars[0]] = literals[1]
        elif name in ("broadcast_in_dim", "convert_element_type"):
            # Some versions of JAX make an array of the index.
            literal_of[equation.outvars[0]] = literals[0]
        elif name in ("dynamic_slice", "gather") and operands[0] is jaxpr.invars[-1]:
            index = literals[1]
            if index is not None:
                indices += np.ravel(index).tolist()
    return indices


def contents(jaxpr: Any) -> Iterator[Any]:
    """Yield each operation's name and each fixed value, in a program and in those that it calls."""
    yield from (atom.val for atom in jaxpr.outvars if isinstance(atom, Literal))
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        yield from (atom.val for atom in equation.invars if isinstance(atom, Literal))
        for inner in _inner_programs(equation):
            yield from getattr(inner, "consts", ())
            yield from contents(_as_open(inner))


def _inner_programs(equation: Any) -> list:
    """Return the programs among an equation's parameters, such as the body of a loop."""
    parameters = jax.tree.leaves(list(equation.params.values()))
    return [parameter for parameter in parameters if isinstance(parameter, Jaxpr | ClosedJaxpr)]


def _as_open(program: Any) -> Any:
    """Return the `Jaxpr` inside a `ClosedJaxpr`, or a `Jaxpr` itself."""
    return getattr(program, "jaxpr", program)


def _variables(atoms: Any) -> list:
    return [atom for atom in atoms if not isinstance(atom, Literal)]

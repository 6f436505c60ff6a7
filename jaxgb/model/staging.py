"""A function of (x, y) as a function of x alone, with the work on y done once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.core
from jax.extend.core import Literal
from jaxtyping import Array, Float

from .problem import PointFunction, scalar


def at_inputs(
    function: PointFunction, y: Float[Array, " N"], dim: int
) -> Callable[[Float[Array, " n"]], Float[Array, ""]]:
    """`lambda x: function(x, y)`, for use inside a loop.

    XLA does not move work out of loops, so a speed that builds a spline from y would build it, and
    transpose that, at every stage of every step.
    """
    point = jax.ShapeDtypeStruct((dim,), y.dtype)
    closed = jax.make_jaxpr(lambda x, y: scalar(function, x, y))(point, y)
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, jaxpr.invars[1]], [*closed.consts, y], strict=True))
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
        return jaxpr.replace(
            constvars=[],
            invars=inputs,
            eqns=equations,
            outvars=outputs,
            debug_info=anonymous,
            **more,
        )

    before = part(list(known), early, shared, effects=frozenset())
    values = jax.core.eval_jaxpr(before, [], *known.values())
    after = part([*shared, jaxpr.invars[0]], late, jaxpr.outvars)
    return lambda x: jax.core.eval_jaxpr(after, [], *values, x)[0]


def _variables(atoms: Any) -> list:
    return [atom for atom in atoms if not isinstance(atom, Literal)]

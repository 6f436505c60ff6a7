"""What jaxgb assumes of JAX's traced programs. These fail first when a new JAX changes them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgb.runtime import jaxprs
from jaxgb.runtime.tracing import snapshot

pytestmark = pytest.mark.core


def test_untraced_work_has_values_under_jit():
    @jax.jit
    def f(x):
        with jaxprs.untraced():
            total = float(jnp.sum(jnp.arange(4.0)))
        return x * total

    assert f(2.0) == 12


def test_hoisted_constants_can_be_replaced_and_differentiated():
    def f(scale):
        function, constants = jaxprs.hoist(lambda x: [scale * x[0]], [jnp.ones(2)])
        return function([3 * c for c in constants], [jnp.array([1.0, 2.0])])[0].sum()

    assert jax.value_and_grad(f)(2.0) == (18, 9)


def test_binding_leaves_only_the_work_on_the_first_argument():
    bound = snapshot("", lambda x, y: x * jnp.sin(y), 1, 1).at_inputs(jnp.array([0.5]))
    assert bound(jnp.array([2.0])).item() == pytest.approx(2 * np.sin(0.5))
    assert bound.program.operations == {"mul"}


def gaussian(height, width, centre, power=2.0):
    return snapshot("", lambda x: height * jnp.exp(-(abs(x - centre) ** power) / width), 1)


def test_functions_that_differ_only_in_their_numbers_are_one_program_with_other_leaves():
    one, other = gaussian(1.0, 3, np.array([0.5])), gaussian(-2.5, 7, np.array([0.0]))
    assert jax.tree.structure(one) == jax.tree.structure(other) and one != other
    assert one == gaussian(1.0, 3, np.array([0.5]))
    rebuilt = jax.tree.structure(one).unflatten(jax.tree.leaves(other))
    assert rebuilt(jnp.ones(1)).item() == pytest.approx(-2.5 * np.exp(-1 / 7))


def test_an_exponent_is_data_unless_the_compiler_can_simplify_it():
    def program(power):
        return gaussian(1.0, 1, 0.0, power).program

    assert program(1.3) == program(1.7) != program(2.0) != program(0.5)


def test_the_numbers_in_a_users_own_jit_still_tell_functions_apart():
    def scaled(factor):
        return snapshot("", jax.jit(lambda x: factor * x), 1)

    assert scaled(2.0) != scaled(3.0) and scaled(2.0) == scaled(2.0)


def test_a_function_with_arrays_and_numbers_is_split_too():
    table = np.array([1.0, 4.0])
    function = snapshot("", lambda x, y, f: jnp.sum(table * x) * (y[0] + 2.5) / f[0], 2, 1, 1)
    bound = jax.jit(lambda function, y: function.at_inputs(y))(function, jnp.array([0.5]))
    assert bound(jnp.ones(2), jnp.array([2.0])) == 7.5


def test_arguments_that_do_not_reach_the_value_are_found():
    assert jaxprs.arguments_read(lambda x, y: (jnp.sin(x), 2 * y)[1], 1.0, 1.0) == (False, True)


def test_an_index_past_the_end_is_found():
    assert 5 in jaxprs.literal_indices(jax.make_jaxpr(lambda y: y[0] + y[5])(jnp.ones(2)).jaxpr)

"""What jaxgb assumes of JAX's traced programs. These fail first when a new JAX changes them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgb.runtime import jaxprs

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
    bound = jaxprs.bind_second(lambda x, y: x * jnp.sin(y), jnp.ones(()), jnp.array(0.5))
    assert bound(2.0) == pytest.approx(2 * np.sin(0.5))
    assert "sin" not in str(jax.make_jaxpr(bound)(2.0))


def test_arguments_that_do_not_reach_the_value_are_found():
    assert jaxprs.arguments_read(lambda x, y: (jnp.sin(x), 2 * y)[1], 1.0, 1.0) == (False, True)


def test_an_index_past_the_end_is_found():
    assert 5 in jaxprs.literal_indices(jax.make_jaxpr(lambda y: y[0] + y[5])(jnp.ones(2)).jaxpr)

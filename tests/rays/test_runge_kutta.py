import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxgb.rays.runge_kutta import dopri8_step


def rate(state):
    return jnp.sin(state[::-1]) - 0.3 * state**2


@jax.jit
def both_steps(state, length):
    solver, term = diffrax.Dopri8(), diffrax.ODETerm(lambda t, x, args: rate(x))
    start = solver.init(term, 0.0, length, state, None)
    theirs = solver.step(term, 0.0, length, state, None, start, False)[:2]
    return dopri8_step(rate, state, length), theirs


@given(seed=st.integers(0, 2**31), length=st.floats(0.01, 1))
def test_a_step_and_its_error_are_those_of_diffrax(seed, length):
    state = np.random.default_rng(seed).uniform(-1, 1, (4, 8))
    np.testing.assert_allclose(*both_steps(state, length), rtol=0, atol=1e-14)


def test_a_constant_rate_has_no_error_at_all():
    _, error = dopri8_step(lambda state: jnp.full_like(state, 1.7), jnp.ones((2, 8)), 3.0)
    assert not error.any()

"""Stages on the host, against the same functions called and differentiated inline."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxgb.numerics import intervals
from jaxgb.runtime import jets
from jaxgb.runtime.engines import INLINE, HostEngine, on_host, stage
from jaxgb.runtime.programs import in_threads

pytestmark = pytest.mark.core


@stage("", block=8)
def wave(y, x):
    return jnp.exp(1j * y[0] * x) * y[1], 2 * x, x > 0


@stage("", block=4, in_turn=True)
def intensity(u):
    return u.real**2 + u.imag


def pipeline(engine, y, x):
    """Stages, with indexing and products between them."""
    u, doubled, _ = engine.map(wave, (y,), x)
    u = jets.cumulative_product(u[::-1]) * doubled - 1
    rows = engine.each(lambda shift: engine.map(intensity, (), u + shift), np.arange(3.0))
    return engine.add_up(lambda k: (rows[k], k), np.arange(3), rows[0])[0]


@given(st.integers(1, 20), st.floats(0.5, 1.2))
def test_any_count_of_items_has_the_inline_value(count, size):
    y, x = np.array([0.7, size]), np.linspace(-1, 2, count)
    u = np.cumprod((np.exp(0.7j * x) * size)[::-1]) * 2 * x - 1
    expected = sum((u.real + shift) ** 2 + u.imag for shift in range(3))
    np.testing.assert_allclose(on_host(lambda engine: pipeline(engine, y, x)), expected, atol=1e-9)


def test_jets_carry_the_jacobian_and_the_hessian():
    y, x = np.array([0.7, 1.1]), np.linspace(-1, 2, 11)
    jet = jets.seed(y, 2)
    found = jets.as_nested_pairs(on_host(lambda engine: pipeline(engine, jet, x)), jet)
    (value, slopes), (again, curvatures) = found

    def inline(y):
        return pipeline(INLINE, y, jnp.asarray(x))

    np.testing.assert_allclose(value, jax.jit(inline)(y))
    np.testing.assert_allclose(slopes.T, jax.jit(jax.jacfwd(inline))(y))
    np.testing.assert_allclose(again, slopes)
    np.testing.assert_allclose(curvatures.T, jax.jit(jax.hessian(inline))(y))


def test_what_does_not_depend_on_y_stays_a_plain_array():
    y = jets.seed(np.array([0.7, 1.1]), 1)
    results = on_host(lambda engine: engine.map(wave, (y,), np.ones(3)))
    assert list(map(jets.is_jet, results)) == [True, False, False]


def test_every_stage_starts_to_compile_before_the_first_has_run():
    events = []
    first, second = (stage("")(lambda x, k=k: events.append(k) or x + k) for k in (1, 2))

    def work(engine):
        x = engine.run(first, np.ones(()))
        events.extend([] if engine.is_rehearsal else ["ran"])
        return engine.run(second, x)

    assert HostEngine(work).result() == 4 and events == [1, 2, "ran"]


@pytest.mark.parametrize("count", [0, 1, 31, 32, 255, 256, 700])
def test_a_padded_table_has_the_rows_of_a_sorted_search(count):
    edges = np.sort(np.random.default_rng(count).normal(size=count))
    x = np.r_[edges[:50], np.linspace(-5, 5, 101)]
    found = jax.jit(intervals.row_at)(intervals.padded_edges(edges), x)
    np.testing.assert_array_equal(found, np.searchsorted(edges, x, "right"))


def test_threads_stop_at_an_error_and_raise_that_of_the_first_item():
    done = []

    def work(k):
        time.sleep(0.05 * (k == 2))
        if k in (2, 3):
            raise ValueError(f"item {k}")
        done.append(k)

    with pytest.raises(ValueError, match="item 2"):
        in_threads(work, range(1000), 2)
    assert len(done) < 100

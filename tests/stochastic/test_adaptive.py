import integrands
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxgb.model.distributions import LogNormal, Normal, Uniform
from jaxgb.runtime.batches import EvaluationError
from jaxgb.runtime.checks import AccuracyWarning
from jaxgb.stochastic.adaptive import collocate_adaptive

CENTRED = Uniform(-1, 1)
DECAY = 1 / np.arange(1, 13) ** 3


def test_two_pulses_within_800_points():
    result = collocate_adaptive(integrands.two_pulses(1 / 80), integrands.PULSES_INPUTS, tol=1e-6)
    # From an independent NumPy code, on the 6,993 points of level 6.
    assert abs(result.mean - 0.16047293) < result.error_estimate <= 1e-6 * result.mean
    assert result.std == pytest.approx(0.033585, abs=1e-6)
    assert result.converged and result.evaluations <= 800


@pytest.mark.parametrize(
    ("f", "width", "mean"),
    [
        (lambda y: jnp.prod(y**2), 2, 1 / 9),
        (lambda y: jnp.prod(y**2), 3, 1 / 27),
        (lambda y: y[0] ** 2 * y[7] ** 2 + jnp.exp(y[2]), 8, 1 / 9 + np.sinh(1)),
        (lambda y: jnp.prod(jnp.sin(2 * y) ** 2), 2, (0.5 - np.sin(4) / 8) ** 2),
    ],
)
def test_vanishing_surpluses_do_not_stop_it(f, width, mean):
    assert collocate_adaptive(f, [CENTRED] * width, tol=1e-8).mean == pytest.approx(mean, rel=1e-8)


def test_parts_with_no_mean_are_resolved_too():
    result = collocate_adaptive(integrands.ishigami, integrands.ISHIGAMI_INPUTS, tol=1e-6)
    np.testing.assert_allclose(result.sobol().total, integrands.ISHIGAMI_TOTAL, atol=1e-5)
    offset = collocate_adaptive(lambda y: 1e3 + jnp.sin(5 * y[0]), CENTRED, tol=1e-6)
    assert offset.variance == pytest.approx(0.5 - np.sin(10) / 20, rel=1e-5)


@pytest.mark.parametrize(
    ("f", "inputs", "nodes", "mean"),
    [
        (lambda y: jnp.exp(DECAY @ y), [CENTRED] * 12, None, np.prod(np.sinh(DECAY) / DECAY)),
        (lambda y: jnp.exp(1j * y.sum()), [Normal(1, 0.5)] * 2, "gauss", np.exp(2j - 0.25)),
        (lambda y: y[0] * y[1], [LogNormal(0, 1), stats.gamma(3)], None, 3 * np.exp(0.5)),
        (
            lambda y: 1 / (1 + y @ y / 4),
            Normal(0, 1),
            None,
            (2 * np.pi) ** 0.5 * special.erfcx(2**0.5),
        ),
        (
            lambda y: jnp.exp(y) * np.array([1e3, 1e-3]),
            [CENTRED] * 2,
            "leja",
            np.sinh(1) * np.array([1e3, 1e-3]),
        ),
        (lambda y: 2, [], None, 2),
    ],
)
def test_tolerance_and_estimate_hold(f, inputs, nodes, mean):
    result = collocate_adaptive(f, inputs, tol=1e-5, nodes=nodes)
    assert np.all(abs(result.mean - mean) <= result.error_estimate)
    assert np.all(result.error_estimate <= 1.001e-5 * np.maximum(abs(result.mean), result.std))


def test_a_budget_is_kept_and_no_point_repeated():
    seen = []

    def record(y):
        seen.append(tuple(np.asarray(y)))
        return np.exp(np.sum(seen[-1]))

    def f(y):
        return jax.pure_callback(record, jnp.zeros(()), y, vmap_method="sequential")

    result = collocate_adaptive(f, [CENTRED] * 3, budget=100)
    assert 85 < len(seen) == len(set(seen)) == result.evaluations <= 100
    assert abs(result.mean - np.sinh(1) ** 3) < result.error_estimate and result.converged is None


def test_a_missed_tolerance_is_said():
    with pytest.warns(AccuracyWarning, match="Raise `budget`"):
        result = collocate_adaptive(lambda y: jnp.abs(y[0] - 0.3), CENTRED, tol=1e-9, budget=200)
    assert result.converged is False and "not reached" in repr(result)
    with pytest.warns(AccuracyWarning, match="finest rule"):
        collocate_adaptive(lambda y: jnp.abs(y[0] - 0.3), Normal(0, 1), tol=1e-9)


def test_a_late_nan_keeps_all_earlier_rounds():
    with pytest.raises(EvaluationError) as caught:
        collocate_adaptive(lambda y: jnp.sqrt(y[0] + 5), Normal(0, 1), tol=1e-12)
    points, values = caught.value.points[:, 0], caught.value.values
    assert 0 in points and np.array_equal(np.isnan(values), points < -5)


def test_single_precision():
    with jax.enable_x64(False):
        result = collocate_adaptive(lambda y: jnp.exp(y.sum()), [CENTRED] * 3, tol=1e-6)
        assert result.mean == pytest.approx(np.sinh(1) ** 3, rel=1e-6)
        with pytest.raises(ValueError, match="jax_enable_x64"):
            collocate_adaptive(jnp.sum, CENTRED, tol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give `tol`"),
        ({"tol": 0}, "positive"),
        ({"budget": 5}, "at least 11"),
        ({"tol": 1e-3, "nodes": "leja", "growth": "linear"}, 'growth="odd"'),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        collocate_adaptive(jnp.sum, CENTRED, **options)

"""`RandomField` against the covariance that it expands."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxgb as gb


def modes(field, x):
    """√λₖ·φₖ at the points."""
    return jax.jit(jax.jacfwd(lambda y: jnp.log(field(x, y))))(np.zeros(len(field.inputs)))


@pytest.mark.parametrize(
    "bounds, length, terms",
    [([(0, 30e3)], 4e3, 20), ([(-1, 2), (0, 1)], (1.5, 0.6), 50), ([(0, 1)] * 3, 2.0, 50)],
)
def test_the_covariance_is_the_one_asked_for(bounds, length, terms):
    field = gb.RandomField(1500, bounds, std=0.02, correlation_length=length, terms=terms)
    x = np.random.default_rng(0).uniform(*np.transpose(bounds), (30, len(bounds)))
    exact = 0.02**2 * np.exp(-(((x[:, None] - x[None]) / length) ** 2).sum(-1) / 2)
    found = np.asarray(modes(field, x))
    np.testing.assert_allclose(found @ found.T, exact, atol=1e-4 * 0.02**2)
    assert field.captured == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    "covariance, bounds, length, terms, atol",
    [
        ("exponential", [(0, 30e3)], 4e3, 300, 0.02),
        ("exponential", [(-1, 2), (0, 1)], (3, 1.2), 2000, 0.03),
        ("matern32", [(-1, 2), (0, 1)], (1.5, 0.6), 500, 3e-3),
        ("matern32", [(0, 1)] * 3, 1.0, 400, 0.02),
    ],
)
def test_a_rough_covariance_is_the_one_asked_for(covariance, bounds, length, terms, atol):
    options = {"correlation_length": length, "terms": terms, "covariance": covariance}
    field = gb.RandomField(1500, bounds, std=0.5, **options)
    x = np.random.default_rng(0).uniform(*np.transpose(bounds), (30, len(bounds)))
    x[0], x[1] = np.transpose(bounds)
    r = np.linalg.norm((x[:, None] - x[None]) / np.reshape(length, (1, 1, -1)), axis=-1)
    exact = np.exp(-r) if covariance == "exponential" else (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)
    found = np.asarray(modes(field, x)) / 0.5
    np.testing.assert_allclose(found @ found.T, exact, atol=atol)
    assert (
        1 - atol < field.captured <= 1
        and (np.diff(field.eigenvalues) < 1e-5 * field.eigenvalues[1:]).all()
    )


def test_a_field_too_large_for_memory_is_refused_at_once():
    with pytest.raises(MemoryError, match="1,000,000 terms needs about"):
        gb.RandomField(
            1, [(0, 1)] * 2, std=0.1, correlation_length=0.1, terms=10**6, covariance="matern32"
        )


def test_the_modes_are_the_leading_eigenfunctions():
    field = gb.RandomField(1, [(0, 3), (0, 2)], std=0.1, correlation_length=0.8, terms=12)
    x = gb.Grid([(0.05, 2.95), (0.05, 1.95)], (30, 20)).points.reshape(-1, 2)
    covariance = 0.01 * np.exp(-((x[:, None] - x[None]) ** 2).sum(-1) / (2 * 0.8**2))
    # The midpoint rule, on cells of area 0.01.
    exact = np.linalg.eigvalsh(0.01 * covariance)[::-1]
    np.testing.assert_allclose(field.eigenvalues, exact[:12], rtol=0.02)
    found = np.asarray(modes(field, x))
    gram = 0.01 * found.T @ found
    np.testing.assert_allclose(gram, np.diag(exact[:12]), atol=2e-3 * exact[0])
    assert field.captured == pytest.approx(exact[:12].sum() / exact.sum(), abs=1e-3)
    assert "12 Karhunen-Loève terms" in repr(field)


@given(st.integers(0, 10**6))
def test_it_is_positive_and_fades_to_the_background(seed):
    background = gb.GriddedSpeed([1, 2, 3], spacing=1, origin=0)
    field = gb.RandomField(background, (0, 2), std=0.5, correlation_length=0.4, terms=10)
    y, x = 10 * np.random.default_rng(seed).normal(size=10), np.linspace(-3, 5, 50)
    assert (field(x, y) > 0).all()
    np.testing.assert_allclose(field(x, 0 * y), background(x))
    np.testing.assert_allclose(field([-9, 11], y), [1, 3])


def test_more_terms_than_the_precision_holds_are_harmless():
    with jax.enable_x64(False):
        field = gb.RandomField(1, (0, 1), std=0.1, correlation_length=2, terms=30)
        variance = np.sum(np.asarray(modes(field, np.linspace(0, 1, 9))) ** 2, 1)
    np.testing.assert_allclose(variance, 0.01, rtol=1e-4)


def test_the_statistics_of_a_pulse_in_a_nearly_uniform_random_medium():
    field = gb.RandomField(1, (-2, 4), std=0.03, correlation_length=300, terms=10)
    pulse = gb.Wave(
        lambda x, y: jnp.exp(-5 * x[0] ** 2), lambda x, y: x[0], support=(-2, 2), direction=1
    )
    window = gb.Bump(2.3, 1)
    problem = gb.Problem(field, pulse, field.inputs)
    Q = gb.qoi(problem, window, time=2, eps=1 / 40, method=gb.Rays())
    stats = gb.collocate(Q, gb.SparseGrid(field.inputs, 3))
    # With so long a correlation, the pulse moves at one lognormal speed.
    (z, weights), (x, step) = (
        np.polynomial.hermite_e.hermegauss(12),
        np.linspace(-2, 2, 801, retstep=True),
    )
    shifted = x[None] + 2 * np.exp(0.03 * z)[:, None]
    values = np.asarray(window(shifted[..., None])) @ np.exp(-10 * x**2) * step
    mean = np.average(values, weights=weights)
    assert stats.mean == pytest.approx(mean, rel=1e-4)
    assert stats.variance == pytest.approx(
        np.average((values - mean) ** 2, weights=weights), rel=0.01
    )


def test_bad_arguments_name_their_cause():
    options = {"std": 0.1, "correlation_length": 1, "terms": 10}
    with pytest.warns(gb.AccuracyWarning, match="10 terms hold only"):
        field = gb.RandomField(1, [(0, 20)] * 2, **options)
    with pytest.raises(ValueError, match="own slice"):
        field([0, 0], np.zeros(12))
    with pytest.raises(ValueError, match="correlation lengths wide"):
        gb.RandomField(1, (0, 30e3), **options)
    with pytest.raises(ValueError, match="relative"):
        gb.RandomField(1500, (0, 1), **(options | {"std": 15}))
    with pytest.raises(ValueError, match="background"):
        gb.RandomField(lambda x, y: 1, (0, 1), **options)

import copy
import pickle

import integrands
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from jaxgb.model.distributions import Beta, LogNormal, Normal, Uniform
from jaxgb.runtime.batches import EvaluationError
from jaxgb.runtime.checks import AccuracyWarning
from jaxgb.stochastic.collocation import collocate, multifidelity
from jaxgb.stochastic.grid import SparseGrid

CENTRED = Uniform(-1, 1)


def exponential(y):
    return jnp.exp(y[0] + y[1] / 2)


EXPONENTIAL_MEAN = np.sinh(1) * 2 * np.sinh(0.5)


def test_variance_is_the_interpolants():
    result = collocate(lambda y: y @ y, SparseGrid([CENTRED] * 5, 1))
    assert (result.mean, result.variance) == pytest.approx((5 / 3, 4 / 9), rel=1e-13)
    assert isinstance(result.mean, float) and isinstance(result.error_estimate, float)


def test_a_large_mean_does_not_swamp_the_variance():
    result = collocate(lambda y: y[0], SparseGrid(Normal(1e6, 0.1), 3))
    assert result.std == pytest.approx(0.1, rel=1e-8)


@pytest.mark.parametrize("nodes", ["clenshaw_curtis", "gauss", "leja"])
def test_gradient_on_and_beside_a_node(nodes):
    grid = SparseGrid([CENTRED] * 2, 2, nodes=nodes)
    gradient = jax.jit(jax.vmap(jax.grad(collocate(lambda y: y[0] + 2 * y[1], grid))))
    points = np.concatenate([grid.points, grid.points + 1e-15])
    np.testing.assert_allclose(gradient(points), np.tile([1, 2], (len(points), 1)), rtol=1e-13)


def test_mixed_inputs_and_a_complex_array():
    def f(y):
        z = y[0] ** 2 * y[1] + 1j * jnp.log(y[2]) * y[3]
        return jnp.array([[z, 2 * z, 1], [y[0], y[3] ** 2, 0]])

    inputs = [Beta(2, 3, 1, 2), Normal(1, 2), LogNormal(0.3, 0.5), stats.gamma(3)]
    result, y = collocate(f, SparseGrid(inputs, 3)), jnp.array([1.2, 0.3, 2.0, 1.5])
    np.testing.assert_allclose(result.mean, [[2 + 0.9j, 4 + 1.8j, 1], [1.4, 12, 0]], atol=1e-10)
    np.testing.assert_allclose(result.variance[1], [0.04, 360 - 144, 0], atol=1e-9)
    np.testing.assert_allclose(result(y), jax.jit(f)(y), atol=1e-10)
    np.testing.assert_allclose(result(np.tile(y, (4, 5, 1)))[3, 4], result(y), atol=1e-10)
    second = [jax.jit(jax.hessian(lambda y, g=g: jnp.abs(g(y)[0, 0])))(y) for g in (result, f)]
    np.testing.assert_allclose(*second, atol=1e-9)
    assert result.sobol().first.shape == (4, 2, 3)
    data = result.to_xarray(["row", "column"])
    assert data["sobol_total"].sel(input="y0")[1, 0] == pytest.approx(1)
    assert "mean" in repr(result) and "<table>" in result._repr_html_()
    assert "of the grid alone" in repr(result) and "`model_error`" in repr(result)
    with pytest.raises(TypeError, match="complex f has no quantiles"):
        result.quantile(0.5)


def test_a_heavy_tailed_input_is_interpolated_in_its_normal_score():
    result = collocate(lambda y: jnp.log(y[0]), SparseGrid(stats.lognorm(0.5, loc=1), 14))
    assert jax.jit(jax.value_and_grad(result))(2.5) == pytest.approx((np.log(2.5), 0.4), rel=1e-5)


@settings(max_examples=6)
@given(st.integers(0, 2**32 - 1), st.sampled_from(["clenshaw_curtis", "gauss", "leja"]))
def test_chaos_coefficients_of_a_random_polynomial(seed, nodes):
    table = np.triu(np.random.default_rng(seed).normal(size=(4, 4)))[:, ::-1]

    def f(y):
        p = jnp.stack(
            [y**0, 3**0.5 * y, 5**0.5 * (3 * y**2 - 1) / 2, 7**0.5 * (5 * y**3 - 3 * y) / 2]
        )
        return p[:, 0] @ table @ p[:, 1]

    result, found = collocate(f, SparseGrid([CENTRED] * 2, 3, nodes=nodes)), np.zeros((9, 9))
    found[*result.degrees.T] = result.coefficients
    np.testing.assert_allclose(found, np.pad(table, (0, 5)), atol=1e-12)


def test_ishigami_sobol_indices():
    result = collocate(integrands.ishigami, SparseGrid(integrands.ISHIGAMI_INPUTS, 6))
    indices = result.sobol()
    assert result.variance == pytest.approx(integrands.ISHIGAMI_VARIANCE, rel=1e-4)
    np.testing.assert_allclose(indices.first, integrands.ISHIGAMI_FIRST, atol=1e-4)
    np.testing.assert_allclose(indices.total, integrands.ISHIGAMI_TOTAL, atol=1e-4)
    for first in (
        indices.first,
        pickle.loads(pickle.dumps(indices)).first,
        copy.deepcopy(indices).first,
    ):
        assert first["b"] == first[1] == dict(first)["b"] == dict(first.items())["b"]
    assert "a" in indices.first and type(indices.total - indices.first) is np.ndarray
    with pytest.raises(KeyError, match="the inputs are"):
        indices.first["d"]


def test_quantiles_and_moments():
    result = collocate(lambda y: jnp.exp(y.sum()), SparseGrid([Normal(0, 0.2)] * 2, 9))
    law, p = stats.lognorm(0.08**0.5), [0.05, 0.5, 0.95]
    np.testing.assert_allclose(result.quantile(p), law.ppf(p), rtol=1e-3)
    np.testing.assert_allclose([result.skewness, result.kurtosis - 3], law.stats("sk"), rtol=1e-7)
    with pytest.warns(AccuracyWarning, match="so small a tail"):
        result.quantile(1e-6)
    sampled = collocate(jnp.sum, SparseGrid([CENTRED] * 12, 1))
    assert sampled.kurtosis == pytest.approx(3 - 1.2 / 12, rel=1e-2)


@pytest.mark.parametrize("index_set", ["total_degree", "hyperbolic_cross", "full_tensor"])
@pytest.mark.parametrize("nodes", ["clenshaw_curtis", "gauss", "leja", ["gauss", "leja"]])
def test_error_estimate_is_an_upper_bound_and_free_if_nested(nodes, index_set):
    for level in range(2, 6):
        grid = SparseGrid([CENTRED] * 2, level, nodes=nodes, index_set=index_set)
        result = collocate(exponential, grid)
        assert abs(result.mean - EXPONENTIAL_MEAN) <= result.error_estimate + 1e-15
        assert "gauss" in nodes or result.evaluations == len(grid)
    assert result.error_estimate < (0.3 if index_set == "hyperbolic_cross" else 0.03)


@pytest.mark.parametrize(
    "options", [{"level": 0}, {"level": 1, "nodes": "leja"}, {"level": 3, "anisotropy": [1, 4]}]
)
def test_no_comparison_gives_no_estimate(options):
    result = collocate(exponential, SparseGrid([CENTRED] * 2, **options))
    assert result.error_estimate == np.inf
    assert "no error estimate" in repr(result) and "y1" in repr(result)


def test_no_inputs():
    result = collocate(lambda y: jnp.array([2.0, 3.0]), SparseGrid([], 2))
    assert result.mean.tolist() == result([]).tolist() == result.quantile(0.3).tolist() == [2, 3]
    assert not result.variance.any() and not result.skewness.any()
    assert result.evaluations == 1 and result.error_estimate.max() < 1e-14
    assert result.to_xarray()["sobol_first"].shape == (0, 2) and repr(result.sobol())


def test_nan_names_its_point_and_keeps_the_rest():
    grid = SparseGrid([CENTRED], 2)
    with pytest.raises(EvaluationError, match=r"y = \[-1.0\]") as caught:
        collocate(lambda y: jnp.sqrt(y[0] + 0.9), grid)
    good = caught.value.points[:, 0] > -0.9
    assert good.sum() == 4
    np.testing.assert_allclose(caught.value.values[good] ** 2, caught.value.points[good, 0] + 0.9)


def test_calls_are_checked():
    result = collocate(exponential, SparseGrid({"a": CENTRED, "b": CENTRED}, 2))
    assert result({"b": 1, "a": 0}) == result([0, 1]) == pytest.approx(np.exp(0.5))
    with pytest.raises(ValueError, match="length 2"):
        result([0.0])
    with pytest.warns(AccuracyWarning, match="b = 3 lies outside"):
        result([0, 3])
    with pytest.raises(TypeError, match="must be a `SparseGrid"):
        collocate(exponential, [CENTRED])


def test_single_precision():
    with jax.enable_x64(False):
        grid = SparseGrid([CENTRED] * 2, 5)
        result = collocate(exponential, grid)
        assert grid.points.dtype == grid.weights.dtype == np.float64
        assert abs(result.mean - EXPONENTIAL_MEAN) <= result.error_estimate < 1e-5
        np.testing.assert_allclose(jax.jit(jax.grad(result))(np.zeros(2)), [1, 0.5], rtol=1e-4)
        assert result.quantile(0.5) == pytest.approx(1, rel=1e-3)
        with pytest.warns(AccuracyWarning, match="jax_enable_x64"):
            collocate(lambda y: y[0], SparseGrid(Normal(1e6, 0.1), 2))


def test_multifidelity_needs_few_exact_values(tmp_path):
    def cheap(y):
        return exponential(y) + 0.1 * y[0] ** 2 + 0.01 * jnp.cos(y[1])

    def better(y):
        return exponential(y) + 0.01 * jnp.cos(y[1])

    grids = [SparseGrid([CENTRED] * 2, level) for level in (5, 2, 1)]
    models = list(zip([cheap, better, exponential], grids, strict=True))
    result = multifidelity(models, store=tmp_path / "runs.db")
    assert result.evaluations_per_function == (145, 13, 5) and result.evaluations == 163
    assert abs(result.mean - EXPONENTIAL_MEAN) < min(1e-4, result.error_estimate)
    assert result([0.3, 0.4]) == pytest.approx(np.exp(0.5), abs=1e-4)
    assert {path.name for path in tmp_path.glob("*.db")} == {f"runs.{k}.db" for k in range(3)}
    with pytest.raises(ValueError, match="share their inputs"):
        multifidelity([models[0], (exponential, SparseGrid([Uniform(0, 1)] * 2, 1))])
    with pytest.raises(ValueError, match="one shape"):
        multifidelity([models[0], (jnp.sin, grids[2])])
    with pytest.raises(TypeError, match="pairs"):
        multifidelity(models[0])

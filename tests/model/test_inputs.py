"""Fixed, correlated and new-style inputs, through every study."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from cases import blurred_pulse, integral, packet

import jaxgb as gb

pytestmark = pytest.mark.core

MEAN, COVARIANCE = np.array([1.0, 2.0]), np.array([[1, 0.5], [0.5, 2]])
JOINT = scipy.stats.multivariate_normal(MEAN, COVARIANCE)
UNIT = gb.Uniform(0, 1)


@pytest.mark.parametrize("index_set", ["total_degree", "hyperbolic_cross", "full_tensor"])
@pytest.mark.parametrize("nodes", [None, "gauss", "leja"])
def test_a_number_holds_its_input_and_adds_no_points(index_set, nodes):
    def study(inputs, f):
        return gb.collocate(f, gb.SparseGrid(inputs, 4, index_set=index_set, nodes=nodes))

    held = study([UNIT, 3, UNIT], lambda y: jnp.exp(y[0] * y[2] / y[1]))
    plain = study([UNIT, UNIT], lambda y: jnp.exp(y[0] * y[1] / 3))
    assert held.evaluations == plain.evaluations and held.sobol().total["y1"] == 0
    for name in "mean", "std", "error_estimate":
        assert getattr(held, name) == pytest.approx(getattr(plain, name), rel=1e-9, abs=1e-15)
    assert float(held([0.2, 3, 0.7])) == pytest.approx(float(plain([0.2, 0.7])))


def test_a_fixed_input_in_the_other_studies():
    def f(y):
        return y[0] ** 2 * y[1]

    inputs = {"a": UNIT, "b": np.float32(6)}
    assert gb.collocate_adaptive(f, inputs, tol=1e-8).mean == pytest.approx(2)
    assert gb.monte_carlo(f, inputs, 512, key=0, sampler="sobol").mean == pytest.approx(2, 1e-2)
    assert gb.collocate(f, gb.SparseGrid([2, 3], 5)).evaluations == 1
    fit = gb.calibrate(f, 1.5, noise=1e-4, inputs=inputs)
    np.testing.assert_allclose([*fit.y, fit.std[1]], [0.5, 6, 0], atol=1e-6)


def test_correlated_normals_have_their_moments_by_every_rule():
    def f(y):
        return jnp.array([y[1] * y[2], y[0] * y[2] ** 2, jnp.exp(y[1] / 4 - y[2] / 4)])

    inputs, exact = [UNIT, JOINT], [2.5, 3, np.exp(-0.25 + 2 / 32)]
    surrogates = (
        gb.collocate(f, gb.SparseGrid(inputs, 6)),
        gb.collocate_adaptive(f, inputs, tol=1e-9),
    )
    for surrogate in surrogates:
        np.testing.assert_allclose(surrogate.mean, exact, rtol=1e-8)
        np.testing.assert_allclose(
            surrogate([0.3, 0.4, 2.9]), f(np.array([0.3, 0.4, 2.9])), rtol=1e-3
        )
        with pytest.raises(ValueError, match="not defined for correlated"):
            surrogate.sobol()
    sampled = gb.monte_carlo(f, inputs, 4096, key=0, sampler="sobol")
    np.testing.assert_allclose(sampled.mean, exact, rtol=0.01)
    total = gb.collocate(jnp.sum, gb.SparseGrid(JOINT, 1))
    assert total.quantile(0.8413447) == pytest.approx(5, abs=2e-3) and "mean" in total.to_xarray()


def test_correlated_inputs_are_named_and_stay_together():
    assert list(gb.SparseGrid({"c": JOINT, ("a", "b"): JOINT}, 0).inputs) == ["c0", "c1", "a", "b"]
    with pytest.raises(ValueError, match="together and in order"):
        gb.SparseGrid({"y1": gb.SparseGrid(JOINT, 0).inputs["y1"]}, 1)
    with pytest.raises(ValueError, match="singular"):
        gb.SparseGrid(
            scipy.stats.multivariate_normal(MEAN, np.ones((2, 2)), allow_singular=True), 1
        )


@pytest.mark.parametrize("fixed", [None, {"y0": 0.2}])
def test_a_correlated_prior_gives_the_exact_posterior(fixed):
    matrix, data = np.array([[1.0, -0.5]]), np.array([1.3])
    fit = gb.calibrate(lambda y: matrix @ y, data, noise=0.7, inputs=JOINT, fixed=fixed)
    precision = np.linalg.inv(COVARIANCE) + matrix.T @ matrix / 0.49
    covariance = np.linalg.inv(precision)
    mean = covariance @ (np.linalg.solve(COVARIANCE, MEAN) + matrix.T @ data / 0.49)
    if fixed:
        mean = np.array([0.2, mean[1] - precision[1, 0] / precision[1, 1] * (0.2 - mean[0])])
        covariance = np.diag([0, 1 / precision[1, 1]])
    np.testing.assert_allclose(fit.y, mean, atol=2e-3)
    np.testing.assert_allclose(fit.covariance, covariance, atol=1e-9)


def test_a_plan_covers_correlated_inputs_beside_a_fixed_one():
    joint = scipy.stats.multivariate_normal([0.6, 0.6], 0.04**2 * np.array([[1, 0.9], [0.9, 1]]))
    problem = packet(speed=lambda x, y: y[0] * (y[1] + y[2]), inputs=[1.0, 0.6, 0.6]).replace(
        inputs=[1.0, joint]
    )
    Q = gb.qoi(problem, window := gb.Bump(1.2, 0.5), time=1, eps=1 / 40)
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)
    speeds = 1.2 + 0.04 * np.sqrt(3.8) * nodes
    values = [
        integral(window, lambda x, c=c: blurred_pulse(x[:, 0] - c, 1 / 40) ** 2, 300)
        for c in speeds
    ]
    mean = gb.collocate(Q, gb.SparseGrid(problem.inputs, 4)).mean
    assert mean == pytest.approx(weights @ values / weights.sum(), rel=1e-5)
    assert Q.status([1, 0.74, 0.74])
    with pytest.raises(TypeError, match="has no"):
        problem.replace(sped=None)


@pytest.mark.parametrize(
    ("law", "second_moment"),
    [
        (scipy.stats.Normal(mu=1, sigma=2), 5),
        (scipy.stats.Normal(), 1),
        (scipy.stats.Uniform(a=1, b=3), 13 / 3),
        (2 * scipy.stats.make_distribution(scipy.stats.gamma)(a=3) + 1, 61),
        (scipy.stats.Mixture([scipy.stats.Normal(mu=m) for m in (-1, 2)]), 3.5),
    ],
    ids=str,
)
def test_scipys_new_distributions(law, second_moment):
    assert gb.collocate(lambda y: y[0] ** 2, gb.SparseGrid([law], 2)).mean == pytest.approx(
        second_moment
    )
    sampled = gb.monte_carlo(lambda y: y[0] ** 2, law, 2048, key=0, sampler="sobol")
    assert sampled.mean == pytest.approx(second_moment, rel=0.03)


@pytest.mark.parametrize("law", [scipy.stats.Binomial(n=4, p=0.5), "1", True, np.nan])
def test_what_is_no_input_is_refused(law):
    with pytest.raises((TypeError, ValueError), match="must be"):
        gb.SparseGrid([law], 1)

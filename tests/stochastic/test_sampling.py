import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxgb.model.distributions import Beta, LogNormal, Normal, Uniform
from jaxgb.stochastic.sampling import monte_carlo

SQUARE = [Uniform(0, 1)] * 2


def exponential(y):
    return jnp.exp(y.sum())


@pytest.mark.parametrize(("sampler", "most"), [("random", 0.06), ("sobol", 0.01)])
def test_standard_error_is_the_true_scatter(sampler, most):
    runs = [monte_carlo(exponential, SQUARE, 512, key=k, sampler=sampler) for k in range(40)]
    scatter = np.sqrt(np.mean([(run.mean - (np.e - 1) ** 2) ** 2 for run in runs]))
    assert np.mean([run.standard_error for run in runs]) == pytest.approx(scatter, rel=0.35)
    assert scatter < most


@pytest.mark.parametrize("sampler", ["random", "sobol"])
def test_each_law_and_a_complex_vector(sampler):
    inputs = [Normal(1, 2), Beta(2, 3, 1, 2), LogNormal(0, 0.3), stats.gamma(4)]
    result = monte_carlo(lambda y: 1j * y, inputs, 5001, key=jax.random.key(1), sampler=sampler)
    assert np.all(abs(result.mean / 1j - [1, 1.4, np.exp(0.045), 4]) < 4 * result.standard_error)
    np.testing.assert_allclose(result.std, [2, 0.2, stats.lognorm(0.3).std(), 2], rtol=0.05)
    assert result.evaluations == 5001 and "standard error" in repr(result)
    assert "of sampling alone" in repr(result)


def test_every_form_of_a_key_gives_the_same_samples():
    keys = 7, jax.random.key(7), jax.random.PRNGKey(7), 8
    means = [monte_carlo(exponential, SQUARE, 10, key=key).mean for key in keys]
    assert means[0] == means[1] == means[2] != means[3]
    with jax.enable_x64(False):
        assert monte_carlo(exponential, SQUARE, 10, key=7).mean == pytest.approx(means[0], rel=1e-6)


def test_no_inputs():
    result = monte_carlo(lambda y: 2.0, [], 100, key=0)
    assert (result.mean, result.std, result.standard_error, result.evaluations) == (2, 0, 0, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"samples": 1}, "at least 2"),
        ({"samples": 10**13}, "memory"),
        ({"key": None}, "jax.random.key"),
        ({"sampler": "halton"}, "sobol"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError, MemoryError), match=message):
        monte_carlo(exponential, SQUARE, **{"samples": 8, "key": 0, **options})

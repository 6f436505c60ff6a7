import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats

from jaxgb.model.distributions import Beta, LogNormal, Normal, Uniform
from jaxgb.model.inputs import as_inputs

OWN = [
    (Uniform(-1, 3), stats.uniform(-1, 4)),
    (Normal(2, 0.5), stats.norm(2, 0.5)),
    (Beta(2, 0.7, 1, 4), stats.beta(2, 0.7, loc=1, scale=3)),
    (LogNormal(0, 0.4), stats.lognorm(0.4)),
]
WRAPPED = [
    stats.gamma(3, scale=2),
    stats.t(df=5, loc=1),
    stats.weibull_min(1.7, scale=1500),
    stats.truncnorm(-1, 2, 5, 0.1),
    stats.gumbel_r(),
    stats.triang(0.3),
]


@pytest.mark.parametrize(("ours", "theirs"), OWN + [(as_inputs(d)["y0"], d) for d in WRAPPED])
def test_agrees_with_scipy(ours, theirs):
    p = np.array([0.01, 0.2, 0.5, 0.9, 0.999])
    y, h = theirs.ppf(p), 1e-4 * theirs.std()
    np.testing.assert_allclose([ours.mean, ours.std], [theirs.mean(), theirs.std()])
    np.testing.assert_allclose(ours.bounds, theirs.support())
    np.testing.assert_allclose(ours.quantile(p), y)
    assert np.ptp(jax.jit(ours.log_density)(y) - theirs.logpdf(y)) < 1e-7
    second = (theirs.logpdf(y + h) - 2 * theirs.logpdf(y) + theirs.logpdf(y - h)) / h**2
    found = jax.jit(jax.vmap(jax.hessian(ours.log_density)))(y[:-1])
    np.testing.assert_allclose(found, second[:-1], rtol=1e-3, atol=1e-5 / theirs.var())


def test_the_density_vanishes_outside_with_a_finite_gradient():
    for ours in Uniform(0, 1), Beta(2, 3), LogNormal(0, 1):
        assert jax.jit(jax.value_and_grad(ours.log_density))(-1.0) == (-np.inf, 0)


def test_inputs_are_named_in_order():
    a, b = Uniform(0, 1), Normal(0, 1)
    assert as_inputs([a, b]) == as_inputs((a, b)) == {"y0": a, "y1": b}
    assert list(as_inputs({"z": a, "a": b})) == ["z", "a"]
    assert as_inputs(a) == {"y0": a}
    assert as_inputs(()) == {}
    assert list(as_inputs([d for _, d in OWN]).values()) == [d for d, _ in OWN]


def test_descriptions_are_frozen_and_print_stably():
    assert repr(Uniform(0, np.float32(1))) == "Uniform(low=0.0, high=1.0)"
    assert repr(as_inputs(WRAPPED[0])["y0"]) == "scipy.stats.gamma(a=3, loc=0, scale=2)"
    with pytest.raises(dataclasses.FrozenInstanceError):
        Normal(0, 1).mean = 2


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Uniform(1, 1), "below `high`"),
        (lambda: Uniform(0, np.inf), "finite"),
        (lambda: Normal(0, -1), "`std` must be positive"),
        (lambda: Beta(0, 1), "`a` must be positive"),
        (lambda: LogNormal(1500, 100), "log y"),
        (lambda: Uniform(0, 1).quantile(95), "between 0 and 1"),
        (lambda: as_inputs([(0, 1)]), "Uniform"),
        (lambda: as_inputs(stats.norm), "frozen"),
        (lambda: as_inputs(stats.poisson(3)), "continuous"),
        (lambda: as_inputs(stats.cauchy()), "no finite variance"),
        (lambda: as_inputs(stats.gamma(-1)), "valid number"),
        (lambda: as_inputs(stats.norm([0, 1])), "one valid number"),
        (lambda: as_inputs({0: Uniform(0, 1)}), "strings"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()

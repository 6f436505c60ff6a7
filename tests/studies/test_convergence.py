import integrands
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

from jaxgb.model.distributions import Uniform
from jaxgb.studies.convergence import convergence

SQUARE = [Uniform(-1, 1)] * 2

# From an independent NumPy code on Clenshaw-Curtis grids: the mean at level 6, and the relative
# errors of levels 1 to 5 against it.
TWO_PULSES = {
    40: (0.13351969, "1.7e-03 2.4e-04 7.4e-06 1.5e-06 9.5e-08"),
    80: (0.16047293, "1.7e-03 3.8e-04 5.7e-06 3.0e-06 2.9e-07"),
    160: (0.17712601, "1.8e-03 4.8e-04 1.7e-06 4.2e-06 5.2e-07"),
}


@pytest.mark.parametrize("frequency", TWO_PULSES)
def test_the_table_of_two_pulses(frequency):
    f, (mean, errors) = integrands.two_pulses(1 / frequency), TWO_PULSES[frequency]
    study = convergence(f, integrands.PULSES_INPUTS, levels=range(1, 6), key=0)
    assert study.reference == pytest.approx(mean, abs=1e-8)
    assert study.points.tolist() == [11, 61, 241, 801, 2433]
    assert [f"{error:.1e}" for error in study.errors] == errors.split()
    assert study.evaluations == 6993 + 10 * 243
    assert 0.35 < study.rate < 0.65 and "2,433" in repr(study)


def test_a_given_reference_and_a_shared_plot():
    ax = Figure().subplots()
    for nodes, runs in ("gauss", 3), ("leja", 0):
        options = {"reference": [np.sinh(1)] * 2, "nodes": nodes, "runs": runs, "samples": 20}
        study = convergence(jnp.exp, SQUARE, levels=8, key=1, **options)
        assert study.errors[-1] < 1e-8 and len(study.monte_carlo_errors) == runs
        assert study.plot(ax, label=nodes) is ax
    assert study.rate is None and len(ax.get_legend().get_texts()) == 3


def test_a_zero_mean_gives_absolute_errors():
    study = convergence(jnp.sum, SQUARE, levels=[1, 2], key=0)
    assert "absolute error" in repr(study) and study.errors.max() < 1e-15


def test_no_inputs():
    study = convergence(lambda y: 2.0, [], levels=2, key=0)
    assert study.evaluations == 1 and not study.errors.any() and study.rate is None
    study.plot(Figure().subplots())


@pytest.mark.parametrize(
    ("options", "message"),
    [({"levels": []}, "empty"), ({"reference": [1, 2]}, "shape"), ({"runs": -1}, "at least 0")],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        convergence(jnp.sum, SQUARE, **{"levels": 2, "key": 0, **options})

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from cases import REFERENCE, example, example_q, packet
from hypothesis import given
from hypothesis import strategies as st

import jaxgb as gb
from jaxgb.studies.verdicts import Regularity

EPS = [1 / 40, 1 / 80, 1 / 160]
# The largest |dᵏQ/dyᵏ| of constant_1d over 401 even points of 1 ≤ y ≤ 2, from the closed form of
# its beam integral: d'Alembert's solution with exp(−5x²/(1 + 10ε))/√(1 + 10ε) as the pulse.
BUMP = [
    [0.73890, 1.38500, 6.49287, 27.4883, 162.906],
    [0.80104, 1.54861, 7.35268, 31.8386, 170.144],
    [0.83630, 1.64339, 7.84331, 34.6123, 180.468],
]
BOX = [
    [0.95862, 1.62711, 15.2326, 944.175, 76009.2],
    [1.02067, 1.79483, 24.2689, 3334.53, 533855],
    [1.05520, 1.89860, 41.9797, 12349.3, 3954630],
]


def check(name, window=None, **options):
    case = example(name)
    line = {"time": case.time, "eps": EPS, "start": case.start, "end": case.end}
    return gb.regularity(case.problem, window or case.window, **line | options)


@pytest.mark.slow
def test_under_the_bump_every_order_is_uniform():
    report = check("constant_1d", order=4)
    np.testing.assert_allclose(report.sup, BUMP, rtol=0.01)
    assert report.uniform.all() and report.resolved.all()


@pytest.mark.slow
def test_under_the_box_the_exponent_tends_to_k_minus_one():
    report = check("constant_1d", gb.Box([(-0.5, 0.5)]), order=4)
    np.testing.assert_allclose(report.sup, BOX, rtol=0.01)
    assert report.verdicts == ("uniform", "uniform", "grows", "grows", "grows")
    np.testing.assert_allclose(report.growth[2:], [1, 2, 3], atol=0.25)


@pytest.mark.slow
def test_two_way_data_is_uniform_only_once_averaged():
    line = {"eps": EPS, "start": [1], "end": [1.5], "order": 1}
    problem, window = packet(velocity=0), gb.Bump(0, 0.5)
    instant = gb.regularity(problem, window, time=0.25, **line)
    assert instant.verdicts[1] == "grows"
    # The blurred amplitude is still rising, which order 0 shows, and the beat adds one.
    assert instant.growth[1] - instant.growth[0] == pytest.approx(1, abs=0.1)
    assert gb.regularity(problem, window, time=gb.Bump(0.4, 0.4), **line).uniform.all()


def test_the_field_at_a_point_grows_as_a_power_of_one_over_eps():
    report = gb.regularity(packet(), [1.2], time=1, eps=EPS[1:], start=[1], end=[1.5])
    np.testing.assert_allclose(report.growth, [0, 1, 2], atol=0.06)
    assert report.uniform.tolist() == [True, False, False]


def test_derivatives_of_a_plain_function_are_exact():
    y, direction = np.array([0.3, -0.2]), np.array([2.0, 1.0])
    values = gb.derivatives(lambda y: jnp.exp(1j * y[0] + y[1]), y, direction, 5)
    np.testing.assert_allclose(values, np.exp(0.3j - 0.2) * (2j + 1) ** np.arange(6), rtol=1e-13)


@pytest.mark.slow
def test_derivatives_of_q_can_themselves_be_differentiated():
    Q, row, e = example_q("variable_1d", 40), REFERENCE["variable_1d"], np.eye(2)
    y = jnp.array(row["y"])
    jacobian = jax.jacrev(lambda y: gb.derivatives(Q, y, e[0], 1))(y)
    np.testing.assert_allclose(jacobian[0], row["gradient"], rtol=1e-4)
    up, down = (gb.derivatives(Q, y, e[0] + sign * e[1], 2)[2] for sign in (1, -1))
    assert jacobian[1, 1] == pytest.approx(float(up - down) / 4, rel=1e-3)


def synthetic(size, rate=lambda eps: 3.0, eps=EPS, samples=101):
    """A report on size(ε)·sin(rate·r)."""
    r = np.linspace(0, 1, samples)
    curves = [
        size(e) * np.stack([np.sin(rate(e) * r), rate(e) * np.cos(rate(e) * r)], 1) for e in eps
    ]
    return Regularity(np.array(eps), curves, 1, "Q", 1.0, gb.Beams())


@given(blur=st.floats(0, 40), power=st.floats(0.5, 2))
def test_a_rise_to_a_limit_is_uniform(blur, power):
    assert synthetic(lambda eps: (1 + blur * eps) ** -power).uniform.all()


@given(power=st.floats(0.4, 3), offset=st.floats(0, 0.5))
def test_growth_is_never_uniform(power, offset):
    assert not synthetic(lambda eps: offset + (40 * eps) ** -power).uniform.any()


def test_the_report_says_what_it_cannot_resolve_or_decide():
    aliased = synthetic(lambda eps: 1, lambda eps: 2 * np.pi / eps, samples=41)
    assert not aliased.resolved[:, 1].any()
    assert "cannot resolve" in repr(aliased)
    narrow = synthetic(lambda eps: 1 / eps, eps=[1 / 40, 1 / 45])
    assert narrow.verdicts == ("undecided", "undecided")
    assert "cannot decide" in narrow._repr_html_()


def test_the_report_names_its_method_and_gives_its_reasons():
    def blurred(eps):
        return 1 / (1 + 30 * eps)

    report = repr(synthetic(blurred))
    assert "by Beams" in report and "k = 0: uniform (growth falls from 0.35 to 0.21)" in report
    assert "`method=FrozenBeams()`" in report and "drifts" not in repr(synthetic(lambda eps: 1))
    short = repr(synthetic(blurred, eps=EPS[:2]))
    assert "undecided (two values of ε show no trend)" in short and "Add ε = 1/160" in short
    assert "grows (growth is as high as 1.00)" in repr(synthetic(lambda eps: 1 / eps))


def test_the_report_draws_one_curve_for_each_eps():
    report = synthetic(lambda eps: 1)
    assert [len(ax.lines) for ax in report.plot()] == [3, 3]
    ax = plt.subplots()[1]
    assert gb.plot.regularity(report, ax=ax) is ax
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), report.curves[0][:, 1])
    plt.close("all")


@pytest.mark.parametrize(
    ("cause", "options"),
    [
        ("at least two", {"eps": [1 / 40]}),
        ("at least two", {"eps": 1 / 40}),
        ("two ends", {"end": [1]}),
        (r"`start` must have length 1.*shape \(2,\)\.$", {"start": [1, 2]}),
        ("at least 0", {"order": -1}),
        ("one time", {"time": [1, 2]}),
    ],
)
def test_bad_input_names_its_cause(cause, options):
    with pytest.raises(ValueError, match=cause):
        check("constant_1d", **options)

"""`calibrate` on plain functions, against closed forms and SciPy, and then on waves."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxgb as gb

TIMES = np.linspace(0, 3, 12)
TRUTH = np.array([2.0, 1.3, 0.4])
INPUTS = {"size": gb.Uniform(0.5, 4), "rate": gb.Uniform(0.2, 3), "floor": gb.Uniform(-1, 1)}
NOISE = 0.01
MATRIX = np.random.default_rng(0).normal(size=(8, 4)) @ (np.eye(4) + 2)


def decay(y):
    return y[0] * jnp.exp(-y[1] * TIMES) + y[2]


def linear(y):
    return MATRIX @ y


def noisy(seed):
    return np.asarray(decay(TRUTH)) + NOISE * np.random.default_rng(seed).normal(size=len(TIMES))


def curve_fit(data, **options):
    return scipy.optimize.curve_fit(
        lambda t, a, b, c: a * np.exp(-b * t) + c, TIMES, data, TRUTH, nan_policy="omit", **options
    )


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("options", [{"inputs": INPUTS}, {"start": [1, 1, 0]}])
def test_estimate_and_covariance_are_scipys(known, options):
    noise = NOISE * np.linspace(1, 2, len(TIMES)) if known else None
    fit = gb.calibrate(decay, noisy(0), noise=noise, **options)
    y, covariance = curve_fit(noisy(0), sigma=noise, absolute_sigma=known)
    assert fit.converged and fit.evaluations < 15
    np.testing.assert_allclose(fit.y, y, atol=2e-5)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-3)
    np.testing.assert_allclose(fit.residuals, noisy(0) - decay(fit.y), atol=1e-12)
    assert fit.history[0] > fit.history[-1] == pytest.approx(fit.chi_square)
    assert not fit.at_bounds and not len(fit.weak_directions)
    if known:
        assert fit.p_value == pytest.approx(scipy.stats.chi2(9).sf(fit.chi_square))


def test_intervals_hold_the_truth():
    fits = [gb.calibrate(decay, noisy(seed), noise=NOISE, inputs=INPUTS) for seed in range(100)]
    held = np.sum([abs(fit.y - TRUTH) < 1.96 * fit.std for fit in fits], 0)
    assert ((held >= 88) & (held <= 99)).all()


@pytest.mark.filterwarnings("ignore:The model does not fit")
@given(st.integers(0, 10**6))
def test_bounds_are_met_as_by_bounded_least_squares(seed):
    random = np.random.default_rng(seed)
    data = MATRIX @ random.uniform(-2, 2, 4) + 0.01 * random.normal(size=8)
    fit = gb.calibrate(linear, data, noise=0.01, inputs=[gb.Uniform(-1, 1)] * 4)
    exact = scipy.optimize.lsq_linear(MATRIX, data, (-1, 1), "bvls")
    assert fit.converged
    np.testing.assert_allclose(fit.y, exact.x, atol=1e-5)
    assert fit.at_bounds == tuple(f"y{k}" for k in np.flatnonzero(exact.active_mask))
    assert ("bound is active" in repr(fit)) == exact.active_mask.any()


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e7])
def test_normal_priors_give_the_exact_posterior_of_many_inputs(unit):
    random = np.random.default_rng(1)
    matrix, std = random.normal(size=(5, 40)), random.uniform(0.5, 2, 40)
    data = matrix @ (1 + std * random.normal(size=40))
    inputs = [gb.Normal(unit, unit * s) for s in std]
    fit = gb.calibrate(lambda y: matrix @ y, unit * data, noise=0.1 * unit, inputs=inputs)
    covariance = np.linalg.inv(matrix.T @ matrix / 0.01 + np.diag(std**-2))
    mean = 1 + covariance @ matrix.T @ (data - matrix.sum(1)) / 0.01
    np.testing.assert_allclose(fit.y / unit, mean, atol=1e-4)
    np.testing.assert_allclose(fit.covariance / unit**2, covariance, atol=1e-8)
    assert len(fit.weak_directions) == 35


@pytest.mark.parametrize("law", [scipy.stats.lognorm(0.5), scipy.stats.beta(3, 2, scale=3)])
def test_other_priors_give_the_mode(law):
    fit = gb.calibrate(lambda y: y[0], 1.5, noise=0.4, inputs=[law])
    best = scipy.optimize.minimize_scalar(
        lambda y: (y - 1.5) ** 2 / 0.32 - law.logpdf(y), bounds=(0.1, 2.9)
    )
    assert fit.y[0] == pytest.approx(best.x, abs=1e-3)


def test_a_curved_valley_and_large_residuals():
    def rosenbrock(y):
        return jnp.array([10 * (y[1] - y[0] ** 2), -y[0]])

    fit = gb.calibrate(rosenbrock, [0, -1], noise=1e-3, start=[-1.2, 1])
    assert fit.converged and fit.evaluations < 40
    np.testing.assert_allclose(fit.y, 1, atol=1e-5)

    def brown_dennis(y):
        t = np.arange(1, 21) / 5
        return (y[0] + t * y[1] - np.exp(t)) ** 2 + (y[2] + y[3] * np.sin(t) - np.cos(t)) ** 2

    # Gauss-Newton alone crawls here. The minimum is from Moré, Garbow and Hillstrom's problem 16.
    with pytest.warns(gb.AccuracyWarning, match="does not fit"):
        fit = gb.calibrate(brown_dennis, np.zeros(20), noise=1, start=[25, 5, -5, -1])
    assert fit.converged and fit.evaluations < 80
    assert fit.chi_square == pytest.approx(85822.2, abs=0.1)


@pytest.mark.parametrize(
    "optimizer", [optax.adam(0.05), optax.lbfgs(), optax.sgd(0.5, momentum=0.9)]
)
@pytest.mark.core
def test_any_optax_optimizer(optimizer):
    fit = gb.calibrate(decay, noisy(0), noise=NOISE, inputs=INPUTS, optimizer=optimizer)
    assert fit.converged
    np.testing.assert_allclose(fit.y, curve_fit(noisy(0))[0], atol=1e-3)


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.05)])
def test_exact_data_with_no_noise_given(optimizer):
    fit = gb.calibrate(decay, decay(TRUTH), inputs=INPUTS, optimizer=optimizer)
    assert fit.converged
    np.testing.assert_allclose(fit.y, TRUTH, atol=1e-6)


def test_too_few_measurements_for_the_noise_give_no_error_bars():
    fit = gb.calibrate(lambda y: y[0] ** 2, 2.0, inputs=[gb.Uniform(0, 3)])
    assert fit.y[0] == pytest.approx(np.sqrt(2), rel=1e-5)
    assert np.isnan(fit.covariance).all() and "Give `noise`" in repr(fit)
    with pytest.raises(ValueError, match="no covariance"):
        fit.predict(jnp.sum)


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.05)])
def test_nan_on_the_way_is_never_a_silent_fit(optimizer):
    def walled(y):
        return decay(y) * jnp.where(y[1] < 1.5, jnp.nan, 1)

    with pytest.warns(gb.AccuracyWarning, match="did not converge.*NaN"):
        fit = gb.calibrate(walled, noisy(0), noise=NOISE, inputs=INPUTS, optimizer=optimizer)
    assert not fit.converged and "NOT converged" in repr(fit)
    with pytest.raises(ValueError, match="not finite at the start"):
        gb.calibrate(walled, noisy(0), inputs=INPUTS, start={"rate": 1}, optimizer=optimizer)


def test_a_step_into_nan_is_shortened():
    fit = gb.calibrate(lambda y: jnp.log(y[0]), -5.0, noise=0.01, start=[1.0])
    assert fit.converged and fit.y[0] == pytest.approx(np.exp(-5), rel=1e-4)


def test_running_out_of_steps_is_said():
    with pytest.warns(gb.AccuracyWarning, match="max_steps=1"):
        fit = gb.calibrate(
            decay, noisy(0), noise=NOISE, inputs=INPUTS, start=[4, 3, 1], max_steps=1
        )
    assert not fit.converged


def test_several_starts_find_the_deepest_minimum_and_its_rivals():
    def wave(y):
        return jnp.sin(y[0] * TIMES)

    data, inputs = np.sin(9 * TIMES), [gb.Uniform(0, 10)]
    with pytest.warns(gb.AccuracyWarning, match="does not fit"):
        gb.calibrate(wave, data, noise=NOISE, inputs=inputs, start=[2])
    fit = gb.calibrate(wave, data, noise=NOISE, inputs=inputs, start=[2], starts=12)
    assert fit.y[0] == pytest.approx(9)
    with pytest.warns(gb.AccuracyWarning, match="fits about as well.*more `starts`"):
        gb.calibrate(lambda y: y[0] ** 2, 1.0, noise=NOISE, start=[[-2], [3]])


@pytest.mark.parametrize("inputs", [[gb.Uniform(0, 2)] * 3, None])
def test_undetermined_directions_are_named(inputs):
    def blind(y):
        return (y[0] + y[1]) * TIMES + y[2]

    fit = gb.calibrate(blind, 2.5 * TIMES + 1, noise=NOISE, inputs=inputs, start=[1, 1, 0.5])
    assert fit.converged and "cannot determine the direction" in repr(fit)
    np.testing.assert_allclose(abs(fit.weak_directions @ [1, -1, 0]), [np.sqrt(2)])
    assert fit.std[0] > 0.3 and fit.std[2] < NOISE


def test_fixed_inputs_and_missing_measurements():
    data = np.where(np.arange(12) % 5 == 1, np.nan, noisy(0))
    fit = gb.calibrate(decay, data, noise=NOISE, inputs=INPUTS, fixed={"rate": 1.3})
    kept = ~np.isnan(data)
    design = np.stack([np.exp(-1.3 * TIMES), TIMES**0], 1)[kept]
    size, floor = np.linalg.lstsq(design, data[kept])[0]
    np.testing.assert_allclose(fit.y, [size, 1.3, floor], atol=1e-5)
    np.testing.assert_allclose(
        fit.covariance[::2, ::2], NOISE**2 * np.linalg.inv(design.T @ design)
    )
    assert not fit.covariance[1].any() and "fixed" in repr(fit)
    np.testing.assert_array_equal(np.isnan(fit.residuals), ~kept)
    assert (fit.sample(8)[:, 1] == 1.3).all()


def test_data_as_users_hold_it():
    data, noise = noisy(0), NOISE * np.linspace(1, 3, 12)
    data[3] = np.nan
    expected = curve_fit(data, sigma=noise)[0]
    labelled = {"dims": "t", "coords": {"t": TIMES}}
    for held, deviation in [
        (pd.Series(data), pd.Series(noise)[::-1]),
        (pd.Series(data).astype("Float64"), noise),
        (pd.DataFrame({"Q": data}), noise[:, None]),
        (xr.DataArray(data, **labelled), xr.DataArray(noise, **labelled)[::-1]),
        (np.ma.masked_array(np.nan_to_num(data), np.isnan(data)), list(noise)),
        ([None if np.isnan(d) else d for d in data], jnp.asarray(noise)),
        (data.astype(np.float32), noise),
    ]:
        start = pd.Series({"floor": 0, "rate": 1})
        fit = gb.calibrate(decay, held, noise=deviation, inputs=INPUTS, start=start)
        np.testing.assert_allclose(fit.y, expected, atol=5e-5)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"data": np.ones(11)}, r"shape of Q, \(12,\).*\(11,\)"),
        ({"data": np.full(12, np.nan)}, "missing"),
        ({"data": np.full(12, np.inf)}, "infinite"),
        ({"data": np.ones(12, complex)}, "real numbers"),
        ({"noise": 0}, "positive"),
        ({"noise": [1, 2]}, "one for each measurement"),
        ({"start": [1, 1]}, "length 3"),
        ({"start": [9, 1, 0]}, "size = 9, outside"),
        ({"fixed": {"sise": 1}}, "sise"),
        ({"fixed": dict.fromkeys(INPUTS, 1)}, "nothing to fit"),
        ({"inputs": None}, "Give `inputs`"),
        ({"optimizer": optax.adam}, "optax.adam"),
    ],
)
def test_bad_arguments_name_their_cause(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gb.calibrate(decay, **({"data": noisy(0), "inputs": INPUTS} | options))


def test_a_function_with_only_reverse_mode():
    @jax.custom_vjp
    def f(y):
        return decay(y)

    f.defvjp(lambda y: (decay(y), y), lambda y, cotangent: jax.vjp(decay, y)[1](cotangent))
    fit = gb.calibrate(f, noisy(0), noise=NOISE, inputs=INPUTS)
    y, covariance = curve_fit(noisy(0), sigma=np.full(12, NOISE), absolute_sigma=True)
    np.testing.assert_allclose(fit.y, y, atol=2e-5)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-3)


def test_predictions_carry_the_correlations_and_the_bounds():
    fit = gb.calibrate(linear, MATRIX @ np.ones(4), noise=0.1, inputs=[gb.Uniform(-9, 9)] * 4)
    prediction = fit.predict(jnp.sum)
    std = 0.1 * np.sqrt(np.linalg.inv(MATRIX.T @ MATRIX).sum())
    assert prediction.mean == pytest.approx(4, abs=0.02 * std)
    assert prediction.std == pytest.approx(std, rel=0.04)
    assert prediction.quantile(0.84) == pytest.approx(4 + std, abs=0.15 * std)

    fit = gb.calibrate(lambda y: y[0], 0.05, noise=0.1, inputs=[gb.Uniform(0, 1)])
    exact = scipy.stats.truncnorm(-0.5, 9.5, 0.05, 0.1)
    assert fit.predict(jnp.sum).mean == pytest.approx(exact.mean(), rel=0.02)


@pytest.mark.parametrize("noise", [NOISE, None])
def test_float32(noise):
    data = noisy(0)
    with jax.enable_x64(False):
        times = TIMES.astype(np.float32)
        fit = gb.calibrate(
            lambda y: y[0] * jnp.exp(-y[1] * times) + y[2], data, noise=noise, inputs=INPUTS
        )
    assert fit.converged
    np.testing.assert_allclose(fit.y, curve_fit(data)[0], atol=1e-3)


def test_plot_and_progress(capsys):
    import matplotlib.pyplot as plt

    fit = gb.calibrate(decay, noisy(0), noise=NOISE, inputs=INPUTS, progress=True)
    assert "evaluations" in capsys.readouterr().err
    ax = fit.plot()
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), fit.residuals / NOISE)
    assert "<table>" in fit._repr_html_()
    plt.close(ax.figure)


LENS_TRUTH = np.array([0.3, 0.72, 0.6])
LENS_WINDOWS = [gb.Bump((x1, x2), 0.5) for x2 in (0, 0.5, 1) for x1 in (0.9, 1.5)]
# By `FullWave()` at `LENS_TRUTH`, with ε = 1/80.
LENS_DATA = np.array([0.48405076, 0.10423501, 0.24909620, 0.08867160, 0.10268401, 0.12784773])


def test_rays_recover_the_lens_from_the_wave_equations_data():
    lens, method = gb.examples.lens(), gb.Rays(tol=1e-4)
    Q = gb.qoi(lens.problem, LENS_WINDOWS, time=lens.time, eps=1 / 80, method=method)
    fit = gb.calibrate(Q, LENS_DATA, check_model=False)
    assert fit.converged and fit.evaluations <= 10
    np.testing.assert_allclose(fit.y, LENS_TRUTH, rtol=0.01)
    assert "determines kx to" in repr(fit) and len(fit.weak_directions) == 1


@pytest.mark.slow
def test_a_model_error_above_the_noise_is_warned_of_with_its_bias():
    pulse = gb.Wave(
        lambda x, y: jnp.exp(-5 * x[0] ** 2), lambda x, y: x[0], support=(-2, 2), direction=1
    )
    problem, window = gb.Problem(lambda x, y: y[0], pulse, [gb.Uniform(1, 1.3)]), gb.Bump(1.6, 1)
    # d'Alembert's solution at the speed 1.2.
    x, step = np.linspace(-2, 2, 801, retstep=True)
    data = np.exp(-10 * x**2) @ np.asarray(window(x[:, None] + 1.2)) * step
    Q = gb.qoi(problem, window, time=1, eps=1 / 200)
    with pytest.warns(gb.AccuracyWarning, match="model error.*FrozenBeams") as caught:
        fit = gb.calibrate(Q, data, noise=1e-4)
    bias = re.search(r"y0 by about (\S+)\. ", str(caught[0].message))
    assert bias and float(bias[1]) == pytest.approx(fit.y[0] - 1.2, rel=0.25)
    assert "times the noise" in repr(gb.calibrate(Q, data, noise=0.05))

    # The truth lies far outside the range that Q was planned for.
    far = np.exp(-10 * x**2) @ np.asarray(window(x[:, None] + 2.0)) * step
    options = {"noise": 1e-4, "inputs": [gb.Uniform(1.7, 2.4)], "check_model": False}
    fit = gb.calibrate(Q, far, start=[2.2], **options)
    assert fit.converged and fit.y[0] == pytest.approx(2, rel=0.03)


@pytest.mark.parametrize("noise", [0.1, None])
def test_hubers_loss_finds_the_wild_measurements_and_fits_the_rest(noise):
    random = np.random.default_rng(2)
    matrix, is_wild = random.normal(size=(200, 3)), random.random((20, 10)) < 0.1
    clean = (matrix @ [1, -2, 0.5] + 0.1 * random.normal(size=200)).reshape(20, 10)
    data = clean + is_wild * 10 ** random.uniform(0, 4, clean.shape)
    data[0, 0], is_wild[0, 0] = np.nan, False
    fit = gb.calibrate(
        lambda y: (matrix @ y).reshape(20, 10), data, noise=noise, start=[3, 3, 3], loss="huber"
    )
    np.testing.assert_array_equal(fit.outliers, is_wild)
    kept = (~is_wild & np.isfinite(data)).ravel()
    np.testing.assert_allclose(
        fit.y, np.linalg.lstsq(matrix[kept], clean.ravel()[kept])[0], atol=1e-4
    )
    np.testing.assert_allclose(fit.residuals, data - fit.values)
    assert f"are {is_wild.sum()} of 199 measurements, and are left out" in repr(fit)


@pytest.mark.parametrize("count", [30, 300])
def test_a_fit_of_many_inputs_prints_briefly_and_calls_only_weak_inputs_weak(count):
    # Each input is measured by itself, to between 1e-4 and 0.1 of its prior, but for the second.
    gains = np.geomspace(10, 1e4, count) * (np.arange(count) != 1)
    fit = gb.calibrate(lambda y: gains * y, gains, noise=1, inputs=[gb.Normal(0, 1)] * count)
    np.testing.assert_allclose(fit.std, (1 + gains**2) ** -0.5, rtol=1e-6)
    lines = repr(fit).splitlines()
    assert len(lines) <= 10 and [line.split()[0] for line in lines if "weakly" in line] == ["y1"]


def test_drawn_starts_find_a_narrow_minimum_past_points_where_q_fails():
    def well(y):
        # Away from the well at 0.83, every search slides down to the bound at 0.
        return jnp.where(abs(y[0] - 0.3) < 0.1, jnp.nan, 1 + y[0]) * jnp.tanh(30 * (y[0] - 0.83))

    options = {"noise": NOISE, "inputs": [gb.Uniform(0, 1), gb.Uniform(0, 1)], "fixed": {"y1": 3}}
    fit = gb.calibrate(well, 0.0, starts=3, **options)
    np.testing.assert_allclose(fit.y, [0.83, 3], atol=1e-4)
    assert re.search("[12] of 3 starts reached this fit", repr(fit))


def sine(y):
    return jnp.sin(y[0] * np.linspace(0, 3, 400))


def test_an_estimated_noise_as_large_as_the_data_is_warned_of_unless_it_is_noise():
    noise, options = np.random.default_rng(0).normal(size=400), {"inputs": [gb.Uniform(0, 10)]}
    with pytest.warns(gb.AccuracyWarning, match="explains little.*`noise`.*`starts`"):
        gb.calibrate(sine, sine([9]) + 0.1 * noise, start=[2], **options)
    weak_signal = gb.calibrate(sine, sine([9]) + noise, start=[8.8], **options)
    assert weak_signal.y[0] == pytest.approx(9, abs=0.2)
    repeated = gb.calibrate(lambda y: jnp.full(400, y[0]), 5 + noise, **options)
    assert repeated.y[0] == pytest.approx(5 + noise.mean())


def test_a_search_that_fails_far_from_the_data_says_that_the_model_does_not_fit():
    with pytest.warns(gb.AccuracyWarning, match="max_steps=1.*does not fit.*sign and the units"):
        gb.calibrate(decay, -noisy(0), noise=NOISE, inputs=INPUTS, max_steps=1)


@pytest.mark.filterwarnings("ignore:The (model does not fit|fit explains little)")
@pytest.mark.parametrize("noise", [NOISE, None])
@pytest.mark.parametrize("start", [2, 9])
def test_hubers_loss_is_suggested_only_if_the_other_measurements_fit(noise, start):
    data = np.asarray(sine([9])) + 30 * (np.arange(400) == 200)
    fit = gb.calibrate(sine, data, noise=noise, inputs=[gb.Uniform(0, 10)], start=[start])
    assert fit.outliers.sum() == 1 and ("huber" in repr(fit)) == (start == 9)


def test_a_weak_direction_is_printed_in_prior_deviations_and_flagged_only_if_it_is_wide():
    def skewed(y):
        return jnp.array([y[0] / 1000 + y[1], (y[0] / 1000 - y[1]) / 100])

    inputs = [gb.Normal(0, 1000), gb.Normal(0, 1)]
    narrow, wide = (gb.calibrate(skewed, [0, 0], noise=s, inputs=inputs) for s in (1e-3, 1e-2))
    assert re.search(r"\([+-]0.71 y., [+-]0.71 y., in prior deviations\)", repr(narrow))
    assert "weakly" not in repr(narrow) and "weakly determined" in repr(wide)
    np.testing.assert_allclose(abs(narrow.weak_directions), [[1, 1e-3]], rtol=1e-5)

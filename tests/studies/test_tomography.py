"""Maps of the speed from picks whose medium is known."""

import dataclasses
import functools
import inspect
import json
import re

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray

import jaxgb as gb
from jaxgb.cli import main
from jaxgb.cli.picks import _with_flags
from jaxgb.model.failures import Failure
from jaxgb.runtime.checks import warn
from jaxgb.studies.calibration import descent
from jaxgb.studies.calibration.marquardt import levenberg_marquardt
from jaxgb.studies.calibration.objective import Objective
from jaxgb.studies.tomography.remarks import MAX_STEPS, fit_with_remarks
from jaxgb.studies.tomography.result import Maps, Tomography

DEPTHS = np.linspace(0, 12, 17)
SOURCES = np.repeat(np.c_[0 * DEPTHS, DEPTHS], len(DEPTHS), 0)
RECEIVERS = np.tile(np.c_[0 * DEPTHS + 8, DEPTHS], (len(DEPTHS), 1))
NOISE = 2e-5


def in_a_gradient(a, b, top, gradient):
    """The time in c = top + gradient·z."""
    speeds = (top + gradient * a[:, -1]) * (top + gradient * b[:, -1])
    return 2 / gradient * np.arcsinh(gradient * np.linalg.norm(a - b, axis=1) / 2 / np.sqrt(speeds))


@functools.cache
def wells():
    """A prior, and the times between two wells as a function of its inputs."""
    options = {"correlation_length": 2.5, "terms": 400, "covariance": "matern32"}
    prior = gb.RandomField(2000, [(-1, 9), (-1, 13)], std=0.04, **options)
    layout = gb.Picks(SOURCES, RECEIVERS, np.ones(len(SOURCES)))
    problem = gb.Problem(prior, list(map(gb.Source, layout.sources)), prior.inputs)
    return prior, gb.travel_times(problem, layout.receivers, pairs=layout.pairs)


def survey(seed):
    (prior, times), random = wells(), np.random.default_rng(seed)
    y = random.normal(size=len(prior.inputs))
    return y, np.asarray(times(y)) + NOISE * random.normal(size=len(SOURCES))


def points_of(maps):
    return np.stack(np.meshgrid(*(maps[name] for name in maps["speed"].dims), indexing="ij"), -1)


@pytest.mark.slow
def test_two_error_bars_hold_95_percent_of_maps_that_are_drawn_from_the_prior():
    prior, fractions = wells()[0], []
    for y, times in map(survey, range(8)):
        maps = gb.tomography(gb.Picks(SOURCES, RECEIVERS, times, NOISE), prior=prior).to_xarray()
        errors = abs(maps["speed"] - np.asarray(prior(points_of(maps), y)))
        fractions.append(float((errors < 2 * maps["speed_std"]).mean()))
        assert np.median(maps["speed_std"]) < 0.6 * 0.04 * 2000
    assert 0.92 < np.mean(fractions) < 0.98


@pytest.mark.slow
def test_wild_picks_are_flagged_and_hardly_move_the_map():
    (prior, _), (_, times), random = wells(), survey(0), np.random.default_rng(1)
    is_wild = random.random(len(times)) < 0.05
    wild = times * (1 + is_wild * random.uniform(0.1, 1, len(times)))
    clean = gb.tomography(gb.Picks(SOURCES, RECEIVERS, times, NOISE), prior=prior).to_xarray()
    robust = gb.tomography(gb.Picks(SOURCES, RECEIVERS, wild, NOISE), prior=prior, loss="huber")
    np.testing.assert_array_equal(robust.fit.outliers, is_wild)
    assert (abs(robust.to_xarray()["speed"] - clean["speed"]) < clean["speed_std"]).all()
    # With neither the noise nor the prior, both are found in spite of them.
    blind = gb.tomography(gb.Picks(SOURCES, RECEIVERS, wild), loss="huber")
    assert blind.fit.outliers[is_wild].all() and blind.fit.outliers[~is_wild].mean() < 0.01
    assert blind.fit.noise[0] == pytest.approx(NOISE, rel=0.2)


@pytest.mark.slow
def test_the_jacobian_of_many_inputs_is_that_of_differences():
    (_, times), (y, data) = wells(), survey(0)
    direction = np.random.default_rng(1).normal(size=len(y))
    change = (times(y + 1e-3 * direction) - times(y - 1e-3 * direction)) / 2e-3
    jacobian = times._linearise(y)[1]
    np.testing.assert_allclose(jacobian @ direction, change, atol=1e-4 * abs(change).max())
    gradient = jax.grad(lambda y: times(y) @ data)(jnp.asarray(y))
    np.testing.assert_allclose(gradient, data @ jacobian, atol=1e-7 * abs(gradient).max())


@pytest.mark.usefixtures("optimised")
def test_the_command_maps_a_hill_in_utm_metres_and_estimates_the_noise(
    tmp_path, monkeypatch, capsys
):
    x = np.arange(0, 48.1, 2)
    stations, random = np.c_[x, 2 * ((x - 24) / 24) ** 2], np.random.default_rng(0)
    shots, geophones = np.indices((7, len(x))).reshape(2, -1) * np.array([[4], [1]])
    times = in_a_gradient(stations[shots], stations[geophones], 500, 60)
    times += 2e-4 * random.normal(size=len(times)) * (times > 0)
    lines = [
        len(x),
        "#x y",
        *(f"{512345 + a} {800 - z}" for a, z in stations),
        len(times),
        "#s g t",
    ]
    lines += [f"{s + 1} {g + 1} {t}" for s, g, t in zip(shots, geophones, times, strict=True)]
    (tmp_path / (name := r"hill $\frac{$.sgt")).write_text("\n".join(map(str, lines)))
    monkeypatch.chdir(tmp_path)
    assert main(["run", name, "--json", "--output", "hill.nc"]) == 0

    report = json.loads(capsys.readouterr().out)
    assert report["noise_is_estimated"] and report["noise"] == pytest.approx(2e-4, rel=0.2)
    assert plt.gcf().get_suptitle() == name and (tmp_path / report["picture"]).exists()
    plt.close("all")
    maps = xarray.load_dataset("hill.nc")
    assert maps.attrs["jaxgb_format"] == 1 and maps["speed"].dims == ("x", "depth")
    assert (np.isnan(maps["speed"]) == (maps["depth"] < maps["ground"])).all()
    errors = abs(maps["speed"] - (500 + 60 * (maps["depth"] + 800))).where(maps["coverage"] > 0)
    assert (errors / maps["speed"]).median() < 0.02
    assert (errors < 2 * maps["speed_std"]).sum() > 0.9 * errors.count()
    # The rays are longer than their chords, and by less than half circles.
    chords = np.linalg.norm(maps["source"] - maps["receiver"], axis=1).sum()
    assert 1 < maps["coverage"].sum() / chords < np.pi / 2


@pytest.mark.slow
def test_in_3d_and_float32_rays_stay_below_a_ground_in_map_coordinates():
    x, y = np.indices((9, 5)).reshape(2, -1) * 5.0
    stations = np.c_[x, y, 8 - 0.4 * abs(x - 20)]
    a, b = (stations[k] for k in np.triu_indices(len(stations), 1))
    a, b = a[::4], b[::4]
    # Across the valley the shortest way unfolds into a straight line.
    times = np.hypot((b[:, 0] - a[:, 0]) * np.hypot(1, 0.4), b[:, 1] - a[:, 1]) / 1000
    corner = np.array([[512345, 5412345, -800]])
    with jax.enable_x64(False):
        result = gb.tomography(
            gb.Picks(a + corner, b + corner, times), noise=5e-5, start=900, terms=300
        )
    maps = result.to_xarray()
    seen = maps["speed"].where(maps["coverage"] > 0)
    assert result.rms < 5e-5 and float(seen.median()) == pytest.approx(1000, rel=0.01)
    assert maps["speed"].dims == ("x", "y", "depth") and maps["y"][0] > 5e6
    assert len(result.plot()) == 10 and "through the stations" in repr(result)
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": [1, 2]}, "one for each of the 289 picks"),
        ({"loss": "cauchy"}, "huber"),
        ({"bounds": [(0, 8), (-12, 0)]}, "must contain all the stations"),
        ({"start": lambda x: 2000 - 300 * x[1]}, "positive in the whole box"),
        ({"ground": 5}, "5 above the `ground`"),
        ({"prior": "rough"}, "must be a `RandomField`"),
        ({"covariance": "gaussian"}, "matern32"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gb.tomography(gb.Picks(SOURCES, RECEIVERS, np.ones(len(SOURCES))), **options)


def constant(y):
    return y[0] * jnp.ones(len(SOURCES))


def result_with(speed, *, picks=None, width=12, fit=None):
    """A result with a given map, in whose first row no ray goes. Making it traces no rays."""
    picks = picks or gb.Picks(SOURCES, RECEIVERS, np.ones(len(SOURCES)))
    fit = fit or gb.calibrate(constant, picks.times, noise=1, start=[1.0])
    coverage = np.ones_like(speed)
    coverage[0] = 0
    axes = [np.linspace(0, width, len(speed)), np.linspace(0, 12, len(speed))]
    maps = Maps(axes, speed, speed / 100, coverage, ground=None)
    return Tomography(picks, fit, maps, _is_noise_estimated=False, _choices={})


def test_the_colours_span_the_speed_where_rays_go_and_an_arrow_marks_the_rest():
    speed = np.full((20, 20), 1.5)
    speed[0, 0], speed[5, 5], speed[9, 9] = 1.0, 1.4, 1.6
    images = [ax.collections[0] for ax in result_with(speed).plot()[:3]]
    assert images[0].get_clim() == (1.4, 1.6)
    assert [image.colorbar.extend for image in images] == ["min", "neither", "neither"]
    plt.close("all")


@pytest.mark.parametrize(
    ("axis", "width", "label", "aspect"), [("y", 12, "y", 1), ("z", 120, "depth", "auto")]
)
def test_a_plane_is_drawn_upright_and_to_scale(tmp_path, axis, width, label, aspect):
    rows = np.c_[SOURCES, RECEIVERS, np.ones(len(SOURCES))]
    np.savetxt(tmp_path / "a.csv", rows, header=f"sx s{axis} rx r{axis} time")
    result = result_with(np.ones((4, 4)), picks=gb.read_picks(tmp_path / "a.csv"), width=width)
    ax = result.plot()[0]
    assert (ax.get_ylabel(), ax.get_aspect()) == (label, aspect)
    assert ax.yaxis_inverted() == (label == "depth")
    assert result.to_xarray()["speed"].dims == ("x", "depth")
    plt.close("all")


def fit_constant(*, error=0.0, noise=1.0, loss="squared"):
    """Fit Gaussian noise whose first value is `error`, as `tomography` fits its picks."""
    data = np.random.default_rng(0).normal(size=len(SOURCES))
    data[0] = error
    return fit_with_remarks(
        lambda: gb.calibrate(constant, data, noise=noise, start=[1.0], loss=loss)
    )


def test_wild_picks_that_were_fitted_get_a_warning_and_the_first_row():
    with pytest.warns(gb.AccuracyWarning, match='false streaks.*loss="huber"'):
        result = result_with(np.ones((4, 4)), fit=fit_constant(error=8))
    assert re.search("WILD PICKS .* --loss huber", _with_flags(repr(result).splitlines()[1]))
    # Neither an outlier that chance explains nor one that was left out raises an alarm.
    for fit in fit_constant(error=4.4), fit_constant(error=8, loss="huber"):
        assert fit.outliers[0] and "WILD" not in repr(result_with(np.ones((4, 4)), fit=fit))


def test_messages_name_only_the_options_of_tomography():
    def fail(failure):
        message = f"The fit did not converge. {failure} {Failure.SPANS.reason}"
        warn(message)
        return dataclasses.replace(sound_fit, _notes=(message,))

    def refuse():
        raise ValueError(descent.NON_FINITE_START)

    sound_fit = fit_constant()
    with pytest.warns(gb.AccuracyWarning) as caught:
        fits = [fit_constant(noise=0.1)]
        for failure in descent.STALLED, descent.BLOCKED, descent.out_of_steps(MAX_STEPS):
            fits.append(fit_with_remarks(functools.partial(fail, failure)))
    messages = [str(warning.message) for warning in caught]
    assert messages == [fit._notes[-1] for fit in fits]
    with pytest.raises(ValueError) as error:
        fit_with_remarks(refuse)
    for message in *messages, str(error.value):
        options = set(re.findall(r"`(\w+)", message))
        assert options and options <= set(inspect.signature(gb.tomography).parameters)
        assert not re.search(r"\bQ\b", message)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(("shortfall", "failure"), [(0.2, ""), (2.0, descent.STALLED)], ids="ab")
def test_a_stall_on_kinks_has_converged_if_it_is_well_inside_the_error_bars(
    x64, shortfall, failure
):
    # Each time is base + |y|, so no step from 0 gains, though one of shortfall/√2 error bars seems
    # to. The base is so large that float32 hides the gain of a step a third as long.
    count, base = 100, 6e4
    y = np.zeros(count)
    with jax.enable_x64(x64), pytest.raises(StopIteration) as stop:
        objective = Objective(
            data=np.full(count, base - shortfall),
            noise=np.ones(count),
            priors={f"y{k}": gb.Normal(0, 1) for k in range(count)},
            starts=y[None],
            free=np.arange(count),
        )
        search = levenberg_marquardt(objective, y, MAX_STEPS)
        request = next(search)
        while True:
            request = search.send((base + abs(request.y), np.eye(count)))
    assert stop.value.value.failure == failure

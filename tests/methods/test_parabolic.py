"""`Parabolic()`, against closed forms and the exact field of a range-independent sea."""

import functools
import json
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from measurements import distance, error, line_source, pekeris, point_source
from processes import run

import jaxgb as gb
from jaxgb.cli.main import main
from jaxgb.direct.parabolic.rational import Steps, approximate
from jaxgb.runtime import devices

METHOD = gb.Parabolic()
# At 100 Hz, in water of 1500 m/s.
K = 2 * np.pi / 15
WINDOWS = [gb.Bump((900, 40), (100, 20)), gb.Bump((900, 80), (100, 25))]


def water(x, y):
    return 1500.0


def field(problem, x, frequency=100, method=METHOD, y=()):
    return np.asarray(gb.field(problem, y, x, frequency=frequency, method=method))


def sloping():
    """The seabed rises to the depth y[0] at 900 m, and has the speed y[1]."""
    inputs = {"depth": gb.Uniform(76, 84), "sand": gb.Uniform(1600, 1700)}
    return pekeris(lambda r, y: 100 + (y[0] - 100) * r / 900, lambda y: y[1], inputs)


@functools.cache
def sloping_q():
    return gb.qoi(sloping(), WINDOWS, frequency=100, method=METHOD)


@given(st.floats(5, 75), st.floats(0.1, 12))
def test_a_step_is_accurate_in_its_band_and_amplifies_no_wave(degrees, spread):
    cosine = np.cos(np.radians(degrees))
    radians = spread / (1 - cosine)
    step = Steps(*np.array([[radians], [cosine], [0]]))
    poles, residues = approximate(step, 8, np.array([1e-6 / radians]), 1e-3)

    def factor(x):
        return (1 / (x[:, None] - poles)) @ residues[0, -1]

    band = np.linspace(cosine, 1, 200)
    assert abs(factor(band**2 - 1) - np.exp(1j * radians * (band - 1))).max() < 2e-6
    anywhere = np.concatenate([-np.geomspace(1e-4, 1e4, 500), np.geomspace(1e-4, 1e4, 500)])
    assert (poles.imag < 0).all() and abs(factor(anywhere)).max() < 1 + 2e-6


@given(st.floats(2, 75), st.floats(0.01, 3))
def test_a_step_that_is_asked_for_more_digits_than_there_are_stays_stable(degrees, radians):
    step = Steps(*np.array([[radians], [np.cos(np.radians(degrees))], [0]]))
    poles, residues = approximate(step, 8, np.zeros(1), 1e-12)
    x = np.concatenate([-np.geomspace(1e-4, 1e4, 500), np.geomspace(1e-4, 1e4, 500)])
    assert abs((1 / (x[:, None] - poles)) @ residues[0, -1]).max() < 1 + 1e-3


@pytest.mark.core
def test_lloyds_mirror_is_its_image():
    sea = gb.Problem(water, gb.Source((0, 4)), boundaries=gb.Surface(), geometry="cylindrical")
    grid = gb.Grid([(0, 3000), (0, 100)], (31, 21))
    direct, image = (point_source(K, distance(grid.points, (0, z))) for z in (4, -4))
    u = field(sea, grid)
    # The first range has no march, and the last ones have a far weaker field.
    assert max(error(u[rows], (direct - image)[rows]) for rows in (0, 1, slice(20, None))) < 5e-3


def test_a_line_source_reaches_scattered_points_on_both_sides():
    random = np.random.default_rng(0)
    x = np.c_[
        random.uniform(300, 2000, 300) * random.choice([-1, 1], 300), 200 * random.random(300)
    ]
    u = field(gb.Problem(water, gb.Source((10, 40), strength=2j)), x)
    assert error(u, 2j * line_source(K, distance(x, (10, 40)))) < 2e-3


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2))])
def test_a_random_range_independent_sea_is_within_tol(seed):
    random = np.random.default_rng(seed)
    profile = gb.Profile(np.linspace(0, 100, 30), 1500 + np.cumsum(2 * random.normal(size=30)))
    sand = gb.HalfSpace(*random.uniform([1480, 1.2, 0], [1900, 2.2, 1]))
    sea = gb.Problem(
        lambda x, y: profile(x[1]),
        gb.Source((0, random.uniform(1, 99))),
        boundaries=[gb.Surface(), gb.Seabed(100, sand)],
        geometry="cylindrical",
        attenuation=0.005,
    )
    grid = gb.Grid([(1000, 3000), (0, 100)], (40, 30))
    exact = field(sea, grid, 200, gb.FullWave())
    assert error(field(sea, grid, 200), exact) < 3e-3
    assert error(field(sea, grid, 200, gb.Parabolic(tol=1e-4)), exact) < 3e-4


@pytest.mark.slow
def test_a_cast_that_is_rough_within_each_cell_is_averaged_at_every_step():
    random, depths = np.random.default_rng(0), np.linspace(0, 100, 400)
    speeds = 1500 + np.cumsum(random.normal(size=400)) / 2 + 0.3 * random.normal(size=400)
    level = pekeris().replace(speed=lambda x, y: jnp.interp(x[1], depths, speeds))
    varying = level.replace(speed=lambda x, y: level.speed(x, y) + 1e-9 * x[0])
    grid = gb.Grid([(2000, 4000), (0, 100)], 30)
    assert error(field(varying, grid, 200), field(level, grid, 200, gb.FullWave())) < 0.01


def wedge_images(x, source, parts, reflection):
    """In a wedge of the angle π/`parts` with its apex at 0, whose seabed reflects by one number."""
    radius, angle, u = np.hypot(*source), np.arctan2(source[1], source[0]), 0
    for bounces in range(-parts // 4, parts // 4 + 1):
        for side in (1, -1):
            turn = 2 * bounces * np.pi / parts + side * angle
            image = radius * np.array([np.cos(turn), np.sin(turn)])
            u += side * (-reflection) ** abs(bounces) * line_source(K, distance(x, image))
    return u


@pytest.mark.parametrize("ranges", [(3800, 2000), (1500, 4500)], ids=["up", "down"])
def test_a_wedge_has_the_field_of_its_images(ranges):
    """A seabed with the water's speed reflects (ρ − 1)/(ρ + 1) at every angle."""
    slope, (start, end) = np.tan(np.pi / 60), ranges
    seabed = gb.Seabed(lambda r, y: slope * r, gb.HalfSpace(1500, density=1.5))
    sea = gb.Problem(water, gb.Source((start, 40)), boundaries=[gb.Surface(), seabed])
    grid = gb.Grid([sorted([(start + end) / 2, end]), (0, 100)], 30)
    assert error(field(sea, grid), wedge_images(grid.points, (start, 40), 60, 0.2)) < 0.03


@pytest.mark.parametrize("material", ["rigid", "soft"])
def test_a_mode_between_sloping_mirrors_keeps_its_flux(material):
    """The first mode, from a vertical array of its own shape, down a gentle slope."""
    vertical = np.pi / (2 if material == "rigid" else 1)
    depths = np.array([5, 15, 25.0])
    sources = [gb.Source((0, z), strength=np.sin(vertical * z / 30)) for z in depths]
    seabed = gb.Seabed(lambda r, y: 30 + r / 100, material)
    sea = gb.Problem(water, sources, boundaries=[gb.Surface(), seabed])
    fractions = (np.arange(40) + 0.5) / 40
    with pytest.warns(gb.AccuracyWarning, match="Both boundaries reflect perfectly"):
        u = field(sea, np.c_[np.full(40, 2000), 50 * fractions])
    first, last = (np.sqrt(K**2 - (vertical / depth) ** 2) for depth in (30, 50))
    excitation = np.sqrt(2 / 30) * np.sum(np.sin(vertical * depths / 30) ** 2)
    amplitude = excitation * np.sqrt(2 / 50) / (2 * np.sqrt(first * last))
    assert abs(2 * np.mean(u * np.sin(vertical * fractions))) == pytest.approx(amplitude, rel=0.01)


def test_water_and_materials_that_vary_with_range_are_reciprocal():
    def speed(x, y):
        return 1500 + 15 * jnp.exp(-(((x[0] - 700) / 300) ** 2) - (x[1] / 40) ** 2)

    materials = [0, 600], [gb.HalfSpace(1700, 1.8, 0.5), gb.HalfSpace(1560, 1.4, 0.2)]
    sea = gb.Problem(speed, gb.Source((0, 30)), boundaries=[gb.Surface(), gb.Seabed(80, materials)])
    places = [(0, 30), (1500, 60)]
    there, back = (
        field(sea.replace(waves=gb.Source(a)), [b])[0] for a, b in (places, places[::-1])
    )
    assert there == pytest.approx(back, rel=0.01)
    # Neither the eddy nor the second material may be lost on the way.
    assert abs(there / field(sea.replace(speed=water), [places[1]])[0] - 1) > 0.1
    one_material = sea.replace(boundaries=[gb.Surface(), gb.Seabed(80, materials[1][0])])
    assert abs(there / field(one_material, [places[1]])[0] - 1) > 0.1


def test_a_speed_that_varies_with_range_alone_gives_the_rays_phase_and_amplitude():
    x = np.array([(1500, 0.0), (3000, 0)])
    u = field(gb.Problem(lambda x, y: 1500 + x[0] / 100, gb.Source((0, 0))), x)
    speeds = 1500 + x[:, 0] / 100
    phase, spread = 2e4 * np.pi * np.log(speeds / 1500), x[:, 0] * (speeds + 1500) / 2
    exact = np.sqrt(1j * speeds * 1500 / (8 * np.pi * 200 * np.pi * spread)) * np.exp(1j * phase)
    assert error(u, exact) < 5e-3


@pytest.mark.parametrize("method", [METHOD, gb.FullWave()], ids=repr)
def test_a_pattern_is_the_array_that_has_it(method):
    offsets = np.arange(-3, 4) * 6.0
    weights = np.exp(-((offsets / 12) ** 2) + 0.15j * K * offsets)
    array = [gb.Source((0, 50 + z), strength=w) for z, w in zip(offsets, weights, strict=True)]

    def pattern(e):
        return jnp.sum(weights * jnp.exp(-1j * K * offsets * e[1]))

    grid = gb.Grid([(400, 900), (0, 100)], 20)
    exact = field(pekeris(source=array), grid)
    shaded = pekeris(source=gb.Source((0, 50), pattern=pattern))
    assert error(field(shaded, grid, method=method), exact) < 0.01


def test_q_is_smooth_in_the_depth_and_its_slope_is_exact():
    Q, depths = sloping_q(), np.linspace(78, 81, 61)
    along = jax.jit(lambda y: jax.jvp(Q, (y,), (jnp.array([1.0, 0]),)))
    values, slopes = np.array([along(np.array([z, 1650])) for z in depths]).swapaxes(0, 1)
    size = abs(slopes).max(0)
    # The seabed crosses a node about once a metre, and a kink there would be 2% of the slope.
    assert (abs(np.diff(slopes, 2, axis=0)) < 3e-3 * size).all()
    # In the window that the seabed cuts, Q jumps a little whenever its stencil takes another node.
    jumps = np.diff(values, axis=0) - np.diff(depths)[:, None] * (slopes[1:] + slopes[:-1]) / 2
    assert (abs(jumps / values[1:]) < [1e-6, 2e-4]).all()


@pytest.mark.slow
def test_q_and_its_jacobian_are_the_exact_ones_for_a_source_that_moves():
    inputs = [gb.Uniform(-200, 200), gb.Uniform(90, 110), gb.Uniform(1550, 1700)]
    seabed = gb.Seabed(lambda r, y: y[1], gb.HalfSpace(lambda y: y[2], 1.6, 0.5))
    source = gb.Source(lambda y: jnp.stack([y[0], 33]))
    sea = gb.Problem(water, source, inputs, boundaries=[gb.Surface(), seabed])
    windows, y = [WINDOWS[0], gb.Bump((-900, 90), (100, 30))], np.array([77, 97, 1666.0])
    Q, exact = (gb.qoi(sea, windows, frequency=100, method=m) for m in (METHOD, gb.FullWave()))
    np.testing.assert_allclose(Q(y), exact(y), rtol=1e-3)
    jacobian = np.asarray(jax.jacfwd(exact)(y))
    for found in jax.jacfwd(Q)(y), jax.jit(jax.jacrev(Q))(y):
        assert (abs(np.asarray(found) - jacobian) < 0.01 * abs(jacobian).max(0)).all()


@pytest.mark.slow
def test_traces_are_the_exact_ones():
    signal = {"wavelet": gb.Ricker(30), "times": np.linspace(0.3, 0.6, 200)}
    found, exact = (
        gb.traces(pekeris(), [(500, 20), (600, 70)], method=method, **signal)()
        for method in (METHOD, gb.FullWave())
    )
    assert error(found, exact) < 3e-3


def test_a_y_beyond_the_plan_is_nan_under_jit_and_planned_again_outside():
    Q, y = sloping_q(), np.array([120, 2200.0])
    assert not Q.status(y) and np.isnan(jax.jit(Q)(y)).all()
    fixed = gb.qoi(sloping().replace(inputs=y.tolist()), WINDOWS, frequency=100, method=METHOD)
    np.testing.assert_allclose(Q(y), fixed(y), rtol=0.01)


def test_float32_and_a_gpus_sizes_give_the_same_values(monkeypatch):
    y = np.array([80, 1650.0])
    expected = np.asarray(sloping_q()(y))
    monkeypatch.setattr(devices, "is_gpu", lambda: True)
    with jax.enable_x64(False):
        Q = gb.qoi(sloping(), WINDOWS, frequency=100, method=METHOD)
        traced = jax.jit(Q).trace(y.astype(np.float32))
        compiled = traced.lower().compile()
        np.testing.assert_allclose(compiled(y.astype(np.float32)), expected, rtol=0.01)
        assert "gtsv2" in traced.lower(lowering_platforms=("cuda",)).as_text()
    loops = re.findall(r"^.* while\(.*$", compiled.as_text(), re.M)
    assert loops and all("known_trip_count" in loop for loop in loops)
    assert " conditional(" not in compiled.as_text()


@pytest.mark.slow
def test_reverse_mode_keeps_far_less_than_every_step():
    sea = pekeris(lambda r, y: y[0] + r / 2000, inputs=[gb.Uniform(499, 501)])
    loss = gb.receiver_loss(sea, [(200e3, 50)], frequency=1000, method=METHOD)
    plan = loss._first.plan.plan
    every_step = 16 * plan.schedule.turns * len(plan.grid.stretch)
    gradient = jax.jit(jax.grad(lambda y: loss(y)[0])).lower(np.array([500.0])).compile()
    assert gradient.memory_analysis().temp_size_in_bytes < min(every_step / 4, 2e8)


@pytest.mark.slow
def test_batches_stores_and_derivatives_work_on_several_devices(tmp_path):
    code = f"""
import jax, numpy as np, jaxgb as gb
jax.config.update("jax_enable_x64", True)
from measurements import pekeris
sea = pekeris(lambda r, y: y[0] - r / 50, inputs=[gb.Uniform(98, 102)])
Q = gb.qoi(sea, gb.Bump((900, 40), 20), frequency=100, method=gb.Parabolic())
ys = np.array([[99.99], [100], [100.01], [101]])
first, stored = (Q.batch(ys, store={str(tmp_path / "store")!r}) for _ in range(2))
np.testing.assert_allclose([first, stored], 2 * [[Q(y) for y in ys]], rtol=1e-9)
differences = first[1], (first[2] - first[0]) / 0.02, np.diff(first[:3], 2)[0] / 1e-4
np.testing.assert_allclose(gb.derivatives(Q, [100], [1], 2), differences, rtol=0.02)
print(jax.device_count())
"""
    assert run(["-c", code], devices=3) == ["3\n"]


@pytest.mark.parametrize(
    ("sea", "options", "message"),
    [
        (
            pekeris().replace(boundaries=gb.Seabed(100, gb.HalfSpace(1800, 2, shear_speed=400))),
            {},
            r"no shear.*`FrozenBeams\(\)`",
        ),
        (gb.Problem(water, gb.Source((0, 0, 0))), {}, r"three dimensions.*`FrozenBeams\(\)`"),
        (pekeris(5000), {"frequency": 5e4}, r"too large.*`FrozenBeams\(\)`"),
        (pekeris(), {"coherent": False}, r"incoherently.*`FrozenBeams\(\)`"),
        (pekeris().replace(speed=lambda x, y: 1500 - x[0] / 5), {}, "speed is not positive"),
    ],
    ids=["shear", "3D", "size", "incoherent", "speed"],
)
def test_what_it_cannot_do_is_refused_by_name(sea, options, message):
    with pytest.raises(ValueError, match=message):
        gb.receiver_loss(
            sea, [[1e4] + [50] * (sea.dim - 1)], method=METHOD, **{"frequency": 100} | options
        )


@pytest.mark.parametrize(
    ("depth", "receiver", "message"),
    [
        (([0, 300, 350], [100, 100, 60]), (500, 30), "steep slope, of 39°"),
        (100, (20, 95), "steep angle"),
    ],
)
def test_it_warns_where_its_model_fails(depth, receiver, message):
    with pytest.warns(gb.AccuracyWarning, match=message):
        gb.receiver_loss(pekeris(depth), [receiver], frequency=100, method=METHOD)


@pytest.mark.slow
def test_it_is_advised_once_and_judges_the_beams_on_a_slope():
    sea, y = sloping(), [80, 1650]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        gb.qoi(sea, WINDOWS, frequency=100, method=gb.FrozenBeams())
        assert not caught
        Q, _ = (gb.qoi(sea, WINDOWS, frequency=100) for _ in range(2))
    assert ["`method=Parabolic()`" in str(each.message) for each in caught] == [True]
    assert Q.method == gb.FrozenBeams()
    judged = gb.model_error(Q, y)
    assert judged.method == METHOD
    np.testing.assert_allclose(Q(y) + judged.difference, sloping_q()(y), rtol=0.01)
    with pytest.raises(ValueError, match="No better method can judge Parabolic"):
        gb.model_error(sloping_q(), y)


ENV = """'A slope'
100
1
'CVW'
0 0 100
0 1500 /
100 1500 /
'A*' 0
100 1600 0 1.8 0.5 /
1
30 /
21
0 100 /
41
0 2 /
'C'
0
-89 89 /
0 110 2.1
"""


def test_the_command_picks_it_for_a_slope_and_says_so(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "slope.env").write_text(ENV)
    (tmp_path / "slope.bty").write_text("'L'\n2\n0 100\n2.1 70\n")
    assert main(["run", "slope.env", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["method"] == repr(METHOD)
    assert main(["run", "slope.env", "--method", "full-wave"]) != 0
    assert "or `Parabolic()`" in capsys.readouterr().err

"""What each of Bellhop's options means, against Bellhop's own numbers and closed forms.

Bellhop's numbers are from its port pelagic 0.5.0, run on the same text.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from measurements import distance, munk_speed

import jaxgb as gb

NONE = jnp.zeros(0)
SAND = "'A' 0\n100 1700 0 1.8 0.5 /"
SHAPED = SAND.replace("'A'", "'A*'")
SPARSE_CAST = "0 0 4000\n0 1530 /\n100 1532 /\n300 1500 /\n1000 1482 /\n4000 1525 /"


def text(
    top="'CVW'",
    water="0 0 100\n0 1500 /\n100 1500 /",
    bottom=SAND,
    source=30,
    depths="3\n10 50 /",
    ranges="4\n0.5 2 /",
    run="'I'",
    fan="4000\n-30 30 /",
    box="0 5000 4.01",
):
    return "\n".join(
        ["'A sea'", "500", "1", top, water, bottom, f"1\n{source} /", depths, ranges, run, fan, box]
    )


def speeds(env, depths):
    return jax.vmap(env.problem.speed, (0, None))(np.c_[np.zeros(len(depths)), depths], NONE)


def incoherent_loss(env):
    given = {"frequency": env.frequency, "coherent": False}
    return np.asarray(gb.transmission_loss(env.problem, (), env.receivers, **given))


def weight(env, degrees):
    angle = np.radians(degrees)
    return float(env.problem.waves[0].pattern(jnp.array([np.cos(angle), np.sin(angle)])))


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("P", [1531.75, 1517.93, 1485.36, 1483.59, 1506.88]),
        ("S", [1533.57, 1518.58, 1468.3, 1663.78, 1726.77]),
    ],
)
def test_a_sparse_cast_has_bellhops_speeds(kind, expected, read):
    """They are those of Bellhop's vertical ray, from its steps of one metre."""
    env = read(text(f"'{kind}VW'", SPARSE_CAST, "'R' 0"))
    np.testing.assert_allclose(speeds(env, [50, 200, 600, 2000, 3500]), expected, atol=0.05)


def test_the_built_in_profile_is_munks(read):
    depths = np.array([0, 1300, 4000.0])
    env = read(text("'AVW'", "0 0 5000", "'R' 0"))
    np.testing.assert_allclose(speeds(env, depths), munk_speed(depths))


@given(st.lists(st.floats(20, 100), min_size=3, max_size=6), st.integers(0, 9))
def test_a_curvilinear_bed_keeps_its_polyline(tmp_path_factory, depths, seed):
    ranges = np.cumsum(np.random.default_rng(seed).uniform(0.05, 2, len(depths)))
    folder, rows = tmp_path_factory.getbasetemp(), zip(ranges, depths, strict=True)
    (folder / "bed.env").write_text(text(bottom=SHAPED, source=10))
    (folder / "bed.bty").write_text(
        f"'C'\n{len(depths)}\n" + "".join(f"{r} {z}\n" for r, z in rows)
    )
    bed, r = gb.read_env(folder / "bed.env").problem._current().boundaries[1], np.arange(0, 9e3, 50)
    found = jax.vmap(lambda r: bed.depth(r[None], NONE))(r)
    np.testing.assert_allclose(found, np.interp(r, 1000 * ranges, depths), atol=0.4)


BEDS = {
    "curvilinear": ("'C'\n5\n0 100\n1 100\n1.2 60\n1.4 100\n4 100\n", "0 101 4.01"),
    "long format": (
        "'LL'\n3\n0 100 1750 0 1.9 0.3 0\n0.6 100 1510 0 1.3 0.2 0\n9 100 /",
        "0 101 4.01",
    ),
    "cut by the box": ("'L'\n3\n0 60\n1 100\n4 100\n", "0 85 4.01"),
}
BELLHOPS_LOSS = {
    "curvilinear": [47.12, 51.63, 55.96, 57.62],
    "long format": [46.79, 52.96, 57.89, 60.6],
    "cut by the box": [46.35, 51.73, 56.72, 60.11],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BEDS)
def test_the_incoherent_loss_over_a_bed_is_bellhops(name, read):
    table, box = BEDS[name]
    loss = incoherent_loss(read(text(bottom=SHAPED, box=box, depths="21\n5 55 /"), bty=table))
    depth_mean = -10 * np.log10(np.mean(10 ** (-loss / 10), 1))
    np.testing.assert_allclose(depth_mean, BELLHOPS_LOSS[name], atol=0.7)


def test_a_coherent_run_over_a_sparse_curvilinear_bed_is_warned_of(read):
    with pytest.warns(gb.AccuracyWarning, match="curvilinear boundary has few rows"):
        read(text(bottom=SHAPED, run="'C'"), bty=BEDS["curvilinear"][0])


@pytest.mark.slow
def test_rays_end_at_a_box_above_the_bed_and_arrive_whole_until_then(read):
    env = read(text(bottom="'R' 0", box="0 80 2.01", depths="3\n10 45 80 /", fan="0\n-45 45 /"))
    direct_and_ghost = sum(distance(env.receivers.points, (0, z)) ** -2.0 for z in (30, -30))
    np.testing.assert_allclose(incoherent_loss(env), -10 * np.log10(direct_and_ghost), atol=0.1)


def test_the_long_format_gives_each_segment_its_material_in_decibels_per_wavelength(read):
    env = read(text("'CVFT'", bottom=SHAPED), bty=BEDS["long format"][0])
    ranges, materials = env.problem.boundaries[1].material
    assert ranges.tolist() == [0, 600]
    expected = gb.HalfSpace(1750, 1.9, 0.3), gb.HalfSpace(1510, 1.3, 0.2)
    assert list(map(vars, materials)) == list(map(vars, expected))


def test_land_ends_the_water(read):
    bed = read(text(bottom=SHAPED), bty="'L'\n2\n0 100\n2 -100\n").problem.boundaries[1]
    np.testing.assert_allclose(bed.depth, [(0, 1000, 2000), (100, 0, 0)])


def test_the_bed_has_a_power_law_of_its_own(read):
    water, bottom = "0 0 100 2 100\n0 1500 /\n100 1500 /", "'A' 0 1 10000\n100 1700 0 1.8 0.1 /"
    bed = read(text("'CVm'", water, bottom)).problem.boundaries[1]
    assert bed.material.attenuation == pytest.approx(0.1 * 1700 / 500)


def test_fish_absorb_at_the_rows_in_their_layer(read):
    water = "0 0 100\n0 1500 /\n20 /\n60 /\n100 /"
    attenuation = read(text("'CVWB'\n1\n20 60 500 3 2", water)).problem.attenuation
    per_kilometre = [attenuation(jnp.array([0, z]), NONE, 500.0) * 1000 / 3 for z in (0.0, 10, 40)]
    np.testing.assert_allclose(per_kilometre, [0, 9, 18], atol=1e-9)


def test_a_pattern_counts_its_angles_as_the_fan_does_and_goes_on_past_its_ends(read):
    env = read(text(run="'IG*X'", fan="0\n0 360 /"), sbp="4\n0 0\n90 -20\n270 -20\n360 0\n")
    assert [weight(env, angle) for angle in (45, 270, 315)] == pytest.approx([0.55, 0.1, 0.55])
    env = read(text(run="'IG*'"), sbp="2\n0 0\n10 -20\n")
    assert [weight(env, angle) for angle in (-10, 20)] == pytest.approx([1.9, 0])


def test_a_single_beam_is_as_wide_as_its_step(read):
    env = read(text("'CVW  I'", fan="11 8\n-20 20 /"))
    assert env.angles.tolist() == [8]
    assert [weight(env, angle) for angle in (5.9, 6.1, 9.9, 10.1)] == [0, 1, 1, 0]


def test_short_rows_inherit_from_a_grain_size_as_from_a_half_space(read):
    """For φ = 3 the handbook's fits give these numbers. The loss is a loss parameter."""
    grains = read(text("'CGL'\n0 3 /")).problem
    rows = read(text("'CAL'\n0 1620.04 0 1.33938 0.016959 /")).problem
    assert grains.attenuation == pytest.approx(rows.attenuation, rel=1e-4)
    for one, other in zip(grains.boundaries, rows.boundaries, strict=True):
        assert vars(one.material) == pytest.approx(vars(other.material), rel=1e-4)


def test_what_bellhop_never_uses_is_listed(read):
    water = "0 0.3 100\n0 1500 200 1.024 /\n100 1500 200 1.027 /"
    env = read(text(water=water, bottom=SAND.replace("' 0", "' 0.1")))
    for word in ("roughness of the surface", "roughness of the bottom", "shear", "density"):
        assert any(word in entry for entry in env.ignored)
    assert env.problem.boundaries[1].material.density == pytest.approx(1.8 / 1.027)


def test_a_table_of_coefficients_may_stand_on_one_line(read):
    rows = "0 1 180", "30 0.8 60", "90 0.3 0"
    one, several = (
        read(text(bottom="'F' 0"), brc="3\n" + gap.join(rows)).problem.boundaries[1].material
        for gap in ("  ", "\n")
    )
    assert one == several and one.sizes == (1, 0.8, 0.3)


def test_receivers_outside_the_water_move_to_its_edge(read):
    with pytest.warns(gb.AccuracyWarning, match="2 of the receiver depths"):
        assert read(text(depths="3\n-5 50 120 /")).depths.tolist() == [0, 50, 100]


@pytest.mark.parametrize(("depth", "reason"), [(0, "on a soft boundary"), (130, "outside")])
def test_a_source_that_bellhop_silences_is_silent(depth, reason, read):
    with pytest.warns(gb.AccuracyWarning, match=f"{reason}.*silent"):
        assert read(text(source=depth)).problem.waves[0].strength == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bottom": "'G' 0\n100 -3"}, "reads that as mud"),
        ({"run": "'CG    S'"}, "does not shift its beams"),
        ({"box": "0 101 1"}, "nothing for the receivers beyond"),
        ({"water": "0 0 100\n0 1500 0 1024 /\n100 /"}, "kg/m³"),
    ],
)
def test_a_file_that_runs_otherwise_than_it_seems_to_is_warned_of(changes, message, read):
    with pytest.warns(gb.AccuracyWarning, match=message):
        read(text(**changes))

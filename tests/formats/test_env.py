"""Bellhop's files: what they mean, how people save them, and what is wrong with them."""

import contextlib
import json

import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from measurements import CALIBRATION_ENV as ENV
from measurements import error, pekeris

import jaxgb as gb
from jaxgb.cli import main
from jaxgb.formats.env_file import parse_env
from jaxgb.scene.materials import reflector_at

NONE = jnp.zeros(0)


def test_a_file_is_read_in_metres(read):
    env = read()
    assert (env.title, env.frequency, env.run) == ("A shallow sea", 250, "coherent")
    assert env.receivers == gb.Grid([(1000, 2500), (0, 100)], (31, 21))
    assert env.problem.waves[0].position == (0, 30) and env.problem.geometry == "cylindrical"
    assert vars(env.problem.boundaries[1].material) == vars(gb.HalfSpace(1590, 1.2, 0.5))
    angles = np.radians([0, -79, 81, 180])
    weights = [
        float(env.problem.waves[0].pattern(jnp.array([np.cos(a), np.sin(a)]))) for a in angles
    ]
    assert weights == [1, 1, 0, 0] and any("step" in option for option in env.ignored)


@pytest.mark.parametrize(
    "saved",
    [
        ENV.replace("\n", "\r\n"),
        ENV.replace("\n", "\r"),
        ENV.encode("utf-8-sig"),
        ENV.encode("utf-16"),
        ENV.replace("TITLE", "Brûlé").encode("latin-1"),
        ENV.replace("0 0.0 100.0", "0\t0.0,\t100.0,").replace("-80 80", "-80,80"),
        ENV.replace("1500.0", "1.5D3").replace("250.0", "2.5+2").replace("1590.0", "+159e1"),
        ENV.replace("\n", "\n\n"),
        ENV.replace("'CVW'", "CVW").replace("'A'", '"A"'),
        ENV.replace("0.0 1.2 0.5", ", , 1.2,0.5").replace("40.0 1500.0", "40.0"),
        ENV.replace("0 0.0 100.0", "2*0\n100.0"),
        ENV.replace("40.0 1500.0 /", "40.0 1500.0\n 0 1 0 0"),
        ENV.replace("40.0 1500.0 /", "40.0 1500.0"),
        ENV.replace("'C' ", "'C -??'"),
    ],
)
def test_a_file_as_people_save_it_is_the_same(saved, read, tmp_path):
    read(), read(saved, "other.ENV")
    plain, other = (parse_env(tmp_path / name) for name in ("sea.env", "other.ENV"))
    np.testing.assert_equal(other[1:], plain[1:])


@pytest.mark.parametrize(
    ("unit", "value"),
    [
        ("W", 0.5),
        ("F", 0.5 / 1.59),
        ("M", 0.5 / 6.36),
        ("N", 0.5 / 6.36 / 8.68589),
        ("Q", 54.575),
        ("L", 0.5 / 54.575),
    ],
)
def test_each_unit_of_attenuation_gives_the_same_bed(unit, value, read):
    env = read(ENV.replace("CVW", f"CV{unit}").replace("1.2 0.5", f"1.2 {value}"))
    assert env.problem.boundaries[1].material.attenuation == pytest.approx(0.5, rel=1e-4)


def test_the_waters_own_absorption_is_the_textbooks(read):
    water = ENV.replace("'CVW'", "'CVWF'\n10 35 8 0\n!")
    for text, expected in (ENV.replace("CVW", "CVWT"), 1.19), (water, 0.96):
        per_wavelength = read(text).problem.attenuation(jnp.array([0, 50.0]), NONE, 1e4)
        assert per_wavelength * 1000 / 0.15 == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize(
    ("kind", "expected"), [("C", 1510), ("N", 1509.9), ("S", 1508.0), ("P", 1508.0)]
)
def test_each_kind_of_profile_passes_through_the_table(kind, expected, read):
    text = (
        ENV.replace("CVW", f"{kind}VW")
        .replace("40.0 1500", "40.0 1520")
        .replace("100.0 1500", "100.0 1580")
    )
    speed = read(text).problem.speed
    found = [float(speed(jnp.array([0, z]), NONE)) for z in (0.0, 20.0, 40.0, 100.0)]
    np.testing.assert_allclose(found, [1500, expected, 1520, 1580], atol=0.02)


def test_the_companion_files_shape_the_sea(read):
    text = (
        ENV.replace("'CVW'", "'QFW *'")
        .replace("'A' 0.0\n 100.0 1590.0 0.0 1.2 0.5 /", "'F*' 0")
        .replace("'C' ", "'I *'")
    )
    table = "2\n0 1 180\n90 0.5 90\n"
    files = {
        "bty": "'L'\n2\n0 100\n2 60\n",
        "ati": "'C'\n3\n0 0\n1 2\n2 0\n",
        "brc": table,
        "trc": table,
    }
    files |= {"ssp": "2\n0 2\n1500 1520\n1500 1520\n1510 1530\n", "sbp": "2\n-90 0\n90 -20\n"}
    problem = read(text, **files).problem._current()
    top, bed = problem.boundaries
    assert [float(wall.depth(jnp.array([1000.0]), NONE)) for wall in (top, bed)] == pytest.approx(
        [2, 80], abs=0.01
    )
    assert float(problem.speed(jnp.array([1000.0, 70]), NONE)) == pytest.approx(1515)
    assert complex(reflector_at(bed.material, NONE)(jnp.ones(()), 1500)) == pytest.approx(
        -0.5j, abs=1e-6
    )
    assert float(problem.waves[0].pattern(jnp.array([1.0, 0]))) == pytest.approx(0.55)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("250.0", "fast", "line 2: expected the frequency"),
        ("21   ", "1000000000000", "line 13: expected the number of receiver depths"),
        ("40.0 1500", "140.0 1500", "line 7: expected depths that ascend"),
        ("CVW", "CXW", "line 4: expected the kind of top"),
        ("0.0 101.0 2.6", "", "found 'the end of the file'"),
        ("'A' 0.0", "'A~' 0.0", r"sea\.bty beside it"),
        ("'A' 0.0", "'P' 0.0", r"an \.irc table .*which jaxgb lacks"),
        ("0.0 1.2 0.5", "0.0 1600 0.5", r"sea\.env, line 10: .* 1600 .* kg/m³.* 1\.6\."),
        ("'C' ", "'C  R 3'", "three dimensions"),
        ("CVW", "HVW", "BELLHOP3D"),
        ("1                   ! sources", "1\n0 /\n1\n0 /\n3\n0 90 /\n1", "BELLHOP3D"),
    ],
)
def test_a_fault_is_named_with_its_line(old, new, message, read):
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        read(ENV.replace(old, new))


PIECES = [
    "",
    "/",
    ",",
    "'",
    "!",
    "\n",
    "1e999",
    "-1",
    "0",
    "nan",
    "999999999*1",
    "1D12",
    "\0",
    "é",
    "3*",
]


@pytest.mark.filterwarnings("ignore::jaxgb.AccuracyWarning")
@settings(max_examples=150)
@given(
    st.lists(
        st.tuples(st.integers(0, 70), st.sampled_from(PIECES) | st.text(max_size=4)), max_size=3
    )
)
def test_a_damaged_file_gives_a_result_or_names_itself(tmp_path_factory, changes):
    words, path = (
        [word for word in ENV.split(" ") if word],
        tmp_path_factory.getbasetemp() / "damaged.env",
    )
    for place, piece in changes:
        words[place % len(words)] = piece
    path.write_text(" ".join(words), encoding="utf-8")
    try:
        assert gb.read_env(path).frequency > 0
    except (ValueError, FileNotFoundError) as fault:
        assert "damaged" in str(fault)


def test_a_title_stays_plain_text(read):
    env = read(ENV.replace("A shallow sea", r"<b>$\frac$ \x1b".replace(r"\x1b", "\x1b")))
    assert "&lt;b&gt;" in env._repr_html_() and "\x1b" not in repr(env)


def run(folder, text, capfd):
    (folder / "sea.env").write_text(text.replace("A shallow sea", r"$\frac{ 100%"))
    with contextlib.chdir(folder):
        assert main(["run", "sea.env", "--json"]) == 0
    told = json.loads(capfd.readouterr().out)
    assert (folder / told["picture"]).stat().st_size > 10_000
    data = xarray.load_dataset(folder / told["data"])
    assert all("units" in variable.attrs for variable in data.variables.values())
    return data


@pytest.mark.slow
def test_the_command_writes_the_loss(tmp_path, capfd):
    data = run(tmp_path, ENV, capfd)
    assert data["loss"].dims == ("source", "range", "depth") and data.attrs["jaxgb_format"] == 1
    exact = gb.field(
        pekeris(),
        (),
        gb.Grid([(1000, 2500), (0, 100)], (31, 21)),
        frequency=250,
        method=gb.FullWave(),
    )
    assert error(10 ** (-data["loss"].values[0] / 20), 4 * np.pi * abs(exact)) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("kind", "AE")
def test_the_command_writes_arrivals(kind, tmp_path, capfd):
    text = (
        ENV.replace("'C' ", f"'{kind}'")
        .replace("-80 80", "-15 15")
        .replace("21   ", "2")
        .replace("31   ", "2")
    )
    data = run(tmp_path, text.replace("0.0 100.0 /", "20 60 /"), capfd)
    np.testing.assert_allclose(
        data["delay"][0, :, 0], np.hypot(data["range"], data["depth"] - 30) / 1500, rtol=1e-6
    )
    assert (data["delay"].units, data["amplitude_real"].units) == ("s", "1/m")


def in_bellhops_format(folder, text, name):
    (folder / "sea.env").write_text(text)
    with contextlib.chdir(folder):
        assert main(["run", "sea.env", "--output", name]) == 0
    return (folder / name).read_bytes()


@pytest.mark.slow
def test_the_command_writes_bellhops_file_of_arrivals(tmp_path):
    text = ENV.replace("'C' ", "'A'").replace("-80 80", "-15 15").replace("21   ", "2")
    text = text.replace("31   ", "3").replace("0.0 100.0 /", "20 60 /").replace("CVW", "CVWT")
    lines = in_bellhops_format(tmp_path, text, "sea.arr").decode().splitlines()
    assert lines[:5] == ["'2D'", "250", "1 30", "2 20 60", "3 1000 1750 2500"]
    # The second receiver is at the first depth. Its direct ray comes first, then the surface's.
    rows = np.loadtxt(lines[int(lines[6]) + 8 :][:2])
    ways, angles = np.hypot(1750, [10, 50]), np.degrees(np.arctan2([10, 50], 1750))
    expected = [1 / ways, [0, 180], ways / 1500, [0, 0], -angles, angles * [-1, 1], [0, 1], [0, 0]]
    expected[3] = -1.3417e-6 * ways / ways[0]
    np.testing.assert_allclose(rows.T, expected, rtol=1e-4, atol=1e-12)
    # That imaginary delay is Bellhop's, and so is this phase of the first ray off the bed.
    assert np.loadtxt(lines[int(lines[6]) + 10 :][:1])[1] == pytest.approx(144.87, abs=0.5)


@pytest.mark.slow
def test_the_command_writes_bellhops_file_of_pressures(tmp_path, capfd):
    data = in_bellhops_format(tmp_path, ENV, "sea.shd")
    records = np.frombuffer(data, "<i4").reshape(-1, int.from_bytes(data[:4], "little"))
    assert records[2, :7].tolist() == [1, 1, 1, 1, 1, 21, 31]
    grid = gb.Grid([(1000, 2500), (0, 100)], (31, 21))
    np.testing.assert_allclose(records[9, :31].view("<f4"), grid.axes[0])
    exact = gb.field(pekeris(), (), grid, frequency=250, method=gb.FullWave())
    assert error(records[10:].view("<c8").T, -4 * np.pi * exact.conj()) < 0.15
    with contextlib.chdir(tmp_path):
        assert main(["run", "sea.env", "--output", "sea.arr"]) != 0
    assert "holds a run for arrivals" in capfd.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("angles", [[-10, 2, 5], [5]])
def test_the_command_writes_the_files_own_rays_out_to_the_box(angles, tmp_path, capfd):
    text = ENV.replace("'C' ", "'R'").replace("2.6\n", "5\n")
    fan = f"{len(angles)}\n{' '.join(map(str, angles))} /"
    data = run(tmp_path, text.replace("0                   ! beams\n-80 80 /", fan), capfd)
    assert data["take_off_angle"].values.ravel().tolist() == angles
    ranges = data["range"].values[0]
    straight = 1500 * np.outer(data["time"], np.cos(np.radians(angles)))
    np.testing.assert_allclose(ranges, np.where(straight <= 5000, straight, np.nan), rtol=1e-6)
    np.testing.assert_allclose(np.nanmax(ranges, 0), 5000, atol=5)


@pytest.mark.slow
def test_the_command_takes_paired_receivers_with_one_on_the_source(tmp_path, capfd):
    text = ENV.replace("'C' ", "'IG RI'").replace("21   ", "3").replace("0.0 100.0 /", "30 40 50 /")
    data = run(tmp_path, text.replace("31   ", "3").replace("1.0 2.5 /", "0 0.5 1 /"), capfd)
    assert data["loss"].dims == ("source", "range") and data["loss"].values[0, 0] < 0
    assert (np.diff(data["loss"].values[0]) > 0).all()

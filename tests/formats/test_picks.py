"""Files of picks, as programs, spreadsheets and people write them."""

import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxgb as gb

TABLE = """sx,sz,rx,rz,time,error
0,-1.5,10,0.5,0.0125,0.001
0,-1.5,20.5,-2,0.024,0.002
20.5,-2,10,0.5,0.013,0.001
0,-1.5,10,0.5,0.0127,0.001
"""
SGT = """3 # shot/geophone points
#x y
0 1.5
10 -0.5
20.5 2
4 # measurements
#s g t err
1 2 0.0125 0.001
1 3 0.024 0.002
3 2 0.013 0.001
1 2 0.0127 0.001
"""
ROWS = np.array([line.split(",") for line in TABLE.splitlines()[1:]], float)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("picks")

    def read(content, name="line.csv"):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return gb.read_picks(folder / name)

    return read


def rows_of(picks):
    ends = picks.sources[picks.pairs[:, 0]], picks.receivers[picks.pairs[:, 1]]
    return np.column_stack([*ends, picks.times, picks.errors])


def test_picks_list_each_position_once():
    picks = gb.Picks(ROWS[:, :2], ROWS[:, 2:4], ROWS[:, 4], 0.5)
    assert picks.sources.tolist() == [[0, -1.5], [20.5, -2]] and len(picks.receivers) == 2
    assert picks.pairs.tolist() == [[0, 0], [0, 1], [1, 0], [0, 0]]
    assert picks.errors.tolist() == [0.5] * 4 and "4 picks in 2D" in repr(picks)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times": [1, -1, 1, 1]}, "not negative, but row 1"),
        ({"times": [1, 1, np.nan, 1]}, "row 2 is nan"),
        ({"times": [1, 1]}, "one row for each"),
        ({"errors": 0}, "positive"),
        ({"sources": ROWS[:, :1]}, "2 or 3 coordinates"),
        ({"receivers": "abc"}, "real numbers"),
    ],
)
def test_bad_arrays_are_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gb.Picks(
            **{"sources": ROWS[:, :2], "receivers": ROWS[:, 2:4], "times": ROWS[:, 4]} | change
        )


TABLES = {
    "plain": TABLE,
    "decimal commas": TABLE.replace(",", ";").replace(".", ","),
    "quoted decimal commas": re.sub(r"[-\d.]+", lambda m: f'"{m[0].replace(".", ",")}"', TABLE),
    "tabs and capitals": TABLE.upper().replace(",", "\t"),
    "spaces under a comment": "# " + TABLE.replace(",", "   "),
    "a byte-order mark": TABLE.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": TABLE.encode("utf-16"),
    "titles": "Line 7, Arrenæs\n2024,5,17\n\n,,,,,\n".encode("cp1252") + TABLE.encode(),
    "comments": TABLE.replace("0.002\n", "0.002 # noisy\n# the reverse shot\n,,,,,\n"),
    "other columns": "".join(
        f"{'note' if k == 0 else ''},{row},\n" for k, row in enumerate(TABLE.split())
    ),
    "long names": TABLE.replace(
        "sx,sz,rx,rz,time,error", "Source X (m),source_depth,gx,g z [m],t/s,err_s"
    ),
    "x and y with units": TABLE.replace("sx,sz,rx,rz,time", "sx_mm,sy_mm,rx_mm,ry_mm,time (us)"),
    "a line in three dimensions": re.sub(r"\n(?=.)", "\n7,7,", "sy,ry," + TABLE),
}
SGTS = {
    "plain": SGT,
    "no names": re.sub("#.*", "", SGT),
    "a title, capitals and a mark": ("Line 7\n# by hand\n" + SGT.upper()).encode("utf-8-sig"),
    "decimal commas": SGT.replace(".", ",").replace(" ", ";"),
    "elevation in y, with z": re.sub(r"(?m)^(\S+ [-\d.]+)$", r"\1 0", SGT).replace(
        "#x y", "# x y z"
    )
    + "0\n",
    "elevation in z": re.sub(r"(?m)^(\S+) ([-\d.]+)$", r"\1 0 \2", SGT).replace("#x y", "# x y z"),
    "other columns and flags": SGT.split("4 #")[0]
    + "5\n# valid g s snr err/ms t/ms\n1 2 1 9 1 12.5\n1 3 1 9 2 24\n0 7 7 0 0 -1\n"
    + "1 2 3 9 1 13\n1 2 1 9 1 12.7\n",
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_gives_the_same_picks_however_it_is_saved(read, name):
    np.testing.assert_array_equal(rows_of(read(TABLES[name])), ROWS)


@pytest.mark.parametrize("name", SGTS)
def test_a_sgt_file_gives_the_same_picks_with_depth_for_elevation(read, name):
    np.testing.assert_allclose(rows_of(read(SGTS[name], "line.SGT")), ROWS, rtol=1e-15)


def test_a_row_of_totals_is_no_pick(read):
    with pytest.raises(ValueError, match="line 4.*a total"):
        read("name,sx,sz,rx,rz,time\na,0,1,5,1,2\nb,0,1,5,3,3\nTotal,0,2,10,4,5\n")


def test_topography_three_dimensions_and_rows_without_a_time(read):
    assert read(SGT + "2\n#x y\n5 1\n15 -3\n", "a.sgt").ground.tolist() == [[5, -1], [15, 3]]
    volume = read("2\n#x y z\n0 1 2\n3 5 -4\n1\n#s g t\n2 1 0.5\n", "a.sgt")
    assert (volume.sources.tolist(), volume.receivers.tolist()) == ([[3, 5, 4]], [[0, 1, -2]])
    with pytest.warns(gb.AccuracyWarning, match="line 3 has no time"):
        picks = read("sx,sy,s_elev,rx,ry,r_elev,time,error\n0,1,2,3,4,5,6,\n0,1,2,3,4,6,,\n")
    assert picks.receivers.tolist() == [[3, 4, -5]] and picks.errors is None


@pytest.mark.parametrize(
    ("name", "content", "line"),
    [
        ("a.csv", TABLE + "0,-1.5,10,0.5,0,0\n10,0.5,10,0.5,0,1\n0,-1.5,10,0.5,nan,1\n", 6),
        ("a.sgt", SGT.replace("4 #", "7 #") + "1 2 0 0\n2 2 0 1\n1 2 nan 1\n", 12),
    ],
    ids=["csv", "sgt"],
)
def test_a_zero_time_in_a_file_is_missing_unless_its_offset_is_zero(read, name, content, line):
    with pytest.warns(gb.AccuracyWarning, match=f"line {line}, and 1 more .* 0 away") as caught:
        picks = read(content, name)
    assert len(caught) == 1
    np.testing.assert_array_equal(rows_of(picks), [*ROWS, [10, 0.5, 10, 0.5, 0, 1]])


def test_a_zero_time_in_arrays_is_missing_unless_its_offset_is_zero():
    rows = np.array([[7, 7, 8, 8, 0, 0], *ROWS, [10, 0.5, 10 + 1e-12, 0.5, 0, 1]])
    with pytest.warns(gb.AccuracyWarning, match="Row 0 has no time"):
        picks = gb.Picks(rows[:, :2], rows[:, 2:4], rows[:, 4], rows[:, 5])
    np.testing.assert_array_equal(rows_of(picks), rows[1:])
    # The `noise` of `tomography` may be for the rows that were given, or for those that remain.
    for noise in rows[:, 5], rows[1:, 5]:
        np.testing.assert_array_equal(picks._deviations("noise", noise), picks.errors)
    layout = gb.Picks(ROWS[:, :2], ROWS[:, 2:4], np.zeros(4))
    assert len(layout) == 4


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("a.csv", "0.024", "-0.024", "line 3: the time is negative"),
        ("a.csv", "20.5,-2,10", "20.5,,10", "line 4: sz must be a number, but it is empty"),
        ("a.csv", "0.002", "", "line 3: the error must be positive"),
        ("a.csv", "0.013", "0,013", "line 4: .* semicolons"),
        ("a.csv", "0.024", '"1,024"', "line 3: .* thousands"),
        ("a.csv", "0.024", "1e999", "line 3: .* too large"),
        ("a.csv", "time", "when", "line 1: a header must name"),
        ("a.csv", "error", "t", "line 1: two columns both mean time"),
        ("a.csv", "sx", "Tx,Rx,sx", "line 1: .* receiver's x coordinate: 'Rx' .* 2. and 'rx' .* 5"),
        ("a.csv", "time,error", "time (ms),error (s)", "line 1: .* one unit"),
        ("a.sgt", "0.024", "-0.024", "line 9: the time is negative"),
        ("a.sgt", "3 2 0", "4 2 0", "line 10: there is no station 4"),
        ("a.sgt", "3 2 0", "3 0 0", "line 10: there is no station 0"),
        ("a.sgt", "4 #", "1000000000000 #", "line 6: the count is 1000000000000, but only 4"),
        ("a.sgt", "3 #", "1000000000000 #", "line 1: the count is"),
        ("a.sgt", "3 #", "2 #", "line 5: a count of rows should stand here"),
        ("a.sgt", "4 #", "3 #", "line 11: a count of rows should stand here"),
        ("a.sgt", "0.013 0.001", "0.013", "line 10: expected 4 values"),
    ],
)
def test_a_fault_is_refused_with_its_line(read, name, old, new, message):
    with pytest.raises(ValueError, match=f"^{name}, {message}"):
        read((TABLE if name == "a.csv" else SGT).replace(old, new), name)


WORDS = [
    "",
    " ",
    "\n",
    ",",
    ";",
    '"',
    "#",
    "-",
    "0",
    "9" * 5000,
    "1e12",
    "nan",
    "²",
    "٣",
    "\0",
    "x",
    "t/",
]


@settings(max_examples=600)
@given(
    st.sampled_from(["a.csv", "a.sgt"]),
    st.lists(
        st.tuples(
            st.integers(0, 150), st.integers(0, 8), st.sampled_from(WORDS) | st.text(max_size=3)
        ),
        max_size=4,
    ),
)
def test_a_damaged_file_gives_sound_picks_or_names_a_line(read, name, edits):
    content = TABLE if name == "a.csv" else SGT + "1\n5 1\n"
    for place, length, word in edits:
        content = content[:place] + word + content[place + length :]
    try:
        with warnings.catch_warnings(action="ignore", category=gb.AccuracyWarning):
            picks = read(content, name)
    except ValueError as error:
        assert re.match(rf"{name}, line \d+: ", str(error)) and len(str(error)) < 400
    else:
        assert np.isfinite(picks.offsets).all() and (picks.times >= 0).all()

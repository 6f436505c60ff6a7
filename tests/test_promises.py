"""Programs written against a release keep working, and what they stored still opens."""

import contextlib
import json
import sqlite3
import warnings

import numpy as np
import pytest
import released

import jaxgb as gb

RELEASES = pytest.mark.parametrize("release", released.RELEASES)


# These defaults only stood for "the method that suits the problem", which is now written None.
AUTOMATIC_METHODS = {
    "field": "Beams({})",
    "qoi": "Beams({})",
    "regularity": "Beams({})",
    "plot.field": "Beams({'tol': 0.001})",
}


def takes_the_same_calls(old, new):
    """Old arguments keep their places and their defaults, and new ones are optional."""
    positional = [p for p in old if p[1] == "POSITIONAL_OR_KEYWORD"]
    now = {name: (kind, default) for name, kind, default in new}
    added = now.keys() - {name for name, *_ in old}
    return (
        [p[:2] for p in new[: len(positional)]] == [p[:2] for p in positional]
        and all(name in now and default in (None, now[name][1]) for name, _, default in old)
        and all(now[name][1] is not None or now[name][0].startswith("VAR") for name in added)
    )


@pytest.mark.core
@RELEASES
def test_every_released_name_argument_default_and_flag_remains(release):
    offered = json.loads((released.FOLDER / release / "interface.json").read_text())
    now = released.interface()
    assert not offered.keys() - now.keys()
    for name, default in AUTOMATIC_METHODS.items():
        now[name] = [
            [*p[:2], default] if p == ["method", "KEYWORD_ONLY", "None"] else p for p in now[name]
        ]
    for name, old in offered.items():
        if name.startswith("jaxgb "):
            assert now[name] == old, name
        elif old is not None:
            assert takes_the_same_calls(old, now[name]), name


def test_a_call_with_no_method_takes_the_released_default():
    Q = gb.qoi(released.problem(), gb.Bump(2.2, 0.5), time=2, eps=1 / 40)
    assert Q.method == gb.Beams()


@pytest.mark.parametrize(
    "new",
    [
        [["b", "POSITIONAL_OR_KEYWORD", "1"]],
        [["a", "POSITIONAL_OR_KEYWORD", "2"]],
        [["a", "KEYWORD_ONLY", "1"]],
        [["a", "POSITIONAL_OR_KEYWORD", "1"], ["b", "KEYWORD_ONLY", None]],
    ],
)
def test_a_broken_signature_is_noticed(new):
    assert not takes_the_same_calls([["a", "POSITIONAL_OR_KEYWORD", "1"]], new)


def stored_values(path):
    with contextlib.closing(sqlite3.connect(path)) as db:
        rows = db.execute("SELECT value FROM evaluations ORDER BY rowid")
        return np.array([np.frombuffer(value) for (value,) in rows])


@RELEASES
@pytest.mark.parametrize("name", released.METHODS)
def test_a_released_store_opens_whole_and_its_values_still_hold(name, release, tmp_path, request):
    if name == "beams2":
        request.getfixturevalue("optimised")
    path = released.unpacked(release, name, tmp_path)
    stored, Q = stored_values(path), released.observable(name)
    np.testing.assert_array_equal(Q.batch(released.POINTS, store=path).reshape(3, -1), stored)
    np.testing.assert_allclose(Q(released.POINTS[1]).ravel(), stored[1], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in released.SOURCES if name != "file_loss"])
def test_a_released_store_of_sources_opens_whole_and_its_values_still_hold(name, tmp_path):
    path = released.unpacked("6a8aee3", name, tmp_path)
    stored, Q = stored_values(path), released.SOURCES[name]()
    np.testing.assert_array_equal(Q.batch(released.POINTS, store=path).reshape(3, -1), stored)
    # The loosest default `tol` of these observables.
    np.testing.assert_allclose(
        Q(released.POINTS[1]).ravel(), stored[1], atol=1e-3 * abs(stored[1]).max()
    )


@pytest.mark.slow
def test_a_released_store_of_a_corrected_result_opens_whole_and_says_so(tmp_path):
    """That release's `FullWave` mishandled a source's `pattern`, which a file's angles give it."""
    path = released.unpacked("6a8aee3", "file_loss", tmp_path)
    stored, Q = stored_values(path), released.SOURCES["file_loss"]()
    with pytest.warns(gb.AccuracyWarning, match="earlier FullWave.* by 0.36%"):
        np.testing.assert_array_equal(Q.batch(released.POINTS, store=path), stored)


@pytest.mark.slow
@pytest.mark.parametrize("name", released.CORNERED)
def test_a_released_store_of_a_file_with_corners_opens_whole(name, tmp_path):
    path = released.unpacked("6a8aee3", name, tmp_path)
    stored, Q = stored_values(path), released.CORNERED[name]()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The store .* holds values of an earlier")
        np.testing.assert_array_equal(Q.batch(released.POINTS, store=path), stored)


@RELEASES
def test_a_released_store_of_derivatives_opens(release, tmp_path):
    paths = [released.unpacked(release, f"regularity.{k}", tmp_path) for k in (0, 1)]
    before = [stored_values(path) for path in paths]
    report = released.regularity(tmp_path / "regularity.sqlite")
    np.testing.assert_array_equal([stored_values(path) for path in paths], before)
    assert (report.sup >= abs(np.array(before)).max(1)).all()

import contextlib
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import packet

import jaxgb as gb
from jaxgb.runtime.batches import Evaluator
from jaxgb.runtime.runner import ChunkRunner
from jaxgb.runtime.store import Identity, Store, StoreError

POINTS = np.random.default_rng(0).uniform(-1, 1, (300, 2))
IDENTITY = Identity({"eps": "0.025"}, {"speed": np.array([1.0, 0.5]), "amplitude": np.array([1j])})


def open_store(path, identity=IDENTITY):
    return Store(path, identity, 2, np.empty(2, complex))


def query(path, statement):
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as db:
        return db.execute(statement).fetchall()


def assert_refused(path, message, identity=IDENTITY):
    before = path.read_bytes()
    with pytest.raises(StoreError, match=message):
        open_store(path, identity)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.fixture
def path(tmp_path):
    open_store(tmp_path / "store").save(POINTS, 1j * POINTS)
    return tmp_path / "store"


def test_format_version_1_opens_for_ever(tmp_path):
    """Never regenerate this file: it stands for the stores that users already have."""
    shutil.copy(Path(__file__).parents[1] / "data" / "store_v1.sqlite", tmp_path / "old")
    found, values = open_store(tmp_path / "old").load(np.array([[0.1, 2], [5, 5], [-1, 0]]))
    assert found.tolist() == [True, False, True]
    assert values.tolist() == [[1 + 2j, 0.3], [-4, 5j]]


def test_stored_points_are_not_computed_again(tmp_path):
    seen = []

    def f(y):
        jax.debug.callback(seen.append, y)
        return y[0] * y[1]

    path = tmp_path / "new folder" / "a?b#é.db"
    Evaluator(f, str(path))(POINTS[:200])
    seen.clear()
    np.testing.assert_array_equal(Evaluator(f, path)(POINTS[::-1]), POINTS[::-1].prod(1))
    assert len(seen) == 100 + 4  # Four are computed again to recognise the function.


def test_no_inputs(tmp_path):
    for _ in range(2):
        assert Evaluator(lambda y: 2.0, tmp_path / "s")(np.empty((2, 0))).tolist() == [2, 2]


@pytest.mark.parametrize(
    "other, message",
    [
        (lambda y: jnp.minimum(y[0], 0.99) * (1 + 1e-8), "other values"),
        (lambda y: jnp.minimum(y[0], 0.95), "other values"),
        (lambda y: y, "value shape"),
    ],
)
def test_another_plain_function_is_refused(tmp_path, other, message):
    Evaluator(lambda y: jnp.minimum(y[0], 0.99), tmp_path / "s")(POINTS)
    with pytest.raises(StoreError, match=message):
        Evaluator(other, tmp_path / "s")(POINTS + 5)


def test_a_slow_compilation_does_not_cut_the_recognition_short(tmp_path, monkeypatch):
    Evaluator(lambda y: y[0], tmp_path / "s")(POINTS)
    run, pauses = ChunkRunner.__call__, iter([1.2])
    monkeypatch.setattr(ChunkRunner, "__call__", lambda *a: time.sleep(next(pauses, 0)) or run(*a))
    with pytest.raises(StoreError, match="other values"):
        Evaluator(lambda y: jnp.minimum(y[0], 0.99), tmp_path / "s")(POINTS)


def test_another_precision_is_refused(path):
    with jax.enable_x64(False):
        assert_refused(path, "precision is float64, not float32")


def test_two_functions_that_start_on_one_empty_store_do_not_mix(tmp_path):
    def intrude(y):
        rival.save(POINTS[-1:], np.array([7.0]))

    def f(y):
        jax.debug.callback(intrude, y)
        return y[0]

    rival = Store(
        tmp_path / "s", Identity({"function": "a plain JAX function"}, {}), 2, np.empty(())
    )
    with pytest.raises(StoreError, match="other values"):
        Evaluator(f, tmp_path / "s")(POINTS[:5])
    assert query(tmp_path / "s", "SELECT count(*) FROM evaluations") == [(1,)]


def test_identities_are_compared_to_rounding(path):
    description, probes = IDENTITY
    open_store(path, Identity(description, {k: v * (1 + 1e-14) for k, v in probes.items()}))
    assert_refused(path, "eps is 0.025, not 0.05", Identity({"eps": "0.05"}, probes))
    assert_refused(
        path, "speed", Identity(description, {**probes, "speed": np.array([1, 0.50001])})
    )
    assert_refused(
        path, "amplitude", Identity(description, {**probes, "amplitude": np.array([2j])})
    )
    assert_refused(path, "velocity", Identity(description, {**probes, "velocity": np.ones(1)}))


def test_newer_and_foreign_files_are_left_alone(path):
    query(path, "PRAGMA user_version = 2")
    assert_refused(path, "version 2, newer")
    query(path, "PRAGMA application_id = 0")
    assert_refused(path, "not a jaxgb store")
    for text in ("x", "my thesis\n" * 100):
        path.write_text(text)
        assert_refused(path, "not a jaxgb store")
    for unusable in (path.parent, path / "below a file"):
        with pytest.raises(StoreError, match="cannot be used"):
            open_store(unusable)


def test_truncated_files_are_left_alone(path):
    data = path.read_bytes()
    for length in (1, 50, 100, 4096, len(data) // 2, len(data) - 4096, len(data) - 1):
        path.write_bytes(data[:length])
        assert_refused(path, "damaged")


def test_a_flipped_bit_is_refused_or_lies_in_unused_space(path):
    data, refused = path.read_bytes(), 0
    for place in [*range(120), *range(3800, 4096, 3), *range(120, len(data), 97)]:
        flipped = bytearray(data)
        flipped[place] ^= 1 << place % 8
        path.write_bytes(flipped)
        try:
            found, values = open_store(path).load(POINTS)
            assert found.all() and (values == 1j * POINTS).all()
        except StoreError:
            refused += 1
        assert path.read_bytes() == flipped
    assert refused > 200


RUN = """
import sys, time, jax, numpy as np
from jaxgb.runtime.batches import Evaluator

def host(y):
    print("point", flush=True)
    time.sleep(0.02)
    return y[0] * y[0]

f = lambda y: jax.pure_callback(host, jax.ShapeDtypeStruct((), y.dtype), y)
assert Evaluator(f, sys.argv[1])(np.arange(60)[:, None]).tolist() == [k * k for k in range(60)]
"""


def start(script, *arguments):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_an_interrupted_run_resumes(tmp_path, name):
    # A background job inherits an ignored SIGINT.
    prelude = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    with start(prelude + RUN, tmp_path / "s") as first:
        for _ in range(25):
            assert first.stdout.readline()
        first.send_signal(getattr(signal, name))
        first.communicate(timeout=120)
    assert first.returncode != 0
    [(saved,)] = query(tmp_path / "s", "SELECT count(*) FROM evaluations")
    assert 4 < saved < 60
    with start(RUN, tmp_path / "s") as second:
        out, err = second.communicate(timeout=120)
    assert second.returncode == 0, err
    assert out.count("point") == 60 - saved + 4


def test_two_runs_share_a_store(tmp_path):
    with start(RUN, tmp_path / "s") as one, start(RUN, tmp_path / "s") as other:
        for run in (one, other):
            err = run.communicate(timeout=120)[1]
            assert run.returncode == 0, err
    assert query(tmp_path / "s", "SELECT count(*) FROM evaluations") == [(60,)]


TRY_TO_WRITE = "import sqlite3, sys; sqlite3.connect(sys.argv[1], 0).execute('BEGIN IMMEDIATE')"


def test_using_a_store_keeps_the_locks_of_the_processs_other_connections(path):
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as writer:
        writer.execute("BEGIN IMMEDIATE")
        open_store(path).load(POINTS)
        with start(TRY_TO_WRITE, path) as rival:
            assert "locked" in rival.communicate(timeout=120)[1]


# Child k kills itself before its k-th SQL statement. The tiny cache makes SQLite write to the
# file in mid-transaction, as it does during a commit.
DIE = """
import itertools, os, signal, sqlite3, sys, jax, numpy as np
from jaxgb.runtime.store import Identity, Store

jax.config.update("jax_enable_x64", True)
connect, counter = sqlite3.connect, itertools.count()

def doomed(*arguments, **options):
    db = connect(*arguments, **options)
    db.execute("PRAGMA cache_size = 1")
    db.set_trace_callback(lambda _: next(counter) == k and os.kill(os.getpid(), signal.SIGKILL))
    return db

sqlite3.connect = doomed
for k in range(56):
    if not os.fork():
        store = Store(f"{sys.argv[1]}/{k}", Identity({}, {"p": np.ones(9000)}), 1, np.empty(9000))
        store.save(np.arange(4.0)[:, None], np.ones((4, 9000)))
        os._exit(0)
    os.wait()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork")
def test_a_kill_at_any_statement_leaves_a_store_that_opens(tmp_path):
    with start(DIE, tmp_path) as run:
        err = run.communicate(timeout=120)[1]
    assert run.returncode == 0, err
    assert list(tmp_path.glob("*-journal"))
    counts = set()
    for k in range(56):
        store = Store(tmp_path / str(k), Identity({}, {"p": np.ones(9000)}), 1, np.empty(9000))
        counts.add(store.load(np.arange(4.0)[:, None])[0].sum())
    assert counts == {0, 4}


def test_a_function_round_an_observable_is_recognised_to_within_tol(tmp_path):
    Q, points = gb.qoi(packet(), gb.Bump(1.2, 0.5), time=1, eps=1 / 40), 1 + POINTS[:5, :1] / 10
    stored = Evaluator(lambda y: 2 * Q(y), tmp_path / "s")(points)

    def reopened(change):
        return Evaluator(lambda y: (2 + change) * Q(y), tmp_path / "s")(points)

    np.testing.assert_array_equal(reopened(1e-7), stored)
    with pytest.warns(gb.AccuracyWarning, match="differ from today's by up to 0.01%"):
        np.testing.assert_array_equal(reopened(2e-4), stored)
    with pytest.raises(StoreError, match="other values"):
        reopened(0.1)

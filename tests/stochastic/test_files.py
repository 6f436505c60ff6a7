import json
import os
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxgb as gb

INPUTS = {
    "épaisseur": gb.Uniform(0, 1),
    "held": 2.0,
    ("a", "b"): scipy.stats.multivariate_normal([1, 2], [[1, 0.5], [0.5, 2]]),
    "shape": gb.Beta(2, 3),
    "scale": gb.LogNormal(0, 0.1),
    "load": scipy.stats.gamma(3, scale=2),
}
Y = np.array([0.3, 2, 0.5, 1.5, 0.4, 1, 5])


def f(y):
    return jnp.array([y[2] * y[3] + 1j * y[0] * y[1], y[4] * y[6] + jnp.log(y[5])])


@pytest.fixture(scope="module")
def surrogate():
    return gb.collocate(f, gb.SparseGrid(INPUTS, 2))


def test_a_saved_surrogate_comes_back_whole(surrogate, tmp_path):
    surrogate.save(tmp_path / "q")
    loaded = gb.load_surrogate(tmp_path / "q")
    assert repr(loaded) == repr(surrogate) and repr(loaded.inputs) == repr(surrogate.inputs)
    assert loaded.to_xarray().identical(surrogate.to_xarray())
    np.testing.assert_array_equal(loaded(Y), surrogate(Y))


def test_version_1_still_opens():
    loaded = gb.load_surrogate(Path(__file__).parents[1] / "data" / "surrogate_v1.npz")
    np.testing.assert_allclose([loaded.mean, loaded(Y)], [[2.5 + 1j, 2.4], f(Y)], rtol=1e-9)


def test_a_damaged_file_is_refused_or_reads_the_same(surrogate, tmp_path):
    surrogate.save(path := tmp_path / "q")
    data, refused = path.read_bytes(), 0
    cut = [data[:size] for size in (0, 3, len(data) // 2, len(data) - 30)]
    flipped = [data[:k] + bytes([data[k] ^ 4]) + data[k + 1 :] for k in range(0, len(data), 101)]
    for damaged in [b"my thesis", *cut, *flipped]:
        path.write_bytes(damaged)
        try:
            assert gb.load_surrogate(path).to_xarray().identical(surrogate.to_xarray())
        except ValueError as error:
            refused += "or it is damaged" in str(error)
    assert refused > 0.8 * len(flipped)


def test_a_newer_file_says_so(tmp_path):
    np.savez(tmp_path / "q.npz", header=json.dumps({"format": "jaxgb surrogate", "version": 2}))
    with pytest.raises(ValueError, match="version 2, newer"):
        gb.load_surrogate(tmp_path / "q.npz")


def test_a_failed_save_leaves_the_old_file_whole(surrogate, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "q").write_bytes(b"old")
    own = scipy.stats.rv_histogram(([1, 2], [0, 1, 2]), density=True)
    with pytest.raises(ValueError, match="a file cannot hold it"):
        gb.collocate(jnp.sum, gb.SparseGrid([own], 1)).save(path)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space left.*is whole"):
        surrogate.save(path)
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]

import pickle
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgb.runtime import devices
from jaxgb.runtime.batches import Batched, EvaluationError, Evaluator
from jaxgb.runtime.runner import ChunkRunner
from jaxgb.runtime.store import Identity, StoreError

pytestmark = pytest.mark.core

POINTS = np.random.default_rng(0).uniform(-1, 1, (1003, 2))


class Kernel(eqx.Module):
    scale: jax.Array

    def __call__(self, y):
        return self.scale * y[0], (y[0] > 1).astype(jnp.int32)


class Scaled(Batched):
    """scale·y. The kernel holds up to y = 1, and the repair up to 2."""

    def __init__(self, scale):
        self.scale, self.repairs = scale, 0

    def _runner(self, width, count):
        if width != 1:
            raise ValueError("one input")
        return ChunkRunner(Kernel(jnp.asarray(self.scale)), width, 8)

    def _repair(self, y):
        self.repairs += 1
        if y[0] > 2:
            raise ValueError("The speed is negative.")
        return self.scale * y[0]

    def _identity(self):
        return Identity({}, {"scale": np.array(self.scale)})


@pytest.mark.parametrize("gpu", [False, True])
def test_values_of_any_shape_with_either_backends_sizes(gpu, monkeypatch):
    monkeypatch.setattr(devices, "is_gpu", lambda: gpu)
    evaluate = Evaluator(lambda y: jnp.exp(1j * jnp.outer(y, jnp.arange(3))))
    for count in (0, 1, 9, 1003):
        expected = np.exp(1j * POINTS[:count, :, None] * np.arange(3))
        np.testing.assert_allclose(evaluate(POINTS[:count]), expected, rtol=1e-14, strict=True)


def test_no_inputs_lists_and_indicators():
    assert Evaluator(lambda y: 2)(np.empty((3, 0))).tolist() == [2, 2, 2]
    assert Evaluator(lambda y: [y[0] > 0, y[0] < 0])([[1], [-1]]).tolist() == [[1, 0], [0, 1]]


def test_more_points_than_one_dispatch_holds():
    points = np.linspace(0, 1, 100_003)[:, None]
    np.testing.assert_array_equal(Evaluator(lambda y: 2 * y)(points), 2 * points)


def test_nothing_compiles_twice(compilations):
    def f(y):
        return jnp.sin(y).sum()

    Evaluator(f)(POINTS[:3])
    Evaluator(Scaled(2.0))([[0.5]])
    assert compilations
    compilations.clear()
    Evaluator(f)(POINTS)
    assert Evaluator(Scaled(3.0))([[0.5], [1.0]]).tolist() == [1.5, 3]
    assert not compilations


def test_a_changed_global_is_seen():
    settings = {"number": 1.0, "array": np.ones(2)}

    def f(y):
        return settings["number"] * settings["array"] @ y

    assert Evaluator(f)([[1, 1]]) == 2
    settings["number"] = 2.0
    assert Evaluator(f)([[1, 1]]) == 4
    settings["array"] = np.full(2, 3.0)
    assert Evaluator(f)([[1, 1]]) == 12


def test_host_code_is_not_run_for_padding():
    seen = []

    def host(y):
        seen.append(y)
        return y[0]

    def f(y):
        return jax.pure_callback(host, jax.ShapeDtypeStruct((), y.dtype), y)

    np.testing.assert_array_equal(Evaluator(f)(POINTS[:3]), POINTS[:3, 0])
    assert len(seen) == 3


def test_bad_values_raise_once_the_others_are_done():
    with pytest.raises(EvaluationError, match=r"2 of 4 points.*y = \[0.0\]") as caught:
        Evaluator(lambda y: jnp.log(y[0]))([[1], [0], [-1], [np.e]])
    error = pickle.loads(pickle.dumps(caught.value))
    np.testing.assert_allclose(error.values, [0, -np.inf, np.nan, 1])
    assert error.points.shape == (4, 1)


def test_failed_points_are_repaired_stored_or_explained(tmp_path):
    f = Scaled(2.0)
    with pytest.raises(EvaluationError, match=r"y = \[3.0\]. The speed is negative") as caught:
        Evaluator(f, tmp_path / "s")([[0.5], [3], [1.5]])
    np.testing.assert_array_equal(caught.value.values, [1, np.nan, 3])
    assert Evaluator(f, tmp_path / "s")([[1.5]]) == 3
    assert f.repairs == 2
    with pytest.raises(StoreError, match="its scale"):
        Evaluator(Scaled(2.001), tmp_path / "s")([[1.5]])
    with pytest.raises(ValueError, match="one input"):
        Evaluator(f)(POINTS)


@pytest.mark.parametrize(
    "f, points, message",
    [
        (lambda y: np.sin(y), POINTS, "cannot be traced"),
        (lambda y: 1 if y[0] else 0, POINTS, "cannot be traced"),
        (lambda y: {"a": y}, POINTS, "a number or an array"),
        (lambda y: y[2], POINTS, "past the end"),
        (3, POINTS, "must be a function"),
        (jnp.sum, POINTS[0], r"\(count, inputs\)"),
        (jnp.sum, 1j * POINTS, "must be real"),
    ],
)
def test_bad_input(f, points, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Evaluator(f)(points)


def test_the_bar_goes_to_stderr_and_only_when_wanted(capsys, monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    for progress in (None, False):
        Evaluator(jnp.sum, progress=progress)(POINTS)
        assert capsys.readouterr() == ("", "")
    Evaluator(jnp.sum, progress=True)(POINTS)
    out, err = capsys.readouterr()
    assert not out and "1003/1003" in err

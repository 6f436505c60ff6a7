import os
import socket
import subprocess
import sys

import pytest

from jaxgb.runtime import devices

COMMON = """
import sys, jax, jax.numpy as jnp, numpy as np
from jaxgb.runtime import devices
from jaxgb.runtime.batches import EvaluationError, Evaluator
from jaxgb.runtime.store import StoreError

jax.config.update("jax_enable_x64", True)
points = np.random.default_rng(0).uniform(0, 1, (1003, 2))
f = lambda y: jnp.fft.fft(jnp.exp(1j * y))
expected = np.fft.fft(np.exp(1j * points))

def refused(error, call):
    try:
        call()
    except error as caught:
        return str(caught)
    raise AssertionError("no error")
"""

FOUR_DEVICES = """
assert devices.describe() == "4 x cpu"
for count in (0, 1, 3, 1003):
    np.testing.assert_allclose(Evaluator(f)(points[:count]), expected[:count], atol=1e-14)
assert Evaluator(lambda y: 2.0)(np.empty((5, 0))).tolist() == [2] * 5
"""

TWO_PROCESSES = """
from test_batches import Scaled

rank, address, folder = int(sys.argv[1]), sys.argv[2], sys.argv[3]
devices.start_distributed(address, 2, rank)
assert devices.describe() == "2 x cpu in 2 processes"
store = f"{folder}/{rank}.db"
for count in (0, 1, 7, 1003):
    np.testing.assert_allclose(Evaluator(f, store)(points[:count]), expected[:count], atol=1e-14)
assert set(Evaluator(lambda y: rank)(points)) == {0, 1}
assert Evaluator(lambda y: y[0] * jnp.ones(50_000))([[1], [2]]).sum(1).tolist() == [5e4, 1e5]
assert Evaluator(Scaled(2.0), store + "2")([[0.5], [1.5], [1.25]]).tolist() == [1, 3, 2.5]
assert "negative" in refused(EvaluationError, lambda: Evaluator(Scaled(2.0))([[0.5], [3]]))
assert "other values" in refused(StoreError, lambda: Evaluator(lambda y: 2 * f(y), store)(points))
assert "cannot be used" in refused(StoreError, lambda: Evaluator(f, folder)(points))
assert "different points" in refused(ValueError, lambda: Evaluator(f)(points + rank))
"""


def run(script, argument_lists, count):
    environment = {
        **os.environ,
        "JAX_PLATFORMS": "cpu",
        "XLA_FLAGS": f"--xla_force_host_platform_device_count={count}",
    }
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", COMMON + script, *map(str, arguments)],
            env=environment,
            cwd=os.path.dirname(__file__),
            stderr=subprocess.PIPE,
            text=True,
        )
        for arguments in argument_lists
    ]
    try:
        for process in processes:
            err = process.communicate(timeout=240)[1]
            assert process.returncode == 0, err
    finally:
        for process in processes:
            process.kill()
            process.communicate()


def test_four_devices_with_counts_that_do_not_divide():
    run(FOUR_DEVICES, [()], 4)


def test_two_processes_share_work_refusals_and_one_store(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    run(TWO_PROCESSES, [(rank, address, tmp_path) for rank in (0, 1)], 1)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["0.db", "0.db2"]


def test_chunks_follow_the_backend(monkeypatch):
    monkeypatch.setattr(devices, "device_memory", lambda: 40e9)
    monkeypatch.setattr(devices, "is_gpu", lambda: False)
    assert [devices.chunk_size(size) for size in (0, 2e6, 1e12)] == [8, 1, 1]
    monkeypatch.setattr(devices, "is_gpu", lambda: True)
    assert [devices.chunk_size(size) for size in (0, 2e6, 1e12)] == [4096, 512, 1]


@pytest.mark.parametrize(
    "arguments, message",
    [
        (("127.0.0.1:1234",), "all of"),
        ((None, 2, 0), "all of"),
        (("127.0.0.1", 2, 0), "HOST:PORT"),
        (("127.0.0.1:1234", 2, 2), "from 0 to 1"),
        (("127.0.0.1:1234", 0, 0), "at least 1"),
    ],
)
def test_a_bad_layout_is_refused_before_any_connection(arguments, message, monkeypatch):
    monkeypatch.delattr("jax.distributed.initialize")
    with pytest.raises(ValueError, match=message):
        devices.start_distributed(*arguments)

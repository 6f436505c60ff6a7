import signal
import sys

import pytest
from processes import free_address, run, start

from jaxgb import start_distributed
from jaxgb.runtime import devices

COMMON = """
import sys, jax, jax.numpy as jnp, numpy as np
from jaxgb import start_distributed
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
from runtime.test_batches import Scaled

rank, address, folder = int(sys.argv[1]), sys.argv[2], sys.argv[3]
start_distributed(address, 2, rank)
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


def test_four_devices_with_counts_that_do_not_divide():
    run(["-c", COMMON + FOUR_DEVICES], devices=4)


def test_two_processes_share_work_refusals_and_one_store(tmp_path):
    address = free_address()
    run(*(["-c", COMMON + TWO_PROCESSES, rank, address, tmp_path] for rank in (0, 1)))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["0.db", "0.db2"]


JOINED = """
import sys, time, jax, jaxgb as gb

gb.start_distributed(sys.argv[1], 1, 0, local_device_ids=[2, 3])
print(jax.config.values["jax_cuda_visible_devices"], flush=True)
time.sleep(60)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.core
def test_a_process_takes_its_own_gpus_and_still_obeys_sigterm():
    with start("-c", JOINED, free_address()) as process:
        assert process.stdout.readline() == "2,3\n"
        process.terminate()
        assert process.wait(timeout=90) == -signal.SIGTERM


def test_chunks_follow_the_backend(monkeypatch):
    monkeypatch.setattr(devices, "device_memory", lambda: 40e9)
    monkeypatch.setattr(devices, "is_gpu", lambda: False)
    assert [devices.chunk_size(size) for size in (0, 2e6, 1e12)] == [8, 1, 1]
    monkeypatch.setattr(devices, "is_gpu", lambda: True)
    assert [devices.chunk_size(size) for size in (0, 2e6, 1e12)] == [4096, 4096, 1]


@pytest.mark.parametrize(
    "arguments, message",
    [
        (("127.0.0.1:1234",), "all of"),
        ((None, 2, 0), "all of"),
        (("127.0.0.1", 2, 0), "HOST:PORT"),
        (("127.0.0.1:1234", 2, 2), "from 0 to 1"),
        (("127.0.0.1:1234", 0, 0), "at least 1"),
        (("127.0.0.1:1234", 2, 0, [-1]), "`local_device_ids` must be at least 0"),
        (("127.0.0.1:1234", 2, 0, []), "at least one GPU"),
    ],
)
def test_a_bad_layout_is_refused_before_any_connection(arguments, message, monkeypatch):
    monkeypatch.delattr("jax.distributed.initialize")
    with pytest.raises(ValueError, match=message):
        start_distributed(*arguments)

"""Running in several processes: joining them, and passing arrays between them.

`gather` and `on_leader` are collective, so every process must call them in the same order. They
also work when there is only one process.
"""

import io
import os
import signal
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from .checks import integer

# Data is sent in messages of this one size, so that the exchange compiles only once.
_MESSAGE_BYTES = 2**17


def start_distributed(
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
    local_device_ids: int | Sequence[int] | None = None,
) -> None:
    """Join the other processes of a run. Call it in each of them, before any other use of JAX.

    Give the first three arguments, or none to let JAX read them from a scheduler such as Slurm.

    Args:
        coordinator: The address of process 0, as "HOST:PORT".
        processes: The number of processes.
        process_id: The index of this process, counted from 0.
        local_device_ids: The GPU of its machine that this process takes, or a list of them. By
            default, the one that the scheduler assigns, or without one, all that it can see.
    """
    is_set = [value is not None for value in (coordinator, processes, process_id)]
    if any(is_set) and not all(is_set):
        raise ValueError(
            "Give all of the coordinator, the number of processes and the process id, or none "
            "of them to have them read from the scheduler."
        )
    options: dict[str, Any] = {}
    if local_device_ids is not None:
        entries = np.ravel(local_device_ids).tolist()
        device_ids = [integer("local_device_ids", entry) for entry in entries]
        if not device_ids:
            raise ValueError("`local_device_ids` must name at least one GPU, or be left out.")
        options["local_device_ids"] = device_ids
    if coordinator is not None:
        options |= _explicit_layout(coordinator, processes, process_id)
    sigterm_handler = signal.getsignal(signal.SIGTERM)
    try:
        jax.distributed.initialize(**options)
    except ValueError as error:
        if coordinator is not None:
            raise
        raise ValueError(
            f"JAX could not read the run's layout from a scheduler ({error}) Give the "
            "coordinator, the number of processes and the process id."
        ) from error
    # JAX's own handler only notes the signal, so a scheduler could not stop or requeue the run.
    if sigterm_handler is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, sigterm_handler)


def _explicit_layout(coordinator: str, processes: Any, process_id: Any) -> dict[str, Any]:
    """Check the user's layout, and return it as arguments of `jax.distributed.initialize`."""
    host, _, port = coordinator.rpartition(":")
    if not (host and port.isdigit() and 0 < int(port) < 2**16):
        raise ValueError(f"`coordinator` must be HOST:PORT, but it is {coordinator!r}.")
    processes = integer("processes", processes, minimum=1)
    process_id = integer("process_id", process_id)
    if process_id >= processes:
        raise ValueError(f"`process_id` must be from 0 to {processes - 1}, but it is {process_id}.")
    # JAX listens on every interface by default, which a run on one machine does not need.
    is_loopback = host in ("127.0.0.1", "localhost")
    bind_to_loopback = is_loopback and "JAX_COORDINATOR_BIND_ADDRESS" not in os.environ
    return {
        "coordinator_address": coordinator,
        "num_processes": processes,
        "process_id": process_id,
        "cluster_detection_method": "deactivate",
        "coordinator_bind_address": coordinator if bind_to_loopback else None,
    }


def gather(*arrays: Any) -> list[list[np.ndarray]]:
    """Return every process's `arrays`, in the order of the processes. Their shapes may differ."""
    if jax.process_count() == 1:
        return [[np.asarray(array) for array in arrays]]
    # JAX gathers only arrays of equal shapes, so they are serialised and padded to one length.
    buffer = io.BytesIO()
    np.savez(buffer, *arrays, allow_pickle=False)
    payload = np.frombuffer(buffer.getvalue(), np.uint8)
    lengths = np.ravel(multihost_utils.process_allgather(np.array([len(payload)], np.uint32)))
    num_messages = -(-int(lengths.max()) // _MESSAGE_BYTES)  # Rounded up.
    messages = np.resize(payload, (num_messages, _MESSAGE_BYTES))
    padded_payloads = np.hstack([multihost_utils.process_allgather(part) for part in messages])
    archives = [
        io.BytesIO(padded[:length].tobytes())
        for padded, length in zip(padded_payloads, lengths, strict=True)
    ]
    return [list(np.load(archive).values()) for archive in archives]


def on_leader(work: Callable[[], Sequence[Any]], error: type[Exception]) -> list[np.ndarray]:
    """Run `work` on process 0 alone, and return its arrays on every process.

    If `work` raises an exception, process 0 raises it again, and the others raise an `error` with
    the same message.
    """
    if jax.process_count() == 1:
        return gather(*work())[0]
    # The first array that process 0 sends is the message of its exception, or empty on success.
    try:
        arrays = work() if jax.process_index() == 0 else ()
    except Exception as cause:
        gather(str(cause) or repr(cause))
        raise
    message, *arrays = gather("", *arrays)[0]
    if message.item():
        raise error(message.item())
    return arrays

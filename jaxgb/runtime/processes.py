"""Several processes that share a run."""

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
        coordinator: "HOST:PORT" of process 0.
        processes: How many processes there are.
        process_id: This one's number, from 0.
        local_device_ids: The GPU of its machine that this process takes, or a list of them. By
            default, the one that the scheduler assigns, or without one, all that it can see.
    """
    given = [value is not None for value in (coordinator, processes, process_id)]
    if any(given) and not all(given):
        raise ValueError(
            "Give all of the coordinator, the number of processes and the process id, or none "
            "of them to have them read from the scheduler."
        )
    options: dict[str, Any] = {}
    if local_device_ids is not None:
        ids = [integer("local_device_ids", k) for k in np.ravel(local_device_ids).tolist()]
        if not ids:
            raise ValueError("`local_device_ids` must name at least one GPU, or be left out.")
        options["local_device_ids"] = ids
    if coordinator is not None:
        options |= _layout(coordinator, processes, process_id)
    handler = signal.getsignal(signal.SIGTERM)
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
    if handler is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, handler)


def _layout(coordinator: str, processes: Any, process_id: Any) -> dict[str, Any]:
    """A layout that is given by hand, checked, as JAX's arguments."""
    host, _, port = coordinator.rpartition(":")
    if not (host and port.isdigit() and 0 < int(port) < 2**16):
        raise ValueError(f"`coordinator` must be HOST:PORT, but it is {coordinator!r}.")
    processes, process_id = integer("processes", processes, 1), integer("process_id", process_id)
    if process_id >= processes:
        raise ValueError(f"`process_id` must be from 0 to {processes - 1}, but it is {process_id}.")
    # JAX listens on every interface by default, which a run on one machine does not need.
    local = host in ("127.0.0.1", "localhost") and "JAX_COORDINATOR_BIND_ADDRESS" not in os.environ
    return {
        "coordinator_address": coordinator,
        "num_processes": processes,
        "process_id": process_id,
        "cluster_detection_method": "deactivate",
        "coordinator_bind_address": coordinator if local else None,
    }


def gather(*arrays: Any) -> list[list[np.ndarray]]:
    """Every process's `arrays`, in the order of the processes. Their shapes may differ."""
    if jax.process_count() == 1:
        return [[np.asarray(array) for array in arrays]]
    buffer = io.BytesIO()
    np.savez(buffer, *arrays, allow_pickle=False)
    data = np.frombuffer(buffer.getvalue(), np.uint8)
    lengths = np.ravel(multihost_utils.process_allgather(np.array([len(data)], np.uint32)))
    # Messages of one size compile once.
    data = np.resize(data, (-(-int(lengths.max()) // _MESSAGE_BYTES), _MESSAGE_BYTES))
    rows = np.hstack([multihost_utils.process_allgather(message) for message in data])
    parts = [io.BytesIO(row[:length].tobytes()) for row, length in zip(rows, lengths, strict=True)]
    return [list(np.load(part).values()) for part in parts]


def on_leader(work: Callable[[], Sequence[Any]], error: type[Exception]) -> list[np.ndarray]:
    """Run `work` on process 0 alone. All processes get its arrays, or raise its `error`."""
    if jax.process_count() == 1:
        return gather(*work())[0]
    try:
        arrays = work() if jax.process_index() == 0 else ()
    except Exception as cause:
        gather(str(cause) or repr(cause))
        raise
    message, *arrays = gather("", *arrays)[0]
    if message.item():
        raise error(message.item())
    return arrays

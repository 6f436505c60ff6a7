"""The devices and processes that share a batch of points."""

import functools
import io
import os
import signal
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Inexact, Int

from .checks import integer, real_dtype
from .memory import device_memory

Kernel = Callable[[Float[Array, " N"]], tuple[Inexact[Array, "..."], Int[Array, ""]]]

_MESSAGE_BYTES = 2**17
# Even the cheapest function fills a GPU with this many points.
_MOST_GPU_POINTS = 4096


def is_gpu() -> bool:
    """Whether to size work for an accelerator: few large operations, not many that fit a cache."""
    return jax.default_backend() != "cpu"


def describe() -> str:
    """The hardware in use, such as "cpu" or "4 x NVIDIA A100 in 2 processes"."""
    kinds = Counter(device.device_kind for device in jax.devices())
    text = " + ".join(kind if count == 1 else f"{count} x {kind}" for kind, count in kinds.items())
    return text if jax.process_count() == 1 else f"{text} in {jax.process_count()} processes"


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


def chunk_size(memory: float, count: float = np.inf) -> int:
    """How many points one device takes at once, of `count` in all that need `memory` bytes each.

    It is a power of two, so that few sizes are ever compiled.
    """
    if not is_gpu():
        # Eight points fill the vector registers, and a megabyte the cache. They are so cheap that
        # a short call loses less by padding than it would by compiling a smaller chunk.
        return 2 ** int(np.log2(np.clip(2**20 / max(memory, 1), 1, 8)))
    # The estimate of `memory` may be half the truth, and the user has arrays on the device too.
    fits = np.log2(np.clip(device_memory() / 4 / max(memory, 1), 1, _MOST_GPU_POINTS))
    # A chunk is under twice the device's share, so padding at most doubles the work.
    return 2 ** int(min(fits, np.ceil(np.log2(max(count, 1)))))


class Runner:
    """A kernel mapped over points, on this process's devices.

    One compiled program loops over a variable number of chunks of a fixed size. So any number of
    points runs without compiling again, at a cost in proportion to that number.
    """

    def __init__(self, kernel: Kernel, width: int, chunk: int):
        arrays, rest = eqx.partition(kernel, eqx.is_array)
        leaves, tree = jax.tree.flatten(rest)
        self._static = tuple(leaves), tree
        self._mesh = Mesh(np.array(jax.local_devices()), ("points",))
        y = jax.ShapeDtypeStruct((width,), real_dtype())
        self.output = _one.eval_shape(self._static, arrays, y)[0]
        if self._mesh.size > 1:
            arrays = jax.device_put(arrays, NamedSharding(self._mesh, PartitionSpec()))
        self._arrays = arrays
        self.step = chunk * self._mesh.size
        chunks = np.clip(2**17 // (chunk * (self.output.size + width + 1)), 1, 1024)
        self._shape = int(chunks), self._mesh.size, chunk, width

    def memory(self) -> float:
        """The compiler's count of the bytes that one chunk needs."""
        arguments = self._arguments(np.zeros((1, self._shape[-1])))
        analysis = _many.lower(*arguments).compile().memory_analysis()
        return getattr(analysis, "temp_size_in_bytes", 2**24) + 16 * self.output.size

    def _arguments(self, points: Float[np.ndarray, "count N"]) -> tuple[Any, ...]:
        # Padding repeats a real point, as the kernel may fail or never end on any other.
        padding = self._shape[0] * self.step - len(points)
        padded = np.concatenate([points, np.repeat(points[-1:], padding, 0)], dtype=real_dtype())
        # A device skips the chunks that hold only padding.
        chunks = np.arange(-(-len(points) // self._shape[2])) % self._mesh.size
        counts = np.bincount(chunks, minlength=self._mesh.size).astype(np.int32)
        return self._static, self._mesh, self._arrays, padded.reshape(self._shape), counts

    def __call__(
        self, points: Float[np.ndarray, "count N"]
    ) -> tuple[Inexact[np.ndarray, "count ..."], Int[np.ndarray, " count"]]:
        """The value and the status at each point."""
        values = np.empty((len(points), *self.output.shape), self.output.dtype)
        status = np.empty(len(points), np.int32)
        capacity = self._shape[0] * self.step
        for start in range(0, len(points), capacity):
            part = slice(start, start + capacity)
            results = _many(*self._arguments(points[part]))
            for target, result in zip((values[part], status[part]), results, strict=True):
                target[:] = np.asarray(result).reshape(capacity, *target.shape[1:])[: len(target)]
        return values, status


@functools.partial(jax.jit, static_argnums=0)
def _one(static: Any, arrays: Any, y: Float[Array, " N"]) -> tuple[Array, Int[Array, ""]]:
    leaves, tree = static
    return eqx.combine(arrays, jax.tree.unflatten(tree, leaves))(y)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _many(
    static: Any,
    mesh: Mesh,
    arrays: Any,
    points: Float[Array, "chunks devices chunk N"],
    counts: Int[Array, " devices"],
) -> tuple[Array, Int[Array, "chunks devices chunk"]]:
    output = _one.eval_shape(static, arrays, jax.ShapeDtypeStruct(points.shape[3:], points.dtype))

    def on_device(arrays: Any, points: Array, counts: Array) -> tuple[Array, Array]:
        one = functools.partial(_one, static, arrays)

        def step(k: Array, results: tuple[Array, Array]) -> tuple[Array, Array]:
            ys = points[k, 0]
            # Without vmap a lone point keeps its branches, and its callbacks need no batch rule.
            new = jax.vmap(one)(ys) if len(ys) > 1 else jax.tree.map(lambda a: a[None], one(ys[0]))
            return jax.tree.map(lambda old, part: old.at[k, 0].set(part), results, new)

        empty = jax.tree.map(lambda s: jnp.zeros(points.shape[:3] + s.shape, s.dtype), output)
        return jax.lax.fori_loop(np.int32(0), counts[0], step, empty)

    if mesh.size > 1:
        specs = PartitionSpec(), PartitionSpec(None, "points"), PartitionSpec("points")
        return jax.shard_map(
            on_device, mesh=mesh, in_specs=specs, out_specs=specs[1], check_vma=False
        )(arrays, points, counts)
    return on_device(arrays, points, counts)

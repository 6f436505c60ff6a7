"""The hardware of this process, and how many points or threads it should run at once."""

import os
from collections import Counter

import jax
import numpy as np

from .memory import device_memory

# Even the cheapest function fills a GPU with this many points.
_MAX_GPU_CHUNK = 4096
# This many points fill a CPU's vector registers.
_MAX_CPU_CHUNK = 8
# A CPU's chunk should fit in its cache, which is about this large.
_CPU_CACHE_BYTES = 2**20
# Work is sized to a device's memory divided by this. An estimate of the memory that it needs may be
# half the truth, and the user has arrays on the device too.
_MEMORY_SAFETY_FACTOR = 4
# Any machine has this much memory for each core, so for smaller work the limits need not be read.
_SMALL_BYTES = 2**26
# Blocks of rays or beams have a multiple of this many, so that they fill a CPU's vector registers.
VECTOR_WIDTH = 8


def is_gpu() -> bool:
    """Return whether to size work for an accelerator, which prefers few large operations."""
    return jax.default_backend() != "cpu"


def describe() -> str:
    """Describe the hardware in use, such as "cpu" or "4 x NVIDIA A100 in 2 processes"."""
    kinds = Counter(device.device_kind for device in jax.devices())
    text = " + ".join(kind if count == 1 else f"{count} x {kind}" for kind, count in kinds.items())
    return text if jax.process_count() == 1 else f"{text} in {jax.process_count()} processes"


def chunk_size(memory: float, count: float = np.inf) -> int:
    """Return how many points one device should evaluate at once.

    The result is a power of two, so that few sizes are ever compiled.

    Args:
        memory: The bytes that one point needs.
        count: The number of points that the device has to evaluate in all.
    """
    bytes_per_point = max(memory, 1)
    if not is_gpu():
        # `count` is ignored. Points that fit the cache are so cheap that a short call loses less by
        # padding than it would by compiling a smaller chunk.
        points_in_cache = np.clip(_CPU_CACHE_BYTES / bytes_per_point, 1, _MAX_CPU_CHUNK)
        return 2 ** int(np.log2(points_in_cache))
    points_in_memory = device_memory() / _MEMORY_SAFETY_FACTOR / bytes_per_point
    log2_capacity = np.log2(np.clip(points_in_memory, 1, _MAX_GPU_CHUNK))
    # A chunk is under twice `count`, so padding at most doubles the work.
    log2_count = np.ceil(np.log2(max(count, 1)))
    return 2 ** int(min(log2_capacity, log2_count))


def thread_count(memory: float = 0) -> int:
    """Return how many host threads to use for work that needs `memory` bytes in each.

    A single CPU device gets one thread for each core, as far as memory allows. Any other hardware
    gets one thread.
    """
    if is_gpu() or jax.local_device_count() > 1:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    max_threads = np.inf
    if memory > _SMALL_BYTES:
        max_threads = device_memory() / _MEMORY_SAFETY_FACTOR / memory
    return int(max(min(cores or 1, max_threads), 1))

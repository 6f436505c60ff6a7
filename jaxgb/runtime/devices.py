"""The hardware of this process, and how much work it takes at once."""

import os
from collections import Counter

import jax
import numpy as np

from .memory import device_memory

# Even the cheapest function fills a GPU with this many points.
_MOST_GPU_POINTS = 4096
# Any machine has this much for each core, so the limits need not be read.
_SMALL_BYTES = 2**26


def is_gpu() -> bool:
    """Whether to size work for an accelerator: few large operations, not many that fit a cache."""
    return jax.default_backend() != "cpu"


def describe() -> str:
    """The hardware in use, such as "cpu" or "4 x NVIDIA A100 in 2 processes"."""
    kinds = Counter(device.device_kind for device in jax.devices())
    text = " + ".join(kind if count == 1 else f"{count} x {kind}" for kind, count in kinds.items())
    return text if jax.process_count() == 1 else f"{text} in {jax.process_count()} processes"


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


def thread_count(memory: float = 0) -> int:
    """Host threads for work that needs `memory` bytes in each: one to a core, for a lone CPU."""
    if is_gpu() or jax.local_device_count() > 1:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    fits = device_memory() / 4 / memory if memory > _SMALL_BYTES else np.inf
    return int(max(min(cores or 1, fits), 1))

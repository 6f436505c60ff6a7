"""How much memory there is, and the refusal of work that exceeds it."""

from pathlib import Path

import jax
import psutil

# Reverse mode recomputes a part of the work rather than keep more than this for it.
KEPT_BYTES = 2**27

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def host_memory() -> int:
    """Bytes of main memory, within the container's limit if there is one."""
    limits = [Path(name).read_text().strip() for name in _CONTAINER_LIMITS if Path(name).exists()]
    return min([psutil.virtual_memory().total, *(int(s) for s in limits if s.isdigit())])


def device_memory() -> int:
    """Bytes that one device can hold."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit") or host_memory()


def require_memory(size: float, what: str, cure: str, *, host: bool = False) -> None:
    """Raise `MemoryError` if `what` needs more bytes than the device (or the host) can spare."""
    total = host_memory() if host else device_memory()
    if not size <= 0.7 * total:
        raise MemoryError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, too much for the "
            f"{total / 1e9:.1f} GB here. {cure}"
        )

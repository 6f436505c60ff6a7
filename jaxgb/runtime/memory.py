"""How much memory there is, and the refusal of work that exceeds it."""

from collections.abc import Iterator
from pathlib import Path

import jax
import psutil

from .checks import real_dtype

# Reverse mode recomputes a part of the work rather than keep more than this for it.
KEPT_BYTES = 2**27

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# Where each version of cgroups keeps its limit: by the controller's name, which version 2 omits.
_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}


def host_memory() -> int:
    """Bytes of main memory, within the limits of a container or a scheduler's job."""
    return min([psutil.virtual_memory().total, *_cgroup_limits()])


def _cgroup_limits() -> Iterator[int]:
    """The limit of this process's cgroup and of each above it: Slurm limits the job's, midway."""
    for line in _read(_MEMBERSHIP).splitlines():
        _, controllers, group = line.split(":", 2)
        for controller in _LIMIT_FILES.keys() & controllers.split(","):
            own = Path(group.lstrip("/"))
            for folder in (own, *own.parents):
                limit = _read(_CGROUPS / controllers / folder / _LIMIT_FILES[controller])
                if limit.isdigit():
                    yield int(limit)


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def device_memory() -> int:
    """Bytes that one device can hold."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit") or host_memory()


def in_precision(size: float) -> float:
    """A size that was counted in float64, in the present precision."""
    return size * real_dtype().itemsize / 8


def require_memory(size: float, what: str, cure: str, *, host: bool = False) -> None:
    """Raise `MemoryError` if `what` needs more bytes than the device (or the host) can spare."""
    total = host_memory() if host else device_memory()
    if not size <= 0.7 * total:
        raise MemoryError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, too much for the "
            f"{total / 1e9:.1f} GB here. {cure}"
        )

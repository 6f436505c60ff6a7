"""Finding how much memory is available, and refusing work that would exceed it."""

from collections.abc import Iterator
from pathlib import Path

import jax
import psutil

from .checks import real_dtype

# Reverse mode recomputes a part of the work rather than keep more than this for it.
KEPT_BYTES = 2**27

# Work may take this fraction of the memory. The remainder allows for the error of its estimate,
# and for whatever else is in memory.
_USABLE_FRACTION = 0.7

# The file that lists this process's cgroups, and the folder that holds their limits.
_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
# The file that holds the limit, by the controller's name. Version 2 of cgroups omits that name.
_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}


def host_memory() -> int:
    """Return the bytes of main memory, within the limits of a container or a scheduler's job."""
    return min([psutil.virtual_memory().total, *_cgroup_limits()])


def _cgroup_limits() -> Iterator[int]:
    """Yield the memory limits of this process's cgroup and of all its ancestors.

    The ancestors matter because Slurm sets its limit on the job's cgroup, midway up the tree.
    """
    for line in _read_or_empty(_MEMBERSHIP).splitlines():
        _, controllers, group = line.split(":", 2)
        for controller in _LIMIT_FILES.keys() & controllers.split(","):
            group_folder = Path(group.lstrip("/"))
            for folder in (group_folder, *group_folder.parents):
                limit = _read_or_empty(_CGROUPS / controllers / folder / _LIMIT_FILES[controller])
                # A cgroup without a limit has no such file, or one that reads "max".
                if limit.isdigit():
                    yield int(limit)


def _read_or_empty(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def device_memory() -> int:
    """Return the bytes that one device can hold. A CPU reports none, and has the host's."""
    stats = jax.local_devices()[0].memory_stats() or {}
    return stats.get("bytes_limit") or host_memory()


def in_precision(size: float) -> float:
    """Convert a number of bytes that was counted for float64 to the working precision."""
    return size * real_dtype().itemsize / 8


def require_memory(size: float, what: str, cure: str, *, host: bool = False) -> None:
    """Raise `MemoryError` if some work needs more memory than can be spared.

    Args:
        size: The bytes that the work needs.
        what: The name of the work, which starts the error's first sentence.
        cure: A sentence that tells the user how to need less.
        host: Whether the work uses the host's memory, and not a device's.
    """
    total = host_memory() if host else device_memory()
    # The comparison is negated so that a size of NaN is refused too.
    if not size <= _USABLE_FRACTION * total:
        raise MemoryError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, too much for the "
            f"{total / 1e9:.1f} GB here. {cure}"
        )

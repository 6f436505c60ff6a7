"""The folder of compiled code that lets a second command skip compilation."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import jax

# The maximum size of the cache. It holds the programs of some hundreds of studies.
MAX_CACHE_BYTES = 2**28
# JAX's default keeps only programs that take a second to compile, but a study has many small ones.
_MIN_COMPILE_SECONDS = 0.05


@contextlib.contextmanager
def keep_compiled_code() -> Iterator[None]:
    """Use a bounded cache of our own, unless the user has set JAX's cache up already."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxgb"
    user_has_cache = jax.config.values["jax_compilation_cache_dir"] is not None
    if not user_has_cache:
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
    if user_has_cache or not os.access(folder, os.W_OK):
        yield
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", _MIN_COMPILE_SECONDS)
    try:
        yield
    finally:
        trim(folder, MAX_CACHE_BYTES)


def trim(folder: Path, max_bytes: int) -> None:
    """Delete the least recently used programs, until the others fit in `max_bytes`.

    JAX's own bound needs file locks, which a cluster's home folders may lack, and it fails on
    entries that were written without it.
    """
    entries = []
    for path in folder.glob("*-cache"):
        # Another run may be trimming too, so a file can vanish at any time.
        with contextlib.suppress(OSError):
            status = path.stat()
            last_used = max(status.st_atime, status.st_mtime)
            entries.append((last_used, status.st_size, path))

    total_bytes = 0
    for _, size, path in sorted(entries, reverse=True):
        total_bytes += size
        if total_bytes > max_bytes:
            with contextlib.suppress(OSError):
                path.unlink()

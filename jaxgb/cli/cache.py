"""The folder of compiled code that lets a second command skip compilation."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import jax

# The programs of some hundreds of studies.
MOST_BYTES = 2**28


@contextlib.contextmanager
def keep_compiled_code() -> Iterator[None]:
    """Use a bounded cache of our own, unless the user has set JAX's cache up already."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxgb"
    ours = jax.config.values["jax_compilation_cache_dir"] is None
    if ours:
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
    if not (ours and os.access(folder, os.W_OK)):
        yield
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    try:
        yield
    finally:
        trim(folder, MOST_BYTES)


def trim(folder: Path, most: int) -> None:
    """Delete the programs that were used longest ago, until the rest fit in `most` bytes.

    JAX's own bound needs file locks, which a cluster's home folders may lack, and it fails on
    entries that were written without it.
    """
    entries = []
    for path in folder.glob("*-cache"):
        # Another run may be trimming too.
        with contextlib.suppress(OSError):
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        if (most := most - size) < 0:
            with contextlib.suppress(OSError):
                path.unlink()

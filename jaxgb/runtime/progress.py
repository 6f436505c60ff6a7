"""What a user sees during a wait: a bar over many points, and a line for one long step."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import jax
from tqdm import tqdm

# A shorter wait is over before anyone wonders.
PATIENCE_SECONDS = 1.5


class _Bar(tqdm):
    # The monitor is a thread that outlives the bar.
    monitor_interval = 0


def _watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def progress_bar(progress: bool | None, **options: Any) -> tqdm:
    """A bar on process 0. By default it shows where someone watches, once the work proves long."""
    shown, delay = (_watched(), PATIENCE_SECONDS) if progress is None else (progress, 0)
    return _Bar(delay=delay, disable=not shown or jax.process_index() > 0, miniters=1, **options)


_progress: ContextVar[bool | None] = ContextVar("progress", default=None)
_activities: ContextVar[list[str] | None] = ContextVar("activities", default=None)


@contextlib.contextmanager
def showing(progress: bool | None) -> Iterator[None]:
    """Apply a user's `progress` to the waits inside."""
    token = _progress.set(_progress.get() if progress is None else progress)
    try:
        yield
    finally:
        _progress.reset(token)


@contextlib.contextmanager
def waiting(doing: str) -> Iterator[None]:
    """Once the outermost wait proves long, a line names the innermost. It is wiped at the end."""
    shown = _watched() if _progress.get() is None else _progress.get()
    with contextlib.ExitStack() as stack:
        if (activities := _activities.get()) is not None:
            activities.append(doing)
            stack.callback(activities.pop)
        elif shown and jax.process_index() == 0:
            stack.callback(_activities.reset, _activities.set(activities := [doing]))
            # A thread of its own, as a notebook sends a thread's output to the cell that began it.
            ticker = threading.Thread(target=_tick, args=(activities, done := threading.Event()))
            ticker.start()
            stack.callback(ticker.join)
            stack.callback(done.set)
        yield


def _tick(activities: list[str], done: threading.Event) -> None:
    began, width, pause = time.monotonic(), 0, PATIENCE_SECONDS
    while not done.wait(pause):
        line, pause = f"{activities[-1]}: {time.monotonic() - began:.0f} s", 0.5
        print(f"\r{line:{(width := max(width, len(line)))}}", end="", file=sys.stderr, flush=True)
    if width:
        print(f"\r{'':{width}}\r", end="", file=sys.stderr, flush=True)

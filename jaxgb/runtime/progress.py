"""What a user sees during a wait.

`progress_bar` counts many points, and `waiting` shows a status line for one long step. Both write
to stderr, on process 0 only.
"""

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
# The status line counts whole seconds, so it is redrawn often enough to skip none.
_REFRESH_SECONDS = 0.5


class _Bar(tqdm):
    # This disables tqdm's monitor, a thread that would outlive the bar.
    monitor_interval = 0


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def progress_bar(progress: bool | None, **options: Any) -> tqdm:
    """Return a progress bar, to which `options` are passed as tqdm's arguments.

    If `progress` is None, the bar appears on a terminal or in a notebook once the work proves long.
    """
    if progress is None:
        is_shown = _is_interactive()
        delay = PATIENCE_SECONDS
    else:
        is_shown = progress
        delay = 0
    return _Bar(delay=delay, disable=not is_shown or jax.process_index() > 0, miniters=1, **options)


# The user's `progress` argument for the call that is under way.
_progress: ContextVar[bool | None] = ContextVar("progress", default=None)
# The descriptions of the nested waits, outermost first, or None if no status line is active.
_activities: ContextVar[list[str] | None] = ContextVar("activities", default=None)


@contextlib.contextmanager
def showing(progress: bool | None) -> Iterator[None]:
    """Apply a user's `progress` to the waits inside. None keeps the enclosing setting."""
    token = _progress.set(_progress.get() if progress is None else progress)
    try:
        yield
    finally:
        _progress.reset(token)


@contextlib.contextmanager
def waiting(description: str) -> Iterator[None]:
    """Mark a step that may be slow, with a `description` such as "Planning".

    Waits may be nested. Once the outermost proves long, a status line names the innermost. The
    line is erased at the end.
    """
    progress = _progress.get()
    is_shown = _is_interactive() if progress is None else progress
    activities = _activities.get()
    with contextlib.ExitStack() as stack:
        if activities is not None:
            activities.append(description)
            stack.callback(activities.pop)
        elif is_shown and jax.process_index() == 0:
            activities = [description]
            token = _activities.set(activities)
            stack.callback(_activities.reset, token)
            # Each wait starts a new thread, since a notebook sends a thread's output to the cell
            # that started it.
            done = threading.Event()
            thread = threading.Thread(target=_show_status_line, args=(activities, done))
            thread.start()
            # Callbacks run in reverse order, so `done` is set before the thread is joined.
            stack.callback(thread.join)
            stack.callback(done.set)
        yield


def _show_status_line(activities: list[str], done: threading.Event) -> None:
    """Print the innermost activity and the elapsed time until `done` is set, then erase them."""
    start_time = time.monotonic()
    width = 0
    pause = PATIENCE_SECONDS
    while not done.wait(pause):
        line = f"{activities[-1]}: {time.monotonic() - start_time:.0f} s"
        # Each line is padded to cover the longest before it.
        width = max(width, len(line))
        print(f"\r{line:{width}}", end="", file=sys.stderr, flush=True)
        pause = _REFRESH_SECONDS
    if width:
        print(f"\r{'':{width}}\r", end="", file=sys.stderr, flush=True)

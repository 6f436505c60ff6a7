"""The entry point of the command line: set-up, the choice of a command, and its output."""

import argparse
import contextlib
import json
import os
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..runtime import devices
from ..runtime.display import Table, as_text
from ..runtime.processes import start_distributed
from . import commands
from .arguments import make_parser as _parser
from .cache import keep_compiled_code
from .commands import Outcome
from .picks import PICK_SUFFIXES, run_picks
from .sea import run_env
from .study import describe_examples, load

# The exit status that shells give to a command which Ctrl-C has stopped: 128 + SIGINT.
_INTERRUPTED_STATUS = 130
# The resolution of `--plot`. A figure of ten inches then fills most of a laptop's screen.
_PICTURE_DPI = 130
# The file descriptors of the two standard streams.
_STDOUT = 1
_STDERR = 2

_STUDY_COMMANDS = {
    "run": commands.run,
    "regularity": commands.regularity,
    "convergence": commands.convergence,
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status.

    Args:
        arguments: The words after `jaxgb`. The default is those in `sys.argv`.
    """
    options = _parser().parse_args(arguments)
    # A terminal in a legacy code page has no ε.
    with contextlib.suppress(AttributeError):
        sys.stdout.reconfigure(errors="backslashreplace")  # pyright: ignore[reportAttributeAccessIssue]
    if options.command == "list":
        print(as_text(Table("Examples", list(describe_examples().items()))))
        return 0
    with warnings.catch_warnings(), keep_compiled_code():
        warnings.showwarning = _print_warning
        try:
            _run_and_report(options)
        except (ValueError, TypeError, MemoryError, OSError) as error:
            print(f"jaxgb: error: {error}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            hint = "The same command resumes." if options.store else "--store would keep the work."
            print(f"jaxgb: interrupted. {hint}", file=sys.stderr)
            return _INTERRUPTED_STATUS
    return 0


def _print_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _run_and_report(options: argparse.Namespace) -> None:
    """Run the command, print its result, and save its picture."""
    start_time = time.perf_counter()
    jax.config.update("jax_enable_x64", True)
    if options.plot is not None:
        _check_picture(options.plot)
    layout = options.coordinator, options.processes, options.process_id, options.local_device_ids
    if not options.distributed and any(value is not None for value in layout):
        raise ValueError(
            "--coordinator, --processes, --process-id and --local-device-ids need --distributed."
        )
    with _stdout_to_stderr():
        if options.distributed:
            start_distributed(*layout)
        outcome = _run_command(options)
    # Of several processes, only the first reports.
    if jax.process_index() > 0:
        return

    device = devices.describe()
    seconds = time.perf_counter() - start_time
    if options.json:
        data = {"study": options.study, **outcome.data, "device": device, "seconds": seconds}
        print(json.dumps({key: _to_json_value(value) for key, value in data.items()}), flush=True)
    else:
        print(as_text(_with_device_and_time(outcome.table, device, seconds)), flush=True)
    if options.plot is not None:
        axes = np.ravel(outcome.draw())
        axes[0].figure.savefig(options.plot, dpi=_PICTURE_DPI)


def _run_command(options: argparse.Namespace) -> Outcome:
    """Hand the work to the module for this kind of input: picks, an `.env` file or a study."""
    input_name = options.study.lower()
    if input_name.endswith(PICK_SUFFIXES):
        outcome = run_picks(options)
    elif any(getattr(options, name, None) is not None for name in ("noise", "loss")):
        raise ValueError("--noise and --loss are for a file of picks.")
    elif input_name.endswith(".env"):
        outcome = run_env(options)
    elif getattr(options, "output", None):
        raise ValueError(
            "--output is for picks or an .env file. For a study's numbers, use --json."
        )
    else:
        return _STUDY_COMMANDS[options.command](load(options.study), options)
    # Picks and `.env` files always get a picture, whose name may only now have been chosen.
    _check_picture(Path(str(options.plot)))
    return outcome


def _check_picture(path: Path) -> None:
    """Check that a picture can be saved at `path`, and choose a backend that needs no display."""
    import matplotlib
    from matplotlib.backend_bases import FigureCanvasBase

    matplotlib.use("Agg")
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"--plot needs a name that ends in .png, .pdf or .svg, not {path.name!r}.")
    if not os.access(path.parent, os.W_OK) or path.is_dir():
        raise ValueError(f"--plot cannot write {path}. Name a file in a folder that exists.")


def _with_device_and_time(table: Table, device: str, seconds: float) -> Table:
    """Add two rows, or a note if the table has columns of its own under a header."""
    duration = f"{seconds:.1f} s, with compilation"
    if table.header:
        return table._replace(notes=[*table.notes, f"On {device}, in {duration}."])
    return table._replace(rows=[*table.rows, ["device", device], ["time", duration]])


def _to_json_value(value: Any) -> Any:
    """Convert arrays to lists, and infinity and NaN, which JSON lacks, to None."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = np.asarray(value).tolist()
    if isinstance(value, list | tuple):
        return [_to_json_value(entry) for entry in value]
    if isinstance(value, float) and not np.isfinite(value):
        return None
    return value


@contextlib.contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """Keep standard output for the result: a study may print, and so does JAX's C++ code."""
    sys.stdout.flush()
    saved_stdout = os.dup(_STDOUT)
    os.dup2(_STDERR, _STDOUT)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved_stdout, _STDOUT)
        os.close(saved_stdout)

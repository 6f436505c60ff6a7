"""Arguments, set-up and output of the command line."""

import argparse
import contextlib
import importlib.metadata
import json
import os
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..runtime import devices
from ..runtime.display import Table, as_text
from ..runtime.processes import start_distributed
from . import commands
from .cache import keep_compiled_code
from .picks import SUFFIXES, run_picks
from .sea import run_env
from .study import describe_examples, load

_ALIASES = {"frozenbeams": "frozen"} | {name.replace("-", ""): name for name in commands.METHODS}


def _number(text: str) -> float:
    try:
        top, slash, bottom = text.partition("/")
        return float(Fraction(top) / Fraction(bottom if slash else 1))
    except (ValueError, ZeroDivisionError):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number such as 0.0125 or 1/80"
        ) from None


def _wavelength(text: str) -> float:
    if (value := _number(text)) <= 0:
        raise argparse.ArgumentTypeError(f"eps must be positive, but it is {text}")
    return value


def _index(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a number such as 0 or 3")
    return int(text)


def _method(text: str) -> str:
    return _ALIASES.get(text.lower().replace("-", "").replace("_", ""), text)


class _Listed(argparse.Action):
    """Values apart by spaces or by commas. `const` reads each."""

    def __call__(self, parser, namespace, values, option_string=None):
        words = " ".join(map(str, values or ())).replace(",", " ").split()
        try:
            setattr(namespace, self.dest, [self.const(word) for word in words])
        except argparse.ArgumentTypeError as error:
            parser.error(f"argument {option_string}: {error}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "jaxgb", description="High-frequency waves in uncertain media."
    )
    version = importlib.metadata.version("jaxgb-waves")
    parser.add_argument("--version", action="version", version=f"jaxgb {version}")
    verbs = parser.add_subparsers(dest="command", required=True)
    verbs.add_parser("list", help="name the examples")

    listed = {"nargs": "+", "action": _Listed}

    def verb(name: str, summary: str) -> Any:
        sub = verbs.add_parser(name, help=summary, description=summary)
        add = sub.add_argument
        add(
            "study",
            help="an example, a Python file of a study, picks (.sgt, .csv) or a Bellhop .env file",
        )
        usual = (
            "default: the study's, or beams for a Wave in free space, and else frozen. An .env "
            "file gets the most accurate that is affordable"
        )
        add("--method", type=_method, choices=commands.METHODS, help=usual)
        add("--json", action="store_true", help="print the result as JSON")
        add("--plot", type=Path, metavar="FILE", help="save a picture")
        add("--store", type=Path, metavar="FILE", help="keep finished evaluations, and resume")
        many = sub.add_argument_group("several processes").add_argument
        many("--distributed", action="store_true", help="share the points among processes")
        many("--coordinator", metavar="HOST:PORT", help="default: from the scheduler")
        many("--processes", type=int, metavar="COUNT")
        many("--process-id", type=int, metavar="NUMBER")
        gpus = "the GPUs of its machine that this process takes"
        many("--local-device-ids", const=_index, metavar="GPU", help=gpus, **listed)
        if name != "regularity":
            add("--eps", type=_wavelength, help="such as 1/80; default: the study's, or 1/160")
            add("--level", type=int, default=3, help="of the sparse grid; default: 3")
        return add

    add = verb(
        "run", "the mean and the spread of Q, a speed map from picks, or what an .env file asks for"
    )
    add(
        "--output",
        type=Path,
        metavar="FILE",
        help="the data from picks or an .env file; default: its name, with .nc. A name that ends "
        "in .arr or .shd gets Bellhop's format",
    )
    add(
        "--noise",
        type=_number,
        help="of picks, in their unit of time; default: their errors, or an estimate",
    )
    add("--loss", choices=["squared", "huber"], help="huber leaves out wild picks")
    add("--no-model-error", dest="model_error", action="store_false", help="skip its estimate")
    add = verb("regularity", "whether Q's derivatives in y stay bounded as eps shrinks")
    halved = "two or more; default: the study's, or 1/40, with its half and its quarter"
    add("--eps", const=_wavelength, help=halved, **listed)
    add("--start", const=_number, metavar="Y", help="default: the inputs' low ends", **listed)
    add("--end", const=_number, metavar="Y", help="default: the inputs' high ends", **listed)
    add("--order", type=int, default=2, help="the highest derivative; default: 2")
    add("--samples", type=int, help="along the line; default: until resolved")
    add = verb("convergence", "the error of the mean at each level, beside Monte Carlo")
    add("--runs", type=int, default=10, help="of Monte Carlo; default: 10")
    add("--seed", type=int, default=0, help="for Monte Carlo; default: 0")
    return parser


def _check_picture(path: Path) -> None:
    import matplotlib
    from matplotlib.backend_bases import FigureCanvasBase

    matplotlib.use("Agg")
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"--plot needs a name that ends in .png, .pdf or .svg, not {path.name!r}.")
    if not os.access(path.parent, os.W_OK) or path.is_dir():
        raise ValueError(f"--plot cannot write {path}. Name a file in a folder that exists.")


def _plain(value: Any) -> Any:
    """Lists and numbers for JSON, which has no infinity."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = np.asarray(value).tolist()
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


@contextlib.contextmanager
def _chatter_to_stderr() -> Iterator[None]:
    """Keep standard output for the result: a study may print, and so does JAX's C++ code."""
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)


def _work(options: argparse.Namespace) -> None:
    began = time.perf_counter()
    layout = options.coordinator, options.processes, options.process_id, options.local_device_ids
    jax.config.update("jax_enable_x64", True)
    if options.plot is not None:
        _check_picture(options.plot)
    if not options.distributed and any(value is not None for value in layout):
        raise ValueError(
            "--coordinator, --processes, --process-id and --local-device-ids need --distributed."
        )
    with _chatter_to_stderr():
        if options.distributed:
            start_distributed(*layout)
        if options.study.lower().endswith(SUFFIXES):
            table, data, draw = run_picks(options)
            _check_picture(Path(str(options.plot)))
        elif any(getattr(options, name, None) is not None for name in ("noise", "loss")):
            raise ValueError("--noise and --loss are for a file of picks.")
        elif options.study.lower().endswith(".env"):
            table, data, draw = run_env(options)
            _check_picture(Path(str(options.plot)))
        elif getattr(options, "output", None):
            raise ValueError(
                "--output is for picks or an .env file. For a study's numbers, use --json."
            )
        else:
            table, data, draw = getattr(commands, options.command)(load(options.study), options)
    if jax.process_index() > 0:
        return
    device, seconds = devices.describe(), time.perf_counter() - began
    if options.json:
        data = {"study": options.study, **data, "device": device, "seconds": seconds}
        print(json.dumps({key: _plain(value) for key, value in data.items()}), flush=True)
    else:
        rows = [["device", device], ["time", f"{seconds:.1f} s, with compilation"]]
        if table.header:
            table = table._replace(notes=[*table.notes, f"On {device}, in {rows[1][1]}."])
        print(
            as_text(table if table.header else table._replace(rows=[*table.rows, *rows])),
            flush=True,
        )
    if options.plot is not None:
        np.ravel(draw())[0].figure.savefig(options.plot, dpi=130)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    options = _parser().parse_args(arguments)
    # A terminal in a legacy code page has no ε.
    with contextlib.suppress(AttributeError):
        sys.stdout.reconfigure(errors="backslashreplace")  # pyright: ignore[reportAttributeAccessIssue]
    if options.command == "list":
        print(as_text(Table("Examples", list(describe_examples().items()))))
        return 0
    with warnings.catch_warnings(), keep_compiled_code():
        warnings.showwarning = lambda text, *_, **__: print(f"warning: {text}", file=sys.stderr)
        try:
            _work(options)
        except (ValueError, TypeError, MemoryError, OSError) as error:
            print(f"jaxgb: error: {error}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            kept = (
                " The same command resumes." if options.store else " --store would keep the work."
            )
            print(f"jaxgb: interrupted.{kept}", file=sys.stderr)
            return 130
    return 0

"""The data file and the picture that a run on a file of picks or an `.env` file always writes."""

import argparse
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax

if TYPE_CHECKING:
    import xarray


def choose_outputs(options: argparse.Namespace) -> Path:
    """Return the path of the data file, and set `options.plot` if the user has not.

    By default both are in the working folder, and are named after the input.
    """
    input_path = Path(options.study)
    output = options.output or Path(f"{input_path.stem}.nc")
    options.plot = options.plot or Path(f"{input_path.stem}.png")
    for path in (output, options.plot):
        if path.is_dir() or not os.access(path.parent, os.W_OK):
            raise ValueError(
                f"Cannot write {path}. Name a file in a folder that exists, with --output or "
                "--plot."
            )
    paths = (input_path, output, options.plot)
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("--output and --plot must differ from each other, and from the input.")
    return output


def save(path: Path, write: Callable[[Path], Any]) -> None:
    """Call `write` on a temporary path and rename it, so that `path` is never half written.

    Of several processes, only the first writes.
    """
    if jax.process_index() > 0:
        return
    temporary = path.with_name(f".{path.name}.{os.getpid()}")
    write(temporary)
    temporary.replace(path)


def save_netcdf(data: "xarray.Dataset", path: Path) -> None:
    save(path, lambda temporary: data.to_netcdf(temporary, engine="scipy"))

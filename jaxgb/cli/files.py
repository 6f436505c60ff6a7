"""The data file and the picture that a run on a user's file always writes."""

import argparse
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray


def choose_outputs(options: argparse.Namespace) -> Path:
    """The data file. It also sets `options.plot`, if that is not given."""
    source = Path(options.study)
    output = options.output or Path(f"{source.stem}.nc")
    options.plot = options.plot or Path(f"{source.stem}.png")
    for path in (output, options.plot):
        if path.is_dir() or not os.access(path.parent, os.W_OK):
            raise ValueError(
                f"Cannot write {path}. Name a file in a folder that exists, with --output or "
                "--plot."
            )
    if len({path.resolve() for path in (source, output, options.plot)}) < 3:
        raise ValueError("--output and --plot must differ from each other, and from the input.")
    return output


def save(path: Path, write: Callable[[Path], Any]) -> None:
    """The file appears whole or not at all."""
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    write(partial)
    partial.replace(path)


def save_netcdf(data: "xarray.Dataset", path: Path) -> None:
    save(path, lambda partial: data.to_netcdf(partial, engine="scipy"))

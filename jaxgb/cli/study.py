"""Loading of a study: a named example, or a user's Python file that defines a problem."""

import codecs
import importlib.util
import inspect
import runpy
import sys
import traceback
from pathlib import Path
from typing import Any

from .. import examples

Study = dict[str, Any]
"""The values that a study defines, by name."""

# The top-level names of a study that the commands read.
_STUDY_NAMES = [
    "problem",
    "window",
    "time",
    "eps",
    "frequency",
    "method",
    "start",
    "end",
    "receivers",
    "wavelet",
    "times",
    "data",
    "noise",
]


def describe_examples() -> dict[str, str]:
    """Return the first line of each example's docstring, by the example's name."""
    return {
        name: (inspect.getdoc(getattr(examples, name)) or "").splitlines()[0]
        for name in examples.__all__
    }


def load(name: str) -> Study:
    """Return the study that an example or a Python file defines, and check that it is complete."""
    if name in examples.__all__:
        example = getattr(examples, name)()
        namespace = {key: getattr(example, key, None) for key in _STUDY_NAMES}
    elif Path(name).is_file():
        namespace = _execute(Path(name))
    else:
        raise ValueError(
            f"{name!r} is neither a file nor an example. The examples are "
            f"{', '.join(examples.__all__)}."
        )

    study = {}
    for key in _STUDY_NAMES:
        value = namespace.get(key)
        # After `import time`, the name `time` is a module and not the study's time.
        if value is not None and not inspect.ismodule(value):
            study[key] = value

    missing = [f"`{key}`" for key in _required_names(study) if key not in study]
    if missing:
        raise ValueError(
            f"{name} must define `problem`, `window` and `time` at its top level, or for sources "
            f"`frequency` or `receivers`, but it lacks {' and '.join(missing)}."
        )
    return study


def has_sources(study: Study) -> bool:
    """Return whether the study's problem has sources, as opposed to initial data."""
    # The user's `problem` has not been checked yet, and may be missing or of any type.
    return getattr(study.get("problem"), "_has_sources", False)


def _required_names(study: Study) -> tuple[str, ...]:
    if not has_sources(study):
        return "problem", "window", "time"
    if "window" in study or "receivers" not in study:
        return "problem", "window", "frequency"
    if "wavelet" in study:
        return "problem", "receivers", "wavelet", "times"
    return "problem", "receivers"


def _check_is_source(path: Path) -> None:
    """Check that a file is text that Python can read, and if not, say what the command takes."""
    content = path.read_bytes()
    if _is_text(content):
        return
    suffix = path.suffix.lower()
    if suffix == ".py" or content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raise ValueError(
            f"{path} is not Python source in UTF-8. If it is UTF-16 or in another encoding, save "
            "it as UTF-8."
        )
    message = (
        f"{path} is not a text file. `jaxgb run` takes picks (.sgt, .csv or .tsv), a Bellhop .env "
        "file, a Python file of a study, or the name of an example."
    )
    if suffix == ".nc":
        message += f" To open a saved result, call `xarray.load_dataset({str(path)!r})` in Python."
    raise ValueError(message)


def _is_text(content: bytes) -> bool:
    """Return whether `content` is text in UTF-8, or in the encoding that it declares."""
    try:
        return "\0" not in importlib.util.decode_source(content)
    except (SyntaxError, UnicodeDecodeError):
        return False


def _execute(path: Path) -> dict[str, Any]:
    """Run a Python file and return its globals. An error in it is reported with its line."""
    _check_is_source(path)
    # Like any script, the file may import the modules beside it.
    sys.path.insert(0, str(path.resolve().parent))
    try:
        return runpy.run_path(str(path), run_name="study")
    except Exception as error:
        stack = traceback.extract_tb(error.__traceback__)
        frames = [frame for frame in stack if frame.filename == str(path)]
        location = f"{path}, line {frames[-1].lineno}" if frames else path
        raise ValueError(f"{location}: {type(error).__name__}: {error}") from error

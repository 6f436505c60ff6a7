"""The file of a saved surrogate: a NumPy archive of three arrays and a JSON header.

docs/statistics.md describes the format. A change to its keys or its meaning needs a new `VERSION`.
"""

import dataclasses
import json
import os
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from ..model.distributions import Beta, Correlated, Distribution, Fixed, LogNormal, Normal, Uniform
from ..model.inputs import as_inputs
from ..model.scipy_distributions import ScipyDistribution, family_of, parameters

FORMAT = "jaxgb surrogate"
VERSION = 1
_DISTRIBUTIONS = {
    kind.__name__: kind for kind in (Beta, Correlated, Fixed, LogNormal, Normal, Uniform)
}
_ARRAY_NAMES = ("degrees", "coefficients", "error_estimate")


def _to_record(name: str, distribution: Distribution) -> dict[str, Any]:
    """Return the header's record of one input."""
    if type(distribution) in _DISTRIBUTIONS.values():
        arguments = dataclasses.asdict(distribution)  # pyright: ignore[reportArgumentType]
        return {"name": name, "law": type(distribution).__name__, "parameters": arguments}
    if isinstance(distribution, ScipyDistribution) and (family := family_of(distribution.frozen)):
        arguments = {
            key: np.asarray(value).item() for key, value in parameters(distribution.frozen).items()
        }
        return {"name": name, "law": f"scipy.stats.{family}", "parameters": arguments}
    raise ValueError(
        f"Input {name!r}, {distribution!r}, is code and not a named family with numbers, so a file "
        "cannot hold it. Use a frozen family such as `scipy.stats.gamma(3)`, or keep the "
        "evaluations with `store=`, from which `collocate` builds the surrogate again."
    )


def _from_record(record: dict[str, Any]) -> Any:
    """Return the distribution that a record of the header describes."""
    from scipy import stats

    # JSON has turned tuples into lists.
    arguments: dict[str, Any] = {
        key: tuple(value) if isinstance(value, list) else value
        for key, value in record["parameters"].items()
    }
    family_name = record["law"]
    if family_name in _DISTRIBUTIONS:
        return _DISTRIBUTIONS[family_name](**arguments)
    family = getattr(stats, family_name.removeprefix("scipy.stats."))
    # A file must not be able to call any other function of `scipy.stats`.
    if not isinstance(family, stats.rv_continuous):
        raise ValueError(f"{family_name} is not a distribution")
    return family(**arguments)


def write(path: Any, inputs: dict[str, Distribution], metadata: dict, arrays: tuple) -> None:
    """Write a file beside `path` and then rename it, so that a failure leaves an older file whole.

    Args:
        path: Where to save it.
        inputs: The distributions, by name.
        metadata: The other entries of the header.
        arrays: The degrees, the coefficients and the error estimate.
    """
    records = [_to_record(name, distribution) for name, distribution in inputs.items()]
    header = json.dumps({"format": FORMAT, "version": VERSION, "inputs": records, **metadata})
    path = Path(path).expanduser().resolve()
    temporary_path = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with temporary_path.open("wb") as file:
            np.savez(file, header=header, **dict(zip(_ARRAY_NAMES, arrays, strict=True)))
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary_path, path)
    except OSError as error:
        raise type(error)(
            f"The surrogate could not be saved as {path}: {error.strerror or error}. Any older "
            "file there is whole. Give a file in a folder that exists, and has room."
        ) from error
    finally:
        temporary_path.unlink(missing_ok=True)


def read(path: Any) -> tuple[dict[str, Distribution], dict, list[np.ndarray]]:
    """Return the inputs, the header and the arrays that `write` saved."""
    with Path(path).expanduser().open("rb") as file:
        try:
            # The archive's checksums cover every byte that is read.
            with np.load(file, allow_pickle=False) as archive:
                header = json.loads(archive["header"].item())
                if header["format"] != FORMAT or header["version"] < 1:
                    raise ValueError("it has another format")
                if header["version"] <= VERSION:
                    inputs = {record["name"]: _from_record(record) for record in header["inputs"]}
                    return as_inputs(inputs), header, [archive[name] for name in _ARRAY_NAMES]
        except Exception as error:
            raise ValueError(
                f"{path} is not a surrogate that `save` wrote, or it is damaged. Restore a copy, "
                "or build it again: with its `store`, that needs no new evaluation."
            ) from error
    # This is raised outside the `try`, which would report it as damage.
    raise ValueError(
        f"{path} has format version {header['version']}, newer than this jaxgb's version "
        f"{VERSION}. Upgrade jaxgb to read it."
    )

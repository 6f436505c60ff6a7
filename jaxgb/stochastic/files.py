"""A surrogate in a file. docs/statistics.md describes the format."""

import dataclasses
import json
import os
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from ..model.distributions import Beta, Correlated, Distribution, Fixed, LogNormal, Normal, Uniform
from ..model.inputs import as_inputs
from ..model.scipy_laws import ScipyDistribution, family_of, parameters

FORMAT, VERSION = "jaxgb surrogate", 1
_LAWS = {kind.__name__: kind for kind in (Beta, Correlated, Fixed, LogNormal, Normal, Uniform)}
_ARRAYS = "degrees", "coefficients", "error_estimate"


def _describe(name: str, law: Distribution) -> dict[str, Any]:
    if type(law) in _LAWS.values():
        return {"name": name, "law": type(law).__name__, "parameters": dataclasses.asdict(law)}  # pyright: ignore[reportArgumentType]
    if isinstance(law, ScipyDistribution) and (family := family_of(law.frozen)):
        given = {key: np.asarray(value).item() for key, value in parameters(law.frozen).items()}
        return {"name": name, "law": f"scipy.stats.{family}", "parameters": given}
    raise ValueError(
        f"Input {name!r}, {law!r}, is code and not a named family with numbers, so a file cannot "
        "hold it. Use a frozen family such as `scipy.stats.gamma(3)`, or keep the evaluations "
        "with `store=`, from which `collocate` builds the surrogate again."
    )


def _law(record: dict[str, Any]) -> Any:
    from scipy import stats

    given: dict[str, Any] = {
        k: tuple(v) if isinstance(v, list) else v for k, v in record["parameters"].items()
    }
    if record["law"] in _LAWS:
        return _LAWS[record["law"]](**given)
    family = getattr(stats, record["law"].removeprefix("scipy.stats."))
    if not isinstance(family, stats.rv_continuous):
        raise ValueError(f"{record['law']} is not a distribution")
    return family(**given)


def write(path: Any, inputs: dict[str, Distribution], about: dict, arrays: tuple) -> None:
    """Write beside `path`, then rename, so that a failure leaves an older file whole."""
    laws = [_describe(name, law) for name, law in inputs.items()]
    header = json.dumps({"format": FORMAT, "version": VERSION, "inputs": laws, **about})
    path = Path(path).expanduser().resolve()
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("wb") as file:
            np.savez(file, header=header, **dict(zip(_ARRAYS, arrays, strict=True)))
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError as error:
        raise type(error)(
            f"The surrogate could not be saved as {path}: {error.strerror or error}. Any older "
            "file there is whole. Give a file in a folder that exists, and has room."
        ) from error
    finally:
        draft.unlink(missing_ok=True)


def read(path: Any) -> tuple[dict[str, Distribution], dict, list[np.ndarray]]:
    """The inputs, the rest of the header, and the arrays."""
    with Path(path).expanduser().open("rb") as file:
        try:
            # The archive's own checksums cover every byte that is read.
            with np.load(file, allow_pickle=False) as archive:
                header = json.loads(archive["header"].item())
                if header["format"] != FORMAT or header["version"] < 1:
                    raise ValueError("it has another format")
                if header["version"] <= VERSION:
                    inputs = as_inputs({row["name"]: _law(row) for row in header["inputs"]})
                    return inputs, header, [archive[name] for name in _ARRAYS]
        except Exception as error:
            raise ValueError(
                f"{path} is not a surrogate that `save` wrote, or it is damaged. Restore a copy, "
                "or build it again: with its `store`, that needs no new evaluation."
            ) from error
    raise ValueError(
        f"{path} has format version {header['version']}, newer than this jaxgb's version "
        f"{VERSION}. Upgrade jaxgb to read it."
    )

"""What a store of Q's values must have been made for."""

import dataclasses

import numpy as np

from ..methods.base import Method
from ..model.job import Job
from ..numerics.points import kronecker
from ..planning.content import arrays_at
from ..planning.nodes import sample_window
from ..planning.survey import sample_data
from ..runtime.store import Identity

_POINTS = 2048
_VALUES = 4


def _spread(count: int, dim: int) -> np.ndarray:
    """Evenly spread points of the unit cube. These increments are part of the store's format."""
    return kronecker(count, np.sqrt(np.arange(dim) + np.e))


def _inside(box: np.ndarray) -> np.ndarray:
    return box[:, 0] + _spread(_POINTS, len(box)) * np.ptp(box, axis=1)


def _sums(arrays: np.ndarray) -> np.ndarray:
    """Weighted sums that any one cell changes, after the norm that their rounding goes by."""
    flat = arrays.reshape(len(arrays), -1)
    sums = flat @ (_spread(flat.shape[1], _VALUES) - 0.5)
    return np.column_stack([10 * np.linalg.norm(flat, axis=1), sums])


def identity(job: Job, method: Method, shape: tuple[int, ...]) -> Identity:
    """The settings, and the user's functions at fixed points.

    Changing what is recorded here would lock users out of their stores. An option that a method
    gains is left out while it has its default, for that reason.
    """
    problem = job.problem
    options = {
        field.name: getattr(method, field.name)
        for field in dataclasses.fields(method)  # pyright: ignore[reportArgumentType]
        if getattr(method, field.name) != field.default
    }
    description = {
        "eps": repr(job.eps),
        "method": f"{type(method).__name__} {sorted(options.items())}",
        "time": repr(job.times if job.average is None else job.average.bounds),
        "shape": repr(shape),
        "waves": repr([(wave.support, wave.direction) for wave in problem.waves]),
        "windows": repr([window.bounds for window in job.windows]),
    }
    levels = 0.05 + 0.9 * _spread(_VALUES, len(problem.inputs))
    ys = np.zeros_like(levels)
    for k, distribution in enumerate(problem.inputs.values()):
        ys[:, k] = distribution.quantile(levels[:, k])

    def probe(name: str, k: int, box: np.ndarray) -> np.ndarray:
        return np.array([getattr(sample_data(problem, k, y, _inside(box)), name) for y in ys])

    boxes = np.array([w.support for w in problem.waves] + [w.bounds for w in job.windows])
    near = np.stack([boxes[..., 0].min(0), boxes[..., 1].max(0)], 1)
    far = near + np.ptp(near, axis=1).max() * np.array([-1, 1])
    probes = {"speed": np.stack([probe("speed", 0, box) for box in (near, far)])}
    for k, wave in enumerate(problem.waves):
        if k in problem.gridded:
            probes[f"array of wave {k}"] = np.array([_sums(arrays_at(wave, k, y)) for y in ys])
            continue
        for name in ("amplitude", "phase", "velocity"):
            if getattr(wave, name) is not None:
                probes[f"{name} of wave {k}"] = probe(name, k, np.array(wave.support))
    for k, window in enumerate([*job.windows, *filter(None, [job.average])]):
        probes[f"window {k}"] = sample_window(window, _inside(np.array(window.bounds)))
    if isinstance(job.points, np.ndarray):
        probes["points"] = job.points
    return Identity(description, probes)

"""What a store of Q's values must have been made for.

Version 1 of that record samples the user's functions sparsely. Version 2 adds their `fingerprints`
and the method's launch. A store is always compared by the version that it was written with.
"""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..methods.base import Method
from ..model.job import Job
from ..model.materials import HalfSpaces
from ..model.source import Source
from ..numerics.points import hull
from ..planning import regions
from ..planning.content import arrays_at
from ..planning.nodes import sample_window
from ..planning.sources.directions import pattern_of
from ..planning.survey import sample_data
from ..runtime.checks import as_leaf
from ..runtime.jaxprs import untraced
from ..runtime.store import IDENTITY_VERSION, Identity
from ..scene.samplers import losses_at
from ..scene.sources import positions, strengths
from .fingerprints import fingerprints, quantiles, spread, weighted_sums

_POINTS = 2048
_VALUES = 4
_FEW_POINTS = 256


def _inside(box: np.ndarray) -> np.ndarray:
    return box[:, 0] + spread(_POINTS, len(box)) * np.ptp(box, axis=1)


def _at(function: Callable, *arguments: np.ndarray) -> np.ndarray:
    """A function of vectors, at the rows of some arrays."""
    with untraced():
        return np.asarray(jax.jit(jax.vmap(lambda *a: function(*a)))(*map(as_leaf, arguments)))


def _with_each(x: np.ndarray, ys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.tile(x, (len(ys), 1)), np.repeat(ys, len(x), 0)


def _of_sources(job: Job, ys: np.ndarray, x: np.ndarray) -> dict[str, np.ndarray]:
    problem = job.problem
    found = {
        "sources' positions": _at(lambda y: positions(problem, y), ys),
        "sources' strengths": _at(lambda y: strengths(problem, y), ys),
    }
    directions = spread(_POINTS, problem.dim).T - 0.5
    for k, source in enumerate(problem.waves):
        if source.pattern is not None:
            found[f"pattern of source {k}"] = pattern_of(
                source, directions / np.linalg.norm(directions, axis=0)
            )
    frequencies = (
        job.recording.band()[0][-1] * np.array([0.1, 0.4]) if job.recording else job.frequencies
    )
    if len(frequencies):
        nodes: Any = as_leaf(frequencies)
        found["attenuation"] = _at(
            lambda x, y: losses_at(problem, y, nodes, x[None]).T, *_with_each(x, ys)
        )
    if job.recording is not None:
        found |= {f"recording's {name}": part for name, part in job.recording._asdict().items()}
    return found


def _of_walls(job: Job, ys: np.ndarray, ranges: np.ndarray) -> dict[str, np.ndarray]:
    found = {}
    for wall in job.problem.boundaries:
        found[f"depth of the {wall.name}"] = _at(wall.depth, *_with_each(ranges, ys))
        if isinstance(wall.material, HalfSpaces):
            found[f"material of the {wall.name}"] = _at(wall.material.table, ys)
    return found


def _describe(method: Method, *omitted: str) -> str:
    """An option is left out while it has its default, so that a method may gain one."""
    options = {
        field.name: getattr(method, field.name)
        for field in dataclasses.fields(method)  # pyright: ignore[reportArgumentType]
        if getattr(method, field.name) != field.default and field.name not in omitted
    }
    return f"{type(method).__name__} {sorted(options.items())}"


def second_version(first: Identity, job: Job, method: Method) -> Identity:
    """From the `identity` of version 1."""
    description = first.description | {IDENTITY_VERSION: "2"}
    if (phase_space := job.choices.get("phase_space")) is not None:
        # This choice can depend on the machine's memory. A user may make it, to resume elsewhere.
        description["method"] = _describe(method, "phase_space")
        description["launch"] = f"that of `FrozenBeams(phase_space={phase_space})`"
    return Identity(description, first.probes | fingerprints(job))


def identity(job: Job, method: Method, shape: tuple[int, ...]) -> Identity:
    """Version 1: the settings, and the user's functions at fixed points.

    Changing what is recorded here would lock users out of their stores.
    """
    problem = job.problem
    description = {
        "eps": repr(job.eps),
        "method": _describe(method),
        "time": repr(job.times if job.average is None else job.average.bounds),
        "shape": repr(shape),
        "waves": repr(
            [(w.support, w.direction) for w in problem.waves if not isinstance(w, Source)]
        ),
        "windows": repr([window.bounds for window in job.windows]),
    }
    ys = quantiles(problem, 0.05 + 0.9 * spread(_VALUES, len(problem.inputs)))

    def probe(name: str, k: int, box: np.ndarray) -> np.ndarray:
        return np.array([getattr(sample_data(problem, k, y, _inside(box)), name) for y in ys])

    if problem._has_sources:
        places = [np.transpose(2 * [_at(source.position, ys)[0]]) for source in problem.waves]
        boxes = np.array([*places, *regions.boxes(job)])
    else:
        boxes = np.array([w.support for w in problem.waves] + [w.bounds for w in job.windows])
    near = np.stack([boxes[..., 0].min(0), boxes[..., 1].max(0)], 1)
    if problem._has_sources and problem.boundaries:
        # Rays visit all the water, however level the sources and the receivers lie.
        walls = _of_walls(job, ys, _inside(near)[:_FEW_POINTS, :1])
        depths = [values.ravel() for name, values in walls.items() if name.startswith("depth")]
        near[1] = hull(np.concatenate([near[1], *depths]))
    far = near + np.ptp(near, axis=1).max() * np.array([-1, 1])
    probes = {"speed": np.stack([probe("speed", 0, box) for box in (near, far)])}
    if problem._has_sources:
        description["frequencies"] = repr(job.frequencies)
        description["geometry"] = problem.geometry
        probes |= _of_sources(job, ys, _inside(near)[:_FEW_POINTS])
    if problem.boundaries:
        materials = [
            (w.name, isinstance(w.material, HalfSpaces) or w.material) for w in problem.boundaries
        ]
        description["boundaries"] = repr(materials)
        probes |= _of_walls(job, ys, _inside(far)[:, :1])
    for k, wave in enumerate(() if problem._has_sources else problem.waves):
        if k in problem.gridded:
            probes[f"array of wave {k}"] = np.array(
                [weighted_sums(arrays_at(wave, k, y)) for y in ys]
            )
            continue
        for name in ("amplitude", "phase", "velocity"):
            if getattr(wave, name) is not None:
                probes[f"{name} of wave {k}"] = probe(name, k, np.array(wave.support))
    for k, window in enumerate([*job.windows, *filter(None, [job.average])]):
        probes[f"window {k}"] = sample_window(window, _inside(np.array(window.bounds)))
    if isinstance(job.points, np.ndarray):
        probes["points"] = job.points
    if job.pairs is not None:
        description["pairs"] = hashlib.sha256(job.pairs.astype("<i8").tobytes()).hexdigest()
    return Identity(description, probes)

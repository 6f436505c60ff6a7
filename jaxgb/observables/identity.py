"""The `Identity` of an observable: the record by which a store of its values recognises it.

Version 1 of that record samples the user's functions sparsely. Version 2 adds their `fingerprints`
and the method's launch. A store is always compared by the version that it was written with.

Every key, text and number here is part of the store's format. Changing one would lock users out of
their stores.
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
from ..model.problem import ProblemSnapshot
from ..model.source import Source
from ..numerics.points import bounding_box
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
from .fingerprints import fingerprints, quantiles, spread, weighted_sums, windows_and_average

# Version 1 stores every sample, so it takes few: this many points in each box, at each value of y.
_NUM_POINTS = 2048
# The number of those values of y.
_NUM_YS = 4
# The attenuation, and the extent of the water, are sampled at only the first of the points.
_NUM_COARSE_POINTS = 256
# The values of y start at this quantile of each input, which keeps them out of its tails.
_LOWEST_QUANTILE = 0.05
# They span this much probability from there.
_QUANTILE_SPAN = 0.9
# For a wavelet, the attenuation is sampled at these fractions of the band's highest frequency.
_BAND_FRACTIONS = (0.1, 0.4)

Probes = dict[str, np.ndarray]


def second_version(first: Identity, job: Job, method: Method) -> Identity:
    """Return version 2 of the record, given `first`, the `identity` of version 1."""
    description = first.description | {IDENTITY_VERSION: "2"}
    phase_space = job.choices.get("phase_space")
    if phase_space is not None:
        # This choice can depend on the machine's memory. It is recorded apart from the method, so
        # that a user can make the same choice explicitly, and resume on another machine.
        description["method"] = _describe_method(method, omit=("phase_space",))
        description["launch"] = f"that of `FrozenBeams(phase_space={phase_space})`"
    return Identity(description, first.probes | fingerprints(job))


def identity(job: Job, method: Method, shape: tuple[int, ...]) -> Identity:
    """Return version 1 of the record: the settings, and the user's functions at fixed points."""
    description = _describe_settings(job, method, shape)
    problem = job.problem
    levels = _LOWEST_QUANTILE + _QUANTILE_SPAN * spread(_NUM_YS, len(problem.inputs))
    ys = quantiles(problem, levels)
    near_box = _near_box(job, ys)
    far_box = near_box + np.ptp(near_box, axis=1).max() * np.array([-1, 1])

    speeds = [_probe_data(problem, "speed", ys, box=box) for box in (near_box, far_box)]
    probes = {"speed": np.stack(speeds)}
    if problem._has_sources:
        probes |= _probe_sources(job, ys, _points_in(near_box)[:_NUM_COARSE_POINTS])
    if problem.boundaries:
        probes |= _probe_boundaries(problem, ys, _points_in(far_box)[:, :1])
    if not problem._has_sources:
        probes |= _probe_initial_data(problem, ys)
    for index, window in enumerate(windows_and_average(job)):
        probes[f"window {index}"] = sample_window(window, _points_in(np.array(window.bounds)))
    if isinstance(job.points, np.ndarray):
        probes["points"] = job.points
    return Identity(description, probes)


def _describe_settings(job: Job, method: Method, shape: tuple[int, ...]) -> dict[str, str]:
    """Return the part of the record that is compared exactly."""
    problem = job.problem
    waves = [wave for wave in problem.waves if not isinstance(wave, Source)]
    description = {
        "eps": repr(job.eps),
        "method": _describe_method(method),
        "time": repr(job.times if job.average is None else job.average.bounds),
        "shape": repr(shape),
        "waves": repr([(wave.support, wave.direction) for wave in waves]),
        "windows": repr([window.bounds for window in job.windows]),
    }
    if problem._has_sources:
        description["frequencies"] = repr(job.frequencies)
        description["geometry"] = problem.geometry
    if problem.boundaries:
        # A half-space depends on y, so its values are among the probes. Here it is just `True`.
        materials = [
            (
                boundary.name,
                True if isinstance(boundary.material, HalfSpaces) else boundary.material,
            )
            for boundary in problem.boundaries
        ]
        description["boundaries"] = repr(materials)
    if job.pairs is not None:
        description["pairs"] = hashlib.sha256(job.pairs.astype("<i8").tobytes()).hexdigest()
    return description


def _describe_method(method: Method, omit: tuple[str, ...] = ()) -> str:
    """Return the method's name and options, except those in `omit`.

    An option is also left out while it has its default, so that a method may gain new options.
    """
    options = {
        field.name: getattr(method, field.name)
        for field in dataclasses.fields(method)  # pyright: ignore[reportArgumentType]
        if getattr(method, field.name) != field.default and field.name not in omit
    }
    return f"{type(method).__name__} {sorted(options.items())}"


def _near_box(job: Job, ys: np.ndarray) -> np.ndarray:
    """Return the box, of shape (n, 2), that holds the waves and all that observes them."""
    problem = job.problem
    if problem._has_sources:
        # A source's box is a single point: its position at the first y.
        source_positions = [_map_rows(source.position, ys)[0] for source in problem.waves]
        source_boxes = [np.transpose([position, position]) for position in source_positions]
        boxes = np.array([*source_boxes, *regions.boxes(job)])
    else:
        supports = [wave.support for wave in problem.waves]
        boxes = np.array(supports + [window.bounds for window in job.windows])
    box = np.stack([boxes[..., 0].min(0), boxes[..., 1].max(0)], 1)
    if problem._has_sources and problem.boundaries:
        # Rays visit every depth of the water, even if the sources and the receivers share one.
        probes = _probe_boundaries(problem, ys, _points_in(box)[:_NUM_COARSE_POINTS, :1])
        depths = [values.ravel() for name, values in probes.items() if name.startswith("depth")]
        box[1] = bounding_box(np.concatenate([box[1], *depths]))
    return box


def _probe_data(
    problem: ProblemSnapshot, name: str, ys: np.ndarray, *, box: np.ndarray, wave_index: int = 0
) -> np.ndarray:
    """Return the field `name` of `sample_data`, at each y and each point of `box`."""
    points = _points_in(box)
    return np.array([getattr(sample_data(problem, wave_index, y, points), name) for y in ys])


def _probe_initial_data(problem: ProblemSnapshot, ys: np.ndarray) -> Probes:
    probes = {}
    for index, wave in enumerate(problem.waves):
        if index in problem.gridded:
            sums = [weighted_sums(arrays_at(wave, index, y)) for y in ys]
            probes[f"array of wave {index}"] = np.array(sums)
            continue
        for name in ("amplitude", "phase", "velocity"):
            if getattr(wave, name) is not None:
                values = _probe_data(
                    problem, name, ys, box=np.array(wave.support), wave_index=index
                )
                probes[f"{name} of wave {index}"] = values
    return probes


def _probe_sources(job: Job, ys: np.ndarray, points: np.ndarray) -> Probes:
    """Sample the sources and their wavelet, and the attenuation at `points`."""
    problem = job.problem
    probes = {
        "sources' positions": _map_rows(lambda y: positions(problem, y), ys),
        "sources' strengths": _map_rows(lambda y: strengths(problem, y), ys),
    }
    directions = spread(_NUM_POINTS, problem.dim).T - 0.5
    for index, source in enumerate(problem.waves):
        if source.pattern is not None:
            unit_directions = directions / np.linalg.norm(directions, axis=0)
            probes[f"pattern of source {index}"] = pattern_of(source, unit_directions)

    frequencies: Any = job.frequencies
    if job.recording is not None:
        band, _ = job.recording.band()
        frequencies = band[-1] * np.array(_BAND_FRACTIONS)
    if len(frequencies):
        frequencies = as_leaf(frequencies)
        probes["attenuation"] = _map_rows(
            lambda x, y: losses_at(problem, y, frequencies, x[None]).T, *_all_pairs(points, ys)
        )
    if job.recording is not None:
        probes |= {f"recording's {name}": part for name, part in job.recording._asdict().items()}
    return probes


def _probe_boundaries(problem: ProblemSnapshot, ys: np.ndarray, ranges: np.ndarray) -> Probes:
    probes = {}
    for boundary in problem.boundaries:
        probes[f"depth of the {boundary.name}"] = _map_rows(boundary.depth, *_all_pairs(ranges, ys))
        if isinstance(boundary.material, HalfSpaces):
            probes[f"material of the {boundary.name}"] = _map_rows(boundary.material.table, ys)
    return probes


def _points_in(box: np.ndarray) -> np.ndarray:
    return box[:, 0] + spread(_NUM_POINTS, len(box)) * np.ptp(box, axis=1)


def _all_pairs(points: np.ndarray, ys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return two arrays whose rows pair each point with each y."""
    return np.tile(points, (len(ys), 1)), np.repeat(ys, len(points), 0)


def _map_rows(function: Callable, *arrays: np.ndarray) -> np.ndarray:
    """Evaluate a function of vectors at the corresponding rows of the `arrays`."""
    with untraced():
        mapped = jax.jit(jax.vmap(lambda *rows: function(*rows)))
        return np.asarray(mapped(*map(as_leaf, arrays)))

"""Fingerprints: a few numbers for each function of a problem, by which a store recognises it.

`fingerprints` samples each function wherever a wave could meet it, in nested boxes round the scene,
and `_digest` reduces the samples to weighted sums. Unlike a hash, those can be compared to within
rounding, so they survive other hardware.

The points, the weights, the formulas and the names here are part of the store's format.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..model.job import Job
from ..model.problem import ProblemSnapshot, Wave
from ..model.windows import AbstractWindow
from ..numerics.points import bounding_box, kronecker, sample
from ..planning import regions
from ..planning.content import arrays_at
from ..planning.nodes import sample_window
from ..planning.sources.directions import pattern_of
from ..planning.survey import sample_data
from ..runtime.checks import as_leaf
from ..scene.medium import medium_at
from ..scene.samplers import losses_at
from ..scene.sources import positions, strengths

Box = Float[np.ndarray, "n 2"]
# For each function's name, its samples in each box. The first axis of each array is that of y.
Samples = dict[str, list[np.ndarray]]

# A function of x and y is sampled at this many values of y.
_NUM_YS = 16
# Each of those has this many points of its own in each box. A function of y alone is sampled at
# this many values of y.
_NUM_POINTS = 4096
# The values of y leave out this probability in each tail of a distribution.
_TAIL_PROBABILITY = 1e-3
# The boxes lie round the sources and the receivers, by these multiples of the scene's size. Rays go
# less than one size beyond it.
_MARGINS = (0, 0.1, 0.3, 1)
# Between boundaries there is one more box, since rays in a wedge come back from up to six sizes.
_WEDGE_MARGIN = 6
# Initial data has one more box, as far as its rays go. Its margin is at least this, so that it lies
# outside those of `_MARGINS`.
_MIN_TRAVEL_MARGIN = 2
# The attenuation is sampled at this many frequencies of a wavelet's band.
_NUM_BAND_FREQUENCIES = 8
# Each row of samples is summed with this many sets of weights.
_NUM_SUMS = 4
# A store's tolerance is relative to the largest number. The norm, times this, is included so that a
# sum which nearly cancels is still allowed the rounding of its terms.
_NORM_FACTOR = 10
# Past this logarithm of their ratio to the usual size, values count as equal, as infinite ones do.
_MAX_LOG_RATIO = 30


def spread(count: int, dim: int) -> Float[np.ndarray, "count dim"]:
    """Return `count` evenly spread points of the unit cube, which are the same at every call."""
    return kronecker(count, np.sqrt(np.arange(dim) + np.e))


def quantiles(problem: ProblemSnapshot, levels: Float[np.ndarray, "count N"]) -> np.ndarray:
    """Return the values of y at which each input's distribution has the probabilities `levels`."""
    ys = np.zeros_like(levels)
    for index, distribution in enumerate(problem.inputs.values()):
        ys[:, index] = distribution.quantile(levels[:, index])
    return ys


def weighted_sums(arrays: np.ndarray) -> np.ndarray:
    """Return a row for each array: a multiple of its norm, then sums that any one entry changes."""
    flat = arrays.reshape(len(arrays), -1)
    weights = spread(flat.shape[1], _NUM_SUMS) - 0.5
    sums = flat @ weights
    return np.column_stack([_NORM_FACTOR * np.linalg.norm(flat, axis=1), sums])


def fingerprints(job: Job) -> dict[str, np.ndarray]:
    """Return the fingerprint of each of the job's functions, by a name that error messages quote.

    Any change to a function, in a place that a wave can reach, changes its fingerprint.
    """
    problem = job.problem
    unit_points = spread(_NUM_POINTS, len(problem.inputs))
    many_ys = quantiles(problem, _TAIL_PROBABILITY + (1 - 2 * _TAIL_PROBABILITY) * unit_points)
    ys = many_ys[:_NUM_YS]

    samples: Samples = {}
    source_positions = None
    if problem._has_sources or problem.boundaries:
        functions_of_y = sample(_functions_of_y, (problem,), many_ys)
        samples |= {name: [values[None]] for name, values in functions_of_y.items()}
        if problem._has_sources:
            source_positions = functions_of_y["sources' positions"][:_NUM_YS]
    boxes = _scene_boxes(job, ys, source_positions)
    if problem.boundaries:
        samples |= _sample_boundaries_and_fit_boxes(problem, ys, boxes)
    samples |= _sample_medium(job, ys, boxes)
    samples |= _sample_waves(problem, ys)
    for index, window in enumerate(windows_and_average(job)):
        points = _points_in(np.array(window.bounds))
        samples[f"window {index}"] = [sample_window(window, points)]
    return {f"{name}, sampled densely,": _digest(values) for name, values in samples.items()}


def windows_and_average(job: Job) -> list[AbstractWindow]:
    """Return the job's windows, followed by its weight in time if it has one."""
    return [*job.windows] if job.average is None else [*job.windows, job.average]


def _digest(by_box: Sequence[Inexact[np.ndarray, "rows ..."]]) -> Float[np.ndarray, " numbers"]:
    """Reduce one function's samples in each box to its fingerprint.

    A formula may grow without bound away from the scene, and must not drown its values within it.
    So values go through asinh(value/scale), where the scale is the largest finite magnitude in the
    first box in which that is not zero.
    """
    box_scales = (abs(values[np.isfinite(values)]).max(initial=0) for values in by_box)
    scale = next((box_scale for box_scale in box_scales if box_scale), 1.0)
    rows = np.concatenate([values.reshape(len(values), -1) for values in by_box])
    if np.iscomplexobj(rows):
        rows = np.concatenate([np.real(rows), np.imag(rows)], 1)
    with np.errstate(over="ignore"):
        compressed = np.arcsinh(rows / scale).clip(-_MAX_LOG_RATIO, _MAX_LOG_RATIO)
    # The scale is weighted by the norm of one more row, of ones, so that its own rounding counts
    # as much as that of the other rows.
    compressed = np.concatenate([compressed, np.full_like(compressed[:1], 1)])
    sums = weighted_sums(np.nan_to_num(compressed, nan=-_MAX_LOG_RATIO))
    weighted_log_scale = sums[-1, 0] * np.log(scale) / _MAX_LOG_RATIO
    return np.append(sums[:-1], weighted_log_scale)


def _points_in(box: Box) -> Float[np.ndarray, "ys points n"]:
    """Return a different set of points in `box` for each value of y."""
    unit_points = spread(_NUM_YS * _NUM_POINTS, len(box)).reshape(_NUM_YS, _NUM_POINTS, -1)
    return box[:, 0] + unit_points * np.ptp(box, axis=1)


def _sample_in_boxes(function: Callable, ys: np.ndarray, boxes: Sequence[Box]) -> list[np.ndarray]:
    """Return, for each box, `function(y, points)` stacked over the `ys`."""
    return [
        np.array([function(y, points) for y, points in zip(ys, _points_in(box), strict=True)])
        for box in boxes
    ]


def _scene_boxes(
    job: Job, ys: np.ndarray, source_positions: Float[np.ndarray, "ys n sources"] | None
) -> list[Box]:
    """Return nested boxes, from that of the waves and their observers to as far as rays go."""
    problem = job.problem
    if source_positions is None:
        wave_corners = np.concatenate([np.transpose(wave.support) for wave in problem.waves])
    else:
        wave_corners = np.concatenate(source_positions.swapaxes(1, 2))
    observer_corners = regions.boxes(job).swapaxes(1, 2)
    inner_box = bounding_box(np.concatenate([wave_corners, *observer_corners]))
    size = float(np.linalg.norm(np.ptp(inner_box, axis=1)))

    margins = list(_MARGINS)
    if problem.boundaries:
        margins.append(_WEDGE_MARGIN)
    if not problem._has_sources:
        # A ray may go out for half the time, and still come back.
        speeds = sample_data(problem, 0, ys[0], _points_in(inner_box)[0]).speed
        reach = np.max(speeds, where=np.isfinite(speeds), initial=0) * job.last_time / 2
        # A power of two does not change with the rounding of the speeds.
        margins.append(float(2 ** np.ceil(np.log2(max(reach / size, _MIN_TRAVEL_MARGIN)))))
    return [inner_box + margin * size * np.array([-1, 1]) for margin in margins]


def _functions_of_y(problem: ProblemSnapshot, ys: Float[Array, "count N"]) -> dict[str, Array]:
    """Return the parts of a problem that depend on y alone, at each of the `ys`."""

    def at(y: Float[Array, " N"]) -> dict[str, Array]:
        values = {
            f"material of the {boundary.name}": boundary.material.values(y)
            for boundary in problem.boundaries
        }
        if problem._has_sources:
            values["sources' positions"] = positions(problem, y)
            values["sources' strengths"] = strengths(problem, y)
        return {name: value for name, value in values.items() if value is not None}

    return jax.vmap(at)(ys)


def _depths_and_normals(
    problem: ProblemSnapshot, y: Array, ranges: Float[Array, "count 1"]
) -> Float[Array, "count boundaries 2"]:
    """Return each boundary's depth, and the horizontal part of the normal that mirrors rays."""
    # The normal depends only on a point's range, so any number will do for its depth.
    q = jnp.tile(ranges.T, (2, 1))
    boundaries = medium_at(problem, y).boundaries
    pairs = [(boundary.depths(q[0]), boundary.mirror(q).normal[0]) for boundary in boundaries]
    return jnp.array(pairs).transpose(2, 0, 1)


def _sample_boundaries_and_fit_boxes(
    problem: ProblemSnapshot, ys: np.ndarray, boxes: Sequence[Box]
) -> Samples:
    """Sample the boundaries, and change each box in place to reach them and go no further."""

    def shapes_at(y: np.ndarray, ranges: np.ndarray) -> np.ndarray:
        return sample(_depths_and_normals, (problem, as_leaf(y)), ranges)

    shapes_by_box = _sample_in_boxes(shapes_at, ys, [box[:1] for box in boxes])
    samples: Samples = {}
    for index, boundary in enumerate(problem.boundaries):
        depths_by_box = [shapes[..., index, 0] for shapes in shapes_by_box]
        samples[f"depth of the {boundary.name}"] = depths_by_box
        if boundary.mirror_slope is not None:
            normals_by_box = [shapes[..., index, 1] for shapes in shapes_by_box]
            samples[f"normal of the {boundary.name}"] = normals_by_box

        # Times `side`, a depth grows out of the water, at either boundary.
        side = boundary.side
        edge = 1 if side > 0 else 0
        for box, depths in zip(boxes, depths_by_box, strict=True):
            outward_depths = side * depths
            # The first pass changes `boxes[0]`, so this cannot be moved out of the loop.
            middle = side * boxes[0][1].mean()
            furthest = np.max(outward_depths, where=np.isfinite(outward_depths), initial=middle)
            box[1, edge] = side * furthest
    return samples


def _attenuation_frequencies(job: Job) -> np.ndarray:
    if job.recording is None:
        return np.array(job.frequencies)
    band, _ = job.recording.band()
    return band[-1] * np.arange(1, _NUM_BAND_FREQUENCIES + 1) / _NUM_BAND_FREQUENCIES


def _sample_medium(job: Job, ys: np.ndarray, boxes: Sequence[Box]) -> Samples:
    """Sample the speed and, for sources, the attenuation."""
    problem = job.problem

    def speed_at(y: np.ndarray, x: np.ndarray) -> np.ndarray:
        return sample_data(problem, 0, y, x).speed

    samples = {"speed": _sample_in_boxes(speed_at, ys, boxes)}
    if not problem._has_sources:
        return samples
    frequencies = _attenuation_frequencies(job)

    def attenuation_at(y: np.ndarray, x: np.ndarray) -> np.ndarray:
        return sample(losses_at, (problem, as_leaf(y), as_leaf(frequencies)), x)

    if len(frequencies):
        samples["attenuation"] = _sample_in_boxes(attenuation_at, ys, boxes)
    return samples


def _sample_waves(problem: ProblemSnapshot, ys: np.ndarray) -> Samples:
    """Sample each wave's initial data on its support, and each source's pattern."""
    samples: Samples = {}
    for index, wave in enumerate(problem.waves):
        if isinstance(wave, Wave):
            for name in ("amplitude", "phase", "velocity"):
                if getattr(wave, name) is not None:
                    data_at = functools.partial(_wave_data, problem, index, name)
                    support = np.array(wave.support)
                    samples[f"{name} of wave {index}"] = _sample_in_boxes(data_at, ys, [support])
        elif index in problem.gridded:
            rows = [weighted_sums(arrays_at(wave, index, y)) for y in ys]
            samples[f"array of wave {index}"] = [np.array(rows)]
        elif wave.pattern is not None:
            directions = spread(_NUM_YS * _NUM_POINTS, problem.dim).T - 0.5
            weights = pattern_of(wave, directions / np.linalg.norm(directions, axis=0))
            samples[f"pattern of source {index}"] = [weights.reshape(_NUM_YS, -1)]
    return samples


def _wave_data(
    problem: ProblemSnapshot, index: int, name: str, y: np.ndarray, x: np.ndarray
) -> Any:
    return getattr(sample_data(problem, index, y, x), name)

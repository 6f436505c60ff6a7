"""Each function that a problem holds, sampled wherever a wave could meet it, in a few numbers.

The points, the weights and the formulas here are part of the store's format.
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
from ..numerics.points import hull, kronecker, sample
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

# So many values of y, each with so many points of its own in each box.
_INPUT_SAMPLES = 16
_POINTS = 4096
# The values of y reach this far into each tail of a distribution.
_TAIL = 1e-3
# The boxes lie round the sources and the receivers, by these multiples of the scene's size. Rays go
# less than one size beyond it, except that those in a wedge come back from up to six.
_MARGINS = 0, 0.1, 0.3, 1
_WEDGE_MARGIN = 6
# Frequencies at which the attenuation of a wavelet's band is sampled.
_BAND_SAMPLES = 8
# Each row of samples is summed with this many sets of weights.
_SUMS = 4
# Past this logarithm of their ratio to the usual size, values count as equal, as infinite ones do.
_MAX_LOG_RATIO = 30


def spread(count: int, dim: int) -> Float[np.ndarray, "count dim"]:
    """Evenly spread points of the unit cube."""
    return kronecker(count, np.sqrt(np.arange(dim) + np.e))


def quantiles(problem: ProblemSnapshot, levels: Float[np.ndarray, "count N"]) -> np.ndarray:
    ys = np.zeros_like(levels)
    for k, distribution in enumerate(problem.inputs.values()):
        ys[:, k] = distribution.quantile(levels[:, k])
    return ys


def weighted_sums(arrays: np.ndarray) -> np.ndarray:
    """Sums that any one cell of an array changes, after the norm that their rounding goes by."""
    flat = arrays.reshape(len(arrays), -1)
    sums = flat @ (spread(flat.shape[1], _SUMS) - 0.5)
    return np.column_stack([10 * np.linalg.norm(flat, axis=1), sums])


def _digest(boxes: Sequence[Inexact[np.ndarray, "rows ..."]]) -> Float[np.ndarray, " numbers"]:
    """A formula may grow without bound away from the scene, and must not drown what is in it.

    So values go through asinh(value/scale), where the scale is that of the first box with any.
    """
    scales = (abs(values[np.isfinite(values)]).max(initial=0) for values in boxes)
    scale = next((each for each in scales if each), 1.0)
    rows = np.concatenate([values.reshape(len(values), -1) for values in boxes])
    rows = np.concatenate([np.real(rows), np.imag(rows)], 1) if np.iscomplexobj(rows) else rows
    with np.errstate(over="ignore"):
        compressed = np.arcsinh(rows / scale).clip(-_MAX_LOG_RATIO, _MAX_LOG_RATIO)
    # The scale enters as one more row, so that its own rounding is weighed like the others'.
    compressed = np.concatenate([compressed, np.full_like(compressed[:1], 1)])
    sums = weighted_sums(np.nan_to_num(compressed, nan=-_MAX_LOG_RATIO))
    return np.append(sums[:-1], sums[-1, 0] * np.log(scale) / _MAX_LOG_RATIO)


def _fill(box: Box) -> Float[np.ndarray, "inputs points n"]:
    unit = spread(_INPUT_SAMPLES * _POINTS, len(box)).reshape(_INPUT_SAMPLES, _POINTS, -1)
    return box[:, 0] + unit * np.ptp(box, axis=1)


def _over(function: Callable, ys: np.ndarray, boxes: Sequence[Box]) -> list[np.ndarray]:
    """`function(y, points)` in each box."""
    return [
        np.array([function(y, x) for y, x in zip(ys, _fill(box), strict=True)]) for box in boxes
    ]


def _of_inputs(problem: ProblemSnapshot, ys: Float[Array, "count N"]) -> dict[str, Array]:
    def at(y: Float[Array, " N"]) -> dict[str, Array]:
        values = {f"material of the {w.name}": w.material.values(y) for w in problem.boundaries}
        if problem._has_sources:
            values["sources' positions"] = positions(problem, y)
            values["sources' strengths"] = strengths(problem, y)
        return {name: value for name, value in values.items() if value is not None}

    return jax.vmap(at)(ys)


def _boundaries(problem: ProblemSnapshot, y: Array, ranges: Float[Array, "count 1"]) -> Array:
    """Each one's depth, and the slope of the plane in which it mirrors rays."""
    q = jnp.tile(ranges.T, (2, 1))
    walls = medium_at(problem, y).boundaries
    return jnp.array([(w.depths(q[0]), w.mirror(q).normal[0]) for w in walls]).transpose(2, 0, 1)


def _frequencies(job: Job) -> np.ndarray:
    if job.recording is None:
        return np.array(job.frequencies)
    return job.recording.band()[0][-1] * np.arange(1, _BAND_SAMPLES + 1) / _BAND_SAMPLES


def _padded(box: Box, margins: Sequence[float], size: float) -> list[Box]:
    return [box + margin * size * np.array([-1, 1]) for margin in margins]


def _scene(job: Job, ys: np.ndarray, places: np.ndarray | None) -> list[Box]:
    """Nested boxes, from that of the waves and all that observes them, to as far as rays go."""
    problem = job.problem
    if places is None:
        corners = np.concatenate([np.transpose(wave.support) for wave in problem.waves])
    else:
        corners = np.concatenate(places.swapaxes(1, 2))
    inner = hull(np.concatenate([corners, *regions.boxes(job).swapaxes(1, 2)]))
    size = float(np.linalg.norm(np.ptp(inner, axis=1)))
    margins = [*_MARGINS, *[_WEDGE_MARGIN] * bool(problem.boundaries)]
    if not problem._has_sources:
        # A ray may go out for half the time, and still come back.
        speeds = sample_data(problem, 0, ys[0], _fill(inner)[0]).speed
        reach = np.max(speeds, where=np.isfinite(speeds), initial=0) * job.last_time / 2
        margins.append(float(2 ** np.ceil(np.log2(max(reach / size, 2)))))
    return _padded(inner, margins, size)


def fingerprints(job: Job) -> dict[str, np.ndarray]:
    """By the name of each function. Any change where a wave can go changes its numbers."""
    problem = job.problem
    # A few thousand for what depends on y alone, of which the first serve the rest.
    many = quantiles(problem, _TAIL + (1 - 2 * _TAIL) * spread(_POINTS, len(problem.inputs)))
    ys, samples = many[:_INPUT_SAMPLES], {}
    by_input: dict[str, Any] = {}
    if problem._has_sources or problem.boundaries:
        by_input = sample(_of_inputs, (problem,), many)
        samples |= {name: [values[None]] for name, values in by_input.items()}
    places = by_input["sources' positions"][:_INPUT_SAMPLES] if problem._has_sources else None
    boxes = _scene(job, ys, places)

    if problem.boundaries:
        shapes = _over(
            lambda y, r: sample(_boundaries, (problem, as_leaf(y)), r), ys, [b[:1] for b in boxes]
        )
        for k, wall in enumerate(problem.boundaries):
            samples[f"depth of the {wall.name}"] = [each[..., k, 0] for each in shapes]
            if wall.mirror_slope is not None:
                samples[f"normal of the {wall.name}"] = [each[..., k, 1] for each in shapes]
            # The boxes reach to each boundary, and no further.
            for box, each in zip(boxes, shapes, strict=True):
                depths = wall.side * each[..., k, 0]
                least = wall.side * boxes[0][1].mean()
                furthest = np.max(depths, where=np.isfinite(depths), initial=least)
                box[1, int(wall.side > 0)] = wall.side * furthest

    samples["speed"] = _over(lambda y, x: sample_data(problem, 0, y, x).speed, ys, boxes)
    if problem._has_sources and len(frequencies := _frequencies(job)):
        samples["attenuation"] = _over(
            lambda y, x: sample(losses_at, (problem, as_leaf(y), as_leaf(frequencies)), x),
            ys,
            boxes,
        )
    for k, wave in enumerate(problem.waves):
        if isinstance(wave, Wave):
            for name in ("amplitude", "phase", "velocity"):
                if getattr(wave, name) is not None:
                    data = functools.partial(_wave_data, problem, k, name)
                    samples[f"{name} of wave {k}"] = _over(data, ys, [np.array(wave.support)])
        elif k in problem.gridded:
            rows = [weighted_sums(arrays_at(wave, k, y)) for y in ys]
            samples[f"array of wave {k}"] = [np.array(rows)]
        elif wave.pattern is not None:
            e = spread(_INPUT_SAMPLES * _POINTS, problem.dim).T - 0.5
            weights = pattern_of(wave, e / np.linalg.norm(e, axis=0))
            samples[f"pattern of source {k}"] = [weights.reshape(_INPUT_SAMPLES, -1)]
    for k, window in enumerate([*job.windows, *filter(None, [job.average])]):
        samples[f"window {k}"] = [sample_window(window, _fill(np.array(window.bounds)))]
    return {f"{name}, sampled densely,": _digest(values) for name, values in samples.items()}


def _wave_data(problem: ProblemSnapshot, k: int, name: str, y: np.ndarray, x: np.ndarray) -> Any:
    return getattr(sample_data(problem, k, y, x), name)

"""The three kinds of run that an `.env` file can ask for: transmission loss, rays and arrivals.

Each returns a dataset for every source, and a function that draws one source. The datasets'
variables are those of the NetCDF file, so a change to them needs a new `sea.FORMAT_VERSION`.
"""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .. import plot
from ..formats.bellhop_output import shd_bytes
from ..formats.environment import Environment
from ..methods.base import Method
from ..model.job import Job
from ..model.problem import Problem
from ..model.windows import Grid
from ..numerics.points import mesh, sample
from ..observables.arrivals import arrivals
from ..observables.loss import field_or_intensity, to_decibels, transmission_loss
from ..planning.paths import shoot_to_range
from ..plot.frames import box_to_show, draw_scene
from ..runtime.checks import as_leaf
from ..runtime.display import clipped_ends
from ..scene.samplers import in_water
from .files import save

if TYPE_CHECKING:
    import xarray

# All rays are saved at the same times. There are this many for each step of the ray with the most
# steps, so that straight lines between the saved points follow it.
_TIMES_PER_STEP = 4
# Straight rays take few steps, but still need enough times to show where they bounce and end.
_MIN_TIMES = 1500
# A bound on the saved points of one source's rays, which limits the size of the file.
_MAX_POINTS = 4_000_000
# In metres. Rays are traced at least this far, even if every receiver is at the range zero.
_MIN_RAY_RANGE = 1.0
# In metres. The picture of the rays has this margin, so that its box is never empty.
_RAY_PICTURE_MARGIN = 1
# A receiver that is outside the water by this fraction of the furthest range is on its edge.
_EDGE_RTOL = 5e-7
# A curve of the transmission loss with fewer points than this gets markers, so that even one shows.
_MAX_MARKED_POINTS = 50
# The colours of the arrivals span this many decibels below the strongest.
_COLOUR_SPAN_DB = 60
# The level that stands in for the strongest arrival's if there is none.
_SILENCE_DB = -200


class RunResult(NamedTuple):
    """The result of one run.

    Attributes:
        datasets: One for each source.
        draw: Takes the index of a source and matplotlib axes, and draws that source's result.
    """

    datasets: list["xarray.Dataset"]
    draw: Callable[[int, Any], None]


def compute_transmission_loss(
    env: Environment, method: Method, *, shd_path: Path | None
) -> RunResult:
    """Return the transmission loss at the receivers. With `shd_path`, save the pressure there."""
    import xarray

    is_coherent = env.run == "coherent"
    options = {"frequency": env.frequency, "coherent": is_coherent, "method": method}
    if shd_path:
        fields = _at_receivers(
            env, lambda problem, x: field_or_intensity(problem, (), x, **options), if_silent=0
        )
        losses = [
            np.asarray(to_decibels(problem, (), u, env.frequency, coherent=is_coherent))
            for problem, u in zip(env.problems, fields, strict=True)
        ]
        pressures = fields if is_coherent else [np.sqrt(intensity.clip(0)) for intensity in fields]
        save(shd_path, lambda temporary: temporary.write_bytes(shd_bytes(env, pressures)))
    else:
        losses = _at_receivers(
            env, lambda problem, x: transmission_loss(problem, (), x, **options), if_silent=np.inf
        )

    dims = ("range",) if _is_paired(env) else ("range", "depth")
    coords = {"range": env.ranges, "depth": (dims[-1], env.depths)}
    datasets = [xarray.Dataset({"loss": (dims, loss)}, coords) for loss in losses]

    def draw(source: int, ax: Any) -> None:
        _draw_transmission_loss(env, env.problems[source], losses[source], ax)

    return RunResult(datasets, draw)


def _is_paired(env: Environment) -> bool:
    """Return whether each range has one receiver depth, as opposed to a whole column of them."""
    return np.ndim(env.receivers) == 2


def _has_repeated_depths(env: Environment) -> bool:
    """Return whether a grid has a depth twice, as when several were moved to the water's edge."""
    return not _is_paired(env) and len(np.unique(env.depths)) < len(env.depths)


def _at_receivers(
    env: Environment, compute: Callable[[Problem, Any], Any], *, if_silent: float
) -> list[np.ndarray]:
    """Return `compute(problem, x)` for each source, in the shape of the file's receivers.

    A source of no strength gets the value `if_silent` everywhere. A repeated depth is computed
    only once.
    """
    has_repeats = _has_repeated_depths(env)
    unique_depths, columns = np.unique(env.depths, return_inverse=True)
    x = mesh([env.ranges, unique_depths]) if has_repeats else env.receivers
    results = []
    for problem in env.problems:
        if problem.waves[0].strength:
            values = np.asarray(compute(problem, x))
        else:
            values = np.full(x.shape if isinstance(x, Grid) else x.shape[:-1], if_silent)
        results.append(values[:, columns] if has_repeats else values)
    return results


def _draw_transmission_loss(env: Environment, problem: Problem, loss: np.ndarray, ax: Any) -> None:
    """Draw an image for a grid of receivers, and a curve for a line of them."""
    x = env.receivers
    depths = env.depths
    if _has_repeated_depths(env):
        depths, first_columns = np.unique(env.depths, return_index=True)
        x = mesh([env.ranges, depths])
        loss = loss[:, first_columns]
    loss = loss.squeeze()
    if loss.ndim == 2:
        plot.transmission_loss(problem, (), x, loss=loss, ax=ax)
        return
    is_along_range = loss.size == len(env.ranges)
    positions = env.ranges if is_along_range else depths
    ax.plot(positions, loss.ravel(), marker="." if loss.size < _MAX_MARKED_POINTS else "")
    ax.set(xlabel="range" if is_along_range else "depth", ylabel="loss (dB)")
    ax.invert_yaxis()


def compute_rays(env: Environment) -> RunResult:
    """Return the rays at the file's take-off angles, out to the range of its box."""
    # The last ray of a whole turn is its first again.
    angles = env.angles[:-1] if np.ptp(env.angles) == 360 else env.angles
    max_range = env.box[0]
    if not np.isfinite(max_range):
        max_range = max(abs(env.ranges).max(), _MIN_RAY_RANGE)
    fans = [_trace_fan(problem, np.radians(angles), max_range) for problem in env.problems]

    paths = [path for fan in fans for path in fan]
    time_count = _TIMES_PER_STEP * max(len(path.time) for path in paths)
    time_count = max(min(time_count, _MAX_POINTS // len(angles)), _MIN_TIMES)
    times = np.linspace(0, max(path.time[-1] for path in paths), time_count)
    datasets = [_fan_dataset(fan, times, angles, max_range) for fan in fans]

    def draw(source: int, ax: Any) -> None:
        _draw_fan(env.problems[source], fans[source], max_range, ax)

    return RunResult(datasets, draw)


def _trace_fan(problem: Problem, radians: Float[np.ndarray, " rays"], max_range: float) -> list:
    """Return the path of the ray at each take-off angle."""
    source_depth = problem.waves[0].position[1]
    has_backward_rays = (np.cos(radians) < 0).any()
    backward_range = max_range if has_backward_rays else 0.0
    # A job says what is asked of a problem. This one only tells how far the rays must go, by two
    # points at the ends of that span.
    ends = np.array([(-backward_range, source_depth), (max_range, source_depth)])
    job = Job(problem._current(interpolated_normals=True), 1.0, (), points=ends, is_map=True)
    return shoot_to_range(job, radians, max_range)


def _fan_dataset(
    fan: list,
    times: Float[np.ndarray, " times"],
    degrees: Float[np.ndarray, " rays"],
    max_range: float,
) -> "xarray.Dataset":
    """Return the rays' positions at the `times`, with NaN where a ray has ended."""
    import xarray

    # The axes go from (ray, time, coordinate) to (coordinate, time, ray).
    ranges, depths = np.transpose([path.at(times) for path in fan])
    end_times = [path.time[-1] for path in fan]
    has_ended = (times[:, None] > end_times) | (abs(ranges) > max_range)
    variables = {
        "range": (("time", "ray"), np.where(has_ended, np.nan, ranges)),
        "depth": (("time", "ray"), np.where(has_ended, np.nan, depths)),
    }
    return xarray.Dataset(variables, {"time": times, "take_off_angle": ("ray", degrees)})


def _draw_fan(problem: Problem, fan: list, max_range: float, ax: Any) -> None:
    for path in fan:
        ax.plot(*path.position.T, color="tab:blue", linewidth=0.5)
    ranges, depths = np.concatenate([path.position for path in fan]).T
    low_corner = ranges.min(), depths.min() - _RAY_PICTURE_MARGIN
    high_corner = ranges.max() + _RAY_PICTURE_MARGIN, depths.max() + _RAY_PICTURE_MARGIN
    box = box_to_show(np.array([low_corner, high_corner]), (), None)
    box[0] = box[0].clip(-max_range, max_range)
    draw_scene(ax, box, problem, ())


def compute_arrivals(env: Environment) -> RunResult:
    """Return the arrivals at each receiver, with their paths if the run is for eigenrays."""
    points = env.receivers.points if isinstance(env.receivers, Grid) else env.receivers
    points = points.reshape(-1, 2)
    arrivals_by_source = []
    datasets = []
    for problem in env.problems:
        reachable = _reachable_receivers(problem, points)
        source_arrivals = arrivals(problem, (), points[reachable], frequency=env.frequency)
        source_arrivals = source_arrivals.isel(source=0)
        if env.run != "eigenrays":
            source_arrivals = source_arrivals.drop_vars("path")
        if not problem.waves[0].strength:
            source_arrivals = source_arrivals.where(False)
        arrivals_by_source.append(source_arrivals)
        datasets.append(_arrivals_dataset(source_arrivals, points, reachable))

    def draw(source: int, ax: Any) -> None:
        if env.run == "eigenrays":
            plot.arrivals(arrivals_by_source[source], env.problems[source], ax=ax)
        else:
            _draw_delays(arrivals_by_source[source], ax)

    return RunResult(datasets, draw)


def _reachable_receivers(
    problem: Problem, points: Float[np.ndarray, "receivers 2"]
) -> Int[np.ndarray, " reachable"]:
    """Return the indices of the receivers that can have arrivals: in the water, off the source."""
    nearest_in_water = sample(in_water, (problem._current().with_corners(), as_leaf([])), points)[0]
    is_in_water = abs(nearest_in_water - points).max(1) <= _EDGE_RTOL * abs(points).max()
    is_off_source = (points != problem.waves[0].position).any(1)
    reachable = np.flatnonzero(is_in_water & is_off_source)
    if not len(reachable):
        raise ValueError("No receiver of the file is in the water and off the source.")
    return reachable


def _arrivals_dataset(
    source_arrivals: "xarray.Dataset",
    points: Float[np.ndarray, "receivers 2"],
    reachable: Int[np.ndarray, " reachable"],
) -> "xarray.Dataset":
    """Lay the arrivals at the `reachable` receivers out over all of them, with NaN elsewhere."""
    dataset = (
        source_arrivals.drop_vars(["position", "source_index"])
        .assign_coords(receiver=reachable)
        .reindex(receiver=np.arange(len(points)))
    )
    # NetCDF has no complex numbers.
    dataset["amplitude_real"] = dataset["amplitude"].real
    dataset["amplitude_imag"] = dataset["amplitude"].imag
    dataset = dataset.drop_vars("amplitude")
    return dataset.assign_coords(range=("receiver", points[:, 0]), depth=("receiver", points[:, 1]))


def _draw_delays(source_arrivals: "xarray.Dataset", ax: Any) -> None:
    """Draw each arrival's delay against its range, coloured by its level."""
    import xarray

    delays = source_arrivals["delay"]
    ranges, _ = xarray.broadcast(source_arrivals["position"].isel(axis=0), delays)
    with np.errstate(divide="ignore"):
        levels = 20 * np.log10(4 * np.pi * abs(source_arrivals["amplitude"].values))
    max_level = np.fmax.reduce(levels, axis=None, initial=_SILENCE_DB)
    dots = ax.scatter(ranges, delays, s=9, c=levels, vmin=max_level - _COLOUR_SPAN_DB)
    ax.figure.colorbar(dots, ax=ax, label="amplitude (dB)", extend=clipped_ends(dots, levels))
    ax.set(xlabel="range", ylabel="delay (s)")

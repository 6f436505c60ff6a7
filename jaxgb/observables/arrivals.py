"""Every ray from the sources to the receivers, with its delay and its amplitude."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from ..model.job import Job, as_receivers, with_sources
from ..model.problem import Problem, as_y
from ..planning.eigenrays.fan import ranks
from ..planning.eigenrays.search import Arrivals, find_arrivals
from ..runtime.checks import explains_tracers, positive, warn
from ..runtime.jaxprs import untraced
from ..runtime.progress import waiting

if TYPE_CHECKING:
    import xarray

# Receivers that a warning names.
_MOST_NAMED = 8

_MEANINGS = {
    "delay": "travel time",
    "amplitude": "u is the sum of amplitude·exp(iω·delay)",
    "absorption": "decibels that the attenuation has taken from the amplitude",
    "take_off_angle": "degrees from the horizontal, positive towards the last axis",
    "take_off_bearing": "degrees from the first axis, towards the second",
    "arrival_angle": "degrees from the horizontal, positive towards the last axis",
    "bounces": "off both walls",
    "surface_bounces": "off the Surface",
    "seabed_bounces": "off the Seabed",
    "caustics": "each turns the phase by −90°",
}


def _elevation(e: Any) -> Float[np.ndarray, " rays"]:
    return np.degrees(np.arctan2(e[-1], e[0] if len(e) == 2 else np.hypot(e[0], e[1])))


def _columns(found: Arrivals) -> dict[str, np.ndarray]:
    """The dataset's variables for one source's rays."""
    ends, walls = found.ends, found.emitter.problem.boundaries
    bounces = {wall.name: count for wall, count in zip(walls, ends.bounces, strict=True)}
    columns = {
        "delay": ends.time,
        "amplitude": found.amplitude,
        "absorption": found.nepers * (20 / np.log(10)),
        "take_off_angle": _elevation(ends.direction),
        "arrival_angle": _elevation(ends.heading),
        "bounces": ends.bounces.sum(0),
        "surface_bounces": bounces.get("Surface", 0 * ends.caustics),
        "seabed_bounces": bounces.get("Seabed", 0 * ends.caustics),
        "caustics": ends.caustics,
    }
    if len(ends.direction) == 3:
        columns["take_off_bearing"] = np.degrees(np.arctan2(ends.direction[1], ends.direction[0]))
    return columns


def _unreached(missing: Bool[np.ndarray, "sources receivers"]) -> str:
    pairs = np.argwhere(missing)
    names = [f"receiver {r} from source {s}" for s, r in pairs[:_MOST_NAMED]]
    more = f", and {len(pairs) - _MOST_NAMED:,} more" * (len(pairs) > _MOST_NAMED)
    return (
        f"No ray reaches {', '.join(names)}{more}. Such a receiver lies in a shadow, and its "
        "delays are NaN. `travel_times` has the time of the wave that creeps there."
    )


@explains_tracers
def arrivals(
    problem: Problem, y: Any, receivers: Float[ArrayLike, "count n"], *, frequency: float
) -> "xarray.Dataset":
    """The rays from each source to each receiver, in order of delay. `plot.arrivals` draws them.

    Their amplitudes are those of ray theory, which are too large near a caustic: `field` and
    `traces` hold there. Rays that bounces leave with under 1e-4 of their amplitude are left out.
    `arrival_times` follows them as y changes.

    Args:
        problem: The medium, the sources and the inputs.
        y: The inputs' values. They cannot be traced.
        receivers: One position in each row.
        frequency: That at which the amplitudes hold.

    Returns:
        A dataset with the dimensions source, receiver and arrival, padded with NaN. It has `delay`;
        `amplitude`, such that u = Σ amplitude·exp(iω·delay); `take_off_angle` and `arrival_angle`,
        in degrees towards the last axis; `bounces`, `surface_bounces` and `seabed_bounces`;
        `caustics`; the water's `absorption`, in dB; in 3D `take_off_bearing`; and each ray's
        `path`, which is traced when it is first read.
    """
    import xarray

    from .ray_paths import lazy_paths

    own, frequency = with_sources(problem, "arrivals"), positive("frequency", frequency)
    points, y = as_receivers(own, receivers), np.asarray(as_y(own, y))
    with waiting("Finding the rays"), untraced():
        found = find_arrivals(Job(own, 1.0, (), points=points), y, frequency)
    counts = np.array([np.bincount(each.receiver, minlength=len(points)) for each in found])
    if (counts == 0).any():
        warn(_unreached(counts == 0))
    index = np.full((*counts.shape, max(counts.max(), 1)), -1)
    for rows, own_counts in zip(index, counts, strict=True):
        rows[ranks(own_counts)] = np.arange(own_counts.sum())

    dims, columns = ("source", "receiver", "arrival"), list(map(_columns, found))
    variables: dict[str, Any] = {}
    for name in columns[0]:
        # The index −1 finds the NaN.
        rows = [np.append(each[name], np.nan)[k] for each, k in zip(columns, index, strict=True)]
        variables[name] = dims, np.array(rows), {"description": _MEANINGS[name]}
    about = {"description": "the ray, up to its receiver"}
    variables["path"] = xarray.Variable((*dims, "point", "axis"), lazy_paths(found, index), about)
    places = {
        "position": (("receiver", "axis"), points),
        "source_index": ("source", np.arange(len(found))),
    }
    return xarray.Dataset(
        variables, places, {"frequency": frequency} | ({"y": y} if len(y) else {})
    )

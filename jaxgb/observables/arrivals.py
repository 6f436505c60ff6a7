"""Every ray from the sources to the receivers (the eigenrays), as an xarray dataset.

`planning/eigenrays/` finds the rays. This module sorts them into arrays by source and receiver.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from ..model.job import Job, as_receivers, with_sources
from ..model.problem import Problem, as_y
from ..planning.eigenrays.fan import ranks
from ..planning.eigenrays.search import Arrivals, find_arrivals
from ..runtime.checks import explains_tracers, positive, warn
from ..runtime.jaxprs import untraced
from ..runtime.progress import waiting

if TYPE_CHECKING:
    import xarray

# A warning lists at most this many receivers, so that it stays readable.
_MAX_LISTED_RECEIVERS = 8

_DIMENSIONS = ("source", "receiver", "arrival")
# The `description` attribute of each variable.
_DESCRIPTIONS = {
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


def _elevation(direction: Any) -> Float[np.ndarray, " rays"]:
    """Return the angle of each direction from the horizontal, in degrees."""
    horizontal = direction[0] if len(direction) == 2 else np.hypot(direction[0], direction[1])
    return np.degrees(np.arctan2(direction[-1], horizontal))


def _columns(rays: Arrivals) -> dict[str, np.ndarray]:
    """Return the dataset's variables for one source, with one entry for each ray."""
    ends = rays.ends
    boundaries = rays.emitter.problem.boundaries
    bounces = {
        boundary.name: count for boundary, count in zip(boundaries, ends.bounces, strict=True)
    }
    columns = {
        "delay": ends.time,
        "amplitude": rays.amplitude,
        "absorption": rays.nepers * (20 / np.log(10)),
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


def _padded_index(
    counts: Int[np.ndarray, "sources receivers"],
) -> Int[np.ndarray, "sources receivers arrivals"]:
    """Return the index of each arrival among the rays of its source, or −1 for padding.

    Each source's rays are in order of receiver, and `counts` has how many reach each one.
    """
    index = np.full((*counts.shape, max(counts.max(), 1)), -1)
    for source_index, source_counts in zip(index, counts, strict=True):
        source_index[ranks(source_counts)] = np.arange(source_counts.sum())
    return index


def _padded_variables(
    rays_by_source: list[Arrivals], index: Int[np.ndarray, "sources receivers arrivals"]
) -> dict[str, Any]:
    """Return every variable but `path`, as the (dimensions, values, attributes) of xarray."""
    columns_by_source = [_columns(rays) for rays in rays_by_source]
    variables = {}
    for name in columns_by_source[0]:
        # The index −1 of the padding selects the NaN that is appended.
        values = [
            np.append(columns[name], np.nan)[source_index]
            for columns, source_index in zip(columns_by_source, index, strict=True)
        ]
        variables[name] = (_DIMENSIONS, np.array(values), {"description": _DESCRIPTIONS[name]})
    return variables


def _shadow_message(is_unreached: Bool[np.ndarray, "sources receivers"]) -> str:
    pairs = np.argwhere(is_unreached)
    listing = ", ".join(
        f"receiver {receiver} from source {source}"
        for source, receiver in pairs[:_MAX_LISTED_RECEIVERS]
    )
    if len(pairs) > _MAX_LISTED_RECEIVERS:
        listing += f", and {len(pairs) - _MAX_LISTED_RECEIVERS:,} more"
    return (
        f"No ray reaches {listing}. Such a receiver lies in a shadow, and its "
        "delays are NaN. `travel_times` has the time of the wave that creeps there."
    )


@explains_tracers
def arrivals(
    problem: Problem, y: Any, receivers: Float[ArrayLike, "count n"], *, frequency: float
) -> "xarray.Dataset":
    """Find the rays from each source to each receiver, in order of delay.

    Their amplitudes are those of ray theory, which are too large near a caustic: `field` and
    `traces` are valid there. A ray is left out once its reflections have reduced its amplitude by a
    factor of 1e-4. `plot.arrivals` draws the rays, and `arrival_times` follows them as y changes.

    Args:
        problem: The medium, the sources and the inputs.
        y: The inputs' values. They cannot be traced.
        receivers: One position in each row.
        frequency: The frequency at which the amplitudes are computed.

    Returns:
        A dataset with the dimensions source, receiver and arrival, padded with NaN. It has `delay`;
        `amplitude`, such that u = Σ amplitude·exp(iω·delay); `take_off_angle` and `arrival_angle`,
        in degrees towards the last axis; `bounces`, `surface_bounces` and `seabed_bounces`;
        `caustics`; the water's `absorption`, in dB; in 3D `take_off_bearing`; and each ray's
        `path`, which is traced when it is first read.
    """
    import xarray

    from .ray_paths import lazy_paths

    snapshot = with_sources(problem, "arrivals")
    frequency = positive("frequency", frequency)
    points = as_receivers(snapshot, receivers)
    y = np.asarray(as_y(snapshot, y))
    with waiting("Finding the rays"), untraced():
        job = Job(snapshot, eps=1.0, times=(), points=points)
        rays_by_source = find_arrivals(job, y, frequency)
    counts = np.array(
        [np.bincount(rays.receiver, minlength=len(points)) for rays in rays_by_source]
    )
    is_unreached = counts == 0
    if is_unreached.any():
        warn(_shadow_message(is_unreached))

    index = _padded_index(counts)
    variables = _padded_variables(rays_by_source, index)
    variables["path"] = xarray.Variable(
        (*_DIMENSIONS, "point", "axis"),
        lazy_paths(rays_by_source, index),
        attrs={"description": "the ray, up to its receiver"},
    )
    coordinates = {
        "position": (("receiver", "axis"), points),
        "source_index": ("source", np.arange(len(rays_by_source))),
    }
    attributes: dict[str, Any] = {"frequency": frequency}
    if len(y):
        attributes["y"] = y
    return xarray.Dataset(variables, coords=coordinates, attrs=attributes)

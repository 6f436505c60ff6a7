"""Every ray from the sources to the receivers, with its delay and its amplitude."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from ..methods.arrivals import find_arrivals
from ..model.job import Job, as_receivers, with_sources
from ..model.problem import Problem, as_y
from ..pipeline.arrivals import Arrivals
from ..planning.sources.directions import pattern_of
from ..rays.fronts import Guess
from ..runtime.checks import explains_tracers, positive, warn
from ..runtime.jaxprs import untraced
from ..runtime.progress import waiting

if TYPE_CHECKING:
    import xarray

# Receivers that a warning names.
_MOST_NAMED = 8
# Two guesses have found one ray if they leave within this share of a cell, and arrive together.
_SAME_ANGLE, _SAME_TIME = 0.02, 1e-5

_MEANINGS = {
    "delay": "travel time",
    "amplitude": "u is the sum of amplitude·exp(iω·delay)",
    "take_off_angle": "degrees from the horizontal, positive towards the last axis",
    "arrival_angle": "degrees from the horizontal, positive towards the last axis",
    "bounces": "off both walls",
    "surface_bounces": "off the Surface",
    "seabed_bounces": "off the Seabed",
    "caustics": "each turns the phase by −90°",
}


def _elevation(e: Any) -> Float[np.ndarray, " rays"]:
    return np.degrees(np.arctan2(e[-1], e[0] if len(e) == 2 else np.hypot(e[0], e[1])))


def _columns(found: Arrivals, pattern: np.ndarray) -> dict[str, Any]:
    """The dataset's variables for one source, with the rays on the first axis."""
    return {
        "delay": found.rays.time,
        "amplitude": found.amplitude * pattern,
        "take_off_angle": _elevation(found.rays.direction),
        "arrival_angle": _elevation(found.heading),
        "bounces": found.rays.legs,
        "surface_bounces": found.bounces["Surface"],
        "seabed_bounces": found.bounces["Seabed"],
        "caustics": found.caustics,
        "path": np.moveaxis(found.path, -1, 0),
    }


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

    Args:
        problem: The medium, the sources and the inputs.
        y: The inputs' values. They cannot be traced.
        receivers: One position in each row.
        frequency: That at which the amplitudes hold.

    Returns:
        A dataset with the dimensions source, receiver and arrival, padded with NaN. It has `delay`;
        `amplitude`, such that u = Σ amplitude·exp(iω·delay); `take_off_angle` and `arrival_angle`,
        in degrees towards the last axis; `bounces`, `surface_bounces` and `seabed_bounces`;
        `caustics`; and each ray's `path`.
    """
    import xarray

    own, frequency = with_sources(problem, "arrivals"), positive("frequency", frequency)
    points, y = as_receivers(own, receivers), np.asarray(as_y(own, y))
    columns, orders = [], []
    with waiting("Finding the rays"), untraced():
        shot = find_arrivals(Job(own, 1.0, (), points=points), y, frequency)
        for source, each in zip(own.waves, shot, strict=True):
            pattern = pattern_of(source, each.rays.direction)
            columns.append(_columns(each, pattern))
            used = each.found & (pattern != 0)
            for places in np.arange(len(used)).reshape(len(points), -1):
                orders.append(_distinct(each.rays, places[used[places]]))
    index = np.full((len(orders), max(1, *map(len, orders))), -1)
    for row, order in zip(index, orders, strict=True):
        row[: len(order)] = order
    index = index.reshape(len(shot), len(points), -1)
    if (index[..., 0] < 0).any():
        warn(_unreached(index[..., 0] < 0))

    def variable(name: str) -> tuple:
        values = np.array([each[name][rows] for each, rows in zip(columns, index, strict=True)])
        values[index < 0] = np.nan
        dims = ("source", "receiver", "arrival", "point", "axis")[: values.ndim]
        return dims, values, {"description": _MEANINGS.get(name, "the ray, up to its receiver")}

    places = {"position": (("receiver", "axis"), points)}
    return xarray.Dataset(
        {name: variable(name) for name in columns[0]}, places, {"frequency": frequency}
    )


def _distinct(rays: Guess, places: np.ndarray) -> np.ndarray:
    """Those of the `places` that are different rays, in order of time."""
    places = places[np.argsort(rays.time[places])]
    direction, time, legs, cell = (part[..., places] for part in rays)
    same = np.linalg.norm(direction[..., None] - direction[:, None], axis=0) < _SAME_ANGLE * cell
    same &= (legs[:, None] == legs) & (abs(time[:, None] - time) < _SAME_TIME * time)
    return places[~np.tril(same, -1).any(1)]

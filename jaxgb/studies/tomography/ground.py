"""The ground surface of a survey, above which no ray goes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.scipy.ndimage
import numpy as np
import scipy.interpolate
import scipy.spatial
from jaxtyping import Array, Bool, Float

from ...model.boundaries import Surface, Wall
from ...model.functions import check_function
from ...model.materials import MIRRORS
from ...model.picks import Picks, as_positions
from ...model.problem import Problem, ProblemSnapshot
from ...numerics.points import hull, mesh
from ...runtime.checks import as_leaf

# A station is buried if one of its nearest neighbours lies above it at a slope of more than this.
_STEEPEST_SLOPE, _NEIGHBOURS = 2.0, 8
# A shot in a hole of this fraction of the survey's size still belongs to the surface.
_SHALLOW_HOLE = 0.02
# The survey has a ground if this fraction of its sources, or of its receivers, is at the surface.
_MOST = 0.8
# In 3D the ground is bilinear on a grid of so many nodes a side.
_NODES = 128
# A station may be above a given ground by this fraction of the survey's size, which then rises.
_MISFIT = 0.01

Points = Float[np.ndarray, "points n"]


class Ground:
    """The surface through some points. Beyond them it is level. No station is above it."""

    def __init__(self, points: Points, stations: Points):
        self._tabulate(points)
        above = stations[stations[:, -1] < self.depths(stations)]
        self._tabulate(np.concatenate([points, above]))
        if points.shape[1] == 3:
            self._rise_to(stations)

    def _tabulate(self, points: Points) -> None:
        points = points[np.argsort(points[:, -1], kind="stable")]
        places, highest = np.unique(points[:, :-1], axis=0, return_index=True)
        depths = points[highest, -1]
        if points.shape[1] == 2 and len(places) > 1:
            self.axes, self.table = [places[:, 0]], depths
            return
        sides = hull(places)
        self.axes = [
            np.linspace(low, high if high > low else low + 1, _NODES) for low, high in sides
        ]
        nodes = mesh(self.axes)
        self.table = scipy.interpolate.NearestNDInterpolator(places, depths)(nodes)
        if np.linalg.matrix_rank(places - places[0]) == 2:
            inside = scipy.interpolate.LinearNDInterpolator(places, depths, rescale=True)(nodes)
            self.table = np.where(np.isnan(inside), self.table, inside)

    def _rise_to(self, stations: Points) -> None:
        """A grid rounds off a peak. The four nodes round a station on one are lifted."""
        excess, lift = (
            np.maximum(self.depths(stations) - stations[:, -1], 0),
            np.zeros_like(self.table),
        )
        east, north = (
            np.clip(np.searchsorted(axis, x) - 1, 0, _NODES - 2)
            for axis, x in zip(self.axes, stations.T, strict=False)
        )
        for i, j in np.ndindex(2, 2):
            np.maximum.at(lift, (east + i, north + j), excess)
        self.table = self.table - lift

    def depths(self, x: Float[np.ndarray, "*points n"]) -> Float[np.ndarray, "*points"]:
        """At the points' horizontal coordinates."""
        low, high = np.array([axis[[0, -1]] for axis in self.axes]).T
        interpolate = scipy.interpolate.RegularGridInterpolator(self.axes, self.table)
        return interpolate(np.clip(x[..., :-1], low, high)).reshape(x.shape[:-1])

    def bounding(self, make: Callable[..., Problem]) -> ProblemSnapshot:
        """The problem that `make(boundaries)` gives, below this ground."""
        if len(self.axes) == 1:
            return make(Surface((self.axes[0], self.table)))._current()
        corner, step = as_leaf([(axis[0], axis[1] - axis[0]) for axis in self.axes]).T
        table = as_leaf(self.table)

        def depth(x: Float[Array, " 2"], y: Array) -> Array:
            return jax.scipy.ndimage.map_coordinates(table, list((x - corner) / step), 1, "nearest")

        # Only first arrivals have boundaries in 3D, so a `Problem` admits none.
        problem = make(())._current()
        function = check_function("`ground`", depth, 2, len(problem.inputs))
        return dataclasses.replace(
            problem, boundaries=(Wall(-1, function, MIRRORS["soft"], False),)
        )


def _depth_of_burial(points: Points, stations: Points) -> Float[np.ndarray, " points"]:
    """How far each point is below the highest station that lies steeply above it, or 0."""
    count = min(_NEIGHBOURS, len(stations))
    tree = scipy.spatial.KDTree(stations[:, :-1])
    distances, nearest = (np.reshape(a, (-1, count)) for a in tree.query(points[:, :-1], count))
    heights = points[:, -1:] - stations[nearest, -1]
    return np.where(heights > _STEEPEST_SLOPE * distances, heights, 0).max(1)


def are_at_surface(points: Points, stations: Points) -> Bool[np.ndarray, " points"]:
    size = np.linalg.norm(np.ptp(stations, axis=0))
    return _depth_of_burial(points, stations) <= _SHALLOW_HOLE * size


def ground_of(picks: Picks, given: Any, origin: np.ndarray) -> tuple[Ground | None, str]:
    """The ground in coordinates from `origin`, and where it came from."""
    stations = np.unique(np.concatenate([picks.sources, picks.receivers]), axis=0)
    if given is False:
        return None, "none (given)"
    if given is not None and given is not True:
        points = _as_points(given, stations)
        heights = Ground(points, points).depths(stations) - stations[:, -1]
        if heights.max() > _MISFIT * np.linalg.norm(np.ptp(stations, axis=0)):
            raise ValueError(
                f"The station at {stations[heights.argmax()].tolist()} is {heights.max():g} above "
                "the `ground`. Depth points down, so give an elevation with a minus sign."
            )
        return Ground(points - origin, stations - origin), "given"
    has_surface = any(
        len(each) > stations.shape[1] and are_at_surface(each, stations).mean() >= _MOST
        for each in (picks.sources, picks.receivers)
    )
    if not (has_surface or given or picks.ground is not None):
        return None, "none: the stations do not lie on a surface"
    known = stations if picks.ground is None else np.concatenate([stations, picks.ground])
    points = known[_depth_of_burial(known, known) == 0]
    name = "through the stations" + " and the file's topography" * (picks.ground is not None)
    return Ground(points - origin, stations - origin), name


def _as_points(given: Any, stations: Points) -> Points:
    depth = given.depth if isinstance(given, Surface) else given
    if callable(depth):
        raise TypeError(
            "`ground` cannot be a function. Give points on it, or a `Surface` of a table."
        )
    if isinstance(given, Surface) and not np.isscalar(depth):
        return as_positions("ground", np.transpose(depth), stations.shape[1])
    if np.isscalar(depth):
        depth = np.column_stack([stations[:, :-1], np.full(len(stations), depth)])
    return as_positions("ground", depth, stations.shape[1])

"""The ground surface of a survey, above which no ray goes.

`ground_of` decides whether a survey has a ground, and which points lie on it. `Ground` interpolates
between those. The last coordinate is the depth, so a higher point has a smaller one.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.scipy.ndimage
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float

from ...model.boundaries import BoundarySnapshot, Surface
from ...model.functions import check_function
from ...model.materials import MIRRORS
from ...model.picks import Picks, as_positions
from ...model.problem import Problem, ProblemSnapshot
from ...numerics.points import bounding_box, mesh
from ...runtime.checks import as_leaf

# A station is buried if a neighbour lies above it at a steeper slope than this, which hills seldom
# have and wells always do.
_MAX_GROUND_SLOPE = 2.0
# That is checked against this many neighbours: those that are nearest horizontally.
_NUM_NEIGHBOURS = 8
# A shot in a hole of up to this fraction of the survey's size still belongs to the surface.
_SHALLOW_HOLE_FRACTION = 0.02
# The survey has a ground if this fraction of its sources, or of its receivers, is at the surface.
# So a few stations in a well do not hide it.
_MIN_FRACTION_AT_SURFACE = 0.8
# In 3D the ground is bilinear on a grid with this many nodes along each side.
_GRID_NODES = 128
# A station may be above the user's ground by this fraction of the survey's size, as an error of
# surveying. The ground then rises to it.
_MAX_HEIGHT_ABOVE_GROUND = 0.01

Points = Float[np.ndarray, "points n"]


class Ground:
    """The surface through some points, raised where a station would be above it.

    Beyond the points it continues horizontally.

    Attributes:
        axes: The nodes along each horizontal axis.
        table: The depth at those nodes.
    """

    def __init__(self, points: Points, stations: Points):
        self._tabulate(points)
        stations_above = stations[stations[:, -1] < self.depths(stations)]
        self._tabulate(np.concatenate([points, stations_above]))
        if points.shape[1] == 3:
            self._rise_to(stations)

    def _tabulate(self, points: Points) -> None:
        """Set `axes` and `table`. Of several points on one vertical line, the highest counts."""
        points = points[np.argsort(points[:, -1], kind="stable")]
        horizontal, highest = np.unique(points[:, :-1], axis=0, return_index=True)
        depths = points[highest, -1]
        if points.shape[1] == 2 and len(horizontal) > 1:
            self.axes = [horizontal[:, 0]]
            self.table = depths
            return

        # The nodes must be distinct, even along an axis on which the points have no extent.
        self.axes = [
            np.linspace(low, high if high > low else low + 1, _GRID_NODES)
            for low, high in bounding_box(horizontal)
        ]
        nodes = mesh(self.axes)
        self.table = scipy.interpolate.NearestNDInterpolator(horizontal, depths)(nodes)
        # Linear interpolation needs triangles, and is NaN outside them.
        if np.linalg.matrix_rank(horizontal - horizontal[0]) == 2:
            linear = scipy.interpolate.LinearNDInterpolator(horizontal, depths, rescale=True)(nodes)
            self.table = np.where(np.isnan(linear), self.table, linear)

    def _rise_to(self, stations: Points) -> None:
        """Lift the four nodes round each station on a peak, which the grid would round off."""
        heights = np.maximum(self.depths(stations) - stations[:, -1], 0)

        def cell_index(axis: int) -> np.ndarray:
            next_node = np.searchsorted(self.axes[axis], stations[:, axis])
            return np.clip(next_node - 1, 0, _GRID_NODES - 2)

        x_cell = cell_index(axis=0)
        y_cell = cell_index(axis=1)
        lift = np.zeros_like(self.table)
        for x_offset, y_offset in np.ndindex(2, 2):
            np.maximum.at(lift, (x_cell + x_offset, y_cell + y_offset), heights)
        self.table = self.table - lift

    def depths(self, x: Float[np.ndarray, "*points n"]) -> Float[np.ndarray, "*points"]:
        """Return the depth of the ground at the points' horizontal coordinates."""
        low, high = np.array([axis[[0, -1]] for axis in self.axes]).T
        interpolate = scipy.interpolate.RegularGridInterpolator(self.axes, self.table)
        return interpolate(np.clip(x[..., :-1], low, high)).reshape(x.shape[:-1])

    def problem_below(self, make_problem: Callable[..., Problem]) -> ProblemSnapshot:
        """Return the problem of `make_problem(boundaries)`, with this ground as its boundary."""
        if len(self.axes) == 1:
            return make_problem(Surface((self.axes[0], self.table)))._current()
        corner = as_leaf([axis[0] for axis in self.axes])
        spacing = as_leaf([axis[1] - axis[0] for axis in self.axes])
        table = as_leaf(self.table)

        def depth(x: Float[Array, " 2"], y: Array) -> Array:
            indices = list((x - corner) / spacing)
            return jax.scipy.ndimage.map_coordinates(table, indices, order=1, mode="nearest")

        # Only first arrivals have boundaries in 3D, so a `Problem` admits none.
        problem = make_problem(())._current()
        checked_depth = check_function("`ground`", depth, len(self.axes), len(problem.inputs))
        surface = BoundarySnapshot(
            side=-1, depth=checked_depth, material=MIRRORS["soft"], flat=False
        )
        return dataclasses.replace(problem, boundaries=(surface,))


def ground_of(picks: Picks, ground: Any, origin: np.ndarray) -> tuple[Ground | None, str]:
    """Return the ground in coordinates from `origin`, and a description of where it came from.

    `ground` is the argument of `tomography`.
    """
    stations = np.unique(np.concatenate([picks.sources, picks.receivers]), axis=0)
    if ground is False:
        return None, "none (given)"
    if ground is not None and ground is not True:
        points = _as_points(ground, stations)
        _check_stations_below(points, stations)
        return Ground(points - origin, stations - origin), "given"

    has_surface = any(
        _lie_on_surface(points, stations) for points in (picks.sources, picks.receivers)
    )
    if not (has_surface or ground is True or picks.ground is not None):
        return None, "none: the stations do not lie on a surface"
    if picks.ground is None:
        candidates = stations
        description = "through the stations"
    else:
        candidates = np.concatenate([stations, picks.ground])
        description = "through the stations and the file's topography"
    points = candidates[_depth_of_burial(candidates, candidates) == 0]
    return Ground(points - origin, stations - origin), description


def _survey_size(stations: Points) -> float:
    return float(np.linalg.norm(np.ptp(stations, axis=0)))


def _depth_of_burial(points: Points, stations: Points) -> Float[np.ndarray, " points"]:
    """Return how far each point is below the highest station that lies steeply above it, or 0."""
    num_neighbours = min(_NUM_NEIGHBOURS, len(stations))
    tree = scipy.spatial.KDTree(stations[:, :-1])
    distances, neighbours = tree.query(points[:, :-1], num_neighbours)
    # SciPy drops the last axis if there is only one neighbour.
    distances = np.reshape(distances, (-1, num_neighbours))
    neighbours = np.reshape(neighbours, (-1, num_neighbours))
    # The axes are (point, neighbour). The last coordinate is the depth.
    heights = points[:, -1:] - stations[neighbours, -1]
    return np.where(heights > _MAX_GROUND_SLOPE * distances, heights, 0).max(1)


def _are_at_surface(points: Points, stations: Points) -> Bool[np.ndarray, " points"]:
    return _depth_of_burial(points, stations) <= _SHALLOW_HOLE_FRACTION * _survey_size(stations)


def _lie_on_surface(points: Points, stations: Points) -> bool:
    """Return whether there are enough points to outline a surface, and most are not buried."""
    dim = stations.shape[1]
    if len(points) <= dim:
        return False
    return _are_at_surface(points, stations).mean() >= _MIN_FRACTION_AT_SURFACE


def _check_stations_below(ground_points: Points, stations: Points) -> None:
    heights = Ground(ground_points, ground_points).depths(stations) - stations[:, -1]
    if heights.max() > _MAX_HEIGHT_ABOVE_GROUND * _survey_size(stations):
        raise ValueError(
            f"The station at {stations[heights.argmax()].tolist()} is {heights.max():g} above "
            "the `ground`. Depth points down, so give an elevation with a minus sign."
        )


def _as_points(ground: Any, stations: Points) -> Points:
    """Return points on a `ground` that is given as points, as a `Surface`, or as one depth."""
    depth = ground.depth if isinstance(ground, Surface) else ground
    if callable(depth):
        raise TypeError(
            "`ground` cannot be a function. Give points on it, or a `Surface` of a table."
        )
    if np.isscalar(depth):
        points = np.column_stack([stations[:, :-1], np.full(len(stations), depth)])
    elif isinstance(ground, Surface):
        # Its table is a pair: the ranges and the depths.
        points = np.transpose(depth)
    else:
        points = depth
    return as_positions("ground", points, stations.shape[1])

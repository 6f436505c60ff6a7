"""What the pictures share: their box, the windows' outlines, the boundaries and the speed.

A *box* is an array with one (low, high) row for each axis. matplotlib is imported inside the
functions that draw, so that importing jaxgb does not load it.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ..model.functions import as_bounds
from ..model.job import as_windows
from ..model.problem import Problem, as_y, speed_on
from ..model.windows import AbstractWindow, Box, Bump, Grid
from ..numerics.points import mesh
from ..runtime.display import Axes
from ..scene.medium import medium_at
from ..scene.sources import positions

Windows = AbstractWindow | Sequence[AbstractWindow] | None

# A default box reaches this fraction of each side beyond its contents, to keep them off the edge.
_BOX_MARGIN = 0.06
# Both axes have the same scale unless one side is this many times the other, as in a sea, which
# would leave a thin strip.
_MAX_EQUAL_ASPECT_RATIO = 4
# A source is drawn up to this fraction of a side outside the axes, since a map often starts one
# step from it. Further out, it would cover the labels.
_SOURCE_MARGIN = 0.01
# A boundary is drawn through this many points, about one for each pixel of a figure.
_BOUNDARY_POINTS = 1000
# The speed is sampled at this many points along each axis, and interpolated between them.
_SPEED_POINTS = 150
# The speed has about this many contours, which is few enough to label.
_NUM_CONTOURS = 6
# A speed that varies by less than this fraction is constant. Its contours would show only rounding.
_CONSTANT_SPEED_RTOL = 1e-6

_SEABED_COLOUR = "#8c7853"
_AIR_COLOUR = "#dfe9f2"


def windows_to_draw(problem: Problem, window: Windows) -> tuple[AbstractWindow, ...]:
    """Return the checked windows as a tuple, which is empty for None."""
    if window is None:
        return ()
    windows, _ = as_windows(problem, window)
    return windows


def box_to_show(
    points: Float[np.ndarray, "count n"], windows: Sequence[AbstractWindow], bounds: Any
) -> Float[np.ndarray, "n 2"]:
    """Return the box to show: the user's `bounds`, or else one round the points and the windows."""
    if isinstance(bounds, Grid):
        return np.array(bounds.bounds)
    if bounds is not None:
        return np.array(as_bounds("bounds", bounds))
    window_corners = [np.transpose(window.bounds) for window in windows]
    points = np.concatenate([points, *window_corners])
    box = np.stack([points.min(0), points.max(0)], axis=1)
    return box + _BOX_MARGIN * np.ptp(box, axis=1)[:, None] * np.array([-1, 1])


def draw_window(ax: Axes, window: AbstractWindow, colour: str) -> None:
    """Outline a `Bump` or a `Box`. Any other window gets a dashed box round its support."""
    from matplotlib.patches import Ellipse, Rectangle

    style: dict[str, Any] = {"fill": False, "edgecolor": colour, "linewidth": 1.3, "zorder": 4}
    box = np.array(window.bounds)
    width, height = np.ptp(box[:2], axis=1)
    if isinstance(window, Bump):
        ax.add_patch(Ellipse((window.center[0], window.center[1]), width, height, **style))
    else:
        style["linestyle"] = "-" if isinstance(window, Box) else "--"
        ax.add_patch(Rectangle((box[0, 0], box[1, 0]), width, height, **style))


def draw_scene(ax: Axes, box: Float[np.ndarray, "n 2"], problem: Problem, y: Any) -> None:
    """Set the axes to the first two sides of the box, and draw the sources and the boundaries."""
    sides = np.ptp(box[:2], axis=1)
    ax.set(xlim=box[0], ylim=box[1], xlabel="$x_1$", ylabel="$x_2$")
    ax.set_aspect("equal" if sides.max() < _MAX_EQUAL_ASPECT_RATIO * sides.min() else "auto")
    if problem._has_sources:
        sources = sources_at(problem, y)[:, :2]
        low, high = box[:2].T
        margin = _SOURCE_MARGIN * sides
        is_shown = ((low - margin <= sources) & (sources <= high + margin)).all(1)
        ax.plot(
            *sources[is_shown].T,
            "*",
            color="gold",
            markeredgecolor="black",
            markersize=9,
            zorder=5,
            clip_on=False,
            # If it is empty, an unclipped line would stretch the layout to the figure's corner.
            in_layout=False,
        )
    if problem.boundaries or problem.geometry == "cylindrical":
        # Depth points down.
        ax.set(ylim=box[1, ::-1], xlabel="range", ylabel="depth")
    _draw_boundaries(ax, box, problem, y)


def _draw_boundaries(ax: Axes, box: Float[np.ndarray, "n 2"], problem: Problem, y: Any) -> None:
    """Fill the part of the box that lies beyond each boundary."""
    ranges = np.linspace(box[0, 0], box[0, 1], _BOUNDARY_POINTS)
    top, bottom = box[1]
    snapshot = problem._current()

    @jax.jit
    def boundary_depths(y: Any) -> list[jax.Array]:
        return [boundary.depths(ranges) for boundary in medium_at(snapshot, y).boundaries]

    all_depths = boundary_depths(as_y(problem, y))
    for boundary, depths in zip(snapshot.boundaries, all_depths, strict=True):
        is_seabed = boundary.side > 0
        outer_edge = np.maximum(bottom, depths) if is_seabed else np.minimum(top, depths)
        colour = _SEABED_COLOUR if is_seabed else _AIR_COLOUR
        ax.fill_between(
            ranges, depths, outer_edge, facecolor=colour, edgecolor="black", linewidth=0.7, zorder=3
        )


def sources_at(problem: Problem, y: Any) -> Float[np.ndarray, "sources n"]:
    """Return the position of each source at y."""
    return np.asarray(positions(problem._current(), as_y(problem, y))).T


def sample_speed(
    problem: Problem, y: Any, box: Float[np.ndarray, "n 2"]
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the axes of a grid over the box, and the speed on it.

    In 3D the grid lies on the plane through the middle of the third axis.
    """
    grid_axes = [np.linspace(low, high, _SPEED_POINTS) for low, high in box[:2]]
    third_axis = [box[2:].mean(1)] if problem.dim == 3 else []
    x = np.moveaxis(mesh(grid_axes + third_axis), -1, 0)
    speed = jax.jit(speed_on, static_argnums=0)(problem._current(), as_y(problem, y), x)
    return grid_axes, np.asarray(speed).squeeze()


def draw_speed_contours(
    ax: Axes, grid_axes: list[np.ndarray], speed: np.ndarray, colour: str
) -> None:
    """Draw labelled contours of the speed, unless it is constant."""
    variation = np.nanmax(speed) - np.nanmin(speed)
    if variation > _CONSTANT_SPEED_RTOL * np.nanmax(abs(speed)):
        contours = ax.contour(*grid_axes, speed.T, _NUM_CONTOURS, colors=colour, linewidths=0.7)
        ax.clabel(contours, fontsize="x-small")

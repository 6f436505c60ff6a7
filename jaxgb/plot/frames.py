"""What the pictures share: their box, the windows' outlines, the walls and the speed."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..model.functions import as_bounds
from ..model.job import as_windows
from ..model.problem import Problem, as_y, speed_on
from ..model.windows import AbstractWindow, Box, Bump
from ..numerics.points import mesh
from ..runtime.display import Axes
from ..scene.medium import medium_at
from ..scene.sources import positions

Windows = AbstractWindow | Sequence[AbstractWindow] | None

_SPEED_POINTS = 150


def listed(problem: Problem, window: Windows) -> tuple[AbstractWindow, ...]:
    return () if window is None else as_windows(problem, window)[0]


def frame(points: np.ndarray, windows: Sequence[AbstractWindow], bounds: Any) -> np.ndarray:
    if bounds is not None:
        return np.array(as_bounds("bounds", bounds))
    points = np.concatenate([points, *(np.transpose(window.bounds) for window in windows)])
    box = np.stack([points.min(0), points.max(0)], 1)
    return box + 0.06 * np.ptp(box, axis=1)[:, None] * np.array([-1, 1])


def outline(ax: Axes, window: AbstractWindow, colour: str) -> None:
    from matplotlib.patches import Ellipse, Rectangle

    style: dict[str, Any] = {"fill": False, "edgecolor": colour, "linewidth": 1.3, "zorder": 4}
    box = np.array(window.bounds)
    if isinstance(window, Bump):
        ax.add_patch(
            Ellipse((window.center[0], window.center[1]), *np.ptp(box[:2], axis=1), **style)
        )
    else:
        style["linestyle"] = "-" if isinstance(window, Box) else "--"
        ax.add_patch(Rectangle((box[0, 0], box[1, 0]), *np.ptp(box[:2], axis=1), **style))


def plane(ax: Axes, box: np.ndarray, problem: Problem, y: Any) -> None:
    sides = np.ptp(box[:2], axis=1)
    ax.set(xlim=box[0], ylim=box[1], xlabel="$x_1$", ylabel="$x_2$")
    ax.set_aspect("equal" if sides.max() < 4 * sides.min() else "auto")
    if problem._has_sources:
        ax.plot(
            *sources_at(problem, y).T[:2],
            "*",
            color="gold",
            markeredgecolor="black",
            markersize=9,
            zorder=5,
            clip_on=False,
        )
    if problem.boundaries or problem.geometry == "cylindrical":
        ax.set(ylim=box[1, ::-1], xlabel="range", ylabel="depth")
    ranges, own = np.linspace(box[0, 0], box[0, 1], 1000), problem._current()
    walls = jax.jit(lambda y: [wall.depths(ranges) for wall in medium_at(own, y).boundaries])
    for wall, depths in zip(own.boundaries, walls(as_y(problem, y)), strict=True):
        beyond = np.maximum if wall.side > 0 else np.minimum
        colour = "#8c7853" if wall.side > 0 else "#dfe9f2"
        edge = beyond(box[1, int(wall.side > 0)], depths)
        ax.fill_between(
            ranges, depths, edge, facecolor=colour, edgecolor="black", linewidth=0.7, zorder=3
        )


def sources_at(problem: Problem, y: Any) -> np.ndarray:
    """One row for each source."""
    return np.asarray(positions(problem._current(), as_y(problem, y))).T


def speed_over(problem: Problem, y: Any, box: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """The axes of a picture of the box, and c there. In 3D, on the plane through its middle."""
    lines = [np.linspace(low, high, _SPEED_POINTS) for low, high in box[:2]]
    x = np.moveaxis(mesh(lines + [box[2:].mean(1)] * (problem.dim == 3)), -1, 0)
    speed = jax.jit(speed_on, static_argnums=0)(problem._current(), as_y(problem, y), x)
    return lines, np.asarray(speed).squeeze()


def contours(ax: Axes, lines: list[np.ndarray], speed: np.ndarray, colour: str) -> None:
    """Those of the speed, unless it is constant."""
    if np.nanmax(speed) - np.nanmin(speed) > 1e-6 * np.nanmax(abs(speed)):
        ax.clabel(ax.contour(*lines, speed.T, 6, colors=colour, linewidths=0.7), fontsize="x-small")

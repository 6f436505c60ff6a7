"""Pictures of fields, rays and speeds. In three dimensions, they show a plane or a projection."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from ..methods.base import Method
from ..methods.beams import Beams
from ..model.job import make_job
from ..model.problem import Problem
from ..model.windows import AbstractWindow, Grid
from ..numerics.points import mesh
from ..observables import field as fields
from ..observables.defaults import method_or_default
from ..observables.rays import trace_rays
from ..runtime.checks import AccuracyWarning, explains_tracers, positive
from ..runtime.display import Axes, axes, clipped_ends, show_eps
from .frames import (
    Windows,
    box_to_show,
    draw_scene,
    draw_speed_contours,
    draw_window,
    sample_speed,
    sources_at,
    windows_to_draw,
)

# The default method of a picture. Its loose tolerance is quick, and still finer than the colours.
_QUICK_METHOD = Beams(tol=1e-3)
# The number of points along each axis of a field, by dimension. Each costs more in more dimensions.
_PIXELS = {1: 2000, 2: 300, 3: 200}
# The default box of a field leaves out the rays under this fraction of the largest amplitude, where
# the wave is too faint to see.
_VISIBLE_AMPLITUDE = 0.02
# The colours of a source's field end at this quantile. Its own peak would leave all else black.
_SOURCE_COLOUR_QUANTILE = 0.995

# The default `count` of `trace_rays`, by dimension. More rays would merge in the picture.
_RAY_COUNTS = {1: 64, 2: 48, 3: 12}
# A ray is drawn through this many points, which is enough for a smooth curve.
_POINTS_PER_RAY = 120
# Between boundaries it needs this many, or its corners would be cut.
_POINTS_PER_BOUNCING_RAY = 800
# A ray is not drawn if it is over this many times weaker than the strongest.
_MAX_RAY_CONTRAST = 3
# The rays of initial data overlap, so they are faint.
_RAY_OPACITY = 0.35
# Those of a source fan out, and can be darker.
_SOURCE_RAY_OPACITY = 0.75


@explains_tracers
def field(
    problem: Problem,
    y: Any,
    *,
    time: float | None = None,
    eps: float | None = None,
    frequency: float | None = None,
    window: Windows = None,
    bounds: Any = None,
    method: Method | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw |u| with the windows' outlines. In 3D, it is on the plane through the middle of x₃.

    Args:
        problem: The medium, the waves and the inputs.
        y: The inputs' values.
        time: One time.
        eps: The wavelength parameter ε.
        frequency: For sources, one frequency, in place of `time` and `eps`.
        window: A window to outline, or a list of them.
        bounds: The box to show. By default, it contains the windows, and the wave, an array's grid
            or the sources.
        method: As in `jaxgb.field`. The default for `Wave`s in free space is `Beams(tol=1e-3)`.
        ax: Where to draw.

    Returns:
        The axes.
    """
    # The job is the checked form of what is asked of the problem.
    job, extra_axes = make_job(problem, time, eps, frequency)
    if extra_axes or job.average is not None:
        raise TypeError("A picture is of one `time`, or of one `frequency`.")
    windows = windows_to_draw(problem, window)
    dim = problem.dim
    method = method_or_default(method, job, _QUICK_METHOD)

    if problem._has_sources:
        if bounds is None and not windows:
            raise TypeError("A source's field fills all space. Give `bounds`, or a `window`.")
        points_to_show = sources_at(problem, y)
    elif job.problem.gridded:
        points_to_show = np.hstack([wave.support for wave in job.problem.waves]).T
    elif bounds is None:
        points_to_show = _ends_of_visible_rays(problem, y, time)
    else:
        points_to_show = np.zeros((0, dim))
    box = box_to_show(points_to_show, windows, bounds)
    grid = Grid(box[:2], _PIXELS[dim])
    # In three dimensions, the points (x₁, x₂, coordinate) are on the middle plane of the box.
    x = grid if dim < 3 else mesh([*grid.axes, box[2:].mean(1)])[:, :, 0]
    with warnings.catch_warnings():
        # A picture of the whole wave always contains the edges of its support.
        warnings.filterwarnings("ignore", "The support", AccuracyWarning)
        u = fields.field(problem, y, x, method=method, time=time, eps=eps, frequency=frequency)
        magnitude = abs(np.asarray(u))

    ax = axes(ax)
    if dim == 1:
        _draw_curves(ax, grid, magnitude, windows)
        ax.set(xlim=box[0], xlabel="x")
        ax.legend(fontsize="small")
    else:
        extent = tuple(box[:2].ravel())
        image = ax.imshow(magnitude.T, origin="lower", extent=extent, cmap="magma", vmin=0)
        if problem._has_sources:
            image.set_clim(0, float(np.quantile(magnitude, _SOURCE_COLOUR_QUANTILE)))
        ax.figure.colorbar(
            image, ax=ax, label="|u|", shrink=0.8, extend=clipped_ends(image, magnitude)
        )
        for outlined in windows:
            draw_window(ax, outlined, colour="white")
        draw_scene(ax, box, problem, y)
    title = f"t = {time:g}" if frequency is None else f"frequency {frequency:g}"
    if eps:
        title += f", ε = {show_eps(eps)}"
    ax.set_title(title)
    return ax


def _ends_of_visible_rays(problem: Problem, y: Any, time: Any) -> Float[np.ndarray, "rays n"]:
    paths = trace_rays(problem, y, times=time)
    amplitudes = abs(paths.amplitudes)
    return np.asarray(paths.positions[amplitudes >= _VISIBLE_AMPLITUDE * amplitudes.max()])


def _draw_curves(
    ax: Axes, grid: Grid, magnitude: np.ndarray, windows: tuple[AbstractWindow, ...]
) -> None:
    """Draw |u| and each window's weight, in 1D."""
    ax.plot(grid.axes[0], magnitude, linewidth=0.9, label="|u|")
    for index, window in enumerate(windows):
        # The legend omits a label that starts with an underscore, so it names ψ only once.
        label = "_" * index + "ψ"
        ax.plot(grid.axes[0], window(grid.points), "k--", linewidth=1, label=label)


@explains_tracers
def rays(
    problem: Problem,
    y: Any,
    *,
    time: float,
    window: Windows = None,
    bounds: Any = None,
    count: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw rays and caustics over the speed's contours: against time in 1D, and from above in 3D.

    Args:
        problem: The medium, the waves and the inputs.
        y: The inputs' values.
        time: How long to follow the rays.
        window: A window to outline, or a list of them.
        bounds: The box to show. By default, it contains the rays and the windows.
        count: The number of rays, as in `trace_rays`. Those with under a third of the largest
            amplitude are not drawn.
        ax: Where to draw.

    Returns:
        The axes.
    """
    from matplotlib.collections import LineCollection

    windows = windows_to_draw(problem, window)
    num_times = _POINTS_PER_BOUNCING_RAY if problem.boundaries else _POINTS_PER_RAY
    times = np.linspace(0, positive("time", time), num_times)
    paths = trace_rays(problem, y, times=times, count=count or _RAY_COUNTS[problem.dim])
    amplitudes = abs(paths.amplitudes)
    is_strong = np.asarray(amplitudes >= amplitudes.max() / _MAX_RAY_CONTRAST)
    # The positions have the axes (time, ray, coordinate), and the Jacobian (time, ray).
    positions = np.asarray(paths.positions)[:, is_strong]
    jacobian = np.asarray(paths.jacobian)[:, is_strong]
    box = box_to_show(positions[np.isfinite(positions).all(-1)], windows, bounds)
    grid_axes, speeds = sample_speed(problem, y, box)

    ax = axes(ax)
    if problem.dim == 1:
        # Time is the second coordinate, and the speed is the same at the first time and the last.
        time_column = np.broadcast_to(times[:, None, None], positions.shape)
        positions = np.concatenate([positions, time_column], axis=-1)
        grid_axes = [grid_axes[0], times[[0, -1]]]
        speeds = np.stack([speeds, speeds], axis=1)
        for outlined in windows:
            ax.axvspan(*outlined.bounds[0], color="black", alpha=0.08)
        ax.set(xlim=box[0], ylim=(0, time), xlabel="x", ylabel="t")
    else:
        for outlined in windows:
            draw_window(ax, outlined, colour="black")
        draw_scene(ax, box, problem, y)
    draw_speed_contours(ax, grid_axes, speeds, colour="tab:green")

    curves = list(positions[..., :2].swapaxes(0, 1))
    opacity = _SOURCE_RAY_OPACITY if problem._has_sources else _RAY_OPACITY
    ax.add_collection(LineCollection(curves, colors="tab:blue", linewidths=0.4, alpha=opacity))
    caustics = _caustic_points(positions, jacobian)
    if len(caustics):
        ax.plot(*caustics.T[:2], ".", color="tab:red", markersize=3, label="caustic")
        ax.legend(fontsize="small", loc="upper left")
    return ax


def _caustic_points(
    positions: Float[np.ndarray, "times rays n"], jacobian: Float[np.ndarray, "times rays"]
) -> Float[np.ndarray, "caustics n"]:
    """Return the points where a ray's Jacobian changes sign, by linear interpolation in time."""
    step, ray = np.nonzero(jacobian[:-1] * jacobian[1:] < 0)
    fraction = jacobian[step, ray] / (jacobian[step, ray] - jacobian[step + 1, ray])
    before = positions[step, ray]
    after = positions[step + 1, ray]
    return before + fraction[:, None] * (after - before)


@explains_tracers
def speed(
    problem: Problem,
    y: Any,
    bounds: Any = None,
    *,
    window: Windows = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a map of the speed, with the sources and the boundaries. In 1D, draw its curve.

    Args:
        problem: The medium, the waves and the inputs.
        y: The inputs' values, such as a fit's.
        bounds: The box to show, or a `Grid` on it. By default, it contains the windows, and the
            waves' supports or the sources.
        window: A window to outline, or a list of them.
        ax: Where to draw.

    Returns:
        The axes.
    """
    windows = windows_to_draw(problem, window)
    if problem._has_sources:
        points_to_show = sources_at(problem, y)
    else:
        points_to_show = np.hstack([wave.support for wave in problem._current().waves]).T
    box = box_to_show(points_to_show, windows, bounds)
    if len(box) != problem.dim:
        raise ValueError(f"`bounds` needs a pair for each of {problem.dim} axes, not {bounds!r}.")
    if not np.ptp(box, axis=1).all():
        raise TypeError("The sources span no area to show. Give `bounds`, or a `window`.")
    grid_axes, speeds = sample_speed(problem, y, box)
    ax = axes(ax)
    if problem.dim == 1:
        ax.plot(grid_axes[0], speeds)
        for outlined in windows:
            ax.axvspan(*outlined.bounds[0], color="0.9")
        ax.set(xlim=box[0], xlabel="x", ylabel="speed")
    else:
        image = ax.pcolormesh(*grid_axes, speeds.T, shading="gouraud", rasterized=True)
        ax.figure.colorbar(image, ax=ax, label="speed")
        for outlined in windows:
            draw_window(ax, outlined, colour="white")
        draw_scene(ax, box, problem, y)
    return ax

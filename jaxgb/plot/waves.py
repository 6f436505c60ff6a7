"""Pictures of fields, rays and speeds. In three dimensions, they show a plane or a projection."""

import warnings
from typing import Any

import numpy as np

from ..methods.base import Method
from ..methods.beams import Beams
from ..model.job import make_job
from ..model.problem import Problem
from ..model.windows import Grid
from ..numerics.points import mesh
from ..observables import field as fields
from ..observables.defaults import chosen
from ..observables.rays import trace_rays
from ..runtime.checks import AccuracyWarning, explains_tracers, positive
from ..runtime.display import Axes, axes, show_eps
from .frames import Windows, contours, frame, listed, outline, plane, sources_at, speed_over

_QUICK = Beams(tol=1e-3)
_PIXELS = {1: 2000, 2: 300, 3: 200}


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
    method: Method = _QUICK,
    ax: Axes | None = None,
) -> Axes:
    """|u| with the windows' outlines. In 3D, on the plane through the middle of x₃.

    Args:
        problem: The medium, the waves and the inputs.
        y: The inputs' values.
        time: One time.
        eps: The wavelength parameter ε.
        frequency: For sources, one, in place of `time` and `eps`.
        window: A window to outline, or a list of them.
        bounds: The box to show. By default, it holds the windows, and the wave, an array's grid or
            the sources.
        method: As in `jaxgb.field`.
        ax: Where to draw.
    """
    job, many = make_job(problem, time, eps, frequency)
    if many or job.average is not None:
        raise TypeError("A picture is of one `time`, or of one `frequency`.")
    windows, n, method = listed(problem, window), problem.dim, chosen(method, job, _QUICK)
    ends, when = np.zeros((0, n)), {"time": time, "eps": eps, "frequency": frequency}
    if problem._has_sources:
        if bounds is None and not windows:
            raise TypeError("A source's field fills all space. Give `bounds`, or a `window`.")
        ends = sources_at(problem, y)
    elif job.problem.gridded:
        ends = np.hstack([wave.support for wave in job.problem.waves]).T
    elif bounds is None:
        paths = trace_rays(problem, y, times=time)
        size = abs(paths.amplitudes)
        ends = np.asarray(paths.positions[size >= 0.02 * size.max()])
    box = frame(ends, windows, bounds)
    grid = Grid(box[:2], _PIXELS[n])
    x = grid if n < 3 else mesh([*grid.axes, box[2:].mean(1)])[:, :, 0]
    with warnings.catch_warnings():
        # A picture of the whole wave always holds the edges of its support.
        warnings.filterwarnings("ignore", "The support", AccuracyWarning)
        u = abs(np.asarray(fields.field(problem, y, x, method=method, **when)))
    ax = axes(ax)
    if n == 1:
        ax.plot(grid.axes[0], u, linewidth=0.9, label="|u|")
        for k, each in enumerate(windows):
            ax.plot(grid.axes[0], each(grid.points), "k--", linewidth=1, label="_" * k + "ψ")
        ax.set(xlim=box[0], xlabel="x")
        ax.legend(fontsize="small")
    else:
        image = ax.imshow(u.T, origin="lower", extent=tuple(box[:2].ravel()), cmap="magma", vmin=0)
        if problem._has_sources:
            # A source's own peak would leave the rest black.
            image.set_clim(0, float(np.quantile(u, 0.995)))
        ax.figure.colorbar(image, ax=ax, label="|u|", shrink=0.8)
        for each in windows:
            outline(ax, each, "white")
        plane(ax, box, problem, y)
    title = f"t = {time:g}" if frequency is None else f"frequency {frequency:g}"
    ax.set_title(title + (f", ε = {show_eps(eps)}" if eps else ""))
    return ax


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
    """Rays and caustics over the speed's contours: against time in 1D, and from above in 3D.

    Args:
        problem: The medium, the waves and the inputs.
        y: The inputs' values.
        time: How long to follow the rays.
        window: A window to outline, or a list of them.
        bounds: The box to show. By default, it holds the rays and the windows.
        count: As in `trace_rays`. Those with under a third of the largest amplitude are not drawn.
        ax: Where to draw.
    """
    from matplotlib.collections import LineCollection

    windows, n = listed(problem, window), problem.dim
    times = np.linspace(0, positive("time", time), 800 if problem.boundaries else 120)
    paths = trace_rays(problem, y, times=times, count=count or {1: 64, 2: 48, 3: 12}[n])
    strong = np.asarray(abs(paths.amplitudes) >= abs(paths.amplitudes).max() / 3)
    q, jacobian = np.asarray(paths.positions)[:, strong], np.asarray(paths.jacobian)[:, strong]
    box = frame(q[np.isfinite(q).all(-1)], windows, bounds)
    lines, speeds = speed_over(problem, y, box)
    ax = axes(ax)
    if n == 1:
        q = np.concatenate([q, np.broadcast_to(times[:, None, None], q.shape)], -1)
        lines, speeds = [lines[0], times[[0, -1]]], np.stack([speeds, speeds], 1)
        for each in windows:
            ax.axvspan(*each.bounds[0], color="black", alpha=0.08)
        ax.set(xlim=box[0], ylim=(0, time), xlabel="x", ylabel="t")
    else:
        for each in windows:
            outline(ax, each, "black")
        plane(ax, box, problem, y)
    contours(ax, lines, speeds, "tab:green")
    drawn = list(q[..., :2].swapaxes(0, 1))
    ax.add_collection(
        LineCollection(
            drawn, colors="tab:blue", linewidths=0.4, alpha=0.35 + 0.4 * problem._has_sources
        )
    )
    step, ray = np.nonzero(jacobian[:-1] * jacobian[1:] < 0)
    share = jacobian[step, ray] / (jacobian[step, ray] - jacobian[step + 1, ray])
    caustics = q[step, ray] + share[:, None] * (q[step + 1, ray] - q[step, ray])
    if len(caustics):
        ax.plot(*caustics.T[:2], ".", color="tab:red", markersize=3, label="caustic")
        ax.legend(fontsize="small", loc="upper left")
    return ax


@explains_tracers
def speed(problem: Problem, y: Any, *, bounds: Any, ax: Axes | None = None) -> Axes:
    """A map of the speed, with the sources and the walls. In 1D, its curve.

    Args:
        problem: The medium, the waves and the inputs.
        y: The inputs' values, such as a fit's.
        bounds: The box to show.
        ax: Where to draw.
    """
    box = frame(np.zeros((0, problem.dim)), (), bounds)
    if len(box) != problem.dim:
        raise ValueError(f"`bounds` needs a pair for each of {problem.dim} axes, not {bounds!r}.")
    (lines, values), ax = speed_over(problem, y, box), axes(ax)
    if problem.dim == 1:
        ax.plot(lines[0], values)
        ax.set(xlim=box[0], xlabel="x", ylabel="speed")
    else:
        image = ax.pcolormesh(*lines, values.T, shading="gouraud", rasterized=True)
        ax.figure.colorbar(image, ax=ax, label="speed")
        plane(ax, box, problem, y)
    return ax

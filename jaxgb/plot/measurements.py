"""Pictures of what listens to sources: arrivals, a gather of traces, and a map of the loss."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike, Float

from ..methods.base import Method
from ..model.problem import Problem
from ..model.windows import Grid, tensor_axes
from ..numerics.points import hull
from ..observables.defaults import FOR_SOURCES
from ..observables.loss import transmission_loss as loss_of
from ..runtime.checks import explains_tracers
from ..runtime.display import Axes, axes
from .frames import contours, frame, plane, speed_over

if TYPE_CHECKING:
    import xarray

# A map of the loss spans so many decibels, from this quantile of its values.
_SPAN, _LOUDEST = 50, 0.01
# More traces than this are shown as an image.
_MOST_WIGGLES = 80


@explains_tracers
def arrivals(
    found: "xarray.Dataset", problem: Problem | None = None, y: Any = (), *, ax: Axes | None = None
) -> Axes:
    """The rays of `jaxgb.arrivals`, fainter as they are weaker, and coloured by their bounces.

    Args:
        found: The dataset, or a selection from it.
        problem: If it is given, with its `y`, its sources are drawn, and its walls or its speed.
        y: The inputs' values.
        ax: Where to draw.
    """
    from matplotlib.collections import LineCollection
    from matplotlib.colors import to_rgba_array

    ax, used = axes(ax), np.isfinite(found["delay"].values)
    paths, size = found["path"].values[used][..., :2], abs(found["amplitude"].values[used])
    kinds = (found["surface_bounces"].values[used] > 0) + 2 * (
        found["seabed_bounces"].values[used] > 0
    )
    kinds = np.where(found["bounces"].values[used] > 0, kinds, 0)
    names = "no bounce", "surface", "seabed", "both"
    colours = to_rgba_array(["tab:red", "tab:green", "tab:blue", "black"])
    shades = np.c_[colours[kinds, :3], 0.15 + 0.85 * np.sqrt(size / size.max(initial=1e-300))]
    ax.add_collection(LineCollection(list(paths), colors=shades, linewidths=0.8))
    receivers = found["position"].values.reshape(-1, found.sizes["axis"])[:, :2]
    ax.plot(*receivers.T, "kv", markersize=4, zorder=5)
    if kinds.any():
        for kind in np.unique(kinds):
            ax.plot([], [], color=colours[kind], label=names[kind])
        ax.legend(fontsize="small", loc="lower right").set_zorder(6)
    box = frame(np.concatenate([paths.reshape(-1, 2), receivers]), (), None)
    if problem is None:
        ax.set(
            xlim=box[0], ylim=box[1, :: -1 if kinds.any() else 1], xlabel="$x_1$", ylabel="$x_2$"
        )
    else:
        if not problem.boundaries:
            whole = np.concatenate(
                [box, hull(found["position"].values.reshape(-1, problem.dim))[2:]]
            )
            contours(ax, *speed_over(problem, y, whole), "0.6")
        plane(ax, box, problem, y)
    return ax


@explains_tracers
def traces(
    values: Any,
    times: Any,
    *,
    ax: Axes | None = None,
) -> Axes:
    """A gather: one source's traces side by side, on one scale, with time downward.

    Args:
        values: Of the shape (receivers, times), as `traces(...)(y)[source]` is.
        times: Those of the traces.
        ax: Where to draw.
    """
    from matplotlib.ticker import MaxNLocator

    values, times = np.asarray(values), np.asarray(times)
    values = values[0] if values.ndim == 3 and len(values) == 1 else values
    if values.ndim != 2 or values.shape[1:] != times.shape:
        raise ValueError(
            f"`values` must have the shape (receivers, {len(times)}), not {values.shape}. Pick one "
            "source, as in `values[0]`."
        )
    ax, usual = axes(ax), np.quantile(abs(values).max(1), 0.75) or 1.0
    if len(values) > _MOST_WIGGLES:
        ax.pcolormesh(
            np.arange(len(values)), times, values.T, cmap="RdBu_r", vmin=-usual, vmax=usual
        )
    else:
        for k, trace in enumerate(np.clip(values / usual, -2, 2)):
            ax.plot(k + trace, times, "k", linewidth=0.5)
            ax.fill_betweenx(times, k, k + np.maximum(trace, 0), color="black", linewidth=0)
    ax.set(xlabel="receiver", ylabel="time", ylim=(times.max(), times.min()))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


@explains_tracers
def transmission_loss(
    problem: Problem,
    y: Any,
    x: Grid | Float[ArrayLike, "ranges depths 2"],
    *,
    frequency: float | None = None,
    coherent: bool = True,
    loss: Float[ArrayLike, "ranges depths"] | None = None,
    ax: Axes | None = None,
    method: Method = FOR_SOURCES,
) -> Axes:
    """A map of the loss in decibels, with the bed drawn in.

    Args:
        problem: The medium, the sources and the inputs.
        y: The inputs' values.
        x: A `Grid` in two dimensions, or the points of an uneven one.
        frequency: That of the loss.
        coherent: As in `jaxgb.transmission_loss`.
        loss: In place of `frequency`, a map that you have already, such as a mean.
        ax: Where to draw.
        method: As in `jaxgb.transmission_loss`.
    """
    lines = tensor_axes(x if isinstance(x, Grid) else np.asarray(x, float).reshape(-1, problem.dim))
    if lines is None or len(lines) != 2:
        raise ValueError("A map needs a `Grid` in two dimensions, or the points of an uneven one.")
    if (loss is None) == (frequency is None):
        raise TypeError("Give exactly one of `frequency` and `loss`.")
    if loss is None:
        loss = loss_of(problem, y, x, frequency=frequency, coherent=coherent, method=method)
    loss, ax = np.asarray(loss).reshape([len(line) for line in lines]), axes(ax)
    heard = loss[np.isfinite(loss)]
    low = 5 * np.floor(np.quantile(heard, _LOUDEST) / 5) if heard.size else 0
    style = {"cmap": "viridis_r", "vmin": low, "vmax": low + _SPAN, "rasterized": True}
    image = ax.pcolormesh(*lines, np.minimum(loss, low + _SPAN).T, **style)
    ax.figure.colorbar(image, ax=ax, label="loss (dB)").ax.invert_yaxis()
    plane(ax, np.array([hull(line) for line in lines]), problem, y)
    ax.set_aspect("auto")
    return ax

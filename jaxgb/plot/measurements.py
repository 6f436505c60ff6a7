"""Pictures of what receivers record: arrivals, a gather of traces, and the transmission loss."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from ..methods.base import Method
from ..model.problem import Problem
from ..model.windows import Grid, tensor_axes
from ..numerics.points import bounding_box
from ..observables.defaults import FOR_SOURCES
from ..observables.loss import transmission_loss as compute_transmission_loss
from ..runtime.checks import explains_tracers
from ..runtime.display import Axes, axes, clipped_ends
from .frames import box_to_show, draw_scene, draw_speed_contours, sample_speed

if TYPE_CHECKING:
    import xarray

# The legend and the colour of each kind of ray, in the order of `_bounce_kinds`.
_BOUNCE_NAMES = ("no bounce", "surface", "seabed", "both")
_BOUNCE_COLOURS = ("tab:red", "tab:green", "tab:blue", "black")
# Even the weakest ray has this opacity, so that it can be seen.
_MIN_OPACITY = 0.15
# The largest amplitude counts as at least this, so that it can be divided by.
_TINY_AMPLITUDE = 1e-300

# More traces than this are too crowded as curves, and are shown as an image.
_MAX_WIGGLE_TRACES = 80
# A gather is scaled by this quantile of its traces' peaks, so that the few strong traces beside the
# source do not flatten the others.
_TRACE_SCALE_QUANTILE = 0.75
# A curve is clipped this many receivers away from its own, so that it hides few others.
_MAX_WIGGLE = 2

# The colours of the transmission loss start at this quantile of it, which leaves out the very small
# values beside a source.
_LOSS_START_QUANTILE = 0.01
# That start is rounded down to a multiple of this many decibels.
_LOSS_ROUNDING_DB = 5
# They span this many decibels, so that shadows and nulls do not use up the scale.
_LOSS_SPAN_DB = 50


@explains_tracers
def arrivals(
    found: "xarray.Dataset", problem: Problem | None = None, y: Any = (), *, ax: Axes | None = None
) -> Axes:
    """Draw the rays of `jaxgb.arrivals`, fainter as they are weaker, and coloured by their bounces.

    Args:
        found: The dataset that `jaxgb.arrivals` returned, or a selection from it.
        problem: If it is given, with its `y`, its sources are drawn, and its boundaries or its
            speed.
        y: The inputs' values.
        ax: Where to draw.

    Returns:
        The axes.
    """
    from matplotlib.collections import LineCollection
    from matplotlib.colors import to_rgba_array

    ax = axes(ax)
    # A receiver with fewer arrivals than the others is padded with NaN.
    is_arrival = np.isfinite(found["delay"].values)
    paths = found["path"].values[is_arrival][..., :2]
    amplitudes = abs(found["amplitude"].values[is_arrival])
    kinds = _bounce_kinds(found, is_arrival)
    colours = to_rgba_array(list(_BOUNCE_COLOURS))
    strengths = np.sqrt(amplitudes / amplitudes.max(initial=_TINY_AMPLITUDE))
    opacities = _MIN_OPACITY + (1 - _MIN_OPACITY) * strengths
    ray_colours = np.c_[colours[kinds, :3], opacities]
    ax.add_collection(LineCollection(list(paths), colors=ray_colours, linewidths=0.8))

    receivers = found["position"].values.reshape(-1, found.sizes["axis"])[:, :2]
    ax.plot(*receivers.T, "kv", markersize=4, zorder=5)
    has_bounces = kinds.any()
    if has_bounces:
        for kind in np.unique(kinds):
            ax.plot([], [], color=colours[kind], label=_BOUNCE_NAMES[kind])
        ax.legend(fontsize="small", loc="lower right").set_zorder(6)

    box = box_to_show(np.concatenate([paths.reshape(-1, 2), receivers]), windows=(), bounds=None)
    if problem is None:
        # Bounces show that this is a sea, where depth points down.
        ylim = box[1, ::-1] if has_bounces else box[1]
        ax.set(xlim=box[0], ylim=ylim, xlabel="$x_1$", ylabel="$x_2$")
        return ax
    if not problem.boundaries:
        # In 3D the speed is shown at the middle of the receivers' third coordinates.
        receiver_box = bounding_box(found["position"].values.reshape(-1, problem.dim))
        grid_axes, speeds = sample_speed(problem, y, np.concatenate([box, receiver_box[2:]]))
        draw_speed_contours(ax, grid_axes, speeds, colour="0.6")
    draw_scene(ax, box, problem, y)
    return ax


def _bounce_kinds(
    dataset: "xarray.Dataset", is_arrival: Bool[np.ndarray, "..."]
) -> Int[np.ndarray, " arrivals"]:
    """Return each ray's kind: 0 for no bounce, 1 for the surface, 2 for the seabed, 3 for both."""
    meets_surface = dataset["surface_bounces"].values[is_arrival] > 0
    meets_seabed = dataset["seabed_bounces"].values[is_arrival] > 0
    kinds = np.where(meets_surface, 1, 0) + np.where(meets_seabed, 2, 0)
    return np.where(dataset["bounces"].values[is_arrival] > 0, kinds, 0)


@explains_tracers
def traces(
    values: Any,
    times: Any,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw a gather: one source's traces side by side, on one scale, with time downward.

    Args:
        values: The traces, of the shape (receivers, times), as `traces(...)(y)[source]` is.
        times: The times at which the traces are sampled.
        ax: Where to draw.

    Returns:
        The axes.
    """
    from matplotlib.ticker import MaxNLocator

    values = np.asarray(values)
    times = np.asarray(times)
    if values.ndim == 3 and len(values) == 1:
        values = values[0]
    if values.ndim != 2 or values.shape[1:] != times.shape:
        raise ValueError(
            f"`values` must have the shape (receivers, {len(times)}), not {values.shape}. Pick one "
            "source, as in `values[0]`."
        )
    ax = axes(ax)
    scale = np.quantile(abs(values).max(1), _TRACE_SCALE_QUANTILE) or 1.0
    if len(values) > _MAX_WIGGLE_TRACES:
        receivers = np.arange(len(values))
        ax.pcolormesh(receivers, times, values.T, cmap="RdBu_r", vmin=-scale, vmax=scale)
    else:
        for receiver, trace in enumerate(np.clip(values / scale, -_MAX_WIGGLE, _MAX_WIGGLE)):
            ax.plot(receiver + trace, times, "k", linewidth=0.5)
            positive_lobes = receiver + np.maximum(trace, 0)
            ax.fill_betweenx(times, receiver, positive_lobes, color="black", linewidth=0)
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
    """Draw a map of the transmission loss in decibels, with the seabed.

    Args:
        problem: The medium, the sources and the inputs.
        y: The inputs' values.
        x: A `Grid` in two dimensions, or the points of an uneven one.
        frequency: The frequency at which to compute the transmission loss.
        coherent: As in `jaxgb.transmission_loss`.
        loss: In place of `frequency`, values on `x` that you have already, such as a mean.
        ax: Where to draw.
        method: As in `jaxgb.transmission_loss`.

    Returns:
        The axes.
    """
    points = x if isinstance(x, Grid) else np.asarray(x, float).reshape(-1, problem.dim)
    grid_axes = tensor_axes(points)
    if grid_axes is None or len(grid_axes) != 2:
        raise ValueError("A map needs a `Grid` in two dimensions, or the points of an uneven one.")
    if (loss is None) == (frequency is None):
        raise TypeError("Give exactly one of `frequency` and `loss`.")
    if loss is None:
        loss = compute_transmission_loss(
            problem, y, x, frequency=frequency, coherent=coherent, method=method
        )
    loss = np.asarray(loss).reshape([len(axis) for axis in grid_axes])
    ax = axes(ax)

    min_loss = _start_of_colour_scale(loss)
    max_loss = min_loss + _LOSS_SPAN_DB
    # The loss is infinite where no sound arrives, and matplotlib would leave that blank.
    clipped_loss = np.minimum(loss, max_loss)
    image = ax.pcolormesh(
        *grid_axes, clipped_loss.T, cmap="viridis_r", vmin=min_loss, vmax=max_loss, rasterized=True
    )
    colorbar = ax.figure.colorbar(image, ax=ax, label="loss (dB)", extend=clipped_ends(image, loss))
    colorbar.ax.invert_yaxis()
    draw_scene(ax, np.array([bounding_box(axis) for axis in grid_axes]), problem, y)
    ax.set_aspect("auto")
    return ax


def _start_of_colour_scale(loss: np.ndarray) -> float:
    finite_loss = loss[np.isfinite(loss)]
    if not finite_loss.size:
        return 0
    start = np.quantile(finite_loss, _LOSS_START_QUANTILE)
    return _LOSS_ROUNDING_DB * np.floor(start / _LOSS_ROUNDING_DB)

"""The picture of a tomography: three maps and the residuals.

Each map is a *layer*: the speed, its uncertainty or the rays' coverage. A layer has one panel for
each *slice*: the whole plane in 2D, and three planes through the volume in 3D.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...model.picks import Picks
from ...runtime.display import Axes, clipped_ends
from ..calibration.result import Calibration, draw_noise_band
from .remarks import has_fitted_wild_picks

if TYPE_CHECKING:
    from .result import Maps

# A map that is this many times wider than deep gets a row of its own, or it would be too small.
# One that is as many times deeper than wide gets a column.
_WIDE_ASPECT_RATIO = 1.8
# A map has equal scales, so that shapes are true, unless one side is over this many times the
# other. It would then be too thin to read.
_MAX_EQUAL_SCALE_RATIO = 5
# The colours of the speed are logarithmic if their ends are over this factor apart, to keep slow
# layers distinct.
_LOG_SCALE_CONTRAST = 3
# The colours of the coverage span this factor, since rays crowd together at the stations.
_COVERAGE_RANGE = 1000
# A vertical slice of a volume shows only the stations within this fraction of the box from it.
_SLICE_HALF_THICKNESS = 0.05

_RECEIVER_STYLE: dict[str, Any] = {"marker": "v", "color": "black", "markersize": 2.5}
_SOURCE_STYLE: dict[str, Any] = {"marker": "*", "color": "tab:red", "markersize": 5}


class _Layer(NamedTuple):
    """One map. `style` has the options of `pcolormesh` that set its colours."""

    label: str
    values: np.ndarray
    style: dict[str, Any]


class _Slice(NamedTuple):
    """A plane of the maps: the two axes that it shows, and the index that cuts it out."""

    shown_axes: tuple[int, int]
    grid_index: tuple


def draw(picks: Picks, fit: Calibration, maps: "Maps", title: str | None) -> np.ndarray:
    """Draw a new figure. Return the axes of each layer's slices, then those of the residuals."""
    import matplotlib.pyplot as plt

    mosaic, figsize = _layout(maps)
    figure, panels = plt.subplot_mosaic(mosaic, figsize=figsize, layout="constrained")
    slices = _slices(maps)
    for layer_index, layer in enumerate(_layers(maps)):
        row = [panels[f"{layer_index} {slice_index}"] for slice_index in range(len(slices))]
        images = [
            _draw_slice(ax, picks, maps, layer=layer, plane=plane)
            for ax, plane in zip(row, slices, strict=True)
        ]
        extend = clipped_ends(images[-1], layer.values)
        figure.colorbar(images[-1], ax=row, label=layer.label, aspect=15, extend=extend)
    _draw_residuals(panels["residuals"], picks, fit)
    if title:
        # A title may be a file's name, which must not be read as TeX.
        figure.suptitle(title, parse_math=False, usetex=False)
    return np.array([panels[name] for name in sorted(panels)], object)


def _layout(maps: "Maps") -> tuple[Any, tuple[float, float]]:
    """Return the rows of panels, and the figure's size. A map's panel is named "layer slice"."""
    if len(maps.axes) == 3:
        mosaic = [
            ["0 0", "0 1", "0 2"],
            ["1 0", "1 1", "1 2"],
            ["2 0", "2 1", "2 2"],
            ["residuals", "residuals", "residuals"],
        ]
        return mosaic, (13, 12)
    width, depth = (np.ptp(axis) for axis in maps.axes)
    if width > _WIDE_ASPECT_RATIO * depth:
        return [["0 0"], ["1 0"], ["2 0"], ["residuals"]], (9, 11)
    if depth > _WIDE_ASPECT_RATIO * width:
        return [["0 0", "1 0", "2 0", "residuals"]], (14, 5.5)
    return [["0 0", "1 0"], ["2 0", "residuals"]], (11, 9)


def _layers(maps: "Maps") -> list[_Layer]:
    from matplotlib.colors import LogNorm, Normalize

    is_covered = maps.coverage > 0
    covered_speeds = maps.speed[is_covered] if is_covered.any() else maps.speed
    # The colours span all of these, since the few extreme cells may be just what is sought.
    low, high = np.nanmin(covered_speeds), np.nanmax(covered_speeds)
    speed_norm = LogNorm(low, high) if high > _LOG_SCALE_CONTRAST * low else Normalize(low, high)

    percent_std = 100 * maps.speed_std / maps.speed
    std_norm = Normalize(0, np.nanmax(percent_std))

    coverage = np.where(is_covered, maps.coverage, np.nan)
    max_coverage = np.nanmax(maps.coverage) or 1
    coverage_norm = LogNorm(max_coverage / _COVERAGE_RANGE, max_coverage)
    return [
        _Layer("speed", maps.speed, {"cmap": "viridis", "norm": speed_norm}),
        _Layer("standard deviation (%)", percent_std, {"cmap": "magma_r", "norm": std_norm}),
        _Layer("length of ray in a cell", coverage, {"cmap": "Blues", "norm": coverage_norm}),
    ]


def _slices(maps: "Maps") -> list[_Slice]:
    """Return the whole plane in 2D, and in 3D the best-covered plane of each orientation."""
    if len(maps.axes) == 2:
        return [_Slice(shown_axes=(0, 1), grid_index=(...,))]
    is_covered = maps.coverage > 0
    slices = []
    for shown_axes in (0, 1), (0, 2), (1, 2):
        best = int(is_covered.sum(shown_axes).argmax())
        grid_index = tuple(slice(None) if axis in shown_axes else best for axis in range(3))
        slices.append(_Slice(shown_axes, grid_index))
    return slices


def _draw_slice(ax: Axes, picks: Picks, maps: "Maps", *, layer: _Layer, plane: _Slice) -> Any:
    """Draw one plane of a layer, with the stations on it, and return the image."""
    # Under a ground the fit has taken the last axis as a depth, whatever the file called it.
    is_xy_plane = picks._is_xy_plane and maps.ground is None
    names = ("x", "y") if is_xy_plane else maps.axis_names
    depth_axis = None if is_xy_plane else len(names) - 1
    across, down = plane.shown_axes
    values = layer.values[plane.grid_index]
    image = ax.pcolormesh(
        maps.axes[across], maps.axes[down], values.T, rasterized=True, **layer.style
    )
    # In 3D this has one entry: the plane's coordinate on the axis that it does not show.
    positions = {
        axis: maps.axes[axis][plane.grid_index[axis]]
        for axis in range(len(names))
        if axis not in plane.shown_axes
    }
    for stations, style in (picks.receivers, _RECEIVER_STYLE), (picks.sources, _SOURCE_STYLE):
        for axis, position in positions.items():
            if axis != depth_axis:
                distances = abs(stations[:, axis] - position)
                stations = stations[distances <= _SLICE_HALF_THICKNESS * np.ptp(maps.axes[axis])]
        ax.plot(stations[:, across], stations[:, down], linestyle="none", clip_on=False, **style)
    ax.set(xlabel=names[across], ylabel=names[down])
    sides = [np.ptp(maps.axes[axis]) for axis in plane.shown_axes]
    if max(sides) <= _MAX_EQUAL_SCALE_RATIO * min(sides):
        ax.set_aspect("equal")
    if down == depth_axis:
        ax.invert_yaxis()
    for axis, position in positions.items():
        ax.set_title(f"{names[axis]} = {position:.6g}", fontsize="medium")
    return image


def _draw_residuals(ax: Axes, picks: Picks, fit: Calibration) -> None:
    residuals = fit.residuals / fit.noise
    is_outlier = fit.outliers
    draw_noise_band(ax)
    ax.plot(picks.offsets[~is_outlier], residuals[~is_outlier], ".", markersize=3, label="picks")
    if is_outlier.any():
        offsets = picks.offsets[is_outlier]
        ax.plot(offsets, residuals[is_outlier], "x", color="tab:red", label="outliers")
    if has_fitted_wild_picks(fit):
        ax.set_title("Wild picks were fitted: use Huber's loss", color="tab:red", fontsize="medium")
    ax.set(xlabel="offset", ylabel="residual / noise")
    ax.legend(loc="upper right", fontsize="small")

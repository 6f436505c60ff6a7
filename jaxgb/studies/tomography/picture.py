"""The picture of a tomography."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ...model.picks import Picks
from ...runtime.display import Axes
from ..calibration.result import Calibration

if TYPE_CHECKING:
    from .result import Maps

# A map this many times wider than deep gets a row of its own.
_WIDE = 1.8
# The colours of the speed span these percentiles of it, where rays go. They are logarithmic if the
# ends are over this factor apart.
_PERCENTILES, _CONTRAST = (1, 99), 3
# A station is beside a slice within this fraction of the box.
_BESIDE = 0.05
_RECEIVERS: dict[str, Any] = {"marker": "v", "color": "black", "markersize": 2.5}
_SOURCES: dict[str, Any] = {"marker": "*", "color": "tab:red", "markersize": 5}


def draw(picks: Picks, fit: Calibration, maps: "Maps", title: str | None) -> np.ndarray:
    """The axes of the three maps, for each slice, and last that of the residuals."""
    import matplotlib.pyplot as plt

    sides = np.array([np.ptp(x) for x in maps.axes])
    layout: Any
    if len(sides) == 3:
        layout, size = (
            [[f"{k} {cut}" for cut in range(3)] for k in range(3)] + [["r"] * 3],
            (13, 12),
        )
    elif sides[0] > _WIDE * sides[1]:
        layout, size = [["0 0"], ["1 0"], ["2 0"], ["r"]], (9, 11)
    elif sides[1] > sides[0]:
        layout, size = [["0 0", "1 0", "2 0", "r"]], (14, 5.5)
    else:
        layout, size = [["0 0", "1 0"], ["2 0", "r"]], (11, 9)
    figure, panels = plt.subplot_mosaic(layout, figsize=size, layout="constrained")

    cuts = _cuts(maps)
    for k, (label, values, colours) in enumerate(_layers(maps)):
        row = [panels[f"{k} {cut}"] for cut in range(len(cuts))]
        for ax, (shown, index) in zip(row, cuts, strict=True):
            image = _draw_slice(ax, picks, maps, values, shown, index, colours)
        figure.colorbar(image, ax=row, label=label, aspect=15)  # pyright: ignore[reportPossiblyUnboundVariable]
    _draw_residuals(panels["r"], picks, fit)
    if title:
        # A title is not TeX.
        figure.suptitle(title, parse_math=False, usetex=False)
    return np.array([panels[name] for name in sorted(panels)], object)


def _layers(maps: "Maps") -> list[tuple[str, np.ndarray, dict[str, Any]]]:
    from matplotlib.colors import LogNorm, Normalize

    is_seen = maps.coverage > 0
    low, high = np.nanpercentile(maps.speed[is_seen] if is_seen.any() else maps.speed, _PERCENTILES)
    percent, coverage = 100 * maps.speed_std / maps.speed, np.where(is_seen, maps.coverage, np.nan)
    most = np.nanmax(maps.coverage) or 1
    return [
        (
            "speed",
            maps.speed,
            {
                "cmap": "viridis",
                "norm": (LogNorm if high > _CONTRAST * low else Normalize)(low, high),
            },
        ),
        (
            "standard deviation (%)",
            percent,
            {"cmap": "magma_r", "norm": Normalize(0, np.nanmax(percent))},
        ),
        (
            "length of ray in a cell",
            coverage,
            {"cmap": "Blues", "norm": LogNorm(most / 1000, most)},
        ),
    ]


def _cuts(maps: "Maps") -> list[tuple[tuple[int, int], tuple]]:
    """The two axes that each slice shows, and its index into the maps."""
    if len(maps.axes) == 2:
        return [((0, 1), (...,))]
    cuts, is_seen = [], maps.coverage > 0
    for shown in (0, 1), (0, 2), (1, 2):
        best = int(is_seen.sum(shown).argmax())
        cuts.append((shown, tuple(slice(None) if axis in shown else best for axis in range(3))))
    return cuts


def _draw_slice(
    ax: Axes,
    picks: Picks,
    maps: "Maps",
    values: np.ndarray,
    shown: tuple,
    index: tuple,
    colours: dict,
) -> Any:
    names = (*("x", "y")[: len(maps.axes) - 1], "depth")
    across, down = (maps.axes[axis] for axis in shown)
    image = ax.pcolormesh(across, down, values[index].T, rasterized=True, **colours)
    for points, style in (picks.receivers, _RECEIVERS), (picks.sources, _SOURCES):
        # A vertical slice of a volume shows only the stations beside it.
        for axis in set(range(len(names) - 1)) - set(shown):
            gaps = abs(points[:, axis] - maps.axes[axis][index[axis]])
            points = points[gaps <= _BESIDE * np.ptp(maps.axes[axis])]
        ax.plot(*points.T[list(shown)], linestyle="none", clip_on=False, **style)
    ax.set(xlabel=names[shown[0]], ylabel=names[shown[1]])
    if names[shown[1]] == "depth":
        ax.invert_yaxis()
    for axis in set(range(len(names))) - set(shown):
        ax.set_title(f"{names[axis]} = {maps.axes[axis][index[axis]]:.6g}", fontsize="medium")
    return image


def _draw_residuals(ax: Axes, picks: Picks, fit: Calibration) -> None:
    scaled = fit.residuals / fit.noise
    ax.axhspan(-1.96, 1.96, color="0.9", label="95% of the noise")
    ax.plot(picks.offsets[~fit.outliers], scaled[~fit.outliers], ".", markersize=3, label="picks")
    if fit.outliers.any():
        ax.plot(
            picks.offsets[fit.outliers],
            scaled[fit.outliers],
            "x",
            color="tab:red",
            label="outliers",
        )
    ax.set(xlabel="offset", ylabel="residual / noise")
    ax.legend(loc="upper right", fontsize="small")

"""A map of the speed, with what a reader needs to judge it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...model.picks import Picks
from ...model.random_field import RandomField
from ...numerics.points import mesh
from ...runtime.display import Report, Table
from ..calibration.result import Calibration
from .ground import Ground
from .picture import draw

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
"""Of the dataset, which the command saves. A change to its variables needs a new one."""
# The maps have about so many points for each term of the prior, and at least so many.
_POINTS_PER_TERM, _MIN_POINTS = 10, 5000
# The covariance's root is put on the grid in blocks of so many columns.
_COLUMNS = 256
# The fit's remarks that the rows already say, or that are about its inputs.
_UNPRINTED = "χ²", "The data determines"
# The rays are binned in pieces of at most this fraction of a cell, for so many rays at once.
_PIECE, _RAYS_AT_ONCE = 0.5, 1024


class Maps(NamedTuple):
    """Above the `ground`, whose depth is on the horizontal axes, the others are NaN."""

    axes: list[np.ndarray]
    speed: Float[np.ndarray, "*grid"]
    speed_std: Float[np.ndarray, "*grid"]
    coverage: Float[np.ndarray, "*grid"]
    ground: np.ndarray | None


def make_maps(
    field: RandomField,
    scale: float,
    fit: Calibration,
    ground: Ground | None,
    paths: Float[np.ndarray, "picks points n"],
    origin: np.ndarray,
) -> Maps:
    """The `field`'s inputs have the deviation `scale`. The arguments start from `origin`."""
    sides, points = np.ptp(field.bounds, axis=1), max(_POINTS_PER_TERM * len(fit.y), _MIN_POINTS)
    counts = np.maximum(np.round(sides / (sides.prod() / points) ** (1 / len(sides))), 4)
    axes = [
        np.linspace(*side, int(count)) for side, count in zip(field.bounds, counts, strict=True)
    ]
    speed = field._median(axes) * np.exp(field._log_change(fit.y[:, None], axes)[..., 0])
    # The features that are too fine for the prior's terms keep their whole variance.
    variance = (1 - field.captured) * (scale * field._std) ** 2
    for first in range(0, len(fit.y), _COLUMNS):
        variance += (field._log_change(fit._root[:, first : first + _COLUMNS], axes) ** 2).sum(-1)
    maps, depths = [speed, speed * np.sqrt(variance), _coverage(paths[fit._is_used], axes)], None
    if ground is not None:
        depths = ground.depths(mesh(axes))
        maps = [np.where(axes[-1] >= depths, values, np.nan) for values in maps]
        depths = depths[..., 0] + origin[-1]
    speed, speed_std, coverage = maps
    axes = [x + shift for x, shift in zip(axes, origin, strict=True)]
    return Maps(axes, speed, speed_std, coverage, depths)


def _coverage(paths: Float[np.ndarray, "rays points n"], axes: list[np.ndarray]) -> np.ndarray:
    """The length of ray in the cell round each point."""
    steps = np.array([x[1] - x[0] for x in axes])
    edges = [np.r_[x - step / 2, x[-1] + step / 2] for x, step in zip(axes, steps, strict=True)]
    total = np.zeros([len(x) for x in axes])
    for first in range(0, len(paths), _RAYS_AT_ONCE):
        some = paths[first : first + _RAYS_AT_ONCE]
        starts, chords = (a.reshape(-1, len(axes)) for a in (some[:, :-1], np.diff(some, axis=1)))
        pieces = np.ceil(abs(chords / steps).max(1) / _PIECE).astype(int)
        chord = np.repeat(np.arange(len(pieces)), pieces)
        fractions = (np.arange(len(chord)) - (np.cumsum(pieces) - pieces)[chord] + 0.5) / pieces[
            chord
        ]
        lengths = np.linalg.norm(chords, axis=1)[chord] / pieces[chord]
        total += np.histogramdd(
            starts[chord] + fractions[:, None] * chords[chord], edges, weights=lengths
        )[0]
    return total


@dataclass(frozen=True, eq=False, repr=False)
class Tomography(Report):
    """The result of `tomography`. It prints the misfit, and the defaults that were chosen.

    Attributes:
        picks: Those that were fitted.
        fit: As from `calibrate`, with the `residuals`, the `noise` and the `outliers`. Its y are
            the amplitudes of the prior's modes.
    """

    picks: Picks
    fit: Calibration
    _maps: Maps
    _is_noise_estimated: bool
    _chosen: dict[str, str]

    @property
    def rms(self) -> float:
        """The root mean square of the residuals, without the picks that were left out."""
        return float(np.sqrt(np.mean(self.fit.residuals[self.fit._is_used] ** 2)))

    def to_xarray(self) -> "xarray.Dataset":
        """The maps, on (x, depth) or (x, y, depth), and the picks with their residuals.

        `speed_std` is one standard deviation of the `speed`. `coverage` is the length of ray in
        each cell. All three are NaN above the `ground`.
        """
        import xarray

        maps, picks, fit = self._maps, self.picks, self.fit
        dims = (*("x", "y")[: len(maps.axes) - 1], "depth")
        places = ("pick", "axis")
        variables: dict[str, Any] = {
            "speed": (dims, maps.speed, "the most probable speed"),
            "speed_std": (dims, maps.speed_std, "the standard deviation of the speed"),
            "coverage": (dims, maps.coverage, "the length of ray in each cell"),
            "source": (places, picks.sources[picks.pairs[:, 0]], "the source's position"),
            "receiver": (places, picks.receivers[picks.pairs[:, 1]], "the receiver's position"),
            "time": ("pick", picks.times, "the picked time"),
            "residual": ("pick", fit.residuals, "the picked time less the computed one"),
            "noise": ("pick", fit.noise, "the standard deviation of the picked time"),
            "outlier": ("pick", fit.outliers, "whether the residual is over four deviations"),
        }
        if maps.ground is not None:
            variables["ground"] = dims[:-1], maps.ground, "the depth of the ground surface"
        attributes = {
            "rms": self.rms,
            "chi_square": fit.chi_square,
            "converged": int(fit.converged),
            "noise_is_estimated": int(self._is_noise_estimated),
            **{
                name.replace(" ", "_"): text
                for name, text in self._chosen.items()
                if name != "ground"
            },
            "jaxgb_format": FORMAT_VERSION,
        }
        return xarray.Dataset(
            {name: (*entry[:2], {"long_name": entry[2]}) for name, entry in variables.items()},
            dict(zip(dims, maps.axes, strict=True)),
            attributes,
        )

    def plot(self, *, title: str | None = None) -> np.ndarray:
        """Four panels: the speed, its uncertainty, the rays' coverage and the residuals.

        In 3D the maps are a level slice and two vertical ones, through the best coverage.
        """
        return draw(self.picks, self.fit, self._maps, title)

    def _table(self) -> Table:
        fit, maps, picks = self.fit, self._maps, self.picks
        low, high = fit.noise.min(), fit.noise.max()
        noise = f"{low:.3g}" + f" to {high:.3g}" * (f"{low:.3g}" != f"{high:.3g}")
        seen = maps.speed[maps.coverage > 0]
        state = "converged" if fit.converged else "NOT converged"
        rows = [
            ("rms residual", f"{self.rms:.3g}"),
            ("noise", noise + " (estimated: the picks have no errors)" * self._is_noise_estimated),
            ("χ² per pick", f"{fit.chi_square / fit._is_used.sum():.3g}"),
            (
                "speed where rays go",
                f"{seen.min():.4g} to {seen.max():.4g}" if seen.size else "none",
            ),
            ("box", " × ".join(f"({x[0]:.7g}, {x[-1]:.7g})" for x in maps.axes)),
            *self._chosen.items(),
            ("fit", state),
        ]
        stations = f"{len(picks.sources):,} sources and {len(picks.receivers):,} receivers"
        title = f"Tomography of {len(picks):,} picks, between {stations}"
        return Table(
            title, rows, notes=[note for note in fit._notes if not note.startswith(_UNPRINTED)]
        )

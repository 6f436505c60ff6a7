"""A map of the speed, with what a reader needs to judge it.

`make_maps` puts a fit on a grid. `Tomography` prints those maps, draws them, and makes the dataset
that the command saves.
"""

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
from .remarks import has_fitted_wild_picks, printed_notes

if TYPE_CHECKING:
    import xarray

# The version of the dataset, which the command saves. A change to its variables needs a new one.
FORMAT_VERSION = 1

# The maps have about this many points for each term of the prior, to resolve its finest features.
_POINTS_PER_TERM = 10
# They have at least this many in all, so that a prior of few terms still gives a smooth picture.
_MIN_POINTS = 5000
# Even a very thin box has this many along each axis.
_MIN_POINTS_PER_AXIS = 4
# The covariance's root is put on the grid in blocks of this many columns, which limits the memory.
_COLUMNS_PER_BLOCK = 256
# For the same reason, the rays are binned in blocks of this many.
_RAYS_PER_BLOCK = 1024
# A ray is cut into pieces of at most this fraction of a cell, each of which counts for the cell of
# its midpoint.
_MAX_PIECE_LENGTH = 0.5


class Maps(NamedTuple):
    """The fit on a grid, in the user's coordinates. The three maps are NaN above the ground.

    Attributes:
        axes: The grid's points along each axis. The last is the depth.
        speed: The most probable speed.
        speed_std: Its standard deviation.
        coverage: The length of ray in the cell round each point.
        ground: The depth of the ground over the horizontal axes, or None if there is none.
    """

    axes: list[np.ndarray]
    speed: Float[np.ndarray, "*grid"]
    speed_std: Float[np.ndarray, "*grid"]
    coverage: Float[np.ndarray, "*grid"]
    ground: np.ndarray | None

    @property
    def axis_names(self) -> tuple[str, ...]:
        horizontal_names = ("x", "y")[: len(self.axes) - 1]
        return (*horizontal_names, "depth")


def make_maps(
    field: RandomField,
    fit: Calibration,
    *,
    input_std: float,
    ground: Ground | None,
    paths: Float[np.ndarray, "picks points n"],
    origin: np.ndarray,
) -> Maps:
    """Put the fit on a grid over the `field`'s box.

    Args:
        field: The prior.
        fit: The fit of the prior's inputs.
        input_std: The prior standard deviation of those inputs.
        ground: The surface, if there is one.
        paths: Points along the ray of each pick.
        origin: The point from which the coordinates of `field`, `ground` and `paths` start.
    """
    num_terms = len(fit.y)
    axes = _grid_axes(field, num_terms)
    speed = field._median(axes) * np.exp(field._log_change(fit.y[:, None], axes)[..., 0])
    # The features that are too fine for the prior's terms keep their whole variance.
    log_variance = (1 - field.captured) * (input_std * field._std) ** 2
    for first in range(0, num_terms, _COLUMNS_PER_BLOCK):
        columns = fit._root[:, first : first + _COLUMNS_PER_BLOCK]
        log_variance += (field._log_change(columns, axes) ** 2).sum(-1)
    speed_std = speed * np.sqrt(log_variance)
    coverage = _coverage(paths[fit._is_used], axes)

    ground_depths = None
    if ground is not None:
        depths_on_grid = ground.depths(mesh(axes))
        is_underground = axes[-1] >= depths_on_grid
        speed = np.where(is_underground, speed, np.nan)
        speed_std = np.where(is_underground, speed_std, np.nan)
        coverage = np.where(is_underground, coverage, np.nan)
        ground_depths = depths_on_grid[..., 0] + origin[-1]
    return Maps(
        axes=[axis + shift for axis, shift in zip(axes, origin, strict=True)],
        speed=speed,
        speed_std=speed_std,
        coverage=coverage,
        ground=ground_depths,
    )


def _grid_axes(field: RandomField, num_terms: int) -> list[np.ndarray]:
    """Return the axes of a grid over the box, with about the same spacing along each."""
    sides = np.ptp(field.bounds, axis=1)
    num_points = max(_POINTS_PER_TERM * num_terms, _MIN_POINTS)
    spacing = (sides.prod() / num_points) ** (1 / len(sides))
    counts = np.maximum(np.round(sides / spacing), _MIN_POINTS_PER_AXIS)
    return [
        np.linspace(low, high, int(count))
        for (low, high), count in zip(field.bounds, counts, strict=True)
    ]


def _coverage(paths: Float[np.ndarray, "rays points n"], axes: list[np.ndarray]) -> np.ndarray:
    """Return the length of ray in the cell round each point of the grid."""
    spacings = np.array([axis[1] - axis[0] for axis in axes])
    edges = [
        np.r_[axis - spacing / 2, axis[-1] + spacing / 2]
        for axis, spacing in zip(axes, spacings, strict=True)
    ]
    coverage = np.zeros([len(axis) for axis in axes])
    for first in range(0, len(paths), _RAYS_PER_BLOCK):
        midpoints, lengths = _cut_into_pieces(paths[first : first + _RAYS_PER_BLOCK], spacings)
        coverage += np.histogramdd(midpoints, edges, weights=lengths)[0]
    return coverage


def _cut_into_pieces(
    paths: Float[np.ndarray, "rays points n"], spacings: Float[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, "pieces n"], Float[np.ndarray, " pieces"]]:
    """Cut each straight segment into equal short pieces, and return their midpoints and lengths."""
    dim = len(spacings)
    starts = paths[:, :-1].reshape(-1, dim)
    segments = np.diff(paths, axis=1).reshape(-1, dim)
    num_pieces = np.ceil(abs(segments / spacings).max(1) / _MAX_PIECE_LENGTH).astype(int)
    first_piece = np.cumsum(num_pieces) - num_pieces

    # The arrays below have one entry for each piece.
    segment = np.repeat(np.arange(len(segments)), num_pieces)
    index_in_segment = np.arange(len(segment)) - first_piece[segment]
    fractions = (index_in_segment + 0.5) / num_pieces[segment]
    midpoints = starts[segment] + fractions[:, None] * segments[segment]
    lengths = np.linalg.norm(segments, axis=1)[segment] / num_pieces[segment]
    return midpoints, lengths


@dataclass(frozen=True, eq=False, repr=False)
class Tomography(Report):
    """The result of `tomography`. It prints the misfit, and the defaults that were chosen.

    Attributes:
        picks: The picks that were fitted.
        fit: As from `calibrate`, with the `residuals`, the `noise` and the `outliers`. Its y are
            the amplitudes of the prior's modes.
    """

    picks: Picks
    fit: Calibration
    _maps: Maps
    _is_noise_estimated: bool
    # Descriptions of the start, the ground and the prior, by the label of their printed rows.
    _choices: dict[str, str]

    @property
    def rms(self) -> float:
        """The root mean square of the residuals, without the picks that were left out."""
        return float(np.sqrt(np.mean(self.fit.residuals[self.fit._is_used] ** 2)))

    def to_xarray(self) -> "xarray.Dataset":
        """Return the maps, on (x, depth) or (x, y, depth), and the picks with their residuals.

        `speed_std` is one standard deviation of the `speed`. `coverage` is the length of ray in
        each cell. All three are NaN above the `ground`.
        """
        import xarray

        maps = self._maps
        picks = self.picks
        fit = self.fit
        dims = maps.axis_names
        point_dims = ("pick", "axis")
        # Each variable has its dimensions, its values and its long name.
        variables: dict[str, Any] = {
            "speed": (dims, maps.speed, "the most probable speed"),
            "speed_std": (dims, maps.speed_std, "the standard deviation of the speed"),
            "coverage": (dims, maps.coverage, "the length of ray in each cell"),
            "source": (point_dims, picks.sources[picks.pairs[:, 0]], "the source's position"),
            "receiver": (point_dims, picks.receivers[picks.pairs[:, 1]], "the receiver's position"),
            "time": ("pick", picks.times, "the picked time"),
            "residual": ("pick", fit.residuals, "the picked time less the computed one"),
            "noise": ("pick", fit.noise, "the standard deviation of the picked time"),
            "outlier": ("pick", fit.outliers, "whether the residual is over four deviations"),
        }
        if maps.ground is not None:
            variables["ground"] = dims[:-1], maps.ground, "the depth of the ground surface"
        # The ground is a variable of its own.
        choices = {
            name.replace(" ", "_"): text for name, text in self._choices.items() if name != "ground"
        }
        attributes = {
            "rms": self.rms,
            "chi_square": fit.chi_square,
            "converged": int(fit.converged),
            "noise_is_estimated": int(self._is_noise_estimated),
            **choices,
            "jaxgb_format": FORMAT_VERSION,
        }
        return xarray.Dataset(
            data_vars={
                name: (variable_dims, values, {"long_name": long_name})
                for name, (variable_dims, values, long_name) in variables.items()
            },
            coords=dict(zip(dims, maps.axes, strict=True)),
            attrs=attributes,
        )

    def plot(self, *, title: str | None = None) -> np.ndarray:
        """Draw the speed, its uncertainty, the rays' coverage and the residuals, in a new figure.

        In 3D each map is a horizontal slice and two vertical ones, through the best coverage.

        Args:
            title: The figure's title.

        Returns:
            An array of the panels' axes, in the order above.
        """
        return draw(self.picks, self.fit, self._maps, title)

    def _table(self) -> Table:
        maps = self._maps
        picks = self.picks
        fit = self.fit
        min_noise = f"{fit.noise.min():.3g}"
        max_noise = f"{fit.noise.max():.3g}"
        noise = min_noise if min_noise == max_noise else f"{min_noise} to {max_noise}"
        if self._is_noise_estimated:
            noise += " (estimated: the picks have no errors)"
        speeds = maps.speed[maps.coverage > 0]
        speed_range = f"{speeds.min():.4g} to {speeds.max():.4g}" if speeds.size else "none"
        rows = [
            ("rms residual", f"{self.rms:.3g}"),
            ("noise", noise),
            ("χ² per pick", f"{fit.chi_square / fit._is_used.sum():.3g}"),
            ("speed where rays go", speed_range),
            ("box", " × ".join(f"({axis[0]:.7g}, {axis[-1]:.7g})" for axis in maps.axes)),
            *self._choices.items(),
            ("fit", "converged" if fit.converged else "NOT converged"),
        ]
        if has_fitted_wild_picks(fit):
            rows.insert(
                0, ("WILD PICKS", f'{fit.outliers.sum():,} were fitted: use `loss="huber"`')
            )
        stations = f"{len(picks.sources):,} sources and {len(picks.receivers):,} receivers"
        title = f"Tomography of {len(picks):,} picks, between {stations}"
        return Table(title, rows, notes=printed_notes(fit))

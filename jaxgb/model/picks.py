"""Measured travel times of first arrivals (picks), and the checks of their arrays."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from ..runtime.checks import refuse_traced, warn
from ..runtime.display import Report, Table

# An offset under this fraction of the longest is zero but for rounding, even that of float32.
_ZERO_OFFSET_FRACTION = 1e-6
ZERO_TIME_RULE = "A time of 0 away from the source counts as none."


class Picks(Report):
    """The times at which first arrivals were picked, in any units. A pair may repeat.

    Args:
        sources: For each pick, its source's position in 2D or 3D. The last axis is depth, and
            points down.
        receivers: For each pick, its receiver's position.
        times: The travel time of each pick. A time of 0 away from the source marks a dead channel,
            and that pick is left out with a warning.
        errors: The times' standard deviation, as one number or one for each pick.
        ground: Points on the ground surface, beside the stations, if the survey has any.

    Attributes:
        sources: The distinct positions of the sources, in the order of their first picks.
        receivers: The distinct positions of the receivers, in the order of their first picks.
        pairs: For each pick, a row (source index, receiver index), as `travel_times` takes them.
    """

    sources: Float[np.ndarray, "sources n"]
    receivers: Float[np.ndarray, "receivers n"]
    pairs: Int[np.ndarray, "picks 2"]
    times: Float[np.ndarray, " picks"]
    errors: Float[np.ndarray, " picks"] | None
    ground: Float[np.ndarray, "points n"] | None
    # Whether each of the rows that were given is among the picks.
    _is_kept: Bool[np.ndarray, " rows"]
    # Whether a file named the two axes x and y. Only the picture depends on it.
    _is_xy_plane: bool = False

    def __init__(
        self, sources: Any, receivers: Any, times: Any, errors: Any = None, *, ground: Any = None
    ):
        self.times = _as_numbers("times", times)
        if self.times.ndim != 1 or not len(self.times):
            raise ValueError(
                f"`times` must hold one number for each pick, not the shape {self.times.shape}."
            )
        _check_rows(
            "times",
            self.times,
            is_valid=self.times >= 0,
            expected="finite and not negative",
            cure="Leave it out.",
        )
        starts = as_positions("sources", sources)
        ends = as_positions("receivers", receivers)
        if starts.shape != ends.shape or len(starts) != len(self.times):
            raise ValueError(
                "`sources` and `receivers` must each have one row for each of the "
                f"{len(self.times)} times, but their shapes are {starts.shape} and {ends.shape}. "
                "With distinct positions and pairs, give `sources[pairs[:, 0]]` and so on."
            )
        is_dead = are_dead(starts, ends, self.times)
        if is_dead.any():
            first, *others = np.flatnonzero(is_dead)
            more = f", and {len(others):,} more rows," if others else ""
            warn(f"Row {first}{more} has no time. Such a row is left out. {ZERO_TIME_RULE}")
        self._is_kept = ~is_dead
        self.times = self.times[self._is_kept]
        self.sources, source_indices = _distinct_points(starts[self._is_kept])
        self.receivers, receiver_indices = _distinct_points(ends[self._is_kept])
        self.pairs = np.column_stack([source_indices, receiver_indices])
        self.errors = None if errors is None else self._deviations("errors", errors)
        dim = starts.shape[1]
        self.ground = None if ground is None else as_positions("ground", ground, dim)

    def __len__(self) -> int:
        return len(self.times)

    @property
    def offsets(self) -> Float[np.ndarray, " picks"]:
        """The distance from each pick's source to its receiver."""
        chords = self.sources[self.pairs[:, 0]] - self.receivers[self.pairs[:, 1]]
        return np.linalg.norm(chords, axis=1)

    def _deviations(self, name: str, value: Any) -> Float[np.ndarray, " picks"]:
        """Return each pick's deviation, from one, one for each pick, or one for each given row."""
        array = _as_numbers(name, value)
        if array.shape != self._is_kept.shape:
            return _as_deviations(name, array, len(self))
        # A row that was left out may have any deviation, and the others keep their numbers.
        array = np.where(self._is_kept, array, 1.0)
        return _as_deviations(name, array, len(array))[self._is_kept]

    def _table(self) -> Table:
        def extent(values: np.ndarray) -> str:
            return f"{values.min():.4g} to {values.max():.4g}"

        rows = [
            ("sources", f"{len(self.sources):,}"),
            ("receivers", f"{len(self.receivers):,}"),
            ("offsets", extent(self.offsets)),
            ("times", extent(self.times)),
            ("errors", "none" if self.errors is None else extent(self.errors)),
        ]
        return Table(f"{len(self):,} picks in {self.sources.shape[1]}D", rows)


def are_dead(
    sources: Float[np.ndarray, "rows n"],
    receivers: Float[np.ndarray, "rows n"],
    times: Float[np.ndarray, " rows"],
) -> Bool[np.ndarray, " rows"]:
    """Return which rows have the time 0 away from their source, as a dead channel is written.

    If all the times are 0, they only fill the column in a survey's layout, and none is dead.
    """
    offsets = np.linalg.norm(sources - receivers, axis=1)
    return (times == 0) & (offsets > _ZERO_OFFSET_FRACTION * offsets.max()) & times.any()


def _as_numbers(name: str, value: Any) -> np.ndarray:
    """Return a copy of `value` as an array of floats, with NaN wherever it is masked."""
    refuse_traced(**{name: value})
    try:
        if not np.iscomplexobj(value):
            return np.ma.filled(np.ma.array(value, float, copy=True), np.nan)
    except (TypeError, ValueError):
        pass
    raise TypeError(f"`{name}` must be an array of real numbers, but it is {value!r:.200}.")


def _check_rows(
    name: str, values: np.ndarray, *, expected: str, is_valid: Any = True, cure: str = ""
) -> None:
    """Check that all values are finite and valid, and name the first row that is not.

    Args:
        name: The argument's name.
        values: Its array.
        expected: What the values must be, in words.
        is_valid: For each value, whether it meets any condition other than being finite.
        cure: A sentence that says what to do about it.
    """
    invalid_indices = np.argwhere(~(np.isfinite(values) & is_valid))
    if len(invalid_indices) > 0:
        row = invalid_indices[0, 0]
        message = f"`{name}` must be {expected}, but row {row} is {values[row]}."
        raise ValueError(f"{message} {cure}" if cure else message)


def as_positions(name: str, value: Any, dim: int | None = None) -> Float[np.ndarray, "rows n"]:
    """Return checked rows of `dim` coordinates, or by default of either 2 or 3."""
    array = _as_numbers(name, value)
    allowed_dims = [dim] if dim else [2, 3]
    if array.ndim != 2 or len(array) == 0 or array.shape[1] not in allowed_dims:
        raise ValueError(
            f"`{name}` must have a row of {dim or '2 or 3'} coordinates for each point, but it has "
            f"the shape {array.shape}."
        )
    _check_rows(name, array, expected="finite")
    # Adding zero makes −0 and 0 the same position.
    return array + 0.0


def _as_deviations(name: str, array: np.ndarray, count: int) -> Float[np.ndarray, " count"]:
    """Return a positive standard deviation for each of `count` picks, from one or from as many."""
    if array.shape not in ((), (1,), (count,)):
        raise ValueError(
            f"`{name}` must be one standard deviation, or one for each of the {count} picks, but "
            f"it has the shape {array.shape}."
        )
    array = np.broadcast_to(array, count).copy()
    _check_rows(
        name,
        array,
        is_valid=array > 0,
        expected="positive and finite",
        cure=f"If it is unknown, leave `{name}` out.",
    )
    return array


def _distinct_points(
    points: Float[np.ndarray, "rows n"],
) -> tuple[Float[np.ndarray, "distinct n"], Int[np.ndarray, " rows"]]:
    """Return the distinct points in order of first appearance, and each row's index among them."""
    _, first_rows, sorted_indices = np.unique(
        points, axis=0, return_index=True, return_inverse=True
    )
    # `np.unique` numbers the points in sorted order. This renumbers them by their first rows.
    appearance_ranks = np.argsort(np.argsort(first_rows))
    return points[np.sort(first_rows)], appearance_ranks[sorted_indices.ravel()]

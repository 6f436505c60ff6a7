"""Measured times of first arrivals."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ..runtime.checks import refuse_traced
from ..runtime.display import Report, Table


class Picks(Report):
    """The times at which first arrivals were picked, in any units. A pair may repeat.

    Args:
        sources: For each pick, its source's position in 2D or 3D. The last axis is depth, and
            points down.
        receivers: The same for its receiver.
        times: One for each pick.
        errors: The times' standard deviation: one, or one each.
        ground: Points on the ground surface, beside the stations, if the survey has any.

    Attributes:
        sources: The distinct positions, in the order of their first picks, as are the `receivers`.
        pairs: For each pick, a row (source index, receiver index), as `travel_times` takes them.
    """

    sources: Float[np.ndarray, "sources n"]
    receivers: Float[np.ndarray, "receivers n"]
    pairs: Int[np.ndarray, "picks 2"]
    times: Float[np.ndarray, " picks"]
    errors: Float[np.ndarray, " picks"] | None
    ground: Float[np.ndarray, "points n"] | None

    def __init__(
        self, sources: Any, receivers: Any, times: Any, errors: Any = None, *, ground: Any = None
    ):
        self.times = _as_numbers("times", times)
        if self.times.ndim != 1 or not len(self.times):
            raise ValueError(
                f"`times` must hold one number for each pick, not the shape {self.times.shape}."
            )
        _require("times", self.times, self.times >= 0, "finite and not negative", " Leave it out.")
        starts, ends = as_positions("sources", sources), as_positions("receivers", receivers)
        if starts.shape != ends.shape or len(starts) != len(self.times):
            raise ValueError(
                "`sources` and `receivers` must each have one row for each of the "
                f"{len(self.times)} times, but their shapes are {starts.shape} and {ends.shape}. "
                "With distinct positions and pairs, give `sources[pairs[:, 0]]` and so on."
            )
        (self.sources, source_of), (self.receivers, receiver_of) = (
            _distinct(starts),
            _distinct(ends),
        )
        self.pairs = np.column_stack([source_of, receiver_of])
        self.errors = None if errors is None else as_deviations("errors", errors, len(self.times))
        self.ground = None if ground is None else as_positions("ground", ground, starts.shape[1])

    def __len__(self) -> int:
        return len(self.times)

    @property
    def offsets(self) -> Float[np.ndarray, " picks"]:
        """The distance from each pick's source to its receiver."""
        chords = self.sources[self.pairs[:, 0]] - self.receivers[self.pairs[:, 1]]
        return np.linalg.norm(chords, axis=1)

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


def _as_numbers(name: str, value: Any) -> np.ndarray:
    refuse_traced(**{name: value})
    try:
        if not np.iscomplexobj(value):
            return np.ma.filled(np.ma.array(value, float, copy=True), np.nan)
    except (TypeError, ValueError):
        pass
    raise TypeError(f"`{name}` must be an array of real numbers, but it is {value!r:.200}.")


def _require(name: str, values: np.ndarray, holds: Any, what: str, cure: str = "") -> None:
    if len(bad := np.argwhere(~(np.isfinite(values) & holds))):
        row = bad[0, 0]
        raise ValueError(f"`{name}` must be {what}, but row {row} is {values[row]}.{cure}")


def as_positions(name: str, value: Any, dim: int | None = None) -> Float[np.ndarray, "rows n"]:
    array = _as_numbers(name, value)
    if array.ndim != 2 or not len(array) or array.shape[1] not in ([dim] if dim else [2, 3]):
        raise ValueError(
            f"`{name}` must have a row of {dim or '2 or 3'} coordinates for each point, but it has "
            f"the shape {array.shape}."
        )
    _require(name, array, True, "finite")
    # Adding zero makes −0 and 0 the same place.
    return array + 0.0


def as_deviations(name: str, value: Any, count: int) -> Float[np.ndarray, " count"]:
    array = _as_numbers(name, value)
    if array.shape not in ((), (1,), (count,)):
        raise ValueError(
            f"`{name}` must be one standard deviation, or one for each of the {count} picks, but "
            f"it has the shape {array.shape}."
        )
    array = np.broadcast_to(array, count).copy()
    _require(
        name, array, array > 0, "positive and finite", f" If it is unknown, leave `{name}` out."
    )
    return array


def _distinct(points: Float[np.ndarray, "rows n"]) -> tuple[np.ndarray, Int[np.ndarray, " rows"]]:
    _, first, index = np.unique(points, axis=0, return_index=True, return_inverse=True)
    return points[np.sort(first)], np.argsort(np.argsort(first))[index.ravel()]

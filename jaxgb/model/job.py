"""What is asked of a problem: the times or the frequencies, and the windows or the points."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.core
import numpy as np
from jaxtyping import Array, Float, Int

from ..runtime.checks import number, positive, refuse_traced
from ..runtime.tracing import Snapshot
from .problem import Problem, ProblemSnapshot
from .wavelets import Recording
from .windows import AbstractWindow, Grid


class Choices(dict[str, Any]):
    """What a method chose from its first pilots, and which changes its model of the wave.

    Sizes may grow when an observable is planned again, and change a value only within `tol`. A new
    width or launch would change it by the model's error, so each is chosen once.
    """

    def once(self, name: str, choose: Callable[[], Any]) -> Any:
        if name not in self:
            self[name] = choose()
        return self[name]


class PathList(NamedTuple):
    """Rays from sources to receivers, as they were found at `y`.

    Attributes:
        direction: That in which each takes off.
        bounces: Off each boundary.
        order: The path of each result, or −1 for padding.
    """

    y: Float[np.ndarray, " N"]
    source: Int[np.ndarray, " paths"]
    receiver: Int[np.ndarray, " paths"]
    direction: Float[np.ndarray, "n paths"]
    delay: Float[np.ndarray, " paths"]
    bounces: Int[np.ndarray, "boundaries paths"]
    caustics: Int[np.ndarray, " paths"]
    order: Int[np.ndarray, " results"]


@dataclass(frozen=True, eq=False)
class Job:
    """What to compute, for any y.

    Attributes:
        times: The instants, not negative, in any order. With `average`, this is ignored.
        average: A weight in time. The result then has one row: the weighted mean over time.
        windows: The weights ψ. The result is Q, of shape (times, windows).
        points: In place of windows, a `Grid` or an array (count, n). The result is u, of shape
            (times, *grid.shape) or (times, count).
        derivatives: How many derivatives in y must stay accurate. Each can multiply aliasing
            and cut-off errors by 1/ε. The plan must then be differentiated so many times, forward
            and along one direction, before any other derivative is taken.
        frequencies: For sources, in place of the times. `eps` is then 1/ω for the highest.
        coherent: If not, the result at the points is the mean |u|² of rays that do not interfere.
        is_map: Whether the points came on several axes.
        allows_source_points: Whether a point may lie on a source, as one of any map may.
        recording: In place of frequencies. The result is the traces at the points, of shape
            (sources, points, times).
        transducers: Whether the points are the sources themselves, which do not listen while they
            send.
        pairs: The source's index and the point's, for each result. By default all are wanted.
        origins: For first arrivals, the sources' positions, in place of the problem's sources.
            A survey has hundreds, and a `Source` is traced.
        paths: The rays whose delays are wanted.
        choices: Those of the observable that plans this job.
    """

    problem: ProblemSnapshot
    eps: float
    times: tuple[float, ...]
    average: AbstractWindow | None = None
    windows: tuple[AbstractWindow, ...] = ()
    points: Grid | Float[np.ndarray, "count n"] | None = None
    derivatives: int = 0
    frequencies: tuple[float, ...] = ()
    coherent: bool = True
    is_map: bool = False
    allows_source_points: bool = False
    recording: Recording | None = None
    transducers: bool = False
    pairs: Int[np.ndarray, "results 2"] | None = None
    origins: Float[np.ndarray, "sources n"] | None = None
    paths: PathList | None = None
    choices: Choices = field(default_factory=Choices)

    @property
    def fixed(self) -> bool:
        """Whether nothing in it is traced, so that what is made for it can be kept."""
        walls = self.problem.boundaries
        materials = [getattr(wall.material, "half_spaces", wall.material) for wall in walls]
        owners = self.problem, *self.problem.waves, *walls, *materials, *self.windows, self.average
        parts = [part for owner in owners if owner for part in vars(owner).values()]
        functions = [part for part in parts if isinstance(part, Snapshot)]
        return all(f.fixed for f in functions) and not isinstance(self.points, jax.core.Tracer)

    @property
    def rows(self) -> int:
        """The length of the result's first axis."""
        return len(self.times or self.frequencies) or 1

    @property
    def listened(self) -> Int[np.ndarray, "sources most"]:
        """The points that each source is paired with, ascending. The last fills the row."""
        sources, points = len(self.problem.waves), len(np.asarray(self.points))
        if self.pairs is None:
            return np.tile(np.arange(points), (sources, 1))
        rows = [np.unique(self.pairs[self.pairs[:, 0] == k, 1]) for k in range(sources)]
        most = max(map(len, rows))
        return np.array([np.pad(row, (0, most - len(row)), "edge") for row in rows])

    @property
    def omegas(self) -> Float[np.ndarray, " frequencies"]:
        return 2 * np.pi * np.array(self.frequencies)

    @property
    def last_time(self) -> float:
        return max(self.times) if self.average is None else self.average.bounds[0][1]


def current(problem: Any, *, interpolated_normals: bool = False) -> ProblemSnapshot:
    if not isinstance(problem, Problem):
        raise TypeError(f"`problem` must be a `Problem`, not {problem!r}. Try its `.problem`.")
    return problem._current(interpolated_normals=interpolated_normals)


def with_sources(problem: Any, name: str, *, coherent: bool = True) -> ProblemSnapshot:
    """The problem as it is now, for the function `name`, which has no use for initial data."""
    problem = current(problem, interpolated_normals=not coherent)
    if not problem._has_sources:
        raise ValueError(
            f"`{name}` is for a problem whose `waves` are `Source`s. For initial data, use `qoi` "
            "or `field` with `time`."
        )
    return problem


def job_at_frequencies(
    problem: ProblemSnapshot, frequency: Any, *, coherent: bool = True
) -> tuple[Job, tuple[int, ...]]:
    frequencies, axes = as_frequencies(frequency)
    eps = 1 / (2 * np.pi * max(frequencies))
    return Job(problem, eps, (), frequencies=frequencies, coherent=coherent), axes


def make_job(
    problem: Any, time: Any, eps: Any, frequency: Any = None
) -> tuple[Job, tuple[int, ...]]:
    """The checked job, and the axes that `time` or `frequency` adds to its result."""
    if frequency is not None:
        if time is not None or eps is not None:
            raise TypeError(
                "`frequency` stands in place of `time` and `eps`, so give it alone. For a source's "
                "signal in time, use `traces`."
            )
        return job_at_frequencies(with_sources(problem, "frequency"), frequency)
    problem = current(problem)
    if problem._has_sources:
        raise TypeError(
            "A `Source` needs `frequency`, in place of `time` and `eps`. For its signal in time, "
            "use `traces`."
        )
    if time is None:
        raise TypeError("Give `time`: initial data is observed at one time, or at a list of them.")
    if eps is None and len(problem.gridded) < len(problem.waves):
        raise TypeError("Give `eps`: a `Wave` oscillates as exp(i·phase/eps).")
    # Arrays hold their own oscillation, so for them any number serves.
    eps = 1.0 if eps is None else positive("eps", eps)
    if isinstance(time, AbstractWindow):
        if time._geometry is not None:
            raise TypeError("The span of an average over time cannot be traced. One time can be.")
        if time.dim != 1 or time.bounds[0][0] < 0:
            raise ValueError(
                f"An average over time must be one-dimensional and start at or after 0, but it "
                f"covers {list(time.bounds)}. In `Bump(t0, dt)`, keep dt ≤ t0."
            )
        return Job(problem, eps, (), time._current()), ()
    times, axes = as_times("time", time)
    return Job(problem, eps, times), axes


def as_times(name: str, time: Any) -> tuple[tuple[float, ...], tuple[int, ...]]:
    many = isinstance(time, Sequence) and not isinstance(time, str) or np.ndim(time) == 1
    times = tuple(number(name, t) for t in (time if many else [time]))
    if not times or min(times) < 0:
        raise ValueError(
            f"`{name}` must be one time or a list of them, none negative, but it is {time!r}. "
            "To go back in time, reverse the waves' `direction`."
        )
    return times, (len(times),) if many else ()


def as_frequencies(frequency: Any) -> tuple[tuple[float, ...], tuple[int, ...]]:
    many = isinstance(frequency, list | tuple) or np.ndim(frequency) == 1
    frequencies = tuple(positive("frequency", f) for f in (frequency if many else [frequency]))
    if not frequencies:
        raise ValueError("`frequency` must be one positive number or a list of them, not empty.")
    return frequencies, (len(frequencies),) if many else ()


def as_receivers(problem: Problem, receivers: Any) -> Float[np.ndarray, "count n"]:
    refuse_traced(receivers=receivers)
    points = receivers.points if isinstance(receivers, Grid) else np.asarray(receivers, float)
    points = points.reshape(-1, points.shape[-1]) if isinstance(receivers, Grid) else points
    points = points[None] if points.ndim == 1 else points
    if points.ndim != 2 or points.shape[1] != problem.dim or not len(points):
        raise ValueError(
            f"`receivers` must have the shape (count, {problem.dim}), one row for each, but it has "
            f"the shape {np.shape(receivers)}."
        )
    if len(bad := np.flatnonzero(~np.isfinite(points).all(1))):
        raise ValueError(f"`receivers` must be finite, but receiver {bad[0]} is {points[bad[0]]}.")
    return points


def at_receivers(problem: Problem, receivers: Any) -> dict[str, Any]:
    """A `Job`'s fields for these receivers, or if there are none, for the sources' own places."""
    if receivers is not None:
        return {"points": as_receivers(problem, receivers)}
    places = [source.position for source in problem.waves]
    if len(places) < 2 or not all(isinstance(place, tuple) for place in places):
        raise ValueError(
            "Give `receivers`. Without them the sources listen to each other, which needs two or "
            "more, whose positions are plain numbers."
        )
    return {"points": np.array(places), "transducers": True}


def as_pairs(pairs: Any, sources: int, receivers: int) -> Int[np.ndarray, "results 2"]:
    refuse_traced(pairs=pairs)
    array = np.asarray(pairs)
    if array.ndim != 2 or array.shape[1] != 2 or not len(array):
        raise ValueError(
            "`pairs` must have the shape (count, 2), with a row (source index, receiver index) for "
            f"each result, but it has the shape {array.shape}."
        )
    if array.dtype.kind not in "iuf" or (array != np.round(array)).any():
        raise TypeError(f"`pairs` must hold whole numbers, but its first row is {array[0]}.")
    if (is_bad := (array < 0) | (array >= np.array([[sources, receivers]]))).any():
        row, column = np.argwhere(is_bad)[0]
        name, count = [("source", sources), ("receiver", receivers)][column]
        raise ValueError(
            f"Row {row} of `pairs` names {name} {array[row, column]:g}, but the {name}s are "
            f"numbered from 0 to {count - 1}."
        )
    return array.astype(int)


def as_windows(problem: Problem, window: Any) -> tuple[tuple[AbstractWindow, ...], tuple[int, ...]]:
    """The checked windows, and the axes that they add to Q."""
    many = isinstance(window, Sequence)
    windows = tuple(window) if many else (window,)
    if not windows or not all(isinstance(each, AbstractWindow) for each in windows):
        raise TypeError(
            "`window` must be a `Bump`, a `Box`, a `Window(function, support)` or a list of them, "
            f"but it is {window!r}."
        )
    for each in windows:
        if each.dim != problem.dim:
            raise ValueError(
                f"The window {each!r} has dimension {each.dim}, but the problem has dimension "
                f"{problem.dim}. Give it one coordinate for each axis."
            )
    return tuple(each._current() for each in windows), (len(windows),) if many else ()


def as_points(problem: Problem, x: Any) -> tuple[Any, tuple[int, ...]]:
    """A `Grid` or an array (count, n), and the shape that u has on it."""
    n = problem.dim
    if isinstance(x, Grid):
        if len(x.shape) != n:
            raise ValueError(f"The grid has dimension {len(x.shape)}, but the problem has {n}.")
        return x, x.shape
    x = x if isinstance(x, Array) and not isinstance(x, np.ndarray) else np.asarray(x, float)
    if n == 1 and x.shape[-1:] != (1,):
        x = x[..., None]
    if x.shape[-1:] != (n,) or x.size == 0:
        raise ValueError(f"`x` must be a `Grid`, or points of shape (..., {n}), not {x.shape}.")
    flat = x.reshape(-1, n)
    try:
        flat = np.asarray(flat, float)
    except TypeError:
        return flat.astype(float), x.shape[:-1]
    if not np.isfinite(flat).all():
        raise ValueError("`x` must be finite, but it holds NaN or infinity.")
    return flat, x.shape[:-1]

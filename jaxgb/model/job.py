"""What is asked of a problem: the times or the frequencies, and the windows or the points.

An observable gathers these in a `Job`, which a method turns into a plan: the job as a function of
y, with every array size fixed. The functions here check users' arguments and convert them to a
job's fields. Many also return the axes that an argument adds to the result: none for a single
value, and one for a list.
"""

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
    """The choices of a method that change its model of the wave, by name.

    Array sizes may grow when an observable is planned again, and that changes a value only within
    `tol`. A new beam width or launch would change it by the model's error. So each is chosen once,
    from the first pilots (the few values of y from which a plan is sized).
    """

    def once(self, name: str, choose: Callable[[], Any]) -> Any:
        """Return the choice `name`, and call `choose` to make it only the first time."""
        if name not in self:
            self[name] = choose()
        return self[name]


@dataclass
class Findings:
    """What the latest plan found that is said only once, by the function that the user called.

    Attributes:
        reaches_windows: False if the initial data comes near no window, at any time or pilot.
    """

    reaches_windows: bool = True


class PathList(NamedTuple):
    """Rays from sources to receivers, as they were found at `y`.

    Attributes:
        source: The index of each path's source.
        receiver: The index of each path's receiver.
        direction: The direction in which each path takes off.
        delay: Each path's travel time.
        bounces: How often each path reflects off each boundary.
        caustics: How many caustics each path passes.
        order: The index of the path that gives each result, or −1 for padding.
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
        problem: The problem's snapshot.
        eps: The small parameter ε, to which the wavelength is proportional.
        times: The instants, not negative, in any order. With `average`, this is ignored.
        average: A weight in time. The result then has one row: the weighted mean over time.
        windows: The weights ψ. The result is Q = ∫|u|²ψ dx, of shape (times, windows).
        points: In place of windows, a `Grid` or an array (count, n). The result is u, of shape
            (times, *grid.shape) or (times, count).
        derivatives: How many derivatives in y must stay accurate. Each can multiply aliasing
            and cut-off errors by 1/ε. The plan must then be differentiated so many times, forward
            and along one direction, before any other derivative is taken.
        frequencies: For sources, in place of the times. `eps` is then 1/ω for the highest.
        coherent: If not, the result at the points is the mean |u|² of rays that do not interfere.
        is_map: Whether the points came as an array with several axes, such as a grid.
        allows_source_points: Whether a point may lie on a source, as any point of a map may.
        recording: In place of frequencies. The result is the traces at the points, of shape
            (sources, points, times).
        transducers: Whether the points are the sources themselves, none of which receives its own
            signal.
        pairs: The source's index and the point's, for each result. None means every pair.
        origins: For first arrivals, the sources' positions, in place of the problem's sources.
            A survey has hundreds, and a `Source` is traced.
        paths: The rays whose delays are to be computed.
        choices: The `Choices` of the observable that plans this job.
        findings: That observable's `Findings`.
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
    findings: Findings = field(default_factory=Findings)

    @property
    def fixed(self) -> bool:
        """Whether nothing in the job is traced, so that what is made for it can be cached."""
        boundaries = self.problem.boundaries
        # A `MaterialsByRange` keeps its functions one level down, in its `half_spaces`.
        materials = [
            getattr(boundary.material, "half_spaces", boundary.material) for boundary in boundaries
        ]
        owners = [
            self.problem,
            *self.problem.waves,
            *boundaries,
            *materials,
            *self.windows,
            self.average,
        ]
        attributes = [
            attribute for owner in owners if owner is not None for attribute in vars(owner).values()
        ]
        functions = [attribute for attribute in attributes if isinstance(attribute, Snapshot)]
        functions_are_fixed = all(function.fixed for function in functions)
        return functions_are_fixed and not isinstance(self.points, jax.core.Tracer)

    @property
    def rows(self) -> int:
        """The length of the result's first axis."""
        return len(self.times or self.frequencies) or 1

    @property
    def receiver_indices(self) -> Int[np.ndarray, "sources max_receivers"]:
        """For each source, the indices of its receivers among the `points`, in ascending order.

        A row that is shorter than the longest is padded with its last entry.
        """
        source_count = len(self.problem.waves)
        point_count = len(np.asarray(self.points))
        if self.pairs is None:
            return np.tile(np.arange(point_count), (source_count, 1))
        rows = [
            np.unique(self.pairs[self.pairs[:, 0] == source, 1]) for source in range(source_count)
        ]
        max_length = max(map(len, rows))
        return np.array([np.pad(row, (0, max_length - len(row)), "edge") for row in rows])

    @property
    def omegas(self) -> Float[np.ndarray, " frequencies"]:
        """The angular frequencies."""
        return 2 * np.pi * np.array(self.frequencies)

    @property
    def last_time(self) -> float:
        """The latest time at which the field is needed."""
        return max(self.times) if self.average is None else self.average.bounds[0][1]


def snapshot_of(problem: Any, *, interpolated_normals: bool = False) -> ProblemSnapshot:
    """Check that `problem` is a `Problem`, and return its snapshot by `Problem._current`."""
    if not isinstance(problem, Problem):
        raise TypeError(f"`problem` must be a `Problem`, not {problem!r}. Try its `.problem`.")
    return problem._current(interpolated_normals=interpolated_normals)


def with_sources(problem: Any, name: str, *, coherent: bool = True) -> ProblemSnapshot:
    """Return the snapshot of a problem whose waves must be sources, and not initial data.

    Args:
        problem: The user's problem.
        name: The function or the argument that needs sources, for the error message.
        coherent: Whether the result depends on the rays' phases. If not, rays may reflect about a
            boundary's interpolated normals.
    """
    snapshot = snapshot_of(problem, interpolated_normals=not coherent)
    if not snapshot._has_sources:
        raise ValueError(
            f"`{name}` is for a problem whose `waves` are `Source`s. For initial data, use `qoi` "
            "or `field` with `time`."
        )
    return snapshot


def job_at_frequencies(
    problem: ProblemSnapshot, frequency: Any, *, coherent: bool = True
) -> tuple[Job, tuple[int, ...]]:
    """Return the job for sources at one frequency or several, and the axes that they add."""
    frequencies, axes = as_frequencies(frequency)
    eps = 1 / (2 * np.pi * max(frequencies))
    return Job(problem, eps, times=(), frequencies=frequencies, coherent=coherent), axes


def make_job(
    problem: Any, time: Any, eps: Any, frequency: Any = None
) -> tuple[Job, tuple[int, ...]]:
    """Return the checked job, and the axes that `time` or `frequency` adds to its result.

    Initial data takes `time` and `eps`, and sources take `frequency`. The caller adds the windows
    or the points.
    """
    if frequency is not None:
        if time is not None or eps is not None:
            raise TypeError(
                "`frequency` stands in place of `time` and `eps`, so give it alone. For a source's "
                "signal in time, use `traces`."
            )
        return job_at_frequencies(with_sources(problem, "frequency"), frequency)

    snapshot = snapshot_of(problem)
    if snapshot._has_sources:
        raise TypeError(
            "A `Source` needs `frequency`, in place of `time` and `eps`. For its signal in time, "
            "use `traces`."
        )
    if time is None:
        raise TypeError("Give `time`: initial data is observed at one time, or at a list of them.")
    if eps is None and len(snapshot.gridded) < len(snapshot.waves):
        raise TypeError("Give `eps`: a `Wave` oscillates as exp(i·phase/eps).")
    # The arrays of a `GriddedWave` contain their own oscillation, so for them any ε will do.
    eps = 1.0 if eps is None else positive("eps", eps)
    if isinstance(time, AbstractWindow):
        return Job(snapshot, eps, times=(), average=_as_time_average(time)), ()
    times, axes = as_times("time", time)
    return Job(snapshot, eps, times), axes


def _as_time_average(window: AbstractWindow) -> AbstractWindow:
    """Check that a window can weight an average over time, and return its snapshot."""
    if window._geometry is not None:
        raise TypeError("The span of an average over time cannot be traced. One time can be.")
    if window.dim != 1 or window.bounds[0][0] < 0:
        raise ValueError(
            "An average over time must be one-dimensional and start at or after 0, but it "
            f"covers {list(window.bounds)}. In `Bump(t0, dt)`, keep dt ≤ t0."
        )
    return window._current()


def as_times(name: str, time: Any) -> tuple[tuple[float, ...], tuple[int, ...]]:
    """Return one time or a list of them as a checked tuple, and the axes that they add."""
    is_list = (isinstance(time, Sequence) and not isinstance(time, str)) or np.ndim(time) == 1
    entries = time if is_list else [time]
    times = tuple(number(name, entry) for entry in entries)
    if not times or min(times) < 0:
        raise ValueError(
            f"`{name}` must be one time or a list of them, none negative, but it is {time!r}. "
            "To go back in time, reverse the waves' `direction`."
        )
    axes = (len(times),) if is_list else ()
    return times, axes


def as_frequencies(frequency: Any) -> tuple[tuple[float, ...], tuple[int, ...]]:
    """Return one frequency or a list of them as a checked tuple, and the axes that they add."""
    is_list = isinstance(frequency, list | tuple) or np.ndim(frequency) == 1
    entries = frequency if is_list else [frequency]
    frequencies = tuple(positive("frequency", entry) for entry in entries)
    if not frequencies:
        raise ValueError("`frequency` must be one positive number or a list of them, not empty.")
    axes = (len(frequencies),) if is_list else ()
    return frequencies, axes


def as_receivers(problem: Problem, receivers: Any) -> Float[np.ndarray, "count n"]:
    """Return one receiver, an array of them or a `Grid` as checked rows of coordinates."""
    refuse_traced(receivers=receivers)
    if isinstance(receivers, Grid):
        grid_points = receivers.points
        points = grid_points.reshape(-1, grid_points.shape[-1])
    else:
        points = np.asarray(receivers, float)
    if points.ndim == 1:
        points = points[None]
    if points.ndim != 2 or points.shape[1] != problem.dim or len(points) == 0:
        raise ValueError(
            f"`receivers` must have the shape (count, {problem.dim}), one row for each, but it has "
            f"the shape {np.shape(receivers)}."
        )
    invalid_rows = np.flatnonzero(~np.isfinite(points).all(1))
    if len(invalid_rows) > 0:
        row = invalid_rows[0]
        raise ValueError(f"`receivers` must be finite, but receiver {row} is {points[row]}.")
    return points


def at_receivers(problem: Problem, receivers: Any) -> dict[str, Any]:
    """Return a `Job`'s fields for these receivers. With None, the sources are the receivers."""
    if receivers is not None:
        return {"points": as_receivers(problem, receivers)}
    positions = [source.position for source in problem.waves]
    # A `Source` keeps plain coordinates as a tuple, and a function or a traced position as it is.
    if len(positions) < 2 or not all(isinstance(position, tuple) for position in positions):
        raise ValueError(
            "Give `receivers`. Without them the sources act as each other's receivers, which needs "
            "two or more, whose positions are plain numbers."
        )
    return {"points": np.array(positions), "transducers": True}


def as_pairs(pairs: Any, sources: int, receivers: int) -> Int[np.ndarray, "results 2"]:
    """Return checked rows of (source index, receiver index).

    Args:
        pairs: The user's rows.
        sources: The number of sources.
        receivers: The number of receivers.
    """
    refuse_traced(pairs=pairs)
    array = np.asarray(pairs)
    if array.ndim != 2 or array.shape[1] != 2 or len(array) == 0:
        raise ValueError(
            "`pairs` must have the shape (count, 2), with a row (source index, receiver index) for "
            f"each result, but it has the shape {array.shape}."
        )
    if array.dtype.kind not in "iuf" or (array != np.round(array)).any():
        raise TypeError(f"`pairs` must hold whole numbers, but its first row is {array[0]}.")
    is_out_of_range = (array < 0) | (array >= np.array([[sources, receivers]]))
    if is_out_of_range.any():
        row, column = np.argwhere(is_out_of_range)[0]
        name = "source" if column == 0 else "receiver"
        count = sources if column == 0 else receivers
        raise ValueError(
            f"Row {row} of `pairs` names {name} {array[row, column]:g}, but the {name}s are "
            f"numbered from 0 to {count - 1}."
        )
    return array.astype(int)


def as_windows(problem: Problem, window: Any) -> tuple[tuple[AbstractWindow, ...], tuple[int, ...]]:
    """Return the snapshots of one window or a list of them, and the axes that they add to Q."""
    is_list = isinstance(window, Sequence)
    windows = tuple(window) if is_list else (window,)
    if not windows or not all(isinstance(entry, AbstractWindow) for entry in windows):
        raise TypeError(
            "`window` must be a `Bump`, a `Box`, a `Window(function, support)` or a list of them, "
            f"but it is {window!r}."
        )
    for entry in windows:
        if entry.dim != problem.dim:
            raise ValueError(
                f"The window {entry!r} has dimension {entry.dim}, but the problem has dimension "
                f"{problem.dim}. Give it one coordinate for each axis."
            )
    snapshots = tuple(entry._current() for entry in windows)
    axes = (len(windows),) if is_list else ()
    return snapshots, axes


def as_points(problem: Problem, x: Any) -> tuple[Any, tuple[int, ...]]:
    """Return the points as a `Grid` or an array (count, n), and the shape that u has on them."""
    dim = problem.dim
    if isinstance(x, Grid):
        if len(x.shape) != dim:
            raise ValueError(f"The grid has dimension {len(x.shape)}, but the problem has {dim}.")
        return x, x.shape
    is_jax_array = isinstance(x, Array) and not isinstance(x, np.ndarray)
    if not is_jax_array:
        x = np.asarray(x, float)
    if dim == 1 and x.shape[-1:] != (1,):
        x = x[..., None]
    if x.shape[-1:] != (dim,) or x.size == 0:
        raise ValueError(f"`x` must be a `Grid`, or points of shape (..., {dim}), not {x.shape}.")
    result_shape = x.shape[:-1]
    points = x.reshape(-1, dim)
    try:
        points = np.asarray(points, float)
    except TypeError:
        # The points are traced, so their values cannot be checked.
        return points.astype(float), result_shape
    if not np.isfinite(points).all():
        raise ValueError("`x` must be finite, but it holds NaN or infinity.")
    return points, result_shape

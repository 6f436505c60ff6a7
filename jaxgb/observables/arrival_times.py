"""The delays of identified paths as a function of y: the forward model of acoustic tomography."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..methods.identified_paths import IdentifiedPaths
from ..model.failures import Failure
from ..model.job import Job, PathList, with_sources
from ..model.problem import Problem, ProblemSnapshot, as_y
from ..runtime.checks import concrete, warn
from ..runtime.store import Identity
from .observable import Observable, Status

if TYPE_CHECKING:
    import xarray

# A warning lists at most this many lost paths, so that it stays readable.
_MAX_LISTED_PATHS = 6
# The variables by which a dataset is recognised as one from `arrivals`.
_REQUIRED_VARIABLES = (
    "delay",
    "take_off_angle",
    "surface_bounces",
    "seabed_bounces",
    "caustics",
    "position",
)


class PathDelays(Observable):
    """The observable of `arrival_times`. A path that has ceased to exist has the delay NaN."""

    _title = "Delays of identified paths"

    @property
    def _paths(self) -> PathList:
        assert self._job.paths is not None
        return self._job.paths

    @property
    def _is_padding(self) -> np.ndarray:
        return (self._paths.order < 0).reshape(self._shape)

    def __call__(self, y: Any = ()) -> Float[Array, "..."]:
        delays = super().__call__(y)
        concrete_delays = concrete(delays)
        if concrete_delays is not None and (np.isnan(concrete_delays) & ~self._is_padding).any():
            warn(self._explain(concrete_delays))
        return delays

    def status(self, y: Any = ()) -> Status:
        delays, failure = self._evaluation()(as_y(self.problem, y))
        # Any other failure makes every delay NaN, and then says nothing about the paths.
        path_exists = ~jnp.isnan(delays) | self._is_padding | (failure != 0)
        return Status(failure | Failure.PATH.unless(path_exists))

    def _explain(self, value: np.ndarray) -> str:
        lost = np.argwhere(np.isnan(value) & ~self._is_padding).tolist()
        listing = ", ".join(str(tuple(index)) for index in lost[:_MAX_LISTED_PATHS])
        if len(lost) > _MAX_LISTED_PATHS:
            listing += f", and {len(lost) - _MAX_LISTED_PATHS:,} more"
        return f"{Failure.PATH.reason} The delay is NaN at the index {listing}."

    def _first_identity(self) -> Identity:
        description, probes = super()._first_identity()
        path_probes = {f"paths' {name}": values for name, values in self._paths._asdict().items()}
        return Identity(description, probes | path_probes)


def arrival_times(problem: Problem, arrivals: "xarray.Dataset") -> Observable:
    """Return the delays of the paths in a dataset from `arrivals`, as a function of y.

    Each path is followed from the y at which it was found, and keeps its bounces and its caustics.
    If it ceases to exist on the way, as at a caustic or a shadow's edge, its delay is NaN and a
    direct call warns. It is never swapped for another. The dataset's padding stays NaN.

    Args:
        problem: The problem for which the dataset was made. It may have gained inputs, if their
            means give the same sea.
        arrivals: The dataset, or any selection from it, such as `dataset.isel(arrival=slice(8))`.
            To leave out a path, make its `delay` NaN.

    Returns:
        A function of y whose value has the shape of the dataset's `delay`.
    """
    snapshot = with_sources(problem, "arrival_times")
    paths, points, shape = _as_paths(snapshot, arrivals)
    job = Job(snapshot, eps=1.0, times=(), points=points, paths=paths)
    return PathDelays(job, IdentifiedPaths(), shape)


def _as_paths(problem: ProblemSnapshot, arrivals: Any) -> tuple[PathList, np.ndarray, tuple]:
    """Return the dataset's paths, the positions of their receivers, and the shape of the delays."""
    variables = getattr(arrivals, "variables", ())
    missing = [name for name in _REQUIRED_VARIABLES if name not in variables]
    if missing:
        raise TypeError(
            "`arrivals` must be a dataset from `jaxgb.arrivals`, or a selection from one, but this "
            f"{type(arrivals).__name__} has no {missing}."
        )
    delay = arrivals["delay"]
    is_used = np.isfinite(delay.values).ravel()
    if not is_used.any():
        raise ValueError("`arrivals` holds no path: every `delay` is NaN.")

    def per_path(variable: Any) -> np.ndarray:
        """Return a variable of the dataset as a vector, with one entry for each path in use."""
        return variable.broadcast_like(delay).transpose(*delay.dims).values.ravel()[is_used]

    position = arrivals["position"]
    receivers = np.column_stack(
        [per_path(position.isel(axis=axis)) for axis in range(position.sizes["axis"])]
    )
    sources = per_path(arrivals.get("source_index", 0 * delay)).astype(int)
    if receivers.shape[1] != problem.dim or sources.max() >= len(problem.waves):
        raise ValueError(
            f"`arrivals` is of another problem: it has {receivers.shape[1]} dimensions and names "
            f"source {sources.max()}, but this one has {problem.dim} and {len(problem.waves)} "
            "sources. Call `arrivals` on this problem."
        )

    elevation = np.radians(per_path(arrivals["take_off_angle"]))
    horizontal = np.cos(elevation)
    vertical = np.sin(elevation)
    if problem.dim == 3:
        bearing = np.radians(per_path(arrivals["take_off_bearing"]))
        direction = [horizontal * np.cos(bearing), horizontal * np.sin(bearing), vertical]
    else:
        direction = [horizontal, vertical]
    bounces = [
        per_path(arrivals[f"{boundary.name.lower()}_bounces"]) for boundary in problem.boundaries
    ]

    y = np.atleast_1d(arrivals.attrs.get("y", np.zeros(0))).astype(float)
    if len(y) != len(problem.inputs):
        # The problem has gained inputs, whose means are taken to give the dataset's sea.
        y = np.array([distribution.mean for distribution in problem.inputs.values()], float)
    points, receiver_of_path = np.unique(receivers, axis=0, return_inverse=True)
    paths = PathList(
        y=y,
        source=sources,
        receiver=receiver_of_path.ravel(),
        direction=np.array(direction),
        delay=per_path(delay),
        bounces=np.array(bounces, int).reshape(len(bounces), len(sources)),
        caustics=per_path(arrivals["caustics"]).astype(int),
        order=np.where(is_used, np.cumsum(is_used) - 1, -1),
    )
    return paths, points, delay.shape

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

# Paths that a message names.
_MAX_NAMED = 6
_NEEDED = "delay", "take_off_angle", "surface_bounces", "seabed_bounces", "caustics", "position"


class PathDelays(Observable):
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
        known = concrete(delays)
        if known is not None and (np.isnan(known) & ~self._is_padding).any():
            warn(self._explain(known))
        return delays

    def status(self, y: Any = ()) -> Status:
        delays, failure = self._evaluation()(as_y(self.problem, y))
        are_there = ~jnp.isnan(delays) | self._is_padding | (failure != 0)
        return Status(failure | Failure.PATH.unless(are_there))

    def _explain(self, value: np.ndarray) -> str:
        places = np.argwhere(np.isnan(value) & ~self._is_padding).tolist()
        more = f", and {len(places) - _MAX_NAMED:,} more" * (len(places) > _MAX_NAMED)
        named = ", ".join(str(tuple(place)) for place in places[:_MAX_NAMED])
        return f"{Failure.PATH.reason} The delay is NaN at the index {named}{more}."

    def _first_identity(self) -> Identity:
        description, probes = super()._first_identity()
        return Identity(
            description, probes | {f"paths' {k}": v for k, v in self._paths._asdict().items()}
        )


def arrival_times(problem: Problem, arrivals: "xarray.Dataset") -> Observable:
    """The delays of the paths in a dataset from `arrivals`, as a function of y, in its shape.

    Each path is followed from the y at which it was found, and keeps its bounces and its caustics.
    If it ceases to exist on the way, as at a caustic or a shadow's edge, its delay is NaN and a
    direct call warns. It is never swapped for another. The dataset's padding stays NaN.

    Args:
        problem: That of the dataset. It may have gained inputs, if their means give the same sea.
        arrivals: The dataset, or any selection from it, such as `found.isel(arrival=slice(8))`.
            To leave out a path, make its `delay` NaN.
    """
    own = with_sources(problem, "arrival_times")
    paths, points, shape = _as_paths(own, arrivals)
    return PathDelays(Job(own, 1.0, (), points=points, paths=paths), IdentifiedPaths(), shape)


def _as_paths(problem: ProblemSnapshot, arrivals: Any) -> tuple[PathList, np.ndarray, tuple]:
    """The paths, their receivers, and the shape of the delays."""
    if missing := [name for name in _NEEDED if name not in getattr(arrivals, "variables", ())]:
        raise TypeError(
            "`arrivals` must be a dataset from `jaxgb.arrivals`, or a selection from one, but this "
            f"{type(arrivals).__name__} has no {missing}."
        )
    delay = arrivals["delay"]
    is_used = np.isfinite(delay.values).ravel()
    if not is_used.any():
        raise ValueError("`arrivals` holds no path: every `delay` is NaN.")

    def of_paths(values: Any) -> np.ndarray:
        return values.broadcast_like(delay).transpose(*delay.dims).values.ravel()[is_used]

    position = arrivals["position"]
    receivers = np.column_stack(
        [of_paths(position.isel(axis=k)) for k in range(position.sizes["axis"])]
    )
    sources = of_paths(arrivals.get("source_index", 0 * delay)).astype(int)
    if receivers.shape[1] != problem.dim or sources.max() >= len(problem.waves):
        raise ValueError(
            f"`arrivals` is of another problem: it has {receivers.shape[1]} dimensions and names "
            f"source {sources.max()}, but this one has {problem.dim} and {len(problem.waves)} "
            "sources. Call `arrivals` on this problem."
        )
    elevation = np.radians(of_paths(arrivals["take_off_angle"]))
    direction = [np.cos(elevation), np.sin(elevation)]
    if problem.dim == 3:
        bearing = np.radians(of_paths(arrivals["take_off_bearing"]))
        direction[:1] = direction[0] * np.cos(bearing), direction[0] * np.sin(bearing)
    bounces = [of_paths(arrivals[f"{wall.name.lower()}_bounces"]) for wall in problem.boundaries]

    y = np.atleast_1d(arrivals.attrs.get("y", np.zeros(0))).astype(float)
    if len(y) != len(problem.inputs):
        y = np.array([law.mean for law in problem.inputs.values()], float)
    points, receiver = np.unique(receivers, axis=0, return_inverse=True)
    paths = PathList(
        y=y,
        source=sources,
        receiver=receiver.ravel(),
        direction=np.array(direction),
        delay=of_paths(delay),
        bounces=np.array(bounces, int).reshape(len(bounces), len(sources)),
        caustics=of_paths(arrivals["caustics"]).astype(int),
        order=np.where(is_used, np.cumsum(is_used) - 1, -1),
    )
    return paths, points, delay.shape

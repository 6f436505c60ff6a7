"""What receivers measure of sources: the time of the first ray, and the signal in time."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..methods.base import Method
from ..methods.first_rays import FirstRays
from ..model.job import Job, at_receivers, with_sources
from ..model.problem import Problem
from ..model.wavelets import Ricker, as_recording
from ..pipeline.plan import Plan, Transformed
from ..runtime.checks import concrete, warn
from .defaults import FOR_SOURCES
from .observable import Observable

_MOST_NAMED = 8


def unreached(missing: Bool[np.ndarray, "sources receivers"]) -> str:
    pairs = np.argwhere(missing)
    names = [f"receiver {r} from source {s}" for s, r in pairs[:_MOST_NAMED]]
    more = f", and {len(pairs) - _MOST_NAMED:,} more" * (len(pairs) > _MOST_NAMED)
    return (
        f"No ray reaches {', '.join(names)}{more}. Such a receiver lies in a shadow, and its time "
        "is NaN. Leave it out, or use `traces` with `FullWave()`."
    )


class TravelTimes(Observable):
    """It says which receivers no ray reaches."""

    _title = "Travel times of the first rays"

    def __call__(self, y: Any = ()) -> Float[Array, "sources receivers"]:
        times = super().__call__(y)
        if (known := concrete(times)) is not None and np.isnan(known).any():
            warn(self._explain(known))
        return times

    def _explain(self, value: np.ndarray) -> str:
        return unreached(np.isnan(value))


def travel_times(
    problem: Problem, receivers: Float[ArrayLike, "count n"] | None = None
) -> Observable:
    """The time of the first ray, as a function of y, of the shape (sources, receivers).

    Where no ray arrives the time is NaN, and a direct call warns and names the receiver.

    Args:
        problem: The medium, the sources and the inputs.
        receivers: One position in each row. By default the sources themselves, as in a ring of
            transducers. The time from each to itself is then 0.
    """
    own, targets = with_sources(problem, "travel_times"), at_receivers(problem, receivers)
    job = Job(own, 1.0, (), **targets)
    return TravelTimes(job, FirstRays(), (len(own.waves), len(targets["points"])))


def _muted(y: Float[Array, " N"], traces: Float[Array, "sources sources times"]) -> Array:
    """Each transducer's trace of itself is zero."""
    return jnp.where(np.eye(len(traces), dtype=bool)[..., None], 0, traces)


class Traces(Observable):
    _title = "Traces"
    _roughness = "A pulse that moves by a period over the inputs' range is rough in y."

    def _make_plan(self, ys: np.ndarray, slack: float) -> Plan:
        plan = super()._make_plan(ys, slack)
        return Transformed(plan, _muted) if self._job.transducers else plan


def traces(
    problem: Problem,
    receivers: Float[ArrayLike, "count n"] | None = None,
    *,
    wavelet: Ricker | Float[ArrayLike, " times"],
    times: Float[ArrayLike, " times"],
    method: Method = FOR_SOURCES,
) -> Observable:
    """The real u of Δu − u_tt/c² = −wavelet(t)·δ, as a function of y: (sources, receivers, times).

    Args:
        problem: The medium, the sources and the inputs.
        receivers: One position in each row. By default the sources themselves, as in a ring of
            transducers. Each is then muted while it sends: its own trace is 0.
        wavelet: A `Ricker`, or samples at `times`, which must then be even.
        times: When u is recorded.
        method: `FrozenBeams()`, the default; or `FullWave()`, which is a solve for each frequency.
    """
    own, recording = with_sources(problem, "traces"), as_recording(wavelet, times)
    targets, eps = at_receivers(problem, receivers), 1 / (2 * np.pi * recording.band()[0][-1])
    job = Job(own, eps, (), recording=recording, **targets)
    return Traces(job, method, (len(own.waves), len(targets["points"]), len(recording.times)))

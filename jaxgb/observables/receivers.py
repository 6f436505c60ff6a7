"""What receivers measure of sources: the first arrival, and the signal in time."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..methods.base import Method
from ..methods.first_rays import FirstRays
from ..model.job import Job, as_pairs, at_receivers, with_sources
from ..model.problem import Problem
from ..model.wavelets import Ricker, as_recording
from ..pipeline.plan import Plan, Transformed
from ..pipeline.traces import SourceTraces
from ..runtime.pytrees import Module
from .advice import advised
from .defaults import FOR_SOURCES
from .observable import Observable


class TravelTimes(Observable):
    _title = "Travel times of the first arrivals"


def _listed(problem: Problem, targets: dict[str, Any], pairs: Any) -> tuple[Any, tuple[int, ...]]:
    """The checked `pairs`, and the axes of the results for them."""
    counts = len(problem.waves), len(targets["points"])
    return (None, counts) if pairs is None else (pairs := as_pairs(pairs, *counts), (len(pairs),))


def travel_times(
    problem: Problem,
    receivers: Float[ArrayLike, "count n"] | None = None,
    *,
    pairs: Int[ArrayLike, "results 2"] | None = None,
    tol: float | None = None,
) -> Observable:
    """The time of the first arrival, as a function of y, of the shape (sources, receivers).

    That is the least time of any path within the boundaries, so it exists in a shadow too. A
    receiver on a source has the time 0.

    Args:
        problem: The medium, the sources and the inputs.
        receivers: One position in each row. By default the sources themselves, as in a ring of
            transducers.
        pairs: A row (source index, receiver index) for each result, whose shape is then
            (results,). Only these cost anything, and a pair may repeat.
        tol: The bound on each time's estimated relative error: by default 1e-4, or 1e-3 in
            float32. In a smooth medium the times are a thousand times closer.
    """
    own, targets = with_sources(problem, "travel_times"), at_receivers(problem, receivers)
    listed, shape = _listed(problem, targets, pairs)
    return TravelTimes(Job(own, 1.0, (), pairs=listed, **targets), FirstRays(tol), shape)


class _Listed(Module):
    """The wanted traces, from those of each source. A transducer's trace of itself is zero."""

    sources: Int[np.ndarray, "*results"]
    places: Int[np.ndarray, "*results"]
    is_muted: Bool[np.ndarray, "*results"]

    def __call__(self, y: Array, traces: Float[Array, "sources places times"]) -> Array:
        return jnp.where(self.is_muted[..., None], 0, traces[self.sources, self.places])


class Traces(Observable):
    _title = "Traces"
    _roughness = "A pulse that moves by a period over the inputs' range is rough in y."

    def _make_plan(self, ys: np.ndarray, slack: float) -> Plan:
        job, plan = self._job, super()._make_plan(ys, slack)
        if job.pairs is None and not job.transducers:
            return plan
        sources, receivers = np.indices(self._shape[:2]) if job.pairs is None else job.pairs.T
        places = receivers
        # A direct solve serves all the receivers at once, and beams only the listed ones.
        if isinstance(plan, SourceTraces) and job.pairs is not None:
            places = (job.listened[sources] == receivers[:, None]).argmax(1)
        return Transformed(plan, _Listed(sources, places, job.transducers & (sources == receivers)))


def _without_unlisted(job: Job, pairs: Int[np.ndarray, "results 2"]) -> Job:
    """Only the sources and the receivers that some pair names."""
    sources, source_of = np.unique(pairs[:, 0], return_inverse=True)
    # A transducer keeps one number as a source and as a receiver.
    first = sources if job.transducers else sources[:0]
    receivers = np.r_[first, np.setdiff1d(pairs[:, 1], first)]
    receiver_of = np.argsort(receivers)[np.searchsorted(np.sort(receivers), pairs[:, 1])]
    return dataclasses.replace(
        job,
        problem=dataclasses.replace(
            job.problem, waves=tuple(job.problem.waves[k] for k in sources)
        ),
        points=np.asarray(job.points)[receivers],
        pairs=np.column_stack([source_of, receiver_of]),
    )


def traces(
    problem: Problem,
    receivers: Float[ArrayLike, "count n"] | None = None,
    *,
    wavelet: Ricker | Float[ArrayLike, " times"],
    times: Float[ArrayLike, " times"],
    method: Method = FOR_SOURCES,
    pairs: Int[ArrayLike, "results 2"] | None = None,
) -> Observable:
    """The real u of Δu − u_tt/c² = −wavelet(t)·δ, as a function of y: (sources, receivers, times).

    Args:
        problem: The medium, the sources and the inputs.
        receivers: One position in each row. By default the sources themselves, as in a ring of
            transducers. Each is then muted while it sends: its own trace is 0.
        wavelet: A `Ricker`, or samples at `times`, which must then be even.
        times: When u is recorded.
        method: `FrozenBeams()`, the default; or `FullWave()` or `Parabolic()`, which solve once
            for each frequency.
        pairs: A row (source index, receiver index) for each trace. The shape is then
            (results, times).
    """
    own, recording = with_sources(problem, "traces"), as_recording(wavelet, times)
    targets, eps = at_receivers(problem, receivers), 1 / (2 * np.pi * recording.band()[0][-1])
    job = Job(own, eps, (), recording=recording, **targets)
    listed, shape = _listed(problem, targets, pairs)
    job = job if listed is None else _without_unlisted(job, listed)
    return advised(Traces(job, method, (*shape, len(recording.times))))

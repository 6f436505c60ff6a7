"""What receivers measure of sources: the time of the first arrival, and the signal in time.

Both `travel_times` and `traces` give a result for every source and receiver, or only for listed
`pairs` of them. Without receivers the sources are *transducers*, which both send and receive.

A plan is the computation as a function of y, with every array size fixed.
"""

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
from ..model.windows import Grid
from ..pipeline.plan import Plan, Transformed
from ..pipeline.traces import SourceTraces
from ..runtime.checks import warn
from ..runtime.pytrees import Module
from .advice import advised
from .defaults import FOR_SOURCES
from .dry_receivers import describe_dry_receivers
from .observable import Observable


class TravelTimes(Observable):
    """The observable of `travel_times`."""

    _title = "Travel times of the first arrivals"


def _pairs_and_shape(
    problem: Problem, points: np.ndarray, pairs: Any
) -> tuple[Int[np.ndarray, "results 2"] | None, tuple[int, ...]]:
    """Return the checked `pairs`, and the shape of an array with one result for each."""
    num_sources = len(problem.waves)
    num_receivers = len(points)
    if pairs is None:
        return None, (num_sources, num_receivers)
    checked_pairs = as_pairs(pairs, num_sources, num_receivers)
    return checked_pairs, (len(checked_pairs),)


def travel_times(
    problem: Problem,
    receivers: Float[ArrayLike, "count n"] | None = None,
    *,
    pairs: Int[ArrayLike, "results 2"] | None = None,
    tol: float | None = None,
) -> Observable:
    """Return the time of the first arrival at each receiver, as a function of y.

    That is the minimum time of any path within the boundaries, so it exists in a shadow too. A
    receiver on a source has the time 0.

    Args:
        problem: The medium, the sources and the inputs.
        receivers: One position in each row. By default the sources themselves, as in a ring of
            transducers.
        pairs: A row (source index, receiver index) for each result, whose shape is then
            (results,). Only these cost anything, and a pair may repeat.
        tol: The bound on each time's estimated relative error: by default 1e-4, or 1e-3 in
            float32. In a smooth medium the times are a thousand times closer.

    Returns:
        A function of y whose value has the shape (sources, receivers), or (results,) with `pairs`.
    """
    snapshot = with_sources(problem, "travel_times")
    receiver_fields = at_receivers(problem, receivers)
    checked_pairs, shape = _pairs_and_shape(problem, receiver_fields["points"], pairs)
    job = Job(snapshot, eps=1.0, times=(), pairs=checked_pairs, **receiver_fields)
    return TravelTimes(job, FirstRays(tol), shape)


class _TraceSelection(Module):
    """Picks the requested traces out of those that a plan computes for each source.

    Attributes:
        sources: The source of each result.
        columns: The index of each result among the traces of its source.
        is_muted: Whether the result is a transducer's trace of itself, which is set to zero.
    """

    sources: Int[np.ndarray, "*results"]
    columns: Int[np.ndarray, "*results"]
    is_muted: Bool[np.ndarray, "*results"]

    def __call__(self, y: Array, traces: Float[Array, "sources columns times"]) -> Array:
        return jnp.where(self.is_muted[..., None], 0, traces[self.sources, self.columns])


class Traces(Observable):
    """The observable of `traces`."""

    _title = "Traces"
    _roughness = "A pulse that moves by a period over the inputs' range is rough in y."

    def _make_plan(self, ys: np.ndarray, safety_factor: float) -> Plan:
        job = self._job
        plan = super()._make_plan(ys, safety_factor)
        if job.pairs is None and not job.transducers:
            return plan
        sources, receivers = np.indices(self._shape[:2]) if job.pairs is None else job.pairs.T
        columns = receivers
        # A direct solver computes all the receivers at once. Beams compute only those that are
        # paired with each source, in the order of `job.receiver_indices`.
        if isinstance(plan, SourceTraces) and job.pairs is not None:
            columns = (job.receiver_indices[sources] == receivers[:, None]).argmax(1)
        is_muted = job.transducers & (sources == receivers)
        return Transformed(plan, _TraceSelection(sources, columns, is_muted))


def _restricted_to_pairs(job: Job, pairs: Int[np.ndarray, "results 2"]) -> Job:
    """Return the job with only the sources and the receivers that some pair names, renumbered."""
    sources, source_of_pair = np.unique(pairs[:, 0], return_inverse=True)
    # A transducer must have the same index as a source and as a receiver, so those come first.
    transducers = sources if job.transducers else sources[:0]
    receivers = np.r_[transducers, np.setdiff1d(pairs[:, 1], transducers)]
    sorted_index_of_pair = np.searchsorted(np.sort(receivers), pairs[:, 1])
    receiver_of_pair = np.argsort(receivers)[sorted_index_of_pair]
    waves = tuple(job.problem.waves[source] for source in sources)
    return dataclasses.replace(
        job,
        problem=dataclasses.replace(job.problem, waves=waves),
        points=np.asarray(job.points)[receivers],
        pairs=np.column_stack([source_of_pair, receiver_of_pair]),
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
    """Return the signal at each receiver, as a function of y.

    The signal is the real u that solves Δu − u_tt/c² = −wavelet(t)·δ, for each source by itself.

    Args:
        problem: The medium, the sources and the inputs.
        receivers: One position in each row. By default the sources themselves, as in a ring of
            transducers. Each is then muted while it sends: its own trace is 0.
        wavelet: A `Ricker`, or samples at `times`, which must then be evenly spaced.
        times: When u is recorded.
        method: `FrozenBeams()`, the default; or `FullWave()` or `Parabolic()`, which solve once
            for each frequency.
        pairs: A row (source index, receiver index) for each trace. By default, every pair.

    Returns:
        A function of y whose value has the shape (sources, receivers, times), or (results, times)
        with `pairs`.
    """
    snapshot = with_sources(problem, "traces")
    recording = as_recording(wavelet, times)
    receiver_fields = at_receivers(problem, receivers)
    # ε is 1/ω at the highest frequency of the wavelet's band.
    frequencies, _ = recording.band()
    eps = 1 / (2 * np.pi * frequencies[-1])
    job = Job(snapshot, eps=eps, times=(), recording=recording, **receiver_fields)
    checked_pairs, shape = _pairs_and_shape(problem, receiver_fields["points"], pairs)
    if checked_pairs is not None:
        job = _restricted_to_pairs(job, checked_pairs)
    observable = Traces(job, method, (*shape, len(recording.times)))
    # A grid is a map, which may cover the seabed on purpose.
    if not isinstance(receivers, Grid):
        message = describe_dry_receivers(
            snapshot,
            receiver_fields["points"],
            observable._pilots,
            consequence="its trace is zero",
            indices=None if checked_pairs is None else np.unique(checked_pairs[:, 1]),
        )
        if message:
            warn(message)
    return advised(observable)

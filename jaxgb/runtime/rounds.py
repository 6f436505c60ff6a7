"""Dividing a batch of points into short rounds, and each round among the processes.

Between rounds the caller saves the new values and moves the progress bar, and Python can respond
to Ctrl-C.
"""

import contextlib
import time
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Inexact, Int

from . import processes
from .progress import waiting
from .runner import Runner

# Rounds are sized to last about this long, so that an interrupted run loses little work.
_ROUND_SECONDS = 0.25
# A round is at most this many times the size of the last, since a short timing is unreliable.
_MAX_ROUND_GROWTH = 8
# The next round's size is divided by the measured time, which a coarse clock may give as zero.
_MIN_SECONDS = 1e-6


class Round(NamedTuple):
    """The results of one round, which are the same on every process.

    Attributes:
        rows: The part of the batch that was evaluated.
        values: The values at those points.
        status: The status at each point, which is 0 on success.
        seconds: The time that the slowest process took.
    """

    rows: slice
    values: Inexact[np.ndarray, "rows ..."]
    status: Int[np.ndarray, " rows"]
    seconds: float


def evaluate_in_rounds(runner: Runner, points: Float[np.ndarray, "count N"]) -> Iterator[Round]:
    """Yield the results for consecutive slices of `points`. Every process must call this."""
    # A process's step is the number of points that keep all its hardware busy.
    steps = np.array([step for (step,) in processes.gather(runner.step)])
    total_step = steps.sum()
    rank = jax.process_index()
    start = 0
    steps_per_round = 1
    while start < len(points):
        size = min(steps_per_round * total_step, len(points) - start)
        # Each process takes a part of the round in proportion to its step.
        edges = start + np.cumsum([0, *steps]) * size // total_step
        start_time = time.perf_counter()
        # After the first round, the progress bar shows what is happening.
        with contextlib.nullcontext() if start else waiting("Evaluating the first points"):
            local_values, local_status = runner(points[edges[rank] : edges[rank + 1]])
        local_seconds = time.perf_counter() - start_time

        by_process = processes.gather(local_values, local_status, local_seconds)
        values, status, durations = zip(*by_process, strict=True)
        seconds = max(float(np.max(durations)), _MIN_SECONDS)
        yield Round(
            rows=slice(start, start + size),
            values=np.concatenate(values),
            status=np.concatenate(status),
            seconds=seconds,
        )

        start += size
        target_steps = steps_per_round * _ROUND_SECONDS / seconds
        steps_per_round = int(np.clip(target_steps, 1, _MAX_ROUND_GROWTH * steps_per_round))

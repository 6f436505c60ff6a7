"""Timing that the benchmarks share. Compare figures within one run only: machines are noisy."""

import resource
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxgb as gb

IMAGES = Path(__file__).parents[1] / "docs" / "images"
LENS_Y = (0.4, 0.75, 1.0)


class Timing(NamedTuple):
    """`first` includes compilation; `warm` is the least of the later calls."""

    result: Any
    first: float
    warm: float


def timed(work: Callable[[], Any], repeats: int = 3) -> Timing:
    seconds = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(work())
        seconds.append(time.perf_counter() - start)
    return Timing(result, seconds[0], min(seconds[1:], default=seconds[0]))


def in_turns(works: Sequence[Callable[[], Any]], rounds: int = 9) -> list[float]:
    """The median warm time of each work. Taking turns makes a busy moment slow them all alike."""
    seconds = [[timed(work, 0).first for work in works] for _ in range(1 + rounds)]
    return np.median(seconds[1:], 0).tolist()


def with_range(ratios: Sequence[float]) -> str:
    """The median of several runs' ratios, and their range."""
    # Through a float, 1250 is not printed as 1.25e+03.
    median, low, high = (float(f"{f(ratios):.3g}") for f in (np.median, np.min, np.max))
    return f"{median:g} ({low:g}–{high:g})"


def peak_bytes() -> float:
    """The most that this process has held: on the device if that is known, else on the host."""
    host = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    host *= 1 if sys.platform == "darwin" else 1024
    return (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", host)


def observe(case, frequency: float, method):
    return gb.qoi(case.problem, case.window, time=case.time, eps=1 / frequency, method=method)

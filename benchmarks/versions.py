"""Warm times of the paper's examples, against other versions of jaxgb.

    python benchmarks/versions.py FOLDER [FOLDER ...] [--examples NAME ...]

Each FOLDER holds a version, from `pip install --no-deps --target FOLDER`. Every version runs in a
process of its own, and they take turns, so that a busy moment slows them all alike. A figure is how
many times faster this version is than the fastest of the others, with its range over five runs.
"""

import argparse
import functools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from common import LENS_Y, observe, timed, with_range

import jaxgb as gb

EXAMPLES = "constant_1d", "variable_1d", "caustic_2d", "two_pulses", "lens"
RUNS = 5
# A run takes turns this often, and each turn repeats a job for this many seconds.
TURNS, TURN_SECONDS = 3, 0.06
BATCH_POINTS = 32


@functools.cache
def jobs_of(example: str, method: str, frequency: str) -> dict:
    case = getattr(gb.examples, example)()
    Q = observe(case, float(frequency), getattr(gb, method)())
    inputs = case.problem.inputs.values()
    fractions = np.random.default_rng(0).uniform(0.05, 0.95, (len(inputs), BATCH_POINTS))
    ys = np.stack([each.quantile(p) for each, p in zip(inputs, fractions, strict=True)], 1)
    y = jnp.array(LENS_Y if example == "lens" else [each.quantile(0.4) for each in inputs])
    gradient = jax.value_and_grad(Q)
    return {
        "value": lambda: Q(y),
        "batch": lambda: Q.batch(ys, progress=False),
        "gradient": lambda: gradient(y),
    }


def serve() -> None:
    """Answer each line of the input, which names a job, with its median time."""
    for line in sys.stdin:
        *case, job = line.split()
        work, seconds = jobs_of(*case)[job], []
        while sum(seconds) < TURN_SECONDS:
            seconds.append(timed(work, 0).first)
        print(np.median(seconds), flush=True)


def start(folder: str | None) -> subprocess.Popen:
    environment = os.environ | {"PYTHONPATH": folder} if folder else None
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, __file__], env=environment, text=True, **pipes)


def in_turns(requests: list[tuple[subprocess.Popen, str]]) -> np.ndarray:
    """The seconds of each request in each run."""

    def turn() -> list[float]:
        seconds = []
        for version, job in requests:
            print(job, file=version.stdin, flush=True)
            seconds.append(float(version.stdout.readline()))
        return seconds

    turn()
    return np.array([np.median([turn() for _ in range(TURNS)], 0) for _ in range(RUNS)])


def compare(folders: list[str], examples: list[str]) -> None:
    versions = [start(folder) for folder in (None, *folders)]

    def report(job: str) -> None:
        seconds = in_turns([(version, job) for version in versions])
        milliseconds = ", ".join(f"{1e3 * each:.3g}" for each in np.median(seconds, 0))
        ratios = seconds[:, 1:].min(1) / seconds[:, 0]
        print(f"{job:36} {with_range(ratios):20} ms: {milliseconds}", flush=True)

    for method in "Beams", "FrozenBeams":
        for example in examples:
            report(f"{example} {method} 80 value")
            report(f"{example} {method} 80 batch")
        if "lens" in examples:
            report(lens := f"lens {method} 160 value")
            seconds = in_turns([(versions[0], lens), (versions[0], f"lens {method} 160 gradient")])
            print(f"  its gradient costs {with_range(seconds[:, 1] / seconds[:, 0])} values")
    for version in versions:
        version.communicate()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*")
    parser.add_argument("--examples", nargs="+", default=EXAMPLES)
    arguments = parser.parse_args()
    compare(arguments.folders, arguments.examples) if arguments.folders else serve()

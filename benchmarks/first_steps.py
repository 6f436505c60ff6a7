"""The seconds that a newcomer waits, in new processes with no compilation cache.

    python benchmarks/first_steps.py [FOLDER] [RUNS]

FOLDER holds another version, from `pip install --no-deps --target FOLDER`. The two then take turns,
and each step's ratio is given with its range over the runs.
"""

import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from common import timed

import jaxgb as gb


def steps(name: str) -> dict[str, float]:
    method, lens, y = getattr(gb, name)(), gb.examples.lens(), jnp.array([0.33, 0.7, 0.85])
    grid, picture = gb.SparseGrid(lens.problem.inputs, 3), gb.Grid([(0, 2), (-1, 1)], 256)

    def observe(window=lens.window, eps=1 / 160):
        return gb.qoi(lens.problem, window, time=lens.time, eps=eps, method=method)

    def field(y):
        return gb.field(lens.problem, y, picture, time=lens.time, eps=1 / 160, method=method)

    made, nearby = timed(observe, 0), (0.95 * y, 1.05 * y)
    Q, seconds = made.result, {"qoi": made.first}
    works = {
        "first value": lambda: Q(y),
        "gradient": lambda: jax.grad(Q)(y),
        "69 points": lambda: gb.collocate(Q, grid, progress=False).mean,
        "another ε": lambda: observe(eps=1 / 150)(y),
        "another window": lambda: observe(gb.Bump((0.95, 0.05), 1))(y),
        "field": lambda: field(y),
        "field at two more y": lambda: [field(other) for other in nearby],
    }
    seconds |= {step: timed(work, 0).first for step, work in works.items()}
    seconds["all of those"] = sum(seconds.values())
    seconds["warm value"] = float(np.median([timed(lambda: Q(y), 0).first for _ in range(25)]))
    seconds["warm batch"] = timed(lambda: Q.batch(grid.points, progress=False), 0).first
    if name == "FrozenBeams":
        seconds["first Hessian"] = timed(lambda: jax.hessian(Q)(y), 0).first
    return seconds


def in_new_process(name: str, folder: str | None) -> dict[str, float]:
    environment = os.environ | {"PYTHONPATH": folder} if folder else None
    command = [sys.executable, __file__, "--steps", name]
    return json.loads(subprocess.check_output(command, env=environment))


def compare(folder: str | None = None, runs: str = "3") -> None:
    for name in ("Beams", "FrozenBeams"):
        versions = [None, folder] if folder else [None]
        found = [[in_new_process(name, each) for each in versions] for _ in range(int(runs))]
        print(f"{name}: seconds" + ", and times faster than the other version" * bool(folder))
        for step in found[0][0]:
            seconds = np.array([[version[step] for version in run] for run in found])
            ratios = seconds[:, -1] / seconds[:, 0]
            versus = f"{np.median(ratios):7.1f} ({ratios.min():.1f} to {ratios.max():.1f})"
            print(f"  {step:20} {np.median(seconds[:, 0]):7.3f}", versus * bool(folder), flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    if sys.argv[1:2] == ["--steps"]:
        print(json.dumps(steps(sys.argv[2])))
    else:
        compare(*sys.argv[1:])

"""The seconds that a newcomer waits, in new processes with no compilation cache.

    python benchmarks/first_steps.py [FOLDER] [RUNS] [NAME ...]
    python benchmarks/first_steps.py memory

FOLDER holds another version, from `pip install --no-deps --target FOLDER`. The two then take turns,
and each step's ratio is given with its range over the runs. A FOLDER of "-" is none. The NAMEs are
those of `STUDIES`.
"""

import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import psutil
from common import timed

import jaxgb as gb


def lens_steps(name: str) -> dict[str, float]:
    method, lens, y = getattr(gb, name)(), gb.examples.lens(), jnp.array([0.33, 0.7, 0.85])
    grid, picture = gb.SparseGrid(lens.problem.inputs, 3), gb.Grid([(0, 2), (-1, 1)], 256)

    def of_lens(window=lens.window, eps=1 / 160):
        return gb.qoi(lens.problem, window, time=lens.time, eps=eps, method=method)

    def field(y):
        return gb.field(lens.problem, y, picture, time=lens.time, eps=1 / 160, method=method)

    made, nearby = timed(of_lens, 0), (0.95 * y, 1.05 * y)
    Q, seconds = made.result, {"qoi": made.first}
    works = {
        "first value": lambda: Q(y),
        "gradient": lambda: jax.grad(Q)(y),
        "69 points": lambda: gb.collocate(Q, grid, progress=False).mean,
        "another ε": lambda: of_lens(eps=1 / 150)(y),
        "another window": lambda: of_lens(gb.Bump((0.95, 0.05), 1))(y),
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


def sea(other: bool, warms: bool) -> tuple[gb.Problem, float]:
    """The README's, or one with another source, cast, bed and frequency. y may warm its surface."""
    profile = gb.Profile([0, 20, 50, 120], [1515, 1512, 1502, 1498])
    depth, bed, material, frequency = 40, ([0, 2000], [100, 60]), (1.8, 0.8), 500
    if other:
        profile = gb.Profile([0, 15, 40, 70, 125], [1519, 1514, 1503, 1499, 1497])
        depth, bed, material, frequency = 33, ([0, 900, 2000], [110, 95, 70]), (1.7, 0.6), 620

    def speed(x, y):
        return profile(x[1]) + ((y[0] - 1600) / 30 * jnp.exp(-x[1] / 20) if warms else 0)

    walls = [gb.Surface(), gb.Seabed(bed, gb.HalfSpace(lambda y: y[0], *material))]
    source, inputs = gb.Source((0, depth)), [gb.Uniform(1580, 1650)]
    return gb.Problem(speed, source, inputs, boundaries=walls, geometry="cylindrical"), frequency


def map_steps() -> dict[str, float]:
    def draw(other: bool = False, y: float = 1600):
        (problem, frequency), grid = sea(other, False), gb.Grid([(0, 2000), (0, 105)], (501, 211))
        return gb.transmission_loss(problem, [y], grid, frequency=frequency)

    works = {
        "the first map": draw,
        "the same again": draw,
        "at another y": lambda: draw(y=1630),
        "in another sea": lambda: draw(other=True),
    }
    return {step: timed(work, 0).first for step, work in works.items()}


def loss_steps(warms: bool) -> dict[str, float]:
    hydrophones, y = [(r, z) for r in (800, 1500) for z in range(10, 60, 10)], jnp.array([1600.0])
    made = []

    def study(other: bool):
        problem, frequency = sea(other, warms)
        made.append(loss := gb.receiver_loss(problem, hydrophones, frequency=frequency))
        return loss(y), jax.jacfwd(loss)(y)

    return {
        "the first loss and its Jacobian": timed(lambda: study(False), 0).first,
        "those in another sea": timed(lambda: study(True), 0).first,
        "a warm value": timed(lambda: made[0](y)).warm,
        "a warm Jacobian": timed(lambda: jax.jacfwd(made[0])(y)).warm,
    }


STUDIES = {
    "Beams": lambda: lens_steps("Beams"),
    "FrozenBeams": lambda: lens_steps("FrozenBeams"),
    "map": map_steps,
    "loss": lambda: loss_steps(warms=False),
    "warming": lambda: loss_steps(warms=True),
}


def memory(count: int = 200) -> None:
    """The process's memory over maps of so many random seas."""
    random, grid = np.random.default_rng(0), gb.Grid([(0, 300), (0, 80)], (101, 41))
    for k in range(1, count + 1):
        depths = np.linspace(0, 100, random.integers(3, 9))
        profile = gb.Profile(depths, 1510 - np.cumsum(random.uniform(0, 1, len(depths))))
        sand = gb.HalfSpace(random.uniform(1560, 1650), 1.5, 0.8)
        walls = [gb.Surface(), gb.Seabed(([0, 300], [80, random.uniform(70, 79)]), sand)]
        source = gb.Source((0, random.uniform(20, 50)))
        problem = gb.Problem(lambda x, y, c=profile: c(x[1]), source, boundaries=walls)
        gb.transmission_loss(problem, (), grid, frequency=random.uniform(250, 400))
        if k % (count // 10) == 0:
            print(f"after {k} seas: {psutil.Process().memory_info().rss / 1e6:.0f} MB", flush=True)


def in_new_process(name: str, folder: str | None) -> dict[str, float]:
    environment = os.environ | {"PYTHONPATH": folder} if folder else None
    command = [sys.executable, __file__, "--steps", name]
    return json.loads(subprocess.check_output(command, env=environment))


def compare(folder: str | None = None, runs: str = "3", *names: str) -> None:
    folder = None if folder == "-" else folder
    for name in names or STUDIES:
        versions = [None, folder] if folder else [None]
        found = [[in_new_process(name, each) for each in versions] for _ in range(int(runs))]
        print(f"{name}: seconds" + ", and times faster than the other version" * bool(folder))
        for step in found[0][0]:
            seconds = np.array([[version[step] for version in run] for run in found])
            ratios = seconds[:, -1] / seconds[:, 0]
            versus = f"{np.median(ratios):7.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
            print(f"  {step:32} {np.median(seconds[:, 0]):8.4f}", versus * bool(folder), flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    if sys.argv[1:2] == ["--steps"]:
        print(json.dumps(STUDIES[sys.argv[2]]()))
    elif sys.argv[1:] == ["memory"]:
        memory()
    else:
        compare(*sys.argv[1:])

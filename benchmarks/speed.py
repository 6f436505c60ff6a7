"""The speed of Q and its derivatives, against beamax and against itself, and their memory.

    python benchmarks/speed.py [memory] [methods] [peer] [scaling] [derivatives]

With no name, all parts run, and the output is a whole report for the hardware at hand. On a GPU,
memory is the device's. The comparison with beamax is left out unless that is installed.
"""

import functools
import importlib.metadata
import importlib.util
import multiprocessing
import os
import platform
import sys
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import IMAGES, LENS_Y, in_turns, observe, peak_bytes, timed, with_range

import jaxgb as gb
from jaxgb.runtime.devices import chunk_size, describe
from jaxgb.runtime.memory import device_memory

jax.config.update("jax_enable_x64", True)
PAPER = gb.Beams(spacing=1)


@functools.cache
def lens(frequency: int, method=PAPER):
    return observe(gb.examples.lens(), frequency, method)


def warm(*functions) -> list[float]:
    return in_turns([functools.partial(f, jnp.array(LENS_Y)) for f in functions], 25)


def machine() -> None:
    names = "jaxgb-waves", "jax", "jaxlib", "diffrax", "equinox", "numpy"
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in names)
    print(f"{describe()}, with {device_memory() / 1e9:.0f} GB a device")
    print(f"{jax.devices()[0].client.platform_version}; {os.cpu_count()} host cores")
    print(f"{platform.platform()}, Python {platform.python_version()}, {versions}")
    settings = [f"{k}={v}" for k, v in os.environ.items() if k.startswith(("JAX_", "XLA_"))]
    print("settings:", " ".join(settings) or "none")


def methods() -> None:
    """Every method's seconds on the lens at ε = 1/160, and its distance from float64's value."""
    case = gb.examples.lens()
    points = gb.SparseGrid(case.problem.inputs, 3).points
    print(
        "method       type     first  warm    gradient  a batch's one  at once  MB est./XLA  error"
    )
    for method in gb.Beams(), gb.FrozenBeams(), gb.Rays(), gb.FullWave():
        values = []
        for double in True, False:
            jax.config.update("jax_enable_x64", double)
            y, made = jnp.array(LENS_Y), timed(functools.partial(observe, case, 160, method), 0)
            Q = made.result
            value, gradient = (timed(functools.partial(f, y)) for f in (Q, jax.grad(Q)))
            # A CPU would take many minutes over the direct solves of the whole grid.
            few = method == gb.FullWave() and jax.default_backend() == "cpu"
            ys = points[:2] if few else points
            batch = timed(functools.partial(Q.batch, ys, progress=False), 1)
            values.append(float(value.result))
            xla = jax.jit(Q).lower(y).compile().memory_analysis().temp_size_in_bytes
            print(
                f"{type(method).__name__:12} {y.dtype} {made.first + value.first:6.1f} "
                f"{value.warm:7.4f} {gradient.warm:8.4f} {batch.warm / len(ys):11.4f} "
                f"{chunk_size(Q._memory(), len(ys) / jax.device_count()):10} "
                f"{Q._memory() / 1e6:8.0f}/{xla / 1e6:<5.0f} {abs(values[-1] / values[0] - 1):.0e}",
                flush=True,
            )
    jax.config.update("jax_enable_x64", True)


def peer() -> None:
    if importlib.util.find_spec("beamax") is None:
        print('beamax is not installed: `pip install ".[benchmarks]"` adds it')
        return
    from peer_beamax import lens_q

    y, ours, theirs = jnp.array(LENS_Y), {}, {}
    for frequency in (40, 80, 160):
        ours[frequency] = timed(lambda f=frequency: lens(f)(y), 15)
        beamax = functools.partial(lens_q(1 / frequency), y)
        theirs[frequency] = timed(beamax, 1)
        a, b = ours[frequency], theirs[frequency]
        ratios = [
            timed(beamax, 0).first / timed(lambda f=frequency: lens(f)(y), 15).warm
            for _ in range(3)
        ]
        print(
            f"1/{frequency}: jaxgb {1e3 * a.warm:.1f} ms (first {a.first:.1f} s), beamax "
            f"{b.warm:.2f} s (first {b.first:.1f} s): {with_range(ratios)} times faster, and "
            f"equal to {abs(a.result / b.result - 1):.0e}"
        )
    for frequency in (40, 160):
        ratio = ours[frequency].first / theirs[40].warm
        print(f"from qoi to the first value at 1/{frequency}: {ratio:.1f} beamax calls at 1/40")
    frequencies = 40, 80, 160, 320, 640
    seconds = dict(zip(frequencies, warm(*map(lens, frequencies)), strict=True))
    figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
    slow = [timing.warm / ours[160].warm for timing in theirs.values()]
    ax.loglog(list(theirs), slow, "s-", label="beamax")
    ax.loglog(frequencies, [t / seconds[160] for t in seconds.values()], "o-", label="jaxgb")
    ax.set(xlabel="1/ε", ylabel="time, over jaxgb's at ε = 1/160", title="One Q of the lens")
    ax.set_xticks(list(seconds), list(map(str, seconds)))
    ax.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    ax.legend()
    figure.savefig(IMAGES / "speed.png", dpi=110)


def scaling() -> None:
    Q = lens(160)
    plain, finer, gradient = warm(Q, lens(640), jax.jit(jax.value_and_grad(Q)))
    print(f"1/640 costs {finer / plain:.2f} times 1/160")
    print(f"value_and_grad costs {gradient / plain:.2f} times Q")
    ys = gb.SparseGrid(Q.problem.inputs, 4).points[:17]
    single, few, many = in_turns(
        [lambda: [Q(y) for y in ys], lambda: Q.batch(ys), lambda: Q.batch(np.tile(ys, (10, 1)))], 7
    )
    for count, ratio in (17, few / single), (170, many / single / 10):
        print(f"a batch of {count} costs {ratio:.2f} single calls a point")


def derivatives() -> None:
    case, y = gb.examples.lens(), jnp.array(LENS_Y)
    for order in (1, 2, 3, 4):
        # Both at the resolution that this order needs.
        Q = observe(case, 40, PAPER)
        works = (
            functools.partial(Q._variant(order), y),
            functools.partial(gb.derivatives, Q, y, jnp.ones(3), order),
        )
        first, later = np.array([timed(work, 0).first for work in works]), in_turns(works)
        compiling = first - later
        print(
            f"order {order} costs {later[1] / later[0]:.1f} times Q, and compiles in "
            f"{compiling[1] / compiling[0]:.1f} times its time"
        )


def _lens_3d():
    def speed(x, y):
        return 1 - y[0] * jnp.exp(-y[1] * x[0] ** 2 - y[2] * (x[1] ** 2 + x[2] ** 2))

    flat = gb.examples.lens().problem
    (wave,) = flat.waves
    wave = gb.Wave(wave.amplitude, wave.phase, support=[*wave.support, (-3, 3)], direction=-1)
    problem = gb.Problem(speed, [wave], flat.inputs)
    return gb.qoi(problem, gb.Bump((1, 0, 0), 1), time=2.5, eps=1 / 80, method=PAPER)


JOBS = {
    "a batch of 17 at 1/160": lambda: lens(160).batch(np.tile(LENS_Y, (17, 1))),
    "a batch of 170 at 1/160": lambda: lens(160).batch(np.tile(LENS_Y, (170, 1))),
    "level 4 at 1/160": lambda: gb.collocate(
        Q := lens(160, gb.Beams()), gb.SparseGrid(Q.problem.inputs, 4)
    ),
    "order 4 at 1/160": lambda: gb.derivatives(lens(160), LENS_Y, (1, 1, 1), 4),
    "the lens at 1/2560": lambda: lens(2560)(LENS_Y),
    "a 3D lens at 1/80": lambda: _lens_3d()(LENS_Y),
}


def _peak(name: str) -> tuple[float, float]:
    seconds = timed(JOBS[name], 0).first
    return peak_bytes(), seconds


def memory() -> None:
    """The peak of a whole new process, compiler included."""
    for name in JOBS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            peak, seconds = pool.submit(_peak, name).result()
        print(f"{name}: {peak / 1e9:.2f} GB ({seconds:.0f} s from the start)")


if __name__ == "__main__":
    # Memory comes first: a new process inherits this one's peak, and shares a GPU's memory with it.
    parts = {part.__name__: part for part in (memory, methods, peer, scaling, derivatives)}
    for name in sorted(sys.argv[1:] or parts, key=list(parts).index):
        parts[name]()
        sys.stdout.flush()
    machine()

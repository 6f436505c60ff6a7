"""Arrivals and loss in the seas that people measure, beside Bellhop.

python benchmarks/measured_seas.py files FILE.env ... | random [COUNT [FIRST]]
python benchmarks/measured_seas.py scaling | grid | jacobian | first

Bellhop is its port pelagic, which is under the GPL. jaxgb itself does not use it.
"""

import functools
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import pelagic
from common import peak_bytes

import jaxgb as gb

RUNS = 5
# Paths with more than this fraction of the strongest amplitude are compared.
STRONG = 0.3


def ratios(first, second, runs=RUNS):
    """The first's warm time over the second's: the median and its range, and the first's time."""
    seconds = np.zeros((runs + 1, 2))
    for row in seconds:
        for k, call in enumerate((first, second)):
            began = time.perf_counter()
            jax.block_until_ready(call())
            row[k] = time.perf_counter() - began
    each = seconds[1:, 0] / seconds[1:, 1]
    own = np.median(seconds[1:, 0])
    return f"{np.median(each):.3g} ({each.min():.3g} to {each.max():.3g}; {own:.2g} s)"


def load(path):
    with warnings.catch_warnings(action="ignore"):
        return pelagic.bellhop.load(path)


def receivers(env):
    return np.array([(r, z) for r in env.ranges for z in env.depths])


def compare_arrivals(env, found, theirs):
    """In µs, how far the strong paths of each are from any of the other's; and the energy in dB."""
    ours_off, theirs_off, energies = [0.0], [0.0], []
    for k, (first, last) in enumerate(
        np.lib.stride_tricks.sliding_window_view(theirs.arrival_offset, 2)
    ):
        own = found.isel(source=0, receiver=k).drop_vars("path").dropna("arrival")
        delay, size = own["delay"].values, 4 * np.pi * abs(own["amplitude"].values)
        other_delay, other_size = (
            theirs.travel_time_s[first:last].astype(float),
            theirs.amplitude[first:last],
        )
        other_size = other_size * np.exp(
            2 * np.pi * env.frequency * theirs.attenuation_time_s[first:last]
        )
        if len(delay) and len(other_delay):
            gaps = 1e6 * abs(delay[:, None] - other_delay)
            ours_off += list(gaps[size > STRONG * size.max()].min(1))
            theirs_off += list(gaps[:, other_size > STRONG * other_size.max()].min(0))
            energies.append(10 * np.log10(np.sum(size**2) / np.sum(other_size**2)))
    return (
        f"{int(found['delay'].count())} paths; ours within {max(ours_off):.1f} µs of Bellhop's, "
        f"and its within {max(theirs_off):.1f} of ours; "
        f"energy {np.median(np.abs(energies)):.2f} dB off"
    )


def compare(path, runs=RUNS):
    env, case = gb.read_env(path), load(path)
    if env.run == "arrivals":

        def ours():
            return gb.arrivals(env.problem, (), receivers(env), frequency=env.frequency)

        verdict = compare_arrivals(env, ours(), case.run().arrivals)
    else:

        def ours():
            given = {"frequency": env.frequency, "coherent": env.run == "coherent"}
            return np.asarray(gb.transmission_loss(env.problem, (), env.receivers, **given))

        with np.errstate(all="ignore"):
            theirs = -20 * np.log10(abs(np.squeeze(case.run().field.pressure).T))
            gaps = abs(ours().squeeze() - theirs)[theirs < np.nanmin(theirs) + 80]
        median, tail = np.quantile(np.nan_to_num(gaps, nan=np.inf), [0.5, 0.9], method="lower")
        verdict = f"{median:.2f} dB off in the median, {tail:.1f} at the 90% point"
    print(
        f"{Path(path).stem}: {verdict}; time over Bellhop's {ratios(ours, case.run, runs)}; peak "
        f"{peak_bytes() / 1e9:.1f} GB",
        flush=True,
    )


def files(*paths):
    for path in paths:
        compare(path)


def write(
    path, z, c, frequency, source, depths, ranges, run, *, fan=30, beams=0, top="CVW", bed="A"
):
    rows = "".join(f"{a:.6f} {b:.6f} /\n" for a, b in zip(z, c, strict=True))
    sediment = f"{z[-1]:.6f} 1640 0 1.8 0.8 /\n" * bed.startswith("A")
    places = "".join(
        f"{len(x)}\n{' '.join(map(str, x))} /\n"
        for x in ([source], depths, np.divide(ranges, 1000))
    )
    path.write_text(
        f"'A sea'\n{frequency}\n1\n'{top}'\n0 0 {z[-1]:.6f}\n{rows}'{bed}' 0\n{sediment}{places}"
        f"'{run}'\n{beams}\n{-fan} {fan} /\n0 {1.01 * z[-1]} {1.01e-3 * max(ranges)}\n"
    )
    return path


def random_file(folder, seed):
    """A noisy cast or several, a level or a rough bed, and a half-space or a table."""
    rng, path = np.random.default_rng(seed), Path(folder) / f"random_{seed}.env"
    depth, frequency = np.round(np.exp(rng.uniform(np.log([15, 100]), np.log([2000, 70e3]))))
    frequency, reach = min(frequency, round(3e6 / depth)), round(depth * rng.uniform(10, 60))
    z = np.unique(np.r_[0, depth, np.round(rng.uniform(0, depth, rng.choice([4, 30, 120])), 2)])

    def cast():
        layer = rng.uniform(2, 12) * np.tanh((z / depth - rng.uniform(0.2, 0.4)) * 8)
        return np.round(1505 - layer + 0.016 * z + 0.04 * rng.normal(size=len(z)), 1)

    has_casts, has_slope, has_table, absorbs = rng.random(4) < [0.3, 0.5, 0.3, 0.4]
    if has_casts:
        rows = [np.linspace(-0.01, 1.1e-3 * reach, 4), *np.transpose([cast() for _ in range(4)])]
        path.with_suffix(".ssp").write_text(
            "4\n" + "".join(" ".join(map(str, row)) + "\n" for row in rows)
        )
    if has_slope:
        rows = zip(np.linspace(0, 1.1e-3 * reach, 8), depth * rng.uniform(0.85, 1, 8), strict=True)
        path.with_suffix(".bty").write_text(
            "'L'\n8\n" + "".join(f"{r:.5f} {d:.3f}\n" for r, d in rows)
        )
    if has_table:
        path.with_suffix(".brc").write_text(
            "5\n0 1 180\n10 0.9 110\n22 0.8 20\n35 0.4 5\n90 0.3 0\n"
        )
    source, receiver = np.round(depth * rng.uniform(0.1, 0.8, 2), 1)
    places = [receiver], [reach]
    if seed % 2:
        places = (
            np.linspace(0.02, 0.8, 40).round(3) * depth,
            np.linspace(0.02, 1, 50).round(2) * reach,
        )
    options = {
        "top": "CQ"[int(has_casts)] + "VW" + "T" * int(absorbs),
        "bed": "AF"[int(has_table)] + "*" * int(has_slope),
    }
    return write(path, z, cast(), frequency, source, *places, "AI"[seed % 2], beams=4000, **options)


def random(count=20, first=0):
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(int(first), int(first) + int(count)):
            compare(random_file(folder, seed), 1)


def shelf(z):
    return 1512 - 9 * np.tanh((z - 35) / 15) + 0.017 * z


def scaling():
    def job(rows=30, reach=1000, count=10, run="A", is_python=False):
        z, x = np.linspace(0, 100, rows), np.linspace([reach, 10], [reach, 90], count)
        with tempfile.TemporaryDirectory() as folder:
            path = write(
                Path(folder) / "sea.env", z, shelf(z), 25e3, 30, [40], [reach], run, fan=60
            )
            problem = gb.read_env(path).problem
        if is_python:
            profile = gb.Profile(z, shelf(z))
            problem = problem.replace(speed=lambda x, y: profile(x[1]))
        if run == "A":
            return lambda: gb.arrivals(problem, (), x, frequency=25e3)
        return lambda: gb.transmission_loss(problem, (), x, frequency=25e3, coherent=False)

    kinds = {"arrivals": {}, "arrivals in a Profile": {"is_python": True}, "loss": {"run": "I"}}
    for kind, options in kinds.items():
        for name, more in {"rows": 300, "reach": 10_000, "count": 100}.items():
            ratio = ratios(job(**options, **{name: more}), job(**options))
            print(f"{kind}, ten times the {name}: {ratio}")


def shelf_file(z, depths, ranges):
    """A file of arrivals on the shelf at 3 kHz, as jaxgb reads it and as Bellhop does."""
    with tempfile.TemporaryDirectory() as folder:
        path = write(Path(folder) / "sea.env", z, shelf(z), 3000, 30, depths, ranges, "A")
        return gb.read_env(path), load(path)


def grid():
    """Arrivals at 200 ranges by 100 depths."""
    env, case = shelf_file(np.linspace(0, 100, 20), np.arange(100) + 0.5, 10.0 * np.arange(1, 201))
    ours = functools.partial(gb.arrivals, env.problem, (), receivers(env), frequency=env.frequency)
    print(f"20,000 receivers: time over Bellhop's {ratios(ours, case.run, 3)}")


def jacobian():
    z = np.linspace(0, 100, 20)
    env, case = shelf_file(z, [60], [2000])
    problem = env.problem.replace(
        speed=lambda x, y: gb.Profile(z, shelf(z) + y, interpolation="linear")(x[1]),
        inputs=[gb.Normal(0, 0.1)] * len(z),
    )
    y = np.zeros(len(z))
    found = gb.arrivals(problem, y, receivers(env), frequency=env.frequency)
    slopes = jax.jit(jax.jacfwd(gb.arrival_times(problem, found)))
    ratio = ratios(lambda: [case.run() for _ in range(2 * len(z))] and None, lambda: slopes(y))
    print(f"{found.sizes['arrival']} paths; Bellhop's central differences over ours: {ratio}")


def first():
    """The README's sea. It runs on earlier releases too."""
    profile = gb.Profile([0, 20, 50, 120], [1515, 1512, 1502, 1498])
    bed = gb.Seabed(([0, 2000], [100, 60]), gb.HalfSpace(lambda y: y[0], 1.8, 0.8))
    sea = gb.Problem(
        lambda x, y: profile(x[1]),
        gb.Source((0, 40)),
        {"sand": gb.Uniform(1580, 1650)},
        boundaries=[gb.Surface(), bed],
        geometry="cylindrical",
    )
    began = time.perf_counter()
    found = gb.arrivals(sea, [1600], [(1500, 40)], frequency=500)
    print(f"{time.perf_counter() - began:.2f} s, {int(found['delay'].count())} paths")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    globals()[sys.argv[1]](*sys.argv[2:])

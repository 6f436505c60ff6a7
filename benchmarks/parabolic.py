"""The parabolic equation, beside the exact field, beams and pyram.

python benchmarks/parabolic.py errors | slopes [NAME ...] | frequencies | picture
python benchmarks/parabolic.py seamount FOLDER [GRIDS]

FOLDER holds Bellhop's test files. `sea.py smooth Parabolic` and `sea.py gradient Parabolic` have
the derivatives.
"""

import functools
import sys
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import IMAGES, in_turns, timed, with_range
from sea import SEAS, SILT, sea

import jaxgb as gb


def distance(u, exact) -> float:
    return float(np.linalg.norm(u - exact) / np.linalg.norm(exact))


def errors() -> None:
    for name, (speed, depth, bed, source, frequency, reach, shape) in SEAS.items():
        grid = gb.Grid([(0.4 * reach, reach), (0, depth)], shape)
        problem = sea(speed, depth, bed, source)
        solve = functools.partial(gb.field, problem, (), grid, frequency=frequency)
        u, first, warm = timed(functools.partial(solve, method=gb.Parabolic()), 1)
        error = distance(u, solve(method=gb.FullWave()))
        print(f"{name}: {error:.2%}; first {first:.1f} s, warm {warm:.2f} s", flush=True)


class Slope(NamedTuple):
    """The `profile` has rows (depth, speed), and the `seabed` rows (range, depth)."""

    profile: list
    seabed: list
    material: tuple
    frequency: float
    source: float


ROUGH = 150 + 25 * np.random.default_rng(1).normal(size=17)
SLOPES = {
    "up": Slope([(0, 1520), (200, 1490)], [(0, 200), (6e3, 60)], (1700, 1.5, 0.5), 100, 50),
    "down": Slope([(0, 1500), (300, 1510)], [(0, 50), (5e3, 300)], (1650, 1.9, 0.8), 150, 25),
    "hill": Slope(
        [(0, 1500), (400, 1480)],
        [(0, 400), (1e3, 400), (2e3, 150), (3e3, 400), (6e3, 400)],
        (1600, 1.8, 0.3),
        100,
        100,
    ),
    "rough": Slope(
        [(0, 1515), (260, 1490)], np.c_[np.linspace(0, 8e3, 17), ROUGH], (1650, 1.8, 0.5), 150, 40
    ),
}
# pyram's nodes in depth and its steps in range, to a wavelength: to converge, and to compete.
CONVERGED = 240, 6
RIVALS = [(30, 0.5), (60, 0.5), (60, 1), (60, 2), (120, 2), (120, 3)]


def pyram_loss(
    case: Slope, nodes: float, steps: float, every: tuple = (), terms: int = 8, deep: bool = False
):
    """The ranges, the depths and the loss: by default two wavelengths by a fifth of one apart."""
    from pyram.PyRAM import PyRAM

    class DeepRAM(PyRAM):
        """The same arithmetic, twice as fast where the matrices are too large for the cache."""

        def setup(self):
            super().setup()
            for name in "r1", "r2", "r3", "s1", "s2", "s3":
                setattr(self, name, np.asfortranarray(getattr(self, name)))

    every = every or (round(2 * steps), nodes // 5)
    wavelength, seabed = 1500 / case.frequency, np.array(case.seabed, float)
    (depths, speeds), (speed, density, loss) = np.array(case.profile, float).T, case.material
    column, zero = np.ones((3, 1)), np.zeros(1)
    sediment = wavelength * np.array([0, 25, 45]), zero, speed * column, density * column
    solved = (DeepRAM if deep else PyRAM)(
        *(case.frequency, case.source, case.source, depths, zero, speeds[:, None]),
        *(*sediment, np.array([[loss], [loss], [10]]), seabed),
        **{"dr": wavelength / steps, "dz": wavelength / nodes, "c0": 1500, "rmax": seabed[-1, 0]},
        **{"ndr": every[0], "ndz": every[1], "np": terms, "zmplt": seabed[:, 1].max()},
    ).run()
    return solved["Ranges"], solved["Depths"], solved["TL Grid"].T


def against_pyram(name: str) -> None:
    case = SLOPES[name]
    ranges, depths, converged = pyram_loss(case, *CONVERGED)
    x = np.stack(np.meshgrid(ranges[:-1], depths[:-1], indexing="ij"), -1)
    is_wet = x[..., 1] < np.interp(x[..., 0], *np.transpose(case.seabed))

    def gap(loss: np.ndarray) -> float:
        corner = tuple(map(slice, is_wet.shape))
        return float(np.median(abs(np.asarray(loss)[corner] - converged[corner])[is_wet]))

    profile = np.array(case.profile, float).T
    seabed = tuple(np.transpose(case.seabed))
    problem = sea(lambda z, y: jnp.interp(z, *profile), seabed, case.material, case.source)
    ours = functools.partial(
        gb.transmission_loss, problem, (), x, frequency=case.frequency, method=gb.Parabolic()
    )
    loss, first, _ = timed(ours, 0)
    # The cheapest that is as close to its own limit as we are, or else the closest.
    for rival in RIVALS:
        if (theirs := gap(pyram_loss(case, *rival)[2])) <= gap(loss):
            break
    times = np.array([in_turns([ours, lambda: pyram_loss(case, *rival)], 1) for _ in range(5)])
    print(
        f"{name}: {gap(loss):.2f} dB; {with_range(times[:, 1] / times[:, 0])} times as fast as "
        f"pyram at {rival}, which is {theirs:.2f} dB off; first {first:.1f} s",
        flush=True,
    )


def slopes(*names: str) -> None:
    for name in names or SLOPES:
        against_pyram(name)


def seamount(folder: str, grids: str = "1") -> None:
    """Dickins's, for a source that radiates evenly.

    pyram's first grid takes four minutes. Each further one halves its cells and its steps.
    """
    problem = gb.read_env(f"{folder}/DickinsB.env").problem.replace(waves=gb.Source((0, 18)))
    z, seabed = np.linspace(0, 3000, 1501), np.c_[problem.boundaries[1].depth]
    speeds = jax.vmap(problem.speed, (0, None))(np.c_[0 * z, z], np.zeros(0))
    case, wavelength = Slope(np.c_[z, speeds], seabed, (1550, 1.5, 0.5), 230, 18), 1500 / 230
    x = np.stack(
        np.meshgrid(200.0 * np.arange(1, 500), 10.0 * np.arange(1, 300), indexing="ij"), -1
    )
    is_wet = x[..., 1] < np.interp(x[..., 0], *seabed.T)
    ours, seconds, _ = timed(
        lambda: gb.transmission_loss(problem, (), x, frequency=230, method=gb.Parabolic()), 0
    )
    print(f"jaxgb: {seconds:.0f} s", flush=True)
    others = {"jaxgb": np.asarray(ours)}
    for factor in 2 ** np.arange(int(grids)):
        # Steep paths in 3 km of water need cells this fine: pyram's are of second order.
        cell, step = 0.05 / factor, 2.5 / factor
        every = 80 * factor, 200 * factor
        loss = pyram_loss(case, wavelength / cell, wavelength / step, every, terms=4, deep=True)[2]
        loss = loss[:499, :299]
        for name, other in others.items():
            gap = np.median(abs(other - loss)[is_wet])
            print(f"pyram, cells of {cell} m: {gap:.2f} dB from {name} in the median", flush=True)
        others["its last grid"] = loss


def frequencies() -> None:
    """A summer shelf that is level, so that the exact field can judge the other two."""
    problem = sea(lambda z, y: 1520 - 0.15 * z, 100, SILT, 30)
    grid, hertz = gb.Grid([(1000, 2000), (0, 100)], (101, 101)), 100 * 2 ** np.arange(7)
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    exact = {}
    for color, method in enumerate([gb.FullWave(), gb.Parabolic(), gb.FrozenBeams()]):
        solve = functools.partial(gb.field, problem, (), grid, method=method)
        runs = [timed(functools.partial(solve, frequency=each), 1) for each in hertz]
        style = {"color": f"C{color}", "marker": "o", "label": f"{type(method).__name__}()"}
        right.loglog(hertz, [run.warm for run in runs], **style)
        exact = exact or {each: run.result for each, run in zip(hertz, runs, strict=True)}
        gaps = [distance(run.result, exact[each]) for each, run in zip(hertz, runs, strict=True)]
        if color:
            left.loglog(hertz, gaps, **style)
        print(method, np.round(gaps, 4), np.round([run.warm for run in runs], 3), flush=True)
    left.set(xlabel="frequency (Hz)", ylabel="error in L², against FullWave()")
    right.set(xlabel="frequency (Hz)", ylabel="warm time (s)")
    right.legend()
    figure.savefig(IMAGES / "sea_methods.png", dpi=100)


def picture() -> None:
    """The README's sea."""
    profile = gb.Profile([0, 20, 50, 120], [1515, 1512, 1502, 1498])
    problem = sea(lambda z, y: profile(z), ([0, 2000], [100, 60]), (1600, 1.8, 0.8), 40)
    grid = gb.Grid([(0, 2000), (0, 105)], (501, 211))
    figure, ax = plt.subplots(figsize=(10, 3.2), layout="constrained")
    gb.plot.transmission_loss(problem, (), grid, frequency=500, method=gb.Parabolic(), ax=ax)
    figure.savefig(IMAGES / "sea.png", dpi=80)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", gb.AccuracyWarning)
    globals()[sys.argv[1]](*sys.argv[2:])

"""The sea, beside Bellhop and a parabolic equation.

python benchmarks/sea.py errors | smooth [METHOD] | gradient [METHOD] | scaling
python benchmarks/sea.py files FOLDER [NAME ...] | speed FOLDER | seamount FOLDER

Bellhop is its port pelagic, and FOLDER holds the .env files of its test collection. Both are under
the GPL, and jaxgb itself uses neither.
"""

import dataclasses
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pelagic
import scipy.special
from common import in_turns, peak_bytes, timed, with_range
from scipy.ndimage import gaussian_filter

import jaxgb as gb
from jaxgb.model.job import make_job
from jaxgb.observables.observable import Observable


def munk(z, strength=0.00737):
    eta = 2 * (z - 1300) / 1300
    return 1500 * (1 + strength * (eta - 1 + jnp.exp(-eta)))


def sea(speed, depth, bed: tuple, source: float, inputs=(), steepest: float = 0):
    """`speed` is a function of (z, y). The source fades out by the `steepest` degrees."""
    sine = np.sin(np.radians(steepest))
    pattern = (
        (lambda e: (e[0] > 0) * jnp.clip(1 - (e[1] / sine) ** 8, 0) ** 4) if steepest else None
    )
    walls = {
        "boundaries": [gb.Surface(), gb.Seabed(depth, gb.HalfSpace(*bed))],
        "geometry": "cylindrical",
    }
    return gb.Problem(
        lambda x, y: speed(x[1], y), gb.Source((0, source), pattern=pattern), inputs, **walls
    )


def bellhop(
    z, speeds, bed: tuple, source: float, grid, frequency: float, beam="hat", angle=60, count=3000
):
    """Its field, with our time factor and strength."""
    ranges, depths = (axis.tolist() for axis in grid.axes)
    fan, box = (
        {"from": -angle, "to": angle, "count": count},
        {"depth": 1.1 * z[-1], "range": 1.01 * ranges[-1]},
    )
    case = {
        "pelagic": 2,
        "title": "",
        "model": "bellhop",
        "frequency": frequency,
        "interpolation": "spline",
        "media": [{"to": z[-1], "ssp": np.c_[z, speeds].tolist()}],
        "surface": "vacuum",
        "bottom": {"type": "halfspace", **dict(zip(("cp", "rho", "ap"), bed, strict=True))},
        "source": {"depth": [source]},
        "receivers": {"depth": depths, "range": ranges},
        "bellhop": {
            "run": "coherent",
            "beam": f"geometric_{beam}_cartesian",
            "angles": fan,
            "step": z[-1] / 50,
            "box": box,
        },
    }
    with warnings.catch_warnings(action="ignore"):
        pressure = pelagic.bellhop.Case.from_dict(case).run().field.pressure
    return -np.squeeze(pressure).T.conj() / (4 * np.pi)


SAND, SILT = (1600, 1.8, 0.8), (1590, 1.2, 0.5)
SEAS = {
    "Munk, 50 Hz": (lambda z, y: munk(z), 5000, SAND, 1000, 50, 100e3, (601, 501)),
    "Munk, 200 Hz": (lambda z, y: munk(z), 5000, SAND, 1000, 200, 100e3, (601, 501)),
    "Pekeris, 250 Hz": (lambda z, y: 1500 + 0 * z, 100, SILT, 30, 250, 5e3, (301, 101)),
    "Pekeris, 1 kHz": (lambda z, y: 1500 + 0 * z, 100, SILT, 30, 1000, 5e3, (301, 101)),
    "summer shelf, 600 Hz": (
        lambda z, y: 1520 - 0.15 * z,
        150,
        (1700, 1.7, 0.6),
        60,
        600,
        6e3,
        (201, 101),
    ),
    "arctic, 200 Hz": (
        lambda z, y: 1440 + 0.016 * z,
        1500,
        (1550, 1.5, 0.3),
        150,
        200,
        25e3,
        (201, 201),
    ),
}


def errors(*names: str) -> None:
    for name, (speed, depth, bed, source, frequency, reach, shape) in SEAS.items():
        if names and not any(part in name for part in names):
            continue
        problem, grid = (
            sea(speed, depth, bed, source),
            gb.Grid([(0.4 * reach, reach), (0, depth)], shape),
        )
        ours, exact = (
            gb.field(problem, (), grid, frequency=frequency, method=m)
            for m in (gb.FrozenBeams(), gb.FullWave())
        )
        z = np.linspace(0, depth, 51)
        peers = [
            bellhop(z, speed(z, ()), bed, source, grid, frequency, beam)
            for beam in ("hat", "gaussian")
        ]
        own, *theirs = (np.linalg.norm(u - exact) / np.linalg.norm(exact) for u in (ours, *peers))
        print(
            f"{name}: {own:.1%}; Bellhop's better beam {min(theirs):.1%}; ratio "
            f"{own / min(theirs):.2f}",
            flush=True,
        )


def decibels(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Between two local mean intensities, where the second is heard."""
    ours, theirs = gaussian_filter(ours, 5), gaussian_filter(theirs, 5)
    heard = theirs > 1e-3 * theirs.mean(1, keepdims=True)
    return abs(10 * np.log10((ours[heard] + 1e-30) / theirs[heard]))


def loss_map(env):
    given = {"frequency": env.frequency, "coherent": env.run == "coherent"}
    given["method"] = gb.FrozenBeams()
    return lambda: gb.transmission_loss(env.problem, (), env.receivers, **given)


def peer(path: Path):
    with warnings.catch_warnings(action="ignore"):
        case = pelagic.bellhop.load(path)
    return lambda: abs(np.squeeze(case.run().field.pressure).T.astype(complex)) ** 2


def files(folder: str, *names: str) -> None:
    for path in sorted(Path(folder).glob("*.env")):
        env = gb.read_env(path)
        if env.run.endswith("coherent") and (not names or path.stem in names):
            ours = 10 ** (-np.asarray(loss_map(env)()) / 10)
            if env.problem.geometry == "cartesian":
                # Bellhop's line source is 4√π/√r, and our loss is against the field at 1 m.
                speed = float(env.problem.speed(np.array(env.problem.waves[0].position), ()))
                k = 2 * np.pi * env.frequency / speed
                ours *= 8 * np.pi**2 * k * abs(scipy.special.hankel1(0, k)) ** 2
            print(f"{path.stem}: {np.median(decibels(ours, peer(path)())):.2f} dB", flush=True)


def speed(folder: str, *names: str) -> None:
    for name in names or ("MunkB_Coh", "calibB", "DickinsB"):
        ours, theirs = loss_map(gb.read_env(path := Path(folder) / f"{name}.env")), peer(path)
        first = timed(ours, 0).first
        own, other = np.array([[timed(f, 0).first for f in (ours, theirs)] for _ in range(5)]).T
        print(
            f"{name}: {with_range(other / own)} times as fast as Bellhop ({np.median(own):.2f} s); "
            f"first map {first:.0f} s; peak {peak_bytes() / 1e9:.1f} GB",
            flush=True,
        )


def seamount(folder: str) -> None:
    from pyram.PyRAM import PyRAM

    env = gb.read_env(path := Path(folder) / "DickinsB.env")
    z = np.linspace(0, 3000, 1501)
    water = np.asarray(jax.vmap(env.problem.speed, (0, None))(np.c_[0 * z, z], np.zeros(0)))
    bed = np.c_[env.problem.boundaries[1].depth]
    sediment = (
        np.array([0, 500, 800.0]),
        np.zeros(1),
        1550 * np.ones((3, 1)),
        1.5 * np.ones((3, 1)),
        np.array([[0.5], [0.5], [10]]),
    )
    grid = {"rmax": 100e3, "dr": 20, "dz": 0.5, "ndr": 5, "ndz": 10, "zmplt": 3000, "np": 8}
    solved = PyRAM(230, 18, 100, z, np.zeros(1), water[:, None], *sediment, bed, **grid).run()
    exact = 10 ** (-solved["TL Grid"].T[:, :599] / 10)
    x = env.receivers.points[1:, 1:600]
    wet = x[..., 1] < np.interp(x[..., 0], *bed.T)
    for name, intensity in (
        ("jaxgb", 10 ** (-np.asarray(loss_map(env)()) / 10)),
        ("Bellhop", peer(path)()),
    ):
        for part, rows in ("everywhere", slice(None)), ("behind the seamount", slice(250, None)):
            gaps = decibels((intensity[1:, 1:600] * wet)[rows], (exact * wet)[rows])
            print(
                f"{name}, {part}: median {np.median(gaps):.2f} dB, 95% "
                f"{np.quantile(gaps, 0.95):.1f} dB"
            )


def smooth(method: str = "FrozenBeams") -> None:
    """Windows on rays that graze the surface, that graze the bed, and that are reflected."""
    inputs = {"strength": gb.Uniform(0.007, 0.0077), "depth": gb.Uniform(4900, 5100)}
    problem = sea(lambda z, y: munk(z, y[0]), lambda r, y: y[1], SAND, 1000, inputs, 25)
    windows = [
        gb.Bump(center, (2000, 300)) for center in [(16e3, 1500), (38e3, 4600), (22e3, 3000)]
    ]
    Q, exact = (
        gb.qoi(problem, windows, frequency=50, method=m)
        for m in (getattr(gb, method)(), gb.FullWave())
    )
    along = jax.jit(lambda y, direction: jax.jvp(Q, (y,), (direction,)))
    centre, half = np.array([0.00735, 5000]), np.array([0.00035, 100])
    for name, direction in zip(inputs, np.diag(half), strict=True):
        shares = np.linspace(-1, 1, 200)
        values, slopes = np.array(
            [along(centre + s * direction, direction) for s in shares]
        ).swapaxes(0, 1)
        differences = np.diff(values, axis=0) / np.diff(shares)[:, None]
        moves = abs(differences).max(0) > 1e-3 * values.max(0)
        spike = np.where(moves, abs(slopes).max(0) / abs(differences).max(0), np.nan)
        some = [30, 100, 170]
        ends = np.array(
            [[exact(centre + (shares[k] + h) * direction) for h in (-1e-3, 1e-3)] for k in some]
        )
        true = (ends[:, 1] - ends[:, 0]) / 2e-3
        print(f"{name}: largest slope over that by differences {spike.round(2)}")
        print(f"  error of Q {abs(values[some] / ends.mean(1) - 1).max(0).round(5)}")
        print(
            "  error of the slope, over its largest "
            f"{(abs(slopes[some] - true).max(0) / abs(slopes).max(0)).round(4)}",
            flush=True,
        )
    point = gb.Bump((38e3, 2000), (20, 5))
    for name, f in (
        ("windows", Q),
        ("a point", gb.qoi(problem, point, frequency=50, method=Q.method)),
    ):
        means = [
            gb.collocate(f, gb.SparseGrid(inputs, level), progress=False).mean
            for level in range(1, 6)
        ]
        print(
            f"{name}: error of the mean at levels 1 to 4",
            [f"{np.max(abs(m / means[-1] - 1)):.0e}" for m in means[:-1]],
        )


def gradient(method: str = "FrozenBeams") -> None:
    z, window = np.linspace(0, 5000, 20), gb.Bump((60e3, 800), (2000, 200))
    speeds, inputs = np.asarray(munk(z)), [gb.Uniform(-1, 1)] * 20
    problem = sea(
        lambda depth, y: gb.Profile(z, speeds + y, interpolation="spline")(depth),
        5000,
        SAND,
        1000,
        inputs,
        25,
    )
    Q = gb.qoi(problem, window, frequency=50, method=getattr(gb, method)())
    value, slope, grid = jax.jit(Q), jax.jit(jax.grad(Q)), gb.Grid(window.bounds, 41)
    works = [
        lambda: value(np.zeros(20)),
        lambda: slope(np.zeros(20)),
        # So many beams are what Bellhop chooses for itself here.
        lambda: bellhop(z, speeds, SAND, 1000, grid, 50, angle=25, count=1500),
    ]
    one, own, other = np.transpose([in_turns(works, 1) for _ in range(5)])
    print(
        f"{with_range(40 * other / own)} times as fast as 40 runs of Bellhop; "
        f"{with_range(own / one)} values; peak {peak_bytes() / 1e9:.1f} GB"
    )


def scaling() -> None:
    problem, cases = sea(lambda z, y: munk(z), 5000, SAND, 1000, steepest=20), []
    for reach, frequency in (20e3, 50), (200e3, 50), (20e3, 500):
        grid = gb.Grid([(0, reach), (0, 5000)], (501, 251))
        job = dataclasses.replace(
            make_job(problem, None, None, frequency)[0], points=grid, is_map=True
        )
        cases.append(Observable(job, gb.FrozenBeams(), grid.shape))
    seconds = in_turns(cases, 3)
    for name, case, own in zip(("range", "frequency"), cases[1:], seconds[1:], strict=True):
        print(
            f"ten times the {name}: {own / seconds[0]:.1f} times the time, "
            f"{case.beams / cases[0].beams:.1f} times the Gaussians"
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    globals()[sys.argv[1]](*sys.argv[2:])

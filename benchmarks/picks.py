"""First arrivals and tomography, beside eikonalfm and pyGIMLi.

python benchmarks/picks.py accuracy | marmousi FILE | speed | scaling | coverage | surveys CSV SGT

FILE is that model as 1601 × 401 32-bit floats, in km/s, 7.5 m apart. CSV is the crosshole radar
survey of Arrenæs, from SIPPI, and SGT the refraction line of Koenigsee, from pyGIMLi's examples.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings

import eikonalfm
import jax
import numpy as np
from common import in_turns, peak_bytes, timed
from scipy import interpolate, ndimage

import jaxgb as gb


def rough(seed: int, cells: float, shape: tuple[int, ...]) -> gb.GriddedSpeed:
    """Noise that is smoothed over so many cells of 10, and whose speed varies threefold."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), cells)
    with warnings.catch_warnings(action="ignore"):
        speeds = 1000 * 3 ** ((field - field.min()) / np.ptp(field))
        return gb.GriddedSpeed(speeds, spacing=10, origin=0)


def marched(medium, bounds, step: float, sources, receivers) -> tuple[np.ndarray, float]:
    """Second-order factored fast marching, and its seconds. The sources must lie on nodes."""
    axes = [np.arange(low, high + step / 2, step) for low, high in bounds]
    speeds = np.asarray(jax.lax.map(medium, np.stack(np.meshgrid(*axes, indexing="ij"), -1)))
    began, times = time.perf_counter(), []
    for source in sources:
        node = tuple(int(abs(axis - x).argmin()) for axis, x in zip(axes, source, strict=True))
        factor = eikonalfm.factored_fast_marching(speeds, node, (step,) * len(axes), 2)
        at_receivers = interpolate.RegularGridInterpolator(axes, factor)(receivers)
        times.append(at_receivers * np.linalg.norm(receivers - source, axis=1))
    return np.array(times), time.perf_counter() - began


def first_arrivals(medium, sources, receivers):
    return gb.travel_times(gb.Problem(medium, list(map(gb.Source, sources))), receivers)


def compare(name, medium, margin, step, sources, receivers) -> None:
    ours = np.asarray(first_arrivals(medium, sources, receivers)())
    bounds = np.array(medium.bounds) + margin
    fine = marched(medium, bounds, step, sources, receivers)[0]
    change = marched(medium, bounds, 2 * step, sources, receivers)[0] / fine - 1
    errors = abs(ours / fine - 1)
    print(
        f"{name}: median {np.median(errors):.0e}, worst {errors.max():.1e} of {errors.size}; "
        f"eikonalfm changes by {abs(change).max():.0e} from twice its step",
        flush=True,
    )


def accuracy() -> None:
    for seed, cells in enumerate((1, 1.5, 2, 3, 4, 6)):
        random = np.random.default_rng(100 + seed)
        places = random.uniform(0, (1000, 500), (104, 2))
        medium, name = rough(seed, cells, (101, 51)), f"2D, smoothed over {cells} cells"
        compare(name, medium, (-300, 300), 0.5, places[:4].round(), places[4:])
    places = np.random.default_rng(0).uniform(0, (300, 300, 200), (102, 3))
    sources = 4 * np.round(places[:2] / 4)
    compare("3D, over 3 cells", rough(0, 3, (31, 31, 21)), (-40, 40), 2, sources, places[2:])


def marmousi(path: str) -> None:
    values = 1000 * np.fromfile(path, "<f4").reshape(1601, 401)[::4, ::4].astype(float)
    medium = gb.GriddedSpeed(values, spacing=30, origin=0, smoothing=200)
    line = np.linspace(360, 11640, 50)
    receivers = np.r_[np.c_[line, 0 * line + 50], np.c_[line, 0 * line + 2100]]
    sources = np.c_[[400, 3000, 7200, 11000], [96] * 4]
    compare("Marmousi", medium, (-800, 1600), 4, sources, receivers)


def speed() -> None:
    """The peer's step is halved until its median error is under each bound."""
    random = np.random.default_rng(0)
    sources = 16 * np.round(random.uniform(0, (1000, 500), (8, 2)) / 16)
    receivers = random.uniform(0, (1000, 500), (48, 2))
    for cells in 2, 6:
        times = first_arrivals(medium := rough(0, cells, (101, 51)), sources, receivers)
        ours, bounds, step = np.asarray(times()), [(-96, 1104), (-96, 608)], 16.0
        for bound in 1e-4, 1e-5:
            while (
                np.median(abs(marched(medium, bounds, step, sources, receivers)[0] / ours - 1))
                > bound
            ):
                step /= 2
            ratios = [
                marched(medium, bounds, step, sources, receivers)[1] / timed(times, 0).first
                for _ in range(3)
            ]
            print(
                f"over {cells} cells, at {bound:.0e} with a step of {step:g}: jaxgb is "
                f"{np.median(ratios):.2g} times as fast ({min(ratios):.2g} to {max(ratios):.2g})",
                flush=True,
            )
    inputs = [gb.Normal(0, 0.01)] * (101 * 51)

    def of_cells(x, y):
        return gb.GriddedSpeed(
            medium.values * jax.numpy.exp(y.reshape(101, 51)), spacing=10, origin=0
        )(x)

    times = gb.travel_times(gb.Problem(of_cells, list(map(gb.Source, sources)), inputs), receivers)
    y, gradient = np.zeros(len(inputs)), jax.jit(jax.grad(lambda y: times(y).sum()))
    value, slope = in_turns([lambda: times(y), lambda: gradient(y)], 3)
    print(
        f"the gradient in 5,151 cells costs {slope / value:.1f} values; the peak is "
        f"{peak_bytes() / 1e9:.1f} GB"
    )


def crosshole(count: int, seed: int, prior: gb.RandomField) -> tuple[np.ndarray, gb.Picks]:
    """Inputs from the prior, and their picks between `count` stations in each of two wells."""
    random, depths = np.random.default_rng(seed), np.linspace(0, 12, count)
    sources, receivers = np.c_[0 * depths, depths], np.c_[0 * depths + 8, depths]
    y, (i, j) = random.normal(size=len(prior.inputs)), np.indices((count, count)).reshape(2, -1)
    times = np.ravel(first_arrivals(lambda x, _: prior(x, y), sources, receivers)())
    return y, gb.Picks(sources[i], receivers[j], times + 2e-5 * random.normal(size=count**2), 2e-5)


def well_prior(covariance: str) -> gb.RandomField:
    options = {"correlation_length": 2.5, "terms": 1000, "covariance": covariance}
    return gb.RandomField(2000, [(-1, 9), (-1, 13)], std=0.05, **options)


def scaling() -> None:
    surveys = [crosshole(count, 0, well_prior("matern32"))[1] for count in (22, 70)]
    rows = []
    for picks in surveys:
        rows.append((timed(lambda picks=picks: gb.tomography(picks).rms, 1).warm, peak_bytes()))
    ratios = np.divide(*rows[::-1])
    print(
        f"{len(surveys[1]) / len(surveys[0]):.1f} times the picks: time {ratios[0]:.1f}, "
        f"memory {ratios[1]:.1f}"
    )


def coverage() -> None:
    for covariance in "matern32", "exponential":
        prior, inside, shifts, flagged = well_prior(covariance), [], [], []
        for seed in range(8):
            y, picks = crosshole(20, seed, prior)
            clean = gb.tomography(picks, prior=prior).to_xarray()
            x = np.stack(np.meshgrid(clean["x"], clean["depth"], indexing="ij"), -1)
            inside.append(
                (abs(clean["speed"] - np.asarray(prior(x, y))) < 2 * clean["speed_std"]).mean()
            )
            random = np.random.default_rng(seed)
            is_wild = random.permutation(len(picks)) < 0.05 * len(picks)
            picks.times = picks.times * (1 + is_wild * random.uniform(0.1, 1, len(picks)))
            robust = gb.tomography(picks, prior=prior, loss="huber")
            shifts.append(
                (abs(robust.to_xarray()["speed"] - clean["speed"]) / clean["speed_std"]).max()
            )
            flagged.append(
                (robust.fit.outliers[is_wild].mean(), robust.fit.outliers[~is_wild].mean())
            )
        print(
            f"{covariance}: {np.mean(inside):.1%} within two error bars ({np.min(inside):.0%} to "
            f"{np.max(inside):.0%}); wild picks move the map by at most {np.max(shifts):.2f} of "
            "one; flagged {:.0%} of them, and {:.2%} of the others".format(*np.mean(flagged, 0)),
            flush=True,
        )


_TIMED = """
import json, resource, sys, time
began = time.perf_counter()
{}
print(json.dumps([rms, time.perf_counter() - began, resource.getrusage(0).ru_maxrss / 1e6]))
"""
_OURS = "import jaxgb as gb; rms = gb.tomography(gb.read_picks(sys.argv[1]), noise={}).rms"
_PEER = "import numpy as np, pygimli as pg; from pygimli.physics import traveltime as tt\n"
_CROSSHOLE = """
rows = np.loadtxt(sys.argv[1], delimiter=",", skiprows=1)
places, index = np.unique(np.r_[rows[:, :2], rows[:, 2:4]], axis=0, return_inverse=True)
data = tt.DataContainerTT()
for x, depth in places:
    data.createSensor([x, -depth])
data.resize(len(rows))
data["s"], data["g"] = index.astype(float).reshape(2, -1)
data["t"], data["err"], data["valid"] = rows[:, 4] / 1e3, rows[:, 5] / 1e3, np.ones(len(rows))
manager = tt.TravelTimeManager(data)
mesh = pg.createGrid(np.linspace(0, 5, 21), np.linspace(-12.5, -0.5, 49))
manager.invert(data, mesh=mesh, secNodes=3, useGradient=False, zWeight=0.3, lam=100, verbose=False)
rms = 1e3 * manager.inv.absrms()
"""
_REFRACTION = """
data = tt.load(sys.argv[1])
data["err"] = np.full(data.size(), 6e-4)
manager = tt.TravelTimeManager(data)
manager.invert(secNodes=3, paraMaxCellSize=5.0, zWeight=0.2, vTop=500, vBottom=5000, verbose=False)
rms = manager.inv.absrms()
"""


def surveys(arrenaes: str, koenigsee: str) -> None:
    """Each fit has a new process, with its imports and its compilation."""

    def run(code: str, path: str) -> list[float]:
        environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_COMP")}
        command = [sys.executable, "-c", _TIMED.format(code), os.path.abspath(path)]
        with tempfile.TemporaryDirectory() as folder:
            done = subprocess.run(
                command, capture_output=True, check=True, cwd=folder, env=environment
            )
        return json.loads(done.stdout.splitlines()[-1])

    for path, noise, peer in (arrenaes, None, _CROSSHOLE), (koenigsee, 6e-4, _REFRACTION):
        runs = np.array(
            [[run(_OURS.format(noise), path), run(_PEER + peer, path)] for _ in range(3)]
        )
        (rms, seconds, memory), ratios = np.median(runs, 0).T, runs[:, 0, 1] / runs[:, 1, 1]
        print(
            f"{os.path.basename(path)}: rms {rms[0]:.3g} against {rms[1]:.3g}; {seconds[0]:.1f} s "
            f"against {seconds[1]:.1f} s, or {np.median(ratios):.2f} times as long "
            f"({ratios.min():.2f} to {ratios.max():.2f}); {memory[0]:.1f} GB",
            flush=True,
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    globals()[sys.argv[1]](*sys.argv[2:])

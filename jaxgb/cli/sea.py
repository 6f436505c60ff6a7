"""`jaxgb run FILE.env`: what the file's run type asks for, as data and as a picture."""

import argparse
import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import plot
from ..formats.bellhop_output import ArrivalTable, arr_text, shd_bytes
from ..formats.environment import Environment, read_env
from ..methods.base import Method
from ..model.job import Job, as_points
from ..model.problem import Problem
from ..model.windows import Grid
from ..numerics.points import mesh, sample
from ..observables.advice import affordable_method
from ..observables.arrivals import arrivals
from ..observables.loss import field_or_intensity, loss_of, map_job, transmission_loss
from ..planning.paths import shoot_to_range
from ..plot.frames import frame, plane
from ..runtime.checks import as_leaf
from ..runtime.display import Table
from ..scene.samplers import in_water
from .commands import METHODS, Outcome
from .files import choose_outputs, save, save_netcdf

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
"""Of the NetCDF file. A change to its variables needs a new one."""
# The file holds each ray at this many times for each step of the ray with the most, within these
# bounds on the times and on all the points together.
_TIMES_PER_STEP = 4
_MIN_TIMES = 1500
_MAX_POINTS = 4_000_000
_UNITS = {
    "loss": "dB",
    **dict.fromkeys(["range", "depth", "source_depth", "path"], "m"),
    **dict.fromkeys(["time", "delay"], "s"),
    **dict.fromkeys(["take_off_angle", "arrival_angle"], "degree"),
    **dict.fromkeys(["bounces", "surface_bounces", "seabed_bounces", "caustics", "receiver"], "1"),
}
# The runs that each of Bellhop's own files can hold.
_BELLHOP_RUNS = {
    ".arr": ["arrivals", "eigenrays"],
    ".shd": ["coherent", "incoherent", "semicoherent"],
}
# A receiver that is outside the water by this fraction of the furthest range is on its edge.
_EDGE_RTOL = 5e-7
# The work that a direct solve may take, unasked: about ten seconds for the exact one, and a minute
# for the parabolic equation, which gains far more over beams than the exact one gains over it.
_MAX_SWEEPS = {"full-wave": 2e8, "parabolic": 1e9}
# Panels in a picture, one for each source.
_MOST_PANELS = 4


def _points(env: Environment) -> np.ndarray:
    points = env.receivers.points if isinstance(env.receivers, Grid) else env.receivers
    return points.reshape(-1, 2)


def _on_receivers(env: Environment, compute: Callable[[Problem, Any], Any], silence: float) -> list:
    """`compute(problem, x)` for each source, in the shape of the file's receivers."""
    # Receivers that were moved to the water's edge repeat a depth, and are computed once.
    depths, columns = np.unique(env.depths, return_inverse=True)
    repeats = np.ndim(env.receivers) != 2 and len(depths) < len(env.depths)
    x = mesh([env.ranges, depths]) if repeats else env.receivers
    maps = [
        np.asarray(compute(problem, x))
        if problem.waves[0].strength
        else np.full(x.shape if isinstance(x, Grid) else x.shape[:-1], silence)
        for problem in env.problems
    ]
    return [each[:, columns] if repeats else each for each in maps]


def _best_method(env: Environment) -> str:
    """The name of the most accurate method that serves every source, without a long wait."""
    if env.run != "coherent":
        return "frozen"
    names = list(_MAX_SWEEPS)
    for problem in env.problems:
        job = map_job(problem, env.frequency, coherent=True)[0]
        points, shape = as_points(problem, env.receivers)
        job = dataclasses.replace(job, points=points, is_map=len(shape) > 1)
        budgets = {METHODS[name]: _MAX_SWEEPS[name] / len(env.problems) for name in names}
        if (method := affordable_method(job, np.zeros((1, 0)), budgets)) is None:
            return "frozen"
        names = names[list(budgets).index(method) :]
    return names[0]


def _loss(env: Environment, method: Method, shd: Path | None) -> tuple[list, Any]:
    """With `shd`, the pressure is saved to that file too."""
    import xarray

    dims = ("range",) if np.ndim(env.receivers) == 2 else ("range", "depth")
    places = {"range": env.ranges, "depth": (dims[-1], env.depths)}
    options = {"frequency": env.frequency, "coherent": env.run == "coherent", "method": method}
    if shd:
        fields = _on_receivers(env, lambda p, x: field_or_intensity(p, (), x, **options), 0)
        maps = [
            np.asarray(loss_of(problem, (), u, env.frequency, coherent=env.run == "coherent"))
            for problem, u in zip(env.problems, fields, strict=True)
        ]
        fields = fields if env.run == "coherent" else [np.sqrt(each.clip(0)) for each in fields]
        save(shd, lambda partial: partial.write_bytes(shd_bytes(env, fields)))
    else:
        maps = _on_receivers(env, lambda p, x: transmission_loss(p, (), x, **options), np.inf)
    parts = [xarray.Dataset({"loss": (dims, loss)}, places) for loss in maps]
    depths, firsts = np.unique(env.depths, return_index=True)
    if len(dims) == 2 and len(depths) < len(env.depths):
        x, maps = mesh([env.ranges, depths]), [loss[:, firsts] for loss in maps]
    else:
        x, depths = env.receivers, env.depths

    def draw(k: int, ax: Any) -> None:
        loss = maps[k].squeeze()
        if loss.ndim == 2:
            plot.transmission_loss(env.problems[k], (), x, loss=loss, ax=ax)
            return
        along, positions = (
            ("range", env.ranges) if loss.size == len(env.ranges) else ("depth", depths)
        )
        ax.plot(positions, loss.ravel(), marker="." * (loss.size < 50))
        ax.set(xlabel=along, ylabel="loss (dB)")
        ax.invert_yaxis()

    return parts, draw


def _rays(env: Environment) -> tuple[list, Any]:
    import xarray

    # The last ray of a whole turn is its first again.
    angles = env.angles[:-1] if np.ptp(env.angles) == 360 else env.angles
    reach = env.box[0] if np.isfinite(env.box[0]) else max(abs(env.ranges).max(), 1.0)
    fans = []
    for problem in env.problems:
        depth, backward = problem.waves[0].position[1], (np.cos(np.radians(angles)) < 0).any()
        ends = np.array([(-reach * backward, depth), (reach, depth)])
        job = Job(problem._current(interpolated_normals=True), 1.0, (), points=ends, is_map=True)
        fans.append(shoot_to_range(job, np.radians(angles), reach))
    paths = [path for fan in fans for path in fan]
    count = _TIMES_PER_STEP * max(len(path.time) for path in paths)
    count = max(min(count, _MAX_POINTS // len(angles)), _MIN_TIMES)
    times, parts = np.linspace(0, max(path.time[-1] for path in paths), count), []
    for fan in fans:
        r, z = np.transpose([path.at(times) for path in fan])
        has_ended = (times[:, None] > [path.time[-1] for path in fan]) | (abs(r) > reach)
        variables = {
            name: (("time", "ray"), np.where(has_ended, np.nan, values))
            for name, values in (("range", r), ("depth", z))
        }
        parts.append(xarray.Dataset(variables, {"time": times, "take_off_angle": ("ray", angles)}))

    def draw(k: int, ax: Any) -> None:
        for path in fans[k]:
            ax.plot(*path.position.T, color="tab:blue", linewidth=0.5)
        r, z = np.concatenate([path.position for path in fans[k]]).T
        corners = np.array([(r.min(), z.min() - 1), (r.max() + 1, z.max() + 1)])
        box = frame(corners, (), None)
        box[0] = box[0].clip(-reach, reach)
        plane(ax, box, env.problems[k], ())

    return parts, draw


def _arrivals(env: Environment) -> tuple[list, Any]:
    import xarray

    points, found, parts = _points(env), [], []
    for problem in env.problems:
        # A receiver on the source, or out of the water, has no arrival.
        moved = sample(in_water, (problem._current().with_corners(), as_leaf([])), points)[0]
        wet = abs(moved - points).max(1) <= _EDGE_RTOL * abs(points).max()
        used = np.flatnonzero(wet & (points != problem.waves[0].position).any(1))
        if not len(used):
            raise ValueError("No receiver of the file is in the water and off the source.")
        own = arrivals(problem, (), points[used], frequency=env.frequency).isel(source=0)
        own = own if env.run == "eigenrays" else own.drop_vars("path")
        if not problem.waves[0].strength:
            own = own.where(False)
        found.append(own)
        own = (
            own.drop_vars(["position", "source_index"])
            .assign_coords(receiver=used)
            .reindex(receiver=np.arange(len(points)))
        )
        own["amplitude_real"], own["amplitude_imag"] = own["amplitude"].real, own["amplitude"].imag
        own = own.drop_vars("amplitude")
        parts.append(
            own.assign_coords(range=("receiver", points[:, 0]), depth=("receiver", points[:, 1]))
        )

    def draw(k: int, ax: Any) -> None:
        if env.run == "eigenrays":
            plot.arrivals(found[k], env.problems[k], ax=ax)
            return
        ranges, _ = xarray.broadcast(found[k]["position"].isel(axis=0), found[k]["delay"])
        with np.errstate(divide="ignore"):
            level = 20 * np.log10(4 * np.pi * abs(found[k]["amplitude"].values))
        dots = ax.scatter(
            ranges, found[k]["delay"], 9, level, vmin=np.fmax.reduce(level, None, initial=-200) - 60
        )
        ax.figure.colorbar(dots, ax=ax, label="amplitude (dB)")
        ax.set(xlabel="range", ylabel="delay (s)")

    return parts, draw


def _table(part: "xarray.Dataset") -> ArrivalTable:
    amplitude = part["amplitude_real"].values + 1j * part["amplitude_imag"].values
    return ArrivalTable(amplitude, *(part[name].values for name in ArrivalTable._fields[1:]))


def _joined(env: Environment, parts: list) -> "xarray.Dataset":
    """One dataset for all sources. Those with fewer arrivals, or rays, are padded with NaN."""
    import xarray

    sizes = {dim: max(part.sizes[dim] for part in parts) for dim in parts[0].sizes}
    parts = [
        part.pad(
            {
                dim: (0, size - part.sizes[dim])
                for dim, size in sizes.items()
                if size > part.sizes[dim]
            }
        )
        for part in parts
    ]
    data = xarray.concat(
        parts, "source", data_vars="all", coords="different", compat="equals", join="exact"
    )
    data = data.assign_coords(
        source_depth=("source", [p.waves[0].position[1] for p in env.problems])
    )
    # u is 1/(4πR) for a point, and has no unit for a line.
    amplitude = "1/m" if env.problems[0].geometry == "cylindrical" else "1"
    for name, variable in data.variables.items():
        variable.attrs["units"] = amplitude if "amplitude" in str(name) else _UNITS[str(name)]
    data.attrs = {
        "title": env.title,
        "frequency": env.frequency,
        "run": env.run,
        "jaxgb_format": FORMAT_VERSION,
    }
    return data


def run_env(options: argparse.Namespace) -> Outcome:
    if options.command != "run":
        raise ValueError(
            f"An .env file has no uncertain inputs for `{options.command}`. Use `jaxgb run`."
        )
    if options.eps or options.store:
        raise ValueError(
            "An .env file gives its own frequency, and has one evaluation: leave out --eps and "
            "--store."
        )
    env, output = read_env(options.study), choose_outputs(options)
    work = {"rays": _rays, "eigenrays": _arrivals, "arrivals": _arrivals}.get(env.run)
    if options.method and work:
        raise ValueError(f"A run for {env.run} traces rays, and takes no --method.")
    kind = output.suffix.lower()
    if env.run not in _BELLHOP_RUNS.get(kind, [env.run]):
        raise ValueError(
            f"Bellhop's {kind} file holds a run for {' or '.join(_BELLHOP_RUNS[kind])}, but "
            f"{options.study} asks for {env.run}. Change its run type, or name a .nc file."
        )
    shd = output if kind == ".shd" else None
    name = None if work else options.method or _best_method(env)
    parts, draw_one = work(env) if work else _loss(env, METHODS[str(name)], shd)
    if kind == ".arr":
        save(output, lambda partial: partial.write_text(arr_text(env, list(map(_table, parts)))))
    elif not shd:
        parts = [part.drop_vars("absorption", errors="ignore") for part in parts]
        save_netcdf(_joined(env, parts), output)

    def draw() -> Any:
        import matplotlib.pyplot as plt

        count = min(len(parts), _MOST_PANELS)
        figure, panels = plt.subplots(
            count, figsize=(10, 1 + 3.2 * count), layout="constrained", squeeze=False
        )
        for k, ax in enumerate(panels[:, 0]):
            draw_one(k, ax)
            ax.set_title(
                f"{env.frequency:g} Hz, source at {env.problems[k].waves[0].position[1]:g} m"
            )
        # A title is not TeX.
        figure.suptitle(env.title[:120], parse_math=False, usetex=False)
        return panels

    table = env._table()
    rows, chosen = list(table.rows), {"method": repr(METHODS[name])} if name else {}
    if name:
        reason = "" if options.method else ", the most accurate that is affordable here"
        rows.append(["method", f"{type(METHODS[name]).__name__} (--method {name}){reason}"])
    rows += [["data", str(output)], ["picture", str(options.plot)]]
    data = {"title": env.title, "run": env.run, "frequency": env.frequency, "ignored": env.ignored}
    return Outcome(
        Table(table.title, rows),
        data | chosen | {"data": str(output), "picture": str(options.plot)},
        draw,
    )

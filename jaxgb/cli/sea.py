"""`jaxgb run FILE.env`: what the file's run type asks for, as data and as a picture."""

import argparse
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from .. import plot
from ..formats.environment import Environment, read_env
from ..methods.base import Method
from ..model.windows import Grid
from ..observables.arrivals import arrivals
from ..observables.defaults import FOR_SOURCES
from ..observables.loss import transmission_loss
from ..observables.rays import trace_rays
from ..plot.frames import frame, plane
from ..rays.medium import is_wet, medium_at
from ..runtime.display import Table
from .commands import METHODS, Outcome

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
"""Of the NetCDF file. A change to its variables needs a new one."""
# Points on each ray, and the most rays for each source.
_RAY_POINTS, _MOST_RAYS = 1500, 500
# Rays are followed for as long as one this steep, in degrees, takes to the furthest receiver.
_STEEPEST = 60
# Panels in a picture, one for each source.
_MOST_PANELS = 4


def _points(env: Environment) -> np.ndarray:
    points = env.receivers.points if isinstance(env.receivers, Grid) else env.receivers
    return points.reshape(-1, 2)


def _loss(env: Environment, method: Method) -> tuple[list, Any]:
    import xarray

    coherent, paired = env.run == "coherent", np.ndim(env.receivers) == 2
    dims, places = (
        ("range", "depth")[: 2 - paired],
        {"range": env.ranges, "depth": ("range" if paired else "depth", env.depths)},
    )
    parts = []
    for problem in env.problems:
        x = env.receivers
        loss = transmission_loss(
            problem, (), x, frequency=env.frequency, coherent=coherent, method=method
        )
        parts.append(xarray.Dataset({"loss": (dims, np.asarray(loss), {"units": "dB"})}, places))

    def draw(k: int, ax: Any) -> None:
        loss = parts[k]["loss"].squeeze()
        if loss.ndim == 2:
            plot.transmission_loss(env.problems[k], (), env.receivers, loss=loss.values, ax=ax)
        else:
            along = loss.dims[0] if loss.ndim else "range"
            ax.plot(np.atleast_1d(loss[along]), np.atleast_1d(loss), marker="." * (loss.size < 50))
            ax.set(xlabel=along, ylabel="loss (dB)")
            ax.invert_yaxis()

    return parts, draw


def _rays(env: Environment) -> tuple[list, Any]:
    import xarray

    first, count = env.problems[0], min(len(env.angles), _MOST_RAYS)
    speed = float(first.speed(jnp.array(first.waves[0].position), jnp.zeros(0)))
    reach = max(abs(env.ranges).max(), np.ptp(env.depths), 1.0)
    last = 1.05 * reach / speed / np.cos(np.radians(min(abs(env.angles).max(), _STEEPEST)))
    times, parts = np.linspace(0, last, _RAY_POINTS), []
    for problem in env.problems:
        rays = trace_rays(problem, (), times=times, count=count)
        (r, z), p = np.moveaxis(np.asarray(rays.positions), -1, 0), np.asarray(rays.slownesses[0])
        places = {
            "time": times,
            "take_off_angle": ("ray", np.degrees(np.arctan2(p[:, 1], p[:, 0]))),
        }
        parts.append(
            xarray.Dataset({"range": (("time", "ray"), r), "depth": (("time", "ray"), z)}, places)
        )

    def draw(k: int, ax: Any) -> None:
        r, z = parts[k]["range"].values, parts[k]["depth"].values
        ax.plot(r, z, color="tab:blue", linewidth=0.5)
        shown = abs(r) <= reach
        box = np.array([(r[shown].min(), r[shown].max()), (z[shown].min(), z[shown].max())])
        plane(ax, frame(box.T, (), None), env.problems[k], ())

    return parts, draw


def _arrivals(env: Environment) -> tuple[list, Any]:
    import xarray

    points, found, parts = _points(env), [], []
    for problem in env.problems:
        # A receiver on the source, or out of the water, has no arrival.
        wet = np.asarray(is_wet(medium_at(problem._current(), jnp.zeros(0)), jnp.asarray(points.T)))
        used = np.flatnonzero(wet & (points != problem.waves[0].position).any(1))
        if not len(used):
            raise ValueError("No receiver of the file is in the water and off the source.")
        own = arrivals(problem, (), points[used], frequency=env.frequency).isel(source=0)
        found.append(own)
        own = (
            own.drop_vars("position")
            .assign_coords(receiver=used)
            .reindex(receiver=np.arange(len(points)))
        )
        own["amplitude_real"], own["amplitude_imag"] = own["amplitude"].real, own["amplitude"].imag
        own = own.drop_vars(["amplitude", *["path"] * (env.run == "arrivals")])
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
        dots = ax.scatter(ranges, found[k]["delay"], 9, level, vmin=np.nanmax(level) - 60)
        ax.figure.colorbar(dots, ax=ax, label="amplitude (dB)")
        ax.set(xlabel="range", ylabel="delay (s)")

    return parts, draw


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
    data.attrs = {
        "title": env.title,
        "frequency": env.frequency,
        "run": env.run,
        "jaxgb_format": FORMAT_VERSION,
    }
    return data


def run_env(options: argparse.Namespace) -> Outcome:
    """It sets `options.plot`, if that is not given, since such a run always draws its picture."""
    if options.command != "run":
        raise ValueError(
            f"An .env file has no uncertain inputs for `{options.command}`. Use `jaxgb run`."
        )
    if options.eps or options.store:
        raise ValueError(
            "An .env file gives its own frequency, and has one evaluation: leave out --eps and "
            "--store."
        )
    env, stem = read_env(options.study), Path(options.study).stem
    output, options.plot = options.output or Path(f"{stem}.nc"), options.plot or Path(f"{stem}.png")
    for path in (output, options.plot):
        if path.is_dir() or not os.access(path.parent, os.W_OK):
            raise ValueError(
                f"Cannot write {path}. Name a file in a folder that exists, with --output or "
                "--plot."
            )
    work = {"rays": _rays, "eigenrays": _arrivals, "arrivals": _arrivals}.get(env.run)
    if options.method and work:
        raise ValueError(f"A run for {env.run} traces rays, and takes no --method.")
    parts, draw_one = work(env) if work else _loss(env, METHODS.get(options.method, FOR_SOURCES))
    # The file appears whole or not at all.
    partial = output.with_name(f".{output.name}.{os.getpid()}")
    _joined(env, parts).to_netcdf(partial, engine="scipy")
    partial.replace(output)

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
    rows = [*table.rows, ["data", str(output)], ["picture", str(options.plot)]]
    data = {"title": env.title, "run": env.run, "frequency": env.frequency, "ignored": env.ignored}
    return Outcome(
        Table(table.title, rows), data | {"data": str(output), "picture": str(options.plot)}, draw
    )

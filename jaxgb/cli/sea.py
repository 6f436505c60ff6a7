"""`jaxgb run FILE.env`: what the file's run type asks for, as data and as a picture.

This module checks the options, chooses the method and writes the results. `sea_runs` computes them.
"""

import argparse
import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..formats.bellhop_output import ArrivalTable, arr_text
from ..formats.environment import Environment, read_env
from ..model.job import as_points
from ..model.problem import Problem
from ..observables.advice import affordable_method
from ..observables.loss import map_job
from ..runtime.display import Table
from .commands import METHODS, Outcome
from .files import choose_outputs, save, save_netcdf
from .sea_runs import RunResult, compute_arrivals, compute_rays, compute_transmission_loss

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
"""The version of the NetCDF file's layout. A change to its variables needs a new one."""

# The units of the NetCDF file's variables, apart from the amplitudes.
_UNITS = {
    "loss": "dB",
    **dict.fromkeys(["range", "depth", "source_depth", "path"], "m"),
    **dict.fromkeys(["time", "delay"], "s"),
    **dict.fromkeys(["take_off_angle", "arrival_angle"], "degree"),
    **dict.fromkeys(["bounces", "surface_bounces", "seabed_bounces", "caustics", "receiver"], "1"),
}
# The run types that only trace rays. All others give the transmission loss, by some method.
_RAY_RUNS = {"rays": compute_rays, "eigenrays": compute_arrivals, "arrivals": compute_arrivals}
# The run types that each of Bellhop's own files can hold.
_BELLHOP_RUNS = {
    ".arr": ["arrivals", "eigenrays"],
    ".shd": ["coherent", "incoherent", "semicoherent"],
}
# The work that a direct solve may take without `--method`, with the most accurate first. That is
# about ten seconds for the exact one, and a minute for the parabolic equation, which gains far more
# over beams than the exact one gains over it.
_MAX_SWEEPS = {"full-wave": 2e8, "parabolic": 1e9}
# The picture has a panel for each source, up to this many, so that it still fits on a page.
_MAX_PANELS = 4
# A longer title would run off the picture.
_MAX_TITLE_LENGTH = 120


def run_env(options: argparse.Namespace) -> Outcome:
    """Compute what a Bellhop `.env` file asks for, save it, and return the report."""
    if options.command != "run":
        raise ValueError(
            f"An .env file has no uncertain inputs for `{options.command}`. Use `jaxgb run`."
        )
    if options.eps or options.store:
        raise ValueError(
            "An .env file gives its own frequency, and has one evaluation: leave out --eps and "
            "--store."
        )
    env = read_env(options.study)
    output = choose_outputs(options)
    if options.method and env.run in _RAY_RUNS:
        raise ValueError(f"A run for {env.run} traces rays, and takes no --method.")
    suffix = output.suffix.lower()
    if suffix in _BELLHOP_RUNS and env.run not in _BELLHOP_RUNS[suffix]:
        raise ValueError(
            f"Bellhop's {suffix} file holds a run for {' or '.join(_BELLHOP_RUNS[suffix])}, but "
            f"{options.study} asks for {env.run}. Change its run type, or name a .nc file."
        )

    if env.run in _RAY_RUNS:
        method_name = None
        result = _RAY_RUNS[env.run](env)
    else:
        method_name = options.method or _best_method(env)
        shd_path = output if suffix == ".shd" else None
        result = compute_transmission_loss(env, METHODS[method_name], shd_path=shd_path)

    if suffix == ".arr":
        tables = [_arrival_table(dataset) for dataset in result.datasets]
        save(output, lambda temporary: temporary.write_text(arr_text(env, tables)))
    elif suffix != ".shd":
        datasets = [dataset.drop_vars("absorption", errors="ignore") for dataset in result.datasets]
        save_netcdf(_join_sources(env, datasets), output)

    table, data = _report(env, options, method_name, output)
    return Outcome(table, data, draw=lambda: _draw_panels(env, result))


def _best_method(env: Environment) -> str:
    """Return the name of the most accurate method that is affordable for every source."""
    if env.run != "coherent":
        return "frozen"

    def is_affordable(name: str, problem: Problem) -> bool:
        # The job says what is asked of the problem: here, its coherent field at the receivers.
        job = map_job(problem, env.frequency, coherent=True)[0]
        points, shape = as_points(problem, env.receivers)
        job = dataclasses.replace(job, points=points, is_map=len(shape) > 1)
        budget = {METHODS[name]: _MAX_SWEEPS[name] / len(env.problems)}
        # The problem has no uncertain inputs, so its only y is empty.
        return affordable_method(job, np.zeros((1, 0)), budget) is not None

    for name in _MAX_SWEEPS:
        if all(is_affordable(name, problem) for problem in env.problems):
            return name
    return "frozen"


def _arrival_table(dataset: "xarray.Dataset") -> ArrivalTable:
    amplitude = dataset["amplitude_real"].values + 1j * dataset["amplitude_imag"].values
    real_columns = {
        name: dataset[name].values for name in ArrivalTable._fields if name != "amplitude"
    }
    return ArrivalTable(amplitude=amplitude, **real_columns)


def _join_sources(env: Environment, datasets: list) -> "xarray.Dataset":
    """Return one dataset for all sources. Those with fewer arrivals or rays are padded with NaN."""
    import xarray

    sizes = {dim: max(dataset.sizes[dim] for dataset in datasets) for dim in datasets[0].sizes}
    padded = []
    for dataset in datasets:
        missing = {dim: size - dataset.sizes[dim] for dim, size in sizes.items()}
        padded.append(dataset.pad({dim: (0, count) for dim, count in missing.items() if count > 0}))
    joined = xarray.concat(
        padded, "source", data_vars="all", coords="different", compat="equals", join="exact"
    )
    source_depths = [problem.waves[0].position[1] for problem in env.problems]
    joined = joined.assign_coords(source_depth=("source", source_depths))

    # u is 1/(4πR) for a point source, and has no unit for a line source.
    amplitude_unit = "1/m" if env.problems[0].geometry == "cylindrical" else "1"
    for name, variable in joined.variables.items():
        variable.attrs["units"] = amplitude_unit if "amplitude" in str(name) else _UNITS[str(name)]
    joined.attrs = {
        "title": env.title,
        "frequency": env.frequency,
        "run": env.run,
        "jaxgb_format": FORMAT_VERSION,
    }
    return joined


def _report(
    env: Environment, options: argparse.Namespace, method_name: str | None, output: Path
) -> tuple[Table, dict[str, Any]]:
    """Return the table to print, and the same as data for `--json`."""
    table = env._table()
    rows = list(table.rows)
    data = {"title": env.title, "run": env.run, "frequency": env.frequency, "ignored": env.ignored}
    if method_name:
        method = METHODS[method_name]
        reason = "" if options.method else ", the most accurate that is affordable here"
        rows.append(["method", f"{type(method).__name__} (--method {method_name}){reason}"])
        data["method"] = repr(method)
    files = {"data": str(output), "picture": str(options.plot)}
    return Table(table.title, [*rows, *files.items()]), data | files


def _draw_panels(env: Environment, result: RunResult) -> Any:
    """Draw a panel for each of the first few sources, and return the axes."""
    import matplotlib.pyplot as plt

    count = min(len(result.datasets), _MAX_PANELS)
    figure, panels = plt.subplots(
        count, figsize=(10, 1 + 3.2 * count), layout="constrained", squeeze=False
    )
    for source, ax in enumerate(panels[:, 0]):
        result.draw(source, ax)
        source_depth = env.problems[source].waves[0].position[1]
        ax.set_title(f"{env.frequency:g} Hz, source at {source_depth:g} m")
    # The file's title is plain text, even if it has dollar signs.
    figure.suptitle(env.title[:_MAX_TITLE_LENGTH], parse_math=False, usetex=False)
    return panels

"""`jaxgb run FILE.sgt` or `FILE.csv`: a map of the speed, as data and as a picture."""

import argparse
from pathlib import Path

import jax

from ..formats.picks import read_picks
from ..studies.tomography import tomography
from .commands import Outcome
from .files import choose_outputs, save_netcdf

SUFFIXES = ".sgt", ".csv", ".tsv"


def run_picks(options: argparse.Namespace) -> Outcome:
    if options.command != "run":
        raise ValueError(f"Picks are fitted by `jaxgb run`, and not by `{options.command}`.")
    if options.eps or options.store or options.method:
        raise ValueError(
            "Picks are fitted by rays, at once: leave out --eps, --store and --method."
        )
    picks, output = read_picks(options.study), choose_outputs(options)
    result = tomography(picks, noise=options.noise, loss=options.loss or "squared")
    # A file's name may hold bytes that are no text.
    name = Path(options.study).name.encode(errors="replace").decode()
    if jax.process_index() == 0:
        save_netcdf(result.to_xarray().assign_attrs(title=name), output)

    table, fit = result._table(), result.fit
    files = {"data": str(output), "picture": str(options.plot)}
    notes = [note.replace('`loss="huber"`', "--loss huber") for note in table.notes]
    data = {
        "picks": len(picks),
        "rms": result.rms,
        "noise": float(fit.noise.mean()),
        "noise_is_estimated": result._is_noise_estimated,
        "chi_square": fit.chi_square,
        "outliers": int(fit.outliers.sum()),
        "converged": fit.converged,
        "defaults": result._chosen,
    }
    return Outcome(
        table._replace(rows=[*table.rows, *files.items()], notes=notes),
        data | files,
        lambda: result.plot(title=name),
    )

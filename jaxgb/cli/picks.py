"""`jaxgb run FILE.sgt` or `FILE.csv`: the speed from first arrivals, as data and as a picture."""

import argparse
from pathlib import Path

from ..formats.picks import read_picks
from ..studies.tomography import tomography
from .commands import Outcome
from .files import choose_outputs, save_netcdf

PICK_SUFFIXES = ".sgt", ".csv", ".tsv"


def run_picks(options: argparse.Namespace) -> Outcome:
    """Fit the speed to a file of picks, save it as NetCDF, and return the report of the fit."""
    if options.command != "run":
        raise ValueError(f"Picks are fitted by `jaxgb run`, and not by `{options.command}`.")
    if options.eps or options.store or options.method:
        raise ValueError(
            "Picks are fitted by rays, at once: leave out --eps, --store and --method."
        )
    picks = read_picks(options.study)
    output = choose_outputs(options)
    result = tomography(picks, noise=options.noise, loss=options.loss or "squared")
    # A file's name may hold bytes that are not valid text.
    title = Path(options.study).name.encode(errors="replace").decode()
    save_netcdf(result.to_xarray().assign_attrs(title=title), output)

    table = result._table()
    files = {"data": str(output), "picture": str(options.plot)}
    # The notes advise on Python's arguments, but this user has flags.
    notes = [note.replace('`loss="huber"`', "--loss huber") for note in table.notes]
    fit = result.fit
    data = {
        "picks": len(picks),
        "rms": result.rms,
        "noise": float(fit.noise.mean()),
        "noise_is_estimated": result._is_noise_estimated,
        "chi_square": fit.chi_square,
        "outliers": int(fit.outliers.sum()),
        "converged": fit.converged,
        "defaults": result._choices,
    }
    return Outcome(
        table=table._replace(rows=[*table.rows, *files.items()], notes=notes),
        data=data | files,
        draw=lambda: result.plot(title=title),
    )

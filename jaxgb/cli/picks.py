"""`jaxgb run FILE.sgt` or `FILE.csv`: the speed from first arrivals, as data and as a picture."""

import argparse
import re
from pathlib import Path

from ..formats.picks import read_picks
from ..runtime.checks import held_warnings, warn
from ..studies.tomography import tomography
from .commands import Outcome
from .files import choose_outputs, save_netcdf

PICK_SUFFIXES = ".sgt", ".csv", ".tsv"

# The flag for each option of `tomography` that has one, as its messages write the option.
_FLAGS = {'`loss="huber"`': "--loss huber", "`noise`": "--noise"}
# Those that its messages advise, and that have none.
_PYTHON_OPTION = re.compile(r"`(start|std|covariance|terms)\b")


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
    with held_warnings() as alarms:
        result = tomography(picks, noise=options.noise, loss=options.loss or "squared")
    for alarm in alarms:
        warn(_with_flags(alarm))
    # A file's name may hold bytes that are not valid text.
    title = Path(options.study).name.encode(errors="replace").decode()
    save_netcdf(result.to_xarray().assign_attrs(title=title), output)

    table = result._table()
    files = {"data": str(output), "picture": str(options.plot)}
    rows = [(label, _with_flags(text)) for label, text in table.rows]
    notes = [_with_flags(note) for note in table.notes]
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
        table=table._replace(rows=[*rows, *files.items()], notes=notes),
        data=data | files,
        draw=lambda: result.plot(title=title),
    )


def _with_flags(message: str) -> str:
    """Return a message that advises Python's arguments, for a user who has flags."""
    for option, flag in _FLAGS.items():
        message = message.replace(option, flag)
    if _PYTHON_OPTION.search(message):
        message += " Options in backquotes are those of `jaxgb.tomography`, in Python."
    return message

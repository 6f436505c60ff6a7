"""The `jaxgb` command.

`arguments` defines the command line. `main` sets JAX up, hands the work to one of three modules
according to the input, and prints the result:

    commands    a named example or a Python file, which `study` loads
    picks       a file of first-arrival picks
    sea         a Bellhop `.env` file, whose run types are computed in `sea_runs`

`files` writes the data files of the last two, and `cache` keeps compiled code between commands.
"""

from .main import main

__all__ = ["main"]

"""The command line's subcommands and flags, and the conversion of their values."""

import argparse
import importlib.metadata
from fractions import Fraction
from pathlib import Path

from .commands import METHODS

# Other spellings of the choices of `--method`, in lower case and without hyphens or underscores.
_METHOD_ALIASES = {"frozenbeams": "frozen"} | {name.replace("-", ""): name for name in METHODS}


def make_parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command line."""
    parser = argparse.ArgumentParser(
        "jaxgb", description="High-frequency waves in uncertain media."
    )
    version = importlib.metadata.version("jaxgb-waves")
    parser.add_argument("--version", action="version", version=f"jaxgb {version}")
    subparsers = parser.add_subparsers(dest="command", required=True)
    subparsers.add_parser("list", help="name the examples")

    def add_command(name: str, summary: str) -> argparse.ArgumentParser:
        command = subparsers.add_parser(name, help=summary, description=summary)
        _add_common_arguments(command)
        _add_distributed_arguments(command)
        return command

    run = add_command(
        "run", "the mean and the spread of Q, a speed map from picks, or what an .env file asks for"
    )
    _add_collocation_arguments(run)
    _add_run_arguments(run)

    regularity = add_command(
        "regularity", "whether Q's derivatives in y stay bounded as eps shrinks"
    )
    _add_regularity_arguments(regularity)

    convergence = add_command(
        "convergence", "the error of the mean at each level, beside Monte Carlo"
    )
    _add_collocation_arguments(convergence)
    _add_monte_carlo_arguments(convergence)
    return parser


def _add_common_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "study",
        help="an example, a Python file of a study, picks (.sgt, .csv) or a Bellhop .env file",
    )
    command.add_argument(
        "--method",
        type=_parse_method,
        choices=METHODS,
        help="default: the study's, or beams for a Wave in free space, and else frozen. An .env "
        "file gets the most accurate that is affordable",
    )
    command.add_argument("--json", action="store_true", help="print the result as JSON")
    command.add_argument("--plot", type=Path, metavar="FILE", help="save a picture")
    command.add_argument(
        "--store", type=Path, metavar="FILE", help="keep finished evaluations, and resume"
    )


def _add_distributed_arguments(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("several processes")
    group.add_argument(
        "--distributed", action="store_true", help="share the points among processes"
    )
    group.add_argument("--coordinator", metavar="HOST:PORT", help="default: from the scheduler")
    group.add_argument("--processes", type=int, metavar="COUNT")
    group.add_argument("--process-id", type=int, metavar="NUMBER")
    group.add_argument(
        "--local-device-ids",
        nargs="+",
        action=_ListAction,
        const=_parse_index,
        metavar="GPU",
        help="the GPUs of its machine that this process takes",
    )


def _add_collocation_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--eps", type=_parse_eps, help="such as 1/80; default: the study's, or 1/160"
    )
    command.add_argument(
        "--level", type=int, default=3, help="the level of the sparse grid; default: 3"
    )


def _add_run_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--output",
        type=Path,
        metavar="FILE",
        help="the data from picks or an .env file; default: its name, with .nc. A name that ends "
        "in .arr or .shd gets Bellhop's format",
    )
    command.add_argument(
        "--noise",
        type=_parse_number,
        help="the noise of picks, in their unit of time; default: their errors, or an estimate",
    )
    command.add_argument(
        "--loss", choices=["squared", "huber"], help="huber leaves out outliers among the picks"
    )
    command.add_argument(
        "--no-model-error",
        dest="model_error",
        action="store_false",
        help="skip the estimate of the model error",
    )


def _add_regularity_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--eps",
        nargs="+",
        action=_ListAction,
        const=_parse_eps,
        help="two or more; default: the study's, or 1/40, with its half and its quarter",
    )
    for flag, side in (("--start", "low"), ("--end", "high")):
        command.add_argument(
            flag,
            nargs="+",
            action=_ListAction,
            const=_parse_number,
            metavar="Y",
            help=f"default: the inputs' {side} ends",
        )
    command.add_argument("--order", type=int, default=2, help="the highest derivative; default: 2")
    command.add_argument(
        "--samples", type=int, help="the number of points on the line; default: until resolved"
    )


def _add_monte_carlo_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--runs", type=int, default=10, help="the number of Monte Carlo runs; default: 10"
    )
    command.add_argument("--seed", type=int, default=0, help="the Monte Carlo seed; default: 0")


class _ListAction(argparse.Action):
    """A list of values that are separated by spaces or by commas.

    The function that converts one value is passed as `const`, because argparse would apply `type`
    before the commas have been split.
    """

    def __call__(self, parser, namespace, values, option_string=None):
        words = " ".join(map(str, values or ())).replace(",", " ").split()
        try:
            setattr(namespace, self.dest, [self.const(word) for word in words])
        except argparse.ArgumentTypeError as error:
            parser.error(f"argument {option_string}: {error}")


def _parse_number(text: str) -> float:
    """Return the value of a decimal number or of a fraction."""
    try:
        numerator, slash, denominator = text.partition("/")
        return float(Fraction(numerator) / Fraction(denominator if slash else 1))
    except (ValueError, ZeroDivisionError):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number such as 0.0125 or 1/80"
        ) from None


def _parse_eps(text: str) -> float:
    eps = _parse_number(text)
    if eps <= 0:
        raise argparse.ArgumentTypeError(f"eps must be positive, but it is {text}")
    return eps


def _parse_index(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a number such as 0 or 3")
    return int(text)


def _parse_method(text: str) -> str:
    """Return the key in `METHODS` for a spelling such as "FullWave". argparse refuses others."""
    return _METHOD_ALIASES.get(text.lower().replace("-", "").replace("_", ""), text)

"""Run every benchmark of the manual, each in a new process, and print its results as Markdown.

    python benchmarks/all.py [SECTION ...] [--bellhop FOLDER] [--surveys CSV SGT]
                             [--marmousi FILE] [--versions FOLDER ...] [--list]

The sections are those of docs/benchmarks.md. Some benchmarks need files that are not ours to ship:
without their option they are listed as skipped. All of them take over an hour on two cores.
"""

import argparse
import shlex
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
CASES = " ".join(
    f"tests/data/cases/{name}.env"
    for name in ("modem_10km_arrivals", "five_casts", "raw_cast", "profile_C")
)
# A word in braces stands for the values of that option.
SECTIONS = {
    "first": ["first_steps.py - 3 Beams FrozenBeams map loss", "first_steps.py memory"],
    "lens": [
        "speed.py peer scaling derivatives memory",
        "summation.py stages",
        "summation.py precision",
        "versions.py {versions}",
    ],
    "methods": [
        "accuracy.py",
        "methods.py",
        "random_media.py errors 100 140",
        *(f"random_media.py costs {seed}" for seed in (100, 102)),
        "orders.py",
        "peer_gridded.py",
    ],
    "sources": [f"sources.py {part}" for part in ("lens", "traces", "traces_3d", "scaling")],
    "picks": [
        "picks.py accuracy",
        "picks.py marmousi {marmousi}",
        *(f"picks.py {part}" for part in ("speed", "coverage", "scaling")),
        "picks.py surveys {surveys}",
    ],
    "sea": [
        *(f"sea.py {part}" for part in ("errors", "smooth", "gradient", "scaling")),
        *(f"sea.py {part} {{bellhop}}" for part in ("files", "speed", "seamount")),
    ],
    "parabolic": [
        *(f"parabolic.py {part}" for part in ("errors", "slopes up down hill", "frequencies")),
        "parabolic.py seamount {bellhop}",
        "sea.py gradient Parabolic",
        "sea.py smooth Parabolic",
    ],
    "measured": [
        f"measured_seas.py files {CASES}",
        "measured_seas.py random 12 20",
        *(f"measured_seas.py {part}" for part in ("scaling", "grid", "jacobian", "first")),
    ],
    "statistics": ["sparse_grids.py", "calibration.py"],
}


def run(command: str, options: argparse.Namespace) -> bool:
    """Print one benchmark's output, and return whether it ran without an error or was skipped."""
    print(f"`python benchmarks/{command}`\n", flush=True)
    script, *words = shlex.split(command)
    arguments = []
    for word in words:
        values = getattr(options, word[1:-1]) if word.startswith("{") else [word]
        if not values:
            print(f"Skipped: it needs --{word[1:-1]}.\n")
            return True
        arguments += map(str, values)
    if options.list:
        return True
    print("```text", flush=True)
    start = time.perf_counter()
    process = subprocess.run([sys.executable, f"benchmarks/{script}", *arguments], cwd=ROOT)
    print(f"```\n\nIt took {time.perf_counter() - start:.0f} s.\n", flush=True)
    return process.returncode == 0


def main() -> None:
    def path(text: str) -> Path:
        return Path(text).resolve(strict=True)

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
    parser.add_argument("--bellhop", nargs=1, type=path, help="the Acoustics Toolbox's .env files")
    parser.add_argument("--surveys", nargs=2, type=path, help="the two real surveys of picks.py")
    parser.add_argument("--marmousi", nargs=1, type=path, help="that model, as picks.py reads it")
    parser.add_argument("--versions", nargs="+", type=path, help="other versions of jaxgb")
    parser.add_argument("--list", action="store_true", help="print the commands, and run none")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()!r}: choose from {', '.join(SECTIONS)}")
    failed = []
    for section in options.sections or SECTIONS:
        print(f"## {section}\n")
        failed += [command for command in SECTIONS[section] if not run(command, options)]
    if failed:
        sys.exit("These failed: " + "; ".join(failed))


if __name__ == "__main__":
    main()

"""FrozenBeams off the examples: packets in random smooth media, with FullWave as the judge.

python benchmarks/random_media.py errors FIRST_SEED END_SEED
python benchmarks/random_media.py costs SEED
"""

import functools
import re
import runpy
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
from common import in_turns, peak_bytes

import jaxgb as gb

jax.config.update("jax_enable_x64", True)
case = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "random_media.py"))["case"]
JUDGE = gb.FullWave(tol=1e-5)


def percent(values, exact) -> float:
    return float(100 * abs(values - exact).max() / exact.max())


def errors(first: int, end: int) -> None:
    rows = []
    for seed in range(first, end):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", gb.AccuracyWarning)
            Q, y = case(seed, gb.FrozenBeams())
        rows.append((percent(Q(y), case(seed, JUDGE)[0](y)), bool(caught)))
        said = [re.findall(r"[\d.]+% off|$", str(each.message))[0] or "warns" for each in caught]
        print(f"seed {seed}: {rows[-1][0]:.2f}% with {Q.beams:,} beams", *said, flush=True)
    found, warned = np.array(rows).T
    for low, high in (0, 0.5), (0.5, 1), (1, 2), (2, np.inf):
        within = (low <= found) & (found < high)
        print(f"{low}% to {high}%: {within.sum()}, of which {warned[within].sum():.0f} warn")
    print(f"median {np.median(found):.2f}%, worst {found.max():.1f}%")


def costs(seed: int) -> None:
    for frequency in (40, 80, 160):
        Q, y = case(seed, gb.FrozenBeams(phase_space=True), frequency)
        Q(y)
        peak, exact = peak_bytes(), case(seed, JUDGE, frequency)[0]
        ours, direct = in_turns([functools.partial(f, y) for f in (Q, exact)], 3 - frequency // 160)
        print(
            f"1/{frequency}: {Q.beams:,} packets, {percent(Q(y), exact(y)):.2f}% off, {ours:.3f} s "
            f"against {direct:.2f} s: {direct / ours:.1f} times faster; peak {peak / 1e9:.1f} GB",
            flush=True,
        )


if __name__ == "__main__":
    {"errors": errors, "costs": costs}[sys.argv[1]](*map(int, sys.argv[2:]))

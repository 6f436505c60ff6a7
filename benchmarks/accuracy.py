"""Each method's error against `FullWave`, on the paper's examples.

python benchmarks/accuracy.py
"""

import jax
import numpy as np
from common import LENS_Y, observe

import jaxgb as gb

POINTS = {
    "constant_1d": (1.75,),
    "variable_1d": (1.25, 0.5),
    "caustic_2d": (1.2, 1.4),
    "two_pulses": (0.9, 1.2, 0.25, 7, 8),
    "lens": LENS_Y,
}
FREQUENCIES = (40, 80, 160)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print("| Example | `Beams()` | `FrozenBeams()` | `Rays()` |")
    for name, y in POINTS.items():
        case = getattr(gb.examples, name)()
        exact, beams, frozen = (
            np.array([observe(case, f, method)(y) for f in FREQUENCIES])
            for method in (gb.FullWave(), gb.Beams(), gb.FrozenBeams())
        )
        rows = (abs(Q / exact - 1) for Q in (beams, frozen, observe(case, 40, gb.Rays())(y)))
        cells = [", ".join(f"{100 * error:.2g}" for error in row) for row in rows]
        print(f"| `{name}` | " + " | ".join(cells) + " |", flush=True)
    case, grid = gb.examples.lens(), gb.Grid([(0, 2), (-1, 1)], 100)
    for f in FREQUENCIES:
        exact, frozen = (
            gb.field(case.problem, LENS_Y, grid, time=case.time, eps=1 / f, method=method)
            for method in (gb.FullWave(), gb.FrozenBeams())
        )
        error = np.linalg.norm(frozen - exact) / np.linalg.norm(exact)
        print(f"FrozenBeams' field through the lens's caustic, 1/{f}: {100 * error:.2g}% in L²")


if __name__ == "__main__":
    main()

"""Error against cost for each method, on the lens, beside Devito.

python benchmarks/methods.py [PYTHON_WITH_DEVITO]

That Python needs `pip install devito scipy`, and a C compiler.
"""

import json
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from common import IMAGES, LENS_Y, observe, timed, with_range

import jaxgb as gb

# The wave equation's Q at LENS_Y, from a separate spectral solver, good to 1e-6. Keys are 1/ε.
EXACT = {40: 0.8836280639, 80: 0.8833578864, 160: 0.8832910294}
METHODS = {
    "Beams()": gb.Beams(),
    "Beams(order=3)": gb.Beams(order=3, spacing=0.7, tol=1e-4),
    "FrozenBeams()": gb.FrozenBeams(),
    "Rays()": gb.Rays(),
    "FullWave()": gb.FullWave(),
}
# Points per shortest wavelength, and radians per step.
DEVITO = [(3.0, 0.6), (3.5, 0.4), (4.0, 0.25)]


def devito(python: str, resolution: tuple[float, float]) -> dict[str, float]:
    command = [python, Path(__file__).with_name("peer_devito.py"), "160", *map(str, resolution)]
    return json.loads(subprocess.check_output(command).splitlines()[-1])


def main(python: str = sys.executable) -> None:
    jax.config.update("jax_enable_x64", True)
    case, y, rows = gb.examples.lens(), jnp.array(LENS_Y), {}

    def record(name: str, frequency: int, value: float, seconds: float) -> None:
        rows.setdefault(name, []).append((seconds, abs(value / EXACT[frequency] - 1)))
        print(f"{name:16} 1/{frequency:<4} error {rows[name][-1][1]:.1e}  {1e3 * seconds:8.1f} ms")

    for name, method in METHODS.items():
        for frequency in EXACT:
            Q = observe(case, frequency, method)
            value, _, seconds = timed(lambda Q=Q: Q(y), 5)
            record(name, frequency, float(value), seconds)
    for resolution in DEVITO:
        result = devito(python, resolution)
        record("Devito", 160, result["Q"], result["seconds"])
    frozen = rows["FrozenBeams()"][-1][0]
    for name, points in rows.items():
        print(f"at 1/160, {name} costs {points[-1][0] / frozen:.3g} times FrozenBeams()")
    Q = observe(case, 160, gb.FrozenBeams())
    runs = [devito(python, DEVITO[-1])["seconds"] / timed(lambda: Q(y), 5).warm for _ in range(3)]
    print(f"in three more runs, Devito costs {with_range(runs)} times FrozenBeams()")

    figure, ax = plt.subplots(figsize=(7, 4.6), layout="constrained")
    for name, points in rows.items():
        seconds, errors = zip(*points, strict=True)
        ratios, errors = [s / frozen for s in seconds], [max(e, 1e-6) for e in errors]
        label = "Devito at ε = 1/160, three grids" if name == "Devito" else name
        (line,) = ax.loglog(ratios, errors, "o-", label=label, markerfacecolor="white")
        filled = slice(None) if name == "Devito" else slice(-1, None)
        ax.plot(ratios[filled], errors[filled], "o", color=line.get_color())
    ax.set(xlabel="cost, over that of FrozenBeams() at ε = 1/160", ylabel="relative error of Q")
    ax.set_title("The lens at ε = 1/40, 1/80 and 1/160 (filled)")
    figure.legend(loc="outside lower center", ncols=3, fontsize="small")
    figure.savefig(IMAGES / "methods.png", dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:])

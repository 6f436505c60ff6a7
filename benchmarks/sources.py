"""Sources and receivers, beside Devito.

python benchmarks/sources.py lens | traces | traces_3d | scaling
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from common import in_turns, peak_bytes, timed, with_range

import jaxgb as gb


def error(found, exact) -> float:
    return float(np.linalg.norm(np.asarray(found) - exact) / np.linalg.norm(exact))


def ring(count: int, radius: float, turn: float = 0) -> np.ndarray:
    angles = 2 * np.pi * (np.arange(count) + turn) / count
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


def lens() -> None:
    """The paper's lens, and three of other depths and widths with other sources."""
    random, grid = np.random.default_rng(0), gb.Grid([(1, 3), (-1, 1)], 65)

    def speed(x, y):
        return 1 - y[0] * jnp.exp(-(y[1] * x[0] ** 2 + y[2] * x[1] ** 2))

    for y in [
        (0.4, 0.75, 1, 0.25),
        *random.uniform((-0.3, 0.4, 0.4, -1), (0.4, 1.5, 1.5, 1), (3, 4)),
    ]:
        problem = gb.Problem(speed, gb.Source(lambda y: (-2.0, y[3])), list(y))
        u, exact = (
            gb.field(problem, y, grid, frequency=12, method=m)
            for m in (gb.FrozenBeams(), gb.FullWave())
        )
        energy = np.sum(abs(u) ** 2) / np.sum(abs(exact) ** 2) - 1
        print(
            f"y = {np.round(y, 2)}: field {error(u, exact):.2%}, energy {energy:+.2%}", flush=True
        )


def hills(x1, x2, xp=np):
    """In wavelengths and periods."""
    return 1 + 0.03 * xp.sin(x1 / 40) * xp.cos(x2 / 33 + 1) - 0.02 * xp.sin(x2 / 25)


def gather(receivers: np.ndarray, times: np.ndarray, frequency: float = 1):
    dim = receivers.shape[1]
    problem = gb.Problem(lambda x, y: hills(x[0], x[1], jnp), gb.Source(np.zeros(dim)))
    return gb.traces(problem, receivers, wavelet=gb.Ricker(frequency), times=times)


def traces() -> None:
    import peer_devito_traces

    # On every grid that Devito uses.
    receivers, times = np.round(np.r_[ring(64, 100), ring(8, 50)]), np.arange(0, 108, 0.12)
    ours = timed(solve := gather(receivers, times))
    print(f"jaxgb: {ours.warm:.2f} s, peak {peak_bytes() / 1e9:.1f} GB", flush=True)

    def wavelet(t):
        return np.asarray(gb.Ricker(1)(t))

    settings = (1 / 9, 4), (1 / 8, 3), (1 / 7, 2)
    runs = [peer_devito_traces.traces(hills, receivers, wavelet, times, *each) for each in settings]
    (exact, _), u = runs[0], ours.result[0]
    print(
        f"jaxgb: {error(u[:64], exact[:64]):.2%} at 100 wavelengths, "
        f"{error(u[64:], exact[64:]):.2%} at 50"
    )
    for (step, _), (found, seconds) in zip(settings, runs, strict=True):
        gigabytes = 5 * 4 * (210 / step) ** 3 / 1e9
        print(
            f"Devito, {1 / step:.0f} points a wavelength: {error(found[:64], exact[:64]):.2%} from "
            "the first, "
            f"{seconds / ours.warm:.0f} times as long. In 3D it would need {gigabytes:.0f} GB"
        )
    # The second grid is the one whose error is nearest to ours.
    ratios = [
        peer_devito_traces.traces(hills, receivers, wavelet, times, *settings[1])[1]
        / timed(solve, 1).warm
        for _ in range(3)
    ]
    print(f"in three more runs, 8 points take {with_range(ratios)} times as long")


def traces_3d() -> None:
    ours = timed(gather(np.c_[ring(64, 100), np.zeros(64)], np.arange(0, 108, 0.12)), 1)
    print(f"jaxgb: {ours.warm:.1f} s, peak {peak_bytes() / 1e9:.1f} GB")


def compiled_bytes(Q) -> float:
    """What XLA needs for Q as one program."""
    y = jnp.zeros(len(Q.problem.inputs))
    return jax.jit(Q).lower(y).compile().memory_analysis().temp_size_in_bytes


def scaling() -> None:
    times = np.arange(0, 35, 0.12)
    cases = {
        "32 receivers": gather(ring(32, 30), times),
        "320 receivers": gather(ring(320, 30), times),
        "ten times the frequencies": gather(ring(32, 30), np.arange(0, 530, 0.12)),
    }
    seconds = in_turns(list(cases.values()), 3)
    for (name, Q), own in zip(cases.items(), seconds, strict=True):
        memory = compiled_bytes(Q) / compiled_bytes(cases["32 receivers"])
        print(
            f"{name}: {len(Q._first.plan.omegas)} frequencies, time {own / seconds[0]:.1f}, memory "
            f"{memory:.1f}"
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    globals()[sys.argv[1]](*sys.argv[2:])

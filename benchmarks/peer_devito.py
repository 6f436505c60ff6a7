"""The lens's Q from Devito, by finite differences of order 16 in space and 4 in time.

    python benchmarks/peer_devito.py FREQUENCY POINTS_PER_WAVELENGTH RADIANS_PER_STEP

It prints Q and the seconds of the time loop as JSON, and needs only Devito, NumPy and SciPy.
"""

import json
import sys
import time

import devito
import numpy as np
import scipy.fft
import scipy.special

DEPTH, KX, KY, TIME = 0.4, 0.75, 1.0, 2.5


def solve(frequency: float, points: float, radians: float) -> dict[str, float]:
    devito.configuration["language"] = "openmp"
    devito.configuration["log-level"] = "ERROR"
    # Nothing that the box's edges reflect reaches the window in time.
    low, high = np.array([-2.8, -3.0]), np.array([3.0, 3.0])
    slowness = np.array([1 / (1 - DEPTH), 1.1])
    shape = np.ceil((high - low) * (slowness * frequency + 20) * points / (2 * np.pi)).astype(int)
    step, steps = (high - low) / (shape - 1), int(np.ceil(TIME * frequency / radians))
    x1, x2 = np.meshgrid(*map(np.linspace, low, high, shape), indexing="ij")
    dip = DEPTH * np.exp(-KX * x1**2 - KY * x2**2)
    c, dt = 1 - dip, TIME / steps

    # u and u_t of the one-way wave, to O(ε²), and from them the first step.
    edge = scipy.special.erfc((abs(x2) - 2.75) / 0.08) / 2
    u0 = edge * np.exp(-5 * (x1 + 1) ** 2 - 1j * frequency * x1)
    rate = u0 * (1j * frequency * c + 10 * (x1 + 1) * c + KX * x1 * dip)
    k1, k2 = np.meshgrid(*map(scipy.fft.fftfreq, shape, step / (2 * np.pi)), indexing="ij")
    u1, term = 0, [u0, dt * rate]
    for k in range(0, 6, 2):
        u1 = u1 + term[0] + term[1] / (k + 1)
        scale = -((c * dt) ** 2) / ((k + 1) * (k + 2))
        term = [scale * scipy.fft.ifft2((k1**2 + k2**2) * scipy.fft.fft2(a)) for a in term]

    grid = devito.Grid(shape=tuple(shape), extent=tuple(high - low))
    u = devito.TimeFunction(name="u", grid=grid, space_order=16, time_order=2)
    change, square = (devito.Function(name=name, grid=grid, space_order=16) for name in "vw")
    square.data[:] = (c * dt) ** 2
    update = 2 * u - u.backward + change + square * change.laplace / 12
    operator = devito.Operator(
        [devito.Eq(change, square * u.laplace), devito.Eq(u.forward, update)]
    )
    operator.apply(time_m=1, time_M=1)
    intensity, seconds = 0, 0.0
    for part in (np.real, np.imag):
        u.data[0], u.data[1] = part(u0), part(u1)
        start = time.perf_counter()
        operator.apply(time_m=1, time_M=steps - 1)
        seconds += time.perf_counter() - start
        intensity = intensity + np.array(u.data[steps % 3], float) ** 2
    r2 = np.minimum((x1 - 1) ** 2 + x2**2, 1 - 1e-12)
    return {
        "Q": float(np.sum(intensity * np.exp(-r2 / (1 - r2))) * step.prod()),
        "seconds": seconds,
    }


if __name__ == "__main__":
    print(json.dumps(solve(*map(float, sys.argv[1:]))))

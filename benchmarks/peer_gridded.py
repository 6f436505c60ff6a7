"""Gridded data in a constant medium, by beamax's own solver and by ours. An FFT is the judge."""

import jax
import jax.numpy as jnp
import numpy as np
from beamax import MSWPT, Domain, DyadicDecomposition, Sensor
from beamax.gb import gb_solvers
from beamax.solvers import MSGBSolver
from common import timed

import jaxgb as gb

jax.config.update("jax_enable_x64", True)
COUNT, STEP, SPEED, TIME = 128, 1e-4, 1500.0, 1.5e-6
BOUNDS = [(0, (COUNT - 1) * STEP)] * 2

x, z = np.meshgrid(*[STEP * (np.arange(COUNT) - COUNT / 2)] * 2, indexing="ij")
pressure = np.exp(-(x**2 + z**2) / 1e-3**2) * np.cos(11e3 * x + 6e3 * z)
numbers = np.hypot(*np.meshgrid(*[2 * np.pi * np.fft.fftfreq(COUNT, STEP)] * 2))
exact = np.fft.ifft2(np.fft.fft2(pressure) * np.cos(SPEED * numbers * TIME)).real


def report(name, work):
    found = timed(work, 3)
    error = np.linalg.norm(np.reshape(found.result, exact.shape) - exact) / np.linalg.norm(exact)
    print(f"{name}: {error:.2%} off in L², {found.warm:.3f} s (first {found.first:.1f} s)")


wave = gb.GriddedWave(pressure, spacing=STEP, origin=0)
problem = gb.Problem(lambda x, y: y[0], [wave], [gb.Uniform(0.99 * SPEED, 1.01 * SPEED)])
report("jaxgb", lambda: gb.field(problem, [SPEED], gb.Grid(BOUNDS, COUNT), time=TIME))

domain = Domain(N=exact.shape, dx=(STEP, STEP), c=SPEED, cfl=0.3, periodic=(False, False))
frames = MSWPT(DyadicDecomposition(3, domain.N, (4, 8, 16), (1, 1)), 2, "rectangular_mirror")
sensors, times = Sensor(domain=domain, binary_mask=jnp.ones(exact.shape)), jnp.array([0, TIME])
for kept in 256, 1024:
    solver = MSGBSolver(kept, "top_n", 64, "spatial", gb_solvers.solve_hom_diag, "scan_real")
    report(
        f"beamax, {kept} packets",
        lambda solver=solver: solver.forward(jnp.array(pressure), domain, sensors, times, frames)[
            -1
        ],
    )

"""A real Q through every study. The tests run this in processes with other numbers of devices.

python across_devices.py FOLDER METHODS [ADDRESS RANK]
"""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxgb as gb

WINDOWS, EPS = [gb.Bump(1.0, 0.5), gb.Bump(1.5, 0.5)], 1 / 40
# Eleven points divide among no number of devices. The sixth puts the pulse where the plan has none.
POINTS = np.linspace([1.0, -0.1], [1.3, 0.1], 11)
POINTS[5] = 4.4, -3.5
TRUTH = 1.2, 0.03


def problem():
    wave = gb.Wave(
        lambda x, y: jnp.exp(-5 * (x[0] - y[1]) ** 2),
        lambda x, y: x[0],
        support=(-6, 3),
        direction=1,
    )
    inputs = [gb.Uniform(1, 1.3), gb.Uniform(-0.1, 0.1)]
    return gb.Problem(lambda x, y: y[0] + 0.02 * jnp.sin(x[0]), [wave], inputs)


def studies(name, folder):
    # At this `tol` the beams are summed in float64, so the order of their terms does not show.
    options = {"tol": 5e-7} if name.endswith("Beams") else {}
    Q = gb.qoi(problem(), WINDOWS, time=1.0, eps=EPS, method=getattr(gb, name)(**options))
    assert not Q.status(POINTS[5])
    store, grid = f"{folder}/{name}.db", gb.SparseGrid(Q.problem.inputs, 2)
    batch = Q.batch(POINTS, store=store)
    np.testing.assert_allclose(batch, [Q(y) for y in POINTS], rtol=1e-11, atol=1e-13)
    np.testing.assert_array_equal(Q.batch(POINTS[::-1], store=store), batch[::-1])
    if name == "FrozenBeams":
        mixed = gb.qoi(problem(), WINDOWS, time=1.0, eps=EPS, method=gb.FrozenBeams())
        np.testing.assert_allclose(mixed.batch(POINTS[:5]), [mixed(y) for y in POINTS[:5]], 1e-6)
    fit = gb.calibrate(Q, Q(TRUTH), noise=1e-4, starts=3, check_model=False)
    results = {
        "batch": batch,
        "collocate": gb.collocate(Q, grid, store=store).mean,
        "adaptive": gb.collocate_adaptive(Q, Q.problem.inputs, tol=1e-3).mean,
        "sampling": gb.monte_carlo(Q, Q.problem.inputs, 13, key=0).mean,
        "fit": fit.y,
    }
    return {key: np.asarray(value).tolist() for key, value in results.items()}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder, names, *layout = sys.argv[1:]
    if layout:
        gb.start_distributed(layout[0], 2, int(layout[1]))
    results = {name: studies(name, folder) for name in names.split(",")}
    print("\n" + json.dumps(results | {"devices": jax.device_count()}))

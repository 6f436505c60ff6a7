"""Each observable of a source beside its closed form, and the studies that they all go through.

python features.py NAME FOLDER runs those studies, in a process with any number of devices
"""

import sys

import jax
import numpy as np
from measurements import cylindrical_pulse, distance, error, line_source

import jaxgb as gb
from jaxgb.numerics.points import cell_centres

INPUTS = {"speed": gb.Uniform(0.995, 1.005), "place": gb.Uniform(-0.02, 0.02)}
X, WINDOW = np.array([(9.0, 2), (-6, 8)]), gb.Bump((9, 2), 1)
TIMES, WAVELET, FREQUENCY = np.arange(9, 13, 0.1), gb.Ricker(1), 1.5
# In dB per wavelength. Without it, a line source's loss would not depend on the speed.
LOSS = 0.2
Y = np.array([1.002, 0.01])
# How far the beams, at their default `tol`, may be from the closed form.
TOL = 0.01


def observable(name):
    """`field` is a plain function of y."""
    problem = gb.Problem(lambda x, y: y[0], gb.Source(lambda y: (y[1], 0.0)), INPUTS)
    if name == "qoi":
        return gb.qoi(problem, WINDOW, frequency=FREQUENCY)
    if name == "traces":
        return gb.traces(problem, X, wavelet=WAVELET, times=TIMES)
    if name == "travel_times":
        return gb.travel_times(problem, X)
    if name == "receiver_loss":
        return gb.receiver_loss(problem.replace(attenuation=LOSS), X, frequency=FREQUENCY)
    return lambda y: gb.field(problem, y, X, frequency=FREQUENCY).real


def exact(name, y):
    k, r = 2 * np.pi * FREQUENCY / y[0], distance(X, (y[1], 0))
    if name == "qoi":
        x = cell_centres(WINDOW.bounds, 60)
        return 4 * np.mean(abs(line_source(k, distance(x, (y[1], 0)))) ** 2 * np.array(WINDOW(x)))
    if name == "traces":
        return np.array([[cylindrical_pulse(WAVELET, TIMES, way / y[0]) for way in r]])
    if name == "travel_times":
        return r[None] / y[0]
    if name == "receiver_loss":
        return -20 * np.log10(abs(line_source(k * (1 + 1j * LOSS / 54.575), r) / line_source(k, 1)))
    return line_source(k, r).real


def study(name, folder):
    f, store = observable(name), f"{folder}/{name}.db"
    grid = gb.SparseGrid(INPUTS, 2)
    mean = np.tensordot(grid.weights, [exact(name, y) for y in grid.points], 1)
    stats = gb.collocate(f, grid, store=store)
    assert error(stats.mean, mean) < TOL and error(stats(Y), exact(name, Y)) < TOL
    np.testing.assert_array_equal(gb.collocate(f, grid, store=store).mean, stats.mean)
    assert error(gb.collocate_adaptive(f, INPUTS, tol=TOL, store=store).mean, mean) < 2 * TOL
    sampled = gb.monte_carlo(f, INPUTS, 13, key=0)
    assert (abs(sampled.mean - mean) <= 5 * sampled.standard_error + TOL * abs(mean).max()).all()
    data = np.asarray(stats(Y))
    options = {"inputs": INPUTS, "fixed": {"speed": Y[0]}, "starts": 3, "check_model": False}
    fit = gb.calibrate(f, data, noise=np.max(stats.std) / 10, **options)
    np.testing.assert_allclose(fit.y, Y, atol=2e-3)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    study(*sys.argv[1:])
    print(jax.device_count())

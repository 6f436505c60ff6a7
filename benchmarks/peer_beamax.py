"""The lens's Q from beamax, on the paper's lattice and its ten points per wavelength.

This is the fastest use of beamax that is known to us: one beam at a time, on a number of points
that is a multiple of 64.
"""

import jax
import jax.numpy as jnp
import numpy as np
from beamax import gb as beamax

import jaxgb as gb


def _cells(bounds, step):
    counts = np.ceil(np.ptp(bounds, axis=1) / step - 1e-9).astype(int)
    edges = [np.linspace(*side, count + 1) for side, count in zip(bounds, counts, strict=True)]
    points = np.meshgrid(*[(edge[1:] + edge[:-1]) / 2 for edge in edges], indexing="ij")
    return np.reshape(points, (2, -1)).T, np.prod(np.ptp(bounds, axis=1) / counts)


def lens_q(eps):
    case = gb.examples.lens()
    (wave,) = case.problem.waves
    z, cell = _cells(wave.support, np.sqrt(eps))
    x, area = _cells(case.window.bounds, 0.2 * np.pi * eps)
    weights = area * np.asarray(case.window(x))
    # The points outside the window come last, and serve as padding.
    kept = np.argsort(weights == 0, kind="stable")[: 64 * -(-np.count_nonzero(weights) // 64)]
    # beamax has no constant term in the phase.
    data = jax.vmap(lambda z: wave.amplitude(z, None) * jnp.exp(1j * wave.phase(z, None) / eps))(z)
    beams = (
        z,
        np.repeat([[-1.0, 0.0]], len(z), 0),
        np.repeat([1j * np.eye(2)], len(z), 0),
        data * cell / (2 * np.pi * eps),
        np.full(len(z), -1.0),
    )
    times, periodic = jnp.array([0.0, case.time]), jnp.zeros(2, bool)
    config = beamax.SolverConfig(rtol=1e-7, atol=1e-9, dt0=0.1)

    @jax.jit
    def q(y, beams, x, weights, frequency):
        def speed(x):
            return case.problem.speed(jnp.moveaxis(x, -1, 0), y)

        def add(u, beam):
            unused = (None,) * 4 + (frequency, None)
            rest = speed, 0.0, times[1:], x, jnp.ones(2), periodic, lambda *_: beam
            return u + beamax.compute_gaussian_beam(*unused, *rest)[0].sum(-1), None

        paths = beamax.solve_ODE_base(*beams, times, speed, 0.0, config)
        ends = tuple(path[:, None, -1:] for path in paths)
        return weights @ abs(jax.lax.scan(add, jnp.zeros(len(x), complex), ends)[0]) ** 2

    arrays = jax.tree.map(jnp.asarray, (beams, x[kept], weights[kept], np.array([1 / eps])))
    return lambda y: q(y, *arrays)

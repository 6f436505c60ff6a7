"""Cheap functions with known statistics, for the tests of the stochastic layer."""

import functools

import jax.numpy as jnp
import numpy as np

from jaxgb.model.distributions import Uniform

ISHIGAMI_INPUTS = {name: Uniform(-np.pi, np.pi) for name in ("a", "b", "c")}
_PARTS = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225])
ISHIGAMI_VARIANCE = _PARTS.sum()
ISHIGAMI_FIRST = np.array([_PARTS[0], _PARTS[1], 0]) / ISHIGAMI_VARIANCE
ISHIGAMI_TOTAL = np.array([_PARTS[0] + _PARTS[2], _PARTS[1], _PARTS[2]]) / ISHIGAMI_VARIANCE

PULSES_INPUTS = [Uniform(0.8, 1), Uniform(1, 1.5), Uniform(0, 0.5), Uniform(5, 10), Uniform(5, 10)]


def ishigami(y):
    return jnp.sin(y[0]) * (1 + 0.1 * y[2] ** 4) + 7 * jnp.sin(y[1]) ** 2


@functools.cache
def two_pulses(eps):
    """Q of the paper's two pulses at T = 1, with the first-order beam integral in closed form.

    At constant speed, each beam of a plane wave keeps M = i along its ray and has M = i/(1 − icT)
    across it, so the integral is a convolution of Gaussians. The window is summed on a lattice.
    """
    x1, x2 = (np.arange(256) + 0.5) / 256 - 0.5, (np.arange(64) + 0.5) / 64 - 0.5
    r2 = 4 * np.add.outer(x1**2, x2**2)
    window = np.exp(-r2 / np.maximum(1 - r2, 1e-12)) / r2.size

    def blurred(x, rate, spread):
        widening = 1 + 2 * rate * eps * spread
        return jnp.exp(-rate * x**2 / widening) / jnp.sqrt(widening)

    def q(y):
        c = y[0]
        along = [
            blurred(x1 + 1 - c, y[3], 1) * jnp.exp(-1j * (x1 - c) / eps),
            blurred(x1 - y[1] + c, y[4], 1) * jnp.exp(1j * (x1 + c) / eps),
        ]
        across = [blurred(x2, 5, 1 - 1j * c), blurred(x2 - y[2], y[4], 1 - 1j * c)]
        return sum(
            (along[i] * along[j].conj()) @ (window @ (across[i] * across[j].conj()))
            for i in range(2)
            for j in range(2)
        ).real

    return q

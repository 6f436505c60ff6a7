"""Packets in random smooth media, which resemble none of the examples."""

import jax.numpy as jnp
import numpy as np

import jaxgb as gb


def case(seed, method, frequency=None):
    """Q in three windows, and the y at which to take it."""
    r = np.random.default_rng(seed)
    length, contrast = r.uniform(0.35, 1), r.uniform(0.03, 0.15)
    waves, shifts = r.normal(size=(6, 2)) / length, r.uniform(0, 6.28, 6)
    widths, angle, bend = r.uniform(0.18, 0.45, 2), r.uniform(0, 6.28), r.uniform(-0.5, 0.4)
    time, own = r.uniform(1.2, 3.5), r.choice([40, 60, 80])
    along, across = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    packet = gb.Wave(
        lambda x, y: jnp.exp(-((x @ along / widths[0]) ** 2 + (x @ across / widths[1]) ** 2) / 2),
        lambda x, y: x @ along + bend * (x @ across) ** 2,
        support=[(-6 * widths.max(), 6 * widths.max())] * 2,
        direction=1,
    )
    problem = gb.Problem(
        lambda x, y: jnp.exp(y[0] * jnp.cos(waves @ x + shifts).sum() / 3**0.5),
        [packet],
        [gb.Uniform(0.8 * contrast, contrast)],
    )
    windows = [gb.Bump(time * along + k * across, 0.5) for k in (-0.5, 0, 0.5)]
    Q = gb.qoi(problem, windows, time=time, eps=1 / (frequency or own), method=method)
    return Q, [0.9 * contrast]

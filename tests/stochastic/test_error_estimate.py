"""The collocation error estimate, against the known integrals of Genz's families."""

import genz
import jax.numpy as jnp
import numpy as np

import jaxgb as gb


def test_the_estimate_is_near_the_error_and_seldom_below_it():
    rng, ratios = np.random.default_rng(1), []
    for dim in 2, 4:
        members = [genz.draw(family, dim, rng, jnp) for family in 4 * list(genz.DIFFICULTY)]

        def f(y, members=members):
            return jnp.array([member(y) for member, _ in members])

        for level in 2, 3, 4:
            found = gb.collocate(f, gb.SparseGrid([gb.Uniform(0, 1)] * dim, level))
            errors = abs(found.mean - np.array([exact for _, exact in members]))
            ratios.extend(found.error_estimate[errors > 1e-13] / errors[errors > 1e-13])
    assert np.median(ratios) < 15 and np.mean(np.array(ratios) < 1) < 0.06

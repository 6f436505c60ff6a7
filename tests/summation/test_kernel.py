import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxgb.numerics.points import mesh
from jaxgb.numerics.polynomials import exponents
from jaxgb.summation.gaussians import Envelope, Gaussians, level_in, plain_sum
from jaxgb.summation.kernel import Blocks, fast_sum, sum_on_tile, summand
from jaxgb.summation.tiles import from_tiles, tile_grid

BEAMS, TOL = 48, 1e-6


def random_beams(rng, n, narrowest, separable=False, degree=0):
    widths = np.exp(rng.uniform(np.log(narrowest), np.log(3.0), (BEAMS, n)))
    turn = np.eye(n)[None] if separable else np.linalg.qr(rng.normal(size=(BEAMS, n, n)))[0]
    chirp = 30 * rng.normal(size=(BEAMS, n, n)) * (not separable)
    curvature = chirp + chirp.mT + 1j * (turn / widths[:, None] ** 2) @ turn.mT
    weights = rng.normal(size=(len(exponents(n, degree)), BEAMS, 2)) @ [1, 1j]
    return Gaussians(
        rng.uniform(-1.3, 1.3, (n, BEAMS)),
        100 * rng.normal(size=(n, BEAMS)),
        np.moveaxis(curvature, 0, -1),
        rng.uniform(-500, 500, BEAMS),
        weights,
        abs(weights).sum(0) * 3.0**degree,
    )


def axes(n):
    return [np.linspace(-1, 1, 12)] * n


@functools.partial(jax.jit, static_argnums=1)
def summed(beams, sizes):
    n = len(beams.center)
    owner, spans = np.zeros(3**n, int), jnp.zeros((1, 2, n, BEAMS))
    cutoff = jnp.log(jnp.array([TOL / BEAMS]))
    terms, tiles = summand(beams, cutoff, spans), tile_grid(axes(n), [3] * n)
    if sizes.steps:
        result = fast_sum(terms, tiles, owner, sizes)
    else:
        result = jax.lax.map(lambda t: sum_on_tile(terms, terms.beams.rows.T, t, 0, sizes), tiles)
    return from_tiles(result.field, [3] * n).ravel(), result.counts


@jax.jit
def plain(beams):
    n = len(beams.center)
    return plain_sum(beams, jnp.asarray(mesh(axes(n)).reshape(-1, n)))


@pytest.mark.parametrize(
    ("n", "separable", "degree", "tiles"),
    [(1, False, 0, 1), (2, False, 0, 1), (3, False, 0, 4), (2, False, 3, 1), (3, True, 0, 1)],
)
@given(seed=st.integers(0, 2**31), narrowest=st.sampled_from([0.003, 0.05, 1.0]))
def test_the_fast_sum_is_the_plain_sum(n, separable, degree, tiles, seed, narrowest):
    beams = random_beams(np.random.default_rng(seed), n, narrowest, separable, degree)
    for steps in (3, 0):
        field, _ = summed(beams, Blocks(16, steps, tiles, separable))
        np.testing.assert_allclose(field, plain(beams), rtol=0, atol=TOL)


@given(seed=st.integers(0, 2**31), factor=st.sampled_from([1, 1000]))
def test_a_separable_sum_in_float32_keeps_the_digits_of_long_phases(seed, factor):
    beams = random_beams(np.random.default_rng(seed), 2, 0.003, separable=True)
    beams = beams._replace(wavevector=factor * beams.wavevector, phase=factor * beams.phase)
    field, _ = summed(beams, Blocks(16, 3, 1, True)._replace(in_float32=True))
    assert field.dtype == np.complex128
    np.testing.assert_allclose(field, plain(beams), rtol=0, atol=5 * TOL)


@pytest.mark.parametrize("degree", [0, 3])
@given(seed=st.integers(0, 2**31))
def test_a_dense_sum_in_float32_is_off_by_the_rounding_of_the_phase_across_a_tile(degree, seed):
    beams = random_beams(np.random.default_rng(seed), 2, 0.2, degree=degree)
    beams = beams._replace(phase=1000 * beams.phase)
    field, _ = summed(beams, Blocks(16, 3, 1, False)._replace(in_float32=True))
    # A tile reaches 3/11 from its centre.
    radians = 3 / 11 * abs(beams.wavevector).sum(0).max()
    error = np.linalg.norm(field - plain(beams)) / np.linalg.norm(field)
    assert 0 < error < 2.0**-24 * radians


def test_the_fast_sum_has_the_plain_sums_gradient():
    beams = random_beams(np.random.default_rng(1), 2, 0.2, degree=1)

    def gradient(field):
        return jax.jit(jax.grad(lambda beams: jnp.sum(abs(field(beams)) ** 2)))(beams)

    fast = gradient(lambda beams: summed(beams, Blocks(16, 3, 1, False))[0])
    slow = gradient(plain)
    for name in ("center", "wavevector", "phase", "weights"):
        expected = getattr(slow, name)
        np.testing.assert_allclose(getattr(fast, name), expected, atol=1e-5 * abs(expected).max())


def test_narrow_beams_are_left_off_most_tiles():
    beams = random_beams(np.random.default_rng(0), 2, 0.01)
    beams = beams._replace(curvature=1e4j * np.eye(2)[..., None] * np.ones(BEAMS))
    assert summed(beams, Blocks(16, 3, 1, False))[1].sum() < 2 * BEAMS


@given(seed=st.integers(0, 2**31), n=st.integers(1, 3))
def test_the_level_in_a_box_is_an_upper_bound(seed, n):
    rng = np.random.default_rng(seed)
    beams = random_beams(rng, n, 0.02)
    precision = beams.curvature.imag
    variance = np.linalg.inv(np.moveaxis(precision, -1, 0)).diagonal(0, 1, 2).T
    half = rng.uniform(0, 0.5, (n, 1))
    d = (half * rng.uniform(-1, 1, (n, 300)))[..., None] - beams.center[:, None]
    levels = -np.einsum("ipb,ijb,jpb->pb", d, precision, d) / 2
    bound = level_in(Envelope(beams.center, precision, variance, np.zeros(BEAMS)), 0 * half, half)
    assert (levels <= bound + 1e-9).all()

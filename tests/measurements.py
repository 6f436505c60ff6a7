"""Problems with sources, and their closed forms, that several test files share."""

import functools

import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.special

import jaxgb as gb


def distance(a, b):
    return np.linalg.norm(np.asarray(a) - np.asarray(b), axis=-1)


def error(found, exact):
    """In L², relative."""
    return np.linalg.norm(np.asarray(found) - exact) / np.linalg.norm(exact)


def line_source(k, r):
    return 0.25j * scipy.special.hankel1(0, k * r)


def point_source(k, r):
    return np.exp(1j * k * r) / (4 * np.pi * r)


def cylindrical_pulse(wavelet, times, delay):
    """∫ wavelet(t − delay·cosh s) ds/2π."""
    s = np.linspace(0, 4, 4001)
    values = np.asarray(wavelet(times[:, None] - delay * np.cosh(s)))
    return scipy.integrate.trapezoid(values, s) / (2 * np.pi)


def spiral(radii, dim):
    """Points at these distances from the origin, in ever new directions."""
    directions = np.random.default_rng(0).normal(size=(len(radii), dim))
    return directions * (radii / distance(directions, 0))[:, None]


def lens_speed(x, y):
    return 1 - y[0] * jnp.exp(-(0.75 * x[0] ** 2 + x[1] ** 2))


def lens(source=(-2, 0.25)):
    return gb.Problem(lens_speed, gb.Source(source), {"depth": 0.4})


BEHIND_THE_LENS = gb.Grid([(1, 3), (-1, 1)], 65)


@functools.cache
def lens_field(method=gb.FrozenBeams()):  # noqa: B008
    return np.asarray(gb.field(lens(), [0.4], BEHIND_THE_LENS, frequency=12, method=method))


def munk_speed(z, strength=0.00737):
    eta = 2 * (z - 1300) / 1300
    return 1500 * (1 + strength * (eta - 1 + jnp.exp(-eta)))


def pekeris(depth=100, sand=1590, inputs=(), source=None):
    bed = gb.Seabed(depth, gb.HalfSpace(sand, density=1.2, attenuation=0.5))
    walls = {"boundaries": [gb.Surface(), bed], "geometry": "cylindrical"}
    return gb.Problem(lambda x, y: 1500.0, source or gb.Source((0, 30)), inputs, **walls)


def wedge(parts, radius, share):
    """The soft wedge of angle π/parts, and its source's images with their signs."""
    angle = np.pi / parts
    turns = [(angle * (2 * j + sign * share), sign) for j in range(parts) for sign in (1, -1)]
    images = [(radius * np.array([np.cos(a), np.sin(a)]), sign) for a, sign in turns]
    walls = [gb.Surface(), gb.Seabed(lambda r, y: r * np.tan(angle), "soft")]
    return gb.Problem(lambda x, y: 1.0, gb.Source(images[0][0]), boundaries=walls), images


CALIBRATION_ENV = """\
'A shallow sea'     ! TITLE
250.0               ! FREQ (Hz)
1                   ! NMEDIA
'CVW'               ! options of the top
0 0.0 100.0         ! depth of the bottom
   0.0 1500.0 /
  40.0 1500.0 /
 100.0 1500.0 /
'A' 0.0
 100.0 1590.0 0.0 1.2 0.5 /
1                   ! sources
30.0 /
21                  ! receiver depths
0.0 100.0 /
31                  ! receiver ranges
1.0 2.5 /
'C'                 ! run type
0                   ! beams
-80 80 /
0.0 101.0 2.6
"""

"""Genz's six families of integrands on the unit cube, with their integrals."""

import itertools
import math

import numpy as np
from scipy.special import erf

# The usual sums of the coefficients a, which set how hard each family is.
DIFFICULTY = {
    "oscillatory": 9.0,
    "product peak": 7.25,
    "corner peak": 1.85,
    "gaussian": 7.03,
    "continuous": 20.4,
    "discontinuous": 4.3,
}


def draw(family, dim, rng, xp=np):
    """A random member, as a function of points (..., dim), and its integral."""
    a, u = rng.uniform(0.2, 1, dim), rng.uniform(0.1, 0.9, dim)
    a *= DIFFICULTY[family] * rng.uniform(0.3, 1) / a.sum()
    if family == "oscillatory":
        exact = np.real(np.exp(2j * np.pi * u[0]) * np.prod(np.expm1(1j * a) / (1j * a)))
        return lambda y: xp.cos(2 * np.pi * u[0] + y @ a), exact
    if family == "product peak":
        exact = np.prod(a * (np.arctan(a * (1 - u)) + np.arctan(a * u)))
        return lambda y: xp.prod(1 / (a**-2 + (y - u) ** 2), -1), exact
    if family == "corner peak":
        corners = np.array(list(itertools.product((0, 1), repeat=dim)))
        exact = np.sum((-1.0) ** corners.sum(1) / (1 + corners @ a))
        exact /= math.factorial(dim) * a.prod()
        return lambda y: (1 + y @ a) ** -(dim + 1.0), exact
    if family == "gaussian":
        exact = np.prod(np.sqrt(np.pi) / (2 * a) * (erf(a * (1 - u)) + erf(a * u)))
        return lambda y: xp.exp(-((y - u) ** 2) @ a**2), exact
    if family == "continuous":
        exact = np.prod((2 - np.exp(-a * u) - np.exp(-a * (1 - u))) / a)
        return lambda y: xp.exp(-abs(y - u) @ a), exact
    ends = np.where(np.arange(dim) < 2, u, 1)
    return lambda y: xp.exp(y @ a) * (y <= ends).all(-1), np.prod(np.expm1(a * ends) / a)

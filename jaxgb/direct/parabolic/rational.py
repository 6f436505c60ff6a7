"""Rational functions that stand for a step in range. This is host code.

With X = (κ/k₀)² − 1, a fraction τ of a step of σ = k₀Δr radians multiplies the horizontal
wavenumber κ by

    f(X, τ) = (1 + X)^−power · exp(iστ(√(1 + X) − 1)) ≈ Σⱼ residueⱼ(τ)/(X − poleⱼ).

The sum interpolates f(X, 1) at Chebyshev points of the band of κ that matters: a multipoint Padé
approximant. Its numerator is a degree below its denominator, so it damps every wave outside the
band. The same poles, with other residues, give the field inside the step. That is f(X, τ) times
(1 + X)^(−1/4), since the march keeps each wave's flux of energy, κ|u|².
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

FRACTIONS = 64
"""The residues are tabulated on so many equal parts of a step."""
# Rounding leaves an approximant this far off, so a higher order would only add spurious poles.
_ROUNDING = 3e-10
# Short of that, each term more divides the error by at least this.
_MIN_GAIN = 2.0
# The trial steps, by the spread of the band's phase over one of them, in radians for each term.
_TRIAL_SPREADS = np.geomspace(0.02, 3.0, 40)
# A pole that only fills the table. It has no residue, and is far from the spectrum.
_IDLE_POLE = -1j


class Steps(NamedTuple):
    """Steps to approximate. The band of each is `cosine` ≤ κ/k₀ ≤ 1."""

    radians: Float[np.ndarray, " steps"]
    cosine: Float[np.ndarray, " steps"]
    power: Float[np.ndarray, " steps"]

    def band(self, count: int) -> Float[np.ndarray, "steps count"]:
        """X at the Chebyshev points of each band."""
        fraction = (1 + np.polynomial.chebyshev.chebpts1(count)) / 2
        return (1 - np.outer(1 - self.cosine, fraction)) ** 2 - 1

    def exact(
        self, x: Float[np.ndarray, "steps count"], fractions: Float[np.ndarray, " fractions"]
    ) -> Complex[np.ndarray, "steps count fractions+1"]:
        """The factors for the field at these `fractions` of the step, and then for the step."""
        phase = self.radians[:, None] * (np.sqrt(1 + x) - 1)
        size = (1 + x) ** -self.power[:, None]
        factors = size[..., None] * np.exp(1j * phase[..., None] * np.r_[fractions, 1])
        factors[..., :-1] *= (1 + x[..., None]) ** -0.25
        return factors


class Rational(NamedTuple):
    """The last row of `residues` takes the step, and the others read the field inside it."""

    poles: Complex[np.ndarray, "*steps terms"]
    residues: Complex[np.ndarray, "*steps fractions terms"]


def _fit(
    steps: Steps, terms: int, fractions: Float[np.ndarray, " fractions"]
) -> tuple[Rational, Float[np.ndarray, "steps fractions"]]:
    """The approximants, and their largest errors in the band."""
    # The poles are the eigenvalues of the Loewner pencil of the even and the odd points.
    x = steps.band(2 * terms)
    values = steps.exact(x, np.zeros(0))[..., 0]

    def divided_differences(v: np.ndarray) -> np.ndarray:
        return (v[:, ::2, None] - v[:, None, 1::2]) / (x[:, ::2, None] - x[:, None, 1::2])

    pencil = np.linalg.solve(divided_differences(values), divided_differences(x * values))
    poles = np.linalg.eigvals(pencil)

    # The residues come by least squares, on enough points to show the error between the first ones.
    x = steps.band(4 * terms)
    basis, exact = 1 / (x[..., None] - poles[:, None]), steps.exact(x, fractions)
    orthogonal, triangular = np.linalg.qr(basis)
    residues = np.linalg.solve(triangular, orthogonal.conj().swapaxes(1, 2) @ exact)
    return Rational(poles, residues.swapaxes(1, 2)), abs(basis @ residues - exact).max(1)


def _is_accurate(
    steps: Steps, errors: Float[np.ndarray, "steps fractions"], drift: np.ndarray, tol: float
) -> np.ndarray:
    """The error at a step's end adds up, by at most `drift` a radian. That inside it does not."""
    return (errors[:, -1] <= np.maximum(drift * steps.radians, _ROUNDING)) & (errors.max(1) <= tol)


def longest_steps(
    terms: int, cosine: Float[np.ndarray, " bands"], drift: Float[np.ndarray, " bands"], tol: float
) -> Float[np.ndarray, " bands"]:
    """In radians, the longest step that so many `terms` take accurately in each band, or 0."""
    radians = np.outer(terms / (1 - cosine), _TRIAL_SPREADS)
    cosine, drift = (np.repeat(each, len(_TRIAL_SPREADS)) for each in (cosine, drift))
    trials = Steps(radians.ravel(), cosine, 0 * cosine)
    errors = _fit(trials, terms, np.linspace(0, 1, 3))[1]
    return (radians * _is_accurate(trials, errors, drift, tol).reshape(radians.shape)).max(1)


def approximate(
    steps: Steps, terms: int, drift: Float[np.ndarray, " steps"], tol: float
) -> Rational:
    """For each step, the lowest order that is accurate, in a table of so many `terms`."""
    fractions, count = np.linspace(0, 1, FRACTIONS + 1), len(steps.radians)
    poles = np.full((count, terms), _IDLE_POLE)
    residues = np.zeros((count, len(fractions) + 1, terms), complex)
    left, least_errors = np.arange(count), np.full(count, np.inf)
    for order in range(2, terms + 1):
        remaining = Steps(*(column[left] for column in steps))
        rational, errors = _fit(remaining, order, fractions)
        # An order that gains little has met the rounding, and its spare poles may amplify.
        is_better = errors[:, -1] < least_errors[left] / _MIN_GAIN
        is_better &= (rational.poles.imag < 0).all(1)
        rows = left[is_better]
        poles[rows, :order], residues[rows, :, :order] = (each[is_better] for each in rational)
        least_errors[rows] = errors[is_better, -1]
        left = left[~(is_better & _is_accurate(remaining, errors, drift[left], tol))]
        if not len(left):
            break
    return Rational(poles, residues)

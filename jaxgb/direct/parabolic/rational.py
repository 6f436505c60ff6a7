"""Rational functions that stand for a step in range. This is host code.

With X = (κ/k₀)² − 1, a fraction τ of a step of σ = k₀Δr radians multiplies the wave of horizontal
wavenumber κ by

    f(X, τ) = (1 + X)^−power · exp(iστ(√(1 + X) − 1)) ≈ Σⱼ residueⱼ(τ)/(X − poleⱼ).

The sum interpolates f(X, 1) at Chebyshev points of the band of κ that matters: a multipoint Padé
approximant. Its numerator is a degree below its denominator, so it damps every wave outside the
band. The same poles, with other residues, give the field inside the step. That is f(X, τ) times
(1 + X)^(−1/4), since the march keeps each wave's flux of energy, κ|u|².

`longest_steps` finds how long a step can be, and `approximate` gives the chosen steps' tables.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

STEP_PARTS = 64
"""The residues are tabulated on this many equal parts of a step, and interpolated between."""

# Rounding leaves an approximant this far off, so a higher order would only add spurious poles.
_ROUNDING_ERROR = 3e-10
# Short of that, each further term divides the error by at least this.
_MIN_GAIN = 2.0
# The search for the lowest accurate order starts at this many terms.
_MIN_TERMS = 2
# The residues are fitted on this many points for each term. That is twice as many as the poles
# take, which is enough to show the error between those.
_FIT_POINTS_PER_TERM = 4
# The trial steps, by the spread of the band's phase over one of them, in radians for each term.
_TRIAL_SPREADS = np.geomspace(0.02, 3.0, 40)
# The field inside a trial step is judged only at its start, middle and end, which is cheap.
_TRIAL_FRACTIONS = np.linspace(0, 1, 3)
# A pole that only fills the table. It has no residue, and is far from the spectrum.
_PADDING_POLE = -1j


class Steps(NamedTuple):
    """The steps to approximate.

    Attributes:
        radians: The length σ of each.
        cosine: The cosine of its aperture. Its band is `cosine` ≤ κ/k₀ ≤ 1.
        power: The power of 1/(1 + X) in f, which is 0 except in the first step of a line source.
    """

    radians: Float[np.ndarray, " steps"]
    cosine: Float[np.ndarray, " steps"]
    power: Float[np.ndarray, " steps"]

    def band(self, count: int) -> Float[np.ndarray, "steps count"]:
        """Return X at `count` Chebyshev points of each band."""
        fraction = (1 + np.polynomial.chebyshev.chebpts1(count)) / 2
        relative_wavenumber = 1 - np.outer(1 - self.cosine, fraction)
        return relative_wavenumber**2 - 1

    def exact(
        self, x: Float[np.ndarray, "steps count"], fractions: Float[np.ndarray, " fractions"]
    ) -> Complex[np.ndarray, "steps count fractions+1"]:
        """Return the factors at X = `x` that read the field at `fractions`, and then f(X, 1)."""
        phase = self.radians[:, None] * (np.sqrt(1 + x) - 1)
        amplitude = (1 + x) ** -self.power[:, None]
        factors = amplitude[..., None] * np.exp(1j * phase[..., None] * np.r_[fractions, 1])
        factors[..., :-1] *= (1 + x[..., None]) ** -0.25
        return factors


class Rational(NamedTuple):
    """The partial fractions of some steps.

    Attributes:
        poles: The poles of each step.
        residues: Its last row takes the step, and the others read the field inside it.
    """

    poles: Complex[np.ndarray, "*steps terms"]
    residues: Complex[np.ndarray, "*steps fractions terms"]


def _fit(
    steps: Steps, terms: int, fractions: Float[np.ndarray, " fractions"]
) -> tuple[Rational, Float[np.ndarray, "steps fractions+1"]]:
    """Return the approximants, and the maximum error in the band of each row of their residues."""
    poles = _poles(steps, terms)
    # The residues come by least squares.
    x = steps.band(_FIT_POINTS_PER_TERM * terms)
    # `basis` is (steps, points, terms), and `exact` is (steps, points, fractions + 1).
    basis = 1 / (x[..., None] - poles[:, None])
    exact = steps.exact(x, fractions)
    orthogonal, triangular = np.linalg.qr(basis)
    residues = np.linalg.solve(triangular, orthogonal.conj().swapaxes(1, 2) @ exact)
    errors = abs(basis @ residues - exact).max(1)
    return Rational(poles, residues.swapaxes(1, 2)), errors


def _poles(steps: Steps, terms: int) -> Complex[np.ndarray, "steps terms"]:
    """Return the poles of the rational function that interpolates f(X, 1) at 2·`terms` points.

    They are the eigenvalues of the Loewner pencil of the even points and the odd ones.
    """
    x = steps.band(2 * terms)
    step_factors = steps.exact(x, np.zeros(0))[..., 0]

    def loewner_matrix(values: np.ndarray) -> np.ndarray:
        # The axes are (steps, even points, odd points).
        differences = values[:, ::2, None] - values[:, None, 1::2]
        return differences / (x[:, ::2, None] - x[:, None, 1::2])

    pencil = np.linalg.solve(loewner_matrix(step_factors), loewner_matrix(x * step_factors))
    return np.linalg.eigvals(pencil)


def _is_accurate(
    steps: Steps, errors: Float[np.ndarray, "steps fractions+1"], max_drift: np.ndarray, tol: float
) -> Bool[np.ndarray, " steps"]:
    """Return whether each step's `errors` are small enough.

    The error at a step's end adds up along the march, so it is held to `max_drift` per radian. That
    inside the step does not, and is held to `tol`.
    """
    max_end_error = np.maximum(max_drift * steps.radians, _ROUNDING_ERROR)
    return (errors[:, -1] <= max_end_error) & (errors.max(1) <= tol)


def longest_steps(
    terms: int,
    cosine: Float[np.ndarray, " bands"],
    max_drift: Float[np.ndarray, " bands"],
    tol: float,
) -> Float[np.ndarray, " bands"]:
    """Return the longest accurate step for each band, in radians, or 0 if no trial is accurate.

    Args:
        terms: The number of partial fractions.
        cosine: The cosine of each band's aperture.
        max_drift: The error that a step may add to the march, per radian of its length.
        tol: The error that the field may have inside a step.
    """
    radians = np.outer(terms / (1 - cosine), _TRIAL_SPREADS)
    trial_cosines = np.repeat(cosine, len(_TRIAL_SPREADS))
    trial_drifts = np.repeat(max_drift, len(_TRIAL_SPREADS))
    trials = Steps(radians=radians.ravel(), cosine=trial_cosines, power=0 * trial_cosines)
    _, errors = _fit(trials, terms, _TRIAL_FRACTIONS)
    is_accurate = _is_accurate(trials, errors, trial_drifts, tol).reshape(radians.shape)
    return (radians * is_accurate).max(1)


def approximate(
    steps: Steps, terms: int, max_drift: Float[np.ndarray, " steps"], tol: float
) -> Rational:
    """Return for each step the lowest order that is accurate, or failing that the best one.

    Args:
        steps: The steps to approximate.
        terms: The maximum number of partial fractions. Lower orders are padded to it.
        max_drift: The error that each step may add to the march, per radian of its length.
        tol: The error that the field may have inside a step.
    """
    fractions = np.linspace(0, 1, STEP_PARTS + 1)
    count = len(steps.radians)
    poles = np.full((count, terms), _PADDING_POLE)
    residues = np.zeros((count, len(fractions) + 1, terms), complex)
    best_errors = np.full(count, np.inf)
    pending = np.arange(count)
    for order in range(_MIN_TERMS, terms + 1):
        pending_steps = Steps(*(values[pending] for values in steps))
        rational, errors = _fit(pending_steps, order, fractions)
        # An order that gains little has met the rounding, and its spare poles may amplify.
        is_better = errors[:, -1] < best_errors[pending] / _MIN_GAIN
        # The spectrum of a sea with attenuation lies above the real axis, so no pole may.
        is_better &= (np.imag(rational.poles) < 0).all(1)

        improved = pending[is_better]
        poles[improved, :order] = rational.poles[is_better]
        residues[improved, :, :order] = rational.residues[is_better]
        best_errors[improved] = errors[is_better, -1]

        is_done = is_better & _is_accurate(pending_steps, errors, max_drift[pending], tol)
        pending = pending[~is_done]
        if not len(pending):
            break
    return Rational(poles, residues)

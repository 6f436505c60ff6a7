"""Which grazing angles matter at each range. This estimate sets the steps, and costs no solve.

An angle θ stands for the horizontal wavenumber k₀·cos θ. After its first cycle from surface to
seabed and back, a wave loses |R| of both in each. On a slope s, each cycle also steepens it by 2s.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .near_field import STEEP_ANGLES
from .survey import Survey, reflection_sizes

ANGLES = np.radians(np.arange(0.125, 90, 0.25))
MAX_APERTURE = float(STEEP_ANGLES[1])
# The waves that reach a point spread over about 1/√(kr) radians. So many times that is kept.
_FRESNEL_WIDTHS = 6.0
# A side that reflects nothing is given this coefficient, so that its logarithm is finite.
_LEAST_REFLECTION = 1e-9
# A cell is at most so many radians long, which the evanescent field in a hard seabed needs.
_MAX_SPACING = 1.0


class Spectrum(NamedTuple):
    """The energy at each of the `ANGLES`, as a fraction of all, at some `distances`."""

    distances: Float[np.ndarray, " zones"]
    energy: Float[np.ndarray, "zones angles"]

    def aperture(self, wavenumber: np.ndarray | float, tol: float) -> Float[np.ndarray, "..."]:
        """The angle beyond which the field has less than `tol` of its size."""
        tails = np.cumsum(self.energy[:, ::-1], 1)[:, ::-1]
        steepest = ANGLES[np.minimum((tails > tol**2).sum(1), len(ANGLES) - 1)]
        diffraction = _FRESNEL_WIDTHS / np.sqrt(np.multiply.outer(wavenumber, self.distances))
        return np.minimum(np.hypot(steepest, diffraction) + diffraction / 2, MAX_APERTURE)

    @property
    def typical_sine(self) -> Float[np.ndarray, " zones"]:
        return np.sqrt(self.energy @ np.sin(ANGLES) ** 2)

    @property
    def steep_fraction(self) -> Float[np.ndarray, " zones"]:
        """Of the energy, which no march holds."""
        return self.energy @ (ANGLES > MAX_APERTURE)

    def spacing(self, wavenumber: float, tol: float) -> float:
        """The longest cell, in radians, that keeps the error of the phase within `tol`.

        Numerov's scheme makes γ² too large by the fraction (γh)⁴/240, for the vertical wavenumber γ.
        """
        kept = ANGLES <= MAX_APERTURE
        sines, cosines = np.sin(ANGLES[kept]), np.cos(ANGLES[kept])
        errors = np.outer(wavenumber * self.distances, sines**6 / (2 * cosines) / 240)
        worst = np.sqrt((self.energy[:, kept] * errors**2).sum(1)).max()
        return float(min((tol / worst) ** 0.25, _MAX_SPACING))


def estimate_spectrum(
    survey: Survey, speed: float, distances: np.ndarray, pattern: Callable[[np.ndarray], np.ndarray]
) -> Spectrum:
    """`speed` is ω/k₀. `pattern` is the sources' largest weight at each horizontal slowness."""
    slowness = np.cos(ANGLES) / speed
    sides = zip(survey.materials, survey.boundary_speeds, strict=True)
    reflection = np.prod([reflection_sizes(*side, slowness) for side in sides], 0)
    loss = -np.log(np.clip(reflection, _LEAST_REFLECTION, 1))
    # The fastest water has the shallowest angle, and so the fewest cycles.
    tangents = np.tan(np.arccos(np.minimum(slowness * survey.fastest, 1)))
    depths = survey.ends[:, 1] - survey.ends[:, 0]
    cycles = np.outer(distances, tangents) / (2 * depths.max())
    amplitude = pattern(slowness) * np.exp(-loss * np.maximum(cycles - 1, 0))

    if slope := survey.slopes.max():
        # A mode keeps depth·sin θ, which limits how far the relief can steepen it.
        relief = abs(np.diff(np.log(np.maximum(depths, 1e-3 * depths.max())))).sum(1).max()
        origins = np.arcsin(np.sin(ANGLES) * np.exp(-relief))
        turn = 2 * np.arctan(slope)
        survival = np.exp(-np.cumsum(loss) * (ANGLES[1] - ANGLES[0]) / turn)
        survival = np.interp(ANGLES - turn, ANGLES, survival)
        for row in amplitude:
            envelope = np.maximum.accumulate(row[::-1])[::-1]
            reflected = np.interp(np.maximum(ANGLES - turn, origins), ANGLES, envelope)
            row[:] = np.maximum(reflected, survival * np.interp(origins, ANGLES, envelope))
    energy = amplitude**2 + np.finfo(float).tiny * (ANGLES == ANGLES[0])
    return Spectrum(distances, energy / energy.sum(1, keepdims=True))

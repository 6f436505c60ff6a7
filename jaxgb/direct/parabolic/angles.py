"""Which grazing angles matter at each range. This estimate sets the steps, and costs no solve.

An angle θ stands for the horizontal wavenumber k₀·cos θ. Each angle of a fan is followed through
the depths H of the way. It keeps H·sin θ, as a mode does, and after its first cycle from surface to
seabed and back, it loses |R| of both in each. On a slope s, one bounce turns it by 2s.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .near_field import STEEP_ANGLES
from .survey import Survey, reflection_sizes
from .way import Way

ANGLES = np.radians(np.arange(0.125, 90, 0.25))
MAX_APERTURE = float(STEEP_ANGLES[1])
# The waves that reach a point spread over about 1/√(kr) radians. So many times that is kept.
_FRESNEL_WIDTHS = 6.0
# A side that reflects nothing is given this coefficient, so that its logarithm is finite.
_LEAST_REFLECTION = 1e-9
# A cell is at most so many radians long, which the evanescent field in a hard seabed needs.
_MAX_SPACING = 1.0
# A way with slopes is cut into so many even zones, beside those that double in length.
_EVEN_ZONES = 24
# The fan is followed in so many parts of each zone.
_PARTS = 4


class Spectrum(NamedTuple):
    """What the waves that matter are like, in each zone of the way.

    Attributes:
        starts: The distance at which each zone starts.
        distances: That of the nearest receiver which each zone serves.
        steepest: The angle beyond which the rays have less than `tol` of the field.
        phase_error: The largest error of the field, over k₀·(k₀h)⁴ for cells of the length h.
        steep_fraction: Of the energy at the last range, which has been too steep for any march.
    """

    starts: Float[np.ndarray, " zones"]
    distances: Float[np.ndarray, " zones"]
    steepest: Float[np.ndarray, " zones"]
    typical_sine: Float[np.ndarray, " zones"]
    phase_error: float
    steep_fraction: float

    def aperture(self, wavenumber: np.ndarray | float) -> Float[np.ndarray, "... zones"]:
        """The steepest angle to keep, with room for diffraction."""
        diffraction = _FRESNEL_WIDTHS / np.sqrt(np.multiply.outer(wavenumber, self.distances))
        return np.minimum(np.hypot(self.steepest, diffraction) + diffraction / 2, MAX_APERTURE)

    def spacing(self, wavenumber: float, tol: float) -> float:
        """The longest cell, in radians, that keeps the error within `tol`."""
        return float(min((tol / (wavenumber * self.phase_error)) ** 0.25, _MAX_SPACING))


class Fan(NamedTuple):
    """At each of the `ANGLES`: the source's weight, −ln|R| of a cycle, and tan θ in the water."""

    weight: Float[np.ndarray, " angles"]
    loss: Float[np.ndarray, " angles"]
    tangent: Float[np.ndarray, " angles"]


def fan_of(survey: Survey, speed: float, pattern: Callable[[np.ndarray], np.ndarray]) -> Fan:
    """`speed` is ω/k₀. `pattern` is the sources' largest weight at each horizontal slowness."""
    slowness = np.cos(ANGLES) / speed
    sides = zip(survey.materials, survey.boundary_speeds, strict=True)
    reflection = np.prod([reflection_sizes(*side, slowness) for side in sides], 0)
    # A rough boundary scatters the pattern, by a random walk from slope to slope.
    slopes = np.diff(survey.ends[0, 1] - survey.ends[0, 0])
    reversals = np.count_nonzero(np.diff(np.sign(slopes[slopes != 0])))
    scatter = 2 * np.arctan(survey.slopes.max()) * np.sqrt(reversals)
    return Fan(
        weight=np.interp(ANGLES - scatter, ANGLES, pattern(slowness)),
        loss=-np.log(np.clip(reflection, _LEAST_REFLECTION, 1)),
        # The fastest water has the shallowest angle, and so the fewest cycles.
        tangent=np.tan(np.arccos(np.minimum(slowness * survey.fastest, 1))),
    )


def _follow(
    fan: Fan, edges: np.ndarray, depths: np.ndarray, slopes: np.ndarray, nearest: float, tol: float
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """The last four fields of a `Spectrum`, for each interval between the `edges`.

    `depths` are those at the edges, and `slopes` the slopes that may have turned a ray there.
    """
    sines = np.minimum(np.outer(depths[0] / depths, np.sin(ANGLES)), np.sin(ANGLES[-1]))
    adiabatic, turn = np.arcsin(sines), np.arctan(slopes)[:, None]
    angles, lengths = np.minimum(adiabatic + turn, ANGLES[-1]), np.diff(edges, prepend=0)[:, None]
    new_cycles = lengths * np.interp(angles, ANGLES, fan.tangent) / (2 * depths[:, None])
    lossy_cycles = np.clip(np.cumsum(new_cycles, 0) - 1, 0, new_cycles)
    loss = np.cumsum(lossy_cycles * np.interp(angles, ANGLES, fan.loss), 0)
    levels = np.log(np.maximum(fan.weight, _LEAST_REFLECTION)) - loss
    energy = np.exp(2 * (levels - levels.max(1, keepdims=True)))
    energy *= (edges >= nearest)[:, None] / energy.sum(1, keepdims=True)

    # A ray matters wherever a receiver further on will hear it.
    importance = np.maximum.accumulate(energy[::-1])[::-1]
    tails = np.cumsum(importance[:, ::-1], 1)[:, ::-1]
    last = np.minimum((tails > tol**2).sum(1, keepdims=True), len(ANGLES) - 1)
    steepest = (np.take_along_axis(adiabatic, last, 1) + 2 * turn)[:, 0]
    typical_sine = np.sqrt((importance * np.sin(angles) ** 2).sum(1) / importance.sum(1))

    # Numerov's scheme makes γ² too large by the fraction (γh)⁴/240, for the vertical wavenumber γ.
    is_kept = np.logical_and.accumulate(angles <= MAX_APERTURE)
    errors = np.cumsum(lengths * np.sin(angles) ** 6 / (2 * np.cos(angles)) / 240, 0)
    phase_error = np.sqrt((is_kept * energy * errors**2).sum(1)).max()
    return steepest, typical_sine, float(phase_error), float(energy[-1] @ ~is_kept[-1])


def estimate_spectrum(fan: Fan, way: Way, nearest: float, furthest: float, tol: float) -> Spectrum:
    """For receivers between the distances `nearest` and `furthest`."""
    doublings = nearest * 2.0 ** np.arange(max(np.ceil(np.log2(furthest / nearest)), 1))
    even = np.linspace(0, furthest, _EVEN_ZONES if way.slopes.any() else 1, endpoint=False)
    starts = np.union1d(even, doublings[doublings < furthest])
    edges = np.interp(
        np.arange(_PARTS * len(starts) + 1) / _PARTS,
        np.arange(len(starts) + 1),
        [*starts, furthest],
    )
    # A ray that a slope s has turned meets the seabed again within about depth/s.
    rows = np.searchsorted(way.distances, edges, "right") - 1
    slopes = np.maximum(np.maximum.reduceat(way.slopes, rows), way.slopes[rows])
    behind = edges[:, None] - np.r_[edges[1:], furthest]
    is_recent = (edges[:, None] >= edges) & (behind * slopes <= way.depths.max())
    slopes = (is_recent * slopes).max(1)

    # The deepest level sea stands for the rays that turn before they reach the seabed.
    depths = np.unique(
        np.r_[way.depths[:, rows], np.full((1, len(rows)), way.depths.max())], axis=0
    )
    nearest = min(nearest, furthest)
    followed = [_follow(fan, edges, each, slopes, nearest, tol) for each in depths]
    steepest, sines, error, fraction = (np.max(each, 0) for each in zip(*followed, strict=True))

    def by_zone(values: np.ndarray) -> np.ndarray:
        return np.maximum(values[:-1].reshape(-1, _PARTS).max(1), values[_PARTS::_PARTS])

    distances = doublings[np.maximum(np.searchsorted(doublings, starts, "right") - 1, 0)]
    return Spectrum(starts, distances, by_zone(steepest), by_zone(sines), error, fraction)

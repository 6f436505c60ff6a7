"""Estimate which grazing angles matter at each range. This sets the steps, and costs no solve.

An angle θ stands for the horizontal wavenumber k₀·cos θ. Each ray of a `Fan` is followed through
the water depths H along the track. It keeps H·sin θ constant, as an adiabatic mode does. A cycle
takes it from the surface to the seabed and back, and each cycle after the first multiplies its
amplitude by |R| of both boundaries. On a slope s, one bounce turns it by 2s.

`estimate_spectrum` cuts the track into zones of distance, and sums up the fan in each.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .near_field import STEEP_ANGLES
from .survey import Survey, reflection_magnitudes
from .track import Track

ANGLES = np.radians(np.arange(0.125, 90, 0.25))
"""The grazing angles of the fan: the midpoints of quarter degrees."""
MAX_APERTURE = float(STEEP_ANGLES[1])
"""The steepest angle that any march keeps. Beyond it, `near_field` gives the whole field."""

# The waves that reach a point spread over about 1/√(kr) radians. This many such widths are kept.
_FRESNEL_WIDTHS = 6.0
# A reflection coefficient or a source's weight is raised to this, so that its logarithm is finite.
_MIN_AMPLITUDE = 1e-9
# A cell is at most this many radians long, which the evanescent field in a hard seabed needs.
_MAX_SPACING = 1.0
# Zones double in length with distance. A track with slopes is also cut into this many even zones,
# so that the aperture can follow its depth.
_EVEN_ZONES = 24
# The fan is sampled this many times in each zone, since the depth may vary within one.
_SAMPLES_PER_ZONE = 4


class Spectrum(NamedTuple):
    """The angles of the waves that matter, in each zone of the track.

    Attributes:
        zone_starts: The distance from the source at which each zone starts.
        receiver_distances: The distance of the nearest receiver that each zone must support.
        steepest: The angle beyond which the rays carry less than `tol` of the field.
        typical_sine: The root mean square of sin θ, weighted by energy.
        phase_error: The maximum error of the field, divided by k₀·(k₀h)⁴ for cells of length h.
        steep_fraction: The fraction of the energy at the last range that has at some point been
            steeper than `MAX_APERTURE`.
    """

    zone_starts: Float[np.ndarray, " zones"]
    receiver_distances: Float[np.ndarray, " zones"]
    steepest: Float[np.ndarray, " zones"]
    typical_sine: Float[np.ndarray, " zones"]
    phase_error: float
    steep_fraction: float

    def aperture(self, wavenumber: np.ndarray | float) -> Float[np.ndarray, "... zones"]:
        """Return the steepest angle to keep in each zone, with room for diffraction."""
        phases = np.multiply.outer(wavenumber, self.receiver_distances)
        diffraction = _FRESNEL_WIDTHS / np.sqrt(phases)
        return np.minimum(np.hypot(self.steepest, diffraction) + diffraction / 2, MAX_APERTURE)

    def spacing(self, wavenumber: float, tol: float) -> float:
        """Return the longest cell, in radians, that keeps the error within `tol`."""
        return float(min((tol / (wavenumber * self.phase_error)) ** 0.25, _MAX_SPACING))


class Fan(NamedTuple):
    """One ray at each of the `ANGLES`.

    Attributes:
        weight: The amplitude with which the sources launch it.
        cycle_loss: −ln|R| of both boundaries together.
        tangent: The tangent of its true grazing angle in the water.
    """

    weight: Float[np.ndarray, " angles"]
    cycle_loss: Float[np.ndarray, " angles"]
    tangent: Float[np.ndarray, " angles"]


class _FanSummary(NamedTuple):
    """The last four fields of a `Spectrum`, for one march and at each sample of the track."""

    steepest: Float[np.ndarray, " samples"]
    typical_sine: Float[np.ndarray, " samples"]
    phase_error: float
    steep_fraction: float


def fan_of(
    survey: Survey, reference_speed: float, pattern: Callable[[np.ndarray], np.ndarray]
) -> Fan:
    """Return the fan of rays in this sea.

    Args:
        survey: The sea at the pilots, the sample values of y that the march is sized for.
        reference_speed: ω/k₀.
        pattern: It returns the sources' maximum weight at each horizontal slowness.
    """
    slowness = np.cos(ANGLES) / reference_speed
    reflections = [
        reflection_magnitudes(segments, water_speeds, slowness)
        for segments, water_speeds in zip(survey.materials, survey.boundary_speeds, strict=True)
    ]
    cycle_reflection = np.prod(reflections, 0)

    # A rough boundary scatters the pattern, by a random walk from slope to slope.
    depth_changes = np.diff(survey.ends[0, 1] - survey.ends[0, 0])
    reversals = np.count_nonzero(np.diff(np.sign(depth_changes[depth_changes != 0])))
    scatter = 2 * np.arctan(survey.slopes.max()) * np.sqrt(reversals)
    return Fan(
        weight=np.interp(ANGLES - scatter, ANGLES, pattern(slowness)),
        cycle_loss=-np.log(np.clip(cycle_reflection, _MIN_AMPLITUDE, 1)),
        # The fastest water has the shallowest angle, and so the fewest cycles.
        tangent=np.tan(np.arccos(np.minimum(slowness * survey.max_speed, 1))),
    )


def estimate_spectrum(
    fan: Fan, track: Track, *, nearest: float, furthest: float, tol: float
) -> Spectrum:
    """Return the angles that matter for receivers at distances from `nearest` to `furthest`."""
    doubling_count = max(np.ceil(np.log2(furthest / nearest)), 1)
    doublings = nearest * 2.0 ** np.arange(doubling_count)
    even_count = _EVEN_ZONES if track.slopes.any() else 1
    even_starts = np.linspace(0, furthest, even_count, endpoint=False)
    zone_starts = np.union1d(even_starts, doublings[doublings < furthest])
    distances = np.interp(
        np.arange(_SAMPLES_PER_ZONE * len(zone_starts) + 1) / _SAMPLES_PER_ZONE,
        np.arange(len(zone_starts) + 1),
        [*zone_starts, furthest],
    )
    track_index = np.searchsorted(track.distances, distances, "right") - 1
    slopes = _recent_slopes(track, track_index, distances, furthest)

    # A sea that has the maximum depth everywhere stands for the rays that turn above the seabed.
    deepest_profile = np.full((1, len(track_index)), track.depths.max())
    profiles = np.unique(np.r_[track.depths[:, track_index], deepest_profile], axis=0)
    summaries = [
        _follow_fan(
            fan, distances, depths=depths, slopes=slopes, nearest=min(nearest, furthest), tol=tol
        )
        for depths in profiles
    ]
    worst = _FanSummary(*(np.max(values, 0) for values in zip(*summaries, strict=True)))

    last_doubling = np.maximum(np.searchsorted(doublings, zone_starts, "right") - 1, 0)
    return Spectrum(
        zone_starts=zone_starts,
        receiver_distances=doublings[last_doubling],
        steepest=_max_in_zones(worst.steepest),
        typical_sine=_max_in_zones(worst.typical_sine),
        phase_error=worst.phase_error,
        steep_fraction=worst.steep_fraction,
    )


def _recent_slopes(
    track: Track, track_index: np.ndarray, distances: np.ndarray, furthest: float
) -> Float[np.ndarray, " samples"]:
    """Return the steepest slope that may have turned a ray shortly before each of the `distances`.

    `track_index` is the last point of the track at or before each distance.
    """
    # This is the steepest slope between each sample and the next.
    slopes = np.maximum(np.maximum.reduceat(track.slopes, track_index), track.slopes[track_index])
    # A ray that a slope s has turned meets the seabed again within about depth/s.
    distance_past_slope = distances[:, None] - np.r_[distances[1:], furthest]
    has_reached_slope = distances[:, None] >= distances
    is_recent = has_reached_slope & (distance_past_slope * slopes <= track.depths.max())
    return (is_recent * slopes).max(1)


def _max_in_zones(values: Float[np.ndarray, " samples"]) -> Float[np.ndarray, " zones"]:
    """Return the maximum over the samples of each zone, including those at both of its ends."""
    before_end = values[:-1].reshape(-1, _SAMPLES_PER_ZONE).max(1)
    at_end = values[_SAMPLES_PER_ZONE::_SAMPLES_PER_ZONE]
    return np.maximum(before_end, at_end)


def _follow_fan(
    fan: Fan,
    distances: Float[np.ndarray, " samples"],
    *,
    depths: Float[np.ndarray, " samples"],
    slopes: Float[np.ndarray, " samples"],
    nearest: float,
    tol: float,
) -> _FanSummary:
    """Follow the fan through one profile of depth. Matrices have the axes (samples, angles).

    Args:
        fan: The rays as they leave the source.
        distances: The distances from the source at which the track is sampled.
        depths: The depth of the water there.
        slopes: The slopes that may have turned a ray there.
        nearest: The distance of the nearest receiver.
        tol: The fraction of the field that may be left out.
    """
    sines = np.minimum(np.outer(depths[0] / depths, np.sin(ANGLES)), np.sin(ANGLES[-1]))
    adiabatic_angles = np.arcsin(sines)
    slope_angles = np.arctan(slopes)[:, None]
    angles = np.minimum(adiabatic_angles + slope_angles, ANGLES[-1])
    lengths = np.diff(distances, prepend=0)[:, None]

    # A cycle covers the range 2H/tan θ. The first one is taken to lose nothing.
    new_cycles = lengths * np.interp(angles, ANGLES, fan.tangent) / (2 * depths[:, None])
    lossy_cycles = np.clip(np.cumsum(new_cycles, 0) - 1, 0, new_cycles)
    reflection_loss = np.cumsum(lossy_cycles * np.interp(angles, ANGLES, fan.cycle_loss), 0)
    log_amplitudes = np.log(np.maximum(fan.weight, _MIN_AMPLITUDE)) - reflection_loss
    # The energy sums to 1 wherever there may be a receiver, and is 0 before the nearest one.
    energy = np.exp(2 * (log_amplitudes - log_amplitudes.max(1, keepdims=True)))
    energy *= (distances >= nearest)[:, None] / energy.sum(1, keepdims=True)

    # A ray matters wherever it will contribute to a receiver further on.
    importance = np.maximum.accumulate(energy[::-1])[::-1]
    steeper_importance = np.cumsum(importance[:, ::-1], 1)[:, ::-1]
    last_ray = np.minimum((steeper_importance > tol**2).sum(1, keepdims=True), len(ANGLES) - 1)
    steepest = (np.take_along_axis(adiabatic_angles, last_ray, 1) + 2 * slope_angles)[:, 0]
    typical_sine = np.sqrt((importance * np.sin(angles) ** 2).sum(1) / importance.sum(1))

    # Numerov's scheme makes γ² too large by the fraction (γh)⁴/240, for the vertical wavenumber γ.
    # With γ = k₀·sin θ, the phase is then off by k₀·(k₀h)⁴·sin⁶θ/(240·2cos θ) per unit of range.
    is_kept = np.logical_and.accumulate(angles <= MAX_APERTURE)
    errors = np.cumsum(lengths * np.sin(angles) ** 6 / (2 * np.cos(angles)) / 240, 0)
    phase_error = np.sqrt((is_kept * energy * errors**2).sum(1)).max()
    return _FanSummary(
        steepest=steepest,
        typical_sine=typical_sine,
        phase_error=float(phase_error),
        steep_fraction=float(energy[-1] @ ~is_kept[-1]),
    )
